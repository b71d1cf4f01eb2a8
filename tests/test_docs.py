import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from support import without_progress

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "storage" / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL, TOPICS = ROOT / "docs" / "tutorial.md", ROOT / "docs" / "topics.md"
# A block that starts with its imports is a whole program.
PROGRAMS = {
    f"{page.name}-{number}": code
    for page in PAGES
    if page not in (TUTORIAL, TOPICS)
    for number, code in enumerate(re.findall(r"```python\n(import .*?)```", page.read_text(), re.DOTALL))
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_docs_programs_run(tmp_path, name):
    done = subprocess.run([sys.executable, "-c", PROGRAMS[name]], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, without_progress(done.stderr)) == (0, "") and done.stdout


def test_the_page_on_networks_saves_a_model_that_a_new_process_uses(tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "networks.md").read_text(), re.DOTALL)
    x = np.array([1000, 0.0, 0.3048, 71.3, 0.00266]) + np.random.default_rng(0).normal(size=(60, 5))
    y = 2 * x[:, 0] - 1900 + np.random.default_rng(1).normal(0, 0.2, 60)
    np.savetxt(tmp_path / "airfoil.csv", np.column_stack([x, y]), delimiter=",", header="names")
    fit = "\n".join(blocks[1:4]).replace("ss.Policy(", "ss.Policy(max_chains=2, max_draws=50, ")
    (tmp_path / "model.py").write_text(blocks[0])
    for program in (fit, blocks[4]):
        done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[0]) == pytest.approx(100, abs=0.7)


def test_the_tutorial_runs_and_finds_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", TUTORIAL.read_text(), re.DOTALL)), found)
    table, periods = found["result"].mode_table(), found["result"].summary("period", by="mode")
    useful = sorted(row["mean"] for row in periods.values() if not table[str(row["mode"])]["idle"])
    assert useful == pytest.approx([3.1, 7.3], abs=0.15) and "switched" in found["switched"].decision.reason
    assert "switched" not in found["final"].decision.reason and next(iter(found["models"])) == "two stars"
    assert [row["mean"] for row in found["estimates"].values()][:2] == pytest.approx([7.3, 3.1], abs=0.1)
    assert all((tmp_path / name).stat().st_size for name in ("figure.png", "table.csv", "stars.html", "draws.csv"))


def test_the_topics_page_saves_a_model_that_a_new_process_uses(tmp_path):
    rng, fire = np.random.default_rng(0), ["fire", "firefighters", "sydney", "winds", "homes", "south"]
    themes = [fire, *([f"{theme}{letter}x" for letter in "abcdef"] for theme in "ghijklmnopqrstuvwxy")]
    lines = [" ".join(rng.choice(themes[line % 20] + themes[rng.integers(20)], 20)) for line in range(120)]
    (tmp_path / "lee_background.cor").write_text("\n".join(lines))
    *analysis, use = re.findall(r"```python\n(.*?)```", TOPICS.read_text(), re.DOTALL)
    for code in ("\n".join(analysis), use):
        done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert [set(fire) <= set(line.split()) for line in done.stdout.splitlines()] == [True, True]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples" / "cluster").glob("*.[sp][hy]")), ids=lambda path: path.name
)
def test_the_cluster_page_shows_the_scripts_that_the_benchmark_runs(script):
    assert script.read_text() in (ROOT / "docs" / "cluster.md").read_text()

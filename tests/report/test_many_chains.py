import io
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from rich.console import Console

import streamstack as ss
from streamstack.cli.main import main
from streamstack.monitor.loop import Update
from streamstack.report.frame import Frame
from streamstack.report.terminal import LiveView
from streamstack_storage.chain import Record
from support import bimodal, fill, strict_json

CENTRES = {"one": [10] * 24, "two": [10, 10, -10] * 8, "scattered": np.linspace(-40, 12, 24)}


def stacked(kind):
    mu, log_lik = bimodal(centres=CENTRES[kind], draws=100)
    return ss.stack(log_lik, params={"mu": mu, "nu": mu**2})


def rows_of(text):
    """The label, chains and weight of each row in a table of modes."""
    found = re.findall(r"(?m)^(\d+ more|\d+|none) +(\d+) +(?:finished +)?(\d\.\d{3}) ", text)
    return {label: (int(chains), float(weight)) for label, chains, weight in found}


@pytest.mark.parametrize("kind", CENTRES)
def test_the_printed_result_and_the_log_account_for_every_chain_in_a_few_rows(kind):
    result, log = stacked(kind), io.StringIO()
    LiveView(log).show(Update(result, result.decision, [Record(name, "", draws=100) for name in result.chains]))
    weights = [sum(result.weights[result.chains.index(name)] for name in mode) for mode in result.modes]
    for rows in (rows_of(str(result)), rows_of(log.getvalue())):
        assert len(rows) == min(9, len(weights)) and sum(chains for chains, _ in rows.values()) == 24
        assert rows[str(np.argmax(weights) + 1)][1] == pytest.approx(max(weights), abs=5e-4)
        assert sum(weight for _, weight in rows.values()) == pytest.approx(1, abs=0.005)
    assert list(result.chain_table()) == result.chains == [row["name"] for row in result.to_dict()["chains"]]
    assert result._repr_html_().count("<tr>") <= 10


def test_the_live_view_gives_a_mode_its_worst_chain_s_figures_even_on_a_tall_screen():
    result, console = stacked("one"), Console(file=io.StringIO(), width=100, height=80)
    console.print(Frame(Update(result, result.decision, [Record(name, "", draws=100) for name in result.chains]), {}))
    header, row, *rest = (line.split() for line in console.file.getvalue().splitlines()[1:])
    cells = dict(zip(header[1:], row[2:], strict=False))
    assert (cells["chains"], cells["draws"], cells["R-hat"]) == ("24", "2,400", f"{result.rhat.max():.2f}")
    assert not any(line[0].startswith("chain-") for line in rest if line)


def test_chains_with_one_fault_share_a_warning_and_a_row():
    log_lik = bimodal(centres=CENTRES["two"], draws=100)[1]
    log_lik[:6, :, 3] = log_lik[range(6, 12), :, range(6, 12)] = np.nan
    result = ss.stack(log_lik)
    aside = [warning for warning in result.warnings if "set aside" in warning]
    assert len(aside) == 5 and "and 2 more are set aside" in aside[0] and "chain-9, chain-10, chain-11" in aside[-1]
    assert re.search(r"(?m)^none +12 ", str(result))


def test_plots_and_the_report_show_the_heaviest_modes(tmp_path):
    result = stacked("scattered")
    heaviest = str(
        max(range(len(result.modes)), key=lambda at: result.chain_table()[result.modes[at][0]]["weight"]) + 1
    )
    for plot in (ss.plot_weights, ss.plot_pareto_k, ss.plot_pairs, lambda one, ax: ss.plot_density(one, "mu", ax)):
        ax = plot(result, ax=Figure().subplots())
        assert len(ax.lines) + len(ax.collections) <= 13
        assert any(label.get_text().split()[:2] == ["mode", heaviest] for label in ax.get_legend().get_texts())
    ss.write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert re.search(r'<h2>Modes.*?scope="row">(\d+)', page)[1] == heaviest and int(heaviest) > 20
    assert 'scope="row">chain-23' in page and 'scope="row">chain-' not in re.sub("<details>.*?</details>", "", page)


def test_the_commands_go_by_mode_unless_asked(store, capsys):
    def printed(*words):
        assert main([words[0], str(store.path), *words[1:]]) == 0
        return capsys.readouterr().out

    fill(store, bimodal(centres=CENTRES["two"], draws=100)[1])
    assert re.search(r"(?m)^none +24 +finished +2400", printed("status"))
    assert [chains for chains, _ in rows_of(printed("watch")).values()] == [16, 8]
    assert re.findall(r"(?m)^(\d) +(\d+) +finished", printed("status")) == [("1", "16"), ("2", "8")]
    for command in ("stack", "status"):
        assert len(re.findall(r"(?m)^chain-\d+ +finished", printed(command, "--by-chain"))) == 24
    assert list(strict_json(printed("status", "--json"))["chains"][0]) == [
        "name",
        "state",
        "draws",
        "rate",
        "weight",
        "error",
    ]

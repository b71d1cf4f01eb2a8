"""Each example at a small size. Those that take a data file get a simulated one."""

import itertools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name, *arguments):
    done = subprocess.run([sys.executable, EXAMPLES / name, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return float(done.stdout.split("held out: ")[-1].split()[0])


def test_lda_beats_a_model_without_topics(tmp_path):
    rng = np.random.default_rng(0)
    documents = np.repeat(np.arange(60), 30)
    words = 10 * (documents % 5) + rng.integers(10, size=len(documents))
    (tmp_path / "corpus.json").write_text(json.dumps({"w": (words + 1).tolist(), "doc": (documents + 1).tolist()}))
    flags = ["--store", tmp_path / "run.zarr", "--max-draws", 100]
    assert run("lda.py", tmp_path / "corpus.json", *flags) > np.log(1 / 20)


def test_the_lda_example_s_own_sampler_gives_exact_leave_one_out_densities():
    import lda

    def evidence(words):
        """Of one document, by summing over every assignment. Each token's density is that given those before it."""
        total = 0.0
        for topics in itertools.product(range(lda.TOPICS), repeat=len(words)):
            pairs, density = list(zip(words, topics, strict=True)), 1.0
            for seen, pair in enumerate(pairs):
                in_topic = topics[:seen].count(pair[1])
                density *= (in_topic + lda.PRIOR) / (seen + lda.TOPICS * lda.PRIOR)
                density *= (pairs[:seen].count(pair) + lda.PRIOR) / (in_topic + 2 * lda.PRIOR)
            total += density
        return total

    chain = lda.gibbs(np.random.default_rng(0), np.array([[0, 0], [0, 0], [1, 0]]), np.array([[1, 0]]), (2, 1), 0)
    log_lik, _, held_out = zip(*itertools.islice(chain, 10_000), strict=True)
    exact = [evidence([0, 0, 1]) / evidence(others) for others in ([0, 1], [0, 1], [0, 0])]
    assert 1 / np.exp(np.negative(log_lik)).mean(axis=0) == pytest.approx(exact, rel=0.03)
    assert np.exp(held_out).mean() == pytest.approx(evidence([0, 0, 1, 1]) / evidence([0, 0, 1]), rel=0.03)


def test_the_neural_network_learns(tmp_path):
    images = np.random.default_rng(0).integers(256, size=(200, 4))
    labels = images[:, 0] > images[:, 1]
    np.savez(tmp_path / "d.npz", x_train=images[:100], y_train=labels[:100], x_test=images[100:], y_test=labels[100:])
    flags = ["--store", tmp_path / "run.zarr", "--max-draws", 100, "--max-chains", 2]
    assert run("neural_network.py", tmp_path / "d.npz", *flags) > -0.3


def test_the_regression_network_learns(tmp_path):
    x = np.random.default_rng(0).normal(size=(120, 2))
    y = abs(x[:, 0]) + np.random.default_rng(1).normal(0, 0.1, 120)
    np.savez(tmp_path / "d.npz", x=x[:80], y=y[:80], x_test=x[80:], y_test=y[80:])
    flags = ["--store", tmp_path / "run.zarr", "--max-draws", 50, "--max-chains", 1]
    assert run("network_regression.py", tmp_path / "d.npz", *flags) > 0


def test_mixtures():
    import mixtures

    missing, bad, ugly, uglier, large = mixtures.main(draws=150, sizes=(2000,))
    assert abs(missing[1]) < 0.5 and bad[0] > 0.7 and min(ugly[1], uglier[1], large[1]) > 0.5
    assert large[0] == pytest.approx(0.6, abs=0.03)


def test_gaussian_process(tmp_path):
    import gaussian_process

    rng = np.random.default_rng(0)
    x = rng.standard_normal(120)
    noise = rng.normal(0, np.where(np.arange(120) % 15, 0.1, 1))
    np.savetxt(tmp_path / "data.txt", np.column_stack([x, 0.4 * x + 0.5 * np.sin(2.7 * x) + noise]))
    results = gaussian_process.main(tmp_path / "data.txt", draws=160)
    assert results["Student-t noise"].lpd_held_out > results["normal noise"].lpd_held_out > -60


def test_complete_pooling():
    import complete_pooling

    (pooled, gain), *_, (unpooled, _) = complete_pooling.main(draws=150, groups=20)
    assert pooled > 0.9 and gain > 0 and unpooled < 0.05


def test_horseshoe(tmp_path):
    import horseshoe

    x = np.random.default_rng(0).standard_normal((40, 30))
    np.savez(tmp_path / "data.npz", x=x, y=x[:, 0] > 0)
    result = horseshoe.main(tmp_path / "data.npz", steps=400, max_chains=4)
    assert np.isfinite(result.approximation_k[result.draws_scored > 0]).all() and result.lpd_loo > 40 * np.log(0.6)


def test_varying_weights():
    import varying_weights

    constant, hierarchical = varying_weights.main(size=200, draws=150)
    assert hierarchical > constant + 0.1


def test_bootstrap_mixture():
    import bootstrap_mixture

    restarted, fixed, score = bootstrap_mixture.main(draws=100, data_sets=4)
    assert len(restarted) == 6 and fixed[-1] > 90 and score == pytest.approx(-1.909, abs=0.06)


def test_three_methods():
    import three_methods

    scores = three_methods.main(draws=100)
    assert scores["stacking"] > max(scores["posterior bootstrap"], scores["exact Bayes"]) + 1000
    assert scores["BayesBag"] == pytest.approx(scores["exact Bayes"], rel=0.01)  # the same cluster wins every bag


def test_the_readme_shows_the_pymc_example_as_it_is_run():
    program = (EXAMPLES / "samplers" / "with_pymc.py").read_text().split('"""\n\n', 1)[1]
    assert program in (EXAMPLES.parent / "README.md").read_text()

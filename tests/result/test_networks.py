"""What the user of a network asks of a result: classes, a saved ensemble, and no verdict on the weights."""

import numpy as np
import pytest
from scipy import special, stats
from sklearn import metrics

import streamstack as ss
from streamstack.cli.main import main
from streamstack.monitor.source import ChainSource
from support import bimodal, fill

X = np.random.default_rng(0).normal(size=200)
LABELS = np.random.default_rng(1).integers(3, size=200)


def chances(params, x):
    return special.softmax(0.1 * params["mu"][:, None, None] * x[:, None] * np.array([0, 1, 3]), axis=2)


@pytest.fixture(scope="module")
def result():
    mu, log_lik = bimodal(centres=(10, -10))
    return ss.stack(log_lik, params={"mu": mu, "weights": mu[..., None] * [1, 2], "file": -mu})


def test_classes_are_scored_as_scikit_learn_scores_them(result):
    found, expected = result.predict(chances, X, LABELS), result.expectation(lambda params: chances(params, X))
    assert found.probabilities == pytest.approx(expected) and found.mean == pytest.approx(expected)
    assert found.log_loss == pytest.approx(metrics.log_loss(LABELS, expected))
    assert found.accuracy == metrics.accuracy_score(LABELS, expected.argmax(axis=1))
    top, is_right, error = expected.max(axis=1), expected.argmax(axis=1) == LABELS, 0
    for low in np.arange(15) / 15:
        if (inside := (low < top) & (top <= low + 1 / 15)).any():
            error += inside.mean() * abs(top[inside].mean() - is_right[inside].mean())
    assert found.calibration_error == pytest.approx(error) and f"Accuracy {found.accuracy:.1%}" in repr(found)


@pytest.mark.parametrize("form", [lambda p: p, lambda p: p[..., None], stats.bernoulli])
def test_two_classes_need_only_one_probability(result, form):
    found = result.predict(lambda params, x: form(chances(params, x)[..., 2]), X, LABELS == 2)
    expected = result.expectation(lambda params: chances(params, X)[..., 2])
    assert found.log_loss == pytest.approx(metrics.log_loss(LABELS == 2, expected))
    assert found.accuracy == metrics.accuracy_score(LABELS == 2, expected > 0.5)


@pytest.mark.parametrize("form", [lambda p: p, stats.bernoulli])
def test_a_column_of_labels_is_scored_like_a_vector(result, form):
    expected = result.predict(lambda params, x: chances(params, x)[..., 2], X, LABELS == 2)
    found = result.predict(lambda params, x: form(chances(params, x)[..., 2:]), X, (LABELS == 2)[:, None] * 1)
    for name in ("log_loss", "accuracy", "calibration_error"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name))


@pytest.mark.parametrize(
    ("function", "labels", "message"),
    [
        (lambda params, x: np.log(chances(params, x)), LABELS, "not logits"),
        (lambda params, x: 2 * chances(params, x), LABELS, "sum to 1"),
        (chances, LABELS + 1, "between 0 and 2, but one is 3"),
        (chances, LABELS - 1, "but one is -1"),
        (chances, np.eye(3)[LABELS], "one integer label"),
    ],
)
def test_what_is_no_probability_or_no_label_is_refused(result, function, labels, message):
    with pytest.raises(ss.InputError, match=message):
        result.predict(function, X, labels)


def test_an_npz_ensemble_holds_whole_draws_in_the_stack_s_proportions(result, tmp_path):
    ss.export(result, tmp_path / "ensemble.npz", draws=50)
    with np.load(tmp_path / "ensemble.npz") as saved:
        assert sorted(saved) == ["file", "mu", "weights", "weights__"] and saved["weights"].shape == (50, 2)
        assert np.array_equal(saved["weights"][:, 1], -2 * saved["file"]) and len(set(saved["mu"])) == 50
        assert saved["weights__"] @ (saved["mu"] > 0) == pytest.approx(result.weights[0], abs=1 / 50)
        assert saved["weights__"].sum() == pytest.approx(1)


def test_predictions_only_is_said_once(store, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(ChainSource, "latecomer_seconds", 0.0)
    mu, log_lik = bimodal(draws=300, centres=(10, 10, 10))
    fill(store, log_lik, weight_norm=mu + np.linspace(0, 50, 300))
    assert "weight_norm" in repr(ss.stack(store))
    result = ss.watch(store, ss.Policy(predictions_only=True))
    for one in (result, ss.stack(store), ss.stack(store, method="uniform"), result.mode(1), ss.watch(store)):
        assert one.decision.converged and one.decision.parameters_trusted is None and "weight_norm" not in repr(one)
    ss.write_report(result, tmp_path / "report.html")
    assert "weight_norm" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "cannot be trusted" in result.summary().notes[0]  # whoever asks for the estimates is still told
    assert main(["watch", store.path, "--predictions-only"]) == 0 and "weight_norm" not in capsys.readouterr().out
    with pytest.raises(ss.InputError, match="give one of them"):
        ss.Policy(predictions_only=True, parameters=["mu"])

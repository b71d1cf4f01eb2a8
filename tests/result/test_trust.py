import shutil

import arviz as az
import numpy as np
import pytest

import streamstack as ss
from replay import autoregressive, normal
from support import bimodal, cauchy, fill

Y = np.random.default_rng(0).standard_normal(50)


def mixed(seed=0, chains=4, draws=400):
    """The generator, and the log-likelihood of chains that mix."""
    rng = np.random.default_rng(seed)
    return rng, np.array([normal(Y, rng.normal(Y.mean(), 0.14, draws)) for _ in range(chains)])


def test_rhat_and_tail_ess_equal_arviz_s():
    rng, log_lik = mixed()
    slow = np.array([autoregressive(rng, 400, 0.9) for _ in range(4)])
    params = {"slow": slow, "wide": slow * [[1], [1], [1], [4]], "heavy": rng.standard_cauchy((4, 400))}
    params["count"] = rng.poisson(3, (4, 400)).astype(float)
    summary = ss.stack(log_lik, params=params).summary()
    for name, draws in params.items():
        assert summary[name]["rhat"] == pytest.approx(float(az.rhat(draws)), rel=1e-9)
        assert summary[name]["ess_tail"] == pytest.approx(
            float(az.ess(draws, method="tail", prob=(0.05, 0.95))), rel=0.01
        )


def test_rhat_is_taken_within_modes():
    mu, log_lik = bimodal(draws=400)
    result = ss.stack(log_lik, params={"mu": mu})
    assert result.summary()["mu"]["rhat"] == pytest.approx(max(float(az.rhat(mu[:2])), float(az.rhat(mu[2:]))))
    assert result.warnings == [] and "R-hat" not in str(result.summary())


def test_switched_labels_are_named_and_their_error_is_honest():
    rng, log_lik = mixed()
    means = rng.normal(np.array([[-3, 3], [3, -3], [-3, 3], [3, -3]])[:, None], 0.1, (4, 400, 2))
    result = ss.stack(log_lik, params={"means": means, "share": rng.random((4, 400))})
    (warning,) = result.warnings
    assert "means[0]" in warning and "switched" in warning and "meaningless" in warning and "share" not in warning
    assert result.summary()["means[0]"]["mcse"] > 1 and result.summary()["means[0]"]["ess"] < 5


def test_the_worst_parameters_are_named_first():
    rng, log_lik = mixed()
    walks = rng.standard_normal((4, 400, 3)) + rng.standard_normal((4, 400, 3)).cumsum(axis=1) * [0, 0.05, 5]
    (warning,) = ss.stack(log_lik, params={"x": walks}).warnings
    assert warning.startswith("R-hat is above 1.05 for x[2]") and "x[1]" in warning and "x[0]" not in warning


def test_a_million_parameters_are_sampled_and_a_scalar_among_them_is_not_missed():
    rng, log_lik = mixed(chains=2)
    wide = np.broadcast_to(rng.standard_normal((2, 400, 1)), (2, 400, 10**6))
    (warning,) = ss.stack(log_lik, params={"wide": wide, "tau": rng.random((2, 400)).cumsum(axis=1)}).warnings[:1]
    assert "for tau" in warning and "sample of 500 of the parameters' 1,000,001 elements" in warning


def test_the_sampler_s_diagnostics_are_counted_after_the_cut_and_shown(store):
    rng, log_lik = mixed()
    divergent, energy = np.zeros((4, 400)), rng.standard_normal((4, 400))
    divergent[1, [3, 200, 300]], energy[2] = 1, autoregressive(rng, 400, 0.95)
    result = ss.stack(
        fill(store, log_lik, divergent__=divergent, treedepth_hit__=divergent, energy__=energy), discard=10
    )
    chains = result.to_dict()["chains"]
    assert [chain["divergences"] for chain in chains] == [chain["treedepth_hits"] for chain in chains] == [0, 2, 0, 0]
    assert [chain["bfmi"] for chain in chains] == pytest.approx(az.bfmi(energy[:, 10:]), rel=0.01)
    text = " ".join(result.warnings)
    assert "2 of 1560 draws ended in a divergence, in chain-1" in text and "target_accept" in text
    assert "E-BFMI is below 0.3 in chain-2" in text and "tree depth" in text and "divergences" in str(result)
    assert ss.stack(log_lik).to_dict()["chains"][0]["divergences"] is None


def test_a_result_prints_after_its_store_is_gone(store):
    mu = bimodal()[0]
    result = ss.stack(fill(store, cauchy(mu), mu=mu))
    shutil.rmtree(store.path)
    assert "could not be read" in str(result)


def test_short_chains_count_in_rhat():
    rng, log_lik = mixed(draws=1000)
    lengths, sides = (1000, 450, 450, 450), (5, -5, -5, 5)
    params = [{"a": rng.normal([side, -side], 1, (length, 2))} for side, length in zip(sides, lengths, strict=True)]
    result = ss.stack([chain[:length] for chain, length in zip(log_lik, lengths, strict=True)], params=params)
    assert result.summary()["a[0]"]["rhat"] > 1.5 and "switched" in result.warnings[0]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda x: np.where(np.arange(400) == 7, np.nan, x), "x cannot be checked"),
        (lambda x: np.where(np.arange(400) == 7, np.inf, x), "x cannot be checked"),
        (lambda x: x * np.nan, "x cannot be checked"),
        (lambda x: np.where(np.arange(4)[:, None] == 0, 0.5, x), "for x"),
        (lambda x: np.where(x + np.linspace(-1, 1, 400) > 0.5, "late", "early"), "for x"),
    ],
)
def test_what_cannot_be_checked_or_does_not_mix_is_never_trusted(spoil, words):
    rng, log_lik = mixed()
    result = ss.stack(log_lik, params={"x": spoil(rng.random((4, 400))), "fine": rng.random((4, 400))})
    assert result.decision.parameters_trusted is False and words in result.decision.parameters_reason
    assert any(words in warning for warning in result.warnings)


@pytest.mark.parametrize("value", [1.0, 0.1, 11.0, "text"])
def test_a_constant_is_no_cause_for_doubt(value):
    rng, log_lik = mixed()
    lengths = (400, 397, 391, 383)
    params = [{"x": rng.random(length), "same": np.full(length, value)} for length in lengths]
    result = ss.stack([one[:length] for one, length in zip(log_lik, lengths, strict=True)], params=params)
    assert result.decision.parameters_trusted and result.warnings == []
    if value != "text":
        summary = result.summary()
        assert not summary.notes and np.isnan(summary["same"]["ess"]) and summary["same"]["mcse"] == 0

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import streamstack as ss
from replay import autoregressive
from streamstack.stats import resampling
from support import Y, bimodal, cauchy, fill


@pytest.fixture
def stacked():
    mu, log_lik = bimodal(draws=400)
    return ss.stack(log_lik, params={"mu": mu, "grid": mu[..., None, None] * np.arange(6).reshape(2, 3)}), mu


def test_the_stan_cauchy_chains(public_data):
    paths = sorted((public_data / "stan-cauchy").glob("cauchy_*.csv"))
    default, result = ss.stack(paths), ss.stack(paths, score="common")
    assert default.weights[:5].sum() == pytest.approx(0.481, abs=0.005) and default.ess > 1100
    assert (default.modes, default.warnings) == (result.modes, [])
    expected = np.genfromtxt(public_data / "stan-cauchy-loo.csv", delimiter=",", skip_header=1).reshape(8, 100, 5)
    assert (round(result.weights[:5].sum(), 3), round(result.lpd_loo, 2)) == (0.481, -322.99)
    assert_allclose(result.elpd_i.T, expected[..., 2], rtol=0, atol=1e-9)
    assert_allclose(result.p_loo, expected[..., 3].sum(axis=1), atol=1e-8)
    assert_allclose(
        result.pareto_k.T, np.where(np.isinf(expected[..., 4]), np.nan, expected[..., 4]), rtol=0, atol=1e-9
    )
    assert np.isnan(result.pareto_k[79]).any() and result.warnings == []
    assert result.modes == [result.chains[:5], result.chains[5:]]
    methods = result.compare()
    assert [round(methods[name]["weights"][:5].sum(), 3) for name in ("uniform", "pseudo-bma")] == [0.625, 0]


def test_estimates_are_weighted_and_use_all_draws():
    mu, log_lik = bimodal(draws=400)
    lengths = [400, 300, 120, 250]
    result = ss.stack(
        [v[:n] for v, n in zip(log_lik, lengths, strict=True)],
        params={"mu": [v[:n] for v, n in zip(mu, lengths, strict=True)]},
    )
    pooled = np.concatenate([v[:n] for v, n in zip(mu, lengths, strict=True)])
    weights, row = np.repeat(result.weights / lengths, lengths), result.summary()["mu"]
    assert set(result.draws_scored) == {119}
    assert result.expectation(lambda p: p["mu"] > 0) == pytest.approx(result.weights[:2].sum())
    assert_allclose([row["mean"], row["sd"]], [weights @ pooled, np.sqrt(np.cov(pooled, aweights=weights, ddof=0))])
    quantiles = np.quantile(pooled, [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf")
    assert [row["q5"], row["q50"], row["q95"]] == quantiles.tolist()
    assert result.ess == pytest.approx(1 / np.sum(result.weights**2 / result.chain_ess))
    assert result.lpd_loo == pytest.approx(logsumexp(result.elpd_i, b=result.weights, axis=1).sum())


def test_monte_carlo_error_and_ess_follow_the_autocorrelation():
    rng = np.random.default_rng(0)
    mu = 5 + 0.1 * np.array([autoregressive(rng, 20_000, 0.8) for _ in range(2)])
    result = ss.stack(cauchy(mu), "uniform", params={"mu": mu})
    ess = 40_000 * (1 - 0.8) / (1 + 0.8)
    assert_allclose([result.summary()["mu"]["mcse"], result.ess], [0.1 / np.sqrt(ess), ess], rtol=0.15)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=12).filter(lambda w: sum(w) > 0.01), st.integers(1, 5000))
def test_resampling_gives_each_chain_its_share_to_within_one_draw(weights, total):
    weights = np.array(weights) / sum(weights)
    counts = resampling.allocate(weights, total, np.random.default_rng(total))
    assert counts.sum() == total and (abs(counts - total * weights) < 1 + 1e-9).all() and not counts[weights == 0].any()


def test_resampling_is_unbiased():
    rng, weights = np.random.default_rng(0), np.array([0.05, 0.33, 0.62])
    assert_allclose(
        np.mean([resampling.allocate(weights, 4, rng) for _ in range(5000)], axis=0), 4 * weights, atol=0.025
    )


def test_resampled_draws_are_joint_seeded_and_not_repeated(stacked):
    result, mu = stacked
    draws = result.resample(300, seed=1)
    assert len(set(draws["mu"])) == 300 and np.isin(draws["mu"], mu).all()
    assert np.array_equal(draws["grid"][:, 1, 2], 5 * draws["mu"])
    assert np.array_equal(draws["mu"], result.resample(300, seed=1)["mu"])
    assert (result.resample(10_000)["mu"] > 0).mean() == pytest.approx(result.weights[:2].sum(), abs=2e-4)


def test_the_curve_over_chains_jumps_where_a_mode_is_found():
    result = ss.stack(bimodal(draws=400)[1], score="common")
    curve = result.lpd_by_chains()
    assert curve[0] == pytest.approx(result.elpd_loo[0]) and curve[-1] == pytest.approx(result.lpd_loo, abs=0.01)
    assert np.diff(curve).min() > -1e-5 and np.diff(curve).argmax() == 1
    assert result.lpd_by_draws()[100] == pytest.approx(ss.stack(bimodal(draws=400)[1][:, :100], score="common").lpd_loo)


def test_high_pareto_k_is_counted_and_warned_of_once():
    rng = np.random.default_rng(0)
    log_lik = rng.normal(0, 0.05, (2, 3000, 50))
    log_lik[:, :, 17] = -np.log(rng.pareto(0.5, (2, 3000)) + 1)
    result = ss.stack(log_lik)
    assert result.pareto_table()["chain-0"] == {"limit": 0.7, "good": 49, "bad": 0, "very bad": 1, "not estimable": 0}
    assert len(result.warnings) == 1 and "1 observation (17" in result.warnings[0]


def test_chains_may_have_different_parameters():
    mu, log_lik = bimodal(centres=(10, -10))
    result = ss.stack(log_lik, params=[{"mu": mu[0], "tau": mu[0] ** 2}, {"mu": mu[1]}])
    assert list(result.summary()) == list(result.resample(5)) == ["mu"] and "tau" in result.summary().notes[0]
    with pytest.raises(ValueError, match="chain-1 has no parameter 'tau'"):
        result.expectation(lambda p: p["tau"])
    with pytest.raises(ValueError, match="for each draw"):
        result.expectation(lambda p: p["mu"].mean())


def test_names_stay_text_in_a_notebook_and_a_terminal():
    log_lik = bimodal()[1]
    result = ss.stack({"<script>x</script>": log_lik[0], "\x1b[2J": log_lik[2]})
    assert "<table>" in result._repr_html_() and "<script>" not in result._repr_html_()
    assert "\x1b" not in repr(result) and "\\x1b[2J" in repr(result)


def test_a_result_can_be_pickled(store):
    mu, log_lik = bimodal()
    result = ss.Updater(fill(store, log_lik, mu=mu)).update()
    assert dict(pickle.loads(pickle.dumps(result)).summary()) == dict(result.summary())


def test_a_summary_names_a_runaway_chain_that_sways_it():
    mu, log_lik = bimodal(centres=(10, 10, 1e5))
    notes = ss.stack(log_lik[..., Y > 0], params={"mu": mu}).summary(quantiles=0.5).notes
    assert notes[-1].startswith("Mode 2 adds nothing") and "almost no weight it swells the sd of mu" in notes[-1]
    assert not ss.stack(log_lik[:2], params={"mu": mu[:2]}).summary().notes

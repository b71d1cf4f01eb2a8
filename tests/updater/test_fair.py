import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

import streamstack as ss
import synthetic
from streamstack.stats.shrinkage import Shrinkage
from streamstack.stats.solver import Densities
from support import assert_same_result, bimodal, cauchy, fill


@pytest.mark.parametrize("coefficients", [1, 30])
@pytest.mark.parametrize("correlation", [0.95, 0.999])
def test_slow_chains_join_the_mode_and_get_little_of_it(coefficients, correlation):
    log_lik = synthetic.regression(7, [0] * 6 + [correlation] * 2, 400, coefficients, held_out=1)[0]
    result = ss.stack(log_lik)
    assert np.ptp(result.weights[:6]) == 0 and result.weights[6:].sum() < 0.05
    assert result.ess > 0.95 * result.chain_ess[:6].sum()
    assert "The 8 chains agree" in str(result) and "stacking changes nothing" in str(result)
    assert_allclose(result.elpd_i[:, 7], ss.psis_loo(log_lik[7]).elpd_i, atol=1e-12)
    assert_allclose(result.compare()["plain stacking"]["weights"], ss.stack(log_lik, score="common").weights, atol=1e-9)


def test_a_chain_that_is_stuck_in_some_directions_gains_little_but_a_roaming_one_loses_all():
    rng = np.random.default_rng(0)
    x, y, z = rng.standard_normal((100, 30)), rng.standard_normal(100), rng.standard_normal((2, 8, 400, 30))
    covariance = np.linalg.inv(x.T @ x + np.eye(30))
    z[0, 6:, :, 15:], z[1, 6:] = z[0, 6:, :1, 15:], 3 * z[1, 6:]
    half_stuck, roaming = -0.5 * (y - (covariance @ x.T @ y + z @ np.linalg.cholesky(covariance).T) @ x.T) ** 2
    assert (
        ss.stack(half_stuck).weights[6:].sum() < 0.05 and ss.stack(half_stuck, score="common").weights[6:].sum() > 0.7
    )
    assert ss.stack(roaming).weights[6:].sum() < 0.01


def test_modes_come_before_chains():
    result = ss.stack(bimodal()[1])
    assert str(result).splitlines()[1] == "The 4 chains form 2 modes, with weights 0.68 and 0.32."


@pytest.mark.parametrize(("since", "jitter"), [(0, 0), (150, 0), (150, 1e-12), (0, 1e-4)])
def test_a_stuck_chain_is_named_and_adds_nothing(since, jitter):
    mu, _ = bimodal(draws=400, centres=(10, 10, -10, -10, 10))
    mu[4, since:] = mu[4, since] + jitter * np.random.default_rng(1).standard_normal(400 - since)
    result, without = ss.stack(cauchy(mu), params={"mu": mu}), ss.stack(cauchy(mu[:4]))
    assert result.weights[4] == 0 and result.ess == pytest.approx(without.ess)
    assert [text for text in result.warnings if text.startswith("chain-4 is stuck") and "step size" in text]


def test_a_stuck_chain_keeps_a_mode_that_no_other_chain_found_but_is_one_draw():
    mu, _ = bimodal(centres=(10, 10, -10))
    mu[2] = -10
    result = ss.stack(cauchy(mu), params={"mu": mu})
    assert result.weights[2] == pytest.approx(0.32, abs=0.04) and result.ess < 15
    assert result.summary()["mu"]["ess"] < 15 and "cannot be trusted" in result.summary().notes[0]


def test_a_stuck_chain_s_error_is_not_zero_under_plain_stacking():
    log_lik, _, betas, _ = synthetic.regression(0, [0, 0, 1, 1], 200, held_out=1)
    row = ss.stack(log_lik, score="common", params={"beta": np.array(betas)}).summary()["beta[0]"]
    assert row["ess"] < 10 and row["mcse"] > 0.02


@pytest.mark.parametrize("part", [slice(None), slice(150), slice(50, None)])
def test_a_copy_is_named_and_adds_nothing(part):
    chains = list(bimodal()[1])
    result = ss.stack([*chains, chains[0][part]])
    assert result.weights[4] == 0 and result.ess == pytest.approx(ss.stack(chains).ess, rel=0.02)
    assert any(text.startswith("chain-4 repeats chain-0") for text in result.warnings)


def test_chains_that_share_only_their_start_are_no_copies():
    mu, _ = bimodal(centres=(10, 10))
    mu[:, :30] = 10
    assert not any("repeats" in text for text in ss.stack(cauchy(mu)).warnings)


def test_a_chain_that_wanders_far_or_meets_zero_density_swallows_no_mode():
    mu, log_lik = bimodal(draws=400)
    log_lik[0, 300, 5], log_lik[1, :3] = -np.inf, -1e4
    weights = ss.stack(log_lik).weights
    assert weights[mu[:, 0] < 0].sum() == pytest.approx(0.32, abs=0.03)


def test_streamed_equals_batch_and_reads_only_new_draws(store, reads):
    log_lik = np.array(synthetic.cauchy_mixture(3, draws=400, held_out=1)[0])
    log_lik[5] = log_lik[5, 0]
    updater = ss.Updater(store)
    for start in range(0, 400, 100):
        fill(store, log_lik[:, start : start + 100])
        reads.clear()
        result = updater.update()
        assert min(first for first, _ in reads) == start
    assert_same_result(result, ss.stack(log_lik))


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 7), st.sampled_from([1.0, 30.0, 1e4]), st.sampled_from([0.1, 3.0, 100.0]))
def test_shrunken_weights_are_optimal(seed, modes, strength, scale):
    rng = np.random.default_rng(seed)
    lpd = scale * (rng.standard_normal((50, modes)) + rng.standard_normal(modes))
    counts = np.full(modes, 1e-3)

    def loss(logits):
        logs = special.log_softmax(logits)
        score = special.logsumexp(lpd + logs, axis=1).sum() + counts @ logs
        return strength * np.exp(logs) @ logs - score

    shrinkage, densities = Shrinkage(strength, counts), Densities(lpd, None)
    fit = shrinkage.solve(densities)
    assert fit.converged and loss(np.log(fit.weights)) <= optimize.minimize(loss, np.zeros(modes)).fun + 1e-7
    assert_allclose(shrinkage.solve(densities, rng.dirichlet(np.full(modes, 0.1))).weights, fit.weights, atol=1e-9)


@pytest.mark.parametrize("far", [5, 30, 60])
def test_a_hopeless_chain_is_no_measure_of_the_others(far):
    rng = np.random.default_rng(0)
    y = rng.standard_normal(5000)
    log_lik = [-0.5 * (y - rng.normal(y.mean() + shift, 0.014, (100, 1))) ** 2 for shift in (0, 0, 0, far)]
    for result in (
        ss.stack(log_lik),
        ss.stack(log_lik, held_out=[one[:, :100] for one in log_lik], criterion="held-out"),
    ):
        assert result.weights[3] < 1e-3 and not any("stuck" in text for text in result.warnings)


def test_a_chain_that_often_meets_zero_density_is_not_pooled():
    log_lik = bimodal(draws=400, centres=(10,) * 4)[1]
    log_lik[0, 100::3, 3] = -np.inf
    result = ss.stack(log_lik)
    assert np.isfinite(result.lpd_loo) and result.modes[0] == ["chain-0"] and "stuck" not in str(result)

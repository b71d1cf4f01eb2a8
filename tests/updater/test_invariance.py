"""What the default weights must not depend on, on problems from the battery in benchmarks/."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

import families
import streamstack as ss
import trust
from streamstack.stats import modes
from streamstack.stats.solver import Densities
from streamstack.stats.summary import Summary
from support import bimodal, fill

QUICK = [
    "a few slow chains",
    "only slow chains",
    "chains stuck in half the directions",
    "aliased periods",
    "change points",
    "the Cauchy mixture",
]
runs = given(st.sampled_from(QUICK), st.integers(0, 999))


def log_lik_of(family, seed):
    problem, chains = families.finished_run(family, seed)
    return np.array([problem.log_lik(one[:300]) for one in chains[:8]])


@settings(max_examples=8)
@runs
def test_the_order_of_observations_and_of_chains_moves_no_weight(family, seed):
    log_lik, rng = log_lik_of(family, seed), np.random.default_rng(seed)
    chains, observations = rng.permutation(len(log_lik)), rng.permutation(log_lik.shape[2])
    assert_allclose(ss.stack(log_lik[chains][..., observations]).weights, ss.stack(log_lik).weights[chains], atol=1e-7)


@settings(max_examples=8)
@runs
def test_observations_of_weight_zero_move_no_weight_and_are_still_scored(family, seed):
    log_lik, rng = log_lik_of(family, seed), np.random.default_rng(seed)
    ignored = -(rng.normal(0, 2, (len(log_lik), 1, 20)) ** 2) + rng.normal(0, 1, (*log_lik.shape[:2], 20)).cumsum(
        axis=1
    )
    counts = np.repeat([0, 1], [20, log_lik.shape[2]])
    padded, expected = ss.stack(np.dstack([ignored, log_lik]), observation_weights=counts), ss.stack(log_lik)
    assert padded.modes == expected.modes
    assert_allclose(padded.weights, expected.weights, atol=1e-9)
    assert_allclose(padded.elpd_i[:20, 0], ss.psis_loo(ignored[0]).elpd_i, atol=1e-9)


def test_saved_summaries_do_not_carry_over_to_other_zero_weights(store):
    log_lik = bimodal()[1]
    ss.Updater(fill(store, log_lik)).update()
    counts = np.arange(60) % 2
    found = ss.Updater(store, observation_weights=counts).update()
    assert_allclose(found.weights, ss.stack(log_lik[..., 1::2]).weights, atol=1e-9)
    assert_allclose(found.rhat, ss.stack(log_lik[..., 1::2]).rhat, atol=1e-9)


@pytest.mark.parametrize("family", ["aliased periods", "change points", "the Cauchy mixture"])
@pytest.mark.parametrize("seed", [3, 4])
def test_a_mode_s_weight_does_not_follow_its_number_of_chains(family, seed):
    problem, rng = families.problem_of(family, seed)
    first, last = ([problem.log_lik(problem.chain(rng, mode, 0, 1000)) for _ in range(7)] for mode in (0, -1))
    few, many = (ss.stack(first[:count] + last[: 8 - count]).weights[:count].sum() for count in (1, 7))
    assert len(problem.truths) > 1 and abs(few - many) < 0.03


@pytest.mark.parametrize("family", ["mostly stuck chains", "many poor modes", "outliers", "change points"])
def test_the_default_predicts_as_well_as_the_better_rival(family):
    rows = [trust.weights_of(family, seed) for seed in range(3)]
    default, plain, equal = (np.mean([row[name] for row in rows]) for name in ("default", "plain", "equal"))
    assert default > max(plain, equal) - 0.005
    assert all(row["far"] < 0.02 and row["idle"] < 0.05 and (row["one mode"] or not row["mixes"]) for row in rows)


def test_a_thousand_chains_of_one_posterior_are_one_mode():
    problem, rng = families.problem_of("500 to 1,000 chains", 0)
    assert len(ss.stack([problem.log_lik(problem.start(rng, 0, 50)) for _ in range(1000)]).modes) == 1


@pytest.mark.parametrize("rounded", [np.float32, np.vectorize(lambda value: float(f"{value:.6g}"))])
def test_a_rounded_copy_is_a_copy(rounded):
    chains = list(bimodal()[1])
    result = ss.stack([*chains, np.float64(rounded(chains[0][50:]))])
    assert result.weights[4] == 0 and any(text.startswith("chain-4 repeats chain-0") for text in result.warnings)


def test_bma_gives_a_mode_its_mass_once():
    log_lik = bimodal(centres=[10] + [-10] * 9)[1]
    result = ss.stack(log_lik, method="bma", log_mass=np.log([0.3] + [0.7] * 9))
    assert_allclose(result.weights, [0.3] + [0.7 / 9] * 9)


def test_the_result_says_what_it_gives_up_and_warns_if_error_does_not_explain_it():
    log_lik = bimodal(centres=(10, 10, 3, 3))[1]
    usual, held_back = ss.stack(log_lik), ss.stack(log_lik, prior=1000)
    for result in (usual, held_back):
        plain = ss.stack(log_lik, score="common", prior=1).lpd_loo
        assert (
            result.to_dict()["lpd_given_up"] == result.lpd_given_up == pytest.approx(plain - result.lpd_loo, abs=1e-4)
        )
        assert f"give up {result.lpd_given_up:.2f} nats" in str(result)
    assert not any("plain stacking" in text for text in usual.warnings)
    assert any("plain stacking" in text and "prior" in text for text in held_back.warnings)
    one_good = ss.stack(log_lik[..., 1::3], prior=1000)
    assert any("Mode 1 alone scores" in text for text in one_good.warnings)
    assert np.isnan(ss.stack(log_lik, method="uniform").lpd_given_up)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(2, 6), st.sampled_from([0.01, 0.5, 5.0]))
def test_the_weights_are_the_most_even_within_the_allowance(seed, count, error):
    rng = np.random.default_rng(seed)
    lpd = rng.standard_normal((40, count)) + 0.5 * rng.standard_normal(count)
    found = modes.weigh(Densities(lpd, None), np.full(count, error), np.zeros(count))

    def slack(weights):
        return found.allowance + np.log((np.exp(lpd) @ weights) / (np.exp(lpd) @ found.best)).sum()

    rules = [{"type": "eq", "fun": lambda w: w.sum() - 1}, {"type": "ineq", "fun": slack}]
    twin = optimize.minimize(
        lambda w: -special.entr(w).sum(), found.best, bounds=[(1e-12, 1)] * count, constraints=rules
    )
    assert slack(found.fit.weights) > -1e-6 and special.entr(found.fit.weights).sum() > -twin.fun - 1e-3


@pytest.mark.parametrize("small", [True, False])
def test_streamed_moments_are_the_plain_ones(small):
    log_lik = np.random.default_rng(0).normal(-1000, 1, (130, 7)).cumsum(axis=0) / np.arange(1, 131)[:, None]
    summary = Summary.empty(7, small)
    for block in np.split(log_lik, [1, 40, 41]):
        summary = summary.absorb(block, 32)
    covariance = np.cov(np.arange(130), log_lik.T, ddof=0)
    assert_allclose(summary.moments, [log_lik.mean(axis=0), covariance.diagonal()[1:], covariance[0, 1:]], rtol=1e-8)


def test_a_narrow_mode_inside_a_wide_one_gets_its_weight_once_two_chains_agree_and_a_warning_before():
    problem, rng = families.problem_of("a spike beside a slab", 1)
    spike, slab = ([problem.log_lik(problem.chain(rng, mode, 0, 500)) for _ in range(4)] for mode in (0, 1))
    confirmed, alone = ss.stack(spike[:2] + slab), ss.stack(spike[:1] + slab)
    assert confirmed.weights[:2].sum() == pytest.approx(
        ss.stack(spike[:2] + slab, score="common").weights[:2].sum(), abs=0.1
    )
    assert confirmed.weights[:2].sum() > 0.5 and not any("stuck" in text for text in confirmed.warnings)
    assert any("chain-0 may be stuck in some directions" in text for text in alone.warnings)
    assert alone.decision.parameters_trusted is False

"""A warm-up that is stored, and that the monitor ends."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import streamstack as ss
from streamstack.updater.burn_in import HALF_IS_WARM_UP_NOTE
from streamstack_storage.store import files_of

POLICY = ss.Policy(min_draws=100, drift_tolerance=0.5, predictions_only=True)


def climbing(gain, draws, seed=0):
    """(chain, draw, observation) values that rise by `gain` at each doubling of the draws."""
    noise = np.random.default_rng(seed).normal(0, 0.3, (4, draws, 50))
    return gain * np.log2(np.arange(1, draws + 1))[:, None] + noise


def stored(store, log_lik, held_out=None):
    for at, draws in enumerate(log_lik):
        with files_of(store).open_writer(f"chain-{at}") as writer:
            writer.add({}, {HALF_IS_WARM_UP_NOTE: True})
            writer.extend(draws, held_out=None if held_out is None else held_out[at])
    return store


def test_the_later_half_is_kept_and_compared_with_the_quarter_before_it(store):
    log_lik = climbing(0.1, 400) + np.random.default_rng(1).normal(0, 0.02, (4, 1, 50))
    result = ss.watch(stored(store, log_lik), POLICY)
    assert result.discarded.tolist() == [200] * 4
    assert_allclose(result.elpd_i, ss.stack(log_lik[:, 200:]).elpd_i, atol=1e-9)
    now, then = (
        -logsumexp([-ss.psis_loo(one).elpd_i for one in part], b=result.weights[:, None], axis=0)
        for part in (log_lik[:, 200:], log_lik[:, 100:200])
    )
    assert result.decision.draws_gain == pytest.approx((now - then).mean(), abs=1e-9)
    assert result.decision.draws_gain == pytest.approx(0.1, abs=0.01)
    again = ss.stack(store, prior=1.01).decision  # other options, so it is judged anew
    assert again.draws_gain == pytest.approx(result.decision.draws_gain, abs=1e-3)


@pytest.mark.parametrize(
    ("gain", "draws", "converged"), [(0.0, 200, True), (0.06, 400, False), (0.06, 566, True), (0.3, 1131, False)]
)
def test_a_doubling_must_gain_enough_for_its_draws(store, gain, draws, converged):
    decision = ss.watch(stored(store, climbing(gain, draws)), POLICY).decision
    assert decision.converged == converged
    assert ("warm-up still gained 0.0" in decision.reason) == (converged and gain > 0)
    assert converged or "the last doubling of the draws gained" in decision.reason


def test_one_wild_draw_does_not_end_the_warm_up(store):
    log_lik = climbing(0.2, 200)
    log_lik[0, 150, 0] = -1e4
    assert ss.watch(stored(store, log_lik), POLICY).decision.draws_gain == pytest.approx(0.18, abs=0.02)


def test_validation_rows_take_the_place_of_the_training_rows(store):
    stored(store, climbing(0.3, 200), held_out=climbing(-0.05, 200, 1))
    assert not ss.watch(store, POLICY).decision.converged
    decision = ss.watch(store, POLICY, criterion="held-out").decision
    assert decision.converged and decision.draws_gain == pytest.approx(-0.05, abs=0.01)


def test_a_given_discard_holds(store):
    assert ss.watch(stored(store, climbing(0, 200)), POLICY, discard=30).discarded.tolist() == [30] * 4

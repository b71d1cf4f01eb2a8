"""Chains that wander, and whose leave-one-out scores are unreliable, as a network's are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamstack as ss
from replay import autoregressive

ROWS, DRAWS = 300, 200


def network_chain(rng, lead=0.0, place=None, wander=0.1):
    """Its draws' errors lie about those of its own `place`, and it fits `lead` nats a row better than others."""
    place = rng.normal(0, 0.5, ROWS) if place is None else place
    level = lead + wander * autoregressive(rng, DRAWS, 0.95)[:, None]
    return level - 0.5 * (place + rng.normal(0, 0.95, (DRAWS, ROWS))) ** 2


def network_chains(seed, leads=(0, 0, 0.05, 0.1, 0.2, 0.4)):
    rng = np.random.default_rng(seed)
    return [network_chain(rng, lead) for lead in leads]


@pytest.mark.parametrize("seed", range(4))
def test_a_lead_that_flattery_could_explain_earns_nothing(seed):
    result = ss.stack(chains := network_chains(seed))
    assert_allclose(result.weights, 1 / 6)
    assert ss.stack(chains, score="common").weights[-1] > 0.5
    assert not [text for text in result.warnings if "give up" in text]
    assert [text for text in result.warnings if "cannot rank share their weight" in text]
    assert result.validate(2, 2).optimism == pytest.approx(0, abs=1e-6)


def test_hopeless_and_stuck_chains_are_not_tied_even_after_a_wild_draw():
    chains = network_chains(0, (0, 0, 0.1, 0.2, -2, 0))
    chains[3][50] -= 30
    chains[5][:] = chains[5][0]
    weights = ss.stack(chains).weights
    assert weights[4] < 0.001 and np.ptp(weights[:4]) < 1e-9


def test_a_hopeless_chain_gets_nothing_from_few_groups_and_is_the_only_idle_mode():
    chains = network_chains(0, (0, 0, 0.05, 0.1, 0.2, 0.4, -2))
    assert ss.stack(chains, groups=np.arange(ROWS) % 10).weights[6] < 0.01
    result = ss.stack(chains)
    *tied, hopeless = (table := result.mode_table()).values()
    assert len(tied) > 1 and all(np.isnan(row["adds"]) and not row["idle"] for row in tied) and hopeless["idle"]
    assert all(row["lower"] == 0 and row["upper"] > 0.99 for row in tied)
    assert "Tied: modes 1" in str(table) and abs(result.validate(2, 2).optimism) < 0.1


def test_held_out_scores_rank_them():
    rng = np.random.default_rng(0)
    chains = [network_chain(rng, place=rng.normal(0, 1.2, ROWS)) for _ in range(4)]
    held_out = [one - (at != 1) for at, one in enumerate(network_chains(1, [0] * 4))]
    assert_allclose(ss.stack(chains, held_out=held_out).weights, 1 / 4)
    assert ss.stack(chains, held_out=held_out, criterion="held-out").weights[1] > 0.9


@pytest.mark.parametrize(("wander", "lead"), [(0.0, 0.4), (0.1, 4)], ids=["settled", "far ahead"])
def test_a_real_lead_counts(wander, lead):
    rng = np.random.default_rng(0)
    assert ss.stack([network_chain(rng, one, wander=wander) for one in (0, 0, 0, lead)]).weights[3] > 0.7


def test_modes_that_predict_differently_are_still_stacked():
    rng, first = np.random.default_rng(0), np.arange(ROWS) < 0.55 * ROWS
    chains = [network_chain(rng) - 8 * (first == mode) for mode in (False, True, True, True)]
    assert ss.stack(chains).weights[0] == pytest.approx(0.55, abs=0.05)


def test_ties_do_not_depend_on_the_order_or_on_observations_of_weight_zero():
    chains, rng = network_chains(0, (0, 0.1, 0.4, -2)), np.random.default_rng(1)
    order, counts = rng.permutation(ROWS), np.repeat([0, 1], [20 * ROWS, ROWS])
    padded = [np.hstack([rng.normal(-1, 0.1, (DRAWS, 20 * ROWS)), one[:, order]]) for one in chains]
    assert_allclose(ss.stack(padded, observation_weights=counts).weights, ss.stack(chains).weights, atol=1e-9)

"""The rule as a pure function: no store, no process, and the time passed in."""

from dataclasses import replace

import numpy as np
import pytest

import families
import replay
import streamstack as ss
import trust
from replay import autoregressive, normal
from streamstack.monitor import findings, rule, wording
from streamstack.monitor.figures import Figures
from streamstack.monitor.state import Evidence, State
from streamstack.monitor.stragglers import ChainState
from streamstack.result.result import stack_of
from support import bimodal

Y = np.random.default_rng(0).standard_normal(40)


def healthy(lengths):
    rng = np.random.default_rng(1)
    return [normal(Y, rng.normal(Y.mean(), 40**-0.5, 3200))[:length] for length in lengths]


def chains_of(lengths, ended=()):
    return tuple(ChainState(f"chain-{at}", length, at not in ended) for at, length in enumerate(lengths))


def evidence_of(state, log_lik, ended=(), **params):
    stack = stack_of(ss.stack(log_lik, params=params or None, min_draws=state.orders.floor))
    return Evidence(chains_of(map(len, log_lik), ended), Figures.of_any(stack, state.policy))


def paced(target, **policy):
    state = State.opening(ss.Policy(**policy), 50, 0.0, managed=True, paced=True)
    return replace(state, has_started_chains=True, orders=replace(state.orders, target=target))


def after(state, *looks):
    for now, lengths in looks:
        state = rule.observed(state, chains_of(lengths), now)
    return state


def test_a_step_changes_nothing_and_repeats_itself():
    state = paced(100)
    evidence = evidence_of(state, healthy([100] * 8))
    first, second = rule.step(state, evidence, 5.0), rule.step(state, evidence, 5.0)
    assert first == second and state == paced(100)
    assert first[1].target == 200 and isinstance(first[2].draws, findings.TooFewDraws) and first[2].draws_left == 800


def test_a_new_run_starts_its_chains_and_then_waits_for_them():
    state, orders, _ = rule.step(State.opening(ss.Policy(), 50, 0.0, True, True), Evidence(()), 0.0)
    assert (orders.add_chains, orders.target) == (8, 50)
    _, orders, verdict = rule.step(state, Evidence(chains_of([0] * 8)), 10.0**6)
    assert (orders.add_chains, orders.stop_all, verdict.unjudged.behind) == (0, False, 8)


@pytest.mark.parametrize(("now", "status"), [(1059.9, "sampling"), (1060.0, "out_of_time")])
def test_the_budget_counts_from_the_opening(now, status):
    state = State.opening(ss.Policy(max_seconds=60), 50, 1000.0)
    assert rule.step(state, evidence_of(state, healthy([60, 60])), now)[2].status == status


@pytest.mark.parametrize(("kept", "end"), [(10, 50), (1000, 36)])
def test_time_is_kept_for_the_result_but_most_goes_to_sampling(kept, end):
    state = replace(State.opening(ss.Policy(max_seconds=60), 50, 0.0), seconds_kept=kept)
    assert [state.is_out_of_time(now) for now in (end - 0.1, end + 0.1)] == [False, True]


def test_a_wait_for_parameters_ends_as_converged_when_time_runs_out():
    state = State.opening(ss.Policy(parameters="walk", max_seconds=60), 50, 0.0)
    evidence = evidence_of(state, healthy([400, 400]), walk=np.random.default_rng(0).random((2, 400)).cumsum(axis=1))
    state, _, verdict = rule.step(state, evidence, 1.0)
    decision = wording.decision_of(rule.step(state, evidence, 61.0)[0])
    assert verdict.status == "sampling" and decision.converged and "for walk" in decision.parameters_reason


@pytest.mark.parametrize("hung", [1, 5, 7])
def test_hung_chains_are_replaced_however_many_they_are(hung):
    lengths = [120] * hung + [200] * (8 - hung)
    state = after(paced(200), (0, [0] * 8), (1, [100] * 8), (2, lengths))
    evidence = evidence_of(state, healthy(lengths))
    assert rule.step(state, evidence, 6.0)[2].unjudged.behind == hung
    state, orders, _ = rule.step(state, evidence, 60.0)
    assert orders.add_chains == len(orders.stop_chains) == hung and orders.floor > 120
    state = replace(state, orders=replace(orders, target=200, next_target=None))
    assert rule.step(state, evidence_of(state, healthy(lengths + [200] * hung)), 61.0)[2].status == "converged"


def test_a_run_whose_chains_all_hang_replaces_them_only_after_a_long_wait():
    state = after(paced(200), (0, [0] * 8), (1, [100] * 8), (2, [120] * 8))
    evidence = evidence_of(state, healthy([120] * 8))
    assert rule.step(state, evidence, 500.0)[2].status == "sampling"
    assert rule.step(state, evidence, 700.0)[1].add_chains == 8


def test_slow_warm_ups_are_not_late_beside_one_quick_chain_nor_is_a_queued_chain():
    state = after(paced(50), (0, [0] * 8), (1, [50] + [0] * 7), (300, [50] + [0] * 7))
    assert not state.late and after(state, (301, [50] * 4 + [0] * 4), (3000, [50] * 4 + [0] * 4)).late
    queued = (*chains_of([50] * 7), ChainState("queued", 10, True, queued=True))
    assert not rule.observed(after(state, (301, [50] * 7)), queued, 10.0**6).late


@pytest.mark.parametrize(
    ("later", "late"),
    [([900, 900, 900, 61], {"chain-3"}), ([900, 900, 900, 500], set()), ([900, 900, 900, 0], {"chain-3"})],
)
def test_free_running_chains_are_late_by_the_others_pace(later, late):
    first = [60, 60, 60, min(60, later[3])]
    middle = [(one + other) // 2 for one, other in zip(first, later, strict=True)]
    assert after(State.opening(ss.Policy(), 50, 0.0), (0, first), (10, middle), (20, later)).late == late


def test_finished_chains_make_no_majority_in_warm_up_late_and_a_suspended_run_is_waited_for():
    opening = State.opening(ss.Policy(), 50, 0.0)
    assert not after(opening, (0, [2000, 2000, 0, 0, 0]), (100, [2000, 2000, 0, 0, 0])).late
    assert not after(opening, (0, [10] * 4), (1, [20] * 4), (2, [30] * 4), (10**6, [30] * 4)).late


def test_neither_a_straggler_nor_a_dead_chain_holds_a_watched_run_back():
    lengths = [400] * 4 + [62, 60]
    state = after(State.opening(ss.Policy(), 50, 0.0), (0, [60] * 6), (30, [200] * 4 + [61, 60]))
    _, orders, verdict = rule.step(state, evidence_of(state, healthy(lengths), ended=[5]), 60.0)
    assert verdict.status == "converged" and orders.floor == 200 and not verdict.figures.stack.weights[4:].any()


@pytest.mark.parametrize(("room", "added", "status"), [(64, 8, "sampling"), (8, 0, "out_of_chains")])
def test_a_store_whose_chains_are_all_set_aside_gets_new_ones_or_ends(room, added, status):
    chains = chains_of([100] * 8, ended=range(8))
    state = State.opening(ss.Policy(max_chains=room), 50, 0.0, managed=True, paced=True)
    _, orders, verdict = rule.step(state, Evidence(chains, set_aside=tuple(chain.name for chain in chains)), 0.0)
    assert (orders.add_chains, verdict.status) == (added, status)


def drifting(divergent):
    def new_chain(number):
        mu = autoregressive(np.random.default_rng(number), 20_000, 0.3) / 6 + np.arange(20_000) ** 0.5 / 5
        return lambda length: (normal(Y[:5], mu[:length]), {"divergent__": np.full(length, divergent)})

    return new_chain


def test_a_failing_sampler_is_named_at_the_first_look():
    state = paced(50)
    state, *_ = rule.step(state, evidence_of(state, healthy([50] * 8), divergent__=np.ones((8, 50))), 1.0)
    assert "400 of 400 draws ended in a divergence" in (reason := wording.decision_of(state).reason)
    assert "target_accept" in reason


@pytest.mark.parametrize(
    ("divergent", "budget", "status", "least", "most"),
    [(1, None, "stalled", 1600, 3200), (0, None, "stalled", 6400, 12_800), (1, 4000, "out_of_draws", 4000, 4000)],
)
def test_a_run_that_doublings_do_not_help_ends_unless_it_has_a_budget(divergent, budget, status, least, most):
    result = replay.in_memory(drifting(divergent), ss.Policy(min_chains=2, max_chains=2, max_draws=budget))
    assert result.decision.status == status and least <= (result.draws + result.discarded).max() <= most
    assert result.decision.action == "stop" and "drifting" in result.decision.reason


def scattered(rng, spread):
    """Each chain is a mode of its own, which adds nothing to the others. Their quality varies by this much."""

    def new_chain(_):
        own = rng.normal(0, 0.05, 200)
        log_lik = rng.normal(0, spread) + own - own.mean() + rng.normal(0, 0.05, (400, 200))
        return lambda length: (log_lik[:length], {})

    return new_chain


@pytest.mark.parametrize(("spread", "status", "chains"), [(0.05, "out_of_chains", 20), (0.001, "converged", 8)])
def test_modes_seen_once_prolong_the_search_only_if_they_differ_in_quality(spread, status, chains):
    result = replay.in_memory(scattered(np.random.default_rng(0), spread), ss.Policy(max_chains=20))
    assert (result.decision.status, len(result.chains)) == (status, chains)
    assert result.decision.converged or result.decision.new_mode_chance > 0.5
    assert result.decision.converged or "search for modes is incomplete" in result.decision.reason


@pytest.mark.parametrize("seed", [0, 1, 19])
def test_burn_in_is_cut_whole_where_chains_pass_the_likelihood_s_peak(seed):
    found = trust.verdict_of("stored burn-in", seed)
    assert found["trusted"] and not found["wrong"]


def test_a_run_whose_estimates_are_nearly_precise_goes_on_until_they_are():
    result, _ = trust.monitored(*families.problem_of("unequal lengths", 0))
    assert result.decision.parameters_trusted and result.draws.max() <= 1600


def test_one_chain_alone_in_a_mode_asks_for_more():
    state = State.opening(ss.Policy(), 50, 0.0)
    _, orders, verdict = rule.step(state, evidence_of(state, list(bimodal(centres=(10, 10, -10))[1])), 0.0)
    assert verdict.chains == findings.Singletons(2, ("chain-2",)) and len(orders.stop_chains) == 3


def test_watched_chains_that_hang_are_given_up_after_the_others_have_ended():
    state = after(State.opening(ss.Policy(), 50, 0.0), (0, [60] * 8), (1, [120] * 8), (7, [120] * 5 + [400] * 3))
    chains = chains_of([120] * 5 + [400] * 3, ended=[5, 6, 7])
    assert len(rule.observed(state, chains, 700.0).hung) == 5
    # A watcher that comes later has only the chains' own word for their pace.
    finished = tuple(ChainState(name, 400, False, pace=100.0) for name in "abc")
    chains, state = (*finished, ChainState("hung", 60, True)), State.opening(ss.Policy(), 50, 0.0)
    assert rule.observed(rule.observed(state, chains, 0.0), chains, 10.0).late == {"hung"}


def test_a_need_that_comes_back_is_not_charged_for_the_draws_in_between():
    state = paced(200)
    needs = [
        findings.StillGaining(1.5, 0.015),
        *(findings.LowEss(2.0**-n, 1) for n in range(6)),
        findings.StillGaining(1.5, 0.015),
    ]
    for doubling, need in enumerate(needs):
        last, state = state.verdict.draws, replace(state, verdict=replace(state.verdict, draws=need))
        state = rule._with_progress(state, last, 200 * 2**doubling)
        assert not rule._has_stalled(state)


def test_chains_that_give_their_draws_in_slow_blocks_do_not_hang_beside_one_quick_chain():
    state = after(paced(100), (0, [0] * 8), (2, [100] + [0] * 7), (100, [100] + [50] * 7), (300, [100] + [50] * 7))
    assert not state.late and len(after(state, (600, [100] + [50] * 7)).hung) == 7

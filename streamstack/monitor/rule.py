"""The monitor as a pure function: `step(state, evidence, now)` gives the next state, the orders and the verdict.

It needs no thread, store, cluster or clock.
"""

from dataclasses import replace

from . import findings, needs, stragglers
from .figures import Figures
from .plan import Plan, with_stops
from .policy import share_covered_by
from .state import Evidence, Measures, Orders, State, Verdict
from .stragglers import ChainState

# Without a budget of draws, a run ends once what it waits for has not shrunk to this share in so many doublings of the
# draws, or in fewer if its sampler is failing.
_SHRUNK, _DOUBLINGS, _DOUBLINGS_WHEN_FAILING = 0.7, 5, 3


def observed(state: State, chains: tuple[ChainState, ...], now: float) -> State:
    """Note how the chains advance. This part of a step is cheap, and may be taken more often than the rest."""
    tracks, target = stragglers.tracked(state.tracks, chains, state.round_started, now), state.orders.target
    if target:
        slow, hung = stragglers.late_in_round(chains, tracks, target, state.round_started, now)
    else:
        slow, hung = stragglers.late_by_pace(chains, tracks, state.round_started, now)
    hung |= state.hung.intersection(state.orders.stop_chains)  # one that was given up stays so
    return replace(state, tracks=tracks, late=frozenset(slow | hung), hung=frozenset(hung))


def step(state: State, evidence: Evidence, now: float) -> tuple[State, Orders, Verdict]:
    """The next state, which also keeps the orders and the verdict that are returned beside it."""
    before, figures, total = state.orders, evidence.figures, sum(chain.draws for chain in evidence.chains)
    standing = with_stops(replace(before, add_chains=0), *evidence.set_aside, *(figures.set_aside if figures else ()))
    verdict = replace(
        state.verdict, status="sampling", unjudged=None, figures=figures, failing=figures.failing if figures else None
    )
    state = replace(observed(state, evidence.chains, now), orders=standing, verdict=verdict)
    if evidence.stop_requested:
        state = ended(state, "stopped")
    elif state.is_out_of_time(now):
        has_settled = figures and isinstance(verdict.draws, findings.ImpreciseParameters)
        state = ended(state, "converged" if has_settled else "out_of_time")
    elif (
        figures is None
        or state.round_is_open(evidence.chains)
        or (figures.longest < state.first_floor and state.awaited(evidence.chains))
    ):
        state = _waiting(state, evidence, total - state.total_draws)
    elif before.next_target:
        early = figures.rescored(state.first_floor, before.target)
        state = replace(state, orders=Plan(state, evidence.chains, early).orders_after_first_look())
    else:
        judged = _judged(state, evidence.chains, figures)
        is_early = judged.verdict.status == "ended" and evidence.expects_latecomers
        state = _waiting(state, evidence, 0) if is_early else judged
    is_new_round = state.orders.add_chains > 0 or state.orders.target != before.target
    state = replace(
        state,
        verdict=replace(state.verdict, seconds_left=_seconds_left(state, total, now)),
        has_started_chains=state.has_started_chains or state.orders.add_chains > 0,
        round_started=now if is_new_round and state.managed else state.round_started,
        first_seen=state.first_seen or ((now, total) if total else None),
        total_draws=total,
    )
    return state, state.orders, state.verdict


def ended(state: State, status: str) -> State:
    """The run is over, for this reason."""
    figures = state.verdict.figures
    trust = figures.trust if figures and status == "converged" else None
    verdict = replace(state.verdict, status=status, trust=trust, unjudged=None, draws_left=None, seconds_left=None)
    return replace(state, orders=replace(state.orders, add_chains=0, stop_all=True), verdict=verdict)


def _seconds_left(state: State, total: int, now: float) -> float | None:
    """At the rate of all chains together since draws were first seen, so later warm-ups and pauses count too."""
    if not state.verdict.draws_left or state.first_seen is None or total <= state.first_seen[1]:
        return None
    return round(state.verdict.draws_left * (now - state.first_seen[0]) / (total - state.first_seen[1]), 1)


def _waiting(state: State, evidence: Evidence, just_drawn: int) -> State:
    """No judgement yet. A managed run is still brought up to its first number of chains."""
    orders, verdict, awaited = state.orders, state.verdict, state.awaited(evidence.chains)
    behind = sum(chain.draws < (orders.target or 0) for chain in awaited)
    verdict = replace(
        verdict,
        unjudged=findings.Unjudged(behind, len(awaited), evidence.figures is not None),
        draws_left=verdict.draws_left and max(1, verdict.draws_left - just_drawn),
    )
    state = replace(state, verdict=verdict)
    if not state.managed or (awaited and state.has_started_chains):
        return state
    usable = (
        sum(chain.draws >= state.first_floor for chain in evidence.chains if chain not in awaited)
        if evidence.figures
        else 0
    )
    add = min(state.policy.max_chains - len(evidence.chains), needs.chains_required(state) - len(awaited) - usable)
    if add <= 0 and not awaited:
        return ended(replace(state, verdict=replace(verdict, chains=findings.TooFewChains(0, 0, 0))), "out_of_chains")
    return replace(state, orders=replace(orders, add_chains=max(0, add)))


def _judged(state: State, chains: tuple[ChainState, ...], figures: Figures) -> State:
    policy, awaited, last_need = state.policy, state.awaited(chains), state.verdict.draws
    names = {chain.name for chain in awaited}
    while True:
        draws = needs.more_draws(figures, policy)
        behind = needs.laggards(figures, names, policy) if draws else {}
        if not (floor := behind and needs.floor_past(behind, figures, state)):
            break
        state, figures = replace(state, orders=replace(state.orders, floor=floor)), figures.rescored(floor)

    informed = needs.is_informative(figures, policy) or not draws or not awaited
    more = needs.more_chains(figures, state, behind, informed)
    draws = draws or (None if more else needs.precise_parameters(figures, names, policy))
    more = (draws and needs.cannot_continue(figures, state, awaited)) or more
    plan, tried = Plan(state, chains, figures, draws, more), needs.starts_tried(figures, state)
    once = more.seen_once if isinstance(more, findings.SearchIncomplete) else len(figures.singletons)
    gains = figures.draws_gain, float(figures.chain_gains.max())
    measures = Measures(*gains, figures.drifting_weight, needs.new_mode_chance(once, tried), share_covered_by(tried))
    away = [chain for chain in awaited if chain.queued and draws and not state.paced]
    coming = tuple(dict.fromkeys(chain.name for chain in (*plan.coming, *away)))
    state = replace(
        state, verdict=Verdict("sampling", draws, more, coming, measures, failing=figures.failing, figures=figures)
    )
    state = _with_progress(
        state, last_need, min((e.chain.reached for e in figures.entries if not e.is_point), default=1)
    )
    if status := plan.ending():
        return ended(state, status)
    if _has_stalled(state):
        return ended(state, "converged" if isinstance(draws, findings.ImpreciseParameters) else "stalled")
    orders = plan.orders(informed)
    status = "needs_chains" if orders.add_chains and not draws else "sampling"
    return replace(
        state, orders=orders, verdict=replace(state.verdict, status=status, draws_left=plan.draws_left(orders))
    )


def _with_progress(state: State, last: findings.DrawsNeed | None, length: int) -> State:
    """The growth since the last judgement was spent on the need that it found. Needs may take turns."""
    spent, need, length = dict(state.spent), state.verdict.draws, max(length, state.policy.min_draws)
    if last and state.judged_length:
        growth, excess = spent[type(last)]
        spent[type(last)] = growth * length / state.judged_length, excess
    if need and need.excess <= _SHRUNK * spent.get(type(need), (1.0, float("inf")))[1]:
        spent[type(need)] = 1.0, need.excess
    return replace(state, spent=spent, judged_length=length)


def _has_stalled(state: State) -> bool:
    need, doublings = state.verdict.draws, _DOUBLINGS_WHEN_FAILING if state.verdict.failing else _DOUBLINGS
    return need is not None and state.policy.max_draws is None and state.spent[type(need)][0] > 0.999 * 2**doublings


def with_chains_ended(state: State, chains: tuple[ChainState, ...]) -> State:
    """For whoever cannot start chains: a run that lacks draws is over once no chain can gain any.

    The orders stand, so that the user may start or continue chains.
    """
    if state.verdict.status != "sampling" or any(chain.live for chain in chains):
        return state
    return replace(state, verdict=replace(state.verdict, status="ended", draws_left=None, seconds_left=None))

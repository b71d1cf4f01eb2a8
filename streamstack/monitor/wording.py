"""The monitor's state as a public `Decision`, with its findings in sentences."""

from dataclasses import asdict
from typing import Any

from ..result.decision import Decision
from ..result.trust import DIVERGENCE_REMEDY, Trust
from ..stats.modes import CONSTANTS
from ..text.plain import listed
from ..updater.record import Stack
from . import findings
from .policy import Policy
from .state import State

_UNSETTLED = "the predictions have not settled"
_TOO_FEW = "the chains have too few draws to judge"
_AS_REPLACEMENTS = "they replace chains that are stuck, or predict clearly worse than the rest"


def _why_draws(need: findings.DrawsNeed, policy: Policy) -> str:
    match need:
        case findings.TooFewDraws():
            after = " after its burn-in" * need.after_burn_in
            return f"the shortest scored chain has {need.draws} of at least {policy.min_draws} draws{after}"
        case findings.Drifting():
            hint = "" if need.burn_in_is_cut else ' (discard="auto" can drop burn-in)'
            return f"chains with {need.weight:.0%} of the weight are still drifting{hint}"
        case findings.Creeping():
            return f"weight lies on chains below the rest that may still be moving: {listed(need.chains, 2)}"
        case findings.StillGaining():
            return f"the last doubling of the draws gained {need.gain:.2g} nats an observation"
        case findings.LowEss():
            return f"the stack's ESS is {need.ess:.0f}, below {policy.min_ess:g}"
        case findings.ImpreciseParameters():
            return need.doubt.clause


def _why_chains(need: findings.ChainsNeed) -> str:
    match need:
        case findings.FellBehind():
            return f"{need.chain} fell behind, and no other chain can stand in for it"
        case findings.TooFewChains() if not need.count:
            return "no chain has usable draws"
        case findings.TooFewChains():
            besides = f", not counting {need.idle} that are stuck or repeat another" * bool(need.idle)
            return f"{need.scored} of at least {need.scored + need.count} chains have been scored{besides}"
        case findings.Singletons():
            return f"no other chain has found what {listed(need.chains, 2)} found"
        case findings.SearchIncomplete():
            return (
                f"the search for modes is incomplete: of {need.modes} that differ in quality, {need.seen_once} have "
                f"been found only once and the best by {need.best_seen} of the chains, so a better one may exist"
            )
        case findings.CannotContinue():
            return "the earlier run's chains cannot be continued"


def _converged(trust: Trust, policy: Policy) -> tuple[str, bool | None, str]:
    """The verdict's sentence, whether the estimates are trusted, and why."""
    if policy.predictions_only:
        return "The predictions have converged.", None, "the policy asks for predictions only"
    if trust.doubts:
        why = "; ".join(doubt.clause for doubt in trust.doubts)
        return f"The predictions have converged, but the parameters' estimates cannot be trusted: {why}.", False, why
    if trust.checked:
        why = "R-hat and ESS are good within each mode, and the sampler reported no trouble"
        return "The predictions have converged, and the parameters' estimates can be trusted.", True, why
    why = "no parameters of Markov chains are stored"
    return f"The predictions have converged. Nothing is known of the parameters' estimates: {why}.", None, why


def _ending(state: State, draws: str | None, chains: str | None, cause: str) -> str:
    policy = state.policy
    if state.verdict.status == "out_of_time":
        searching = f" while {chains}" * isinstance(state.verdict.chains, findings.SearchIncomplete)
        return f"Not converged: the budget of {policy.max_seconds:g} seconds ran out{searching}."
    start_more = f", and start more: {chains}" if chains else ""
    return {
        "out_of_draws": f"Not converged: the budget of {policy.max_draws} draws a chain ran out while {draws}.",
        "out_of_chains": f"Not converged: the budget of {policy.max_chains} chains ran out while {chains}.",
        "ended": f"Not converged: the chains ended while {draws or _TOO_FEW}. Run them longer{start_more}.",
        "stalled": (
            f"Not converged, and several doublings of the draws have not helped: {draws}. Improve the sampler or "
            "the model, or set max_draws to go on regardless."
        ),
        "stopped": "Stopped on request, before convergence.",
        "interrupted": f"{cause} Committed draws are kept.",
    }[state.verdict.status]


def _going_on(state: State, draws: str | None, chains: str | None, no_draws: str) -> str:
    verdict, add = state.verdict, state.orders.add_chains
    if pause := verdict.unjudged:
        if add:
            return f"Start {add} chains."
        if not pause.behind:
            return f"Go on: {_TOO_FEW}." if pause.has_draws else no_draws
        behind = f"{pause.behind} of {pause.awaited} chains have yet to reach {state.orders.target} draws."
        return f"Go on: {draws or chains}. {behind}" if (draws or chains) and verdict.draws_left else f"Go on: {behind}"
    sentences = [f"Go on: {draws}." if draws else "The scored chains have enough draws."]
    if add:
        sentences.append(f"Start {add} more chain{'s' * (add > 1)}: {chains or _AS_REPLACEMENTS}.")
    elif verdict.coming:
        sentences.append(f"Waiting for {listed(verdict.coming)}.")
    return " ".join(sentences)


def without_short_chains(floor: int) -> str:
    """A sentence to follow a verdict that has left out chains which the result has not."""
    return (
        f" This verdict leaves out the chains with under {floor} draws. For weights that do too, set min_draws={floor}."
    )


def _of_stack(stack: Stack) -> dict[str, Any]:
    is_cut = stack.cuts.automatic or stack.cuts.burn_in
    return {
        "draws_scored": int(stack.draws_scored.max()),
        "lpd": stack.lpd,
        "ess": stack.ess,
        "discard": stack.cuts.fixed,
        "burn_in": {e.chain.name: e.chain.burn_in for e in stack.entries if e.chain.draws and is_cut},
        "high_k_share": stack.unreliable_share,
        "weights": {name: round(float(w), 6) for name, w in zip(stack.names, stack.weights, strict=True)},
    }


def decision_of(state: State, no_draws: str = "Waiting for the first draws.", cause: str = "Interrupted.") -> Decision:
    """`no_draws` says why there is nothing to judge yet, and `cause` what interrupted the run."""
    orders, verdict = state.orders, state.verdict
    draws = _why_draws(verdict.draws, state.policy) if verdict.draws else None
    chains = _why_chains(verdict.chains) if verdict.chains else None
    fields = _of_stack(verdict.figures.stack) if verdict.figures else {}
    fields |= asdict(verdict.measures) if verdict.measures else {}
    is_over = orders.stop_all or verdict.status == "ended"
    trusted: bool | None = False
    why = draws if draws and isinstance(verdict.draws, findings.ImpreciseParameters) else _UNSETTLED
    if verdict.trust:
        reason, trusted, why = _converged(verdict.trust, state.policy)
        reason += verdict.trust.sample_note
        if (figures := verdict.figures) and figures.warm_up_draws and figures.draws_gain > state.policy.tolerance:
            reason += (
                f" The last doubling of the warm-up still gained {figures.draws_gain:.2g} nats an "
                "observation, which is too little for the draws that it took. A lower tolerance goes further."
            )
    elif is_over:
        reason = _ending(state, draws, chains, cause)
    else:
        reason = _going_on(state, draws, chains, no_draws) if verdict.unjudged or verdict.measures else no_draws
        fields["waiting_for"] = draws or chains or _TOO_FEW
    if verdict.failing:
        reason += (
            f" The sampler is failing: {verdict.failing.divergences} of {verdict.failing.draws} draws ended in a "
            f"divergence, and more draws will not mend that. {DIVERGENCE_REMEDY}"
        )
    if is_over and verdict.measures and verdict.status not in ("stopped", "interrupted"):
        share = f"{verdict.measures.mode_share_covered:.1%}"
        reason += f" These chains find, with 95% chance, a mode that at least {share} of starts lead to."
    if fields.get("high_k_share", 0) > CONSTANTS.unreliable and not verdict.unjudged:
        reason += f" lpd_loo is unreliable: {fields['high_k_share']:.0%} of Pareto k are above 0.7."
    return Decision(
        action="stop" if orders.stop_all else "add_chains" if orders.add_chains else "continue",
        status=verdict.status,
        reason=reason,
        add_chains=orders.add_chains,
        stop_chains=orders.stop_chains,
        target_draws=orders.target,
        next_target_draws=orders.next_target,
        min_draws_scored=orders.floor,
        parameters_trusted=trusted,
        parameters_reason=why,
        draws_left=verdict.draws_left,
        seconds_left=verdict.seconds_left,
        **fields,
    )

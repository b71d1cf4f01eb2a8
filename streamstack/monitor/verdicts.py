"""The verdict on a stack that has no monitor at hand, and what a store remembers of its monitor's."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamstack_storage.store import Store, files_of

from ..chains.matrices import digest
from ..chains.relabelling import Relabelling
from ..chains.settings import DEFAULT_MIN_DRAWS, Cuts, OnDemand, Settings
from ..errors import InputError
from ..result.decision import Decision
from ..result.result import Result
from ..text.plain import strict
from ..updater.record import Stack
from ..updater.scored_chain import ScoredChain
from . import rule, wording
from .figures import Figures
from .policy import Policy
from .state import Evidence, State
from .stragglers import ChainState

# The draws themselves show the effect of the first two, and the others change no result.
_UNRECORDED = ("discard", "min_draws", "memory", "progress", "axes")
# Chains draw on for a moment after they are told to stop, and a figure that had only just passed may slip back. So
# "converged" stands until later draws fail a policy that is this many times looser.
_MARGIN = 1.5


def _plain(option: Any) -> Any:
    if isinstance(option, OnDemand):
        return f"on demand, {option.observations} observations"
    if isinstance(option, Relabelling):
        return repr(option)
    if isinstance(option, Mapping):
        return digest(repr(sorted(option.items())))
    if np.ndim(option):
        values = np.asarray(option)
        return digest(values if values.dtype.kind in "biuf" else values.astype(str))
    return strict(option)


def _mark(entry: ScoredChain) -> str:
    """It changes with the function that computes an on-demand log-likelihood, but not with further draws."""
    return f"{entry.main_trace.total[:20].sum():.8g}" if entry.has_trace else ""


@dataclass(frozen=True)
class Basis:
    """What a verdict was made of. A store keeps it beside the decision."""

    policy: Policy
    managed: bool
    options: Mapping[str, Any]
    # For each chain: its first draw that counted, whether it was scored, a mark of its values, and its length.
    draws: Mapping[str, Any]

    @classmethod
    def of(cls, policy: Policy, managed: bool, settings: Settings, stack: Stack | None) -> "Basis":
        options = {name: _plain(value) for name, value in vars(settings).items() if name not in _UNRECORDED}
        if options["relabel"] is None:  # as in the records of earlier releases
            del options["relabel"]
        draws = {
            entry.chain.name: [entry.chain.discarded, entry.length > 0, _mark(entry), entry.chain.draws]
            for entry in (stack.entries if stack else ())
            if entry.chain.draws
        }
        return cls(policy, managed, options, draws)

    def extends(self, earlier: "Basis") -> bool:
        """Whether only the chains' lengths differ."""
        ours, theirs = ({name: facts[:-1] for name, facts in one.draws.items()} for one in (self, earlier))
        return (self.options, ours) == (earlier.options, theirs)

    def to_dict(self) -> dict[str, Any]:
        return strict(dataclasses.asdict(self))

    @classmethod
    def from_dict(cls, stored: Any) -> "Basis | None":
        """None for a decision of an earlier release, which did not record it."""
        try:
            policy = Policy(
                **{
                    field.name: stored["policy"][field.name]
                    for field in dataclasses.fields(Policy)
                    if field.name in stored["policy"]
                }
            )
            return cls(policy, stored["managed"], stored["options"], stored["draws"])
        except (TypeError, KeyError, InputError):
            return None


def judged(stack: Stack, policy: Policy | None, managed: bool = False, margin: float = 1.0) -> Decision:
    """One step of a new monitor."""
    policy = policy or Policy(max_chains=len(stack.names) + 64)
    policy = replace(policy, max_seconds=None)
    looser = replace(
        policy,
        tolerance=policy.tolerance * margin,
        drift_tolerance=policy.drift_tolerance * margin,
        min_ess=policy.min_ess / margin,
    )
    chains = tuple(
        ChainState(e.chain.name, e.chain.reached, e.chain.state == "running" and margin == 1) for e in stack.entries
    )
    state = State.opening(looser, min(stack.scoring.floor, stack.settings.min_draws or DEFAULT_MIN_DRAWS), 0.0, managed)
    state = replace(state, has_started_chains=True, orders=replace(state.orders, floor=stack.scoring.floor))
    state = rule.step(state, Evidence(chains, Figures.of_any(stack, replace(looser, min_ess=policy.min_ess))), 0.0)[0]
    decision = wording.decision_of(replace(rule.with_chains_ended(state, chains), policy=policy))
    if (floor := state.orders.floor) > stack.scoring.floor:
        return replace(decision, reason=decision.reason + wording.without_short_chains(floor))
    return decision


@dataclass(frozen=True)
class Judge:
    """Gives the verdict on a stack by a run's policy. A result keeps one, for the results that are made of it."""

    policy: Policy | None = None
    managed: bool = False
    has_converged: bool = False

    def __call__(self, stack: Stack) -> Decision:
        policy, managed = self.policy, self.managed
        if policy and stack.is_one_mode:  # the search for modes is the whole run's affair
            policy, managed = replace(policy, min_chains=None, rare_mode_share=None), False
        try:
            return judged(stack, policy, managed, _MARGIN if self.has_converged else 1.0)
        except (InputError, OSError) as error:
            reason, why = f"The draws could not be checked for convergence: {error}", "they could not be checked"
            return Decision(action="stop", status="unchecked", reason=reason, parameters_reason=why)


def _judge_of(stack: Stack, last: Decision | None, basis: Basis | None) -> Judge:
    """It allows the margin only if `last` was about the same run."""
    if basis:
        is_same_run = Basis.of(basis.policy, basis.managed, stack.settings, stack).extends(basis)
    else:  # an earlier release recorded only the chains' names
        is_same_run = last is not None and last.weights.keys() == set(stack.names)
    has_converged = last is not None and last.converged and is_same_run
    return Judge(basis.policy, basis.managed, has_converged) if basis else Judge(has_converged=has_converged)


def verdict_on(stack: Stack, last: Decision | None = None, basis: Basis | None = None) -> Decision:
    """The monitor's `last` decision, if it was about these very draws and options. Or else a new one, by its policy."""
    if last and basis and Basis.of(basis.policy, basis.managed, stack.settings, stack).to_dict() == basis.to_dict():
        return last
    return _judge_of(stack, last, basis)(stack)


def result_of(stack: Stack, store: Store | None = None, with_history: bool = False) -> Result:
    """Its verdict is worked out when it is first read."""
    if store is None:
        return Result(stack, partial(verdict_on, stack), _judge=Judge())
    stored = files_of(store).standing_decision()
    last, basis = Decision.from_dict(stored), Basis.from_dict(stored.get("basis"))
    return Result(
        stack,
        partial(verdict_on, stack, last, basis),
        history(store) if with_history else (),
        _judge=_judge_of(stack, last, basis),
        _min_ess=(basis.policy if basis else Policy()).min_ess,
        _predictions_only=basis is not None and basis.policy.predictions_only,
        _is_live=last is not None
        and last.status == "sampling"
        and any(e.chain.state == "running" for e in stack.entries),
    )


def remembered_policy(store: Store) -> Policy:
    """The default policy, but for predictions only if the store's last monitor was."""
    basis = Basis.from_dict(files_of(store).standing_decision().get("basis"))
    return Policy(predictions_only=basis is not None and basis.policy.predictions_only)


def history(store: Store) -> tuple[Decision, ...]:
    return tuple(filter(None, map(Decision.from_dict, files_of(store).control.history())))


def standing_decision(store: Store) -> Decision | None:
    return Decision.from_dict(files_of(store).standing_decision())


def scoring_floor(store: Store, settings: Settings) -> int | None:
    """Where the user gave no `min_draws`, chains that the monitor has left behind stay out."""
    decision = standing_decision(store)
    return settings.min_draws or (decision.min_draws_scored if decision else None)


def cuts_for(store: Store, settings: Settings) -> Cuts:
    """Unless `discard` is given, the draws that the monitor last left out stay out, even after `stop --clear`."""
    decision = Decision.from_dict(files_of(store).control.latest_decision())
    return (
        settings.cuts if settings.discard is not None or decision is None else Cuts(decision.discard, decision.burn_in)
    )

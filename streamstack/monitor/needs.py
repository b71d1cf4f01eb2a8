"""The monitor's two questions: would more draws improve the stack, and would more chains?"""

import math

from ..chains.chain import Chain
from ..updater.ladder import rung_at_most
from . import findings
from .figures import Figures
from .policy import Policy, chains_to_cover
from .state import State
from .stragglers import ChainState

_CHAINS_TO_START = 8
# Twelve chains miss one of three equally likely modes in 2.3% of runs; eight would in 12%.
_CHAINS_WHEN_THEY_DISAGREE = 12
_MOST_DRIFTING_WEIGHT = 0.1
# A guess at the draws that a high R-hat needs, whatever the ESS.
_LEAST_GROWTH = 1.4
# With fewer draws, or with this share of chains drifting, the scores say little about which chains matter.
_INFORMATIVE_DRAWS, _INFORMATIVE_DRIFT = 100, 0.25
# The search for modes may end once a new chain has no more than this chance of finding one.
_NEW_MODE_CHANCE = 0.05
# Among this many modes, it otherwise goes on until the best has been seen this often.
_MANY_MODES, _BEST_SEEN = 4, 6


def more_draws(figures: Figures, policy: Policy) -> findings.DrawsNeed | None:
    samples = [entry.chain for entry in figures.entries if not entry.is_point]
    if not samples:
        return None
    shortest, ess = min(samples, key=lambda chain: chain.draws), figures.ess
    if shortest.draws < policy.min_draws:
        excess = (policy.min_draws + shortest.burn_in) / shortest.reached
        return findings.TooFewDraws(excess, shortest.draws, bool(shortest.burn_in))
    if figures.drifting_weight > _MOST_DRIFTING_WEIGHT:
        excess = figures.drift / policy.drift_tolerance
        return findings.Drifting(excess, figures.drifting_weight, figures.stack.cuts.automatic)
    if figures.creeping:
        return figures.creeping
    if figures.draws_gain > figures.least_gain:
        return findings.StillGaining(figures.draws_gain / figures.least_gain, figures.draws_gain)
    return findings.LowEss(policy.min_ess / ess, ess) if ess < policy.min_ess else None


def precise_parameters(figures: Figures, awaited: set[str], policy: Policy) -> findings.ImpreciseParameters | None:
    """Those that the policy names, and the others if they are nearly good enough to be trusted.

    Switched labels and divergences are not waited for, nor is a mode whose chains have all ended.
    """
    if awaited and any(awaited.isdisjoint(names) for names in figures.notable_modes):
        return None
    named = figures.named_parameters
    if doubt := next((doubt for doubt in named.doubts if doubt.passing), None):
        return findings.ImpreciseParameters(max(_LEAST_GROWTH, figures.precise_ess / named.least_ess), doubt)
    found = figures.trust
    is_near = policy.min_ess / 2 <= found.least_ess < figures.precise_ess
    if is_near and found.doubts and all(doubt.passing for doubt in found.doubts):
        return findings.ImpreciseParameters(max(_LEAST_GROWTH, policy.min_ess / found.least_ess), found.doubts[0])
    return None


def laggards(figures: Figures, awaited: set[str], policy: Policy) -> dict[str, int]:
    """The scored chains, shortest first, that will not grow and keep the others from being scored longer."""
    lengths = {entry.chain.name: entry.chain.reached for entry in figures.entries if not entry.is_point}
    growing, longest = [lengths[name] for name in awaited & lengths.keys()], max(lengths.values(), default=1)
    # Among ended chains, leaving one out must gain something: twice the length, or the policy's least.
    reach = (
        rung_at_most(min(growing)) if growing else max(longest // 2, policy.min_draws * (longest >= policy.min_draws))
    )
    behind = [name for name, length in lengths.items() if length < reach and name not in awaited]
    return {name: lengths[name] for name in sorted(behind, key=lengths.__getitem__)}


def floor_past(behind: dict[str, int], figures: Figures, state: State) -> int | None:
    """A floor that leaves out the shortest of these chains, if the stack can spare them."""
    length = min(behind.values())
    shortest = [name for name in behind if behind[name] == length]
    if figures.loss_without(shortest) > state.policy.tolerance:
        return None
    if state.late.isdisjoint(shortest):
        return length + 1
    # A slow chain still grows, and must not come back with its next draw.
    longer = [entry.chain.reached for entry in figures.entries if entry.chain.reached > length]
    return min([max(state.policy.min_draws, length + 1), *longer])


def is_informative(figures: Figures, policy: Policy) -> bool:
    shortest = min(entry.chain.reached for entry in figures.entries)
    return shortest >= min(_INFORMATIVE_DRAWS, policy.min_draws) and figures.drifting_share <= _INFORMATIVE_DRIFT


def chains_required(state: State, disagree: bool = False) -> int:
    usual, policy = _CHAINS_WHEN_THEY_DISAGREE if disagree else _CHAINS_TO_START, state.policy
    least = policy.min_chains or min(usual if state.managed else 2, policy.max_chains)
    return max(least, chains_to_cover(policy.rare_mode_share))


def _tried(figures: Figures, state: State) -> list[Chain]:
    """Those that have had their look at the posterior. Those that hang do not count, so they are replaced."""
    lost, entries = state.hung.union(figures.set_aside, figures.idle), figures.stack.entries
    return [e.chain for e in entries if e.chain.name not in lost and (e.length or e.chain.reached >= state.first_floor)]


def starts_tried(figures: Figures, state: State) -> int:
    """In the search for modes, a superchain counts once."""
    return len({chain.start for chain in _tried(figures, state)})


def more_chains(figures: Figures, state: State, behind: dict[str, int], informed: bool) -> findings.ChainsNeed | None:
    tried, starts = len(_tried(figures, state)), starts_tried(figures, state)
    count, required = max(2, tried // 4), chains_required(state, informed and figures.chains_disagree)
    if behind:
        return findings.FellBehind(count, next(iter(behind)))
    if tried < required:
        return findings.TooFewChains(required - tried, tried, len(figures.idle))
    if (lacking := max(min(2, required), chains_to_cover(state.policy.rare_mode_share)) - starts) > 0:
        return findings.TooFewChains(lacking * math.ceil(tried / starts), tried, len(figures.idle))
    if not informed or starts == 1:
        return None
    if figures.singletons:
        return findings.Singletons(count, figures.singletons)
    return _search(figures, state, count)


def new_mode_chance(seen_once: int, chains: int) -> float:
    """Good-Turing, with one more mode seen once than there is, since no run can rule a mode out."""
    return (seen_once + 1) / (chains + 1)


def _search(figures: Figures, state: State, count: int) -> findings.SearchIncomplete | None:
    """Modes that were seen once suggest others that were never seen. That matters if modes differ in quality."""
    census = figures.census(state.first_floor)
    once, modes = census.sizes.count(1), len(census.sizes)
    if not census.differ_in_quality or new_mode_chance(once, sum(census.sizes)) <= _NEW_MODE_CHANCE:
        return None
    is_open = 2 * once > modes or (modes >= _MANY_MODES and census.sizes[0] < _BEST_SEEN)
    return findings.SearchIncomplete(count, modes, once, census.sizes[0]) if is_open else None


def cannot_continue(figures: Figures, state: State, awaited: list[ChainState]) -> findings.CannotContinue | None:
    is_spent = state.policy.max_draws is not None and figures.longest >= state.policy.max_draws
    return None if awaited or is_spent or not state.inherited else findings.CannotContinue(chains_required(state))

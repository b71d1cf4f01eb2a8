"""How often each mode has been found, by every chain that was looked at and not only by those in the stack."""

from dataclasses import dataclass

import numpy as np

from ..stats.modes import joined
from ..stats.solver import Allocate
from ..updater.grouping import Grouping
from ..updater.scored_chain import ScoredChain

# A chain with a lower ESS may be on its way, or lost, as many are from a network's wide starts. It shows no mode.
_SETTLED_ESS = 10.0


@dataclass(frozen=True)
class Census:
    # How many chains found each mode, from the best mode down. A superchain counts once.
    sizes: tuple[int, ...] = ()
    differ_in_quality: bool = False


def census_of(entries: list[ScoredChain], tolerance: float, allocate: Allocate) -> Census:
    """Modes differ in quality if their mean log-likelihoods scatter by more than the tolerance and their own noise."""
    entries = [entry for entry in entries if entry.length and entry.is_markov and not (entry.is_stuck or entry.repeats)]
    if len(entries) < 2:
        return Census()
    grouping = Grouping(entries, allocate, only_markov=True)
    chains = grouping.sampling
    modes = [mode for mode in joined(grouping.groups, grouping.tied) if chains.ess[mode[0]] >= _SETTLED_ESS]
    modes.sort(key=lambda mode: -chains.level[mode[0]])
    sizes = tuple(len({entries[at].chain.start for at in mode}) for mode in modes)
    if len(modes) < 2:
        return Census(sizes)
    leaders = [mode[0] for mode in modes]
    noise = np.sqrt(np.median((chains.variance * chains.error)[leaders]))
    return Census(sizes, bool(chains.level[leaders].std() > tolerance * grouping.observations + 2 * noise))

"""Which scored chains sample the same mode."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..stats import modes
from ..stats.pareto import K_LIMIT
from ..stats.solver import Allocate
from .block_scores import Scores, columns
from .scored_chain import ScoredChain


def _high_k(scores: Scores) -> int:
    """An observation of weight zero has a mean of 0, and does not count."""
    return int(np.count_nonzero((scores.table[1] > K_LIMIT) & (scores.table[-1] != 0)))


class Grouping:
    """Chains are named by their position in `entries`. Each of the `groups` starts with its best-sampled chain."""

    def __init__(self, entries: Sequence[ScoredChain], allocate: Allocate, only_markov: bool) -> None:
        by_training = all(entry.loo for entry in entries)
        scores: list[Scores] = [one for entry in entries if (one := entry.loo if by_training else entry.held_out)]
        traces = [entry.main_trace if by_training else entry.held_out_trace for entry in entries]
        level, variance, ess = np.array([t.moments(e.length) for t, e in zip(traces, entries, strict=True) if t]).T
        ess *= [not (entry.is_stuck or entry.repeats) for entry in entries]
        spread, trend = np.array([[one.spread, one.trend] for one in scores]).T
        # Burn-in that was left in swells the spread, which would then excuse any difference.
        has_burn_in = [entry.is_markov and entry.main_trace.burn_in > 0 for entry in entries]
        spread = np.where(has_burn_in, np.minimum(spread, 2 * variance), spread)
        self.observations = scores[0].table.shape[1] - scores[0].ignored
        high_k = np.array(
            [by_training and e.is_markov and _high_k(one) for e, one in zip(entries, scores, strict=True)]
        )
        self.sampling = modes.Sampling(spread, trend, level, variance, ess, high_k / max(1, self.observations))
        self.distances = modes.squared_distances(columns(scores, -1, allocate))

        at = {entry.chain.name: position for position, entry in enumerate(entries)}
        originals = {position: at[entry.repeats] for position, entry in enumerate(entries) if entry.repeats in at}
        apart = [position for position, entry in enumerate(entries) if only_markov and not entry.is_markov]
        among = sorted(set(range(len(entries))).difference(originals, apart))
        groups = modes.group(self.distances, self.sampling, among) + [[position] for position in apart]
        group_of = {position: group for group in groups for position in group}
        for copy, original in originals.items():
            group_of[original].append(copy)
        self.groups = sorted(groups, key=min)

    @cached_property
    def tied(self) -> list[int]:
        """The chains that leave-one-out scores cannot rank."""
        return modes.tied(self.distances, self.sampling, self.groups)

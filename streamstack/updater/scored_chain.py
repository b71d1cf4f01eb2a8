"""One chain, with all that was worked out about it."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..chains.chain import Chain
from ..chains.sampler_report import SamplerReport
from ..stats.pareto import k_threshold
from ..stats.psis import Psis
from ..stats.solver import Allocate
from .block_scores import Scores
from .traces import Trace

REFIT, MOMENT_MATCHING = "refit", "moment matching"


@dataclass(frozen=True, eq=False)
class Mended:
    """Leave-one-out scores that take the place of those by PSIS."""

    columns: np.ndarray
    # Rows of elpd, Pareto k and Monte Carlo error.
    scores: np.ndarray
    # For each column, one of the two above.
    methods: tuple[str, ...]

    def applied_to(self, scores: Scores | None, allocate: Allocate) -> Scores | None:
        if scores is None:
            return None
        table = allocate(scores.table.shape)
        table[:] = scores.table
        table[:3, self.columns] = self.scores
        return replace(scores, table=table)


@dataclass(eq=False)
class ScoredChain:
    chain: Chain
    # Why the chain is set aside, if it is.
    fault: str | None = None
    # How many draws are scored. 0 while the chain waits or is set aside.
    length: int = 0
    loo: Scores | None = None
    held_out: Scores | None = None  # on `length` draws
    held_out_whole: Scores | None = None  # on all draws
    earlier: Scores | None = None  # on about half of `length`, or on `chain.earlier`, under the criterion
    trace: Trace | None = None
    held_out_trace: Trace | None = None
    # For an approximation: log p - log q, and its smoothed weights.
    log_ratios: np.ndarray | None = None
    importance: Psis | None = None
    corrected: bool = False
    # The name of the chain whose draws this one repeats.
    repeats: str | None = None
    # It moves, but by nothing beside the other chains.
    frozen: bool = False
    report: SamplerReport = field(default_factory=SamplerReport)
    mended: Mended | None = None

    def mend(self, mended: Mended | None, allocate: Allocate) -> None:
        """The scores on half the draws change too, or the difference would be taken for a gain from more draws."""
        if mended:
            self.mended = mended
            self.loo, self.earlier = (mended.applied_to(scores, allocate) for scores in (self.loo, self.earlier))

    @property
    def is_point(self) -> bool:
        return self.chain.kind == "point" or (self.chain.draws == 1 and self.chain.state == "finished")

    @property
    def has_trace(self) -> bool:
        return not self.fault and (self.trace or self.held_out_trace) is not None

    @property
    def main_trace(self) -> Trace:
        trace = self.trace or self.held_out_trace
        assert trace is not None
        return trace

    @property
    def ess(self) -> float:
        return self.importance.ess if self.importance and self.corrected else self.main_trace.ess

    @property
    def is_markov(self) -> bool:
        """Approximations and point estimates say what they are. Only other chains can be slow or stuck."""
        return self.chain.kind == "mcmc" and not self.is_point

    @property
    def is_stuck(self) -> bool:
        return self.has_trace and self.is_markov and (self.frozen or self.main_trace.stuck_since is not None)

    def high_k_share(self, threshold: float | None = None) -> float:
        if self.loo is None:
            return np.nan
        return float(np.mean(self.loo.table[1] > (k_threshold(self.length) if threshold is None else threshold)))

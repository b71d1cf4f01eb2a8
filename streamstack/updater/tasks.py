"""The work of one Dask task: bring one block of one chain's observations up to date.

A task holds no state of its own, so Dask may run it anywhere, and again after a worker dies.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.special import logsumexp

from ..chains.matrices import Matrix, digest
from ..stats.pareto import tail_length
from ..stats.psis import block_scores, psis
from ..stats.summary import InvalidLogLikelihood, Summary, capacity_for, empty_sketch
from .cache import Cache
from .ladder import saved_rungs

# Scoring every rung of a backlog costs several times the scoring of its end. Past this many values, rungs below those
# in use are left until a new, short chain calls for them.
_LARGEST_BACKLOG_WITH_ALL_RUNGS = 1 << 22
# The sketch is saved in pages of this many draws, so that an update does not write all of it again.
_PAGE = 2048


@dataclass(frozen=True)
class Block:
    """Some observations of one matrix, and how to score them."""

    matrix: Matrix
    observations: slice
    # None for held-out data, which needs no importance sampling.
    r_eff: float | str | np.ndarray | None
    slab_bytes: int
    cache: Cache | None
    small: bool
    # Where some observations have a weight of zero, the others. Only they enter the sketch.
    counted: np.ndarray | None = None

    @property
    def width(self) -> int:
        return self.observations.stop - self.observations.start

    def slabs(self, start: int, stop: int) -> Iterator[tuple[int, np.ndarray]]:
        step = max(1, self.slab_bytes // (self.matrix.value_bytes * self.width))
        step = 1 << (step.bit_length() - 1)  # whole chunks
        while start < stop:
            end = min(stop, (start // step + 1) * step if stop - start > step else stop)
            yield start, self.matrix.read(slice(start, end), self.observations)
            start = end

    def capacity(self, draws: int) -> int:
        if self.r_eff is None:
            return 1
        least = float(np.min(self.r_eff))
        if self.cache and self.cache.writable:
            return capacity_for(draws, least)
        return int(tail_length(draws, least)) + 1

    def empty_summary(self) -> Summary:
        return Summary.empty(self.width, self.small)

    def summarize(self, draws: int, capacity: int) -> Summary:
        """Read the first `draws` draws afresh."""
        summary = self.empty_summary()
        for _, slab in self.slabs(0, draws):
            summary = summary.absorb(slab, capacity, first_observation=self.observations.start)
        return summary

    def absorb(self, summary: Summary, log_lik: np.ndarray, capacity: int, sketch: np.ndarray) -> Summary:
        first = self.observations.start
        if self.counted is None:
            return summary.absorb(log_lik, capacity, sketch, first)
        summary = summary.absorb(log_lik, capacity, None, first)
        self.empty_summary().absorb(np.where(self.counted, log_lik, 0), 1, sketch, first)
        return summary

    def scores(self, summary: Summary) -> np.ndarray | None:
        """Rows of elpd, Pareto k, Monte Carlo error, lpd and the moments; held-out data lack the first three."""
        if self.r_eff is None:
            return np.vstack([summary.lpd(), summary.moments])
        assert not isinstance(self.r_eff, str)
        scores = summary.scores(self.r_eff)
        return None if scores is None else np.vstack([scores, summary.lpd(), summary.moments])

    def exact_scores(self, summary: Summary) -> np.ndarray:
        scores = self.scores(summary)
        assert scores is not None  # a summary that kept one capacity throughout has dropped no tail value
        return scores


class Saved:
    """A block's files in the cache."""

    def __init__(self, block: Block) -> None:
        self._cache = block.cache if block.matrix.key else None
        efficiency = "held-out" if block.r_eff is None else digest(np.asarray(block.r_eff, np.float64))
        efficiency += "" if block.counted is None else f"-{digest(block.counted)}"
        self._folder = f"{block.matrix.key}/{block.observations.start}-{block.observations.stop}-{efficiency}"
        self._fingerprint = block.matrix.fingerprint(block.observations) if self._cache else ""
        self._lineage = block.matrix.lineage
        self.writable = bool(self._cache and self._cache.writable)

    def _load(self, name: str) -> list[np.ndarray] | None:
        found = self._cache.load(f"{self._folder}/{name}", self._fingerprint) if self._cache else None
        if found is None:
            return None
        (draws, lineage), *arrays = found
        return arrays if lineage == self._lineage(int(draws)) else None

    def _save(self, name: str, draws: int, *arrays: np.ndarray) -> None:
        if self._cache:
            origin = np.array([draws, self._lineage(draws)], np.float64)
            self._cache.save(f"{self._folder}/{name}", self._fingerprint, [origin, *arrays])

    def scores(self, length: int) -> np.ndarray | None:
        found = self._load(f"scores-{length}")
        return found[0] if found else None

    def save_scores(self, length: int, scores: np.ndarray) -> None:
        self._save(f"scores-{length}", length, scores)

    def summary(self, since: int) -> tuple[Summary, np.ndarray] | None:
        """With the sketch of its last draws, which reaches back to `since` and to the start of a page."""
        arrays = self._load("summary")
        if arrays is None:
            return None
        (draws,), sketch, totals, moments, top = arrays
        pages = [self._load(f"sketch-{page}") for page in range(since // _PAGE, draws // _PAGE)]
        if not all(pages):
            return None
        sketch = np.concatenate([*(page[0] for page in pages if page), sketch], axis=2)
        return Summary(int(draws), top, totals, moments), sketch

    def save_summary(self, summary: Summary, sketch: np.ndarray, seen: int) -> None:
        """`sketch` is of the last draws. The summary that was saved before had `seen` draws."""
        draws, first = summary.draws, summary.draws - sketch.shape[2]
        for page in range(seen // _PAGE, draws // _PAGE):
            self._save(f"sketch-{page}", (page + 1) * _PAGE, sketch[:, :, page * _PAGE - first :][:, :, :_PAGE])
        rest = sketch[:, :, draws - draws % _PAGE - first :]
        self._save("summary", draws, np.array([draws], np.int64), rest, summary.totals, summary.moments, summary.top)


@dataclass
class Outcome:
    scores: dict[int, np.ndarray] = field(default_factory=dict)
    sketch: np.ndarray | None = None
    invalid: InvalidLogLikelihood | None = None


def _rungs_to_save(block: Block, seen: int, lengths: list[int]) -> list[int]:
    matrix = block.matrix
    first = block.cache.first_rung if block.cache and not matrix.is_computed else 0
    if matrix.draws > 2 * seen and (matrix.draws - seen) * matrix.observations > _LARGEST_BACKLOG_WITH_ALL_RUNGS:
        first = max(first, min(lengths, default=matrix.draws))
    return [rung for rung in saved_rungs(seen, matrix.draws) if rung >= first or rung in lengths]


def _past_scores(block: Block, saved: Saved, length: int) -> np.ndarray:
    if (found := saved.scores(length)) is not None:
        return found
    scores = block.exact_scores(block.summarize(length, block.capacity(length)))
    if saved.writable and length in saved_rungs(0, length):
        saved.save_scores(length, scores)
    return scores


def score_first_draws(block: Block, lengths: list[int]) -> Outcome:
    """For a chain that has not grown, and whose later draws need not be read."""
    saved = Saved(block)
    return Outcome({length: _past_scores(block, saved, length) for length in lengths})


def update_block(block: Block, lengths: list[int], since: int) -> Outcome:
    """Scores on the first `lengths` draws, and the sketch from draw `since` on. Only unseen draws are read."""
    total, saved = block.matrix.draws, Saved(block)
    capacity = block.capacity(total)
    summary, sketch = saved.summary(since) or (block.empty_summary(), empty_sketch(0))
    outcome, first = Outcome(), summary.draws - sketch.shape[2]

    def score_now() -> np.ndarray:
        nonlocal summary
        scores = block.scores(summary)
        if scores is None:
            summary = block.summarize(summary.draws, capacity)
            scores = block.exact_scores(summary)
        return scores

    seen = before = summary
    try:
        for length in lengths:
            if length <= seen.draws:
                outcome.scores[length] = score_now() if length == seen.draws else _past_scores(block, saved, length)
        rungs = _rungs_to_save(block, seen.draws, lengths) if saved.writable else []
        stops, sketches = sorted({*lengths, *rungs}), [sketch]
        for start, slab in block.slabs(seen.draws, total):
            end = start + len(slab)
            for stop in [*(stop for stop in stops if start < stop < end), end]:
                sketches.append(empty_sketch(stop - summary.draws))
                draws = slab[summary.draws - start : stop - start]
                summary = block.absorb(summary, draws, capacity, sketches[-1])
                if stop in stops:
                    scores = score_now()
                    if stop in lengths:
                        outcome.scores[stop] = scores
                    if stop in rungs:
                        saved.save_scores(stop, scores)
            del slab, draws  # before the next is read
    except InvalidLogLikelihood as error:
        return Outcome(invalid=error)
    if summary is not before:
        sketch = np.concatenate(sketches, axis=2)
        saved.save_summary(summary, sketch, seen.draws)
    outcome.sketch = sketch[:, :, since - first : total - first]
    return outcome


def rescore_block(block: Block, lengths: list[int], correction: np.ndarray | None) -> Outcome:
    """As `update_block`, where an estimate depends on all draws at once, so no summary can serve."""
    total = block.matrix.draws
    log_lik = block.matrix.read(slice(0, total), block.observations)
    outcome = Outcome(sketch=(sketch := empty_sketch(total)))
    first = block.observations.start
    try:
        if block.r_eff is not None and block.counted is None and total in lengths:  # one pass gives both
            outcome.scores[total] = block_scores(log_lik, block.r_eff, correction, first, block.small, sketch)
        else:
            block.absorb(block.empty_summary(), log_lik, 1, sketch)
    except InvalidLogLikelihood as error:
        return Outcome(invalid=error)
    for length in set(lengths) - set(outcome.scores):
        shift = None if correction is None else correction[:length]
        if block.r_eff is None:
            lpd = logsumexp(log_lik[:length] + psis(shift).log_weights[:, None], axis=0)
            outcome.scores[length] = np.vstack([lpd, block.empty_summary().absorb(log_lik[:length], 1).moments])
        else:
            outcome.scores[length] = block_scores(log_lik[:length], block.r_eff, shift, first, block.small)
    return outcome


def pool_block(members: list[tuple[Block, int]]) -> Outcome:
    """Scores of several chains' first draws taken as one sample, by merging their summaries."""
    first, total = members[0][0], sum(draws for _, draws in members)
    assert not isinstance(first.r_eff, str)
    capacity = first.capacity(total)
    for use_saved in (True, False):
        pooled = first.empty_summary()
        for block, draws in members:
            found = Saved(block).summary(draws) if use_saved else None
            summary = found[0] if found and found[0].draws == draws else block.summarize(draws, capacity)
            pooled = pooled.merge(summary, capacity)
        scores = first.scores(pooled)
        if scores is not None:
            break
    assert scores is not None
    return Outcome({total: scores})

"""Split chains into blocks that fit in memory, score them on Dask, and remember what has not changed."""

import math
import tempfile
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..chains.matrices import Matrix
from ..stats import uncompiled
from ..stats.absorb import SKETCH_SPAN
from ..stats.psis import available_cores
from ..stats.solver import Allocate
from ..stats.summary import InvalidLogLikelihood, capacity_for, empty_sketch
from ..text.progress import Progress
from . import scheduling
from .cache import Cache
from .tasks import Block, Outcome, pool_block, rescore_block, score_first_draws, update_block
from .traces import Trace, batch_together

Efficiency = float | str | np.ndarray | None


@dataclass(eq=False)
class Scores:
    """Rows of elpd, Pareto k, Monte Carlo error and the mean log-likelihood; for held-out data, the first and last."""

    table: np.ndarray
    lpd_total: float = 0.0
    # The log-likelihood's variance over draws, summed over the observations that count, and the part of it
    # that is a linear trend.
    spread: float = 0.0
    trend: float = 0.0
    # How many observations do not count.
    ignored: int = 0


def columns(scores: Sequence[Scores | None], row: int, allocate: Allocate) -> np.ndarray:
    """One row of each chain's scores as an (observation, chain) matrix, NaN where a chain has none."""
    observations = next(one.table.shape[1] for one in scores if one)
    matrix = allocate((observations, len(scores)))
    for start in range(0, observations, 4096):
        span = slice(start, start + 4096)
        for column, one in enumerate(scores):
            matrix[span, column] = one.table[row, span] if one else np.nan
    return matrix


@dataclass(eq=False)
class MatrixScores:
    """What has been worked out about one matrix."""

    matrix: Matrix
    trace: Trace | None = None
    scores: dict[int, Scores] = field(default_factory=dict)
    invalid: InvalidLogLikelihood | None = None
    # Whether the trace leaves out observations of weight zero.
    is_partial: bool = False


@dataclass(frozen=True, eq=False)
class Request:
    matrix: Matrix
    lengths: list[int]
    r_eff: Efficiency
    correction: np.ndarray | None = None
    # As `Block.counted`.
    counted: np.ndarray | None = None


def _identity(matrix: Matrix) -> Hashable:
    return matrix.key or matrix


def _extends(matrix: Matrix, old: Matrix) -> bool:
    return matrix.draws >= old.draws and matrix.lineage(old.draws) == old.lineage(old.draws)


class Scorer:
    def __init__(self, memory: int, client: Any, cache: Cache | None, progress: bool) -> None:
        scheduling.check_client(client)
        self.cache = cache
        self._memory, self._client, self._progress = memory, client, progress
        self._known: dict[Hashable, MatrixScores] = {}
        self._pooled: dict[Hashable, Scores] = {}
        self.allocate = Allocator(False)
        self._small = False

    def plan_memory(self, observations: int, chains: int) -> None:
        """Keep the observations-by-chains arrays on disk if they would take over half the memory."""
        self.allocate = Allocator(observations * chains * 8 * 10 > self._memory // 2)

    def _block_width(self, matrix: Matrix, direct: bool) -> int:
        # It must not depend on the number of draws, or saved summaries would not be found again.
        usual = min(8192, max(1024, matrix.observations // 64))
        width = max(1, usual // matrix.width) * matrix.width if matrix.width else usual
        if matrix.key and matrix.width and matrix.width >= 1024:
            width = matrix.width
        # Two summaries of 512 ratios an observation take a quarter of the memory.
        width = min(width, self._memory // (4 * 2 * 512 * 8))
        if direct:
            width = min(width, self._memory // (64 * 8 * matrix.draws))
        return matrix.observations if width >= matrix.observations else max(1, width // SKETCH_SPAN) * SKETCH_SPAN

    def _part(self, matrix: Matrix, span: slice) -> Matrix:
        return matrix if self._client is None else matrix.part(span)

    def _blocks(
        self, matrix: Matrix, r_eff: Efficiency, direct: bool = False, counted: np.ndarray | None = None
    ) -> list[Block]:
        width, blocks, cache = self._block_width(matrix, direct), [], self.cache and self.cache.for_matrix(matrix)
        slab_bytes = self._memory // (32 if self._small else 8)  # NumPy makes several copies, and the kernels none
        for start in range(0, matrix.observations, width):
            span = slice(start, min(start + width, matrix.observations))
            efficiency = r_eff[span] if isinstance(r_eff, np.ndarray) else r_eff
            own = None if counted is None or counted[span].all() else counted[span]
            blocks.append(Block(self._part(matrix, span), span, efficiency, slab_bytes, cache, self._small, own))
        return blocks

    def _new_scores(self, matrix: Matrix, r_eff: Efficiency) -> Scores:
        return Scores(self.allocate((2 if r_eff is None else 4, matrix.observations)))

    def recall(self, matrix: Matrix | None, trace: Trace | None, scores: dict[int, Scores]) -> None:
        """Take over what another scorer worked out."""
        if matrix and trace:
            self._known.setdefault(_identity(matrix), MatrixScores(matrix, trace, scores))

    def score(self, requests: Sequence[Request]) -> list[MatrixScores]:
        """Forgets every matrix and length that is not asked for."""
        # A live store is updated again and again, so it is always worth compiling for.
        values = sum(request.matrix.draws * request.matrix.observations for request in requests)
        self._small = not (self.cache and self.cache.writable) and uncompiled.is_small(values)
        jobs: list[scheduling.Job] = []
        fresh: dict[Hashable, MatrixScores] = {}
        sketches: dict[Hashable, tuple[Trace | None, np.ndarray]] = {}
        task_bytes = 1
        for request in requests:
            matrix, identity = request.matrix, _identity(request.matrix)
            old = self._known.get(identity)
            if old is None or not _extends(matrix, old.matrix):
                old = MatrixScores(matrix)
            kept = {length: old.scores[length] for length in request.lengths if length in old.scores}
            known = fresh[identity] = MatrixScores(matrix, old.trace, kept, old.invalid, old.is_partial)
            seen = len(old.trace.total) if old.trace else 0
            missing = sorted(set(request.lengths) - set(kept))
            if old.invalid or (seen == matrix.draws and not missing):
                continue
            known.scores.update({length: self._new_scores(matrix, request.r_eff) for length in missing})
            direct = isinstance(request.r_eff, str) or request.correction is not None
            since, sketch = seen, None
            if seen < matrix.draws:
                known.is_partial = request.counted is not None
                if direct or matrix.is_computed or known.is_partial != old.is_partial:
                    since = 0
                sketch = empty_sketch(matrix.draws - since)
                sketches[identity] = old.trace if since else None, sketch
            is_update = seen < matrix.draws or seen in missing
            update = partial(update_block, since=since) if is_update else score_first_draws
            for block in self._blocks(matrix, request.r_eff, direct, request.counted):
                task = (
                    partial(rescore_block, block, missing, request.correction)
                    if direct
                    else partial(update, block, missing)
                )
                jobs.append((task, partial(_collect, known, sketch, block)))
                task_bytes = max(task_bytes, _working_bytes(block, direct))
        self._run(jobs, task_bytes)
        for identity, (earlier, sketch) in sketches.items():
            fresh[identity].trace = earlier.extended(sketch.sum(axis=0)) if earlier else Trace(sketch.sum(axis=0))
        batch_together(trace for identity in sketches if (trace := fresh[identity].trace))
        self._known = fresh
        return [fresh[_identity(request.matrix)] for request in requests]

    def pool(self, groups: Sequence[Sequence[tuple[Matrix, int]]], r_effs: Sequence[Efficiency]) -> list[Scores]:
        """For each group, the scores of its members' first draws taken together."""
        jobs: list[scheduling.Job] = []
        fresh: dict[Hashable, Scores] = {}
        task_bytes = 1
        if not self._known:  # no scoring has settled this
            self._small = uncompiled.is_small(sum(n * matrix.observations for one in groups for matrix, n in one))
        keys = [
            tuple((_identity(matrix), draws, matrix.lineage(draws)) for matrix, draws in members) for members in groups
        ]
        for key, members, r_eff in zip(keys, groups, r_effs, strict=True):
            if key in self._pooled:
                fresh[key] = self._pooled[key]
                continue
            first, total = members[0][0], sum(draws for _, draws in members)
            fresh[key] = self._new_scores(first, r_eff)
            known = MatrixScores(first, scores={total: fresh[key]})
            for block in self._blocks(first, r_eff):
                span = block.observations
                parts = [(replace(block, matrix=self._part(matrix, span)), n) for matrix, n in members if n]
                jobs.append((partial(pool_block, parts), partial(_collect, known, None, block)))
                task_bytes = max(task_bytes, 2 * _working_bytes(block, False))
        self._run(jobs, task_bytes)
        self._pooled = fresh
        return [fresh[key] for key in keys]

    def _run(self, jobs: list[scheduling.Job], task_bytes: int) -> None:
        with Progress("scoring", len(jobs), self._progress) as progress:

            def counted(handle: Callable[[Outcome], None], outcome: Outcome) -> None:
                handle(outcome)
                progress.advance()

            jobs = [(task, partial(counted, handle)) for task, handle in jobs]
            if self._client is None:
                scheduling.run_on_threads(jobs, max(1, min(available_cores(), self._memory // 2 // task_bytes)))
            elif jobs:
                scheduling.run_on_client(jobs, self._client)


def _working_bytes(block: Block, direct: bool) -> int:
    whole = 8 * block.width * block.matrix.draws
    return 10 * whole if direct else min(whole, block.slab_bytes) + 16 * block.width * capacity_for(block.matrix.draws)


def _collect(known: MatrixScores, sketch: np.ndarray | None, block: Block, outcome: Outcome) -> None:
    if outcome.invalid:
        faults = filter(None, (known.invalid, outcome.invalid))
        known.invalid = min(faults, key=lambda fault: (fault.draw, fault.observation))
        return
    if sketch is not None:
        sketch += outcome.sketch
    for length, rows in outcome.scores.items():
        scores = known.scores[length]
        (lpd, means, variances, covariances), counted = rows[-4:], True if block.counted is None else block.counted
        possible = np.isfinite(means + variances)
        scores.table[:-1, block.observations] = rows[: len(scores.table) - 1]
        scores.table[-1, block.observations] = np.where(counted, np.where(possible, means, -np.inf), 0.0)
        scores.ignored += int(np.count_nonzero(~np.asarray(counted)))
        scores.lpd_total += float(lpd.sum())
        scores.spread += float(variances[counted & possible].sum())
        scores.trend += float(np.sum(covariances[counted & possible] ** 2)) * 12 / max(1, length**2 - 1)


@dataclass(frozen=True)
class Allocator:
    """Makes float64 arrays in memory, or in temporary files that the system pages in and out."""

    on_disk: bool

    def __call__(self, shape: tuple[int, ...]) -> np.ndarray:
        if not self.on_disk or math.prod(shape) < 1 << 16:
            return np.empty(shape)
        with tempfile.TemporaryFile(prefix="streamstack-") as file:
            return np.asarray(np.memmap(file, np.float64, "w+", shape=shape))

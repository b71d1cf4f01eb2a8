"""A chain's log-likelihood from draw to draw, and what it tells about the sampling."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np

from ..stats import diagnostics, growing
from ..stats.absorb import ZERO_DENSITY
from ..stats.ranks import quantiles
from ..stats.repeats import Repeat, own_repeat
from .trace_batch import TraceBatch, typical

# A chain whose `roaming` is above this is no measure of the posterior's width.
FAR_ROAMING = 4.0
_LONG_STANDSTILL = 100
_FINGERPRINT = 20
# From this many draws on, it pays to keep the order of a growing chain's draws from one update to the next.
_LONG = 4096
# A batch of short traces stays in the processor's cache.
_DRAWS_A_BATCH = 1 << 13
# A copy that was rounded, as by a text file, differs by less than this share of a usual step from draw to draw.
_ROUNDING = 0.05


class Trace:
    """Each draw's log-likelihood, summed over eight sets of observations."""

    def __init__(self, sums: np.ndarray, orders: dict[int | None, np.ndarray] | None = None) -> None:
        # If it is long and grows, the indices that sort the first draws of each contrast, and of the total under None.
        self._orders = orders
        self._moments: dict[int, list[float]] = {}
        self.join(TraceBatch(sums[None]), 0)

    def join(self, batch: TraceBatch, row: int) -> None:
        self._batch, self._row, self.sums = batch, row, batch.sums[row]

    def extended(self, sums: np.ndarray) -> "Trace":
        """With more draws."""
        sums = np.hstack([self.sums, sums])
        return Trace(sums, dict(self._orders or {}) if sums.shape[1] >= _LONG else None)

    def _bulk_ess(self, name: int | None, series: np.ndarray) -> float:
        assert self._orders is not None
        order = self._orders.get(name, growing.NO_ORDER)
        if len(order) > len(series):
            order = order[order < len(series)]
        elif len(order) < len(series):
            order = self._orders[name] = growing.extended_order(series, order)
        return growing.bulk_ess(series, order)

    @cached_property
    def total(self) -> np.ndarray:
        return self._batch.total[self._row]

    @cached_property
    def rhat(self) -> float:
        return diagnostics.split_rhat(self.total)

    @cached_property
    def ess(self) -> float:
        """Of a typical observation's log-likelihood.

        Differences between random sets of observations mix as single observations do. The total would not
        serve: over many observations it magnifies slow movement that no prediction feels.
        """
        if self._orders is None:
            return self._batch.ess[self._row]
        mean = self.total / len(self.sums)
        return float(typical(np.array([self._bulk_ess(row, own - mean) for row, own in enumerate(self.sums)])))

    @cached_property
    def _possible(self) -> np.ndarray:
        """A draw with a density of zero holds a stand-in for -inf, which says nothing of how widely the chain moves."""
        return self.total > self.total.max() - ZERO_DENSITY / 2

    def _possible_draws(self, draws: int | None = None) -> tuple[TraceBatch, int]:
        possible = self._possible[:draws]
        if possible.all() or not possible.any():
            return self._batch, self._row
        return TraceBatch(self.sums[None, :, :draws][..., possible]), 0

    def moments(self, draws: int) -> list[float]:
        """The mean, variance and ESS of the total in these first draws. None depends on the observations' order."""
        if draws not in self._moments:
            batch, row = self._possible_draws(draws)
            is_long = self._orders is not None and draws >= _LONG and batch is self._batch
            bulk = self._bulk_ess(None, self.total[:draws]) if is_long else None
            self._moments[draws] = batch.moments(draws, bulk)[row]
        return self._moments[draws]

    @property
    def variance(self) -> float:
        return self._batch.variance[self._row]

    @cached_property
    def spread(self) -> float:
        """An estimate of the log-likelihood's variance over the later draws, summed over observations."""
        batch, row = self._possible_draws()
        return batch.spread[row]

    @cached_property
    def total_variance(self) -> float:
        batch, row = self._possible_draws()
        return batch.total_variance[row]

    @property
    def roaming(self) -> float:
        """The total's variance over the spread. It is about a half in a posterior, and far more anywhere else."""
        return self.total_variance / self.spread if self.spread else np.inf

    @property
    def level(self) -> float:
        """The mean total log-likelihood of the later half."""
        return self._batch.level[self._row]

    @cached_property
    def usual_step(self) -> float:
        """The median size of the total's moves from draw to draw."""
        steps = np.abs(np.diff(self.total))
        return float(quantiles(steps[steps > 0], [0.5])[0]) if steps.any() else 0.0

    @property
    def drift(self) -> list[float]:
        """How far the total has moved between its halves, and the standard error of that."""
        return self._batch.drift[self._row]

    @property
    def burn_in(self) -> int:
        return self._batch.burn_in[self._row]

    @cached_property
    def own_repeat(self) -> Repeat | None:
        return own_repeat(self.total)

    @cached_property
    def stuck_since(self) -> int | None:
        """The draw from which the chain has stood still, if it never moved or has stopped for good."""
        draws = len(self.total)
        last = self.sums[:, -1:]
        # The same draw may round differently from one evaluation to the next.
        tolerance = 1e-6 * np.sqrt(abs(last))
        if (abs(self.sums[:, -_LONG_STANDSTILL:] - last) > tolerance).any():
            return None
        moved = np.flatnonzero((abs(self.sums - last) > tolerance).any(axis=0))
        since = int(moved[-1]) + 1 if len(moved) else 0
        return since if (draws > 1 and not since) or draws - since >= max(_LONG_STANDSTILL, draws / 2) else None


def batch_together(traces: Iterable[Trace]) -> None:
    """Let new traces that are short and equally long work out their figures together."""
    by_length: dict[int, list[Trace]] = {}
    for trace in traces:
        by_length.setdefault(trace.sums.shape[1], []).append(trace)
    for length, alike in by_length.items():
        size = _DRAWS_A_BATCH // length if length < _LONG else 1
        for peers in (alike[first : first + size] for first in range(0, len(alike), size) if size > 1):
            batch = TraceBatch(np.array([trace.sums for trace in peers]))
            for row, trace in enumerate(peers):
                trace.join(batch, row)


def _starts_with(whole: np.ndarray, part: np.ndarray, tolerance: float) -> bool:
    return bool(np.abs(whole[:, : part.shape[1]] - part).max() <= tolerance)


def repeats(traces: Mapping[int, Trace]) -> dict[int, int]:
    """For each chain whose draws are the first or the last draws of another, up to rounding, that other chain."""
    order = sorted(traces, key=lambda chain: -len(traces[chain].total))
    # The first and the last totals of each chain, so that few pairs need to be compared whole.
    ends = np.zeros((2, len(order), _FINGERPRINT))
    found: dict[int, int] = {}
    for place, chain in enumerate(order):
        trace, length = traces[chain], min(len(traces[chain].total), _FINGERPRINT)
        tolerance = _ROUNDING * trace.usual_step if length == _FINGERPRINT else 0.0
        for side, totals in zip((1, -1), ends, strict=True):
            totals[place, :length] = trace.total[::side][:length]
            near = np.abs(totals[:place, :length] - totals[place, :length]).max(axis=1) <= tolerance
            for other in (order[at] for at in np.flatnonzero(near) if order[at] not in found):
                if chain not in found and _starts_with(traces[other].sums[:, ::side], trace.sums[:, ::side], tolerance):
                    found[chain] = other
    return found

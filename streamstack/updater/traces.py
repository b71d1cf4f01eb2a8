"""A chain's log-likelihood from draw to draw, and what it tells about the sampling."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..stats import diagnostics, growing
from ..stats.absorb import ZERO_DENSITY
from ..stats.burn_in import burn_in_length
from ..stats.ranks import quantiles
from ..stats.repeats import Repeat, own_repeat

# A chain whose `roaming` is above this is no measure of the posterior's width.
FAR_ROAMING = 4.0
_LONG_STANDSTILL = 100
_FINGERPRINT = 20
# From this many draws on, it pays to keep the order of a growing chain's draws from one update to the next.
_LONG = 4096
# A copy that was rounded, as by a text file, differs by less than this share of a usual step from draw to draw.
_ROUNDING = 0.05


def _late_variance(series: np.ndarray) -> np.ndarray:
    """Of the later half of each row, which burn-in does not swell. Nor does one wild draw."""
    late = series[..., series.shape[-1] // 2 :]
    return np.minimum(late.var(axis=-1), 25 * np.subtract(*quantiles(late, [0.95, 0.05])) ** 2)


@dataclass(frozen=True, eq=False)
class Trace:
    """Each draw's log-likelihood, summed over eight sets of observations."""

    sums: np.ndarray
    _moments: dict[int, tuple[float, float, float]] = field(default_factory=dict)
    # For a long chain that grows, the indices that sort the first draws of each contrast, and of the total under None.
    _orders: dict[int | None, np.ndarray] | None = None

    def extended(self, sums: np.ndarray) -> "Trace":
        """With more draws."""
        sums = np.hstack([self.sums, sums])
        return Trace(sums, _orders=dict(self._orders or {}) if sums.shape[1] >= _LONG else None)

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
        return self.sums.sum(axis=0)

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
            found = diagnostics.bulk_ess(self._contrasts.T)
        else:
            mean = self.total / len(self.sums)
            found = np.array([self._bulk_ess(row, own - mean) for row, own in enumerate(self.sums)])
        # Too short to tell, or never moved: worth one draw.
        return float(np.median(np.nan_to_num(found, nan=1.0)))

    @property
    def _contrasts(self) -> np.ndarray:
        return self.sums - self.total / len(self.sums)

    @cached_property
    def _possible(self) -> np.ndarray:
        """A draw with a density of zero holds a stand-in for -inf, which says nothing of how widely the chain moves."""
        return self.total > self.total.max() - ZERO_DENSITY / 2

    def moments(self, draws: int) -> tuple[float, float, float]:
        """The mean, variance and ESS of the total in these first draws. None depends on the observations' order."""
        if draws not in self._moments:
            possible = self._possible[:draws]
            total = self.total[:draws][possible if possible.any() else slice(None)]
            is_long = self._orders is not None and len(total) >= _LONG and possible.all()
            bulk = self._bulk_ess(None, total) if is_long else diagnostics.bulk_ess(total[:, None])
            ess = np.fmin(bulk, diagnostics.mean_ess(total[:, None]))[0]
            variance = min(total.var(), 2 * float(_late_variance(total)))
            self._moments[draws] = float(total.mean()), float(variance), float(np.nan_to_num(ess, nan=1.0))
        return self._moments[draws]

    @cached_property
    def variance(self) -> float:
        return float(self.sums.var(axis=1).sum())

    @cached_property
    def spread(self) -> float:
        """An estimate of the log-likelihood's variance over the later draws, summed over observations."""
        sets = len(self.sums)
        return float(_late_variance(self._contrasts[:, self._possible]).sum() * sets / (sets - 1))

    @cached_property
    def total_variance(self) -> float:
        return float(_late_variance(self.total[self._possible]))

    @property
    def roaming(self) -> float:
        """The total's variance over the spread. It is about a half in a posterior, and far more anywhere else."""
        return self.total_variance / self.spread if self.spread else np.inf

    @property
    def level(self) -> float:
        """The mean total log-likelihood of the later half."""
        return float(self.total[len(self.total) // 2 :].mean())

    @cached_property
    def usual_step(self) -> float:
        """The median size of the total's moves from draw to draw."""
        steps = np.abs(np.diff(self.total))
        return float(quantiles(steps[steps > 0], [0.5])[0]) if steps.any() else 0.0

    @cached_property
    def drift(self) -> tuple[float, float]:
        return diagnostics.drift(self.total)

    @cached_property
    def burn_in(self) -> int:
        return burn_in_length(self.sums)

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

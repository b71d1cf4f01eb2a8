"""The figures of several traces of one length at once. For a short chain, NumPy's calls cost more than its sums."""

from functools import cached_property

import numpy as np

from ..stats import diagnostics
from ..stats.burn_in import burn_in_lengths
from ..stats.ranks import quantiles


def _late_variance(series: np.ndarray) -> np.ndarray:
    """Of the later half along the last axis, which burn-in does not swell. Nor does one wild draw."""
    late = series[..., series.shape[-1] // 2 :]
    return np.minimum(late.var(axis=-1), 25 * np.subtract(*quantiles(late, [0.95, 0.05])) ** 2)


def typical(ess: np.ndarray) -> np.ndarray:
    """The median along the last axis. A series that is too short to tell, or never moved, is worth one draw."""
    return np.median(np.nan_to_num(ess, nan=1.0), axis=-1)


class TraceBatch:
    """`sums` has shape (trace, set, draw). Each figure has an entry for each trace, and `Trace` says what it means."""

    def __init__(self, sums: np.ndarray) -> None:
        self.sums = sums
        self._moments: dict[int, list[list[float]]] = {}

    @cached_property
    def total(self) -> np.ndarray:
        return self.sums.sum(axis=1)

    @property
    def _contrasts(self) -> np.ndarray:
        return self.sums - self.total[:, None] / self.sums.shape[1]

    @cached_property
    def ess(self) -> list[float]:
        traces, sets, draws = self.sums.shape
        return typical(diagnostics.bulk_ess(self._contrasts.reshape(-1, draws).T).reshape(traces, sets)).tolist()

    def moments(self, draws: int, bulk_ess: float | None = None) -> list[list[float]]:
        if draws not in self._moments:
            total = self.total[:, :draws]
            bulk = diagnostics.bulk_ess(total.T) if bulk_ess is None else bulk_ess
            ess = np.nan_to_num(np.fmin(bulk, diagnostics.mean_ess(total.T)), nan=1.0)
            variance = np.minimum(total.var(axis=1), 2 * _late_variance(total))
            self._moments[draws] = np.column_stack([total.mean(axis=1), variance, ess]).tolist()
        return self._moments[draws]

    @cached_property
    def variance(self) -> list[float]:
        return self.sums.var(axis=2).sum(axis=1).tolist()

    @cached_property
    def spread(self) -> list[float]:
        sets = self.sums.shape[1]
        return (_late_variance(self._contrasts).sum(axis=1) * sets / (sets - 1)).tolist()

    @cached_property
    def total_variance(self) -> list[float]:
        return _late_variance(self.total).tolist()

    @cached_property
    def level(self) -> list[float]:
        return self.total[:, self.total.shape[1] // 2 :].mean(axis=1).tolist()

    @cached_property
    def drift(self) -> list[list[float]]:
        return diagnostics.drift(self.total.T).T.tolist()

    @cached_property
    def burn_in(self) -> list[int]:
        return burn_in_lengths(self.sums)

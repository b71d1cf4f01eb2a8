"""All that PSIS-LOO needs to know of a chain's draws, in O(sqrt(draws)) numbers an observation."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..errors import InputError
from . import uncompiled
from .absorb import DROPPED, LIKELIHOOD, SAFE_RANGE, SKETCH_BUCKETS, absorb, aligned
from .estimate import estimate
from .pareto import tail_length

_TILE_BYTES = 1 << 19


class InvalidLogLikelihood(InputError):
    """NaN or +inf in a log-likelihood."""

    def __init__(self, draw: int, observation: int, value: float) -> None:
        super().__init__(draw, observation, value)
        self.draw, self.observation, self.value = draw, observation, value

    def __str__(self) -> str:
        value = "NaN" if math.isnan(self.value) else "+inf"
        return f"the log-likelihood is {value} at draw {self.draw}, observation {self.observation} (counting from 0)"


def capacity_for(draws: int, r_eff: float = 1.0) -> int:
    """How many ratios to keep so that later draws seldom push the tail below a dropped one."""
    return 32 * math.ceil((4.5 * math.sqrt(draws / r_eff) + 16) / 32)


def flat_view(matrix: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, int]:
    """A flat view and its row stride. A slice of a wider matrix's columns is not copied."""
    stride, odd = divmod(matrix.strides[0], dtype.itemsize)
    if matrix.dtype != dtype or matrix.strides[1] != dtype.itemsize or odd or stride < 0 or not matrix.flags.aligned:
        matrix, stride = np.ascontiguousarray(matrix, dtype), matrix.shape[1]
    size = (len(matrix) - 1) * stride + matrix.shape[1]
    return as_strided(matrix, (size,), (dtype.itemsize,), writeable=False), stride


def new_tile(draws: int, observations: int) -> np.ndarray:
    """Room for as many observations' draws as fit in the processor's cache."""
    width = max(1, min(observations, 64, max(16, _TILE_BYTES // (8 * draws) // 16 * 16), (1 << 23) // draws))
    # An odd number of cache lines between rows keeps them out of each other's cache sets.
    step = (draws + 15) // 16 * 16 + 8
    return aligned(width * step).reshape(width, step)


def _read_only(values: np.ndarray) -> np.ndarray:
    # Numba would compile a kernel once for writable input and again for read-only input.
    view = values.view()
    view.flags.writeable = False
    return view


def empty_sketch(draws: int) -> np.ndarray:
    """Each draw's log-likelihood summed over eight fixed, random sets of observations, in two parts."""
    return np.zeros((2, SKETCH_BUCKETS, draws))


@dataclass(frozen=True)
class Summary:
    """For each observation, the largest log ratios in descending order and totals of the rest."""

    draws: int
    top: np.ndarray
    totals: np.ndarray
    # Rows of the log-likelihood's mean, variance, and covariance with the draw's number. They are not finite where
    # some draw has a density of zero.
    moments: np.ndarray
    # Whether NumPy does the work, unless the values are extreme.
    small: bool = False

    @classmethod
    def empty(cls, observations: int, small: bool = False) -> "Summary":
        top, totals = np.empty((observations, 0), np.float32), np.full((observations, 4), -np.inf)
        return cls(0, top, totals, np.zeros((3, observations)), small)

    def absorb(
        self, log_lik: np.ndarray, capacity: int, sketch: np.ndarray | None = None, first_observation: int = 0
    ) -> "Summary":
        """This summary with more draws, as a (draw, observation) array. Also adds them to `sketch`."""
        draws, observations = log_lik.shape
        if not draws:
            return self
        # float32 input stays float32 in `top`, without loss; all arithmetic is float64.
        narrow = log_lik.dtype.kind == "f" and max(log_lik.dtype.itemsize, self.top.dtype.itemsize) <= 4
        dtype = np.dtype(np.float32 if narrow else np.float64)
        old = _read_only(self.top.astype(dtype, copy=False))
        top = np.empty((observations, max(old.shape[1], min(capacity, old.shape[1] + draws))), dtype)
        totals, moments = self.totals.copy(), np.empty((3, observations))
        sketch = empty_sketch(0) if sketch is None else sketch
        if self.small and np.isfinite(log_lik).all() and np.isfinite(old).all():
            uncompiled.absorb(log_lik, old, top, totals, moments, sketch, first_observation)
        else:
            flat, stride = flat_view(log_lik, dtype)
            work = old, top, totals, moments, sketch, first_observation, new_tile(draws, observations)
            draw, observation = absorb(flat, stride, draws, *work)
            if draw >= 0:
                value = float(log_lik[draw, observation])
                raise InvalidLogLikelihood(self.draws + draw, first_observation + observation, value)
        return Summary(self.draws + draws, top, totals, self._moments_with(moments, draws), self.small)

    def _moments_with(self, moments: np.ndarray, draws: int) -> np.ndarray:
        if not self.draws:
            return moments
        share = draws / (self.draws + draws)
        with np.errstate(over="ignore", invalid="ignore"):
            step = moments - self.moments
            merged = self.moments + share * step
            merged[1] += share * (1 - share) * step[0] ** 2
            merged[2] += share * (1 - share) * step[0] * (self.draws + draws) / 2
        return merged

    def merge(self, other: "Summary", capacity: int) -> "Summary":
        """The summary of both sets of draws."""
        merged = self.absorb(-other.top.T, capacity)
        totals = np.logaddexp(merged.totals, other.totals)
        totals[:, DROPPED] = np.maximum(merged.totals[:, DROPPED], other.totals[:, DROPPED])
        totals[:, LIKELIHOOD] = np.logaddexp(self.totals[:, LIKELIHOOD], other.totals[:, LIKELIHOOD])
        return Summary(
            self.draws + other.draws, merged.top, totals, self._moments_with(other.moments, other.draws), self.small
        )

    def lpd(self) -> np.ndarray:
        """The log of each observation's mean likelihood."""
        return self.totals[:, LIKELIHOOD] - math.log(self.draws)

    def scores(self, r_eff: float | np.ndarray = 1.0) -> np.ndarray | None:
        """Rows of elpd, Pareto k and Monte Carlo error; None if the summary has dropped too much to be exact."""
        lengths = np.full(len(self.top), tail_length(self.draws, r_eff))
        scores = np.empty((3, len(self.top)))
        in_numpy = self.small and (self.top[:, 0] < self.top[:, -1] + SAFE_RANGE).all()
        score = uncompiled.estimate if in_numpy else estimate
        if not score(_read_only(self.top), _read_only(self.totals), self.draws, lengths, scores):
            return None
        scores[2] /= np.sqrt(r_eff)
        return scores

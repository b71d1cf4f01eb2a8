"""The bulk ESS of a long series that grows. New draws change every rank, but not the order of the old draws."""

import math

import numpy as np

from .diagnostics import centred_effective_size
from .efficiency import autocorrelation_time
from .ranks import scores_by_twice_the_rank
from .vector_math import kernel

NO_ORDER = np.empty(0, np.uint32)
# Past this many lags, a Fourier transform is quicker.
_MOST_LAGS = 64


def extended_order(series: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The indices that sort a series, given those that sort its first values."""
    new = (len(order) + np.argsort(series[len(order) :])).astype(order.dtype)
    merged = np.empty(len(series), order.dtype)
    _merge(series, order, new, merged)
    return merged


@kernel
def _merge(series: np.ndarray, old: np.ndarray, new: np.ndarray, merged: np.ndarray) -> None:
    done = 0
    for count in range(new.size + 1):
        low, high = done if count < new.size else old.size, old.size
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if series[old[middle]] < series[new[count]] else (low, middle)
        source, target = old[done:low], merged[done + count :]
        for index in range(source.size):
            target[index] = source[index]
        if count < new.size:
            merged[low + count] = new[count]
        done = low


@kernel
def _score_halves(series: np.ndarray, order: np.ndarray, table: np.ndarray, scores: np.ndarray) -> None:
    """Normal scores, with the second half at the end of `scores`. `order` holds only the halves' draws."""
    half, gap, one = np.uint64(order.size // 2), np.uint64(scores.size - series.size), np.uint64(1)
    first, size = np.uint64(0), np.uint64(order.size)
    while first < size:
        value, last = series[order[first]], first
        while last + one < size and series[order[last + one]] == value:
            last += one
        score = table[first + last]
        while first <= last:
            draw = np.uint64(order[first])
            scores[draw + gap * np.uint64(draw >= half)] = score
            first += one


def bulk_ess(series: np.ndarray, order: np.ndarray) -> float:
    """As `diagnostics.bulk_ess`, given the indices that sort the series."""
    half = len(series) // 2
    if len(series) % 2:
        order = order[order != half]
    if series[order[0]] == series[order[-1]]:
        return math.nan
    # Zeros between the halves keep their lagged products apart.
    padded = np.zeros((2, half + _MOST_LAGS + 2))
    scores, joined = padded[:, :half], padded.reshape(-1)[: padded.shape[1] + half]
    _score_halves(series, order, scores_by_twice_the_rank(2 * half), joined)
    means = scores.mean(axis=1, keepdims=True)
    scores -= means
    time = autocorrelation_time(joined, half, 2 * half * means.var(ddof=1), _MOST_LAGS)
    if math.isnan(time):
        return float(centred_effective_size(scores[:, :, None], means)[0])
    return 2 * half / max(time, 1 / math.log10(2 * half))

"""Fit the generalized Pareto distribution to a tail of ratios, and replace the tail by its quantiles.

The fit is that of Zhang and Stephens (2009), with the choices of R `loo` (Vehtari et al. 2024).
"""

import math

import numpy as np

from . import vector_math
from .vector_math import finite_kernel, kernel

SHORTEST_TAIL = 5
LEAST_SPREAD = 2.220446049250313e-18
# Where log ratios lie this close to the cutoff, only the C library's rounding of their exponentials matches R.
CLOSE = 1e-3
# Above this, the vectorized exp is a hundred times more exact than elsewhere. Most tails of large data lie there.
_NEAR_ZERO = -0.2
_GRID_STEP = 16  # the grid is padded to whole vectors


# Above this Pareto k, more draws would hardly help.
K_LIMIT = 0.7


def tail_length(draws: int, r_eff: float | np.ndarray) -> np.ndarray:
    return np.ceil(np.minimum(0.2 * draws, 3 * np.sqrt(draws / r_eff))).astype(np.int64)


def k_threshold(draws: int) -> float:
    """The Pareto k above which this many draws give no reliable estimate."""
    return min(1 - 1 / math.log10(max(draws, 2)), K_LIMIT)


def workspace(longest_tail: int) -> np.ndarray:
    return np.empty((8, longest_tail + 32 + 2 * _GRID_STEP))


@kernel
def prepare(length: int, work: np.ndarray) -> None:
    """Tabulate what all tails of this length share."""
    points = 30 + int(math.sqrt(length))
    for index in range(length):
        work[0, index] = -math.log1p(-(length - index - 0.5) / length)
    for point in range(points + _GRID_STEP):
        work[1, point] = (1 - math.sqrt(points / (min(point, points - 1) + 0.5))) / 3


@finite_kernel
def _log_sums(excess: np.ndarray, theta: np.ndarray, sums: np.ndarray, products: np.ndarray, run: int) -> None:
    """sum_j log(1 - theta excess_j) for each theta, with one log for each `run` terms."""
    sums[:] = 0.0
    for start in range(0, excess.size, run):
        terms = excess[start : start + run]
        products[:] = 1.0
        whole = terms.size - terms.size % 4
        for index in range(0, whole, 4):
            a, b, c, d = terms[index], terms[index + 1], terms[index + 2], terms[index + 3]
            for point in range(theta.size):
                t = theta[point]
                products[point] *= ((1.0 - t * a) * (1.0 - t * b)) * ((1.0 - t * c) * (1.0 - t * d))
        for index in range(whole, terms.size):
            a = terms[index]
            for point in range(theta.size):
                products[point] *= 1.0 - theta[point] * a
        for point in range(theta.size):
            sums[point] += vector_math.log(products[point])


@finite_kernel
def _log_sum(excess: np.ndarray, theta: float, run: int) -> float:
    total = 0.0
    for start in range(0, excess.size, run):
        terms, product = excess[start : start + run], 1.0
        for index in range(terms.size):
            product *= 1.0 - theta * terms[index]
        total += math.log(product)
    return total


@kernel
def _careful_log_sum(excess: np.ndarray, theta: float) -> float:
    total = 0.0
    for value in excess:
        total += np.log1p(-theta * value)
    return total


@finite_kernel
def _average_theta(theta: np.ndarray, sums: np.ndarray, length: int, points: int) -> float:
    """The grid's mean under the profile likelihood."""
    best = -1e300
    for point in range(theta.size):
        k = sums[point] / length
        profile = length * (vector_math.log(-theta[point] / k) - k - 1.0)
        sums[point] = profile
        best = vector_math.maximum(profile, best)
    total = moment = 0.0
    for point in range(theta.size):
        weight = vector_math.exp(vector_math.maximum(sums[point] - best, -690.0)) if point < points else 0.0
        total += weight
        moment += weight * theta[point]
    return moment / total


@kernel
def _careful_average_theta(theta: np.ndarray, sums: np.ndarray, excess: np.ndarray, points: int) -> float:
    best = -np.inf
    for point in range(points):
        k = _careful_log_sum(excess, theta[point]) / excess.size
        sums[point] = excess.size * (np.log(-theta[point] / k) - k - 1.0)
        best = max(best, sums[point])
    total = moment = 0.0
    for point in range(points):
        weight = math.exp(sums[point] - best)
        total += weight
        moment += weight * theta[point]
    return moment / total


@kernel
def _fit(excess: np.ndarray, quartile: float, work: np.ndarray) -> tuple[float, float]:
    """The shape, before shrinkage, and the scale."""
    length = excess.size
    points = 30 + int(math.sqrt(length))
    padded = -(-points // _GRID_STEP) * _GRID_STEP
    theta, sums = work[2, :padded], work[3, :padded]
    for point in range(padded):
        theta[point] = 1 / excess[0] + work[1, point] / quartile
    # Each term lies between 1e-4 and `span`, so a product of `run` terms stays within 1e±280.
    span = 1.0 - theta[0] * excess[0]
    run = int(640.0 / math.log(max(span, 1e4))) // 4 * 4 if span < 1e60 else 0
    if run:
        _log_sums(excess, theta, sums, work[4, :padded], run)
        for point in range(padded):
            if abs(sums[point]) < 1e-2:  # a product this near 1 has lost digits
                sums[point] = _careful_log_sum(excess, theta[point])
                run = run if sums[point] != 0.0 else 0
    mean = _average_theta(theta, sums, length, points) if run else _careful_average_theta(theta, sums, excess, points)
    total = _log_sum(excess, mean, run) if run else 0.0
    if abs(total) < 1e-2:
        total = _careful_log_sum(excess, mean)
    return total / length, -total / length / mean


@finite_kernel
def _ratios(log_ratios: np.ndarray, ratios: np.ndarray) -> None:
    for index in range(ratios.size):
        ratios[index] = vector_math.exp(log_ratios[index])


@finite_kernel
def _quantiles(levels: np.ndarray, k: float, sigma: float, cutoff: float, smoothed: np.ndarray) -> None:
    scale = sigma / k
    for index in range(smoothed.size):
        smoothed[index] = min(1.0, scale * (vector_math.exp(k * levels[index]) - 1.0) + cutoff)


@kernel
def smooth_tail(log_ratios: np.ndarray, length: int, work: np.ndarray) -> float:
    """Smooth the first `length` of these descending log ratios, which start at 0.

    Leaves the raw ratios in `work[5]` and the smoothed ones in `work[6]`. Returns Pareto k, or NaN
    where no tail can be fitted; the smoothed ratios are then the raw ones.
    """
    ratios, smoothed, excess = work[5, : length + 1], work[6, :length], work[7, :length]
    fitted = length >= SHORTEST_TAIL
    quartile_at = length - int(length / 4 + 0.5)
    close = CLOSE / 100 if fitted and log_ratios[length] > _NEAR_ZERO else CLOSE
    if fitted and log_ratios[length] > -600 and log_ratios[quartile_at] - log_ratios[length] > close:
        _ratios(log_ratios, ratios)
    else:
        for index in range(min(length + 1, log_ratios.size)):
            ratios[index] = math.exp(log_ratios[index])
    k = sigma = np.nan
    if fitted and -log_ratios[length - 1] >= LEAST_SPREAD:
        cutoff = ratios[length]
        for index in range(length):
            excess[index] = max(0.0, ratios[index] - cutoff)
        if excess[quartile_at] > 0:
            k, sigma = _fit(excess, excess[quartile_at], work)
            k = (length * k + 5) / (length + 10)
    if not (math.isfinite(k) and sigma > 0):
        for index in range(length):
            smoothed[index] = ratios[index]
        return np.nan
    if 1e-3 < abs(k) < 10 and 1e-200 < sigma < 1e100:
        _quantiles(work[0], k, sigma, cutoff, smoothed)
    else:
        for index in range(length):
            smoothed[index] = min(1.0, sigma * math.expm1(k * work[0, index]) / k + cutoff)
    return k


@kernel
def unfitted_k(ess: float, draws: int) -> float:
    """What to report where no tail can be fitted: inf if a few ratios dominate, else NaN."""
    return np.inf if ess < max(0.1 * draws, min(0.5 * draws, 3.0)) else np.nan


def with_unfitted_k(k: np.ndarray, ess: np.ndarray, draws: int) -> np.ndarray:
    for place in np.flatnonzero(np.isnan(k)):
        k[place] = unfitted_k.py_func(ess[place], draws)
    return k

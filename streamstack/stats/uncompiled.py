"""The PSIS kernels in NumPy, so that small inputs do not wait for the compiler.

The two agree to rounding error. Only an input's size chooses between them, so one input always gives the same bits.
"""

import math

import numpy as np

from . import pareto
from .absorb import DROPPED, LIKELIHOOD, REST, REST_SQUARES, SKETCH_BUCKETS, SKETCH_SPAN, ZERO_DENSITY, bucket_of

# NumPy scores this many values in about the time that loading the compiled kernels takes.
SMALL = 1 << 21


def is_small(values: int) -> bool:
    return values <= SMALL


def _log_sum(descending: np.ndarray) -> np.ndarray:
    return descending[:, 0] + np.log(np.exp(descending - descending[:, :1]).sum(axis=1))


def absorb(
    log_lik: np.ndarray,
    old_top: np.ndarray,
    top: np.ndarray,
    totals: np.ndarray,
    moments: np.ndarray,
    sketch: np.ndarray,
    first: int,
) -> None:
    """As `absorb.absorb`, for finite values."""
    log_ratios = -np.ascontiguousarray(log_lik.T, np.float64)
    if sketch.size:
        _add_to_sketch(log_ratios, sketch, first)
    with np.errstate(over="ignore", invalid="ignore"):
        means, time = log_ratios.mean(axis=1), np.arange(len(log_lik)) - (len(log_lik) - 1) / 2
        centred = log_ratios - means[:, None]
        moments[:] = -means, np.einsum("is,is->i", centred, centred) / len(time), -centred @ time / len(time)
    log_ratios.sort(axis=1)
    totals[:, LIKELIHOOD] = np.logaddexp(totals[:, LIKELIHOOD], _log_sum(-log_ratios))
    ordered = (np.sort(np.hstack([old_top, log_ratios]), axis=1) if old_top.size else log_ratios)[:, ::-1]
    top[:], rest = ordered[:, : top.shape[1]], ordered[:, top.shape[1] :]
    if rest.size:
        totals[:, REST] = np.logaddexp(totals[:, REST], _log_sum(rest))
        totals[:, REST_SQUARES] = np.logaddexp(totals[:, REST_SQUARES], _log_sum(2 * rest))
        totals[:, DROPPED] = np.maximum(totals[:, DROPPED], rest[:, 0])


def _add_to_sketch(log_ratios: np.ndarray, sketch: np.ndarray, first: int) -> None:
    """The terms are added in the kernel's order, so that a repeated chain's sums are equal to the last bit."""
    span = np.zeros((SKETCH_BUCKETS, sketch.shape[2]))
    with np.errstate(over="ignore"):
        for observation, values in enumerate(log_ratios, first):
            span[bucket_of.py_func(observation)] -= np.minimum(values, ZERO_DENSITY)
            if (observation + 1) % SKETCH_SPAN == 0 or observation + 1 == first + len(log_ratios):
                coarse = np.floor(span * 2.0**8) * 2.0**-8
                sketch += [coarse, np.floor((span - coarse) * 2.0**44) * 2.0**-44]
                span[:] = 0.0


def _fit(excess: np.ndarray, quartile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    length = excess.shape[1]
    points = 30 + int(math.sqrt(length))
    grid = 1 / excess[:, 0] + (1 - np.sqrt(points / (np.arange(points)[:, None] + 0.5))) / 3 / quartile
    shapes = np.array([np.log1p(-theta[:, None] * excess).mean(axis=1) for theta in grid])
    profile = length * (np.log(-grid / shapes) - shapes - 1)
    weights = np.exp(profile - profile.max(axis=0))
    theta = (weights * grid).sum(axis=0) / weights.sum(axis=0)
    k = np.log1p(-theta[:, None] * excess).mean(axis=1)
    return k, -k / theta


def smooth_tails(log_ratios: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """As `pareto.smooth_tail`, for each row: the smoothed ratios, and Pareto k."""
    ratios = np.exp(log_ratios[:, : length + 1])
    tail, cutoff = ratios[:, :length], ratios[:, length:]
    if length < pareto.SHORTEST_TAIL:
        return tail, np.full(len(tail), np.nan)
    quartile_at = length - int(length / 4 + 0.5)
    # NumPy's exp rounds differently from one processor to the next, and differences of close numbers magnify that.
    close = ~(log_ratios[:, quartile_at] > log_ratios[:, length] + pareto.CLOSE)
    ratios[close] = np.vectorize(math.exp, otypes=[float])(log_ratios[close, : length + 1])
    excess = np.maximum(0.0, tail - cutoff)
    quartile = excess[:, quartile_at]
    with np.errstate(all="ignore"):
        k, sigma = _fit(excess, quartile)
        k = (length * k + 5) / (length + 10)
        levels = -np.log1p(-(length - np.arange(length) - 0.5) / length)
        smoothed = np.minimum(1.0, sigma[:, None] * np.expm1(k[:, None] * levels) / k[:, None] + cutoff)
    fitted = (-log_ratios[:, length - 1] >= pareto.LEAST_SPREAD) & (quartile > 0) & np.isfinite(k) & (sigma > 0)
    return np.where(fitted[:, None], smoothed, tail), np.where(fitted, k, np.nan)


def estimate(top: np.ndarray, totals: np.ndarray, draws: int, lengths: np.ndarray, scores: np.ndarray) -> bool:
    """As `estimate.estimate`, where each row of `top` spans less than `SAFE_RANGE`."""
    for tail_length in np.unique(lengths):
        rows, length = lengths == tail_length, int(tail_length) if tail_length >= pareto.SHORTEST_TAIL else 0
        kept, sums = top[rows].astype(np.float64), totals[rows]
        if length >= top.shape[1] or (length and (kept[:, length] < sums[:, DROPPED]).any()):
            return False
        highest, log_ratios = kept[:, 0], kept - kept[:, :1]
        ratios, (weights, k) = np.exp(log_ratios), smooth_tails(log_ratios, length)
        gains, body = weights / ratios[:, :length], ratios[:, length:]
        untouched = np.exp(sums[:, REST] - highest) + body.sum(axis=1)
        numerator, denominator = draws - length + gains.sum(axis=1), untouched + weights.sum(axis=1)
        squares = np.exp(sums[:, REST_SQUARES] - 2 * highest) + (body**2).sum(axis=1) + (weights**2).sum(axis=1)
        squares = squares / denominator / denominator
        variance = (
            (draws - length + (gains**2).sum(axis=1)) / numerator / numerator
            - 2 * (untouched + (weights * gains).sum(axis=1)) / numerator / denominator
            + squares
        )
        scores[0, rows] = np.log(numerator) - np.log(denominator) - highest
        scores[1, rows] = pareto.with_unfitted_k(k, 1 / squares, draws)
        scores[2, rows] = np.sqrt(np.log1p(np.maximum(variance, 0.0)))
    return True

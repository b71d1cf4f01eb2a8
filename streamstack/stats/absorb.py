"""The kernel that folds new draws into each observation's summary.

It works on log ratios, which are minus the log-likelihood.
"""

import math

import numpy as np

from . import lanes, vector_math
from .lanes import LANES, WORD
from .selection import largest, sort_descending
from .vector_math import finite_kernel, kernel, log_add, summing_kernel

# Columns of a summary's `totals`: log sums of the dropped ratios and their squares, the largest
# dropped log ratio, and the log sum of the likelihood over all draws.
REST, REST_SQUARES, DROPPED, LIKELIHOOD = range(4)

SKETCH_BUCKETS = 8
SKETCH_SPAN = 256
SAFE_RANGE = 300.0  # squares of ratios stay normal numbers
ZERO_DENSITY = 1e9  # stands for an infinite log ratio in the sketch
_CACHE_LINE = 64


def aligned(size: int) -> np.ndarray:
    """An empty array that starts a cache line, so that no vector lies across two."""
    room = np.empty(size + _CACHE_LINE // 8)
    return room[-room.ctypes.data % _CACHE_LINE // 8 :][:size]


@kernel
def transpose(log_lik: np.ndarray, stride: int, draws: int, width: int, tile: np.ndarray) -> None:
    """Fill a row of the tile with each observation's log ratios."""
    rows, columns, step = draws - draws % LANES, width - width % LANES, tile.shape[1]
    for top in range(0, rows, LANES):
        for column in range(0, columns, LANES):
            lanes.transpose_negated(log_lik, top * stride + column, stride, tile, column * step + top, step)
    for column in range(width):
        for draw in range(rows if column < columns else 0, draws):
            tile[column, draw] = -log_lik[draw * stride + column]


@kernel
def prefetch_tile(log_lik: np.ndarray, stride: int, draws: int, width: int, part: int, parts: int) -> None:
    """Ask for one part of the next tile's values, which then arrive while this tile is worked on.

    The processor does not foresee the jumps from row to row.
    """
    line = _CACHE_LINE // log_lik.itemsize
    for draw in range(part * draws // parts, (part + 1) * draws // parts):
        for column in range(width, 2 * width + 1, line):
            lanes.prefetch(log_lik, draw * stride + column)


@summing_kernel
def _moments(values: np.ndarray) -> tuple[float, float, float]:
    """The mean, the sd, and the covariance with the draw's number."""
    origin, total, squares, products = values[0], 0.0, 0.0, 0.0
    for index in range(values.size):
        step = values[index] - origin
        total += step
        squares += step * step
        products += step * np.int32(index)
    mean = total / values.size
    covariance = products / values.size - mean * (values.size - 1) / 2
    return origin + mean, math.sqrt(abs(squares / values.size - mean * mean)), covariance


@finite_kernel
def _range(values: np.ndarray) -> tuple[float, float]:
    lowest = highest = values[0]
    for index in range(values.size):
        value = values[index]
        lowest = vector_math.minimum(value, lowest)
        highest = vector_math.maximum(value, highest)
    return lowest, highest


@finite_kernel
def _close_sums(values: np.ndarray, boundary: float, middle: float) -> tuple[float, float, float, float, int]:
    """For values within 1 of `middle`, as most are, one short series gives both a ratio and its inverse."""
    rest = squares = inverses = 0.0
    nearest, below = -1e300, 0
    for index in range(values.size):
        value = values[index]
        even, odd = vector_math.cosh_and_sinh_to_one(value - middle)
        inverses += even - odd
        dropped = value < boundary
        ratio = even + odd if dropped else 0.0
        rest += ratio
        squares += ratio * ratio
        nearest = vector_math.maximum(value if dropped else -1e300, nearest)
        below += dropped
    return rest, squares, inverses, nearest, below


@finite_kernel
def _narrow_sums(values: np.ndarray, boundary: float, shift: float) -> tuple[float, float, float, float, int]:
    rest = squares = inverses = 0.0
    nearest, below = -1e300, 0
    for index in range(values.size):
        value = values[index]
        ratio = vector_math.exp(value - shift)
        inverses += 1.0 / ratio
        dropped = value < boundary
        ratio = ratio if dropped else 0.0
        rest += ratio
        squares += ratio * ratio
        nearest = vector_math.maximum(value if dropped else -1e300, nearest)
        below += dropped
    return rest, squares, inverses, nearest, below


@kernel
def _wide_sums(values: np.ndarray, boundary: float, lowest: float) -> tuple[float, float, float, float, int]:
    nearest, below = -np.inf, 0
    for value in values:
        if value < boundary:
            nearest = max(nearest, value)
            below += 1
    rest = squares = inverses = 0.0
    for value in values:
        if value < np.inf:
            inverses += math.exp(lowest - value)
        if value < boundary:
            ratio = math.exp(value - nearest)
            rest += ratio
            squares += ratio * ratio
    return rest, squares, inverses, nearest, below


@kernel
def _drop(totals: np.ndarray, shift: float, rest: float, squares: float, highest: float) -> None:
    totals[REST] = log_add(totals[REST], shift + np.log(rest))
    totals[REST_SQUARES] = log_add(totals[REST_SQUARES], 2 * shift + np.log(squares))
    totals[DROPPED] = max(totals[DROPPED], highest)


@kernel
def _drop_sorted(totals: np.ndarray, values: np.ndarray) -> None:
    highest, rest, squares = np.float64(values[0]), 1.0, 1.0
    for index in range(1, values.size):
        ratio = math.exp(values[index] - highest) if highest < np.inf else 1.0
        rest += ratio
        squares += ratio * ratio
    _drop(totals, highest, rest, squares, highest)  # type: ignore[arg-type]


@kernel
def _drop_column(
    totals: np.ndarray, values: np.ndarray, kept: int, boundary: float, lowest: float, highest: float
) -> None:
    """Add all but the `kept` largest values, of which `boundary` is the least, to the totals."""
    if highest - lowest <= 2.0:
        shift = lowest + 0.5 * (highest - lowest)
        rest, squares, inverses, nearest, below = _close_sums(values, min(boundary, 1e300), shift)
        likelihood = math.log(inverses) - shift
    elif highest - lowest < SAFE_RANGE:
        rest, squares, inverses, nearest, below = _narrow_sums(values, min(boundary, 1e300), highest)
        shift, likelihood = highest, math.log(inverses) - highest
    else:
        rest, squares, inverses, nearest, below = _wide_sums(values, boundary, lowest)
        shift, likelihood = nearest, np.log(inverses) - lowest
    totals[LIKELIHOOD] = log_add(totals[LIKELIHOOD], likelihood)
    if below:
        _drop(totals, shift, rest, squares, nearest)
    ties = float(values.size - below - kept)
    if ties:
        _drop(totals, boundary, ties, ties, boundary)


@kernel
def _merge(old: np.ndarray, new: np.ndarray, count: int, top: np.ndarray) -> int:
    """Fill `top` from two descending lists. Returns how many came from `new`."""
    if not old.size:
        for index in range(top.size):
            top[index] = new[index] if index < count else -np.inf
        return top.size
    from_old = from_new = 0
    while from_old + from_new < top.size:
        room = top.size - from_old - from_new
        run = 0
        rival = new[from_new] if from_new < count else -np.inf
        source, target = old[from_old:], top[from_old + from_new :]
        for index in range(min(room, source.size)):
            if source[index] < rival:
                break
            target[index] = source[index]
            run += 1
        from_old += run
        if run < room:
            target[run] = rival
            from_new += 1
    return from_new


@kernel
def bucket_of(observation: int) -> np.uint64:
    mixed = np.uint64(observation + 1) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed >> np.uint64(40)) % np.uint64(SKETCH_BUCKETS)


@kernel
def _add_to_sketch(values: np.ndarray, observation: int, span: np.ndarray) -> None:
    bucket = span[bucket_of(observation)]
    for draw in range(values.size):
        bucket[draw] -= min(values[draw], ZERO_DENSITY)


@kernel
def _close_span(span: np.ndarray, sketch: np.ndarray) -> None:
    # Two fixed-point parts add without rounding, so the sketch does not depend on how observations
    # were split into blocks, and repeated draws keep exactly equal totals.
    for bucket in range(SKETCH_BUCKETS):
        sums, coarse, fine = span[bucket], sketch[0, bucket], sketch[1, bucket]
        for draw in range(sums.size):
            part = np.floor(sums[draw] * 2.0**8) * 2.0**-8
            coarse[draw] += part
            fine[draw] += np.floor((sums[draw] - part) * 2.0**44) * 2.0**-44
            sums[draw] = 0.0


def absorb(
    log_lik: np.ndarray,
    stride: int,
    draws: int,
    old_top: np.ndarray,
    top: np.ndarray,
    totals: np.ndarray,
    moments: np.ndarray,
    sketch: np.ndarray,
    first_observation: int,
    tile: np.ndarray,
) -> tuple[int, int]:
    """Write `top` and these draws' `moments`, and add to `totals` and, unless it is empty, `sketch`.

    `log_lik` is flat, with `stride` values from one draw to the next.
    Returns the draw and observation of the first NaN or +inf in `log_lik`, or (-1, -1).
    """
    span = np.zeros((SKETCH_BUCKETS, sketch.shape[2]))
    work = tile, aligned(draws + WORD), span
    return _absorb(log_lik, stride, draws, old_top, top, totals, moments, sketch, first_observation, work)


@kernel
def _absorb(
    log_lik: np.ndarray,
    stride: int,
    draws: int,
    old_top: np.ndarray,
    top: np.ndarray,
    totals: np.ndarray,
    moments: np.ndarray,
    sketch: np.ndarray,
    first_observation: int,
    work: tuple[np.ndarray, ...],
) -> tuple[int, int]:
    observations, capacity = top.shape
    tile, ordered, span = work
    z = 1.0
    bad_draw, bad_observation = draws, -1
    for first in range(0, observations, len(tile)):
        width = min(len(tile), observations - first)
        transpose(log_lik[first:], stride, draws, width, tile)
        for observation in range(first, first + width):
            values, old = tile[observation - first, :draws], old_top[observation]
            prefetch_tile(log_lik[first:], stride, draws, width, 2 * (observation - first), 2 * width)
            mean, sd, covariance = _moments(values)
            moments[0, observation], moments[1, observation], moments[2, observation] = -mean, sd * sd, -covariance
            if math.isfinite(mean + sd):
                lowest, highest = _range(values)
                floor = np.float64(old[-1] if old.size == capacity else -np.inf)
                count, z = largest(values, capacity, floor, (lowest, highest, mean, sd), z, ordered)
            else:
                for draw in range(draws):
                    if draw < bad_draw and not values[draw] > -np.inf:
                        bad_draw, bad_observation = draw, observation
                    ordered[draw] = values[draw]
                if bad_observation >= 0:
                    continue
                sort_descending(ordered, draws)
                count, lowest, highest = min(draws, capacity), ordered[draws - 1], ordered[0]
            prefetch_tile(log_lik[first:], stride, draws, width, 2 * (observation - first) + 1, 2 * width)
            kept = _merge(old, ordered, count, top[observation])
            if capacity - kept < old.size:
                _drop_sorted(totals[observation], old[capacity - kept :])
            boundary = ordered[kept - 1] if kept else np.inf
            _drop_column(totals[observation], values, kept, boundary, lowest, highest)
            if span.size:
                index = first_observation + observation
                _add_to_sketch(values, index, span)
                if (index + 1) % SKETCH_SPAN == 0 or observation + 1 == observations:
                    _close_span(span, sketch)
    return (bad_draw, bad_observation) if bad_observation >= 0 else (-1, -1)

"""The largest values of a column, in order, without sorting the column."""

import numpy as np

from . import lanes
from .lanes import LANES, WORD
from .vector_math import finite_kernel, kernel

_RUN = WORD // 2


@finite_kernel
def _count_above(values: np.ndarray, threshold: float) -> int:
    count = 0
    for index in range(values.size):
        count += values[index] > threshold
    return count


@kernel
def _keep_above(values: np.ndarray, threshold: float, kept: np.ndarray) -> int:
    count, one = np.uint64(0), np.uint64(1)
    if lanes.can_pack():
        whole = values.size - values.size % LANES
        for start in range(0, whole, LANES):
            count = lanes.pack_above(values, start, threshold, kept, count)
    else:
        whole = values.size - values.size % WORD
        for start in range(0, whole, WORD):
            bits = lanes.bits_above(values, start, threshold)
            while bits:
                kept[count] = values[np.uint64(start) + lanes.lowest_bit(bits)]
                count += one
                bits &= bits - one
    for index in range(whole, values.size):
        value = values[index]
        kept[count] = value  # overwritten unless it counts: no branch to mispredict
        count += np.uint64(value > threshold)
    return np.int64(count)  # type: ignore[return-value]


@kernel
def sort_descending(values: np.ndarray, count: int) -> None:
    """Bitonic sort of the first `count` values, which has no branch to mispredict. It pads them to whole words."""
    if count < 2:
        return
    size = (count + WORD - 1) // WORD * WORD
    values[count:size] = -np.inf
    for start in range(0, size, WORD):
        lanes.sort_word(values, start, start + _RUN)
    merged = WORD
    while merged < size:
        merged *= 2
        for start in range(0, size, _RUN):
            other = start ^ (merged - _RUN)
            if start < other < size:
                lanes.exchange_mirrored(values, start, other)
        distance = merged // 4
        while distance >= WORD:
            for start in range(0, size, _RUN):
                other = start ^ distance
                if start < other < size:
                    lanes.exchange_parallel(values, start, other)
            distance //= 2
        for start in range(0, size, WORD):
            lanes.finish_merge(values, start, start + _RUN)


@kernel
def _threshold(values: np.ndarray, wanted: int, low: float, high: float, guess: float, spread: float) -> float:
    """A threshold, `low` or above, that at least `wanted` values exceed, and not many more."""
    enough = wanted + wanted // 2 + _RUN
    aim = wanted + wanted // 4 + 2.0
    for _ in range(24):
        if not low < guess < high:
            guess = 0.5 * (low + high)
        count = _count_above(values, guess)
        if count < wanted:
            high = guess
        else:
            low = guess
            if count <= enough:
                break
        # In the tail, the count falls about exponentially with the threshold.
        guess += 0.6 * spread * np.log((count + 0.5) / aim)
    return low


@kernel
def largest(
    values: np.ndarray,
    wanted: int,
    floor: float,
    moments: tuple[float, float, float, float],
    z: float,
    ordered: np.ndarray,
) -> tuple[int, float]:
    """Put the `wanted` largest finite values above `floor` in `ordered`, largest first. It needs a word to spare.

    Returns how many there are, and the threshold in standard deviations, as a guess `z` for the next column.
    """
    lowest, highest, mean, sd = moments
    threshold = floor
    if values.size > 2 * wanted and (floor < lowest or _count_above(values, floor) > 2 * wanted):
        low = max(floor, lowest)
        found = _threshold(values, wanted, low, highest, mean + z * sd, sd)
        if found > low:
            threshold = found
            z = 0.5 * (z + (found - mean) / sd) if sd > 0 else z
    count = _keep_above(values, threshold, ordered)
    sort_descending(ordered, count)
    return min(count, wanted), z

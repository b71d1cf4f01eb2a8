"""Find where a chain's burn-in ends, from its log-likelihood at each draw."""

import math

import numpy as np

from .ranks import quantiles

_SHORTEST_TRACE = 20
_WIDTHS_OUTSIDE = 2.0
_LARGEST_SHARE = 0.75
# In units of the distance that 95% of the later draws keep within: about 5 and 3 posterior sds.
_FAR, _NEAR = 2.5, 1.5


def _cut(step: int) -> int:
    """Cuts lie on a grid of two steps to a doubling, through 50, so that they seldom move as a chain grows."""
    return round(50 * 2 ** (step / 2))


def _arrival_of_total(total: np.ndarray) -> float:
    """The burn-in lasts until the chain first reaches the middle of its later range. A long, slow approach after it
    has come near is not worth the draws."""
    later = total[len(total) // 2 :]
    side = 1 if total[0] < quantiles(later, [0.5])[0] else -1
    edge, quartile, far_edge = quantiles(side * later, [0.05, 0.25, 0.95])
    width, rising = far_edge - edge, side * total
    if not width or rising[0] >= edge - _WIDTHS_OUTSIDE * width:
        return 0
    return min(int(np.argmax(rising >= quartile)), 1.5 * int(np.argmax(rising >= edge - width)))


def _arrival_of_parts(sums: np.ndarray, total: np.ndarray) -> int:
    """A chain can reach its later total far from its later place, as on its way past the likelihood's peak.

    The total's parts then still differ from theirs.
    """
    mean, half = total / len(sums), len(total) // 2
    squares = np.zeros(len(total))
    for own in sums:  # one at a time, a long chain's parts stay in the processor's cache
        part = own - mean
        part -= quantiles(part[half:], [0.5])[0]
        squares += np.square(part, out=part)
    distances = np.sqrt(squares)
    (usual,) = quantiles(distances[half:], [0.95])
    return int(np.argmax(distances <= _NEAR * usual)) if usual and distances[0] > _FAR * usual else 0


def burn_in_length(sums: np.ndarray) -> int:
    """How many first draws to leave out, from the (set, draw) sums of a chain's log-likelihood.

    A chain has burn-in if it starts far outside the range of its later half.
    """
    draws, total = sums.shape[1], sums.sum(axis=0)
    if draws < _SHORTEST_TRACE or not (arrival := max(_arrival_of_total(total), _arrival_of_parts(sums, total))):
        return 0
    step = max(-6, math.ceil(2 * math.log2(arrival / 50)))
    return _cut(step if _cut(step) <= _LARGEST_SHARE * draws else step - 1)

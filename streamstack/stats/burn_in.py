"""Find where a chain's burn-in ends, from its log-likelihood at each draw."""

import math

import numpy as np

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
    side = 1 if total[0] < np.median(later) else -1
    edge, quartile, far_edge = np.quantile(side * later, [0.05, 0.25, 0.95])
    width, rising = far_edge - edge, side * total
    if not width or rising[0] >= edge - _WIDTHS_OUTSIDE * width:
        return 0
    return min(int(np.argmax(rising >= quartile)), 1.5 * int(np.argmax(rising >= edge - width)))


def _arrival_of_parts(sums: np.ndarray) -> int:
    """A chain can reach its later total far from its later place, as on its way past the likelihood's peak.

    The total's parts then still differ from theirs.
    """
    parts = sums - sums.mean(axis=0)
    distances = np.linalg.norm(parts - np.median(parts[:, parts.shape[1] // 2 :], axis=1, keepdims=True), axis=0)
    usual = np.quantile(distances[len(distances) // 2 :], 0.95)
    return int(np.argmax(distances <= _NEAR * usual)) if usual and distances[0] > _FAR * usual else 0


def burn_in_length(sums: np.ndarray) -> int:
    """How many first draws to leave out, from the (set, draw) sums of a chain's log-likelihood.

    A chain has burn-in if it starts far outside the range of its later half.
    """
    draws = sums.shape[1]
    if draws < _SHORTEST_TRACE or not (arrival := max(_arrival_of_total(sums.sum(axis=0)), _arrival_of_parts(sums))):
        return 0
    step = max(-6, math.ceil(2 * math.log2(arrival / 50)))
    return _cut(step if _cut(step) <= _LARGEST_SHARE * draws else step - 1)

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


def _first(reached: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return np.argmax(reached >= levels[:, None], axis=1)


def _arrival_of_total(total: np.ndarray) -> np.ndarray:
    """The burn-in lasts until the chain first reaches the middle of its later range. A long, slow approach after it
    has come near is not worth the draws."""
    half = total.shape[1] // 2
    rising = total * np.where(total[:, 0] < quantiles(total[:, half:], [0.5])[0], 1, -1)[:, None]
    edge, quartile, far_edge = quantiles(rising[:, half:], [0.05, 0.25, 0.95])
    width = far_edge - edge
    if not (is_outside := (width > 0) & (rising[:, 0] < edge - _WIDTHS_OUTSIDE * width)).any():
        return np.zeros(len(total))
    return is_outside * np.minimum(_first(rising, quartile), 1.5 * _first(rising, edge - width))


def _arrival_of_parts(sums: np.ndarray, total: np.ndarray) -> np.ndarray:
    """A chain can reach its later total far from its later place, as on its way past the likelihood's peak.

    The total's parts then still differ from theirs.
    """
    mean, half = total / sums.shape[1], total.shape[1] // 2
    squares = np.zeros(total.shape)
    for own in sums.swapaxes(0, 1):  # one at a time, a long chain's parts stay in the processor's cache
        part = own - mean
        part -= quantiles(part[:, half:], [0.5])[0][:, None]
        squares += np.square(part, out=part)
    distances = np.sqrt(squares)
    (usual,) = quantiles(distances[:, half:], [0.95])
    return ((usual > 0) & (distances[:, 0] > _FAR * usual)) * _first(-distances, -_NEAR * usual)


def _length(arrival: float, draws: int) -> int:
    step = max(-6, math.ceil(2 * math.log2(arrival / 50)))
    return _cut(step if _cut(step) <= _LARGEST_SHARE * draws else step - 1)


def burn_in_lengths(sums: np.ndarray) -> list[int]:
    """How many first draws to leave out of each chain, from the (chain, set, draw) sums of their log-likelihood.

    A chain has burn-in if it starts far outside the range of its later half.
    """
    draws, total = sums.shape[2], sums.sum(axis=1)
    if draws < _SHORTEST_TRACE:
        return [0] * len(sums)
    arrivals = np.maximum(_arrival_of_total(total), _arrival_of_parts(sums, total))
    return [_length(arrival, draws) if arrival else 0 for arrival in arrivals.tolist()]

"""Ranks and quantiles, at less than the cost of a sort where that can be spared."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import special


@functools.lru_cache(maxsize=4)
def scores_by_twice_the_rank(size: int) -> np.ndarray:
    """A mean rank is a whole or a half number, so one table serves every quantity. It is symmetric about 0."""
    lower = special.ndtri((np.arange(size) / 2 + 1 - 3 / 8) / (size + 1 / 4))
    return np.concatenate([lower, -lower[-2::-1]])


def _sorted_scores(ordered: np.ndarray) -> np.ndarray:
    """The normal scores of values that rise along the last axis; ties share their mean rank."""
    size = ordered.shape[-1]
    table, is_first = scores_by_twice_the_rank(size), np.ones(ordered.shape, bool)
    np.not_equal(ordered[..., 1:], ordered[..., :-1], out=is_first[..., 1:])
    if is_first.all():
        return table[::2]
    firsts = np.flatnonzero(is_first)
    counts = np.diff(firsts, append=ordered.size)
    return np.repeat(table[2 * (firsts % size) + counts - 1], counts).reshape(ordered.shape)


def normal_scores(chains: np.ndarray) -> np.ndarray:
    """Rank-normalize each quantity of a (chain, draw, ...) array."""
    size = chains.shape[0] * chains.shape[1]
    rows = np.ascontiguousarray(chains.reshape(size, -1).T)
    order = np.argsort(rows, axis=1) + size * np.arange(len(rows))[:, None]
    scores = np.empty(rows.size)
    scores[order] = _sorted_scores(rows.take(order))
    return scores.reshape(rows.shape).T.reshape(chains.shape)


def quantiles(values: np.ndarray, shares: Sequence[float]) -> list[np.ndarray]:
    """As `np.quantile` along the last axis, for finite values.

    That partitions at several places at once, which is ten times slower than one at a time.
    """
    last, values, found = values.shape[-1] - 1, values.copy(), []
    for share in shares:
        below, fraction = divmod(share * last, 1)
        above = min(int(below) + 1, last)
        values.partition(above)
        low = values[..., : int(below) + 1].max(axis=-1)
        found.append(low + fraction * (values[..., above] - low))
    return found

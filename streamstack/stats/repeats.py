"""Find the draws with which a chain retraces its own path, as it does when a job is run again from its seed."""

from typing import NamedTuple

import numpy as np

# So many moves, to as many different values, make a path that no chain takes twice by chance.
_MOVES = 16
# Values agree to this share of a usual move, since the same draw may round differently when it is scored again.
_RESOLUTION = 1e-3
# A discrete chain may retrace a few paths, and a few repeats do no harm.
_LEAST_SHARE = 0.02


class Repeat(NamedTuple):
    # Where the first repeat begins, where its original does, and the share of the chain that is repeats.
    start: int
    original: int
    share: float


def own_repeat(series: np.ndarray) -> Repeat | None:
    """`series` holds one number for each draw, such as its total log-likelihood."""
    steps = np.abs(np.diff(series))
    if np.count_nonzero(steps) < 2 * _MOVES:
        return None
    levels = np.round((series - np.median(series)) / (_RESOLUTION * np.median(steps[steps > 0])))
    moves = np.flatnonzero(np.diff(levels, prepend=np.nan))
    codes, count = np.unique(levels[moves], return_inverse=True)[1].astype(np.uint64), len(moves) - _MOVES + 1
    if count < 2 or len(moves) - int(codes.max()) <= _MOVES:  # a repeat visits at least so many levels again
        return None
    paths = np.zeros(count, np.uint64)
    for offset in range(_MOVES):  # a hash of the path that starts at each move
        paths = paths * np.uint64(0x9E3779B97F4A7C15) + codes[offset : offset + count]
    _, firsts, which = np.unique(paths, return_index=True, return_inverse=True)
    again = np.flatnonzero(firsts[which] < np.arange(count))
    visited = np.sort(codes[again[:, None] + np.arange(_MOVES)], axis=1)
    again = again[(visited[:, 1:] != visited[:, :-1]).all(axis=1)]
    share = float(np.diff(again, append=len(moves)).clip(max=_MOVES).sum() / len(moves))
    if share < _LEAST_SHARE or len(again) < _MOVES:
        return None
    return Repeat(int(moves[again[0]]), int(moves[firsts[which[again[0]]]]), share)

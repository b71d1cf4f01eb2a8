"""Replace the leave-one-out scores that PSIS cannot give, and weigh again."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..stats import checks
from ..updater.record import Stack
from ..updater.scored_chain import Mended
from ..updater.stacker import Stacker
from .observations import k_limit, mode_k, notable_modes

# From a mode's chains and a column to its elpd, Pareto k and Monte Carlo error, or None to leave it as it is.
Rescore = Callable[[list[int], int], np.ndarray | None]


def chosen_columns(stack: Stack, observations: Any) -> list[int] | None:
    if observations is None:
        return None
    columns = [checks.whole_number(one, "each of observations", 0) for one in np.ravel(observations).tolist()]
    if columns and max(columns) >= stack.observations:
        raise InputError(f"observations counts from 0 to {stack.observations - 1}, so there is no {max(columns)}")
    return columns


def _wanted(
    stack: Stack, modes: list[list[int]], threshold: float, columns: Sequence[int] | None
) -> Iterator[tuple[float, int, list[int]]]:
    counts = stack.candidates.counts
    for members in notable_modes(stack, modes):
        k = mode_k(stack, members)
        high = np.flatnonzero((k > threshold) & (True if counts is None else counts > 0)).tolist()
        yield from ((float(k[column]), column, members) for column in (high if columns is None else columns))


def _with_score(mended: Mended | None, column: int, score: np.ndarray, method: str) -> Mended:
    if mended is None:
        return Mended(np.array([column]), score[:, None], (method,))
    kept = mended.columns != column
    methods = (*(one for one, keep in zip(mended.methods, kept, strict=True) if keep), method)
    return Mended(np.append(mended.columns[kept], column), np.column_stack([mended.scores[:, kept], score]), methods)


def mended_stack(
    stack: Stack,
    modes: list[list[int]],
    rescore: Rescore,
    method: str,
    threshold: float | None,
    columns: Sequence[int] | None,
    most: int | None = None,
) -> Stack:
    """The highest k come first, in at most `most` observations.

    A mode that is flattered by its own high k may gain weight once another is mended, so this goes on in rounds.
    """
    threshold = k_limit(stack) if threshold is None else checks.number(threshold, "threshold", least=0)
    tried: dict[int, set[int]] = {}
    while True:
        changed: dict[int, Mended] = {}
        for _, column, members in sorted(_wanted(stack, modes, threshold, columns), reverse=True):
            if members[0] in tried.get(column, ()) or (column not in tried and len(tried) == most):
                continue
            tried.setdefault(column, set()).add(members[0])
            if (score := rescore(members, column)) is not None:
                for at in members:
                    changed[at] = _with_score(changed.get(at) or stack.entries[at].mended, column, score, method)
        if not changed:
            return stack
        stack = Stacker(stack.settings, cache=stack.cache).with_scores(stack, changed)

"""Go through chains' draws a block at a time, so that estimates and exports stay within the memory setting.

No block is smaller than one draw of a parameter, or than all draws of one element.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..chains.chain import Chain
from ..chains.matrices import Matrix
from ..chains.parameters import Params, Values
from ..errors import InputError
from .spool import MakeMatrix, spilling

# Larger blocks are no faster.
_LARGEST_BLOCK = 1 << 22

# For each chain, the draws that are taken from it, and the rows of the answer that they go to.
Routes = Sequence[tuple[np.ndarray, np.ndarray]]
# From each parameter's (draw, ...) array to a (draw, ...) array.
Function = Callable[[Mapping[str, np.ndarray]], Any]


def block_values(memory: int) -> int:
    """A block takes a sixteenth of the memory, which leaves room for what is computed from it."""
    return min(_LARGEST_BLOCK, memory // (16 * 8))


def _flat(values: Values, draws: slice) -> np.ndarray:
    block = values.read(draws)
    return block.reshape(len(block), values.size)


def common_type(parameter: Sequence[Values]) -> np.dtype:
    return np.result_type(*(values.dtype for values in parameter))


def draw_blocks(values: Values, memory: int) -> Iterator[tuple[slice, np.ndarray]]:
    """(draw, element) blocks of all elements."""
    draws, step = values.stop - values.start, max(1, block_values(memory) // max(1, values.size))
    for start in range(0, draws, step):
        rows = slice(start, min(start + step, draws))
        yield rows, _flat(values, rows)


def one_element(values: Values, position: int, memory: int) -> np.ndarray:
    return np.concatenate([block[:, position].copy() for _, block in draw_blocks(values, memory)])


def element_blocks(parameter: Sequence[Values], width: int, memory: int) -> Iterator[tuple[int, list[np.ndarray]]]:
    """The first element of each block of at most `width`, and every chain's (draw, element) values.

    A store reads a draw whole. So a large parameter is read once, into a temporary file that is read by columns.
    """
    size, dtype, draws = parameter[0].size, common_type(parameter), [one.stop - one.start for one in parameter]
    with spilling(memory // 4) as make:
        matrices = []
        for values, count in zip(parameter, draws, strict=True):
            if isinstance(values.source, np.ndarray) and values.read()[:1].flags.c_contiguous:
                matrices.append(_flat(values, slice(None)))  # a view
                continue
            matrices.append(make((count, size), dtype))
            for rows, block in draw_blocks(values, memory):
                matrices[-1][np.arange(rows.start, rows.stop), 0:size] = block
        wide = width * max(1, memory // 8 // (sum(draws) * dtype.itemsize * width))
        for first in range(0, size, wide):
            slabs = [matrix[:, first : first + wide] for matrix in matrices]
            for start in range(0, slabs[0].shape[1], width):
                yield first + start, [slab[:, start : start + width] for slab in slabs]


def _route(
    read: Callable[[slice], np.ndarray], route: tuple[np.ndarray, np.ndarray], step: int, target: Any, columns: slice
) -> None:
    order = np.argsort(route[0], kind="stable")
    draws, rows = route[0][order], route[1][order]
    edges = [0, *(np.flatnonzero(np.diff(draws // step)) + 1).tolist(), len(draws)]
    for first, last in itertools.pairwise(edges) if len(draws) else ():
        block = read(slice(int(draws[first]), int(draws[last - 1]) + 1))
        for start in range(first, last, step):  # a draw may be taken many times
            some = slice(start, min(start + step, last))
            target[rows[some], columns] = block[draws[some] - draws[first]]


def gather_parameter(parameter: Sequence[Values], routes: Routes, memory: int, make: MakeMatrix) -> Any:
    """The chosen draws as a (draw, element) matrix."""
    size, used = parameter[0].size, [pair for pair in zip(parameter, routes, strict=True) if len(pair[1][0])]
    target = make((sum(len(draws) for draws, _ in routes), size), common_type([values for values, _ in used]))
    for values, route in used:
        step = max(1, block_values(memory) // max(1, size))
        _route(lambda draws, values=values: _flat(values, draws), route, step, target, slice(0, size))  # type: ignore[misc]
    return target


def _log_lik(chain: Chain) -> Matrix:
    if chain.log_lik is None:
        raise InputError(f"{chain.name} holds no log-likelihood; leave out with_log_lik (--with-log-lik)")
    return chain.log_lik


def gather_log_lik(chains: Sequence[Chain], routes: Routes, memory: int, make: MakeMatrix) -> Any:
    """The chosen draws' log-likelihood as a (draw, observation) matrix."""
    used = [(_log_lik(chain), route) for chain, route in zip(chains, routes, strict=True) if len(route[0])]
    count, most = used[0][0].observations, block_values(memory)
    target = make((sum(len(draws) for draws, _ in routes), count), np.dtype(np.float64))
    for matrix, route in used:
        # A store's chunks are deep and narrow.
        width = min(count, max(1, most // 64 // (matrix.width or 1)) * (matrix.width or 1))
        for start in range(0, count, width):
            span = slice(start, min(start + width, count))
            _route(lambda draws, m=matrix, s=span: m.read(draws, s), route, max(1, most // width), target, span)  # type: ignore[misc]
    return target


class _TooLarge(BaseException):
    """It passes through a user's function, whatever that catches."""


class _Metered(Params):
    """Counts the values in each draw of the parameters that are asked for, and reads no more than `most` in all."""

    def __init__(self, chain: Chain, draws: slice, most: float) -> None:
        super().__init__(chain.name, chain.params, draws)
        self._sizes = {name: values.size for name, values in chain.params.items()}
        self._most, self.width = most / max(1, draws.stop - draws.start), 0

    def __getitem__(self, name: str) -> np.ndarray:
        self.width += self._sizes.pop(name, 0)
        if self.width > self._most:
            raise _TooLarge
        if name not in self._read and not super().__getitem__(name).flags.owndata:
            self._read[name] = self._read[name].copy()  # the function may write to it
        return self._read[name]


def _called(function: Function, chain: Chain, rows: slice, most: float) -> tuple[np.ndarray, int]:
    """The function's values, and how many values each draw took."""
    params = _Metered(chain, rows, most)
    values = np.asarray(function(params))
    if values.shape[:1] != (rows.stop - rows.start,):
        raise InputError(
            f"the function returned shape {values.shape} for {'the ' * (most < np.inf)}{rows.stop - rows.start} "
            f"draws of {chain.name}; it must return one value, or one array, for each draw"
        )
    return values, params.width + values[0].size


def in_steps(function: Function, chain: Chain, memory: int) -> Iterator[tuple[slice, np.ndarray]]:
    """A function's values for a chain's draws, in blocks that fit however wide the values are."""
    start, step = 0, 2  # two draws show how much a draw takes
    while start < chain.draws:
        stop = chain.draws if start + step + 1 >= chain.draws else start + step  # squeeze() breaks a lone draw
        values, width = _called(function, chain, slice(start, stop), np.inf)
        yield slice(start, stop), values
        start, step = stop, max(2, block_values(memory) // max(1, width))


def function_blocks(function: Function, chain: Chain, memory: int) -> Iterator[tuple[slice, np.ndarray]]:
    """As `in_steps`, but the function gets all the draws at once unless what it asks for is too large."""
    try:
        whole = _called(function, chain, slice(0, chain.draws), memory // (8 * 8))[0]
    except _TooLarge:
        whole = None
    yield from in_steps(function, chain, memory) if whole is None else [(slice(0, chain.draws), whole)]

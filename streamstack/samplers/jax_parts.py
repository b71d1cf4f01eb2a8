"""For each operation of JAX, which parts of its operands make a part of its output.

A rule gives the part's values, or None if they need the whole operands. `jax_selection.py` applies the rules.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

# For each axis, a position on it, or None for all. The values of a part keep every axis, those chosen with length 1.
Part = tuple[Any, ...]

_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp complex conj
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt igamma igammac imag
    integer_pow is_finite le lgamma log log1p logistic lt max min mul name ne neg nextafter not or polygamma pow real
    regularized_incomplete_beta rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor zeta
"""
_REDUCTIONS = "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum squeeze"
_ALONG_AN_AXIS = "cumlogsumexp cummax cummin cumprod cumsum rev sort split"


def cut(values: Any, part: Part) -> Any:
    import jax.numpy as jnp

    chosen = jnp.asarray(values)[tuple(slice(None) if at is None else at for at in part)]
    return chosen.reshape(_shape(values.shape, part))


def _shape(shape: Iterable[int], part: Part) -> tuple[int, ...]:
    return tuple(length if at is None else 1 for length, at in zip(shape, part, strict=True))


def _spread(axes: Iterable[int], positions: Iterable[Any], rank: int) -> Part:
    return tuple(map(dict(zip(axes, positions, strict=True)).get, range(rank)))


def _other_axes(rank: int, *taken: int) -> list[int]:
    return [axis for axis in range(rank) if axis not in taken]


def _from_parts(work: Any, array: Any, parts: Iterable[Part], **changes: Any) -> Any:
    operands = [work.part(operand, part, array) for operand, part in zip(array.operands, parts, strict=True)]
    return work.apply(array, operands, **changes)


def _elementwise(work: Any, array: Any, part: Part) -> Any:
    return _from_parts(work, array, [part if operand.shape else () for operand in array.operands])


def _reduction(work: Any, array: Any, part: Part) -> Any:
    options, rank = array.equation.params, len(array.operands[0].shape)
    gone = options["axes"] if "axes" in options else options["dimensions"]
    return _from_parts(work, array, [_spread(_other_axes(rank, *gone), part, rank)])


def _independent_but_for(axes: Iterable[int], work: Any, array: Any, part: Part) -> Any:
    """The operation treats each position of the other axes on its own."""
    axes = {axis % len(part) for axis in axes}
    others = tuple(None if axis in axes else at for axis, at in enumerate(part))
    found = _from_parts(work, array, [others if operand.shape else () for operand in array.operands])
    return cut(found, tuple(at if axis in axes else None for axis, at in enumerate(part)))


def _along_an_axis(work: Any, array: Any, part: Part) -> Any:
    options = array.equation.params
    axes = options["dimensions"] if "dimensions" in options else [options.get("axis", options.get("dimension"))]
    return _independent_but_for(axes, work, array, part)


def _of_matrices(work: Any, array: Any, part: Part) -> Any:
    return _independent_but_for((-2, -1), work, array, part)


def _triangular_solve(work: Any, array: Any, part: Part) -> Any:
    """Each column, or each row, of the right-hand side is a system of its own."""
    solved = len(part) - (2 if array.equation.params["left_side"] else 1)
    systems = tuple(None if axis == solved else at for axis, at in enumerate(part))
    found = _from_parts(work, array, [(*part[:-2], None, None), systems])
    return cut(found, _spread([solved], [part[solved]], len(part)))


def _pad(work: Any, array: Any, part: Part) -> Any:
    padded = [axis for axis, widths in enumerate(array.equation.params["padding_config"]) if any(widths)]
    return _independent_but_for(padded, work, array, part)


def _transpose(work: Any, array: Any, part: Part) -> Any:
    return _from_parts(work, array, [_spread(array.equation.params["permutation"], part, len(part))])


def _broadcast(work: Any, array: Any, part: Part) -> Any:
    own = tuple(part[axis] for axis in array.equation.params["broadcast_dimensions"])
    return _from_parts(work, array, [own], shape=_shape(array.shape, part))


def _matching_axes(old: tuple[int, ...], new: tuple[int, ...]) -> Iterator[tuple[list[int], list[int]]]:
    """The shortest runs of two shapes' axes that hold the same entries. Axes of length 1 are in none."""
    waiting = [[axis for axis, length in enumerate(shape) if length > 1] for shape in (old, new)]
    while waiting[0]:
        runs = [waiting[0].pop(0)], [waiting[1].pop(0)]
        while excess := math.prod(old[axis] for axis in runs[0]) - math.prod(new[axis] for axis in runs[1]):
            runs[excess > 0].append(waiting[excess > 0].pop(0))
        yield runs


def _reshape(work: Any, array: Any, part: Part) -> Any:
    old, own = array.operands[0].shape, {}
    if array.equation.params["dimensions"] is not None:
        return None
    for before, after in _matching_axes(old, array.shape):
        if all(part[axis] is None for axis in after):
            continue
        if any(part[axis] is None for axis in after):
            return None
        flat = part[after[0]]
        for axis in after[1:]:
            flat = flat * array.shape[axis] + part[axis]
        for axis in before[:0:-1]:
            flat, own[axis] = divmod(flat, old[axis])
        own[before[0]] = flat
    return _from_parts(work, array, [_spread(own, own.values(), len(old))], new_sizes=_shape(array.shape, part))


def _slice(work: Any, array: Any, part: Part) -> Any:
    options = array.equation.params
    steps = options["strides"] or [None] * len(part)
    spans = list(zip(part, map(slice, options["start_indices"], options["limit_indices"], steps), strict=True))
    own = tuple(None if at is None else span.start + at * (span.step or 1) for at, span in spans)
    return work.part(array.operands[0], own, array)[tuple(span if at is None else slice(None) for at, span in spans)]


def _concatenate(work: Any, array: Any, part: Part) -> Any:
    import jax.numpy as jnp

    axis, found, first = array.equation.params["dimension"], None, 0
    if (at := part[axis]) is None:
        return _elementwise(work, array, part)
    for operand in (operand for operand in array.operands if operand.shape[axis]):
        own = (*part[:axis], jnp.clip(at - first, 0, operand.shape[axis] - 1), *part[axis + 1 :])
        values = work.part(operand, own, array)
        found, first = values if found is None else jnp.where(at >= first, values, found), first + operand.shape[axis]
    return found


def _stack(work: Any, array: Any, part: Part) -> Any:
    axis = array.equation.params["axis"]
    found = _from_parts(work, array, [part[:axis] + part[axis + 1 :]] * len(array.operands))
    return cut(found, _spread([axis], [part[axis]], len(part)))


def _unstack(work: Any, array: Any, part: Part) -> Any:
    axis = array.equation.params["axis"]
    return _from_parts(work, array, [(*part[:axis], None, *part[axis:])])


def _dot(work: Any, array: Any, part: Part) -> Any:
    """Its output has the shared axes, then the first operand's free ones, then the second's."""
    summed, shared = array.equation.params["dimension_numbers"]
    parts, first = [], len(shared[0])
    for operand, own_summed, own_shared in zip(array.operands, summed, shared, strict=True):
        free = _other_axes(len(operand.shape), *own_summed, *own_shared)
        positions = part[: len(own_shared)] + part[first : first + len(free)]
        parts.append(_spread([*own_shared, *free], positions, len(operand.shape)))
        first += len(free)
    return _from_parts(work, array, parts)


def _convolution(work: Any, array: Any, part: Part) -> Any:
    options, rank = array.equation.params, len(part)
    if options["batch_group_count"] != 1:
        return None
    of_input, of_output = options["dimension_numbers"].lhs_spec[0], options["dimension_numbers"].out_spec[0]
    found = _from_parts(work, array, [_spread([of_input], [part[of_output]], rank), (None,) * rank])
    return cut(found, tuple(None if axis == of_output else at for axis, at in enumerate(part)))


def _gather(work: Any, array: Any, part: Part) -> Any:
    """Indexing by arrays. Each start in `indices` gives a window of the table, on the output's `offset_dims`."""
    import jax.numpy as jnp

    (table, indices), axes = array.operands, array.equation.params["dimension_numbers"]
    sizes, rank = list(array.equation.params["slice_sizes"]), len(table.shape)
    of_indices = (*(part[axis] for axis in _other_axes(len(part), *axes.offset_dims)), None)
    starts, later = work.part(indices, of_indices, array), list(part)
    for axis in _other_axes(len(part), *axes.offset_dims):
        later[axis] = None
    shared = getattr(axes, "operand_batching_dims", ())
    own = {
        axis: of_indices[other]
        for axis, other in zip(shared, getattr(axes, "start_indices_batching_dims", ()), strict=True)
    }
    for axis, shown in zip(_other_axes(rank, *axes.collapsed_slice_dims, *shared), axes.offset_dims, strict=True):
        if part[shown] is not None and sizes[axis] == table.shape[axis]:
            own[axis], sizes[axis], later[shown] = part[shown], 1, None
    if work.is_costly(table) and starts.size == starts.shape[-1]:  # a small one is computed once for all observations
        for column, axis in enumerate(axes.start_index_map):
            if axis in axes.collapsed_slice_dims:
                own[axis] = jnp.clip(starts.ravel()[column], 0, table.shape[axis] - 1)
                starts = starts.at[..., column].add(-own[axis])  # one that is out of bounds stays so
    values = work.part(table, _spread(own, own.values(), rank), array)
    found = work.apply(
        array, [values, starts], slice_sizes=tuple(sizes), unique_indices=False, indices_are_sorted=False
    )
    return cut(found, tuple(later))


def _scatter(work: Any, array: Any, part: Part) -> Any:
    """As in `table.at[:, 0].set(column)`, where the updates span the chosen axes."""
    (table, _, updates), axes = array.operands, array.equation.params["dimension_numbers"]
    windows = _other_axes(len(part), *axes.inserted_window_dims, *getattr(axes, "operand_batching_dims", ()))
    spanned = {
        axis: other
        for axis, other in zip(windows, axes.update_window_dims, strict=True)
        if table.shape[axis] == updates.shape[other] and axis not in axes.scatter_dims_to_operand_dims
    }
    chosen = [part[axis] for axis in spanned]
    parts = _spread(spanned, chosen, len(part)), _spread(spanned.values(), chosen, len(updates.shape))
    found = _from_parts(work, array, [parts[0], (None,) * len(array.operands[1].shape), parts[1]])
    return cut(found, tuple(None if axis in spanned else at for axis, at in enumerate(part)))


RULES: dict[str, Callable[[Any, Any, Part], Any]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_REDUCTIONS.split(), _reduction),
    **dict.fromkeys(_ALONG_AN_AXIS.split(), _along_an_axis),
    "broadcast_in_dim": _broadcast,
    "cholesky": _of_matrices,
    "concatenate": _concatenate,
    "conv_general_dilated": _convolution,
    "dot_general": _dot,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "scatter": _scatter,
    "scatter-add": _scatter,
    "slice": _slice,
    "stack": _stack,
    "transpose": _transpose,
    "triangular_solve": _triangular_solve,
    "unstack": _unstack,
}

"""For each operation of PyTensor, which rows of its inputs make some rows of its output.

A rule gives those rows, or None if they need the whole inputs. `pymc_selection.py` applies the rules.
"""

import math
from collections.abc import Sequence
from typing import Any


def _from_rows(graph: Any, variable: Any, axes: Sequence[int | None], index: Any) -> Any:
    """The variable's operation on the rows of its inputs, each along its own axis."""
    node = variable.owner
    inputs = [graph.rows(one, axis, index, variable) for one, axis in zip(node.inputs, axes, strict=True)]
    return node.op.make_node(*inputs).outputs[variable.index]


def _elementwise(graph: Any, variable: Any, axis: int, index: Any) -> Any:
    return _from_rows(graph, variable, [axis] * len(variable.owner.inputs), index)


def _of_blocks(graph: Any, variable: Any, axis: int, index: Any) -> Any:
    """An axis is either one of the batch, or has a name in a signature such as (m,k),(k,n)->(m,n)."""
    from pytensor.tensor.math import Dot

    op, batch = variable.owner.op, variable.owner.op.batch_ndim(variable.owner)
    if axis < batch:
        return _elementwise(graph, variable, axis, index)
    if isinstance(op.core_op, Dot):
        return _from_rows(graph, variable, [axis, None] if axis == batch else [None, axis], index)
    if type(op.core_op).__name__ == "SolveTriangular" and axis == batch + 1:  # each column is a system of its own
        return _from_rows(graph, variable, [None, axis], index)
    return None


def _dot(graph: Any, variable: Any, axis: int, index: Any) -> Any:
    left, right = variable.owner.inputs
    return _from_rows(graph, variable, [0, None] if axis < left.ndim - 1 else [None, right.ndim - 1], index)


def _shuffle(graph: Any, variable: Any, axis: int, index: Any) -> Any:
    return _from_rows(graph, variable, [variable.owner.op.new_order[axis]], index)


def _axes_of(variable: Any) -> list[int]:
    """Those that its operation works along."""
    axes, rank = variable.owner.op.axis, variable.owner.inputs[0].ndim
    return [axis % rank for axis in (range(rank) if axes is None else [axes] if isinstance(axes, int) else axes)]


def _reduction(graph: Any, variable: Any, axis: int, index: Any) -> Any:
    kept = [one for one in range(variable.owner.inputs[0].ndim) if one not in _axes_of(variable)]
    return _from_rows(graph, variable, [kept[axis]], index)


def _along_an_axis(graph: Any, variable: Any, axis: int, index: Any) -> Any:
    return None if axis in _axes_of(variable) else _elementwise(graph, variable, axis, index)


def _join(graph: Any, variable: Any, axis: int, index: Any) -> Any:
    import pytensor.tensor as pt

    inputs = variable.owner.inputs
    joined, inputs = (variable.owner.op.axis, inputs) if inputs[0].ndim else (int(inputs[0].eval()), inputs[1:])
    if joined % variable.ndim == axis:
        return None
    return pt.concatenate([graph.rows(one, axis, index, variable) for one in inputs], joined)


def _unchanged(graph: Any, variable: Any, axis: int, index: Any) -> Any:
    return graph.rows(variable.owner.inputs[0], axis, index, variable)


def _broadcast(graph: Any, variable: Any, axis: int, index: Any) -> Any:
    import pytensor.tensor as pt

    values, shape = variable.owner.inputs[0], list(graph.shapes[variable])
    shape[axis] = index.shape[0]
    return pt.alloc(graph.rows(values, axis - variable.ndim + values.ndim, index, variable), *shape)


def _reshape(graph: Any, variable: Any, axis: int, index: Any) -> Any:
    """Only where the axis comes through it intact."""
    values, new = variable.owner.inputs[0], list(graph.shapes[variable])
    old = graph.shapes[values]
    for own in range(len(old)):
        if old[own] == new[axis] and math.prod(old[:own]) == math.prod(new[:axis]):
            new[axis] = index.shape[0]
            return graph.rows(values, own, index, variable).reshape(new)
    return None


def _indexing(graph: Any, variable: Any, axis: int, index: Any) -> Any:
    """By slices, numbers and arrays of integers, where those that are not slices stand side by side."""
    import pytensor.tensor as pt

    table, *given = variable.owner.inputs
    if (keys := _keys(graph, variable, given)) is None:
        return None
    picking = [at for at, key in enumerate(keys) if not isinstance(key, slice)]
    rank = max((keys[at].ndim for at in picking), default=0)
    if rank and picking[-1] - picking[0] >= len(picking):
        return None
    # For each axis of the output, the table's that it is a slice of, or None for those that the arrays make.
    origins: list[int | None] = [at for at in range(table.ndim) if at not in picking]
    first = picking[0] if picking else 0
    origins[first:first] = [None] * rank
    if (own := origins[axis]) is not None:
        rows = index if keys[own] == slice(None) else pt.arange(graph.shapes[table][own])[keys[own]][index]
        keys = [graph.whole(key, variable) if at in picking else key for at, key in enumerate(keys)]
        keys[own] = slice(None)
        return graph.rows(table, own, rows, variable)[tuple(keys)]
    for at in picking:
        keys[at] = graph.rows(keys[at], axis - first - rank + keys[at].ndim, index, variable)
    if not graph.is_costly(table):  # it is computed once for all observations
        return graph.whole(table)[tuple(keys)]
    own = max(picking, key=graph.shapes[table].__getitem__)
    rows = keys[own].ravel() % graph.shapes[table][own]
    keys[own] = pt.arange(rows.shape[0]).reshape(keys[own].shape, ndim=keys[own].ndim)
    keys[own] = pt.specify_shape(keys[own], [1 if one else None for one in keys[own].type.broadcastable])
    return graph.rows(table, own, rows, variable)[tuple(keys)]


def _assignment(graph: Any, variable: Any, axis: int, index: Any) -> Any:
    """As in `set_subtensor(table[:, 0], column)`, where the new values span the axis."""
    import pytensor.tensor as pt

    table, values, *given = variable.owner.inputs
    keys = _keys(graph, variable, given)
    if keys is None or keys[axis] != slice(None):
        return None
    later_axes = sum(isinstance(key, slice) for key in keys[axis:])
    keys = [key if isinstance(key, slice) else graph.whole(key) for key in keys]
    return pt.inc_subtensor(
        graph.rows(table, axis, index, variable)[tuple(keys)],
        graph.rows(values, values.ndim - later_axes, index, variable),
        set_instead_of_inc=variable.owner.op.set_instead_of_inc,
    )


def _keys(graph: Any, variable: Any, given: Sequence[Any]) -> list[Any] | None:
    """For each axis of the indexed array, a slice or an array of integers. None if there is any other kind of key."""
    from pytensor.tensor import subtensor

    op, keys = variable.owner.op, []
    if hasattr(op, "idx_list") and type(op).__name__ != "AdvancedSubtensor1":
        given = subtensor.indices_from_subtensor(given, op.idx_list)
    for key in given:
        if type(getattr(key, "type", None)).__name__ == "SliceType":  # in earlier versions
            key = slice(*key.owner.inputs) if key.owner else key.data
        if isinstance(key, slice):
            bounds = [getattr(one, "data", one) for one in (key.start, key.stop, key.step)]  # constants as they are
            keys.append(slice(*(graph.whole(one) if hasattr(one, "owner") else one for one in bounds)))
        elif "int" in (dtype := getattr(key.type, "dtype", "")):
            keys.append(key)
        elif dtype == "bool" and (positions := graph.where_true(key)):
            keys += positions
        else:
            return None
    return keys + [slice(None)] * (variable.owner.inputs[0].ndim - len(keys))


# By the names of their classes, which move between PyTensor's modules from version to version.
_RULES = {
    "Blockwise": _of_blocks,
    "Dot": _dot,
    "DimShuffle": _shuffle,
    "IncSubtensor": _assignment,
    "Join": _join,
    "Alloc": _broadcast,
    "Reshape": _reshape,
    **dict.fromkeys(("Elemwise", "LogAddExp", "XLogY", "XLog1PY"), _elementwise),
    **dict.fromkeys(("CAReduce", "Argmax", "LogSumExp"), _reduction),
    **dict.fromkeys(("Softmax", "LogSoftmax", "CumOp"), _along_an_axis),
    **dict.fromkeys(("SpecifyShape", "Unbroadcast", "ViewOp", "CheckAndRaise"), _unchanged),
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), _indexing),
}


def rows_by_rule(graph: Any, variable: Any, axis: int, index: Any) -> Any:
    rule = next((_RULES[kind.__name__] for kind in type(variable.owner.op).__mro__ if kind.__name__ in _RULES), None)
    return rule and rule(graph, variable, axis, index)

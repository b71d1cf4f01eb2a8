"""Compute chosen entries of a JAX function's output, and only the parts of its arrays that those depend on.

The choice is passed back through the traced program, one operation at a time. So the data may be anywhere, and what
the model derives from all of them, such as a mean, is still derived from all.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .jax_parts import RULES, Part, cut
from .jax_tracing import tracing
from .on_demand import Selection, costly_size, coupling_refusal, refusal

# Operations that only call a program, and the names under which they may hold it.
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr", "remat2")
_PROGRAMS = ("jaxpr", "call_jaxpr", "fun_jaxpr")
# Each shape is compiled anew, so all work is done in tiles of these draws by observations.
_ONE_DRAW, _MANY_DRAWS = (1, 8192), (32, 256)
_PARAMETER_VALUES_IN_A_TILE = 1 << 20


@dataclass(eq=False)
class _Array:
    """A parameter, a constant, or an output of the equation's operation."""

    shape: tuple[int, ...]
    varies: bool
    equation: Any = None
    operands: Sequence["_Array"] = ()
    output: int = 0
    constant: Any = None


def _inlined(program: Any, arguments: Sequence[_Array]) -> list[_Array]:
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, constants, strict=True):
        known[variable] = _Array(variable.aval.shape, False, constant=value)

    def array_of(atom: Any) -> _Array:
        if hasattr(atom, "val"):
            return _Array(atom.aval.shape, False, constant=np.asarray(atom.val, atom.aval.dtype))
        return known[atom]

    for equation in jaxpr.eqns:
        operands = list(map(array_of, equation.invars))
        if equation.primitive.name in _CALLS:
            outputs = _inlined(next(equation.params[name] for name in _PROGRAMS if name in equation.params), operands)
        else:
            varies = any(operand.varies for operand in operands)
            shapes = [getattr(variable.aval, "shape", ()) for variable in equation.outvars]
            outputs = [_Array(shape, varies, equation, operands, at) for at, shape in enumerate(shapes)]
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(array_of, jaxpr.outvars))


def _constants_of(output: _Array) -> list[_Array]:
    """Those that meet the parameters directly."""
    seen, waiting = {output: None}, [output]
    while waiting:
        if (array := waiting.pop()).varies:
            waiting += [operand for operand in array.operands if operand not in seen]
            seen |= dict.fromkeys(array.operands)
    return [array for array in seen if not array.varies]


class _Evaluation:
    def __init__(self, known: Mapping[_Array, Any], costly: float) -> None:
        self._wholes, self._costly = dict(known), costly
        # Each part is kept beside its values, so that the ids of its positions stay in use.
        self._parts: dict[tuple[Any, ...], tuple[Part, Any]] = {}

    def is_costly(self, array: _Array) -> bool:
        return array not in self._wholes and math.prod(array.shape) >= self._costly

    def whole(self, array: _Array, user: _Array | None = None) -> Any:
        if array.equation is None:
            return self._wholes.get(array, array.constant)
        if self.is_costly(array):
            raise coupling_refusal((user or array).equation.primitive.name, array.shape)
        if array not in self._wholes:
            self._wholes[array] = self.apply(array, [self.whole(operand, array) for operand in array.operands])
        return self._wholes[array]

    def part(self, array: _Array, part: Part, user: _Array | None = None) -> Any:
        part = tuple(None if length == 1 else at for at, length in zip(part, array.shape, strict=True))
        if all(at is None for at in part):
            return self.whole(array, user)
        if (key := (array, *map(id, part))) not in self._parts:
            rule = RULES.get(array.equation.primitive.name) if array.varies and array.equation else None
            found = rule(self, array, part) if rule else None
            self._parts[key] = part, cut(self.whole(array), part) if found is None else found
        return self._parts[key][1]

    def apply(self, array: _Array, operands: Sequence[Any], **changes: Any) -> Any:
        """The operation that makes the array, on other operands."""
        primitive = array.equation.primitive
        found = primitive.bind(*operands, **{**array.equation.params, **changes})
        return found[array.output] if primitive.multiple_results else found


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    return values[np.minimum(np.arange(length), len(values) - 1)] if len(values) < length else values


def jax_selection(log_lik: Callable[[dict[str, Any]], Any], point: Mapping[str, Any], doubles: bool) -> Selection:
    """`log_lik` gives an (observation,) array for a dict of parameters such as `point`."""
    import jax
    import jax.numpy as jnp

    names = sorted(point)

    def by_position(*values: Any) -> Any:
        return log_lik(dict(zip(names, values, strict=True)))

    with tracing(doubles):
        example = [np.asarray(jnp.asarray(point[name])) for name in names]
        program, whole = jax.make_jaxpr(by_position)(*example), np.asarray(jax.jit(by_position)(*example))
        parameters = [_Array(values.shape, True) for values in example]
        (output,), size = _inlined(program, parameters), sum(values.size for values in example)
        constants, folding = _constants_of(output), _Evaluation({}, math.inf)
        data = [jnp.array(folding.whole(array)) for array in constants]

    def entry(data: list[Any], draw: list[Any], position: Any) -> Any:
        known = dict(zip([*constants, *parameters], [*data, *draw], strict=True))
        try:
            return _Evaluation(known, costly_size(len(whole), size)).part(output, (position,))[0]
        except RecursionError:
            raise refusal("the model is too long a sequence of operations") from None

    tile = jax.jit(jax.vmap(jax.vmap(entry, (None, None, 0)), (None, 0, None)))
    most_draws = min(_MANY_DRAWS[0], max(1, _PARAMETER_VALUES_IN_A_TILE // max(1, size)))

    def function(params: Mapping[str, np.ndarray], index: np.ndarray) -> np.ndarray:
        draws = [np.asarray(params[name], like.dtype) for name, like in zip(names, example, strict=True)]
        found = np.empty((len(draws[0]), len(index)), whole.dtype)
        height, width = _ONE_DRAW if len(found) == 1 else (most_draws, _MANY_DRAWS[1])
        with tracing(doubles):
            for top, left in itertools.product(range(0, len(found), height), range(0, len(index), width)):
                rows = [_padded(values[top : top + height], height) for values in draws]
                place = found[top : top + height, left : left + width]
                values = tile(data, rows, _padded(index[left : left + width], width))
                place[...] = np.asarray(values)[: place.shape[0], : place.shape[1]]
        return found

    return Selection(function, len(whole), dict(zip(names, example, strict=True)), whole)

"""Compute chosen observations of a PyMC model, and only the rows of its arrays that those depend on.

As in `jax_selection.py`, the choice is passed back through the graph, one operation at a time.
"""

import math
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .on_demand import Selection, costly_size, coupling_refusal, refusal
from .pymc_model import Likelihood, pointwise_terms, without_transforms
from .pymc_rows import rows_by_rule


def _evaluated(outputs: Sequence[Any], point: Mapping[Any, np.ndarray]) -> list[np.ndarray]:
    """Once, so it is not worth compiling."""
    import pytensor

    mode = pytensor.compile.Mode("py", None)
    return pytensor.function(list(point), list(outputs), mode=mode, on_unused_input="ignore")(*point.values())


class _Graph:
    """Rebuilds terms with their shapes as numbers, and with all that no parameter affects computed beforehand."""

    def __init__(self, terms: Sequence[Any], point: Mapping[Any, np.ndarray]) -> None:
        import pytensor
        from pymc.logprob.utils import CheckParameterValue
        from pytensor.graph import FunctionGraph
        from pytensor.tensor.shape import Shape

        graph = FunctionGraph(outputs=list(terms), clone=True, copy_inputs=False, copy_orphans=False)
        for node in graph.toposort():
            # A check looks at all observations, and every draw has passed it.
            if isinstance(node.op, CheckParameterValue):
                graph.replace(node.outputs[0], node.inputs[0])
        nodes, self.terms, self._varying = graph.toposort(), graph.outputs, set(point)
        for node in nodes:
            if not isinstance(node.op, Shape) and self._varying.intersection(node.inputs):
                self._varying.update(node.outputs)
        arrays = [one for one in self._varying if isinstance(one, pytensor.tensor.TensorVariable)]
        used = [one for node in nodes if node.outputs[0] in self._varying for one in node.inputs] + self.terms
        constants = list({one: None for one in used if one not in self._varying and hasattr(one.type, "shape")})
        found = _evaluated([one.shape for one in arrays] + constants, point)
        self.shapes = {one: tuple(shape.tolist()) for one, shape in zip(arrays, found, strict=False)}
        self._wholes = {one: one for one in point}
        for one, values in zip(constants, found[len(arrays) :], strict=True):
            self.shapes[one] = values.shape
            # PyTensor would read a large constant again and again as it rewrites the graph.
            is_small = values.size < 100
            self._wholes[one] = (
                one.type.make_constant(values) if is_small else pytensor.shared(values, shape=one.type.shape)
            )
        self.observations = sum(math.prod(self.shapes[term]) for term in self.terms)
        self._costly = costly_size(self.observations, sum(values.size for values in point.values()))
        self._rows: dict[tuple[Any, ...], Any] = {}

    def is_costly(self, variable: Any) -> bool:
        return variable not in self._wholes and math.prod(self.shapes.get(variable, ())) >= self._costly

    def where_true(self, mask: Any) -> list[Any] | None:
        """The positions on each axis of a mask, unless it depends on the parameters."""
        import pytensor

        if mask in self._varying:
            return None
        return [pytensor.shared(positions) for positions in np.nonzero(_evaluated([self.whole(mask)], {})[0])]

    def whole(self, variable: Any, user: Any = None) -> Any:
        if self.is_costly(variable):
            raise coupling_refusal(str((variable if user is None else user).owner.op), self.shapes[variable])
        if variable not in self._wholes and variable in self._varying:
            node = variable.owner
            again = node.clone_with_new_inputs([self.whole(one, variable) for one in node.inputs], strict=False)
            self._wholes.update(zip(node.outputs, again.outputs, strict=True))
        return self._wholes.get(variable, variable)

    def rows(self, variable: Any, axis: int | None, index: Any, user: Any = None) -> Any:
        """The variable at these positions of an axis. One that is broadcast along it, or lacks it, stays whole."""
        import pytensor.tensor as pt

        if axis is None or axis < 0 or variable.type.broadcastable[axis]:
            return self.whole(variable, user)
        if (key := (variable, axis, index)) not in self._rows:
            is_derived = variable.owner and variable in self._varying
            found = rows_by_rule(self, variable, axis, index) if is_derived else None
            found = self.whole(variable)[(*[slice(None)] * axis, index)] if found is None else found
            # Indexing may forget which axes have length 1.
            self._rows[key] = pt.specify_broadcastable(found, *np.flatnonzero(variable.type.broadcastable).tolist())
        return self._rows[key]

    def entries(self, term: Any, positions: Any) -> Any:
        """Of the flattened term. Its longest axis is taken for that of the observations."""
        import pytensor.tensor as pt

        if math.prod(shape := self.shapes[term]) == 1:
            return self.whole(term).ravel()[positions]
        axis = int(np.argmax(shape))
        places = [positions // math.prod(shape[at + 1 :]) % length for at, length in enumerate(shape)]
        rows = self.rows(term, axis, places[axis] if len(shape) > 1 else positions)
        places[axis] = pt.arange(positions.shape[0])
        return rows[tuple(places)] if len(shape) > 1 else rows


def pymc_selection(model: Any, likelihood: Likelihood, whole: np.ndarray, params: Mapping[str, Any]) -> Selection:
    """`whole` and `params` are what a `DrawFunction` gives at some point."""
    import pytensor
    import pytensor.tensor as pt

    model = without_transforms(model)
    inputs = {variable.name: model.rvs_to_values[variable] for variable in model.free_RVs}
    point = {name: np.asarray(params[name], variable.dtype) for name, variable in inputs.items()}
    graph = _Graph(pointwise_terms(model, likelihood), {inputs[name]: values for name, values in point.items()})
    positions, in_use = pt.lvector("positions"), threading.Lock()
    try:
        outputs = [graph.entries(term, positions) for term in graph.terms]
    except RecursionError:
        raise refusal("the model is too long a sequence of operations") from None
    compiled = [pytensor.function([positions, *inputs.values()], one, on_unused_input="ignore") for one in outputs]
    ends = np.cumsum([math.prod(graph.shapes[term]) for term in graph.terms])

    def function(params: Mapping[str, np.ndarray], index: np.ndarray) -> np.ndarray:
        draws = [np.asarray(params[name], variable.dtype) for name, variable in inputs.items()]
        found, terms = np.empty((len(draws[0]), len(index)), whole.dtype), np.searchsorted(ends, index, "right")
        with in_use:
            for term in np.unique(terms):
                columns = np.flatnonzero(terms == term)
                own = index[columns] - (ends[term - 1] if term else 0)
                for row in range(len(found)):
                    found[row, columns] = compiled[term](own, *(values[row, ...] for values in draws))
        return found

    return Selection(function, graph.observations, point, whole)

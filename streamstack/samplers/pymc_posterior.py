"""A PyMC model's densities at any point, for moment matching."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..result.moment_matching import joined, parted
from .pymc_model import DrawFunction, Likelihood


class PymcPosterior:
    """A `moment_matching.Posterior`, on the scale that PyMC samples on."""

    def __init__(self, model: Any, likelihood: Likelihood) -> None:
        import pytensor
        from pytensor.graph.replace import clone_replace

        if model.discrete_value_vars:
            raise InputError(
                f"{model.discrete_value_vars[0].name} is discrete, so its draws cannot be moved; use ss.refit_loo"
            )
        variables = model.free_RVs
        self.names = [variable.name for variable in variables]
        self._value_names = [model.rvs_to_values[variable].name for variable in variables]
        # A transform's bounds may depend on other variables.
        forward = [
            transform.forward(variable, *variable.owner.inputs)
            if (transform := model.rvs_to_transforms[variable])
            else variable
            for variable in variables
        ]
        inputs = [variable.type() for variable in variables]
        outputs = clone_replace(forward, dict(zip(variables, inputs, strict=True)))
        self._forward = pytensor.function(inputs, outputs, on_unused_input="ignore", allow_input_downcast=True)
        self._draw, self._dtype = DrawFunction(model, likelihood), variables[0].dtype
        self._shapes: dict[str, tuple[int, ...]] = {}

    def points(self, params: Mapping[str, np.ndarray]) -> np.ndarray:
        draws = [
            list(map(np.array, self._forward(*draw))) for draw in zip(*(params[n] for n in self.names), strict=True)
        ]
        self._shapes = {name: values.shape for name, values in zip(self._value_names, draws[0], strict=True)}
        return joined([np.array(values) for values in zip(*draws, strict=True)])

    def densities(self, points: np.ndarray, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, found = parted(points.astype(self._dtype), self._shapes), np.empty((2, len(points)))
        for at in range(len(points)):
            log_lik, params = self._draw({name: draws[at, ...] for name, draws in values.items()})
            found[:, at] = params["lp__"], log_lik.take(observations, mode="clip").sum()
        return found[0], found[1]

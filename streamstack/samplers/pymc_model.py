"""What a PyMC model gives for each draw, whichever sampler draws from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, require
from .adapter import chosen_names, scale_remark, single_number_remarks
from .hamiltonian import diagnostics
from .on_demand import pointwise_size


def model_or_context(model: Any) -> Any:
    try:
        return require("pymc", "pymc").modelcontext(model)
    except TypeError as error:
        raise InputError("pass the PyMC model, or call this inside `with model:`") from error


@dataclass(frozen=True)
class Likelihood:
    """The variables whose terms are the log-likelihood, and what the user should know about that choice."""

    names: list[str]
    remarks: tuple[str, ...]

    @classmethod
    def of(cls, model: Any, log_lik: Any) -> "Likelihood":
        chosen = cls._chosen(model, log_lik)
        _refuse_minibatches(model, chosen.names)
        scaled = [name for name in chosen.names if _is_scaled(model, model[name])]
        return cls(chosen.names, chosen.remarks + tuple(scale_remark(f"variable {name}") for name in scaled))

    @classmethod
    def _chosen(cls, model: Any, log_lik: Any) -> "Likelihood":
        observed, potentials, deterministics = (
            [variable.name for variable in group]
            for group in (model.observed_RVs, model.potentials, model.deterministics)
        )
        if log_lik is not None:
            kinds = "observed variables, potentials and deterministics"
            names = chosen_names(log_lik, observed + potentials + deterministics, kinds)
            single = [name for name in names if name not in observed and not model[name].ndim]
            return cls(names, tuple(single_number_remarks(single)))
        if not observed:
            example = f", as in log_lik={potentials!r}" if potentials else " with log_lik="
            raise InputError(
                "the PyMC model has no observed variable; name the potentials or deterministics that hold its "
                f"log-likelihood{example}"
            )
        left_out = (
            f"The log-likelihood leaves out the model's potentials: {', '.join(potentials)}. If they hold "
            f"observations, pass log_lik={observed + potentials!r}. If they are part of the prior, pass "
            f"log_lik={observed!r}, which ends this warning."
        )
        return cls(observed, (left_out,) if potentials else ())


def _refuse_minibatches(model: Any, names: list[str]) -> None:
    from pymc.data import MinibatchOp
    from pytensor import graph

    for name in names:
        term = model[name]
        inputs = graph.ancestors([term, model.rvs_to_values.get(term, term)], blockers=model.free_RVs)
        if any(one.owner and isinstance(one.owner.op, MinibatchOp) for one in inputs):
            raise InputError(
                f"{name} takes a Minibatch, so draws would be scored on different observations; give the model all "
                "its data, without pm.Minibatch and total_size"
            )


def _scale(model: Any, variable: Any) -> Any:
    """The factor by which `total_size` multiplies its log density, or None."""
    from pymc.variational.minibatch_rv import MinibatchRandomVariable, get_scaling

    if variable not in model.observed_RVs or not isinstance(variable.owner.op, MinibatchRandomVariable):
        return None
    return get_scaling(variable.owner.inputs[1:], model.rvs_to_values[variable].shape)


def _is_scaled(model: Any, variable: Any) -> bool:
    scale = _scale(model, variable)
    return scale is not None and scale.eval(mode="FAST_COMPILE") != 1


def without_transforms(model: Any) -> Any:
    # PyMC cannot copy a model that has initial values, which we do not need.
    initial = {variable: value for variable, value in model.rvs_to_initial_values.items() if value is not None}
    model.rvs_to_initial_values.update(dict.fromkeys(initial))
    try:
        return require("pymc.model.transform.conditioning", "pymc").remove_value_transforms(model)
    finally:
        model.rvs_to_initial_values.update(initial)


def _named_values(model: Any) -> dict[str, Any]:
    wanted = {variable.name for variable in (*model.free_RVs, *model.deterministics)}
    return {variable.name: variable for variable in model.unobserved_value_vars if variable.name in wanted}


def pointwise_terms(model: Any, likelihood: Likelihood) -> list[Any]:
    """For each variable of the log-likelihood, its terms as a function of the model's value variables."""
    by_name = _named_values(model)
    densities = [name for name in likelihood.names if name not in by_name]
    terms = model.logp(vars=[model[name] for name in densities], sum=False) if densities else []
    for name, term in zip(densities, terms, strict=True):
        by_name[name] = term if (scale := _scale(model, model[name])) is None else term / scale
    return [by_name[name] for name in likelihood.names]


class DrawFunction:
    """From a point in a model's value variables to its log-likelihood and named parameters."""

    def __init__(self, model: Any, likelihood: Likelihood, constrained: bool = False) -> None:
        """With `constrained`, points hold the variables themselves, not their transforms."""
        if constrained:
            model = without_transforms(model)
        values = {name: variable for name, variable in _named_values(model).items() if name not in likelihood.names}
        pointwise = pointwise_terms(model, likelihood)
        self._deterministics = {variable.name for variable in model.deterministics}
        self._names = [*values, "lp__"]
        self._inputs = [variable.name for variable in model.value_vars]
        outputs = [*values.values(), model.logp(), *pointwise]
        self._function = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")

    def __call__(self, point: Mapping[str, Any], lean: bool = False) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """With `lean`, the deterministics that have a value for each observation are left out."""
        outputs = self._function({name: point[name] for name in self._inputs})
        params = dict(zip(self._names, outputs, strict=False))
        terms = [np.ravel(values) for values in outputs[len(self._names) :]]
        if lean:
            large = pointwise_size(map(len, terms))
            params = {name: one for name, one in params.items() if name not in self._deterministics or one.size < large}
        return np.concatenate(terms), params


def step_diagnostics(stats: list[dict[str, Any]]) -> dict[str, Any]:
    """From the statistics of each step method. With several Hamiltonian steps, no one energy describes the draw."""
    steps = [step for step in stats if "diverging" in step]
    hits = [step["reached_max_treedepth"] for step in steps if "reached_max_treedepth" in step]
    return diagnostics(
        any(step["diverging"] for step in steps) if steps else None,
        any(hits) if hits else None,
        float(steps[0].get("energy", np.nan)) if len(steps) == 1 else None,
    )


def model_labels(model: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    names = {variable.name for variable in (*model.free_RVs, *model.deterministics)}
    dims = {name: dims for name, dims in model.named_vars_to_dims.items() if name in names and None not in dims}
    used = {dim for own in dims.values() for dim in own}
    return dims, {dim: values for dim, values in model.coords.items() if values is not None and dim in used}

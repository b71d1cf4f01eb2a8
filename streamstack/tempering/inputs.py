"""The arguments that the sampling calls share, checked and turned into a model."""

import warnings
from typing import Any

import numpy as np

from ..errors import InputError, require
from ..samplers.jax_tracing import forget_changed_arrays
from ..stats import checks
from .model import Model, from_functions
from .numpyro_model import from_numpyro
from .peaks import MOST_DIMENSIONS, Search


def require_blackjax() -> None:
    require("jax", "blackjax")
    require("blackjax", "blackjax")


def chain_names(name: str, chains: int) -> list[str]:
    return [f"{name}-{index}" for index in range(checks.whole_number(chains, "chains", 1))]


def model_of(densities: dict[str, Any], init: Any, log_lik: Any, model_args: Any, model_kwargs: Any) -> Model:
    """`densities` holds the target and then any base, by argument name. Arguments for a model mean NumPyro."""
    require_blackjax()
    forget_changed_arrays([densities, log_lik, model_args, model_kwargs])
    target, *base = densities.values()
    if model_args is None and model_kwargs is None:
        if init is None or (base and base[0] is None):
            needed = "log_base and init" if base else "init"
            raise InputError(
                f"a log density needs {needed}. For a NumPyro model, pass its arguments as model_args, which may be ()"
            )
        return from_functions(densities, init, log_lik)
    if base and base[0] is not None:
        raise InputError("the base of a NumPyro model is its prior; leave out log_base, or else model_args")
    if not callable(target):
        raise InputError(f"a NumPyro model is a function, not {type(target).__name__}; pass the model, not a kernel")
    model = from_numpyro(target, () if model_args is None else model_args, model_kwargs, init, log_lik, bool(base))
    for remark in model.remarks:
        warnings.warn(remark, stacklevel=3)
    return model


def search_of(model: Model, searches: int | None, starts: Any) -> Search:
    """The starting position is a start of the search too, unless there is to be none."""
    count = None if searches is None else checks.whole_number(searches, "searches", 0)
    own = model.start[None]
    if starts is None:
        return Search(count, own[: count != 0])
    if model.start.size > MOST_DIMENSIONS:
        raise InputError(f"there is no search for modes beyond {MOST_DIMENSIONS} dimensions; leave out starts")
    return Search(count, np.vstack([own, model.flattened(starts)]))


def check_start(model: Model, name: str) -> None:
    value, gradient = model.target_and_gradient(model.start[None])
    if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
        raise InputError(f"{name} or its gradient is not finite at init; start where the density is positive")

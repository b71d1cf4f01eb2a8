"""The arguments of a NumPyro or Pyro model, for its training data and for its held-out data."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..runs.packing import is_instance
from .sites import Site, same_values
from .torch_state import as_numpy

_HOW = 'Give all the held-out data, as in held_out=(x_test, y_test), or by name, as in held_out={"x": ..., "y": ...}.'


def _parameters(model: Any) -> Mapping[str, inspect.Parameter]:
    while hasattr(model, "fn") and hasattr(model, "__enter__"):  # a handler around the model
        model = model.fn
    try:
        return inspect.signature(getattr(model, "forward", model)).parameters
    except (TypeError, ValueError):
        return {}


def has_argument(model: Any, name: str) -> bool:
    return name in _parameters(model)


def _arrays_in(value: Any) -> Iterator[np.ndarray]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if is_instance(value, "torch", "Tensor"):
        yield as_numpy(value.to_dense())
    elif isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
        for part in value:
            yield from _arrays_in(part)
    elif hasattr(value, "columns"):  # a data frame
        yield from (np.asarray(value[column]) for column in value.columns)
    elif isinstance(value, list | tuple) or (
        hasattr(value, "__array__") and "key" not in str(getattr(value, "dtype", ""))
    ):
        yield np.asarray(value)


@dataclass(frozen=True, eq=False)
class ModelCall:
    model: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    held_out: Any
    log_lik: Any

    @classmethod
    def of(cls, model: Any, args: Any, kwargs: dict[str, Any], held_out: Any, log_lik: Any) -> "ModelCall":
        """A model that has an argument `log_lik` gets the option of that name."""
        if log_lik is not None and has_argument(model, "log_lik"):
            return cls(model, args, {**kwargs, "log_lik": log_lik}, held_out, None)
        return cls(model, args, kwargs, held_out, log_lik)

    def scorers(self, pointwise: Callable[..., Any]) -> tuple[Any, Any, tuple[str, ...]]:
        """The library's `Pointwise` for the training data and for any held-out data, and what the user should know."""
        training = pointwise(self.model, self.args, self.kwargs, self.log_lik)
        if self.held_out is None:
            return training, None, tuple(training.remarks)
        try:
            args, kwargs, inherited = self._held_out_arguments()
            held_out = pointwise(self.model, args, kwargs, self.log_lik)
            if unknown := [name for name in held_out.example if name not in training.example]:
                raise InputError(f"its site {unknown[0]} is then neither observed nor among the sampled ones")
            held_out(training.example)
        except Exception as error:
            cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise InputError(f"the model cannot score held_out ({cause.splitlines()[0]}). {_HOW}") from error
        sites = {name: (training.sites.get(name), held_out.sites[name]) for name in held_out.kept}
        return training, held_out, (*training.remarks, *self._training_data_in(sites, inherited))

    def _held_out_arguments(self) -> tuple[tuple[Any, ...], dict[str, Any], dict[str, Any]]:
        """The positional and the keyword arguments, and those among them that are the training data's."""
        by_position = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
        names = [name for name, one in _parameters(self.model).items() if one.kind in by_position]
        if isinstance(self.held_out, Mapping):
            positional = dict(zip(names, self.args, strict=False))
            args = (*(self.held_out.get(name, own) for name, own in positional.items()), *self.args[len(names) :])
            kwargs = {name: own for name, own in {**self.kwargs, **self.held_out}.items() if name not in positional}
            given = {**positional, **self.kwargs}
            return args, kwargs, {name: own for name, own in given.items() if name not in self.held_out}
        args = tuple(self.held_out)
        kwargs = {name: own for name, own in self.kwargs.items() if name not in names[: len(args)]}
        return args, kwargs, kwargs

    def _training_data_in(self, sites: dict[str, tuple[Site | None, Site]], inherited: dict[str, Any]) -> list[str]:
        """Refuses a held-out score that is all of training data, and remarks on one that may partly be."""
        lengths = {length for old, _ in sites.values() if old for length in old.shown.shape if length > 1}
        reused = [
            name for name, own in inherited.items() if any(lengths & set(one.shape[:1]) for one in _arrays_in(own))
        ]
        given = list(_arrays_in(self.held_out))

        def is_of_training(old: Site | None, new: Site) -> bool:
            if old is None or new.values is None or not same_values(old.values, new.values):
                return False
            if any(same_values(new.values.ravel(), one.ravel(), 1e-6) for one in given):
                return False  # the user asked for them
            # A site that observes a constant, such as a residual of 0, has its data elsewhere.
            return bool(reused) or len(np.unique(new.values)) > 1

        stale = [name for name, pair in sites.items() if is_of_training(*pair)]
        if stale and len(stale) == len(sites):
            raise InputError(
                f"held_out has no values for the site {stale[0]}, which would be scored against the training data. "
                f"The model must take them as an argument. {_HOW}"
            )
        if stale:
            return [f"The held-out score includes the training values of {', '.join(stale)}. {_HOW}"]
        return [
            f"The held-out score uses the training data's argument {name}, which has an entry for each observation. "
            "If the held-out data have their own, give it in held_out. If they share it, give it there all the same, "
            "which ends this warning."
            for name in reused
        ]

"""The state of a PyMC step method: its tuning so far, and its random generators."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..runs.protocol import State, UnfitState
from .objects import refilled, taken_apart
from .private_names import forget_pymc_acceptance_rates


def _methods(step: Any) -> Iterator[Any]:
    if hasattr(step, "methods"):
        for method in step.methods:
            yield from _methods(method)
    else:
        yield step


def _changing_fields(value: Any) -> list[str] | None:
    if not dataclasses.is_dataclass(value):
        return None
    fields = [field.name for field in dataclasses.fields(value) if not field.metadata.get("frozen")]
    return [name for name in fields if not isinstance(getattr(value, name), Exception)]


def _identity(method: Any) -> list[str]:
    return [variable.name for variable in method.vars]


def _own_generator(method: Any) -> np.random.BitGenerator | None:
    """A user's own method may leave it out of its `sampling_state`."""
    rng = getattr(method, "rng", None)
    return rng.bit_generator if isinstance(rng, np.random.Generator) else None


def step_state(step: Any) -> list[State]:
    states = []
    for method in _methods(step):
        forget_pymc_acceptance_rates(method)
        own = _own_generator(method)
        tuning = taken_apart(method.sampling_state, _changing_fields)
        states.append({"variables": _identity(method), "tuning": tuning, "rng": own and own.state})
    return states


def restore_step(step: Any, states: list[State]) -> None:
    methods = list(_methods(step))
    if list(map(_identity, methods)) != [state["variables"] for state in states]:
        raise UnfitState("its step methods sample other variables")
    for method, state in zip(methods, states, strict=True):
        try:
            method.sampling_state = refilled(method.sampling_state, state["tuning"])
        except (AssertionError, AttributeError, ValueError) as error:
            raise UnfitState(f"PyMC cannot restore its {type(method).__name__} step ({error})") from error
        if (own := _own_generator(method)) and state["rng"]:
            own.state = state["rng"]

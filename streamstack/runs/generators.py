"""A user's own function, which yields draws, as a `Sampler`."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from .packing import state_checksum
from .protocol import Densities, Report, RunningChain, Sampler, State


def _arguments(function: Any) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def takes_state(function: Any, position: int) -> bool:
    """Whether it has an argument `state` that must be given. One with a default means something else to its author."""
    return any(
        one.name == "state" and one.default is one.empty and one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)
        for one in _arguments(function)[position:]
    )


def call_with_state(function: Any, *arguments: Any, state: State) -> Any:
    by_position = any(one.name == "state" and one.kind is one.POSITIONAL_ONLY for one in _arguments(function))
    return function(*arguments, state) if by_position else function(*arguments, state=state)


def random_state(rng: np.random.Generator) -> State:
    return {"bits": rng.bit_generator.state, "spawned": rng.bit_generator.seed_seq.n_children_spawned}  # type: ignore[attr-defined]


def continued(rng: np.random.Generator, saved: State) -> np.random.Generator:
    """`rng` as it was when `random_state` gave `saved`. It spawns no child a second time."""
    seed = np.random.SeedSequence(**{**rng.bit_generator.seed_seq.state, "n_children_spawned": saved["spawned"]})  # type: ignore[attr-defined]
    later = np.random.default_rng(seed)
    later.bit_generator.state = saved["bits"]
    return later


def _iterator(draws: Any) -> Iterator[Any]:
    if not hasattr(draws, "__next__") and not isinstance(draws, list):
        raise InputError(f"a sampler yields its draws, but this one returned {type(draws).__name__}")
    return iter(draws) if isinstance(draws, list) else draws


class _Chain(RunningChain):
    def __init__(self, draws: Any) -> None:
        self._draws = _iterator(draws)

    def step(self) -> Any:
        if (draw := next(self._draws)) is None:
            raise InputError("the sampler yielded None, which marks a warm-up step only in sampler(rng, state)")
        return draw

    def state(self) -> State:
        return {}

    def densities(self) -> Densities:
        return {}

    def close(self) -> None:
        if hasattr(self._draws, "close"):
            self._draws.close()


class _ChainWithState(_Chain):
    def __init__(self, function: Any, rng: np.random.Generator, saved: State | None) -> None:
        self._rng = continued(rng, saved["rng"]) if saved else rng
        self._state: State = saved["state"] if saved else {}
        self._restored = state_checksum(self.state()) if saved else None
        super().__init__(call_with_state(function, self._rng, state=self._state))

    def step(self) -> Any:
        draw = next(self._draws)
        if self._restored is not None:
            restored, self._restored = self._restored, None
            # A loop that yields before it moves begins with the draw at which it was saved.
            if state_checksum(self.state()) == restored:
                return None
        return draw

    def state(self) -> State:
        return {"state": self._state, "rng": random_state(self._rng)}


class _Function(Sampler):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.state_is_users = takes_state(function, 1)
        self.state_format = "function" if self.state_is_users else None
        self.resumes = not self.state_is_users and any(one.name == "resume" for one in _arguments(function))
        for name in ("kind", "dims", "coords", "runs_in_forks"):
            if hasattr(function, name):
                setattr(self, name, getattr(function, name))
        remarks = getattr(function, "remarks", ())
        self.remarks = (remarks,) if isinstance(remarks, str) else tuple(map(str, remarks))

    def start(self, rng: np.random.Generator, state: State | None, report: Report) -> RunningChain:
        if self.state_is_users:
            return _ChainWithState(self._function, rng, state)
        return _Chain(self._function(rng, **state or {}))

    def definition(self) -> Any:
        return self._function


def as_sampler(sampler: Any) -> Sampler:
    if not callable(sampler):
        raise InputError("sampler must be a function of a random generator that yields draws; pass it uncalled")
    return sampler if isinstance(sampler, Sampler) else _Function(sampler)

"""What a run needs of a sampler: to start a chain, to step it, and to hand over its state."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from streamstack_storage.store import Store

from ..errors import InputError

# All that a chain needs in order to go on, its random state included, in values that `packing` accepts.
State = dict[str, Any]
# The model's value at a state: "log_lik", "held_out", and the prior's terms under any other names.
Densities = dict[str, np.ndarray]
# Says what a chain does before its first draw, and which share of that is done.
Report = Callable[[str, float | None], None]
# A chain's own random stream, and that of the chain whose starting point it takes, which may be itself.
Streams = tuple[np.random.Generator, np.random.Generator]


class UnfitState(Exception):
    """A saved state is not one that this sampler can go on from. The message says why."""


def unheard(doing: str, share: float | None) -> None:
    pass


class RunningChain(ABC):
    # The work that it has done since `Sampler.start`, if it counts that. For many chains as one, it is their mean.
    cost_unit: str = "gradients"
    cost: float = 0
    # Facts for the chain's record, which readers of its draws need.
    notes: Mapping[str, Any] = MappingProxyType({})

    @abstractmethod
    def step(self) -> Any:
        """A draw or a `Block`, or None for a step that gives neither. Raises StopIteration if the chain has ended."""

    @abstractmethod
    def state(self) -> State:
        """The state after the last step. It may share memory with the chain."""

    @abstractmethod
    def densities(self) -> Densities:
        """What `Sampler.densities` would give for the present state."""

    def close(self) -> None:  # noqa: B027 - most chains hold nothing
        pass


class Sampler(ABC):
    # Names the form of its states. It is None if they cannot be saved, and a chain is then replayed from its seed.
    state_format: str | None = None
    # The user's own code fills the state, so a value that cannot be saved is the user's to mend.
    state_is_users = False
    # Without a state, it goes on from {"resume": the parameters of the last draw}, with a new random stream.
    resumes = False
    # What `densities` computes. With the prior too, it alone tells whether the posterior has changed.
    knows_likelihood = knows_prior = False
    runs_in_forks = False
    # The chains that a run adds at one time are started together, and so many neighbours share their starting point.
    vectorized, superchain_size = False, 1
    # Whether its draws hold their log-likelihood. It is None if only they can tell.
    stores_log_lik: bool | None = None
    # In the place of the policy's own, for a sampler that has spaced its draws to suit them.
    policy_defaults: Mapping[str, Any] = MappingProxyType({})
    # What it has chosen by itself. A new chain's record keeps these notes, for `as_in`.
    choices: Mapping[str, Any] = MappingProxyType({})

    # As in `Store.writer`.
    kind: str | None = None
    dims: Mapping[str, Any] = MappingProxyType({})
    coords: Mapping[str, Any] = MappingProxyType({})
    # They become warnings of the run's result.
    remarks: tuple[str, ...] = ()

    @abstractmethod
    def start(self, rng: np.random.Generator, state: State | None, report: Report) -> RunningChain:
        """A new chain, or the one that was saved as `state`. In both cases `rng` is as its seed made it."""

    def start_together(self, streams: Sequence[Streams], state: State | None, report: Report) -> RunningChain:
        """As `start`, for chains that advance as one. Their blocks have shape (draw, chain, ...)."""
        raise InputError("the store's chains were vectorized, and this sampler cannot continue them; name a new store")

    def as_in(self, store: Store) -> "Sampler":
        """This sampler, with the choices under which the store's chains began."""
        return self

    def settings(self) -> dict[str, Any]:
        """The options that a chain cannot change on its way, such as the length of its warm-up."""
        return {}

    def densities(self, rng: np.random.Generator, state: State) -> Densities:
        """The present model's densities at a saved state, if it knows them. The arguments are those of `start`."""
        return {}

    def definition(self) -> Any:
        """What the user made it of, for its fingerprint."""
        return self

    def __call__(self, rng: np.random.Generator) -> Iterator[Any]:
        """The draws of a new chain, for `ChainWriter.record`."""
        with contextlib.closing(self.start(rng, None, unheard)) as chain, contextlib.suppress(StopIteration):
            while True:
                if (draw := chain.step()) is not None:
                    yield draw

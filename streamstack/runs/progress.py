"""How far a chain's sampler has come, and how it is brought back there from a checkpoint."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamstack_storage.chain import Record, StoredChain
from streamstack_storage.checkpoints import CheckpointFile
from streamstack_storage.draws import Arrays, as_arrays, unpack

from ..errors import CorruptStoreError
from .agreement import condensed, length
from .packing import Packed, Unpacker
from .protocol import Densities, Report, RunningChain, Sampler, State, UnfitState, unheard


class Seed(NamedTuple):
    """A chain's random stream is stream number `stream` of its run's `entropy`.

    A bundle has the `size` streams from that one on, and its chains are named by their numbers.
    """

    entropy: int
    stream: int
    size: int = 0

    @classmethod
    def of(cls, record: Record) -> "Seed":
        return cls(int(record.notes["seed"]), record.notes["index"], len(record.members))

    @property
    def members(self) -> list[str]:
        return [f"chain-{index}" for index in range(self.stream, self.stream + self.size)]

    def notes(self) -> dict[str, Any]:
        return {"seed": str(self.entropy), "index": self.stream}

    def leaders(self, superchain_size: int) -> list[int]:
        """For each member, the stream whose starting point it takes."""
        return [index - index % superchain_size for index in range(self.stream, self.stream + self.size)]

    def start(self, sampler: Sampler, state: State | None, report: Report) -> RunningChain:
        if not self.size:
            return sampler.start(self.generator(), state, report)
        pairs = enumerate(self.leaders(sampler.superchain_size), self.stream)
        streams = [(Seed(self.entropy, own).generator(), Seed(self.entropy, first).generator()) for own, first in pairs]
        return sampler.start_together(streams, state, report)

    def generator(self, *branch: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=(self.stream, *branch)))


@dataclass(frozen=True, eq=False)
class Checkpoint:
    number: int
    state: State
    settings: dict[str, Any]
    densities: Densities
    # The draws that the sampler had made, and the last of them that had yet to be stored.
    made: int
    unstored: Arrays


def checkpoints_of(
    stored: StoredChain, sampler: Sampler, seed: Seed, warn: Callable[[str], Any]
) -> Iterator[Checkpoint]:
    """The whole checkpoints that this kind of sampler made of this chain, from the newest on."""
    files, name = stored.checkpoints, stored.record.name
    for number in files.numbers() if sampler.state_format else ():
        try:
            file = files.read(number)
        except CorruptStoreError:
            warn(f"A checkpoint of {name} was damaged, so the chain went on from an earlier point. No draw was lost.")
            continue
        if file is None or (file.content["format"], file.content["seed"]) != (sampler.state_format, seed.notes()):
            continue
        if file.draws <= stored.record.draws:  # a copy of a running store may hold a later one
            unpacker = Unpacker(file.payload)
            yield Checkpoint(number, unpacker.state(file.content["state"]), **unpacker.state(file.content["chain"]))


class Progress:
    """A running chain, with the count of its draws and those of them that wait to be stored."""

    def __init__(self, sampler: Sampler, name: str, seed: Seed, chain: RunningChain, made: int = 0) -> None:
        self.sampler, self.name, self._seed, self._chain = sampler, name, seed, chain
        self.made = made
        self.unstored: Arrays = {}
        # The number of the checkpoint that it went on from.
        self.origin: int | None = None

    @classmethod
    def from_seed(cls, sampler: Sampler, name: str, seed: Seed, report: Report = unheard) -> "Progress":
        return cls(sampler, name, seed, seed.start(sampler, None, report))

    @classmethod
    def from_checkpoint(
        cls, sampler: Sampler, name: str, seed: Seed, checkpoint: Checkpoint, report: Report = unheard
    ) -> "Progress":
        """Raises UnfitState if the sampler has changed too much."""
        now, before = sampler.settings(), checkpoint.settings
        if changed := sorted(name for name in {*now, *before} if now.get(name) != before.get(name)):
            raise UnfitState(f"its option {changed[0]} has changed")
        progress = cls(sampler, name, seed, seed.start(sampler, checkpoint.state, report), checkpoint.made)
        progress.unstored, progress.origin = checkpoint.unstored, checkpoint.number
        return progress

    @classmethod
    def from_last_draw(cls, sampler: Sampler, stored: StoredChain, seed: Seed) -> "Progress":
        had = stored.record.draws
        last = {name: array.values(slice(had - 1, had))[0] for name, array in stored.parameters().items()}
        return cls(
            sampler, stored.record.name, seed, sampler.start(seed.generator(had), {"resume": last}, unheard), had
        )

    @property
    def taken(self) -> int:
        """The position in the chain of the first unstored draw."""
        return self.made - length(self.unstored)

    def step(self) -> bool:
        """False once the sampler has ended. All draws must have been taken, since it may use their memory again."""
        try:
            item = self._chain.step()
        except StopIteration:
            return False
        if item is not None:
            block = as_arrays(self.name, *unpack(self.name, item), bundled=self._seed.size > 0)
            count = length(block)
            self.unstored, self.made = block if count else {}, self.made + count
        return True

    def take(self, most: int) -> Arrays:
        block, self.unstored = self.unstored, {}
        if length(block) <= most:
            return block
        self.unstored = {name: values[most:] for name, values in block.items()}
        return {name: values[:most] for name, values in block.items()}

    def state_size(self) -> int:
        """In bytes. Like `checkpoint`, it raises UnsavableError for a value that a checkpoint cannot hold."""
        return Packed(self._chain.state()).size

    def checkpoint(self, spare: np.ndarray | None = None) -> CheckpointFile:
        """It shares no memory with the chain. `spare` is the payload of an earlier one, which is no longer needed."""
        state = self._chain.state()
        densities: Densities = {}
        with contextlib.suppress(Exception):  # without them, a later run has other ways to tell a change
            densities = condensed(self._chain.densities(), self.sampler)
        own = {"settings": self.sampler.settings(), "densities": densities, "made": self.made}
        packed = Packed(state, {**own, "unstored": self.unstored})
        content = {"format": self.sampler.state_format, "seed": self._seed.notes()}
        content |= dict(zip(("state", "chain"), packed.trees, strict=True))
        return CheckpointFile(self.taken, content, packed.payload(spare))

    def close(self) -> None:
        self._chain.close()

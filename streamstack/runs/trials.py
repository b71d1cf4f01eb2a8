"""What a worker does to compare a sampler with a store. Nothing is stored."""

import contextlib
import pickle
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamstack_storage.chain import StoredChain
from streamstack_storage.draws import Arrays

from . import agreement
from .chain_task import running_user_code
from .progress import Checkpoint, Progress, Seed, checkpoints_of
from .protocol import Densities, Sampler, UnfitState

# A replay goes on for this long after its first draw.
_REPLAY_SECONDS = 2.0


@dataclass(frozen=True)
class Replay:
    # The position in the chain of the first of the draws. It is 0 if they were made from the seed.
    first: int
    draws: Arrays


@dataclass(frozen=True)
class Evaluation:
    # What differs at a checkpoint, in words.
    change: str | None = None
    agrees: bool = False
    # The model raised an error there, which `change` gives.
    has_failed: bool = False


def _checkpoints(stored: StoredChain, sampler: Sampler) -> Iterator[Checkpoint]:
    # A chain that is continued warns of damage itself.
    return checkpoints_of(stored, sampler, Seed.of(stored.record), lambda _: None)


def _before_a_stored_draw(sampler: Sampler, stored: StoredChain) -> Progress:
    """The earliest checkpoint after the warm-up leaves the most draws to compare."""
    name, seed = stored.record.name, Seed.of(stored.record)
    earlier = [one for one in _checkpoints(stored, sampler) if one.made < stored.record.draws]
    for checkpoint in sorted(earlier, key=lambda one: (not one.made, one.made)):
        with contextlib.suppress(UnfitState):
            return Progress.from_checkpoint(sampler, name, seed, checkpoint)
    return Progress.from_seed(sampler, name, seed)


def quickest_to_replay(pickled_sampler: bytes, chains: Sequence[StoredChain]) -> int:
    """The position of the first chain that need not repeat its warm-up, or 0."""
    with running_user_code():
        sampler: Sampler = pickle.loads(pickled_sampler)
        for position, stored in enumerate(chains):
            if any(0 < one.made < stored.record.draws for one in _checkpoints(stored, sampler)):
                return position
    return 0


def replay(sampler: bytes, stored: StoredChain, most: int, most_from_checkpoint: int) -> Replay:
    """Make some of a chain's stored draws again."""
    kept: list[Arrays] = []
    with running_user_code(), contextlib.closing(_before_a_stored_draw(pickle.loads(sampler), stored)) as progress:
        first, deadline = progress.made, float("inf")
        end = min(first + most_from_checkpoint, stored.record.draws) if first else most
        progress.unstored = {}
        while progress.made < end and time.monotonic() < deadline and progress.step():
            if block := progress.take(end - progress.taken):
                kept.append({name: values.copy() for name, values in block.items()})
                deadline = min(deadline, time.monotonic() + _REPLAY_SECONDS)
    return Replay(first, {name: np.concatenate([block[name] for block in kept]) for name in kept[0]} if kept else {})


def _evaluated(sampler: Sampler, stored: StoredChain) -> tuple[Densities, Densities] | None:
    """The densities at the chain's last checkpoint, as they are now and as they were saved."""
    with_densities = (one for one in _checkpoints(stored, sampler) if one.densities)
    if (last := next(with_densities, None)) is None:
        return None
    now = sampler.densities(Seed.of(stored.record).generator(), last.state)
    return agreement.condensed(now, sampler), last.densities


def evaluate(pickled_sampler: bytes, chains: Sequence[StoredChain]) -> Evaluation:
    """Compute the model's densities at the chains' checkpoints, and compare them with the saved ones."""
    agrees = False
    with running_user_code():
        sampler: Sampler = pickle.loads(pickled_sampler)
        for stored in chains:
            where = f"the checkpoint of {stored.record.name}"
            try:
                found = _evaluated(sampler, stored)
            except Exception as error:
                return Evaluation(f"{type(error).__name__} at {where}: {error}".splitlines()[0], has_failed=True)
            if not (found and found[0]):
                continue
            if change := agreement.other_densities(*found, where):
                again = _evaluated(sampler, stored)  # a minibatch or a simulation makes a density random
                return Evaluation(None if again and agreement.other_densities(again[0], found[0], where) else change)
            agrees = True
            if not sampler.knows_prior:  # every chain has the same data
                break
    return Evaluation(agrees=agrees)

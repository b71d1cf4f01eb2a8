"""One chain of a managed run, as it runs on a Dask worker or in a job of its own."""

import contextlib
import enum
import pickle
import sys
import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from streamstack_storage.bundles import SUPERCHAINS_NOTE
from streamstack_storage.chain import StoredChain
from streamstack_storage.draws import DIAGNOSTICS
from streamstack_storage.outages import say
from streamstack_storage.store import Store, files_of
from streamstack_storage.writer import ManagedWriter

from ..chains.cost import COST_NOTE
from ..monitor.job_queue import RETURNS_NOTE
from . import agreement, leaving
from .progress import Progress, Seed, checkpoints_of
from .protocol import Sampler, UnfitState
from .saver import STOP_SECONDS_NOTE, Saver

CHECKPOINT_SECONDS = 60.0
_FIRST_POLL, _SLOWEST_POLL = 0.01, 1.0


class Outcome(enum.Enum):
    ENDED = enum.auto()
    WORKER_DIED = enum.auto()
    # It has left its worker, as it was asked to, or since that is closing.
    LEFT = enum.auto()
    # Its seed no longer gives the stored values.
    OTHER_DRAWS = enum.auto()


class _Unrepeatable(Exception):
    """The seed no longer gives the stored draws, so the chain cannot be continued."""


class _OtherDraws(_Unrepeatable):
    """The same variables have other values."""


@contextlib.contextmanager
def running_user_code() -> Iterator[None]:
    if leaving.own_worker():
        from distributed import secede

        secede()  # gives the worker's thread back, so any number of chains and updates can share it
    try:
        yield
    except SystemExit as error:
        raise RuntimeError(f"the sampler called sys.exit({error.code!r})") from error
    finally:
        sys.stdout.flush()


class Limits(ABC):
    """How far a chain may go."""

    @abstractmethod
    def wanted(self, writer: ManagedWriter) -> int:
        """The draws that it may add now. While there are none, it pauses."""

    @abstractmethod
    def must_end(self, writer: ManagedWriter) -> bool: ...

    def notes(self, has_ended: bool) -> dict[str, Any]:
        """For its record, when it opens and when it ends."""
        return {RETURNS_NOTE: False}


class _Paced(Limits):
    """Pausing at the monitor's target makes a seeded run independent of how fast each chain happens to be."""

    def __init__(self, discard: int, ticket: str) -> None:
        self._discard, self._must_leave = discard, leaving.watcher(ticket)
        self.has_left = False

    def wanted(self, writer: ManagedWriter) -> int:
        return (writer.target_draws or 0) + self._discard - writer.draws

    def must_end(self, writer: ManagedWriter) -> bool:
        writer.orders.outdated = None  # the run withdrew earlier decisions, so any stop is its own
        self.has_left = not writer.should_stop and self._must_leave()
        return self.has_left or writer.should_stop


@dataclass(frozen=True)
class ChainTask:
    sampler: bytes
    store: Store
    name: str
    seed: Seed
    # Marks this launch in the chain's record.
    ticket: str
    # Draws that the monitor does not count.
    discard: int
    checkpoint_seconds: float

    def __call__(self) -> Outcome:
        with leaving.delayed():
            stored = files_of(self.store).chain(self.name)
            # Dask runs a task again when its worker dies. The launcher decides on that: the sampler may be the cause.
            if leaving.is_asked() or (stored and stored.record.notes.get("ticket") == self.ticket):
                return Outcome.WORKER_DIED
            outcome = self.run(limits := _Paced(self.discard, self.ticket))
            return Outcome.LEFT if limits.has_left else outcome

    def run(self, limits: Limits, *remarks: str) -> Outcome:
        sampler: Sampler = pickle.loads(self.sampler)
        with files_of(self.store).open_writer(self.name, sampler.kind, members=self.seed.members) as writer:
            writer.write_labels(sampler.dims, sampler.coords)
            launch = {"ticket": self.ticket, **self.seed.notes(), "unrepeatable": False, STOP_SECONDS_NOTE: None}
            launch |= {} if writer.draws else sampler.choices
            if sampler.superchain_size > 1 and not writer.draws:
                launch[SUPERCHAINS_NOTE] = list(map(str, self.seed.leaders(sampler.superchain_size)))
            writer.add({}, {**launch, **limits.notes(has_ended=False), "remarks": [*sampler.remarks, *remarks]})
            writer.flush()
            return _Run(self, sampler, writer, limits).to_its_end()


class _Run:
    def __init__(self, task: ChainTask, sampler: Sampler, writer: ManagedWriter, limits: Limits) -> None:
        self._task, self._sampler, self._writer, self._limits = task, sampler, writer, limits
        self._stored = writer.committed
        self._cost_before = writer.notes.get(COST_NOTE, None if writer.draws else {})

    def to_its_end(self) -> Outcome:
        writer = self._writer
        try:
            with (
                running_user_code(),
                contextlib.closing(self._start()) as progress,
                contextlib.closing(Saver(progress, writer, self._task.checkpoint_seconds, self._warn)) as saver,
            ):
                has_ended = self._sample(progress, saver)
        except _Unrepeatable as error:
            self._stored.checkpoints.clear()  # any that the replay has made are of other draws
            writer.add({}, {"unrepeatable": True, RETURNS_NOTE: False})
            writer.end("stopped")
            return Outcome.OTHER_DRAWS if isinstance(error, _OtherDraws) else Outcome.ENDED
        except Exception as error:
            if 0 < self._stored.record.draws == writer.draws:  # the next run may fare better
                writer.end("stopped", "".join(traceback.format_exception(error)))
            raise
        writer.add({}, self._limits.notes(has_ended=True))
        writer.end("finished" if has_ended else "stopped")
        return Outcome.ENDED

    def _warn(self, remark: str) -> None:
        if remark not in (remarks := self._writer.notes["remarks"]):
            self._writer.add({}, {"remarks": [*remarks, remark]})
            say(remark)

    def _report(self, doing: str, share: float | None) -> None:
        self._writer.add({}, {"activity": [doing, share]})

    def _start(self) -> Progress:
        sampler, name, seed = self._sampler, self._task.name, self._task.seed
        for checkpoint in checkpoints_of(self._stored, sampler, seed, self._warn):
            try:
                return Progress.from_checkpoint(sampler, name, seed, checkpoint, self._report)
            except UnfitState as error:
                self._warn(f"The sampler cannot use the store's checkpoints, since {error}.")
        if sampler.resumes and self._stored.record.draws:
            return Progress.from_last_draw(sampler, self._stored, seed)
        return Progress.from_seed(sampler, name, seed, self._report)

    def _sample(self, progress: Progress, saver: Saver) -> bool:
        """True if the sampler has ended, and False if it was stopped."""
        had = self._stored.record.draws
        # From a draw on, any continuation is the same chain. From before, one that differs may find another mode.
        must_repeat = not progress.made
        while room := self._room(saver):
            if not progress.unstored:
                began = time.monotonic()
                if not progress.step():
                    return True
                took = time.monotonic() - began
                if notes := progress.notes(self._cost_before):
                    self._writer.add({}, notes)
                if must_repeat and progress.unstored and progress.taken < had:
                    _compare(progress, self._stored)
                saver.after_step(took)
            elif had and progress.taken < had:
                progress.take(had - progress.taken)
            else:
                self._writer.add(progress.take(room))
        # The last step's draws are stored too, since the next run's check needs one that follows a checkpoint.
        if (
            progress.unstored
            and progress.taken == self._writer.draws
            and (room := self._limits.wanted(self._writer)) > 0
        ):
            self._writer.add(progress.take(room))
        saver.save()
        return False

    def _room(self, saver: Saver) -> int:
        """Wait until more draws are wanted, and say how many. 0 means stop."""
        writer, pause = self._writer, _FIRST_POLL
        while not self._limits.must_end(writer):
            if (room := self._limits.wanted(self._writer)) > 0:
                return room
            if pause == _FIRST_POLL:
                writer.flush()
                saver.save()
            time.sleep(pause)
            pause = min(_SLOWEST_POLL, pause * 1.1)
        return 0


def _compare(progress: Progress, stored: StoredChain) -> None:
    """A replay is checked at the first and the last of the stored draws."""
    for draw in {0, stored.record.draws - 1}:
        if progress.taken <= draw < progress.made:
            new = {name: values[draw - progress.taken :] for name, values in progress.unstored.items()}
            old = agreement.stored_draws(stored, slice(draw, draw + 1))
            if not agreement.repeats(new, old):
                raise _OtherDraws
            if old.keys() != new.keys() - (DIAGNOSTICS - old.keys()):
                raise _Unrepeatable

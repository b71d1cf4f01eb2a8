"""One chain of a managed run, as it runs on a Dask worker."""

import contextlib
import enum
import pickle
import sys
import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass

from streamstack_storage.chain import StoredChain
from streamstack_storage.draws import DIAGNOSTICS
from streamstack_storage.outages import say
from streamstack_storage.store import Store, files_of
from streamstack_storage.writer import ManagedWriter

from . import agreement, leaving
from .progress import Progress, Seed, checkpoints_of
from .protocol import Sampler, UnfitState
from .saver import STOP_SECONDS_NOTE, Saver

_FIRST_POLL, _SLOWEST_POLL = 0.01, 1.0


class Outcome(enum.Enum):
    ENDED = enum.auto()
    WORKER_DIED = enum.auto()
    # Its seed no longer gives the stored values.
    OTHER_DRAWS = enum.auto()


class _Unrepeatable(Exception):
    """The seed no longer gives the stored draws, so the chain cannot be continued."""


class _OtherDraws(_Unrepeatable):
    """The same variables have other values."""


@contextlib.contextmanager
def running_user_code() -> Iterator[None]:
    from distributed import secede

    secede()  # gives the worker's thread back, so any number of chains and updates can share it
    try:
        yield
    except SystemExit as error:
        raise RuntimeError(f"the sampler called sys.exit({error.code!r})") from error
    finally:
        sys.stdout.flush()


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
            sampler: Sampler = pickle.loads(self.sampler)
            with files_of(self.store).open_writer(self.name, sampler.kind) as writer:
                writer.write_labels(sampler.dims, sampler.coords)
                launch = {"ticket": self.ticket, **self.seed.notes(), "unrepeatable": False, STOP_SECONDS_NOTE: None}
                writer.add({}, {**launch, "remarks": list(sampler.remarks)})
                writer.flush()
                return _Run(self, sampler, writer).to_its_end()


class _Run:
    def __init__(self, task: ChainTask, sampler: Sampler, writer: ManagedWriter) -> None:
        self._task, self._sampler, self._writer = task, sampler, writer
        self._stored = writer.committed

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
            writer.add({}, {"unrepeatable": True})
            writer.end("stopped")
            return Outcome.OTHER_DRAWS if isinstance(error, _OtherDraws) else Outcome.ENDED
        except Exception as error:
            if 0 < self._stored.record.draws == writer.draws:  # the next run may fare better
                writer.end("stopped", "".join(traceback.format_exception(error)))
            raise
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
                if must_repeat and progress.unstored and progress.taken < had:
                    _compare(progress, self._stored)
                saver.after_step(took)
            elif had and progress.taken < had:
                progress.take(had - progress.taken)
            else:
                self._writer.add(progress.take(room))
        # The last step's draws are stored too, since the next run's check needs one that follows a checkpoint.
        if progress.unstored and progress.taken == self._writer.draws and (room := self._wanted()) > 0:
            self._writer.add(progress.take(room))
        saver.save()
        return False

    def _wanted(self) -> int:
        return (self._writer.target_draws or 0) + self._task.discard - self._writer.draws

    def _room(self, saver: Saver) -> int:
        """Wait until the monitor wants more draws, and say how many. 0 means stop.

        Pausing at the target makes a seeded run independent of how fast each chain happens to be.
        """
        writer, pause = self._writer, _FIRST_POLL
        while not (writer.should_stop or leaving.is_asked()):
            if (room := self._wanted()) > 0:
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

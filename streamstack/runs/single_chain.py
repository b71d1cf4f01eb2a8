"""One chain in the caller's own process, as a job of a batch queue runs it."""

import math
import secrets
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from streamstack_storage.control import CUT_SHORT, WANTS_DRAWS, Orders
from streamstack_storage.store import Store, files_of
from streamstack_storage.writer import ManagedWriter

from ..errors import InputError
from ..monitor.interrupts import deferred_interrupt, termination_as_interrupt
from ..monitor.job_queue import RETURNS_NOTE, is_between_jobs
from .chain_task import ChainTask, Limits, Outcome
from .cluster import pickled
from .generators import as_sampler
from .progress import Seed
from .reruns import SamplerCheck, TrialFailed, refusal


@dataclass
class _Budget(Limits):
    max_draws: int | None
    deadline: float
    is_interrupted: Callable[[], bool]
    status: str | None = None

    def wanted(self, writer: ManagedWriter) -> int:
        return (self.max_draws or sys.maxsize) - writer.draws

    def reached(self, draws: int, orders: Orders) -> str | None:
        orders.refresh()
        if self.max_draws and draws >= self.max_draws:
            self.status = "out_of_draws"
        elif orders.stop:
            cause = orders.status if orders.status in CUT_SHORT else "interrupted"
            self.status = cause if orders.status in WANTS_DRAWS else "stopped"
        elif self.is_interrupted():
            self.status = "interrupted"
        elif time.monotonic() >= self.deadline:
            self.status = "out_of_time"
        return self.status

    def must_end(self, writer: ManagedWriter) -> bool:
        _ = writer.should_stop  # it raises the error of a failed commit
        return bool(self.reached(writer.draws, writer.orders))

    def notes(self, has_ended: bool) -> dict[str, Any]:
        return {RETURNS_NOTE: self.status in CUT_SHORT if has_ended else True}


def _seed(store: Store, name: str, index: int, given: int | None) -> Seed:
    """As in a managed run, a chain keeps its seed, and a new one takes the store's unless it is given another."""
    own = files_of(store).chain(name)
    if own and "ticket" in own.record.notes and (own.record.draws or own.checkpoints.numbers()):
        return Seed.of(own.record)
    if own and own.record.draws:
        raise InputError(f"{name} of {store.path} was not made by run_chain or ss.run; take another index")
    if given is None:
        notes = (chain.record.notes for chain in files_of(store).snapshot())
        given = next((int(one["seed"]) for one in notes if "seed" in one), secrets.randbits(64))
    return Seed(given, index)


def run_single_chain(
    function: Any,
    store: Store,
    index: int,
    seed: int | None,
    max_draws: int | None,
    max_seconds: float | None,
    checkpoint_seconds: float,
) -> str:
    deadline, name, files = time.monotonic() + (max_seconds or math.inf), f"chain-{index}", files_of(store)
    sampler = as_sampler(function).as_in(store)
    packed, stream, stored = pickled(sampler, "the sampler"), _seed(store, name, index, seed), files.chain(name)

    def trial(attempt: Callable[..., Any], calls: Sequence[tuple[Any, ...]], _: float) -> list[Any]:
        try:
            return [attempt(packed, *call) for call in calls]
        except Exception as error:
            raise TrialFailed.by(error) from error

    with termination_as_interrupt(), deferred_interrupt() as interrupt:
        files.create()
        check, budget = SamplerCheck(store, sampler, trial, name), _Budget(max_draws, deadline, interrupt.is_set)
        warning = check.run()
        if stored and stored.record.state == "finished":
            return "ended"
        status = budget.reached(stored.record.draws if stored else 0, Orders(files.backend, name))
        if status and status not in CUT_SHORT:  # a job that is cut short must be waited for, so it opens its chain
            if stored and is_between_jobs(stored.record):
                writer = files.open_writer(name)
                writer.add({}, {RETURNS_NOTE: False})
                writer.end("stopped")
            return status
        task = ChainTask(packed, store, name, stream, uuid.uuid4().hex, 0, checkpoint_seconds)
        outcome = task.run(budget, *filter(None, [warning]))
        check.forget_logs()
    if outcome is Outcome.OTHER_DRAWS and check.must_repeat:
        raise refusal(store, f"the sampler was edited, and the seed of {name} now gives other draws", restarts=False)
    if (stored := files.chain(name)) and stored.record.notes.get("unrepeatable"):
        text = f"{name} cannot be continued, since its seed no longer gives its stored draws"
        warnings.warn(f"{text}. Take random numbers from rng alone, or give the sampler a state.", stacklevel=3)
    return budget.status or "ended"

"""Managed runs: start, pause and stop a sampler's chains on Dask, as the monitor says."""

import itertools
import sys
import time
import traceback
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from streamstack_storage.bundles import bundle_name
from streamstack_storage.chain import StoredChain
from streamstack_storage.pace import Pace
from streamstack_storage.store import Store, files_of

from ..errors import InputError
from ..monitor.interrupts import raise_if_terminated
from ..result.decision import Decision
from ..stats import checks
from ..updater import scheduling
from . import forks, leaving
from .chain_task import CHECKPOINT_SECONDS, ChainTask, Outcome
from .cluster import LocalWorkers, pickled
from .generators import as_sampler
from .managed import Launcher
from .probes import OtherModelError
from .progress import Seed
from .reruns import SamplerCheck, TrialFailed, refusal
from .saver import STOP_SECONDS_NOTE
from .waiting import WaitingChains

STOP_SECONDS = 10.0
# By then, a chain that is still in mid-draw has had its buffer committed.
_COMMIT_SECONDS = 2.5
_QUIET_SECONDS = 15.0
_REPLACEMENT_SECONDS = 30.0


@dataclass
class _Submitted:
    task: ChainTask
    future: Any
    worker: str | None
    # At the last look, its worker was gone and no other had taken it.
    stranded: bool = False
    # The request to leave for `worker`, if it has got one.
    move: Any = None


class DaskLauncher(Launcher):
    continues_chains = True

    def __init__(
        self,
        sampler: Any,
        store: Store,
        seed: int | None,
        client: Any,
        workers: int | None,
        discard: int,
        restart: bool = False,
        checkpoint_seconds: float = CHECKPOINT_SECONDS,
    ) -> None:
        super().__init__(store, seed, restart, discard)
        sampler = as_sampler(sampler) if restart else as_sampler(sampler).as_in(store)
        self.policy_defaults = sampler.policy_defaults
        scheduling.check_client(client)
        self._checkpoint_seconds = checks.number(checkpoint_seconds, "checkpoint_seconds", above=0)
        self._sampler = pickled(sampler, "the sampler")
        self._check = SamplerCheck(store, sampler, self._trial)
        self._client, self._workers = client, workers
        self._is_own_cluster = client is None
        self._may_fork, self._may_move = sampler.runs_in_forks, sampler.state_format is not None
        self._is_vectorized = sampler.vectorized
        self._cluster: LocalWorkers | None = None
        self._running: dict[str, _Submitted] = {}
        self._waiting = WaitingChains(store)
        self._chores = Pace(files_of(store).backend, 0.2)
        self._next_round_of_workers = 0.0
        self._found_draws = self._has_fresh_chains = False
        # The chains that the monitor has given up.
        self._retired: set[str] = set()
        self._last_death: float | None = None

    def prepare(self, max_seconds: float | None) -> None:
        if self._may_fork and self._client is None and forks.is_safe():
            self._connected()  # now, before the monitor has threads or locks
        super().prepare(max_seconds)

    def check_store(self) -> str | None:
        return self._check.run()

    def _trial(self, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]], seconds: float) -> list[Any]:
        futures = [self._connected().submit(partial(function, self._sampler, *call), pure=False) for call in calls]
        try:
            self._await_trial(futures, min(self._deadline, time.monotonic() + seconds))
        except BaseException:
            self._client.cancel(futures)
            self.close()  # Dask cannot end a task that has begun
            raise
        try:
            return [future.result() for future in futures]
        except OtherModelError:
            raise
        except Exception as error:
            raise TrialFailed.by(error) from error

    def _await_trial(self, futures: list[Any], deadline: float) -> None:
        control, notice = files_of(self.store).control, time.monotonic() + _QUIET_SECONDS
        was_stopped, pause = control.stop_request()["all"], 0.01
        while not all(future.done() for future in futures):
            raise_if_terminated()
            if time.monotonic() > deadline:
                raise TrialFailed("the sampler took too long to be compared with them")
            if time.monotonic() > notice:
                notice = float("inf")
                print("Waiting for the sampler's first draws, to compare them with the stored ones.", file=sys.stderr)
            if not was_stopped and control.stop_request()["all"]:
                raise InputError(f"the run was stopped before its sampler was compared with {self.store.path}")
            if self._cluster:
                self._cluster.replace_dead()
            time.sleep(pause := min(1.0, pause * 1.02))

    def _connected(self) -> Any:
        if self._client is None:
            self._cluster = LocalWorkers(self._workers, self._may_fork)
            self._client = self._cluster.client
        return self._client

    def close(self) -> None:
        if self._cluster:
            self._cluster.close()
            self._cluster = self._client = None

    def begin(self, snapshot: Sequence[StoredChain], previous: Decision) -> None:
        super().begin(snapshot, previous)
        self._found_draws = any(chain.record.draws for chain in snapshot)
        for chain in files_of(self.store).written():
            record = chain.record
            self.members[record.name] = record.members
            if set(previous.stop_chains).issuperset(record.members or [record.name]):
                continue
            if "ticket" in record.notes and record.state in ("stopped", "dead", "running"):
                self._waiting.add(chain)
            elif not record.draws and record.state in ("failed", "dead", "stopped"):
                # It failed before its first draw, or was ended as it opened. A new chain takes its name and stream.
                self._names -= {record.name, *record.members}
                if record.members:  # the new bundle may have another size
                    files_of(self.store).backend.remove(chain.folder)

    def remarks(self, decision: Decision) -> tuple[str, ...]:
        remarks = super().remarks(decision)
        if self._last_death is not None:
            cause = "memory" if self._is_own_cluster else "memory or of time"
            remarks += (
                f"A worker process died, and its chains were moved to another. It may have run out of {cause}.",
            )
        if self._found_draws and not self.launched:
            remarks += ("Nothing was sampled: these draws are an earlier run's.",)
        return remarks

    def pending(self) -> set[str]:
        return {chain for name in (*self._running, *self._waiting.seeds) for chain in self.members.get(name) or [name]}

    def poll(self) -> None:
        if self._cluster:
            self._cluster.replace_dead()
        self._tend_workers()
        for name, submitted in list(self._running.items()):
            if submitted.future.done():
                self._collect(name, submitted)
        if self._chores.is_due():
            self._continue_waiting()
            self._check.forget_logs()
        # Continued chains that fail again do not end a run whose other chains are whole.
        if not self._waiting.seeds or self._has_fresh_chains:
            self.raise_if_all_failed()

    def _collect(self, name: str, submitted: _Submitted) -> None:
        del self._running[name]
        try:
            outcome = self._outcome(submitted)
        except OtherModelError:
            raise
        except Exception as error:
            stored = files_of(self.store).chain(name)
            own = stored and stored.record.notes.get("ticket") == submitted.task.ticket and stored.record.error
            self.failures[name] = own or "".join(traceback.format_exception(error))
            self.record_end(name, "failed", self.failures[name])
            return
        if outcome is None:
            self._running[name] = submitted
        elif outcome is Outcome.LEFT and name not in self._retired and (stored := files_of(self.store).chain(name)):
            self._waiting.add(stored)
        elif outcome is Outcome.WORKER_DIED and name not in self._retired:
            self._last_death = time.monotonic()
            if not self._waiting.add_after_death(name, submitted.task.seed):
                self.failures[name] = "its worker process died"
        elif outcome is Outcome.OTHER_DRAWS and self._check.must_repeat:
            raise refusal(self.store, f"the sampler was edited, and the seed of {name} now gives other draws")

    def _continue_waiting(self) -> None:
        if not self._waiting.are_wanted(self.length):
            return
        # Or the other workers would get all the chains, and the new one none.
        is_recent = self._last_death is not None and time.monotonic() < self._last_death + _REPLACEMENT_SECONDS
        if is_recent and self._cluster and not self._cluster.is_complete():
            return
        for name, seed in self._waiting.take_due(self.length, self._running.keys() - self._retired):
            # Once its new task has the lock, a dead chain's old record would look like one that has long been silent.
            self.record_end(name, "stopped")
            self._launch(name, seed)

    def _outcome(self, submitted: _Submitted) -> Outcome | None:
        """None while it is on its way. An outcome dies with its worker, and Dask would wait for it for ever."""
        from distributed import KilledWorker

        try:
            return submitted.future.result(timeout=2)
        except KilledWorker:
            return Outcome.WORKER_DIED
        except TimeoutError:
            if submitted.future.status == "error":
                raise
        if submitted.worker in self._client.nthreads():
            return None
        submitted.future.cancel()
        return Outcome.WORKER_DIED

    def _tend_workers(self) -> None:
        if not self._running or time.monotonic() < self._next_round_of_workers:
            return
        self._next_round_of_workers = time.monotonic() + 1.0
        threads = self._client.nthreads()
        places = {key: worker for worker, keys in self._client.processing().items() for key in keys}
        for one in list(self._running.values()):
            if one.future.key in places and not one.move:
                one.worker = places[one.future.key]
            # If a task's worker dies while there is no other, Dask waits for that very address for ever.
            stranded = bool(threads) and not (one.worker in threads or one.future.done() or one.future.key in places)
            if stranded and one.stranded:
                one.future.cancel()
                self._submit(one.task)
            one.stranded = stranded
        if self._may_move and not self._waiting.seeds:
            self._spread(threads)

    def _spread(self, threads: dict[str, int]) -> None:
        """A queue grants its workers one by one, and the first would keep all the chains."""
        for one in self._running.values():
            load = Counter(other.worker for other in self._running.values())
            if one.move or one.worker not in threads or load[one.worker] <= threads[one.worker]:
                continue
            idlest = min(threads, key=lambda address: (load[address] + 1) / threads[address])
            if (load[idlest] + 1) / threads[idlest] < load[one.worker] / threads[one.worker]:
                one.move = self._client.submit(leaving.ask_to_move, one.task.ticket, workers=[one.worker], pure=False)
                one.worker = idlest

    def obey(self, decision: Decision) -> None:
        stopped = set(decision.stop_chains)
        self._retired = stopped | {name for name, chains in self.members.items() if chains and stopped >= set(chains)}
        self._waiting.drop(self._retired)
        if decision.action == "stop":
            return
        super().obey(decision)
        self._continue_waiting()
        for name, seed in self._new_tasks(decision.add_chains):
            self.members[name] = seed.members
            self._launch(name, seed)
            self._has_fresh_chains = True

    def _new_tasks(self, count: int) -> Iterator[tuple[str, Seed]]:
        indices = dict(self.new_chain() for _ in range(count))
        if not self._is_vectorized:
            yield from ((name, Seed(self.entropy, index)) for name, index in indices.items())
            return
        # A bundle's streams are neighbours, and earlier chains may have left gaps.
        for _, pairs in itertools.groupby(enumerate(indices.values()), lambda pair: pair[1] - pair[0]):
            run = [index for _, index in pairs]
            seed = Seed(self.entropy, run[0], len(run))
            yield bundle_name(seed.members), seed

    def _launch(self, name: str, seed: Seed) -> None:
        self._connected()
        ticket = uuid.uuid4().hex
        self._submit(ChainTask(self._sampler, self.store, name, seed, ticket, self.discard, self._checkpoint_seconds))
        self.launched.append(name)

    def _submit(self, task: ChainTask) -> None:
        # Dask sees no load in a task that has given its thread back, so we spread the chains ourselves.
        load = Counter(one.worker for one in self._running.values())
        threads = self._client.nthreads()
        worker = min(threads, key=lambda address: load[address] / threads[address], default=None)
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        future = self._client.submit(task.__call__, key=f"{task.name}-{uuid.uuid4().hex}", **place)
        self._running[task.name] = _Submitted(task, future, worker)

    def _seconds_to_end(self, name: str) -> float:
        """How long after a stop a chain is waited for. One that hangs must not keep the run from ending."""
        submitted = self._running[name]
        stored = None if submitted.future.done() else files_of(self.store).chain(name)
        notes = stored.record.notes if stored and stored.record.notes.get("ticket") == submitted.task.ticket else {}
        if submitted.future.done() or (stored and notes and stored.record.state != "running"):
            return 0.0
        if notes.get(STOP_SECONDS_NOTE) and name not in self._retired:  # it has work to save
            return STOP_SECONDS + notes[STOP_SECONDS_NOTE]
        return _COMMIT_SECONDS if self._cluster else STOP_SECONDS

    def finish(self) -> None:
        try:
            has_workers = bool(self._running) and self._client.status == "running" and bool(self._client.nthreads())
            began, awaited = time.monotonic(), list(self._running) if has_workers else []
            while awaited := [name for name in awaited if time.monotonic() < began + self._seconds_to_end(name)]:
                time.sleep(0.02 + (time.monotonic() - began) / 10)
        finally:
            if self._cluster:
                self._cluster.close()
            elif self._running:
                self._client.cancel([one.future for one in self._running.values()])
            for name in (*self._waiting.seeds, *(self._running if self._cluster else ())):
                self.record_end(name, "stopped")
            self._check.forget_logs()

"""A store's chains as evidence for the monitor, and their stack."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from streamstack_storage.chain import Record, StoredChain
from streamstack_storage.store import Store, files_of

from ..chains.chain import DifferentObservations
from ..chains.settings import Cuts, Settings
from ..result import trust
from ..updater.record import Stack
from ..updater.scored_chains import NothingToScore
from ..updater.store_updater import StoreUpdater
from .figures import JUDGING, Figures, is_judged_alike
from .job_queue import JobQueue
from .source import ChainSource
from .state import Evidence, State
from .stragglers import ChainState, rate


class StoredChains:
    def __init__(self, store: Store, source: ChainSource, queue: JobQueue, settings: Settings, client: Any) -> None:
        self._queue = queue
        self._files, self._source, self._discard = files_of(store), source, settings.cuts.fixed
        self._judge = StoreUpdater(store, replace(settings, **JUDGING), client, source.paced)
        # The user's own weights, where they are not those that the monitor judges by.
        self._reporter = None if is_judged_alike(settings) else StoreUpdater(store, settings, client, source.paced)
        # Chains that an earlier run left without draws, as after a bug in the sampler. They cost no budget.
        self._empty: set[str] | None = None
        self._options_are_checked = False
        self.snapshot: Sequence[StoredChain] = ()

    @property
    def records(self) -> list[Record]:
        return [chain.record for chain in self.snapshot if chain.record.state != "replaced"]

    def look(self) -> Evidence:
        """All the evidence but the figures, which are costly."""
        pending = self._source.pending()  # first, so that a chain which ends meanwhile is seen with all its draws
        queued = self._source.queued()
        self.snapshot, request = self._files.snapshot(), self._files.control.stop_request()
        records = {record.name: record for record in self.records}
        pending = pending | (absent := self._queue.absent(records.values()))
        if self._queue.is_used:  # a job that has just started is not judged by those that began long ago
            queued = queued | absent | {name for name, record in records.items() if record.first_draw is None}
        if self._empty is None:
            self._empty = {name for name, record in records.items() if not record.draws}
        self._empty -= pending | {name for name, record in records.items() if record.draws or record.state == "running"}
        records |= {name: Record(name, "") for name in sorted(pending - records.keys())}
        chains = tuple(
            ChainState(
                name,
                max(0, record.draws - self._discard * (record.kind != "point")),
                (record.state == "running" or name in pending) and name not in request["chains"],
                name in queued or (record.state != "running" and name in pending),
                record.first_draw and max(0.0, record.first_draw - record.opened),
                rate(record),
            )
            for name, record in records.items()
            if name not in self._empty
        )
        newest = max((chain.record.opened for chain in self.snapshot), default=0.0)
        is_early = 0 <= time.time() - newest < self._source.latecomer_seconds
        return Evidence(chains, stop_requested=request["all"], expects_latecomers=is_early)

    def scored(self, evidence: Evidence, state: State, is_ending: bool) -> Evidence:
        """With the figures of the last look. Raises where there are none, and none can come."""
        can_wait = is_ending or evidence.expects_latecomers
        try:
            figures = self.figures(state)
        except DifferentObservations:  # the chains that have no draws yet may settle which are right
            if can_wait or any(not chain.draws for chain in state.awaited(evidence.chains)):
                return evidence
            raise
        except NothingToScore as error:
            excused = {*error.set_aside, *state.orders.stop_chains}
            is_hopeful = any(chain.live and chain.name not in excused for chain in evidence.chains)
            can_start_afresh = state.inherited and len(evidence.chains) < state.policy.max_chains
            if can_wait or is_hopeful or can_start_afresh or not self.snapshot:
                return replace(evidence, set_aside=tuple(error.set_aside))
            raise
        if not self._options_are_checked:  # now, and not after days of sampling
            self._options_are_checked = True
            trust.check_names(figures.reported, state.policy.parameters)
        return replace(evidence, figures=figures)

    def figures(self, state: State, cuts: Cuts | None = None) -> Figures:
        stack = self._judge.update(self.snapshot, state.orders.floor, earlier=True, cuts=cuts)
        return Figures(stack, state.policy, self._judge.restack, partial(self._reported, self.snapshot))

    def _reported(self, snapshot: Sequence[StoredChain], stack: Stack) -> Stack:
        return self._reporter.update(snapshot, stack.scoring.floor, cuts=stack.cuts) if self._reporter else stack

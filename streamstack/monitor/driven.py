"""A monitor that takes its steps when the user's own loop hands it draws."""

import contextlib
import time
from dataclasses import replace
from typing import Any

from streamstack_storage.draws import Arrays
from streamstack_storage.pace import Pace
from streamstack_storage.store import Store

from ..chains.settings import Settings
from ..errors import InputError
from ..result.decision import Decision
from ..result.result import Result
from . import rule, wording
from .blocks import BlockWriter
from .of_store import MonitorOfStore
from .policy import Policy
from .source import ChainSource

# A step costs as much after one new draw as after many. So the next one waits until the chains have grown by this
# factor, or have doubled while they are too short for any verdict.
_GROWTH = 1.1


class _UsersLoop(ChainSource):
    latecomer_seconds = 0.0


class DrivenMonitor(MonitorOfStore):
    def __init__(
        self, store: Store, policy: Policy | None, client: Any, settings: Settings, labels: dict[str, Any]
    ) -> None:
        super().__init__(store, policy, _UsersLoop(), client, settings)
        with contextlib.ExitStack() as undo:
            self._lock = self._files.lock_for_monitor()
            undo.callback(self._lock.release)
            self._resume()
            self._state = replace(self._state, orders=replace(self._state.orders, stop_chains=()))
            self._store.clear_stop()
            self.blocks = BlockWriter(store, labels)
            undo.pop_all()
        self._decision = wording.decision_of(self._state)
        # Each chain's length at the last step, and the chains that were live then.
        self._judged: dict[str, int] = {}
        self._judged_names: list[str] = []
        self._looks_for_a_stop = Pace(self._files.backend)
        self.remarks: tuple[str, ...] = ()
        self._is_open = True

    def extend(self, arrays: Arrays, chains: Any, superchains: Any) -> Decision:
        if not self._is_open:
            raise InputError("this monitor is closed; to go on, open a new one on the same store")
        if len(next(iter(arrays.values()))):
            self.blocks.add(arrays, chains, superchains)
        was_done = self._all_are_done()
        if was_done or self._is_due():
            self._step()
        # Like `watch`, it ends once no chain is of use, but the user gets one chance to add those that are wanted.
        if self._all_are_done() and (was_done or not self._decision.add_chains):
            return replace(self._decision, action="stop")
        return self._decision

    def _all_are_done(self) -> bool:
        return bool(self.blocks.names) and set(self._decision.stop_chains).issuperset(self.blocks.names)

    def _is_due(self) -> bool:
        policy, draws, names = self._state.policy, self.blocks.draws, self.blocks.names
        if names != self._judged_names or self._state.is_out_of_time(time.monotonic()):
            return True
        if self._looks_for_a_stop.is_due() and self._files.control.stop_request()["all"]:
            return True
        for name in names:
            then, now = (lengths[name] - self._settings.cuts.fixed for lengths in (self._judged, draws))
            due = min(2 * then, policy.min_draws) if then < policy.min_draws else _GROWTH * then
            if now > max(0, then) and now >= min(due, policy.max_draws or due):
                return True
        return False

    def _step(self) -> None:
        self.blocks.flush()
        evidence, now, state = self._chains.look(), time.monotonic(), self._state
        # The user may go on after a stop. And since all chains advance together, a pause makes none of them late.
        orders, verdict = replace(state.orders, stop_all=False), replace(state.verdict, trust=None)
        state = replace(state, orders=orders, verdict=verdict, tracks={})
        evidence = self._chains.scored(evidence, state, evidence.stop_requested or state.is_out_of_time(now))
        self._state = rule.with_chains_ended(rule.step(state, evidence, now)[0], evidence.chains)
        self._judged, self._judged_names = dict(self.blocks.draws), self.blocks.names
        self._announce()

    def _announce(self) -> None:
        self._decision = wording.decision_of(self._state)
        if self._is_open:
            self._lock.confirm("the monitor's lock")
            self._decision = self._publish(self._decision)

    def result(self) -> Result:
        if not any(self.blocks.draws.values()):
            raise InputError("there is no result yet, since the monitor has been given no draws")
        if self._judged != self.blocks.draws:
            self._step()
        figures = self._state.verdict.figures or self._chains.figures(self._state)  # the second says why there are none
        return self._result(figures.reported, self._decision, self.remarks)

    def close(self) -> None:
        if not self._is_open:
            return
        try:
            self.blocks.close()
            if self._state.verdict.status == "sampling" and self._state.verdict.figures:
                self._state = rule.with_chains_ended(self._state, ())
                self._announce()
        finally:
            self._is_open = False
            self._lock.release()

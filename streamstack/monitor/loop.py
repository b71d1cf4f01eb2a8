"""The monitor's loop: look at the store, take a step of the rule, and tell the chains."""

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from streamstack_storage.chain import Record
from streamstack_storage.pace import Pace
from streamstack_storage.store import Store

from ..chains.settings import Settings
from ..errors import InputError
from ..result.decision import Decision
from ..result.result import Result
from ..stats import checks
from ..updater import scheduling
from ..updater.scored_chains import NothingToScore
from . import rule, verdicts, wording
from .interrupts import deferred_interrupt
from .job_queue import JobQueue
from .of_store import MonitorOfStore
from .policy import Policy
from .source import ChainSource
from .state import Evidence

# The monitor rests this many times as long as it works, so that the samplers get most of the processor. Scores in the
# middle of a round are only for show.
_REST, _REST_IN_A_ROUND = 2, 20
# Working out the result takes about as long as this many earlier scorings. It may overrun a budget by so many seconds.
_SCORINGS_TO_END, _LATE_SECONDS = 12, 2.0


class OutOfTimeWithoutDraws(InputError):
    """A later run may get further."""


@dataclass(frozen=True)
class Update:
    """One pass of the loop. There is no result until some chain has draws."""

    result: Result | None
    decision: Decision
    records: Sequence[Record]


@dataclass(frozen=True)
class Rest:
    """A pause that grows with the work before it."""

    until: float = -float("inf")
    last_work: float = 0.0

    def after(self, began: float, now: float, factor: float, least_seconds: float = 0.0) -> "Rest":
        usual = min(now - began, self.last_work)  # a single slow piece of work may be compilation
        return Rest(now + max(least_seconds, factor * usual), now - began)


class MonitorLoop(MonitorOfStore):
    def __init__(
        self,
        store: Store,
        policy: Policy | None,
        source: ChainSource,
        client: Any,
        interval: float,
        show: Callable[[Update], None] | None,
        settings: Settings,
        queue: JobQueue | None = None,
    ) -> None:
        super().__init__(store, policy, source, client, settings, queue)
        self._show, self._interval = show, checks.number(interval, "interval", above=0)
        self._scoring_rest = Rest()

    def run(self) -> Result:
        with contextlib.closing(self._source):
            self._source.prepare(self._state.policy.max_seconds)
            with scheduling.waiting_for_workers_until(lambda: self._state.orders.stop_all or self._must_end()):
                lock = self._files.lock_for_monitor()
                try:
                    return self._final_result(self._run(lambda: lock.confirm("the monitor's lock")))
                finally:
                    lock.release()

    def _run(self, confirm_lock: Callable[[], None]) -> Decision:
        self._resume()
        decision = wording.decision_of(self._state)
        if self._source.managed:
            self._store.clear_stop()
            decision = self._publish(decision)
        try:
            self._source.begin(self._files.snapshot(), decision)
            self._queue.begin()
            with deferred_interrupt() as interrupt, self._files.backend.patience.interrupted_by(interrupt.is_set):
                return self._loop(confirm_lock, interrupt.is_set)
        except BaseException as error:
            interrupted = isinstance(error, KeyboardInterrupt)
            cause = "Interrupted." if interrupted else f"Ended by an error: {error}".splitlines()[0].rstrip(".?") + "."
            self._state = rule.ended(self._state, "interrupted")
            decision = wording.decision_of(self._state, cause=cause)
            if self._source.managed:  # other people's chains go on without their monitor
                decision = self._publish(decision)
            if not interrupted:
                raise
            return decision
        finally:
            self._source.finish()
            self._queue.finish()

    def _must_end(self) -> bool:
        return self._state.is_out_of_time(time.monotonic()) or self._files.control.stop_request()["all"]

    def _loop(self, confirm_lock: Callable[[], None], interrupted: Callable[[], bool]) -> Decision:
        rest, pace, judged, outage = Rest(), Pace(self._files.backend), None, self._files.backend.patience.failed_at
        while True:
            if interrupted():
                raise KeyboardInterrupt
            evidence = self._look(time.monotonic() >= rest.until) if pace.is_due() else None  # a bucket charges for it
            if evidence is None:
                time.sleep(self._seconds_between_looks())
                continue
            began = time.monotonic()
            if outage != (outage := self._files.backend.patience.failed_at):  # it makes no chain late
                self._state = replace(self._state, round_started=began)
            before = self._state = rule.observed(self._state, evidence.chains, began)
            facts = evidence, before.late, before.hung, [chain.record.state for chain in self._chains.snapshot]
            # A changed order is judged again even if no chain moves.
            is_news = (facts, replace(before.orders, add_chains=0)) != judged or before.is_out_of_time(began)
            is_urgent = evidence.stop_requested or before.is_out_of_time(began)
            is_urgent |= before.paced and is_news and not before.round_is_open(evidence.chains)
            if not (is_urgent or began >= rest.until):
                time.sleep(self._seconds_between_looks())
                continue
            if is_news:
                self._step(evidence)
                judged = facts, replace(before.orders, add_chains=0)
            is_over = self._state.orders.stop_all or self._nothing_to_watch(evidence)
            if is_over and self._state.verdict.figures:
                self._state = rule.with_chains_ended(self._state, evidence.chains)
            confirm_lock()
            decision = self._publish(wording.decision_of(self._state, self._source.why_no_draws(self._store)))
            if is_news:
                self._source.obey(decision)
                self._queue.submit(decision.add_chains, self._chains.records)
            figures = self._state.verdict.figures if self._show else None
            shown = self._result(figures.reported, decision) if figures else None
            rest = rest.after(began, time.monotonic(), _REST, self._interval)
            if self._show:
                self._show(Update(shown, decision, [chain.record for chain in self._chains.snapshot]))
            if is_over:
                return decision

    def _look(self, is_rested: bool) -> Evidence | None:
        """Paced chains are looked at often, since they may all be waiting for the monitor."""
        self._source.poll()
        self._queue.poll()
        is_due = (is_rested or self._source.paced) and not self._source.is_behind()
        return self._chains.look() if is_due or self._must_end() else None

    def _step(self, evidence: Evidence) -> None:
        state, began = self._state, time.monotonic()
        is_ending = evidence.stop_requested or state.is_out_of_time(began)
        if (
            state.verdict.figures
            and state.round_is_open(evidence.chains)
            and began < self._scoring_rest.until
            and not is_ending
        ):
            evidence = replace(evidence, figures=state.verdict.figures)
        else:
            evidence = self._chains.scored(evidence, state, is_ending)
            if state.verdict.figures:  # the first scoring may be compilation
                kept = _SCORINGS_TO_END * (time.monotonic() - began) - _LATE_SECONDS
                state = replace(state, seconds_kept=max(0.0, kept))
            self._scoring_rest = self._scoring_rest.after(began, time.monotonic(), _REST_IN_A_ROUND)
        self._state = rule.step(state, evidence, began)[0]
        if self._state.round_started != state.round_started:  # the chains learn of the round only now
            self._state = replace(self._state, round_started=time.monotonic())

    def _seconds_between_looks(self) -> float:
        """The end of a long round need not be seen at once."""
        patience = min(0.5, (time.monotonic() - self._state.round_started) / 50) if self._source.paced else 0.0
        return min(self._interval, max(0.05, patience))

    def _nothing_to_watch(self, evidence: Evidence) -> bool:
        records = [chain.record for chain in self._chains.snapshot]
        if self._state.managed or not records or evidence.expects_latecomers:
            return False
        return not (any(record.state == "running" for record in records) or any(c.live for c in evidence.chains))

    def _final_result(self, decision: Decision) -> Result:
        judged, cuts = self._state.verdict.figures, self._settings.cuts
        self._chains.snapshot = self._files.snapshot()
        try:
            # The chains may have drawn on, but the cuts stay those that the store remembers.
            stack = self._chains.figures(
                self._state, replace(cuts, burn_in=decision.burn_in) if cuts.automatic else cuts
            ).reported
        except NothingToScore as error:
            if decision.status == "interrupted":
                raise KeyboardInterrupt from None
            hint = (
                ". Run it again to go on." if self._source.continues_chains and decision.status == "out_of_time" else ""
            )
            kind = OutOfTimeWithoutDraws if decision.status == "out_of_time" else InputError
            raise kind(f"{decision.reason} There is no result: {error}{hint}") from None
        if decision.converged and judged:
            again = verdicts.verdict_on(stack, decision, self._basis(judged.stack))
            if (again.status, again.parameters_reason) != (decision.status, decision.parameters_reason):
                stops = {"action": "stop", "stop_chains": decision.stop_chains, "target_draws": decision.target_draws}
                decision = replace(again, **stops)  # type: ignore[arg-type]
        if self._source.managed or decision.status != "interrupted":
            decision = self._publish(decision, stack)
        return self._result(stack, decision, self._source.remarks(decision))

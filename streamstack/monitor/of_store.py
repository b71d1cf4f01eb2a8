"""What a monitor keeps and publishes, whether its own loop drives it or the user's does."""

import time
from typing import Any

from streamstack_storage.store import Store, files_of

from ..chains.settings import DEFAULT_MIN_DRAWS, Settings
from ..errors import InputError
from ..result.decision import Decision
from ..result.result import Result
from ..updater.record import Stack
from . import verdicts
from .job_queue import JobQueue
from .journal import Journal
from .policy import Policy
from .source import ChainSource
from .state import State
from .stored_chains import StoredChains


class MonitorOfStore:
    def __init__(
        self,
        store: Store,
        policy: Policy | None,
        source: ChainSource,
        client: Any,
        settings: Settings,
        queue: JobQueue | None = None,
    ) -> None:
        if not isinstance(policy, Policy | None):
            raise InputError(f"policy must be an ss.Policy, not {type(policy).__name__}")
        self._store, self._files, self._source, self._settings = store, files_of(store), source, settings
        self._queue = queue or JobQueue(store)
        self._chains = StoredChains(store, source, self._queue, settings, client)
        floor = settings.min_draws or DEFAULT_MIN_DRAWS
        adds_chains = source.managed or self._queue.submits
        self._state = State.opening(policy or Policy(), floor, time.monotonic(), adds_chains, source.paced)

    def _resume(self) -> None:
        """Take over from the store's last monitor, once its lock is ours."""
        self._files.backend.take_over("cache")
        self._journal = Journal(self._store)
        self._state = self._journal.resumed(self._state)

    def _basis(self, stack: Stack | None) -> verdicts.Basis:
        return verdicts.Basis.of(self._state.policy, self._state.managed, self._settings, stack)

    def _publish(self, decision: Decision, stack: Stack | None = None) -> Decision:
        figures = self._state.verdict.figures
        stack = stack or (figures.stack if figures else None)
        return self._journal.publish(decision, self._basis(stack), stack.mode_names if stack else [])

    def _result(self, stack: Stack, decision: Decision, remarks: tuple[str, ...] = ()) -> Result:
        history, min_ess = tuple(self._journal.history), self._state.policy.min_ess
        judge = verdicts.Judge(self._state.policy, self._state.managed, decision.converged)
        return Result(stack, decision, history, remarks, min_ess, decision.status == "sampling", _judge=judge)

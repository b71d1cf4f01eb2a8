"""Messages between a monitor and the chains: decisions and stop requests."""

import json
import math
import time
from collections.abc import Iterator
from typing import Any

from . import documents
from .backend import Backend
from .outages import may_pass, single_attempt
from .pace import Pace

LATEST_DECISION = "monitor/decision.json"
_STOP = "monitor/stop.json"
_HISTORY = "monitor/history"
_PAGE_LENGTH = 50
_LONGEST_REST = 5.0
# A monitor that ends with one of these statuses still wants draws: it was cut short, or the chains were.
CUT_SHORT = ("out_of_time", "interrupted")
WANTS_DRAWS = (*CUT_SHORT, "ended")


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def _read(backend: Backend, key: str) -> Any:
    # These files advise, and the next decision replaces them: a damaged one must not end a sampler.
    try:
        return json.loads(backend.read(key) or b"null", parse_float=_finite)
    except ValueError:
        return None


class Control:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def latest_decision(self) -> dict[str, Any] | None:
        decision = _read(self._backend, LATEST_DECISION)
        if not isinstance(decision, dict):
            return None
        checksum = decision.pop("crc32c", None)
        return decision if checksum in (None, documents.checksum(decision)) else None

    def faults(self) -> list[str]:
        if self._backend.read(LATEST_DECISION) is None or self.latest_decision() is not None:
            return []
        return [f"{self._backend.root}: {LATEST_DECISION} is damaged, and is ignored; the next monitor replaces it"]

    def _pages(self) -> list[str]:
        return sorted(name for name in self._backend.list(_HISTORY) if name.removesuffix(".json").isdigit())

    def history(self) -> Iterator[dict[str, Any]]:
        for page in self._pages():
            yield from _read(self._backend, f"{_HISTORY}/{page}") or []

    def publish(self, decision: dict[str, Any]) -> None:
        self._backend.write(LATEST_DECISION, documents.encode(documents.sealed(decision)))

    def remember(self, decision: dict[str, Any]) -> None:
        """Only the holder of the monitor's lock calls this."""
        number = max((int(page.removesuffix(".json")) for page in self._pages()), default=0)
        page = _read(self._backend, f"{_HISTORY}/{number:08d}.json") or []
        if len(page) >= _PAGE_LENGTH:
            number, page = number + 1, []
        self._backend.write(f"{_HISTORY}/{number:08d}.json", documents.encode([*page, decision]))

    def stop_request(self) -> dict[str, Any]:
        """`all` says whether the whole run is to stop; `chains` names single chains."""
        request = _read(self._backend, _STOP)
        return {"all": False, "chains": [], **(request if isinstance(request, dict) else {})}

    def request_stop(self, chains: list[str] | None) -> None:
        request = self.stop_request()
        if chains is None:
            request["all"] = True
        else:
            request["chains"] = sorted({*request["chains"], *chains})
        self._backend.write(_STOP, documents.encode(request))

    def clear_stop(self) -> None:
        self._backend.remove(_STOP)
        self.withdraw_decision()

    def withdraw_decision(self) -> None:
        decision = self.latest_decision()
        if decision:
            self.publish({**decision, "withdrawn": True})


class Orders:
    """What one chain has been told. Chains that advance together stop once all of them are told to.

    It looks at the store at most ten times a second.
    """

    def __init__(self, backend: Backend, *chains: str) -> None:
        self._control = Control(backend)
        standing = self._control.latest_decision() or {}
        # Such a stop was meant for the chains that ran at the time.
        self.outdated = standing.get("time") if standing.get("status") in WANTS_DRAWS else None
        self._chains = set(chains)
        self._pace = Pace(backend, 0.1)
        self._next_look = 0.0
        self.stop = False
        # The monitor's status, if it stopped all chains and this one only for that reason.
        self.status: str | None = None
        self.target_draws: int | None = None

    def refresh(self) -> None:
        now = time.monotonic()
        if self.stop or now < self._next_look:
            return
        longest_rest = _LONGEST_REST
        try:
            with single_attempt():
                self._look()
        except OSError as error:  # during an outage, the last orders stand
            if not may_pass(error):
                raise
            longest_rest = 12 * _LONGEST_REST
        # On a slow file system, looking must stay a small share of the sampler's time.
        ended = time.monotonic()
        self._next_look = ended + max(self._pace.seconds(), min(longest_rest, 20 * (ended - now)))

    def _look(self) -> None:
        request = self._control.stop_request()
        decision = self._control.latest_decision() or {}
        if decision.get("withdrawn"):
            decision = {}
        self.target_draws = decision.get("target_draws")
        is_named = request["all"] or self._chains <= {*request["chains"], *decision.get("stop_chains", ())}
        stops_all = decision.get("action") == "stop" and (
            self.outdated is None or decision.get("time") != self.outdated
        )
        self.stop, self.status = is_named or stops_all, decision.get("status") if stops_all and not is_named else None

"""Chains save themselves and leave their worker when that is asked to end, or when they are wanted on another.

A batch scheduler signals every process of a job, and not only the one that runs the monitor.
"""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from ..monitor.interrupts import TERMINATION_SIGNALS

# A chain may hang.
_LONGEST_WAIT = 120.0

_asked = threading.Event()
_open_chains: set[object] = set()
_tickets_to_move: set[str] = set()


def own_worker() -> Any:
    """The Dask worker whose task this is, or None."""
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            return sys.modules["distributed"].get_worker()
    return None


def ask_to_move(ticket: str) -> None:
    _tickets_to_move.add(ticket)


def watcher(ticket: str) -> Callable[[], bool]:
    """Tells the calling task whether it must leave. Dask lets a task's thread run on after its worker has closed."""
    worker = own_worker()
    closing = ("closing_gracefully", "closing", "closed", "failed")
    return lambda: is_asked() or ticket in _tickets_to_move or bool(worker and worker.status.name in closing)


def is_asked() -> bool:
    return _asked.is_set()


@contextlib.contextmanager
def delayed() -> Iterator[None]:
    """The worker outlives this block. If it is leaving, the block never returns, so Dask sees a worker's death."""
    _open_chains.add(token := object())
    try:
        yield
    finally:
        _open_chains.remove(token)
        if is_asked():
            time.sleep(2 * _LONGEST_WAIT)


def _leave() -> None:
    _asked.wait()
    deadline = time.monotonic() + _LONGEST_WAIT
    while _open_chains and time.monotonic() < deadline:
        time.sleep(0.02)
    os._exit(0)


def _ask(*_: object) -> None:
    if not is_asked():
        _asked.set()


def _forget_signals() -> None:
    for number in TERMINATION_SIGNALS:
        signal.signal(number, signal.SIG_DFL)


def on_signals() -> None:
    """Only our own workers call this, in their main thread."""
    threading.Thread(target=_leave, daemon=True, name="streamstack-leaving").start()
    for number in TERMINATION_SIGNALS:
        signal.signal(number, _ask)
    if hasattr(os, "register_at_fork"):  # a sampler's own pool of processes ends them with SIGTERM
        os.register_at_fork(after_in_child=_forget_signals)

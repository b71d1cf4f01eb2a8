"""Hold a first Ctrl-C until a safe point. In mid-import or mid-compilation it would break the final result."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from contextvars import ContextVar

from ..updater.scheduling import waiting_for_workers_until

# What a batch scheduler sends before it kills a job. Windows lacks the second.
TERMINATION_SIGNALS = tuple(getattr(signal, name) for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name))

_TERMINATION: ContextVar[threading.Event | None] = ContextVar("termination", default=None)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def termination_as_interrupt() -> Iterator[None]:
    """Within this block, SIGTERM and SIGUSR1 count as a first Ctrl-C, unless the program handles them itself.

    They never count as a second, since a scheduler may send several while the chains are being saved.
    """
    asked = threading.Event()
    taken = [one for one in TERMINATION_SIGNALS if _is_main_thread() and signal.getsignal(one) == signal.SIG_DFL]
    has_come = False

    def note(*_: object) -> None:
        nonlocal has_come
        if not has_come:  # a second signal inside `set` would wait for its lock for ever
            has_come = True
            asked.set()

    token = _TERMINATION.set(asked)
    for number in taken:
        signal.signal(number, note)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        _TERMINATION.reset(token)


def raise_if_terminated() -> None:
    """For long waits before the monitor's loop begins."""
    if (asked := _TERMINATION.get()) and asked.is_set():
        raise KeyboardInterrupt


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """The event is set by the first Ctrl-C. A second one interrupts at once."""
    asked = _TERMINATION.get() or threading.Event()
    is_ours = _is_main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler

    def defer(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        asked.set()

    if is_ours:
        signal.signal(signal.SIGINT, defer)
    try:
        with waiting_for_workers_until(asked.is_set):
            yield asked
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)

"""Run tasks on Dask, on local threads or a `distributed` client, and hand over each outcome as it comes."""

import contextlib
import itertools
import queue
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any

from ..errors import InputError

# A task, and what to do with its outcome. Outcomes are handled one at a time.
Job = tuple[Callable[[], Any], Callable[[Any], None]]

_IS_OVER: ContextVar[Callable[[], object]] = ContextVar("is_over", default=lambda: False)
# How often a waiting update counts the cluster's workers.
_COUNT_SECONDS = 0.5
# The longest wait for an outcome, between looks at anything else.
_WAIT_SECONDS = 0.05


def check_client(client: Any) -> None:
    if client is not None and not hasattr(client, "submit"):
        raise InputError(f"client must be a dask.distributed Client, not {type(client).__name__}")
    if getattr(client, "status", None) == "closed":
        raise InputError("the Dask client is closed; make a new one")


def run_on_threads(jobs: list[Job], threads: int) -> None:
    if not jobs:
        return
    import dask.threaded

    lock, waiting = threading.Lock(), deque(jobs)

    def run_waiting() -> None:
        # Jobs start in their own order. A task takes one after another, since many are too short for a task each.
        while True:
            with lock:
                if ended or not waiting:
                    return
                task, handle = waiting.popleft()
            outcome = task()
            with lock:
                if not ended:
                    handle(outcome)
            del outcome  # before the next one is made

    graph, ended = {("jobs", index): (run_waiting,) for index in range(min(threads, len(jobs)))}, False
    try:
        dask.threaded.get(graph, list(graph), num_workers=threads)
    finally:
        with lock:  # after an error, tasks still running must not hand anything over
            ended = True


def _call(task: Callable[[], Any]) -> Any:
    return task()


@contextlib.contextmanager
def waiting_for_workers_until(is_over: Callable[[], object]) -> Iterator[None]:
    """Once `is_over()`, jobs for a cluster that has no worker are done in this process."""
    outer = _IS_OVER.get()
    token = _IS_OVER.set(lambda: is_over() or outer())
    try:
        yield
    finally:
        _IS_OVER.reset(token)


def run_on_client(jobs: Iterable[Job], client: Any, while_waiting: Callable[[], None] | None = None) -> None:
    """Only a few tasks a thread are out at once, which bounds the outcomes that wait in memory."""
    waiting = iter(jobs)
    submitted: dict[Any, Job] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def submit(count: int) -> None:
        for job in itertools.islice(waiting, count):
            future = client.submit(_call, _Opaque(job[0]), pure=False)
            submitted[future] = job
            future.add_done_callback(finished.put)

    try:
        threads = sum(client.nthreads().values())
        submit(4 * max(2, threads))
        # A caller that tends its own workers replaces those that die.
        next_count, has_warned = time.monotonic() + _COUNT_SECONDS * bool(threads), bool(while_waiting)
        while submitted:
            for future in _first_of(finished):
                submitted.pop(future)[1](future.result())
                submit(1)
            if while_waiting:
                while_waiting()
            if time.monotonic() >= next_count:
                next_count = time.monotonic() + _COUNT_SECONDS
                if not client.nthreads():
                    if _IS_OVER.get()():
                        break
                    if not has_warned:
                        has_warned = True
                        warnings.warn("the Dask scheduler has no workers; waiting for one", stacklevel=2)
    finally:
        if submitted:
            client.cancel(list(submitted))
    for task, handle in itertools.chain(submitted.values(), waiting):
        handle(task())


def _first_of(finished: "queue.SimpleQueue[Any]") -> list[Any]:
    try:
        return [finished.get(timeout=_WAIT_SECONDS)]
    except queue.Empty:
        return []


class _Opaque:
    """Keeps Dask from searching a task's arguments for collections."""

    def __init__(self, task: Callable[[], Any]) -> None:
        self._task = task

    def __call__(self) -> Any:
        return self._task()

"""A writer stalls at each step of a commit in turn, loses its lease, and wakes up after its successor has written."""

import errno
import itertools
import os
import threading

import numpy as np
import pytest

import streamstack as ss
from s3_server import S3Server, refusal
from streamstack_storage import locks, system

FIRST, STALLED, LATER = (-np.random.default_rng(count).random((count, 5)) for count in (10, 7, 40))


class Stall:
    """Holds up one thread's call number `at`."""

    def __init__(self, at):
        self.at, self.calls, self.is_armed = at, itertools.count(), False
        self.reached, self.over = threading.Event(), threading.Event()

    def passing(self):
        if self.is_armed and next(self.calls) == self.at:
            self.is_armed = False
            self.reached.set()
            self.over.wait(60)


def survives(store, stall, first, monkeypatch):
    """False once the commit has fewer steps than the stall waits for."""
    old, outcome = store.writer("a", commit_seconds=1000), []

    def flush():
        try:
            old.flush()
        except ss.StoreBusyError as error:
            outcome.append(error)
        stall.reached.set()

    if len(first):
        old.extend(first, {"mu": first[:, 0]})
        old.flush()
    old.extend(STALLED, {"mu": STALLED[:, 0]})
    stall.is_armed = True
    (flushing := threading.Thread(target=flush)).start()
    stall.reached.wait(60)
    if stall.is_armed:
        stall.is_armed = False
        old.close()
        return False
    with monkeypatch.context() as patch:
        patch.setattr(locks._Lease, "is_live", lambda *_: False)
        new = store.writer("a")
    with new:
        kept = np.concatenate([first, STALLED])[: new.draws]
        new.extend(LATER, {"mu": LATER[:, 0]})
    stall.over.set()
    flushing.join()
    with pytest.raises(ss.StoreBusyError):
        old.close()
    assert len(kept) in (len(first), len(first) + len(STALLED)) and (outcome or len(kept) > len(first))
    assert np.array_equal(store.read("a"), np.concatenate([kept, LATER])) and store.verify() == []
    assert np.array_equal(store.read("a", "mu"), store.read("a")[:, 0])
    return True


@pytest.mark.skipif(system.WINDOWS, reason="Windows does not replace a file that the stalled writer has open")
@pytest.mark.parametrize("first", [FIRST, FIRST[:0]], ids=["a later commit", "the first commit"])
def test_on_disk(tmp_path, monkeypatch, first):
    def no_locks(*_, **__):
        raise OSError(errno.ENOLCK, "no locks")

    def stalling(function):
        return lambda *arguments: (stall.passing(), function(*arguments))[1]

    monkeypatch.setattr(system, "try_lock", no_locks)
    monkeypatch.setattr(system, "sync", lambda _: None)
    for module, name in ((system, "write_at"), (system, "replace"), (os, "open")):
        monkeypatch.setattr(module, name, stalling(getattr(module, name)))
    for step in itertools.count():
        if not survives(ss.Store(tmp_path / f"{step}.zarr"), stall := Stall(step), first, monkeypatch):
            break
    assert step > 15


@pytest.fixture
def server():
    yield (started := S3Server())
    started.stop()


def test_in_a_bucket(server, monkeypatch):
    server.interfere = lambda request, _: request.method == "PUT" and stall.passing()
    for step in itertools.count():
        stall = Stall(step)
        if not survives(ss.Store(*server.new_store()), stall, FIRST, monkeypatch):
            break
    assert step == 5


@pytest.mark.parametrize("answer", [(501, "NotImplemented"), (412, "PreconditionFailed")])
def test_a_service_that_cannot_compare_versions_is_still_written_to(server, answer):
    store = ss.Store(*server.new_store())
    server.interfere = lambda request, _: refusal(*answer) if "If-Match" in request.headers else None
    with store.writer("a") as chain:
        for block in (FIRST, LATER):
            chain.extend(block)
            chain.flush()
    assert np.array_equal(store.read("a"), np.concatenate([FIRST, LATER]))

import contextlib
import errno
import json
import os
import shutil
import subprocess
import threading
import time
from pathlib import Path

import pytest

import streamstack as ss
from streamstack_storage import locks, system
from streamstack_storage.store import files_of
from support import python, states, wait_until

HOLDER = """
    import sys, time, streamstack as ss
    with ss.Store(sys.argv[1]).writer("a") as chain:
        chain.append([1.0])
        chain.flush()
        print("open", flush=True)
        time.sleep(600)
"""


@contextlib.contextmanager
def on_host(name, file_locks):
    """`file_locks` is "shared", "none", or "private" for a mount that grants locks which no other host sees."""

    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "no locks")

    with pytest.MonkeyPatch.context() as patch:
        if name:
            patch.setattr(locks.socket, "gethostname", lambda: name)
        if file_locks != "shared":
            patch.setattr(system, "try_lock", refuse if file_locks == "none" else lambda *_, **__: True)
        yield


@pytest.mark.parametrize("file_locks", ["shared", "none"])
def test_a_second_writer_is_refused_until_the_first_dies(store, file_locks):
    with python(HOLDER, store.path) as holder, on_host(None, file_locks):
        try:
            holder.stdout.readline()
            with pytest.raises(ss.StoreBusyError, match=f"chain a is held by process {holder.pid} on "):
                store.writer("a")
        finally:
            holder.kill()
        wait_until(lambda: states(store) == {"a": "dead"}, seconds=30)
        with store.writer("a") as chain:
            assert chain.draws == 1


@pytest.mark.parametrize(
    ("first", "second"), [("shared", "none"), ("none", "shared"), ("none", "none"), ("shared", "private")]
)
def test_hosts_see_each_other_s_claims_however_they_lock(store, monkeypatch, first, second):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 3.0)
    with on_host("one", first):
        chain = store.writer("a")
    with on_host("two", second):
        assert states(store) == {"a": "running"}
        with pytest.raises(ss.StoreBusyError, match="is held by process"):
            store.writer("a")
        chain.close()
        store.writer("a").close()


def test_a_writer_that_died_on_another_host_is_waited_for(store, tmp_path, monkeypatch):
    with on_host("one", "shared"), store.writer("a"):
        copy = ss.Store(shutil.copytree(store.path, tmp_path / "copy"))
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.3)
    with copy.writer("a") as chain:
        chain.append([1.0])
        _, holder = chain._lock._lease.latest()
    assert holder["host"] != "one" and copy.read("a").tolist() == [[1.0]]


def test_a_writer_whose_lease_was_taken_commits_nothing(store, monkeypatch):
    with on_host(None, "none"):
        first = store.writer("a")
        with monkeypatch.context() as later:
            later.setattr(time, "time", lambda now=time.time: now() + 100)
            assert states(store) == {"a": "dead"}
            for _ in range(4):  # old leases are cleared away meanwhile
                with store.writer("a") as second:
                    second.append([2.0])
    first.append([1.0])
    with pytest.raises(ss.StoreBusyError):
        first.close()
    assert store.read("a").tolist() == [[2.0]] * 4 and len(os.listdir(f"{store.path}/locks/chain-a.lease")) == 2


def test_a_reused_process_number_does_not_hold_a_lease(store, monkeypatch):
    import psutil

    store.writer("a").close()
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1e4)
    holder = {**locks._identity(), "time": psutil.Process().create_time() - 5000}
    lease = Path(store.path, "locks/chain-a.lease/1")
    lease.write_text(json.dumps(locks._identity()))
    assert locks.is_held(files_of(store).backend, "chain-a")
    lease.write_text(json.dumps(holder))
    assert not locks.is_held(files_of(store).backend, "chain-a")
    store.writer("a").close()


@pytest.mark.skipif(os.name != "posix", reason="Windows does not delete an open file")
def test_a_writer_whose_store_was_rebuilt_leaves_the_new_one_alone(store):
    old = store.writer("a")
    shutil.rmtree(store.path)
    with store.writer("a") as new:
        new.append([2.0])
    old.append([1.0])
    with pytest.raises(ss.InputError, match="deleted or replaced"):
        old.close()
    assert store.read("a").tolist() == [[2.0]]


def test_a_disk_without_hard_links_can_hold_a_store(store, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    with on_host(None, "none"), store.writer("a"), pytest.raises(ss.StoreBusyError):
        store.writer("a")


def test_one_of_many_contenders_gets_a_lease(store):
    won, barrier = [], threading.Barrier(8)

    def contend():
        barrier.wait()
        with contextlib.suppress(ss.StoreBusyError):
            won.append(store.writer("a"))

    store.writer("a").close()
    with on_host(None, "none"):
        threads = [threading.Thread(target=contend) for _ in range(8)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    assert len(won) == 1
    won[0].close()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
def test_a_forked_child_does_not_keep_a_dead_writer_s_lock(store):
    code = """
        import os, sys, streamstack as ss
        chain = ss.Store(sys.argv[1]).writer("a")
        if os.fork() == 0:
            print("forked", flush=True)
            sys.stdin.read()
        os._exit(0)
    """
    with python(code, store.path, stdin=subprocess.PIPE) as parent:
        parent.stdout.readline()
        parent.wait()
        assert states(store) == {"a": "dead"}

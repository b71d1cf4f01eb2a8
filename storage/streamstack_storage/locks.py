"""One holder at a time for a chain or the monitor's lock. A dead holder blocks nobody for long.

Every holder keeps a lease, which any host can see. Where the file system has locks it takes one too, since that ends
with its process and outlasts a pause or a full disk.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
import weakref
from typing import Any

from . import system
from .backend import Backend, LocalBackend
from .documents import encode
from .errors import InputError, StoreBusyError
from .outages import say, single_attempt

LEASE_SECONDS = 60.0
_LONGEST_CLAIM = 4096

Holder = dict[str, Any]


def _identity() -> Holder:
    return {"host": socket.gethostname(), "pid": os.getpid(), "time": time.time()}


def _parse(raw: bytes | None) -> Holder:
    try:
        return dict(json.loads(raw or b""))
    except (ValueError, TypeError):
        return {}


def _refuse(what: str, holder: Holder) -> StoreBusyError:
    return StoreBusyError(
        f"{what} is held by process {holder.get('pid', '?')} on {holder.get('host', 'another host')}; "
        "end that process or wait for it"
    )


class _FileLock:
    """An operating-system lock, which ends with its process."""

    def __init__(self, backend: Backend, name: str) -> None:
        self._backend, self._key = backend, f"locks/{name}.lock"
        self._path = backend.path(self._key) if isinstance(backend, LocalBackend) else None
        self._descriptor: int | None = None

    def acquire(self, what: str) -> bool:
        """False where there are no file locks."""
        if self._path is None:
            return False
        os.makedirs(os.path.dirname(self._path), exist_ok=True)
        self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | system.BINARY, 0o666)
        _open_locks.add(self)
        try:
            # A reader that asks whether we are alive holds the lock for an instant.
            deadline = time.monotonic() + 0.5
            while not system.try_lock(self._descriptor, exclusive=True):
                if time.monotonic() > deadline:
                    raise _refuse(what, _parse(self._backend.read(self._key)))
                time.sleep(0.01)
        except OSError as error:
            if error.errno not in system.UNSUPPORTED:
                raise
            self.release()
            return False
        os.ftruncate(self._descriptor, 0)
        system.write_at(self._descriptor, 0, encode(_identity()))
        return True

    def is_held(self) -> bool | None:
        """None where that cannot be told."""
        if self._path is None:
            return None
        try:
            descriptor = os.open(self._path, os.O_RDONLY)
        except FileNotFoundError:
            return False
        try:
            return not system.try_lock(descriptor, exclusive=False)
        except OSError as error:
            if error.errno not in system.UNSUPPORTED:
                raise
            return None
        finally:
            os.close(descriptor)

    def release(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


_open_locks: "weakref.WeakSet[_FileLock]" = weakref.WeakSet()


def _drop_inherited_locks() -> None:
    # A forked child would keep its dead parent's lock alive.
    for lock in list(_open_locks):
        lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_inherited_locks)


def _process_lives(holder: Holder) -> bool:
    import psutil

    try:
        process = psutil.Process(holder["pid"])
        # A process that began well after the lease's last renewal only has the same number.
        return process.status() != psutil.STATUS_ZOMBIE and process.create_time() < holder["time"] + LEASE_SECONDS / 4
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


class _Lease:
    """A renewed claim. Each holder creates the next numbered file."""

    def __init__(self, backend: Backend, name: str) -> None:
        self._backend, self._folder = backend, f"locks/{name}.lease"
        self._claim: Holder = {**_identity(), "token": uuid.uuid4().hex}
        self._number = 0
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True, name="streamstack-lease")

    def _numbers(self) -> list[int]:
        return sorted(int(name) for name in self._backend.list(self._folder) if name.isdecimal())

    def latest(self) -> tuple[int, Holder]:
        number = max(self._numbers(), default=0)
        return number, _parse(self._backend.read(f"{self._folder}/{number}")) if number else {}

    def is_live(self, holder: Holder, file_lock_is_free: bool) -> bool:
        # Nobody can renew during an outage, so the time starts again after one.
        if "time" not in holder or time.time() - max(holder["time"], self._backend.patience.failed_at) > LEASE_SECONDS:
            return False
        if holder.get("host") != socket.gethostname():
            return True  # some mounts grant file locks that other hosts do not see
        return not (file_lock_is_free and holder.get("file_lock")) and _process_lives(holder)

    def _stamped(self) -> Holder:
        return {**self._claim, "time": time.time()}

    def _is_ours(self, holder: Holder) -> bool:
        return holder.get("token") == self._claim["token"]

    def acquire(self, what: str, file_locked: bool) -> None:
        self._claim["file_lock"], awaited = file_locked, None
        number, holder = self.latest()
        while not self._is_ours(holder):
            if not self.is_live(holder, file_locked):
                self._backend.create(f"{self._folder}/{number + 1}", encode(self._stamped()))
            elif file_locked and holder.get("file_lock") and awaited in (None, holder):
                # It has lost its file lock, so it has probably died. A renewal would show that it has not.
                if awaited is None:
                    say(f"waiting up to {LEASE_SECONDS:g} seconds to see if {holder['host']} still holds {what}.")
                awaited = holder
                time.sleep(LEASE_SECONDS / 120)
            else:
                raise _refuse(what, holder)
            number, holder = self.latest()
        if number > 2:
            self._backend.remove(f"{self._folder}/{number - 2}")
        self._number = number
        self._renewer.start()

    def _rewrite(self, holder: Holder) -> bool:
        """False if it should be tried again. A lease that went with its store is not brought back."""
        key = f"{self._folder}/{self._number}"
        try:
            with single_attempt():
                if self._is_ours(_parse(self._backend.read(key))):
                    self._backend.write(key, encode(holder), durable=False)
        except OSError:
            return False
        return True

    def _renew(self) -> None:
        renewed = True
        while not self._released.wait(LEASE_SECONDS / (4 if renewed else 30)):
            renewed = self._rewrite(self._stamped())

    def _is_unchallenged(self, backend: LocalBackend) -> bool:
        """A quick test, for every file of a commit. Later holders delete the successor's claim only after ours."""
        folder = backend.path(self._folder)
        with contextlib.suppress(FileNotFoundError):
            os.stat(f"{folder}/{self._number + 1}")
            return False
        # Each system call takes the GIL from the sampler once, and a file object would make twice as many.
        try:
            descriptor = os.open(f"{folder}/{self._number}", os.O_RDONLY | system.BINARY)
            try:
                claim = os.read(descriptor, _LONGEST_CLAIM)
            finally:
                os.close(descriptor)
        except OSError:  # the full test says why, or waits
            return False
        return self._is_ours(_parse(claim))

    def confirm(self, what: str) -> None:
        if isinstance(self._backend, LocalBackend) and self._is_unchallenged(self._backend):
            return
        number, holder = self.latest()
        if number > self._number:
            raise (
                _refuse(what, holder) if holder else StoreBusyError(f"{what} was taken over while this process stalled")
            )
        if not self._is_ours(holder):
            raise InputError(f"{self._backend.root} was deleted or replaced while this process held {what}")

    def release(self) -> None:
        if self._number and not self._released.is_set():
            self._released.set()
            self._renewer.join()
            self._rewrite({})  # if that fails, the lease runs out by itself


class Lock:
    def __init__(self, backend: Backend, name: str) -> None:
        self._file, self._lease = _FileLock(backend, name), _Lease(backend, name)

    def acquire(self, what: str) -> None:
        with contextlib.ExitStack() as undo:
            undo.callback(self._file.release)
            self._lease.acquire(what, self._file.acquire(what))
            undo.pop_all()

    def is_held(self) -> bool:
        locked = self._file.is_held()
        return locked or self._lease.is_live(self._lease.latest()[1], locked is False)

    def confirm(self, what: str) -> None:
        """Raise if the lease ran out while this process was paused and another took it, or if the store is gone."""
        self._lease.confirm(what)

    def release(self) -> None:
        try:
            self._lease.release()
        finally:
            self._file.release()


def acquire(backend: Backend, name: str, what: str) -> Lock:
    """Take the named lock, or raise StoreBusyError with its holder."""
    lock = Lock(backend, name)
    backend.patience.outlast(lambda: lock.acquire(what), f"write to {backend.root}")
    return lock


def is_held(backend: Backend, name: str) -> bool:
    return Lock(backend, name).is_held()

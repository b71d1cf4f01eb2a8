"""The sampler's side of a store: buffer draws, and commit them in the background."""

import atexit
import contextlib
import os
import threading
import time
import traceback
import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import TracebackType
from typing import Any, Self

from .backend import Backend
from .buffer import Buffer
from .chain import Record, StoredChain, check_case, read_record
from .checkpoints import CheckpointFile
from .commit import Committer
from .control import Orders
from .draws import Arrays, as_arrays, check_casts, conformed_copy, layouts_for, unpack
from .errors import CorruptStoreError, InputError
from .labels import encode_labels, plain_labels
from .layout import Layout
from .locks import Lock
from .outages import single_attempt
from .pace import Pace


class ChainWriter:
    """Appends draws to one chain. Get one from `Store.writer`, and use it in a `with` block."""

    def __init__(
        self,
        backend: Backend,
        folder: str,
        lock: Lock,
        name: str,
        kind: str | None,
        commit_seconds: float | None,
        buffer_bytes: int,
        sharded: bool,
        members: Sequence[str] = (),
    ) -> None:
        self.name = name
        self._backend, self._lock = backend.fenced(partial(lock.confirm, f"the chain {name}")), lock
        self._commit_seconds = Pace(backend, 1.0).seconds if commit_seconds is None else lambda: commit_seconds
        self._buffer_bytes = buffer_bytes
        self._shard_bytes = backend.shard_bytes if sharded else None
        self._orders = Orders(backend, *members or [name])
        self._committer = self._open(folder, kind, list(members))
        self._record = self._committer.chain.record  # as it will stand once the buffer is committed
        self._layouts = self._record.arrays
        self._draw_times: tuple[float | None, float | None] = (None, None)
        self._buffer = Buffer()
        self._buffer.expect(self._layouts)
        self._changed_at: float | None = None
        self._flushes_asked = self._flushes_done = 0
        self._error: Exception | None = None
        self._closed = False
        self._commit_took = 0.0
        self._pid = os.getpid()
        # Entered directly: Ctrl-C inside the Condition's own __enter__ would leave it locked for good.
        self._mutex = threading.RLock()
        self._changed = threading.Condition(self._mutex)
        self._thread = threading.Thread(target=self._commit_loop, daemon=True, name="streamstack-writer")
        self._thread.start()
        atexit.register(self.close)

    def _open(self, folder: str, kind: str | None, members: list[str]) -> Committer:
        self._backend.take_over(folder)
        found = read_record(self._backend, folder)
        record = found or Record(self.name, uuid.uuid4().hex, members=members)
        if (record.name, record.members) != (self.name, members):
            raise InputError(f"{self.name} and {record.name} share a folder here; give the chain another name")
        if kind and record.draws and kind != record.kind:
            raise InputError(f"{self.name} holds draws of kind {record.kind!r}, not {kind!r}")
        committer = Committer(self._backend, folder, record)
        self._backend.take_over(committer.chain.checkpoints.folder)
        if found and found.state == "running" and self._shard_bytes:  # its last writer may be stalled, and not dead
            self._backend.detach(folder, committer.chain.full_shards())
        with contextlib.suppress(CorruptStoreError):  # damaged labels do not keep a chain from sampling
            committer.dims = committer.chain.labels().get("dims", {}) if record.opened else {}
        committer.commit([], replace(record.reopened(time.time()), kind=kind or record.kind))
        self._backend.sync_folders(["chains"])
        return committer

    @property
    def draws(self) -> int:
        """Draws in the chain, those still in the buffer included."""
        return self._record.opened_draws + self._buffer.added

    @property
    def should_stop(self) -> bool:
        """Whether the monitor or `streamstack stop` has told this chain to end."""
        self._raise_background_error()
        self._orders.refresh()
        return self._orders.stop

    def append(self, log_lik: Any, params: Mapping[str, Any] | None = None, held_out: Any = None) -> None:
        """Add one draw.

        Parameters
        ----------
        log_lik : (observation,) array or None
        params : dict of numbers or arrays, optional
        held_out : (held-out observation,) array, optional
        """
        try:
            with self._mutex:
                self._wait_for_room()
                if self._buffer.add_usual_draw(log_lik, params, held_out):
                    self._note_change(drawn=True)
                else:
                    self._add(as_arrays(self.name, log_lik, params, held_out, one_draw=True))
        except BaseException:
            self._let_go()
            raise

    def _let_go(self) -> None:
        """In Python 3.14, Ctrl-C at the start of a `with` block leaves its lock held."""
        with contextlib.suppress(RuntimeError):
            while True:
                self._mutex.release()

    def extend(self, log_lik: Any, params: Mapping[str, Any] | None = None, held_out: Any = None) -> None:
        """Add several draws.

        Parameters
        ----------
        log_lik : (draw, observation) array or None
        params : dict of (draw, ...) arrays, optional
        held_out : (draw, held-out observation) array, optional
        """
        arrays = as_arrays(self.name, log_lik, params, held_out, one_draw=False)
        draws = len(next(iter(arrays.values())))
        total = sum(array.nbytes for array in arrays.values())
        step = max(1, draws * self._buffer_bytes // max(1, 4 * total))
        pieces = [{k: v[start : start + step] for k, v in arrays.items()} for start in range(0, draws, step)]
        for piece in pieces:
            check_casts(self.name, piece, self._layouts)
        before = self.draws
        try:
            for piece in pieces:
                self._add(piece)
        except OSError as error:
            error.add_note(f"this call added the first {self.draws - before} of its {draws} draws")
            raise

    def record(self, draws: Iterable[Any]) -> None:
        """Append what a sampler yields, until it ends or the chain should stop.

        Parameters
        ----------
        draws : iterable
            Each item is a tuple of the arguments of `append`, or a `Block`. None, a warm-up step, is passed over.
        """
        for item in draws:
            if item is not None:
                *values, one_draw = unpack(self.name, item)
                (self.append if one_draw else self.extend)(*values)
            if self.should_stop:
                return

    def _add(self, arrays: Arrays, notes: dict[str, Any] | None = None) -> None:
        """Buffer draws. `notes` reach the record in the same commit as these draws."""
        with self._mutex:
            self._wait_for_room()
            record = replace(self._record, notes={**self._record.notes, **notes}) if notes else self._record
            if arrays:
                layouts = self._layouts or layouts_for(arrays, self._shard_bytes, len(record.members))
                block = conformed_copy(self.name, arrays, layouts)
                if not self._layouts:
                    check_case(self._backend, self.name, layouts)
                    self._buffer.expect(layouts)
                    self._layouts = layouts
                self._buffer.add(block)
            self._record = record
            self._note_change(drawn=bool(arrays))

    def _wait_for_room(self) -> None:
        self._check_open()
        while self._buffer.bytes >= self._buffer_bytes and self._error is None:
            self._changed.wait()
        self._raise_background_error()

    def _note_change(self, drawn: bool) -> None:
        if drawn:
            now = time.time()
            self._draw_times = (self._draw_times[0] or now, now)
        if self._changed_at is None or self._buffer.bytes >= self._buffer_bytes // 2:
            self._changed_at = self._changed_at or time.monotonic()
            self._changed.notify_all()

    def flush(self) -> None:
        """Return once every draw so far is committed and on disk."""
        with self._mutex:
            self._check_open()
            self._raise_background_error()
            self._flush()

    def _flush(self) -> None:
        self._flushes_asked += 1
        ticket = self._flushes_asked
        self._changed.notify_all()
        self._changed.wait_for(lambda: self._flushes_done >= ticket or self._error is not None)
        self._raise_background_error()

    def close(self) -> None:
        """Commit what is buffered and give up the chain. It can be opened again later."""
        self._end("stopped" if self._orders.stop else "finished")

    def _end(self, state: str, error: str | None = None) -> None:
        if self._closed or os.getpid() != self._pid:
            return
        atexit.unregister(self.close)
        try:
            with self._mutex:
                self._error = None  # one more try: the disk may have room again
                self._record = replace(self._record, state=state, error=error)
                self._changed_at = time.monotonic()
                self._flush()
        finally:
            with self._mutex:
                self._closed = True
                self._changed.notify_all()
            self._let_go()
            self._thread.join()
            self._lock.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is None:
            self.close()
        elif isinstance(error, Exception):
            self._end("failed", "".join(traceback.format_exception(error)))
        else:
            self._end("stopped")

    def _check_open(self) -> None:
        if self._closed:
            raise InputError(f"{self.name} is closed; open it again with store.writer")
        if os.getpid() != self._pid:
            raise InputError(f"{self.name} was opened in another process; open a writer in the one that samples")

    def _raise_background_error(self) -> None:
        if self._error is None:
            return
        with self._mutex:
            error, self._error = self._error, None
            self._changed.notify_all()
        if error is not None:
            error.add_note(f"streamstack could not commit draws of {self.name}; they are still buffered")
            raise error

    def _seconds_until_due(self, rest: float) -> float | None:
        """None while there is nothing to do but wait for a call."""
        if self._error is not None:
            return None
        if self._flushes_done < self._flushes_asked or self._buffer.bytes >= self._buffer_bytes // 2:
            return 0.0
        if self._changed_at is None:
            return None
        return max(0.0, self._changed_at + max(self._commit_seconds(), rest) - time.monotonic())

    def _commit(self, blocks: list[Arrays], record: Record) -> None:
        started = time.monotonic()
        try:
            self._committer.commit(blocks, record)
        except FileNotFoundError:
            self._backend.confirm()  # it names the cause, if that is a lost lease or a deleted store
            raise
        self._commit_took = time.monotonic() - started

    def _commit_loop(self) -> None:
        rest = 0.0
        while True:
            with self._mutex:
                while not self._closed and (wait := self._seconds_until_due(rest)) != 0.0:
                    self._changed.wait(wait and min(wait, threading.TIMEOUT_MAX))
                if self._closed:
                    return
                blocks, ticket, dirty = self._buffer.blocks(), self._flushes_asked, self._changed_at is not None
                first, last = self._draw_times
                record = replace(self._record, draws=self.draws, arrays=self._layouts, first_draw=first, last_draw=last)
                self._changed_at = None
            failure = None
            try:
                if dirty or blocks:
                    self._backend.patience.outlast(
                        partial(self._commit, blocks, record),
                        f"commit {self.name} to {self._backend.root}",
                        " Its draws are kept in memory, and its sampler waits when that buffer is full.",
                        abandoned=lambda: self._closed,
                    )
            except Exception as error:
                failure = error
            # On a slow disk, timed commits come less often.
            rest = min(10 * self._commit_seconds(), 3 * self._commit_took)
            with self._mutex:
                self._flushes_done = ticket
                if failure is None:
                    self._buffer.forget(blocks)
                else:
                    self._error, self._changed_at = failure, time.monotonic()
                self._changed.notify_all()
            del blocks


class ManagedWriter(ChainWriter):
    """What the package's own runs and readers need of a writer, beyond what users do."""

    @property
    def notes(self) -> dict[str, Any]:
        return self._record.notes

    @property
    def target_draws(self) -> int | None:
        """The length at which the monitor wants this chain to pause, as of the last `should_stop`."""
        return self._orders.target_draws

    @property
    def layouts(self) -> dict[str, Layout]:
        """Empty until the first draw is added."""
        return self._layouts

    @property
    def orders(self) -> Orders:
        """As of the last `should_stop`."""
        return self._orders

    @property
    def committed(self) -> StoredChain:
        return self._committer.chain

    def write_checkpoint(self, file: CheckpointFile, keep: int | None) -> int:
        """As `Checkpoints.write`. It does not wait out an outage, since a later checkpoint will do as well."""
        with single_attempt():
            return self.committed.checkpoints.write(file, keep)

    def add(self, arrays: Arrays, notes: dict[str, Any] | None = None) -> None:
        self._add(arrays, notes)

    def end(self, state: str, error: str | None = None) -> None:
        self._end(state, error)

    def write_labels(self, dims: Mapping[str, Any], coords: Mapping[str, Any]) -> None:
        if dims or coords:
            self._backend.write(f"labels/{self._record.id}.json", encode_labels(dims, coords))
            self._committer.dims = plain_labels(dims, {})["dims"]

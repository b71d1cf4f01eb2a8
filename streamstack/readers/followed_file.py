"""Copy draws from one growing file into a store, parsing each line once."""

import io
import math
import os
import time
from dataclasses import asdict, dataclass
from typing import IO, Any

import numpy as np

from streamstack_storage.store import Store, files_of
from streamstack_storage.writer import ManagedWriter

from ..chains.matrices import digest
from .followed_rows import FollowedRows
from .names import as_names
from .tables import text
from .tables.reader import Position, TableReader, WarmUpMisjudged

# A killed Stan leaves no sign. Its output is buffered, so a live one can be silent for long too.
_SILENT_SECONDS = 3600.0
_GUARDED_BYTES = 4096


@dataclass(eq=False)
class FileReplaced(Exception):
    """The stored draws are not the file's. `warm_up` gives its rows of warm-up, if they were what was misjudged."""

    warm_up: int | None = None


def _guard(stream: IO[bytes], offset: int) -> str:
    """A digest of the file's start and of what precedes `offset`: both change if it is another file."""
    parts = []
    for start in (0, max(0, offset - _GUARDED_BYTES)):
        stream.seek(start)
        parts.append(np.frombuffer(stream.read(min(_GUARDED_BYTES, offset)), np.uint8))
    return digest(*parts)


class FollowedFile:
    """One file and its chain. The position in the file is committed together with the draws before it."""

    def __init__(self, store: Store, path: str, name: str, log_lik: Any, held_out: Any) -> None:
        self.path, self.name = path, name
        # The rows of warm-up, where an earlier reading has shown the header to be wrong.
        self.warm_up: int | None = None
        self._store, self._log_lik, self._held_out = store, log_lik, held_out
        stored = files_of(store).chain(name)
        self._cursor: dict[str, Any] | None = stored.record.notes.get("cursor") if stored else None
        self._state = stored.record.state if stored else None
        self._writer: ManagedWriter | None = None
        self._reader: TableReader | None = None
        self._rows = FollowedRows(path, log_lik, held_out, stored.record.notes if stored else {})
        self._seen: tuple[int, int, int] | None = None
        # The size that the file had when the present look began, until all of that has been read.
        self._goal: float | None = None
        self._first_size: int | None = None

    @property
    def is_behind(self) -> bool:
        return self._goal is not None

    @property
    def draws(self) -> int:
        return self._reader.draws if self._reader else 0

    @property
    def is_unfinished(self) -> bool:
        """Stan has not ended the file. Other programs leave no such sign, so theirs must have been seen to grow."""
        has_grown = self._seen is not None and self._seen[1] != self._first_size
        return self._writer is not None and (has_grown or not self._reader or self._reader.run.is_stan)

    def poll(self, final: bool = False, seconds: float = math.inf) -> None:
        """Read what the file holds now, and not what is added meanwhile. After `seconds`, the next call goes on.

        Raises FileReplaced if the file is no longer the one that was read.
        """
        goal, self._goal = self._goal, None
        try:
            status = os.stat(self.path)
        except FileNotFoundError:
            if self._writer:
                self.end("dead")
            return
        seen = (status.st_ino, status.st_size, status.st_mtime_ns)
        silent = time.time() - status.st_mtime > _SILENT_SECONDS
        if seen != self._seen or final or goal:
            self._seen, self._first_size = seen, self._first_size or status.st_size
            with text.open_text(self.path) as stream:
                # Compressed or converted text has other offsets than its file, and is costly to open again.
                is_plain = isinstance(stream, io.BufferedReader)
                goal = math.inf if final or silent or not is_plain else goal or status.st_size
                self._read(stream, final or silent, goal, time.monotonic() + (seconds if is_plain else math.inf))
        if self.is_behind:
            return
        if self._writer and self._reader and self._reader.position.finished:
            self.end("finished")
        elif self._writer and silent and self._writer.draws:
            self.end("dead" if self._reader and self._reader.run.is_stan else "finished")

    def _open(self, kind: str | None = None) -> ManagedWriter:
        if self._writer is None:
            self._writer = files_of(self._store).open_writer(self.name, kind, commit_seconds=0.2)
            self._writer.add({}, {"file": os.path.abspath(self.path)})
        return self._writer

    def _continues(self, stream: IO[bytes]) -> bool:
        return not self._cursor or _guard(stream, self._cursor["position"]["offset"]) == self._cursor["guard"]

    def holds_the_stored_draws(self) -> bool:
        with text.open_text(self.path) as stream:
            return self._continues(stream)

    def _read(self, stream: IO[bytes], final: bool, goal: float, deadline: float) -> None:
        start = stream.tell()
        if not self._continues(stream):
            raise FileReplaced
        if self._cursor and self._cursor["position"]["finished"] and self._state == "finished":
            return
        if self._reader is None:
            stream.seek(start)
            self._reader = self._start(stream)
        reader = self._reader
        if reader is None:
            self._open()
            return
        try:
            self._copy(reader, stream, final, goal, deadline)
        except WarmUpMisjudged as error:
            if self._open().draws:
                raise FileReplaced(error.warm_up) from None
            reader.start_again(error.warm_up)
            self._copy(reader, stream, final, goal, deadline)

    def _copy(self, reader: TableReader, stream: IO[bytes], final: bool, goal: float, deadline: float) -> None:
        # Only Stan's own header can vouch for a last line that has no line feed.
        for rows in reader.blocks(stream, final and not reader.run.is_stan):
            arrays = self._rows.arrays(reader, rows)
            resume_at = stream.tell()
            guard = _guard(stream, reader.position.offset)
            stream.seek(resume_at)
            self._cursor = {"position": asdict(reader.position), "guard": guard, "mark": reader.dialect.mark}
            self._open().add(arrays, {"cursor": self._cursor, **self._rows.notes(reader)})
            if reader.position.offset >= goal:
                break
            if time.monotonic() > deadline:
                self._goal = goal
                break
        if self._writer:
            self._writer.flush()

    def _start(self, stream: IO[bytes]) -> TableReader | None:
        reader = TableReader.open(stream, self.path, self._rows.source.settings, growing=True)
        if reader is None:
            return None
        header = self._rows.start(reader)
        if self.warm_up is not None:
            reader.start_again(self.warm_up)
        if self._cursor:
            reader.position, reader.dialect.mark = Position(**self._cursor["position"]), self._cursor["mark"]
        if reader.run.kind != "mcmc":
            self.end("stopped")
        writer = self._open(reader.run.kind)
        writer.write_labels(**header.labels())
        notes = {"log_lik": as_names(self._log_lik), "held_out": as_names(self._held_out), **self._rows.notes(reader)}
        names = (*(header.observation_names or ()), *(header.held_out_names or ()))
        writer.add({}, {**notes, "observations": digest("|".join(name.partition("[")[2] for name in names))})
        return reader

    def end(self, state: str, error: str | None = None) -> None:
        writer, self._writer = self._writer, None
        if writer:
            writer.end(state, error)
            self._state = state

    def set_aside(self) -> None:
        self._open()
        self.end("replaced")

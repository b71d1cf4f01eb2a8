"""Room for the summaries of many chains that takes no file for each."""

import tempfile
import threading
import weakref
from typing import Any

from streamstack_storage.backend import Part

# Summaries grow with the square root of the draws, so most fit their old place.
_SLACK = 1.25


class Scratch:
    """It is in memory up to `memory` bytes, and beyond that in one temporary file. It lasts as long as this object."""

    def __init__(self, memory: int) -> None:
        self._memory, self._held, self._lock = memory, 0, threading.Lock()
        self._in_memory: dict[str, bytes] = {}
        # Each key's offset in the file, the room there, and its size.
        self._places: dict[str, tuple[int, int, int]] = {}
        self._file: Any = None
        self._end = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Scratch, (self._memory,)

    def read(self, key: str) -> bytes | None:
        with self._lock:
            if key in self._in_memory or key not in self._places:
                return self._in_memory.get(key)
            offset, _, size = self._places[key]
            self._file.seek(offset)
            return self._file.read(size)

    def write(self, key: str, *parts: Part, durable: bool = False) -> None:
        content = b"".join(parts)
        with self._lock:
            self._held -= len(self._in_memory.pop(key, b""))
            if self._held + len(content) <= self._memory:
                self._in_memory[key], self._held = content, self._held + len(content)
                return
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="streamstack-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset, room, _ = self._places.pop(key, (0, 0, 0))
            if len(content) > room:
                offset, room = self._end, int(_SLACK * len(content))
                self._end += room
            self._file.seek(offset)
            self._file.write(content)
            self._places[key] = offset, room, len(content)

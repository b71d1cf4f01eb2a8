"""A store that lives in this process's memory, for those who want no files."""

from collections.abc import Iterable, Sequence

import numpy as np

from .backend import Backend, Part, Patcher


class MemoryBackend(Backend):
    # A file grows by being copied, so it stays small.
    shard_bytes = 4 << 20

    def __init__(self) -> None:
        super().__init__("the monitor's memory")
        self._files: dict[str, np.ndarray] = {}

    def _below(self, key: str) -> list[str]:
        return [name for name in list(self._files) if not key or f"{name}/".startswith(f"{key}/")]

    def patcher(self, key: str, new: bool) -> Patcher:
        def patch(pieces: Iterable[tuple[int, Part]], size: int) -> None:
            file = self._files.get(key, np.empty(0, np.uint8))
            if len(file) < size:
                file, old = np.zeros(size, np.uint8), file
                file[: len(old)] = old
            for offset, content in pieces:
                file[offset : offset + len(content)] = np.frombuffer(content, np.uint8)
            self._files[key] = file

        return patch

    def move(self, key: str, target: str) -> None:
        for name in self._below(key):
            self._files[target + name.removeprefix(key)] = self._files.pop(name)

    def _read(self, key: str) -> bytes | None:
        file = self._files.get(key)
        return None if file is None else file.tobytes()

    def _read_into(self, key: str, offset: int, buffers: Sequence[np.ndarray]) -> int | None:
        if (file := self._files.get(key)) is None:
            return None
        end = offset
        for buffer in buffers:
            found = file[end : end + len(buffer)]
            buffer[: len(found)], end = found, end + len(found)
        return end - offset

    def _list(self, key: str) -> set[str]:
        return {name.removeprefix(key).lstrip("/").partition("/")[0] for name in self._below(key) if name != key}

    def _write(self, key: str, parts: Sequence[Part], durable: bool) -> None:
        self._files[key] = np.frombuffer(b"".join(parts), np.uint8)

    def _create(self, key: str, content: bytes) -> bool:
        file = np.frombuffer(content, np.uint8)
        return self._files.setdefault(key, file) is file

    def _remove(self, key: str) -> None:
        for name in self._below(key):
            self._files.pop(name, None)

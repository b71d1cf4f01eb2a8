"""What a store needs of the place where its files are, and how a folder gives it."""

import contextlib
import copy
import io
import os
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from . import system
from .outages import Patience, single_attempt

_Value = TypeVar("_Value")

TEMPORARY = ".tmp-"

Part = bytes | memoryview
# Takes (offset, bytes) pairs and the file's least size. When it returns, they are on disk.
Patcher = Callable[[Iterable[tuple[int, Part]], int], None]


def _unfenced() -> None:
    pass


class Backend(ABC):
    """Keys are paths below the store's root, with forward slashes. Reads and writes wait out an outage."""

    # The size at which an array starts its next file.
    shard_bytes: int

    def __init__(self, root: str) -> None:
        self.root, self.patience = root, Patience()
        # Raises if this is a fenced view whose lease is lost.
        self.confirm: Callable[[], None] = _unfenced

    def fenced(self, confirm: Callable[[], None]) -> "Backend":
        """A view for the holder of a lease, whose `confirm` raises once that is lost.

        Its writes cannot replace those of the next holder, however long they stall and wherever. For that, the next
        holder calls `take_over` before it reads anything.
        """
        view = copy.copy(self)
        view.confirm = confirm
        return view

    def take_over(self, folder: str) -> None:  # noqa: B027 - a bucket checks each write by itself
        """Make the unfinished writes of earlier holders below this folder fail."""

    def detach(self, folder: str, final: Container[str]) -> None:  # noqa: B027
        """Make their unfinished patches miss the files below this folder, but for the `final` ones, which get none."""

    def _patiently(self, verb: str, action: Callable[..., _Value], *arguments: Any) -> _Value:
        return self.patience.outlast(partial(action, *arguments), f"{verb} {self.root}")

    def read(self, key: str) -> bytes | None:
        """The file's content, or None where there is no such file."""
        return self._patiently("read", self._read, key)

    def read_into(self, key: str, offset: int, *buffers: np.ndarray) -> int | None:
        """Fill byte arrays in turn, and say how many bytes the file had for them; None if it is missing."""
        return self._patiently("read", self._read_into, key, offset, buffers)

    def list(self, key: str) -> list[str]:
        """The names in a folder, without unfinished writes."""
        return [*self._patiently("read", self._list, key)]

    def write(self, key: str, *parts: Part, durable: bool = True) -> None:
        """Replace the file in one step: a reader sees the old content or the new.

        A file that is not durable can be made again, so neither the disk nor an outage is waited for.
        """
        with contextlib.nullcontext() if durable else single_attempt():
            self._patiently("write to", self._write, key, parts, durable)

    def create(self, key: str, content: bytes) -> bool:
        """Write the file unless it exists, and say whether it is ours. The content must be unique to the caller."""
        # A request whose answer was lost is sent again, and then meets its own first attempt.
        return self._patiently("write to", self._create, key, content) or self.read(key) == content

    def remove(self, key: str) -> None:
        """Delete a file or folder, if it is there."""
        self._patiently("write to", self._remove, key)

    def sync_folders(self, keys: Iterable[str]) -> None:  # noqa: B027 - a bucket has nothing to sync
        """Make earlier writes into these folders survive a power cut."""

    @abstractmethod
    def patcher(self, key: str, new: bool) -> Patcher:
        """A way to change parts of a file, which must exist unless it is `new`. It makes a single attempt."""

    @abstractmethod
    def move(self, key: str, target: str) -> None:
        """Move a file or folder, if it is there."""

    @abstractmethod
    def _read(self, key: str) -> bytes | None: ...

    @abstractmethod
    def _read_into(self, key: str, offset: int, buffers: Sequence[np.ndarray]) -> int | None: ...

    @abstractmethod
    def _list(self, key: str) -> Iterable[str]: ...

    @abstractmethod
    def _write(self, key: str, parts: Sequence[Part], durable: bool) -> None: ...

    @abstractmethod
    def _create(self, key: str, content: bytes) -> bool: ...

    @abstractmethod
    def _remove(self, key: str) -> None: ...


class LocalBackend(Backend):
    shard_bytes = 64 << 20

    def __init__(self, root: str) -> None:
        super().__init__(os.path.abspath(os.path.expanduser(root)))

    def path(self, key: str) -> str:
        return os.path.join(self.root, key.replace("/", os.sep)) if key else self.root

    def _read(self, key: str) -> bytes | None:
        try:
            with system.when_shared(io.FileIO, self.path(key)) as file:
                return file.readall()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def _read_into(self, key: str, offset: int, buffers: Sequence[np.ndarray]) -> int | None:
        try:
            with system.when_shared(open, self.path(key), "rb") as file:
                file.seek(offset)
                return sum(file.readinto(buffer.data) for buffer in buffers)  # type: ignore[attr-defined]
        except (FileNotFoundError, NotADirectoryError):
            return None

    def _write(self, key: str, parts: Sequence[Part], durable: bool) -> None:
        self._publish(key, parts, durable, system.replace)

    def _create(self, key: str, content: bytes) -> bool:
        try:
            self._publish(key, [content], False, system.rename_unless_present)
        except FileExistsError:
            return False
        return True

    def _open_new(self, path: str) -> int:
        # Each system call takes the GIL from a sampler, so there are as few as can be.
        flags = os.O_WRONLY | os.O_CREAT | system.BINARY
        try:
            return os.open(path, flags, 0o666)
        except FileNotFoundError:
            self.confirm()  # a store that was deleted is not brought back
            os.makedirs(os.path.dirname(path), exist_ok=True)
            return os.open(path, flags, 0o666)

    def _publish(self, key: str, parts: Iterable[Part], durable: bool, move: Callable[[str, str], None]) -> None:
        path = self.path(key)
        temporary = os.path.join(os.path.dirname(path), TEMPORARY + uuid.uuid4().hex)
        descriptor = self._open_new(temporary)
        try:
            try:
                offset = 0
                for part in parts:
                    system.write_at(descriptor, offset, part)
                    offset += len(part)
                if durable:
                    system.sync(descriptor)
            finally:
                os.close(descriptor)
            self.confirm()  # whoever takes over after this deletes the temporary file
            move(temporary, path)
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(temporary)
            raise

    def patcher(self, key: str, new: bool) -> Patcher:
        path, known_size = self.path(key), 0

        def patch(pieces: Iterable[tuple[int, Part]], size: int) -> None:
            nonlocal known_size
            if new and not known_size:
                descriptor = self._open_new(path)
            else:
                descriptor = system.when_shared(os.open, path, os.O_WRONLY | system.BINARY)
            try:
                self.confirm()  # whoever takes over after this puts a copy in the place of the open file
                for offset, content in pieces:
                    system.write_at(descriptor, offset, content)
                if size > known_size and size > os.fstat(descriptor).st_size:
                    os.ftruncate(descriptor, size)
                system.sync(descriptor)
            finally:
                os.close(descriptor)
            known_size = size

        return patch

    def sync_folders(self, keys: Iterable[str]) -> None:
        if system.WINDOWS:  # it cannot open a folder, and its file system journals renames
            return
        for key in keys:
            self._patiently("write to", self._sync_folder, key)

    def _sync_folder(self, key: str) -> None:
        descriptor = os.open(self.path(key), os.O_RDONLY)
        try:
            system.sync(descriptor)
        finally:
            os.close(descriptor)

    def _list(self, key: str) -> list[str]:
        try:
            return [name for name in os.listdir(self.path(key)) if not name.startswith(TEMPORARY)]
        except (FileNotFoundError, NotADirectoryError):
            return []

    def _remove(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            system.when_shared(shutil.rmtree if os.path.isdir(self.path(key)) else os.unlink, self.path(key))

    def move(self, key: str, target: str) -> None:
        if os.path.lexists(self.path(key)):
            os.makedirs(os.path.dirname(self.path(target)), exist_ok=True)
            system.replace(self.path(key), self.path(target))

    def _keys_below(self, folder: str) -> list[str]:
        paths = (os.path.join(parent, name) for parent, _, names in os.walk(self.path(folder)) for name in names)
        return [os.path.relpath(path, self.root).replace(os.sep, "/") for path in paths]

    def take_over(self, folder: str) -> None:
        for key in self._keys_below(folder):
            if os.path.basename(key).startswith(TEMPORARY):
                with contextlib.suppress(FileNotFoundError, PermissionError):
                    os.unlink(self.path(key))

    def detach(self, folder: str, final: Container[str]) -> None:
        keys = [key for key in self._keys_below(folder) if key not in final and not key.endswith("/zarr.json")]
        for key in keys:
            if not os.path.basename(key).startswith(TEMPORARY) and (content := self.read(key)) is not None:
                self.write(key, content)
        self.sync_folders({os.path.dirname(key) for key in keys})

    def ignores_case(self) -> bool:
        return os.path.exists(self.path("ZARR.JSON"))

"""The files in which a chain's sampler is saved. Each holds a JSON document and the bytes that it refers to."""

import json
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import documents
from .backend import Backend
from .checksums import checksum
from .errors import CorruptStoreError

_MAGIC = b"SSCHECK1"
# The magic, the CRC-32C of all that follows this preamble, and the document's length.
_PREAMBLE = struct.Struct("<8sIQ")
_SUFFIX = ".checkpoint"


@dataclass(frozen=True, eq=False)
class CheckpointFile:
    # The chain must have this many committed draws, or draws would be skipped.
    draws: int
    content: dict[str, Any]
    payload: np.ndarray


class Checkpoints:
    """One chain's checkpoints, numbered in the order of their writing."""

    def __init__(self, backend: Backend, chain_id: str, chain_name: str) -> None:
        self._backend, self._id, self._name = backend, chain_id, chain_name
        self.folder = f"checkpoints/{chain_id}"

    def key(self, number: int) -> str:
        return f"{self.folder}/{number:08d}{_SUFFIX}"

    def numbers(self) -> list[int]:
        """The newest comes first."""
        stems = [name.removesuffix(_SUFFIX) for name in self._backend.list(self.folder) if name.endswith(_SUFFIX)]
        return sorted((int(stem) for stem in stems if stem.isdecimal()), reverse=True)

    def read(self, number: int) -> CheckpointFile | None:
        """None if the chain's writer has removed it meanwhile."""
        raw = self._backend.read(self.key(number))
        if raw is None:
            return None
        if len(raw) > _PREAMBLE.size:
            magic, expected, length = _PREAMBLE.unpack_from(raw)
            body = np.frombuffer(raw, np.uint8, offset=_PREAMBLE.size)
            if magic == _MAGIC and length <= len(body) and checksum(body, _seed(length)) == expected:
                document = json.loads(body[:length].tobytes())
                if document["chain"] == self._id:
                    return CheckpointFile(document["draws"], document["content"], body[length:])
        raise CorruptStoreError(f"{self._backend.root}: {self.key(number)}, a checkpoint of {self._name}, is damaged")

    def survey(self) -> Iterator[tuple[int, int | CorruptStoreError]]:
        """Each checkpoint's number, with the draws that it needs or with its fault."""
        for number in self.numbers():
            try:
                if file := self.read(number):
                    yield number, file.draws
            except CorruptStoreError as error:
                yield number, error

    def write(self, file: CheckpointFile, keep: int | None) -> int:
        """Add a checkpoint, and then remove all others but `keep`. Only the chain's writer calls this."""
        older = self.numbers()
        number = max(older, default=0) + 1
        document = documents.encode({"chain": self._id, "draws": file.draws, "content": file.content})
        crc = checksum(file.payload, checksum(np.frombuffer(document, np.uint8), _seed(len(document))))
        self._backend.write(self.key(number), _PREAMBLE.pack(_MAGIC, crc, len(document)) + document, file.payload.data)
        self._backend.sync_folders([self.folder] if older else [self.folder, "checkpoints", ""])
        for other in older:
            if other != keep:
                self._backend.remove(self.key(other))
        return number

    def clear(self) -> None:
        self._backend.remove(self.folder)


def _seed(length: int) -> int:
    """The checksum covers the document's length too."""
    return checksum(np.array([length], "<u8"))

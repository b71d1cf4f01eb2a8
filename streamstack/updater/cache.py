"""Saved summaries and scores. Any of them may be missing or damaged; it is then made again."""

import contextlib
import json
import math
from dataclasses import dataclass, replace

import google_crc32c
import numpy as np

from streamstack_storage.backend import Backend

from ..chains.matrices import Matrix
from .scratch import Scratch

# Raise this whenever a saved file's meaning changes.
_FOLDER = "cache/v4"
_FEWEST_SUMMARIZED = 50


@dataclass(frozen=True)
class Cache:
    backend: Backend | Scratch
    writable: bool
    # Scores on fewer draws are not worked out before they are asked for.
    first_rung: int = 0

    def for_matrix(self, matrix: Matrix) -> "Cache":
        """Where low rungs are not kept, neither is a summary that would be larger than its draws."""
        is_short = self.first_rung and matrix.draws < _FEWEST_SUMMARIZED and not matrix.is_computed
        return replace(self, writable=False) if is_short else self

    def load(self, key: str, fingerprint: str) -> list[np.ndarray] | None:
        try:
            raw = self.backend.read(f"{_FOLDER}/{key}")
        except OSError:
            return None
        if raw is None or len(raw) < 8:
            return None
        content = np.frombuffer(raw, np.uint8, len(raw) - 4)
        if google_crc32c.value(content) != int.from_bytes(raw[-4:], "little"):
            return None
        offset = raw.find(b"\n") + 1
        try:
            header = json.loads(raw[:offset])
            if (header["key"], header["fingerprint"]) != (key, fingerprint):
                return None
            arrays = []
            for dtype, shape in header["arrays"]:
                arrays.append(np.frombuffer(raw, dtype, math.prod(shape), offset).reshape(shape))
                offset += arrays[-1].nbytes
        except (ValueError, KeyError, TypeError):
            return None
        return arrays

    def save(self, key: str, fingerprint: str, arrays: list[np.ndarray]) -> None:
        """Arrays of eight-byte values go first, which keeps all of them aligned."""
        if not self.writable:
            return
        layout = [[array.dtype.str, array.shape] for array in arrays]
        header = json.dumps({"key": key, "fingerprint": fingerprint, "arrays": layout}).encode()
        header = header.ljust(len(header) // 64 * 64 + 63) + b"\n"
        parts = [np.ascontiguousarray(array).reshape(-1).view(np.uint8) for array in arrays]
        checksum = google_crc32c.value(header)
        for part in parts:
            checksum = google_crc32c.extend(checksum, part)
        with contextlib.suppress(OSError):  # a full disk costs time here, not results
            self.backend.write(
                f"{_FOLDER}/{key}",
                header,
                *(part.data for part in parts),
                checksum.to_bytes(4, "little"),
                durable=False,
            )

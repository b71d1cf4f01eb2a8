"""Read an array's committed draws.

Chunks are read here, not through zarr, which would return fill values for a missing chunk, cannot tell draws from
padding, and costs about a millisecond a chunk.
"""

import itertools
import json
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from . import documents
from .backend import Backend
from .checksums import Origin, as_bytes, checksum
from .errors import REPAIR, CorruptStoreError, InputError
from .layout import SEAL_BYTES, Layout
from .outages import single_attempt
from .padding import find_padding

_TOO_OLD = "holds fewer draws than the chain's record counts, as in a copy that was taken during writing"
# A block this large is read by several threads, so that one checks its chunk while the others wait for theirs.
_LARGE_BLOCK_BYTES, _READERS = 16 << 20, 3


class Damage(NamedTuple):
    """What is wrong with a chunk, and how many of its first draws are whole all the same."""

    fault: str
    whole: int = 0


class StoredValues(ABC):
    """The committed draws of one variable. It holds no open file, so it can be sent to a worker."""

    layout: Layout
    draws: int

    @abstractmethod
    def read(self, draws: slice = slice(None), columns: slice = slice(None)) -> np.ndarray:
        """A (draw, value) block, with each draw flattened."""

    def values(self, draws: slice = slice(None)) -> np.ndarray:
        """Whole draws, in their own shape."""
        block = self.read(draws)
        return block.reshape(len(block), *self.layout.shape)


def _done_in_threads(work: Callable[[range], None], items: range) -> bool:
    """False after any failure. The caller's own thread must then wait out the outage, or name the first fault."""

    def attempt(part: int) -> None:
        with single_attempt():
            work(items[part * len(items) // _READERS : (part + 1) * len(items) // _READERS])

    try:
        with ThreadPoolExecutor(_READERS, "streamstack-reader") as pool:
            list(pool.map(attempt, range(_READERS)))
    except Exception:
        return False
    return True


@dataclass(frozen=True)
class StoredArray(StoredValues):
    """An array's files."""

    backend: Backend
    folder: str
    layout: Layout
    draws: int
    description: str
    origin: Origin
    # The checksums of the committed draws in a last row of chunks that is not full. A writer may be adding to it.
    tails: Sequence[int] = ()

    def read(self, draws: slice = slice(None), columns: slice = slice(None)) -> np.ndarray:
        first, last, _ = draws.indices(self.draws)
        left, right, _ = columns.indices(self.layout.size)
        depth = self.layout.depth
        block = np.empty((max(0, last - first), max(0, right - left)), self.layout.stored_dtype)
        if not block.size:
            return block
        wanted = range(self.layout.column_of(left), self.layout.column_of(right - 1) + 1)

        def fill(tops: range) -> None:
            spare = self.empty_chunk()
            for top, column in itertools.product(tops, wanted):
                low, high, (edge, end) = max(first, top), min(last, top + depth), self.layout.span(column)
                start, stop = max(left, edge), min(right, end)
                target = block[low - first : high - first, start - left : stop - left]
                if target.shape == spare.shape and target.flags.c_contiguous:
                    self.read_chunk(top // depth, column, target)
                else:
                    self.read_chunk(top // depth, column, spare)
                    target[:] = spare[low - top : high - top, start - edge : stop - edge]

        tops = range(first - first % depth, last, depth)
        if block.nbytes < _LARGE_BLOCK_BYTES or not _done_in_threads(fill, tops):
            fill(tops)
        if not self.layout.rows:  # these chunks do not say whose they are
            self._require_same_chain()
        return block

    def empty_chunk(self) -> np.ndarray:
        return np.empty((self.layout.depth, self.layout.width), self.layout.stored_dtype)

    def key(self, row: int, column: int = 0) -> str:
        return f"{self.folder}/{self.layout.file_name(row, column)}"

    def read_chunk(self, row: int, column: int, chunk: np.ndarray) -> None:
        """Fill at least the committed rows of a (depth, width) array."""
        if damage := self.try_chunk(row, column, chunk):
            self._require_same_chain()
            raise CorruptStoreError(self._describe(row, column, damage))

    def try_chunk(self, row: int, column: int, chunk: np.ndarray) -> Damage | None:
        count = min(self.layout.depth, self.draws - row * self.layout.depth)
        return (self._try_sharded if self.layout.rows else self._try_format_1)(row, column, chunk, count)

    def _try_sharded(self, row: int, column: int, chunk: np.ndarray, count: int) -> Damage | None:
        seal, top, rows = np.zeros(SEAL_BYTES, np.uint8), row * self.layout.depth, chunk[:count]
        size = self.backend.read_into(self.key(row), self.layout.offset(row, column), seal, as_bytes(rows))
        if size is None:
            return Damage("is missing")
        complete = size == SEAL_BYTES + rows.nbytes
        if complete and count < self.layout.depth and checksum(rows) == self.tails[column]:
            return None
        sealed = int(seal.view("<u4")[0])
        if (
            0 < sealed <= count
            and size >= SEAL_BYTES + rows[:sealed].nbytes
            and seal.tobytes() == self.origin.seal(top, column, sealed, checksum(rows[:sealed]))
        ):
            return None if sealed == count else Damage(_TOO_OLD, sealed)
        return Damage("fails its checksum" if complete else "is cut short")

    def _try_format_1(self, row: int, column: int, chunk: np.ndarray, count: int) -> Damage | None:
        stored = np.zeros(5, np.uint8)
        size = self.backend.read_into(self.key(row, column), 0, as_bytes(chunk), stored)
        if size is None:
            return Damage("is missing")
        if size != chunk.nbytes + 4:
            return Damage("has the wrong size")
        if stored[:4].view("<u4")[0] != checksum(chunk):
            return Damage("fails its checksum")
        return self._padding_damage(row, column, chunk[:count])

    def _padding_damage(self, row: int, column: int, rows: np.ndarray) -> Damage | None:
        def earlier(first: int = 0, count: int = self.layout.depth) -> np.ndarray:
            found = np.zeros((count, self.layout.width), rows.dtype)
            self.backend.read_into(self.key(row - 1, column), first * rows[0].nbytes, as_bytes(found))
            return found

        def vouched() -> int:
            counted = self.zarr_draws()
            return len(rows) if counted is None else counted - top

        top, last = row * self.layout.depth, rows[-1].tobytes()
        is_zero = last == bytes(len(last))
        repeats = row > 0 and not is_zero and earlier(len(rows) - 1, 1).tobytes() == last
        if not (is_zero or repeats):
            return None
        padding = find_padding(rows, earlier if repeats else None, vouched, "/" not in self.origin.array)
        if padding and not padding.certain:
            warnings.warn(
                f"{self.description}: draws {top + padding.first_row} to {top + len(rows) - 1} are exactly 0, and the "
                "draws before them are not. If this store was copied during writing, they are padding: copy it again",
                stacklevel=2,
            )
        return Damage(_TOO_OLD, padding.first_row) if padding and padding.certain else None

    def zarr_draws(self) -> int | None:
        """The length that the array shows to other Zarr tools; None if they cannot open it."""
        try:
            return int(json.loads(self.backend.read(f"{self.folder}/zarr.json") or b"")["shape"][0])
        except (ValueError, LookupError, TypeError):
            return None

    def _require_same_chain(self) -> None:
        now = documents.read_sealed(self.backend, f"{self.origin.chain_folder}/zarr.json")
        if now is None or now["id"] != self.origin.chain_id:
            change = "was deleted" if now is None else "was deleted and made again"
        elif now["draws"] < self.draws or self._opening_in(now) != self.origin.opening(self.draws):
            change = "was repaired, or restored from a copy,"
        else:
            return
        raise InputError(
            f"{self.description}: this chain of {self.backend.root} {change} after the result was computed, so the "
            "result's draws are gone; stack the store again"
        )

    def _opening_in(self, record: dict) -> float:
        return Origin("", "", "", record.get("openings", [])).opening(self.draws)

    def _describe(self, row: int, column: int, damage: Damage) -> str:
        top = row * self.layout.depth
        return (
            f"{self.description}, draws {top + damage.whole} to {min(self.draws, top + self.layout.depth) - 1}: the "
            f"chunk in {self.backend.root}/{self.key(row, column)} {damage.fault}; {REPAIR}"
        )

    def damage(self) -> list[tuple[int, str]]:
        """Read every chunk. For each damaged file, give the first draw that is lost and a message."""
        chunk = self.empty_chunk()
        named: dict[str, tuple[int, str]] = {}
        for row in range(-(-self.draws // self.layout.depth)):
            for column in range(self.layout.columns):
                if damage := self.try_chunk(row, column, chunk):
                    found = (row * self.layout.depth + damage.whole, self._describe(row, column, damage))
                    named[self.key(row, column)] = min(found, named.get(self.key(row, column), found))
        return list(named.values())

    def last_rows(self) -> list[int]:
        """The last row of chunks that holds draws, in each shard."""
        rows, step = -(-self.draws // self.layout.depth), self.layout.rows
        return [min(rows, first + step) - 1 for first in range(0, rows, step)] if step and self.layout.size else []

    def is_valid_zarr(self) -> bool:
        """Whether the parts that only other Zarr tools read are whole."""
        for row in self.last_rows():
            wanted = self.layout.shard_index(row)[: 16 * (row % self.layout.rows + 1) * self.layout.columns]
            index, end = np.zeros(len(wanted), np.uint8), np.zeros(1, np.uint8)
            self.backend.read_into(self.key(row), 0, index)
            if index.tobytes() != wanted or not self.backend.read_into(
                self.key(row), self.layout.shard_size(row) - 1, end
            ):
                return False
        return (self.zarr_draws() or 0) >= self.draws

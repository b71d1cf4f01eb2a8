"""Where an array's values lie in its files, and how Zarr is told of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

_CHUNK_BYTES = 1 << 20
_ROW_OF_CHUNKS_BYTES = 32 << 20
_WIDEST_CHUNK = 1 << 15
_MOST_ROWS = 256
_INDEX_ENTRY_BYTES = 16
SEAL_BYTES = 8


def _power_of_two_below(value: float) -> int:
    return 1 << max(0, int(value).bit_length() - 1)


@dataclass(frozen=True)
class Layout:
    """One draw's shape and type, and the chunk size. A chunk holds `depth` draws of `width` values.

    A file is a Zarr shard of `rows` whole rows of chunks. In format 1, `rows` is 0 and each chunk is a file.
    In a bundle, the shape starts with the number of `members`, and each member's values have chunks of their own.
    """

    shape: tuple[int, ...]
    dtype: str
    depth: int
    width: int
    rows: int = 0
    members: int = 0

    @classmethod
    def for_observations(cls, count: int, dtype: np.dtype) -> "Layout":
        # An update reads the last row of chunks again, so that row stays small.
        row = count * dtype.itemsize
        depth = _power_of_two_below(min(256, max(64, _CHUNK_BYTES / row), _ROW_OF_CHUNKS_BYTES / row))
        width = min(count, _WIDEST_CHUNK, _CHUNK_BYTES // (depth * dtype.itemsize))
        return cls((count,), dtype.name, depth, width)

    @classmethod
    def for_parameter(cls, shape: tuple[int, ...], dtype: np.dtype) -> "Layout":
        size = max(1, math.prod(shape))
        depth = _power_of_two_below(min(1024, _CHUNK_BYTES / 4 / (size * dtype.itemsize)))
        return cls(shape, dtype.name, depth, size)

    def of_bundle(self, members: int) -> "Layout":
        row = members * max(1, self.size) * self.stored_dtype.itemsize
        depth = min(self.depth, _power_of_two_below(2 * _ROW_OF_CHUNKS_BYTES / row))
        return replace(self, shape=(members, *self.shape), depth=depth, members=members)

    def of_member(self) -> "Layout":
        return replace(self, shape=self.shape[1:], members=0)

    def in_shards_of(self, size: int) -> "Layout":
        fitting = size // (max(1, self.columns) * self.chunk_bytes)
        return replace(self, rows=max(1, min(_MOST_ROWS, fitting)))

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def own_shape(self) -> tuple[int, ...]:
        """Of one chain's draw."""
        return self.shape[1:] if self.members else self.shape

    @cached_property
    def _own(self) -> tuple[int, int]:
        """One chain's values, and its columns of chunks."""
        size = math.prod(self.own_shape)
        return size, -(-size // self.width)

    @cached_property
    def columns(self) -> int:
        return self._own[1] * (self.members or 1)

    def span(self, column: int) -> tuple[int, int]:
        """Where the values of a column of chunks start and stop, in a flattened draw."""
        size, columns = self._own
        member, own = divmod(column, columns)
        return member * size + own * self.width, member * size + min(size, (own + 1) * self.width)

    def column_of(self, position: int) -> int:
        member, own = divmod(position, self._own[0])
        return member * self._own[1] + own // self.width

    @cached_property
    def stored_dtype(self) -> np.dtype:
        return np.dtype(self.dtype).newbyteorder("<")

    @cached_property
    def chunk_bytes(self) -> int:
        return self.depth * self.width * np.dtype(self.dtype).itemsize

    def file_name(self, row: int, column: int = 0) -> str:
        """The file that holds a chunk."""
        if self.rows:
            row, column = row // self.rows, 0
        indices = [row, column] if len(self.shape) == 1 else [row] + [0] * len(self.shape)
        return ".".join(["c", *map(str, indices)])

    def offset(self, row: int, column: int) -> int:
        """Where, in its shard, a chunk's seal lies. The values follow it."""
        chunks_before = row % self.rows * self.columns + column
        return self.rows * self.columns * _INDEX_ENTRY_BYTES + chunks_before * (SEAL_BYTES + self.chunk_bytes)

    def shard_size(self, last_row: int) -> int:
        return self.offset(last_row, self.columns)

    def shard_index(self, last_row: int) -> bytes:
        """Zarr's table of each chunk's offset and length, in a shard that reaches to this row."""
        index = np.full((self.rows * self.columns, 2), 2**64 - 1, "<u8")
        present = (last_row % self.rows + 1) * self.columns
        index[:present, 0] = self.offset(0, 0) + SEAL_BYTES + np.arange(present) * (SEAL_BYTES + self.chunk_bytes)
        index[:present, 1] = self.chunk_bytes
        return index.tobytes()

    def zarr_metadata(self, draws: int, dimensions: Sequence[str]) -> dict[str, Any]:
        """The array's zarr.json. Zarr itself is not asked: its import would double a writer's start-up."""
        little_endian = {"name": "bytes", "configuration": {"endian": "little"}}
        own = self.own_shape
        across = [self.width] if len(own) == 1 else [max(1, side) for side in own]
        chunk = file = [self.depth, *[1] * bool(self.members), *across]
        codecs = [little_endian, {"name": "crc32c"}]
        if self.rows:
            across = [self.width * max(1, self._own[1])] if len(own) == 1 else across
            file = [self.depth * self.rows, *[self.members] * bool(self.members), *across]
            sharding = {"chunk_shape": chunk, "codecs": [little_endian], "index_codecs": [little_endian]}
            codecs = [{"name": "sharding_indexed", "configuration": {**sharding, "index_location": "start"}}]
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [draws, *self.shape],
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": file}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": {"f": "NaN", "c": [0.0, 0.0], "b": False}.get(np.dtype(self.dtype).kind, 0),
            "codecs": codecs,
            "dimension_names": ["draw", *["chain"] * bool(self.members), *dimensions],
            "attributes": {},
        }

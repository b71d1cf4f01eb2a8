"""Put draws on disk: data first, then the record that counts them."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from . import documents
from .arrays import StoredArray
from .backend import Backend, Part, Patcher
from .chain import PARAMETER, Record, StoredChain
from .checksums import as_bytes, checksum
from .draws import Arrays
from .labels import dimension_names
from .layout import SEAL_BYTES

# The first of some draws that fall into one row of chunks, and those draws as (draw, value) arrays.
_Run = tuple[int, list[np.ndarray]]


def _runs(blocks: list[np.ndarray], start: int, depth: int) -> Iterator[_Run]:
    parts, end = [], start
    for rows in blocks:
        while len(rows):
            room = depth - end % depth
            parts.append(rows[:room])
            end, rows = end + len(parts[-1]), rows[room:]
            if end % depth == 0:
                yield start, parts
                parts, start = [], end
    if parts:
        yield start, parts


def _fill(target: np.ndarray, parts: list[np.ndarray], span: tuple[int, int]) -> None:
    start, stop = span
    np.concatenate([part[:, start:stop] for part in parts], out=target[:, : stop - start])
    target[:, stop - start :] = 0


class _ShardWriter:
    """Adds draws behind the committed ones, whose bytes never change."""

    def __init__(self, array: StoredArray) -> None:
        self.array, self.draws = array, array.draws
        self.tails = list(array.tails) or [0] * array.layout.columns
        self._file: tuple[str, Patcher] | None = None
        self._indexed_row = -1
        array.read(slice(array.draws - array.draws % array.layout.depth, None))  # draws are never added behind damage

    def write(self, blocks: list[np.ndarray]) -> None:
        layout = self.array.layout
        runs = _runs(blocks, self.draws, layout.depth) if layout.size else ()
        for key, group in itertools.groupby(runs, lambda run: self.array.key(run[0] // layout.depth)):
            in_shard = list(group)
            if self._file is None or self._file[0] != key:
                self._file = key, self.array.backend.patcher(key, in_shard[0][0] % (layout.depth * layout.rows) == 0)
            last_row = in_shard[-1][0] // layout.depth
            self._file[1](self._pieces(in_shard, last_row), layout.shard_size(last_row))
        self.draws += sum(map(len, blocks))

    def _pieces(self, runs: list[_Run], last_row: int) -> Iterator[tuple[int, Part]]:
        layout = self.array.layout
        draw_bytes = layout.chunk_bytes // layout.depth
        for start, parts in runs:
            (row, above), count = divmod(start, layout.depth), sum(map(len, parts))
            for column in range(layout.columns):
                piece = np.empty(SEAL_BYTES + count * draw_bytes, np.uint8)
                values = piece[SEAL_BYTES:].view(layout.stored_dtype).reshape(count, layout.width)
                _fill(values, parts, layout.span(column))
                self.tails[column] = checksum(values, self.tails[column] if above else 0)
                offset = layout.offset(row, column)
                seal = self.array.origin.seal(start - above, column, above + count, self.tails[column])
                if above:
                    yield offset + SEAL_BYTES + above * draw_bytes, piece.data[SEAL_BYTES:]
                    yield offset, seal
                else:  # each write takes the GIL from the sampler once
                    piece.data[:SEAL_BYTES] = seal
                    yield offset, piece.data
        if last_row != self._indexed_row:
            self._indexed_row = last_row
            yield 0, layout.shard_index(last_row)


class _Format1Writer:
    """Holds the last row of chunks, which each commit fills further and rewrites."""

    tails = ()

    def __init__(self, array: StoredArray) -> None:
        self.array, self.draws, layout = array, array.draws, array.layout
        self._chunks = np.zeros((layout.columns, layout.depth, layout.width), layout.stored_dtype)
        if self.draws % layout.depth:
            for column, chunk in enumerate(self._chunks):
                array.read_chunk(self.draws // layout.depth, column, chunk)

    def write(self, blocks: list[np.ndarray]) -> None:
        for start, parts in _runs(blocks, self.draws, self.array.layout.depth):
            (row, above), count = divmod(start, self.array.layout.depth), sum(map(len, parts))
            for column, chunk in enumerate(self._chunks):
                _fill(chunk[above : above + count], parts, self.array.layout.span(column))
                trailer = checksum(chunk).to_bytes(4, "little")
                self.array.backend.write(self.array.key(row, column), as_bytes(chunk).data, trailer)
            self.draws += count


def write_zarr_metadata(chain: StoredChain, dims: Mapping[str, Sequence[str]]) -> None:
    """Show the chain's arrays to other Zarr tools. The first also keeps a spare copy of the record, for repairs."""
    record = chain.record
    dimensions = dimension_names({name: layout.own_shape for name, layout in record.arrays.items()}, dims)
    for number, (name, layout) in enumerate(record.arrays.items()):
        metadata = layout.zarr_metadata(record.draws, dimensions[name])
        if number == 0 and layout.rows:
            metadata["attributes"] = {"streamstack": documents.sealed(record.content())}
        chain.backend.write(f"{chain.array_folders[name]}/zarr.json", documents.encode(metadata))


class Committer:
    """Owns a chain's files. A commit that fails changes nothing that readers see, and can be repeated."""

    def __init__(self, backend: Backend, folder: str, record: Record) -> None:
        self.chain = StoredChain(backend, folder, record)
        # The names of the parameters' dimensions, where the user gave them.
        self.dims: Mapping[str, Sequence[str]] = {}
        self._writers: dict[str, _ShardWriter | _Format1Writer] = {}

    def commit(self, blocks: list[Arrays], record: Record) -> None:
        backend, folder, committed = self.chain.backend, self.chain.folder, self.chain.record
        writers, self._writers = self._writers, {}  # after a failure they start again from what is committed
        chain = StoredChain(backend, folder, replace(record, tails=committed.tails))
        if blocks:
            parents = []
            if not writers:
                before = StoredChain(backend, folder, replace(committed, arrays=record.arrays))
                writers = {
                    name: (_ShardWriter if array.layout.rows else _Format1Writer)(array)
                    for name, array in before.arrays().items()
                }
                parents.append(folder)
                if any(name.startswith(PARAMETER) for name in writers):
                    backend.write(f"{folder}/params/zarr.json", documents.group())
                    parents.append(f"{folder}/params")
            for name, writer in writers.items():
                writer.write([block[name] for block in blocks])
            tails = {name: list(writer.tails) for name, writer in writers.items() if writer.tails}
            chain = StoredChain(backend, folder, replace(record, tails=tails))
            write_zarr_metadata(chain, self.dims)
            backend.sync_folders([*chain.array_folders.values(), *parents])
        backend.write(f"{folder}/zarr.json", chain.record.encode())
        backend.sync_folders([folder])
        backend.confirm()  # a writer that took over meanwhile may have read the record before this one
        self.chain, self._writers = chain, writers

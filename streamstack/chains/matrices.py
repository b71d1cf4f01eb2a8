"""Draws-by-observations matrices that are read a block at a time, wherever they live."""

import hashlib
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamstack_storage.arrays import StoredValues
from streamstack_storage.chain import Record

from ..errors import InputError
from ..stats import checks

# What `take` reads at a time: observations of a matrix without chunks, and values in all.
_USUAL_WIDTH, _VALUES_AT_A_TIME = 1024, 1 << 18


def digest(*parts: np.ndarray | str) -> str:
    hashed = hashlib.blake2b(digest_size=8)
    for part in parts:
        hashed.update(part.encode() if isinstance(part, str) else np.ascontiguousarray(part).tobytes())
    return hashed.hexdigest()


def materialize(values: Any) -> np.ndarray:
    """A block of a NumPy, Zarr, xarray or Dask array, as a NumPy array."""
    if getattr(values, "__dask_graph__", lambda: None)() is not None:
        from distributed import futures_of

        # We may be inside a task already. Only pieces that live on a cluster need its client, default or not.
        futures = futures_of(values)
        values = values.compute(scheduler=futures[0].client if futures else "synchronous")
    return np.asarray(values)


class Matrix(ABC):
    draws: int
    observations: int
    # Names these values for good, while draws are only added. Without it nothing is saved between updates.
    key: str | None = None
    # Reading this many observations at a time wastes nothing.
    width: int | None = None
    # The most bytes that a value takes when it is read.
    value_bytes = 8
    # A user's function makes the values, so they may change behind one key.
    is_computed = False
    # The values lie in this process, so a task on a cluster must carry those that it needs.
    is_local = False

    @abstractmethod
    def read(self, draws: slice, observations: slice) -> np.ndarray: ...

    def take(self, draws: slice, positions: np.ndarray) -> np.ndarray:
        """The observations at these rising positions. Each chunk that holds some of them is read once."""
        width = self.width or _USUAL_WIDTH
        step = 1 << (max(1, _VALUES_AT_A_TIME // width).bit_length() - 1)
        edges = [draws.start, *range(draws.start // step * step + step, draws.stop, step), draws.stop]
        columns = []
        for inside in np.split(positions, np.flatnonzero(np.diff(positions // width)) + 1):
            span = slice(int(inside[0]), int(inside[-1]) + 1)
            rows = [self.read(slice(*pair), span)[:, inside - span.start] for pair in itertools.pairwise(edges)]
            columns.append(np.vstack(rows))
        return np.hstack(columns)

    def telling_values(self, observations: slice) -> str:
        """Changed code or data would change a draw's values, unless it is a special one, as the first often is."""
        return digest(*(self.read(slice(at, at + 1), observations) for at in (0, min(self.draws, 20) - 1)))

    def part(self, observations: slice) -> "Matrix":
        """All that a task on another machine needs to read these observations."""
        return self

    def fingerprint(self, observations: slice) -> str:
        """Changes when the values behind one key do."""
        return ""

    def lineage(self, draws: int) -> float:
        """Changes when the first `draws` draws are lost and drawn again, as after a restore from a copy."""
        return 0.0


def opening_of(record: Record | None, draws: int) -> float:
    """When the writer that made this many draws opened the chain."""
    return next((time for length, time in reversed(record.openings if record else []) if length < draws), 0.0)


class ArrayMatrix(Matrix):
    """Any sliceable array whose first axis is the draw. Further axes are flattened in C order."""

    def __init__(self, values: Any, first: int = 0) -> None:
        self._values, self._first, self.is_local = values, first, isinstance(values, np.ndarray)
        self.draws, self.observations = values.shape[0], math.prod(values.shape[1:])
        chunks = getattr(values, "chunksize", None) or getattr(values, "chunks", None)
        if chunks and len(chunks) == 2 and isinstance(chunks[1], int):
            self.width = chunks[1]

    def read(self, draws: slice, observations: slice) -> np.ndarray:
        if len(self._values.shape) == 1:  # a single observation
            return materialize(self._values[draws])[:, None]
        start, stop = observations.start - self._first, observations.stop - self._first
        inner = math.prod(self._values.shape[2:])
        block = materialize(self._values[draws, start // inner : -(-stop // inner)])
        return block.reshape(len(block), -1)[:, start % inner : start % inner + stop - start]

    def take(self, draws: slice, positions: np.ndarray) -> np.ndarray:
        if isinstance(self._values, np.ndarray) and self._values.ndim == 2:
            return np.asarray(self._values[draws, positions - self._first])
        return super().take(draws, positions)

    def part(self, observations: slice) -> Matrix:
        if isinstance(self._values, np.ndarray) and self._values.ndim == 2:
            return ArrayMatrix(np.asarray(self._values[:, observations]), observations.start)
        return self


class StoredMatrix(Matrix):
    def __init__(self, array: StoredValues, record: Record, name: str) -> None:
        self._array, self._record, self.key = array, record, f"{record.id}/{name}"
        self.draws, self.observations, self.width = array.draws, array.layout.size, array.layout.width
        self.value_bytes = 4 if array.layout.dtype == "float32" else 8

    def read(self, draws: slice, observations: slice) -> np.ndarray:
        return self._array.read(draws, observations)

    def lineage(self, draws: int) -> float:
        return opening_of(self._record, draws)


class View(Matrix):
    """A matrix derived from another."""

    def __init__(self, base: Matrix, tag: str) -> None:
        self.base = base
        self.draws, self.observations, self.width = base.draws, base.observations, base.width
        self.key = base.key and f"{base.key}-{tag}"
        self.is_computed, self.is_local = base.is_computed, base.is_local

    def fingerprint(self, observations: slice) -> str:
        return self.base.fingerprint(observations)

    def lineage(self, draws: int) -> float:
        return self.base.lineage(draws)


class Window(View):
    """The draws from `start` up to `stop`."""

    def __init__(self, base: Matrix, start: int, stop: int) -> None:
        super().__init__(base, f"from{start}")
        self.key = self.key if start else base.key
        self._start, self.draws, self.value_bytes = start, max(0, stop - start), base.value_bytes

    def read(self, draws: slice, observations: slice) -> np.ndarray:
        return self.base.read(slice(draws.start + self._start, draws.stop + self._start), observations)

    def take(self, draws: slice, positions: np.ndarray) -> np.ndarray:
        return self.base.take(slice(draws.start + self._start, draws.stop + self._start), positions)

    def part(self, observations: slice) -> Matrix:
        return Window(self.base.part(observations), self._start, self._start + self.draws)

    def lineage(self, draws: int) -> float:
        return self.base.lineage(self._start + draws)


class Groups:
    """Which group each observation is in."""

    def __init__(self, codes: np.ndarray, names: np.ndarray) -> None:
        self.codes, self.names = codes, names
        self.members = np.argsort(codes, kind="stable")
        self.starts = np.searchsorted(codes[self.members], np.arange(len(names) + 1))
        self.tag = digest(codes)

    @classmethod
    def from_labels(cls, labels: Any) -> "Groups":
        """Groups are numbered by first appearance."""
        labels = np.asarray(labels)
        if labels.ndim != 1:
            raise InputError(f"groups needs one label an observation, but has shape {labels.shape}")
        checks.no_missing_labels(labels, "groups")
        if labels.dtype == object:
            labels = labels.astype(str)
        names, firsts, codes = np.unique(labels, return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        return cls(np.argsort(order)[codes], names[order])


class Summed(View):
    """The log-likelihood summed within each group. Groups of one reorder the observations."""

    def __init__(self, base: Matrix, groups: Groups) -> None:
        super().__init__(base, f"groups{groups.tag}")
        self._groups, self.observations, self.width = groups, len(groups.starts) - 1, None

    def _spans(self, observations: slice, width: int) -> Iterator[tuple[slice, np.ndarray]]:
        groups = self._groups
        members = np.sort(groups.members[groups.starts[observations.start] : groups.starts[observations.stop]])
        for inside in np.split(members, np.flatnonzero(np.diff(members // width)) + 1):
            yield slice(int(inside[0]), int(inside[-1]) + 1), inside

    def read(self, draws: slice, observations: slice) -> np.ndarray:
        sums = np.zeros((draws.stop - draws.start, observations.stop - observations.start))
        for span, members in self._spans(observations, max(sums.shape[1], 256)):
            members = members[np.argsort(self._groups.codes[members], kind="stable")]
            codes, starts = np.unique(self._groups.codes[members], return_index=True)
            block = self.base.read(draws, span)[:, members - span.start]
            with np.errstate(invalid="ignore"):
                sums[:, codes - observations.start] += np.add.reduceat(block, starts, axis=1, dtype=np.float64)
        return sums

    def take(self, draws: slice, positions: np.ndarray) -> np.ndarray:
        groups, sums = self._groups, np.zeros((draws.stop - draws.start, len(positions)))
        members = np.sort(
            np.concatenate([groups.members[groups.starts[at] : groups.starts[at + 1]] for at in positions])
        )
        step = max(len(positions), 256, _VALUES_AT_A_TIME // max(1, len(sums)))
        for piece in np.split(members, range(step, len(members), step)):
            order = np.argsort(groups.codes[piece], kind="stable")
            codes, starts = np.unique(groups.codes[piece[order]], return_index=True)
            with np.errstate(invalid="ignore"):
                found = np.add.reduceat(self.base.take(draws, piece)[:, order], starts, axis=1, dtype=np.float64)
                sums[:, np.searchsorted(positions, codes)] += found
        return sums

    def fingerprint(self, observations: slice) -> str:
        return digest(*(self.base.fingerprint(span) for span, _ in self._spans(observations, 1 << 16)))


class SideBySide(Matrix):
    """Several variables' observations, one after another."""

    def __init__(self, parts: Sequence[Matrix]) -> None:
        self._parts = parts
        self.draws = min(part.draws for part in parts)
        self.observations = sum(part.observations for part in parts)
        self.is_local = all(part.is_local for part in parts)

    def part(self, observations: slice) -> Matrix:
        return ArrayMatrix(self.read(slice(0, self.draws), observations), observations.start) if self.is_local else self

    def read(self, draws: slice, observations: slice) -> np.ndarray:
        blocks, first = [], 0
        for part in self._parts:
            start, stop = (max(0, observations.start - first), min(part.observations, observations.stop - first))
            if start < stop:
                blocks.append(part.read(draws, slice(start, stop)))
            first += part.observations
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

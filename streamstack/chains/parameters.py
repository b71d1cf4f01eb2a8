"""A chain's parameters, read when asked for, and the log-likelihood that a user's function computes from them."""

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamstack_storage.arrays import StoredValues
from streamstack_storage.chain import Record

from ..errors import InputError
from .matrices import Matrix, materialize, opening_of
from .settings import OnDemand

Index = slice | np.ndarray


@dataclass(frozen=True)
class Values:
    """One parameter's draws in one chain, read when asked for."""

    source: Any
    start: int
    stop: int

    @classmethod
    def of(cls, source: Any) -> "Values":
        return cls(source, 0, source.draws if isinstance(source, StoredValues) else source.shape[0])

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one draw."""
        return self.source.layout.shape if isinstance(self.source, StoredValues) else tuple(self.source.shape[1:])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        if isinstance(self.source, StoredValues):
            return self.source.layout.stored_dtype
        return self.source.dtype if isinstance(self.source, np.ndarray) else self.read(slice(0, 1)).dtype

    def read(self, draws: slice = slice(None)) -> np.ndarray:
        first, last, _ = draws.indices(max(0, self.stop - self.start))
        rows = slice(self.start + first, self.start + last)
        return self.source.values(rows) if isinstance(self.source, StoredValues) else materialize(self.source[rows])


class Params(Mapping[str, np.ndarray]):
    """What users' functions receive: a name gives that parameter's draws in one chain."""

    def __init__(self, chain: str, values: Mapping[str, Values], draws: slice = slice(None)) -> None:
        self._chain, self._values, self._draws = chain, values, draws
        self._read: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._values:
            raise MissingParameter(f"{self._chain} has no parameter {name!r}; it has {list(self._values) or 'none'}")
        if name not in self._read:
            self._read[name] = self._values[name].read(self._draws)
        return self._read[name]

    def is_unchanged(self) -> bool:
        return all(
            kept.tobytes() == self._values[name].read(self._draws).tobytes() for name, kept in self._read.items()
        )

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class MissingParameter(InputError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])


def _length(index: Index) -> int:
    return index.stop - index.start if isinstance(index, slice) else len(index)


class Computed(Matrix):
    is_computed = True

    def __init__(
        self, chain: str, draws: int, params: Mapping[str, Values], spec: OnDemand, record: Record | None, stream: str
    ) -> None:
        self._chain, self._params, self._function, self._record = chain, params, spec.function, record
        self.draws, self.observations, self._takes_arrays = draws, spec.observations, spec.index == "array"
        self.key = f"{record.id}/{stream}-computed" if record else None

    def read(self, draws: slice, observations: slice) -> np.ndarray:
        index = np.arange(observations.start, observations.stop) if self._takes_arrays else observations
        return self._runs(draws, [index])

    def take(self, draws: slice, positions: np.ndarray) -> np.ndarray:
        """The function never sees the other observations. One that takes slices gets one for each run of neighbours."""
        if self._takes_arrays:
            return self._runs(draws, [positions])
        breaks = np.flatnonzero(np.diff(positions) > 1)
        starts, ends = positions[np.append(0, breaks + 1)], positions[np.append(breaks, -1)] + 1
        return self._runs(draws, list(map(slice, starts.tolist(), ends.tolist())))

    def _runs(self, draws: slice, runs: list[Index]) -> np.ndarray:
        # The function gets whole draws of the parameters, which may be far wider than the block.
        budget = max(1 << 17, (draws.stop - draws.start) * sum(map(_length, runs)))
        step = max(1, budget // max(1, sum(values.size for values in self._params.values())))
        blocks = []
        for start in range(draws.start, max(draws.stop, draws.start + 1), step):
            rows = slice(start, min(start + step, draws.stop))
            blocks.append(self._side_by_side(rows, runs))
        return blocks[0] if len(blocks) == 1 else np.vstack(blocks)

    def _side_by_side(self, draws: slice, runs: list[Index]) -> np.ndarray:
        params = Params(self._chain, self._params, draws)
        first = self._computed(params, draws, runs[0])
        if len(runs) == 1:
            return first
        # One reading of the parameters serves every run, unless the function changes them in place.
        shared = params.is_unchanged()
        blocks = [first.copy()]  # the function may fill one buffer again and again
        for run in runs[1:]:
            params = params if shared else Params(self._chain, self._params, draws)
            blocks.append(self._computed(params, draws, run).copy())
        return np.hstack(blocks)

    def _computed(self, params: Params, draws: slice, index: Index) -> np.ndarray:
        wanted = (draws.stop - draws.start, _length(index))
        block = np.asarray(self._function(params, copy.copy(index)))  # the function may change it in place
        if block.shape != wanted or block.dtype.kind not in "fiu":
            raise InputError(
                f"{self._chain}: the log-likelihood function returned {block.dtype} values of shape {block.shape} "
                f"for {wanted[0]} draws and {wanted[1]} observations; it must return a (draw, observation) array"
            )
        return block

    def fingerprint(self, observations: slice) -> str:
        return self.telling_values(observations)

    def lineage(self, draws: int) -> float:
        return opening_of(self._record, draws)

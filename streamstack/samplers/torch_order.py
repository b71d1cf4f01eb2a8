"""Tell whether two readings of a loader gave the same observations in the same order, from their values."""

import contextlib
import sys
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..errors import InputError

# Of each observation's part of an array, so many evenly spaced values are looked at.
_VALUES_SEEN = 64
_DEEPEST = 4
_ODD_NUMBERS = np.random.default_rng(0).integers(2**63, size=_VALUES_SEEN, dtype=np.uint64) * np.uint64(2) + np.uint64(
    1
)


def _arrays(batch: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Each array of a batch, under its place in it."""
    if isinstance(batch, sys.modules["torch"].Tensor):
        if batch.layout is sys.modules["torch"].strided and not (
            batch.requires_grad or batch.is_nested or batch.is_quantized
        ):
            yield path, batch
    elif isinstance(batch, np.ndarray | np.number | int | float):
        if np.asarray(batch).dtype.kind in "biuf":
            yield path, np.asarray(batch)
    elif isinstance(batch, list | tuple) and batch and isinstance(batch[0], str):
        yield path, np.array([zlib.crc32(ascii(text).encode()) for text in batch])
    elif len(path) < _DEEPEST:
        parts = batch if isinstance(batch, Mapping) else getattr(batch, "__dict__", {})
        for key, part in enumerate(batch) if isinstance(batch, list | tuple) else parts.items():
            yield from _arrays(part, (*path, key))


def _sampled(array: Any) -> np.ndarray:
    """A copy of some values of each row, as doubles."""
    if not isinstance(array, np.ndarray) and array.is_cpu:
        with contextlib.suppress(TypeError, RuntimeError):  # NumPy is the quicker, but lacks some types
            array = array.numpy()
    rows = array.reshape(len(array) if array.ndim else 1, -1)
    rows = rows[:, :: -(-rows.shape[1] // _VALUES_SEEN)].real
    return rows.astype(np.float64) if isinstance(rows, np.ndarray) else rows.cpu().double().numpy().copy()


def _row_hashes(array: Any) -> np.ndarray:
    bits = _sampled(array).view(np.uint64)
    return (bits ^ bits >> 32) @ _ODD_NUMBERS[: bits.shape[1]]


class Reading:
    """For each array of the batches, such as the inputs and the labels, a hash of each of its rows."""

    def __init__(self) -> None:
        self._rows: dict[tuple[Any, ...], list[np.ndarray]] = defaultdict(list)

    def add(self, batch: Any) -> None:
        for path, array in _arrays(batch):
            if 0 not in array.shape:
                self._rows[path].append(_row_hashes(array))

    def _pairs(self, other: "Reading") -> list[tuple[np.ndarray, np.ndarray]]:
        """A constant, such as a mask, tells nothing."""
        pairs = [[np.concatenate(one._rows[path]) for one in (self, other)] for path in self._rows.keys() & other._rows]  # noqa: SLF001
        return [(new, old) for new, old in pairs if np.ptp(new) or np.ptp(old)]

    def reorders(self, earlier: "Reading") -> bool:
        changed = [(new, old) for new, old in self._pairs(earlier) if not np.array_equal(new, old)]
        return any(np.array_equal(np.sort(new), np.sort(old)) for new, old in changed)

    def check_against(self, earlier: "Reading", name: str) -> None:
        """Inputs may be augmented anew, so long as something, such as the labels, shows that the rows are the same."""
        pairs = self._pairs(earlier)
        if self.reorders(earlier) or (pairs and not any(np.array_equal(*pair) for pair in pairs)):
            raise order_error(name)


def order_error(name: str) -> InputError:
    return InputError(
        f"the {name} gives other observations, or the same in another order, from one reading to the next, so they "
        "cannot be followed from draw to draw; score with a loader of its own that nothing shuffles or changes, such "
        "as DataLoader(copy.deepcopy(dataset), batch_size=256)"
    )

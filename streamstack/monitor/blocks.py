"""Blocks of draws of many chains, on their way from the user's loop into a store's bundles."""

import contextlib
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamstack_storage.bundles import ENDS_NOTE, SUPERCHAINS_NOTE, bundle_name
from streamstack_storage.chain import PARAMETER, POINTWISE, Record
from streamstack_storage.draws import Arrays, check_casts
from streamstack_storage.store import Store, files_of
from streamstack_storage.writer import ManagedWriter

from ..errors import InputError
from ..text.plain import listed

# How messages name the draws that were handed over.
BLOCK = "the block"


def _labels(values: Any, option: str, rows: int) -> list[Any]:
    labels = None if isinstance(values, str) else values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(labels, Sequence) or not all(isinstance(label, str | int | np.integer) for label in labels):
        raise InputError(f"{option} must be a list of whole numbers or names, with one for each chain of the block")
    if len(labels) != rows:
        raise InputError(f"{option} has {len(labels)} entries, but the block has {rows} chains")
    return list(labels)


class BlockWriter:
    """Chains that arrive together stay in one bundle. A chain that a block lacks has ended."""

    def __init__(self, store: Store, labels: dict[str, Any]) -> None:
        self._files, self._labels = files_of(store), labels
        stored = [one.record for one in self._files.written()]
        # For each chain that can go on, the record of its bundle, or its own.
        self._homes = {name: record for record in stored for name in record.members or [record.name]}
        self._ended = {name for record in stored for name in record.notes.get(ENDS_NOTE, ())}
        self._shapes = next(({k: v.own_shape for k, v in r.arrays.items()} for r in stored if r.draws), None)
        self.draws = {chain.record.name: chain.record.draws for chain in self._files.snapshot()}
        # The chains of the last block.
        self.names: list[str] = []
        self._writers: dict[str, tuple[ManagedWriter, Record]] = {}

    def _names(self, chains: Any, rows: int) -> list[str]:
        given = range(rows) if chains is None else _labels(chains, "chains", rows)
        names = [label if isinstance(label, str) else f"chain-{label}" for label in given]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"chains names {twice[0]} twice")
        going_on = self.names or [name for name, draws in self.draws.items() if draws and name not in self._ended]
        if chains is None and (going_on != names[: len(going_on)] or self._ended.intersection(names)):
            raise InputError(
                f"the block has {rows} chains, and it is not clear which they are: the last one had {len(going_on)} "
                f"({listed(going_on, 3)}). Name them with chains=[...], and keep the axes as (chain, draw, ...)"
            )
        if ended := [name for name in names if name in self._ended]:
            raise InputError(f"{ended[0]} has ended, since an earlier block left it out; give a new chain a new name")
        return names

    def _check_shapes(self, arrays: Arrays) -> None:
        shapes = {name: values.shape[2:] for name, values in arrays.items()}
        if self._shapes is None:
            return
        if shapes.keys() != self._shapes.keys():
            now, before = (sorted(name.removeprefix(PARAMETER) for name in one) for one in (shapes, self._shapes))
            raise InputError(f"the block has {now}, but earlier draws have {before}")
        for name, shape in shapes.items():
            if shape != (before_shape := self._shapes[name]):
                hint = "; is it the same data?" * (name in POINTWISE)
                raise InputError(
                    f"a draw of {name.removeprefix(PARAMETER)} has shape {shape}, but earlier ones have "
                    f"{before_shape}{hint}"
                )

    def _open(self, home: Record) -> ManagedWriter:
        if home.name not in self._writers:
            writer = self._files.open_writer(home.name, members=home.members)
            self._writers[home.name] = writer, home
            writer.write_labels(**self._labels)
        return self._writers[home.name][0]

    def add(self, arrays: Arrays, chains: Any, superchains: Any) -> None:
        """`arrays` have shape (draw, chain, ...). A block is refused whole or not at all."""
        draws, rows = next(iter(arrays.values())).shape[:2]
        names = self._names(chains, rows)
        starts = None if superchains is None else list(map(str, _labels(superchains, "superchains", rows)))
        self._check_shapes(arrays)
        row_of, homes = {name: row for row, name in enumerate(names)}, dict(self._homes)
        if new := [name for name in names if name not in homes]:
            notes = {SUPERCHAINS_NOTE: [starts[row_of[name]] for name in new]} if starts else {}
            homes |= dict.fromkeys(new, Record(bundle_name(new), "", notes=notes, members=new))
        wanted = {homes[name].name: homes[name] for name in names}
        parts = {name: _rows_of(arrays, home, row_of) for name, home in wanted.items()}
        # New chains come last, so that a block which is refused leaves none behind.
        for home in sorted(wanted.values(), key=lambda home: not self._homes.keys() & {home.name, *home.members}):
            check_casts(BLOCK, parts[home.name], self._open(home).layouts)
        for home in wanted.values():
            ends = {name: self.draws[name] for name in home.members if name not in row_of}
            superchain = {key: home.notes[key] for key in home.notes.keys() & {SUPERCHAINS_NOTE}}
            self._open(home).add(parts[home.name], superchain | ({ENDS_NOTE: ends} if ends else {}))
            self._ended |= ends.keys()
        for name in self._writers.keys() - wanted.keys():
            writer, home = self._writers.pop(name)
            self._ended |= {*(home.members or [name])}
            writer.add({}, {ENDS_NOTE: {member: self.draws.get(member, 0) for member in home.members}})
            writer.close()
        self.draws |= {name: self.draws.get(name, 0) + draws for name in names}
        self.names, self._homes = names, homes
        self._shapes = {name: values.shape[2:] for name, values in arrays.items()}

    def flush(self) -> None:
        for writer, _ in self._writers.values():
            writer.flush()

    def close(self) -> None:
        with contextlib.ExitStack() as closing:
            while self._writers:
                closing.callback(self._writers.popitem()[1][0].close)


def _rows_of(arrays: Arrays, home: Record, row_of: dict[str, int]) -> Arrays:
    """The place of a member that has ended is filled with another's values, which are never read."""
    if not home.members:
        return {name: values[:, row_of[home.name]] for name, values in arrays.items()}
    rows = [row_of.get(name, 0) for name in home.members]
    is_run = rows == list(range(rows[0], rows[0] + len(rows)))
    return {name: values[:, slice(rows[0], rows[-1] + 1) if is_run else rows] for name, values in arrays.items()}

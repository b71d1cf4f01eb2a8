"""Chains that advance together are stored as one bundle: one record, writer and lock, and arrays with a chain axis.

Readers see each member as a chain like any other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import StoredArray, StoredValues
from .chain import StoredChain
from .layout import Layout

# In a bundle's notes: the length of each member that has ended before the rest, and each member's superchain.
ENDS_NOTE, SUPERCHAINS_NOTE = "ends", "superchains"
# In a member's notes.
SUPERCHAIN_NOTE = "superchain"


def bundle_name(members: Sequence[str]) -> str:
    return f"{members[0]}..{members[-1]}"


@dataclass(frozen=True)
class _MemberArray(StoredValues):
    whole: StoredArray
    position: int
    layout: Layout
    draws: int

    def read(self, draws: slice = slice(None), columns: slice = slice(None)) -> np.ndarray:
        first, last, _ = draws.indices(self.draws)
        left, right, _ = columns.indices(size := self.layout.size)
        return self.whole.read(slice(first, last), slice(self.position * size + left, self.position * size + right))


@dataclass(frozen=True)
class Member(StoredChain):
    bundle: StoredChain
    position: int
    whole_arrays: dict[str, StoredArray]

    def array(self, name: str) -> StoredValues | None:
        if name not in self.whole_arrays:
            return None
        return _MemberArray(self.whole_arrays[name], self.position, self.record.arrays[name], self.record.draws)

    def labels(self) -> dict[str, Any]:
        return self.bundle.labels()


def chains_in(stored: StoredChain) -> Sequence[StoredChain]:
    """The members of a bundle, or a single chain itself."""
    record = stored.record
    if not record.members:
        return [stored]
    arrays, layouts = stored.arrays(), {name: layout.of_member() for name, layout in record.arrays.items()}
    notes = dict(record.notes)
    ends, superchains = notes.pop(ENDS_NOTE, {}), notes.pop(SUPERCHAINS_NOTE, None)
    members = []
    for position, name in enumerate(record.members):
        own = replace(
            record,
            name=name,
            id=f"{record.id}-{position}",
            state="finished" if name in ends else record.state,
            draws=min(record.draws, ends.get(name, record.draws)),
            arrays=layouts,
            notes={**notes, SUPERCHAIN_NOTE: superchains[position]} if superchains else notes,
            tails={},
            members=[],
        )
        members.append(Member(stored.backend, stored.folder, own, stored, position, arrays))
    return members

"""A chain's record: the one file that says which draws are committed."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from . import documents
from .arrays import StoredArray, StoredValues
from .backend import Backend, LocalBackend
from .checkpoints import Checkpoints
from .checksums import Origin
from .errors import REPAIR, CorruptStoreError, InputError
from .layout import Layout
from .names import format_1_folder, portable_folder, twins

KINDS = ("mcmc", "approximate", "point", "bootstrap")
POINTWISE = ("log_lik", "held_out")
PARAMETER = "params/"


@dataclass(frozen=True)
class Record:
    name: str
    id: str
    kind: str = "mcmc"
    state: str = "running"
    draws: int = 0
    arrays: dict[str, Layout] = field(default_factory=dict)
    opened: float = 0.0
    opened_draws: int = 0
    first_draw: float | None = None
    last_draw: float | None = None
    error: str | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    # The length and the time at each opening. They tell a chain that was restored and grown again from its old self.
    openings: list[list[float]] = field(default_factory=list)
    # For each sharded array, the checksums of the draws in its last row of chunks.
    tails: dict[str, list[int]] = field(default_factory=dict)
    # The names of a bundle's chains. A single chain has none.
    members: list[str] = field(default_factory=list)

    def reopened(self, now: float) -> "Record":
        openings = [*(opening for opening in self.openings if opening[0] < self.draws), [self.draws, now]]
        return dataclasses.replace(
            self,
            state="running",
            error=None,
            first_draw=None,
            last_draw=None,
            opened=now,
            opened_draws=self.draws,
            openings=openings,
        )

    def content(self) -> dict[str, Any]:
        arrays = [{"name": name, **dataclasses.asdict(layout)} for name, layout in self.arrays.items()]
        return {**vars(self), "arrays": arrays}

    def encode(self) -> bytes:
        return documents.group(self.content())

    @classmethod
    def decode(cls, content: dict[str, Any]) -> "Record":
        known = {name: content[name] for name in _FIELDS if name in content}
        known["arrays"] = {
            entry["name"]: Layout(
                tuple(entry["shape"]),
                *(entry[key] for key in ("dtype", "depth", "width")),
                *(entry.get(key, 0) for key in ("rows", "members")),
            )
            for entry in content["arrays"]
        }
        return cls(**known)


_FIELDS = [entry.name for entry in dataclasses.fields(Record)]


def check_case(backend: Backend, chain: str, layouts: dict[str, Layout]) -> None:
    """In format 1, parameters such as sigma and Sigma have one folder where the file system ignores case."""
    shared = sorted(twins([name for name, layout in layouts.items() if not layout.rows]))
    if shared and isinstance(backend, LocalBackend) and backend.ignores_case():
        raise InputError(
            f"{chain}: {' and '.join(name.removeprefix(PARAMETER) for name in shared)} would share a folder, since "
            f"{backend.root} has format 1 and this disk ignores case; use the store on Linux, or sample into a new one"
        )


def read_record(backend: Backend, folder: str) -> Record | None:
    """None for a chain that is only now being made."""
    key = f"{folder}/zarr.json"
    content = documents.read_sealed(backend, key)
    if content is None and any(name in (*POINTWISE, "params") for name in backend.list(folder)):
        content = documents.read_sealed(backend, key)  # it may have appeared between the two looks
        if content is None:
            raise CorruptStoreError(f"{backend.root}: {key} is missing; {REPAIR}")
    return None if content is None else Record.decode(content)


@dataclass(frozen=True)
class StoredChain:
    """A chain, or a bundle of them, as it stood when its record was read."""

    backend: Backend
    folder: str
    record: Record

    @cached_property
    def _twins(self) -> set[str]:
        return twins(self.record.arrays)

    @cached_property
    def array_folders(self) -> dict[str, str]:
        folders = {}
        for name, layout in self.record.arrays.items():
            own = name.removeprefix(PARAMETER)
            folder = portable_folder(own, name in self._twins) if layout.rows else format_1_folder(own)
            folders[name] = f"{self.folder}/{PARAMETER * (own != name)}{folder}"
        return folders

    def array(self, name: str) -> StoredValues | None:
        return self._array(name) if name in self.record.arrays else None

    def _array(self, name: str) -> StoredArray:
        record = self.record
        if name in self._twins:
            check_case(self.backend, record.name, record.arrays)
        return StoredArray(
            self.backend,
            self.array_folders[name],
            record.arrays[name],
            record.draws,
            f"{record.name}, {name.removeprefix(PARAMETER)}",
            Origin(self.folder, record.id, name, record.openings),
            record.tails.get(name, ()),
        )

    def arrays(self) -> dict[str, StoredArray]:
        return {name: self._array(name) for name in self.record.arrays}

    def full_shards(self) -> set[str]:
        """The files to which no further draw goes."""
        keys = set()
        for array in self.arrays().values():
            rows, step = array.draws // array.layout.depth, array.layout.rows
            keys |= {array.key(row) for row in range(0, rows - step + 1, step)} if step else set()
        return keys

    def parameters(self) -> dict[str, StoredValues]:
        names = [name for name in self.record.arrays if name.startswith(PARAMETER)]
        return {name.removeprefix(PARAMETER): values for name in names if (values := self.array(name))}

    @property
    def checkpoints(self) -> Checkpoints:
        return Checkpoints(self.backend, self.record.id, self.record.name)

    def labels(self) -> dict[str, Any]:
        """The parameters' dimension names and coordinates, where the writer gave them."""
        return documents.read_sealed(self.backend, f"labels/{self.record.id}.json") or {}

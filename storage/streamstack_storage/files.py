"""A store's files as the rest of the package uses them: records, writers, the monitor's lock and its messages."""

import itertools
import json
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from . import documents, locks
from .backend import Backend, LocalBackend
from .bundles import chains_in
from .chain import StoredChain, read_record
from .control import Control
from .errors import REPAIR, CorruptStoreError, InputError
from .names import DESKTOP_LITTER, check_chain_name, format_1_folder, natural_order, portable_folder
from .outages import retry_seconds

if TYPE_CHECKING:
    from .writer import ManagedWriter

# A store gets the later format only with its first bundle, which earlier releases would take for one chain.
USUAL_FORMAT, BUNDLED_FORMAT = 2, 3


def lock_name(chain_folder: str) -> str:
    return f"chain-{chain_folder.removeprefix('chains/')}"


class StoreFiles:
    def __init__(self, backend: Backend) -> None:
        self.backend, self.control, self.path = backend, Control(backend), backend.root

    def faults(self) -> list[str]:
        self.require()
        faults = self.control.faults()
        for folder in self.chain_folders():
            try:
                record = read_record(self.backend, folder)
                if record is None:
                    continue
                chain = StoredChain(self.backend, folder, record)
                for array in chain.arrays().values():
                    faults += (found := [message for _, message in array.damage()])
                    if not found and not array.is_valid_zarr():
                        faults.append(
                            f"{self.path}: streamstack reads the draws in {array.folder}, but other Zarr tools cannot, "
                            f"since its zarr.json or an index is missing or damaged; {REPAIR}"
                        )
                faults += [
                    f"{found}; a run falls back on the one before, and `streamstack repair` moves it aside"
                    for _, found in chain.checkpoints.survey()
                    if isinstance(found, CorruptStoreError)
                ]
                chain.labels()
            except CorruptStoreError as error:
                faults.append(str(error))
        try:
            self.snapshot()
        except CorruptStoreError as error:
            faults += [] if str(error) in faults else [str(error)]
        return faults

    def standing_decision(self) -> dict[str, Any]:
        decision = self.control.latest_decision() or {}
        return {} if decision.get("withdrawn") else decision

    def version(self) -> int:
        """The store's format, or 0 for a place where a store can be made. Anything else is an error."""
        raw = self.backend.read("zarr.json")
        if raw is None:
            if isinstance(self.backend, LocalBackend) and os.path.isfile(self.path):
                raise InputError(f"{self.path} is a file, not a streamstack store")
            entries = set(self.backend.list("")).difference(DESKTOP_LITTER)
            if not entries:
                return 0
            raw = self.backend.read("zarr.json")  # another process may have made the store meanwhile
            if raw is None and self.backend.read("chains/zarr.json") is not None:
                raise CorruptStoreError(f"{self.path}: zarr.json is missing; {REPAIR}")
        try:
            version = int(json.loads(raw or b"{}")["attributes"]["streamstack"]["format"])
        except (ValueError, KeyError, TypeError):
            if self.backend.read("chains/zarr.json") is not None and self.backend.list("locks"):
                raise CorruptStoreError(f"{self.path}: zarr.json is damaged; {REPAIR}") from None
            raise InputError(
                f"{self.path} is not a streamstack store, and is left untouched; name a new or empty folder"
            ) from None
        if version > BUNDLED_FORMAT:
            raise InputError(
                f"{self.path} has store format version {version}, but this streamstack reads up to version "
                f"{BUNDLED_FORMAT}; upgrade streamstack"
            )
        return version

    def require(self) -> None:
        if not self.version():
            raise InputError(f"{self.path} is empty or missing: no chain has written to a store there")

    def create(self) -> int:
        """Returns the format. A store keeps its own, so that the release that made it can still read it."""
        retry_seconds()  # a mistaken setting is refused now, and not in the middle of an outage
        version = self.version()
        if not version:
            self.backend.write("zarr.json", documents.group({"format": USUAL_FORMAT}))
        if self.backend.read("chains/zarr.json") is None:
            self.backend.write("chains/zarr.json", documents.group())
            self.backend.sync_folders(["", ".."])
        return version or USUAL_FORMAT

    def chain_folders(self) -> list[str]:
        skipped = ("zarr.json", *DESKTOP_LITTER)
        return [f"chains/{name}" for name in self.backend.list("chains") if name not in skipped]

    def _folder_of(self, name: str, version: int) -> str:
        old, new = f"chains/{format_1_folder(name)}", f"chains/{portable_folder(name)}"
        usual, other = (old, new) if version == 1 else (new, old)
        # The chain may have been moved here from a store of the other format.
        moved = other != usual and other in self.chain_folders() and read_record(self.backend, other)
        return other if moved and moved.name == name else usual

    def chain(self, name: str) -> StoredChain | None:
        """The chain or the bundle that a writer of this name has."""
        found = self._load(self._folder_of(name, version)) if (version := self.version()) else None
        return found if found and found.record.name == name else None

    def _load(self, folder: str) -> StoredChain | None:
        record = read_record(self.backend, folder)
        if record and record.state == "running" and not locks.is_held(self.backend, lock_name(folder)):
            again = read_record(self.backend, folder)  # it may have closed or reopened since the first look
            record = replace(record, state="dead") if again == record else again
        return StoredChain(self.backend, folder, record) if record else None

    def written(self) -> list[StoredChain]:
        """What each writer has written: single chains, and bundles."""
        chains = [self._load(folder) for folder in self.chain_folders()] if self.version() else []
        return sorted(filter(None, chains), key=lambda chain: natural_order(chain.record.name))

    def snapshot(self) -> list[StoredChain]:
        """Every chain as it now stands, the members of bundles too."""
        chains = (chain for stored in self.written() for chain in chains_in(stored))
        found = sorted(chains, key=lambda chain: natural_order(chain.record.name))
        for one, other in itertools.pairwise(found):
            if one.record.name == other.record.name:
                raise CorruptStoreError(
                    f"{self.path}: {one.folder} and {other.folder} both hold {one.record.name}; keep copies elsewhere"
                )
        return found

    def lock_for_monitor(self) -> locks.Lock:
        self.create()
        return locks.acquire(self.backend, "monitor", f"the monitor's lock at {self.path}")

    def _make_room(self, name: str, members: Sequence[str], version: int) -> None:
        """No chain may be stored twice, as a member and on its own, or in two bundles."""
        if members and version == 1:
            raise InputError(f"{self.path} has format 1, which cannot hold vectorized chains; name a new store")
        others = [one.record for one in self.written() if one.record.name != name]
        taken = {chain for record in others for chain in record.members or [record.name]}
        if clash := next((chain for chain in members or [name] if chain in taken), None):
            raise InputError(
                f"{self.path} already has a chain {clash}, and vectorized chains can be continued only together, by "
                "ss.Monitor or ss.run; give the new chain another name"
            )
        if version < BUNDLED_FORMAT:
            self.backend.write("zarr.json", documents.group({"format": BUNDLED_FORMAT}))
            self.backend.sync_folders([""])

    def open_writer(
        self,
        name: str,
        kind: str | None = None,
        commit_seconds: float | None = None,
        buffer_bytes: int = 64 << 20,
        members: Sequence[str] = (),
    ) -> "ManagedWriter":
        """With `members`, it writes a bundle of these chains, and takes arrays of shape (draw, chain, ...)."""
        from .writer import ManagedWriter

        for one in (*members, name):
            check_chain_name(one)
        version = self.create()
        if members or version == BUNDLED_FORMAT:
            self._make_room(name, members, version)
        folder, sharded = self._folder_of(name, version), version > 1
        lock = locks.acquire(self.backend, lock_name(folder), f"the chain {name}")
        try:
            return ManagedWriter(self.backend, folder, lock, name, kind, commit_seconds, buffer_bytes, sharded, members)
        except BaseException:
            lock.release()
            raise

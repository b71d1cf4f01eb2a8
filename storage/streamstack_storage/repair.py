"""Take a damaged store back to each chain's last whole draw. Nothing is deleted."""

import contextlib
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from urllib.parse import unquote

from . import documents, locks
from .arrays import StoredArray
from .chain import POINTWISE, Record, StoredChain, read_record
from .checksums import checksum
from .commit import write_zarr_metadata
from .control import LATEST_DECISION
from .errors import CorruptStoreError, InputError
from .files import BUNDLED_FORMAT, USUAL_FORMAT, StoreFiles, lock_name
from .names import format_1_folder, portable_folder


@dataclass(frozen=True)
class Step:
    """What would be done, as a sentence, and a call that does it."""

    description: str
    action: Callable[[], None]
    # The folder of the chain that it changes.
    folder: str | None = None


class Repair:
    """A plan, made by reading the whole store. Only `carry_out` changes anything."""

    def __init__(self, files: StoreFiles) -> None:
        self._files, self._backend = files, files.backend
        # Where the damaged files go, under their own paths.
        self.aside = f"damaged/{time.strftime('%Y-%m-%d-%H%M%S')}-{uuid.uuid4().hex[:4]}"
        self._raw_records: dict[str, bytes | None] = {}
        self.steps = list(self._plan())

    def carry_out(self) -> None:
        with contextlib.ExitStack() as held:
            folders = sorted({step.folder for step in self.steps if step.folder})
            wanted = {"monitor": f"the monitor's lock at {self._files.path}", **{lock_name(f): f for f in folders}}
            for name, what in wanted.items():
                held.callback(locks.acquire(self._backend, name, what).release)
            for folder in folders:
                if self._backend.read(f"{folder}/zarr.json") != self._raw_records[folder]:
                    raise InputError(f"{folder} changed while the store was read, so nothing was done; repair it again")
            for step in self.steps:
                step.action()

    def _plan(self) -> Iterator[Step]:
        try:
            self._files.require()
            root_is_whole = True
        except CorruptStoreError:
            root_is_whole = False
        chains = []
        for folder in self._files.chain_folders():
            self._raw_records[folder] = self._backend.read(f"{folder}/zarr.json")
            try:
                if record := read_record(self._backend, folder):
                    chains.append((StoredChain(self._backend, folder, record), False))
            except CorruptStoreError:
                if record := self._spare_record(folder):
                    chains.append((StoredChain(self._backend, folder, record), True))
                else:
                    name = unquote(folder.removeprefix("chains/"))
                    yield self._drop(folder, f"Move {name} aside: its record is damaged, and it has no spare one.")
        if not root_is_whole:
            layouts = [layout for chain, _ in chains for layout in chain.record.arrays.values()]
            version = 1 if layouts and not any(layout.rows for layout in layouts) else USUAL_FORMAT
            version = BUNDLED_FORMAT if any(chain.record.members for chain, _ in chains) else version
            yield Step("Write the store's zarr.json again.", partial(self._write_root, version))
        if self._files.control.faults():
            yield Step("Move the damaged last decision aside.", partial(self._move_aside, LATEST_DECISION))
        names = set()
        for chain, from_spare in sorted(chains, key=lambda entry: not _is_in_its_own_folder(entry[0])):
            if (name := chain.record.name) in names:
                yield self._drop(chain.folder, f"Move {chain.folder} aside: it is a second copy of {name}.")
            else:
                names.add(name)
                yield from self._plan_chain(chain, from_spare)

    def _spare_record(self, folder: str) -> Record | None:
        parameters = [f"params/{name}" for name in self._backend.list(f"{folder}/params")]
        for array in (*POINTWISE, *parameters):
            with contextlib.suppress(CorruptStoreError):
                if content := documents.read_sealed(self._backend, f"{folder}/{array}/zarr.json"):
                    return Record.decode(content)
        return None

    def _plan_chain(self, chain: StoredChain, from_spare: bool) -> Iterator[Step]:
        record, arrays = chain.record, chain.arrays().values()
        try:
            dims = chain.labels().get("dims", {})
        except CorruptStoreError:
            dims, move = {}, partial(self._move_aside, f"labels/{record.id}.json")
            yield Step(f"Move the damaged dimension names and coordinates of {record.name} aside.", move)
        whole = min((draw for array in arrays for draw, _ in array.damage()), default=record.draws)
        yield from self._plan_checkpoints(chain, whole)
        if whole < record.draws:
            text = f"Keep the first {whole} of the {record.draws} draws of {record.name}."
            if "file" in record.notes:
                text += (
                    f" The rest are not read again from {record.notes['file']}; follow it into a new store for that."
                )
        elif from_spare:
            text = f"Restore the record of {record.name} from its spare copy, which counts {whole} draws."
        elif not all(array.is_valid_zarr() for array in arrays) or self._was_killed_in_mid_commit(chain):
            text = f"Write the Zarr metadata of {record.name} again. It keeps all its draws."
        else:
            return
        yield Step(text, partial(self._cut, chain, whole, dims), chain.folder)

    def _plan_checkpoints(self, chain: StoredChain, whole: int) -> Iterator[Step]:
        name = chain.record.name
        for number, found in chain.checkpoints.survey():
            move = partial(self._move_aside, chain.checkpoints.key(number))
            if isinstance(found, CorruptStoreError):
                yield Step(f"Move a damaged checkpoint of {name} aside.", move, chain.folder)
            elif whole < min(found, chain.record.draws):
                yield Step(f"Move the checkpoint of {name} at draw {found} aside.", move, chain.folder)

    def _was_killed_in_mid_commit(self, chain: StoredChain) -> bool:
        """Its arrays then show other tools more draws than it has."""
        longer = any(array.zarr_draws() != chain.record.draws for array in chain.arrays().values())
        return longer and not locks.is_held(self._backend, lock_name(chain.folder))

    def _drop(self, folder: str, description: str) -> Step:
        def drop() -> None:
            self._files.control.withdraw_decision()
            self._move_aside(folder)

        return Step(description, drop, folder)

    def _move_aside(self, key: str) -> None:
        self._backend.move(key, f"{self.aside}/{key}")

    def _copy_aside(self, key: str) -> None:
        if (content := self._backend.read(key)) is not None:
            self._backend.write(f"{self.aside}/{key}", content)

    def _write_root(self, version: int) -> None:
        self._copy_aside("zarr.json")
        self._backend.write("zarr.json", documents.group({"format": version}))

    def _cut(self, chain: StoredChain, draws: int, dims: dict[str, list[str]]) -> None:
        """The record changes in one step, and files move only after that, so a repair that is killed does no harm."""
        record = chain.record
        self._copy_aside(f"{chain.folder}/zarr.json")
        if draws < record.draws:
            self._files.control.withdraw_decision()  # it rests on draws that are gone
            tails = {name: _tails(array, draws) for name, array in chain.arrays().items() if array.layout.rows}
            # A new opening tells the cached summaries that the lost draws are not this chain's.
            record = replace(replace(record, draws=draws, tails=tails).reopened(time.time()), state="stopped")
        cut = StoredChain(self._backend, chain.folder, record)
        self._backend.write(f"{chain.folder}/zarr.json", record.encode())
        self._backend.sync_folders([chain.folder])
        for array in cut.arrays().values():
            self._trim_files(array, draws < chain.record.draws)
        write_zarr_metadata(cut, dims)

    def _trim_files(self, array: StoredArray, was_cut: bool) -> None:
        layout, rows = array.layout, -(-array.draws // array.layout.depth)
        kept = {layout.file_name(row, column) for row in range(rows) for column in range(layout.columns)}
        for name in sorted(set(self._backend.list(array.folder)) - kept):
            if name.startswith("c.") and was_cut:
                self._move_aside(f"{array.folder}/{name}")
        if was_cut and rows:  # the last files stay, and what else they hold will be written over
            for key in {array.key(rows - 1, column) for column in range(layout.columns)}:
                self._copy_aside(key)
        if not array.is_valid_zarr():
            for row in array.last_rows():
                self._backend.patcher(array.key(row), new=False)([(0, layout.shard_index(row))], layout.shard_size(row))


def _is_in_its_own_folder(chain: StoredChain) -> bool:
    return chain.folder.removeprefix("chains/") in (
        portable_folder(chain.record.name),
        format_1_folder(chain.record.name),
    )


def _tails(array: StoredArray, draws: int) -> list[int]:
    """The checksums of the last chunks once the array has only this many draws, all of which are known to be whole."""
    (row, count), chunk, found = divmod(draws, array.layout.depth), array.empty_chunk(), []
    for column in range(array.layout.columns if count else 0):
        array.try_chunk(row, column, chunk)
        found.append(checksum(chunk[:count]))
    return found

"""What all managed runs share, whether their chains are Dask tasks or other programs."""

import contextlib
import secrets
import time
from collections.abc import Iterator, Sequence

import numpy as np

from streamstack_storage.chain import StoredChain
from streamstack_storage.store import Store, files_of

from ..errors import InputError, SamplerError, StoreBusyError
from ..monitor.source import ChainSource
from ..result.decision import Decision
from ..stats import checks
from .restart import move_aside


class Launcher(ChainSource):
    """Names and seeds the chains of a managed run, and notices when all of them have failed."""

    managed = paced = True
    latecomer_seconds = 0.0

    def __init__(self, store: Store, seed: int | None, restart: bool, discard: int) -> None:
        if not isinstance(restart, bool | np.bool_):
            raise InputError(f"restart must be True or False, not {restart!r}")
        self.store, self._restart = store, restart
        # Draws that the monitor does not count, and the length with them that it wants the chains to reach.
        self.discard, self.length = discard, 0
        self._remarks: list[str] = []
        self._seed = None if seed is None else checks.whole_number(seed, "seed", 0)
        self._names: set[str] = set()
        self._next_index = 0
        # The chains of each bundle. Elsewhere in a launcher, a bundle counts as one chain.
        self.members: dict[str, list[str]] = {}
        self.launched: list[str] = []
        self.failures: dict[str, str] = {}

    def prepare(self, max_seconds: float | None) -> None:
        self._deadline = time.monotonic() + (max_seconds or float("inf"))
        if self._restart and (kept := move_aside(self.store)):
            self._remarks.append(f"This run started afresh. The earlier draws are now in {kept}.")
        with self.monitor_lock():
            if warning := self.check_store():
                self._remarks.append(warning)

    @contextlib.contextmanager
    def monitor_lock(self) -> Iterator[None]:
        lock = files_of(self.store).lock_for_monitor()
        try:
            yield
        finally:
            lock.release()

    def check_store(self) -> str | None:
        """Refuse a store of other data or another model. Returns a warning where that cannot be told."""
        raise NotImplementedError

    def remarks(self, decision: Decision) -> tuple[str, ...]:
        return tuple(self._remarks)

    def begin(self, snapshot: Sequence[StoredChain], previous: Decision) -> None:
        self._names = {chain.record.name for chain in snapshot}
        seeds = [int(chain.record.notes["seed"]) for chain in snapshot if "seed" in chain.record.notes]
        self.entropy = self._seed if self._seed is not None else seeds[0] if seeds else secrets.randbits(64)

    def obey(self, decision: Decision) -> None:
        self.length = (decision.target_draws or 0) + self.discard

    def new_chain(self) -> tuple[str, int]:
        """A name that the store lacks, and the index of its random stream."""
        while f"chain-{self._next_index}" in self._names:
            self._next_index += 1
        name = f"chain-{self._next_index}"
        self._names.add(name)
        return name, self._next_index

    def small_seed(self, index: int) -> int:
        """For other programs: positive, and within a signed 32-bit integer."""
        return int(np.random.SeedSequence(self.entropy, spawn_key=(index,)).generate_state(1)[0]) % (2**31 - 1) + 1

    def record_end(self, name: str, state: str, error: str | None = None) -> None:
        """Close a chain or a bundle whose own process could not."""
        stored = files_of(self.store).chain(name)
        if stored is None or stored.record.state == "dead" or (error and not stored.record.error):
            with contextlib.suppress(StoreBusyError):
                files_of(self.store).open_writer(name, members=self.members.get(name, ())).end(state, error)

    def raise_if_all_failed(self) -> None:
        if self.launched and self.failures.keys() >= set(self.launched):
            name, error = next(iter(self.failures.items()))
            *trace, cause = error.strip().splitlines()
            raise SamplerError(
                f"all {len(self.failures)} chains failed. {name}: {cause}" + f"\n\n{error}" * bool(trace)
            )

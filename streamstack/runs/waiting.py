"""The chains that have no task just now, and when each is continued: an earlier run's, and those whose worker died."""

from collections import Counter
from collections.abc import Collection, Iterator

from streamstack_storage.chain import StoredChain
from streamstack_storage.store import Store, files_of

from .progress import Seed

# A chain may be what kills its worker, and with it other chains. Of those that have died this often without getting
# further, only one is tried at a time, and it is given up if it dies again.
_FRUITLESS_DEATHS = 2


class WaitingChains:
    def __init__(self, store: Store) -> None:
        self._files = files_of(store)
        self.seeds: dict[str, Seed] = {}
        self._draws: dict[str, int] = {}
        self._deaths: Counter[str] = Counter()
        self._reach_at_launch: dict[str, tuple[int, int]] = {}

    def add(self, stored: StoredChain) -> None:
        name = stored.record.name
        self.seeds[name], self._draws[name] = Seed.of(stored.record), stored.record.draws

    def drop(self, names: Collection[str]) -> None:
        for name in names:
            self.seeds.pop(name, None)

    def _reach(self, name: str) -> tuple[int, int]:
        """Its draws, and the number of its last checkpoint."""
        stored = self._files.chain(name)
        return (stored.record.draws, max(stored.checkpoints.numbers(), default=0)) if stored else (0, 0)

    def _is_no_further(self, name: str) -> bool:
        return self._reach(name) == self._reach_at_launch.get(name, (0, 0))

    def add_after_death(self, name: str, seed: Seed) -> bool:
        """False if the chain is given up."""
        self._deaths[name] = self._deaths[name] + 1 if self._is_no_further(name) else 0
        if self._deaths[name] > _FRUITLESS_DEATHS:
            return False
        self.seeds[name], self._draws[name] = seed, self._reach(name)[0]
        return True

    def are_wanted(self, length: int) -> bool:
        return any(self._draws[name] < length for name in self.seeds)

    def take_due(self, length: int, running: Collection[str]) -> Iterator[tuple[str, Seed]]:
        """Those that are shorter than `length` and can be continued now."""
        suspects = {name for name, deaths in self._deaths.items() if deaths >= _FRUITLESS_DEATHS}
        is_trying_one = any(map(self._is_no_further, suspects.intersection(running)))
        for name in [name for name in self.seeds if self._draws[name] < length]:
            stored = self._files.chain(name)
            state = stored.record.state if stored else "dead"
            if state == "running" or (name in suspects and is_trying_one):  # its last writer may take a while to end
                continue
            seed = self.seeds.pop(name)
            if state in ("stopped", "dead") or not self._reach(name)[0]:
                is_trying_one |= name in suspects
                self._reach_at_launch[name] = self._reach(name)
                yield name, seed

"""Keep a store's stack up to date, reading each draw once."""

import shutil
import tempfile
import weakref
from collections.abc import Sequence
from typing import Any

from streamstack_storage.backend import LocalBackend
from streamstack_storage.bundles import Member
from streamstack_storage.chain import StoredChain
from streamstack_storage.store import Store, files_of

from ..chains.chain import from_store
from ..chains.settings import Cuts, OnDemand, Settings
from ..errors import InputError
from .cache import Cache
from .record import Stack
from .scored_chains import NothingToScore
from .scratch import Scratch
from .stacker import Stacker, restacked

# Paced chains are judged at few of the low rungs, and to read so few draws again costs about as much as one score.
_FIRST_RUNG_WHEN_PACED = 500


class StoreUpdater:
    def __init__(self, store: Store, settings: Settings, client: Any = None, paced: bool = False) -> None:
        for name in ("log_lik", "held_out"):
            if not isinstance(getattr(settings, name), str | OnDemand | None):
                raise InputError(f"for a live store, {name} is a stored parameter's name or an ss.OnDemand")
        self._store, self._client, self._stacker = store, client, Stacker(settings, client)
        self._first_rung = _FIRST_RUNG_WHEN_PACED if paced else 0
        self._last: tuple[object, Stack] | None = None

    def update(
        self, snapshot: Sequence[StoredChain], floor: int | None, earlier: bool = False, cuts: Cuts | None = None
    ) -> Stack:
        if not snapshot:
            raise NothingToScore(f"{self._store.path} is empty or missing: no chain has written to a store there")
        state = (
            floor,
            earlier,
            cuts,
            [(r.id, r.draws, r.state, r.opened) for r in (chain.record for chain in snapshot)],
        )
        if self._last is None or self._last[0] != state:
            if self._stacker.scorer.cache is None:
                self._stacker.scorer.cache = self._open_cache(any(isinstance(chain, Member) for chain in snapshot))
            self._last = None  # frees its arrays
            self._last = (state, self._stacker.stack([from_store(chain) for chain in snapshot], floor, earlier, cuts))
        return self._last[1]

    def restack(self, stack: Stack, floor: int, limit: int | None = None, **options: Any) -> Stack:
        """As `stacker.restacked`. Later updates are not affected."""
        return restacked(stack, floor, limit, client=self._client, cache=self._stacker.scorer.cache, **options)

    def _open_cache(self, has_bundles: bool) -> Cache:
        if has_bundles and self._client is None:  # files in the store would grow in number with the chains
            return Cache(Scratch(self._stacker.settings.memory // 4), writable=True, first_rung=_FIRST_RUNG_WHEN_PACED)
        backend = files_of(self._store).backend
        try:
            backend.write(
                "cache/README", b"Summaries of the draws. Deleting this folder loses nothing.\n", durable=False
            )
        except OSError:  # a read-only store
            backend = LocalBackend(tempfile.mkdtemp(prefix="streamstack-"))
            weakref.finalize(self, shutil.rmtree, backend.root, ignore_errors=True)
        return Cache(backend, writable=True, first_rung=self._first_rung)

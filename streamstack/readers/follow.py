"""Follow the files that match some patterns, as they appear, grow and are replaced."""

import itertools
import os
import time
import warnings
from collections.abc import Sequence
from typing import Any

from streamstack_storage.chain import StoredChain
from streamstack_storage.store import Store

from ..errors import InputError
from ..monitor.source import ChainSource
from ..result.decision import Decision
from ..text.plain import listed
from .followed_file import FileReplaced, FollowedFile
from .hints import MissingVariable
from .load import expand
from .names import as_names, file_stem

# A long look is taken in parts, between which the monitor can end.
_SECONDS_A_PART = 0.5


class Follower(ChainSource):
    """A `mirror` store stands for the files alone: the chain of a file that was deleted is set aside."""

    def __init__(
        self, store: Store, patterns: Sequence[str], log_lik: Any, held_out: Any, mirror: bool = False
    ) -> None:
        self._store, self._patterns, self._variables = store, patterns, (log_lik, held_out)
        self._files: dict[str, FollowedFile] = {}
        self._names_by_file: dict[str, str] = {}
        self._names: set[str] = set()
        self._next_poll = 0.0
        self._mirror = mirror
        self._strays: dict[str, MissingVariable] = {}
        self._unfinished: list[str] = []

    def begin(self, snapshot: Sequence[StoredChain], previous: Decision) -> None:
        records = [chain.record for chain in snapshot]
        self._names = {record.name for record in records}
        self._names_by_file = {r.notes["file"]: r.name for r in records if "file" in r.notes and r.state != "replaced"}
        asked = dict(zip(("log_lik", "held_out"), map(as_names, self._variables), strict=True))
        for record in records:
            if any(record.notes.get(role, names) != names for role, names in asked.items()):
                raise InputError(
                    f"{self._store.path} holds other variables of these files; name a new store with --store"
                )

    def _moved_from(self, path: str) -> str:
        for old, name in self._names_by_file.items():
            gone = os.path.basename(old) == os.path.basename(path) and not os.path.exists(old)
            if gone and FollowedFile(self._store, path, name, *self._variables).holds_the_stored_draws():
                return old
        return path

    def _follow(self, path: str) -> FollowedFile:
        name = self._names_by_file.pop(path if path in self._names_by_file else self._moved_from(path), None)
        if name is None:
            stem = "".join(c if c.isprintable() and c != "\\" else "_" for c in file_stem(path)).strip(". ") or "chain"
            names = itertools.chain([stem], (f"{stem} ({number})" for number in itertools.count(2)))
            name = next(itertools.filterfalse(self._names.__contains__, names))
            self._names.add(name)
        return FollowedFile(self._store, path, name, *self._variables)

    def poll(self) -> None:
        if behind := [path for path, file in self._files.items() if file.is_behind]:
            for path in behind:
                self._poll_file(path, _SECONDS_A_PART / len(behind))
            return
        if time.monotonic() < self._next_poll:
            return
        paths = [
            os.path.abspath(path) for pattern in self._patterns for path in expand(pattern) if os.path.isfile(path)
        ]
        known_strays = len(self._strays)
        for path in dict.fromkeys([*paths, *self._files]):
            if path not in self._strays:
                self._poll_file(path, _SECONDS_A_PART / max(1, len(paths)))
        if self._strays and not self._files:
            raise next(iter(self._strays.values()))
        for error in list(self._strays.values())[known_strays:]:
            warnings.warn(f"a file is left out: {error}", stacklevel=2)
        while self._mirror and self._names_by_file:
            path, name = self._names_by_file.popitem()
            FollowedFile(self._store, path, name, *self._variables).set_aside()
        self._next_poll = time.monotonic() + 0.2

    def is_behind(self) -> bool:
        return any(file.is_behind for file in self._files.values())

    def _poll_file(self, path: str, seconds: float) -> None:
        if path not in self._files:
            self._files[path] = self._follow(path)
        try:
            try:
                self._files[path].poll(seconds=seconds)
            except FileReplaced as replaced:
                self._files[path].set_aside()
                self._files[path] = self._follow(path)
                self._files[path].warm_up = replaced.warm_up
                self._files[path].poll(seconds=seconds)
        except MissingVariable as error:  # such as CmdStan's profile.csv
            self._strays[path] = error
            self._files.pop(path).end("failed", str(error))

    def why_no_draws(self, store: Store) -> str:
        return "Waiting for the first draws." if self._files else f"No file matches {self._patterns[0]} yet."

    def finish(self) -> None:
        self._unfinished = [os.path.basename(file.path) for file in self._files.values() if file.is_unfinished]
        for file in self._files.values():
            file.end("unfinished" if file.is_unfinished else "stopped")

    def remarks(self, decision: Decision) -> tuple[str, ...]:
        if not self._unfinished:
            return ()
        advice = (
            "No more draws are needed, so stop it yourself now."
            if decision.converged
            else "Run watch again to follow it further, or stop it yourself."
        )
        files = listed(self._unfinished)
        return (f"The sampler that writes {files} has not finished, and watch cannot stop it. {advice}",)

"""Managed runs of any program: one process a chain, started without a shell."""

import glob
import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from streamstack_storage.backend import LocalBackend
from streamstack_storage.store import Store, files_of

from ..errors import CorruptStoreError, InputError
from ..readers.followed_file import FileReplaced, FollowedFile
from ..result.decision import Decision
from . import agreement
from .command_inputs import CommandInputs
from .managed import Launcher
from .processes import Child
from .reruns import chains_with_draws, doubt

_PLACEHOLDER = re.compile(r"\{(chain|index|seed|store|output)\}")
# Between should_stop and SIGTERM, and between that and SIGKILL.
_GRACE_SECONDS = 3.0


@dataclass
class _Process:
    child: Child
    log: str
    file: FollowedFile
    stop_asked: float | None = None
    terminated: bool = False


class CommandLauncher(Launcher):
    def __init__(
        self, command: Sequence[str], store: Store, seed: int | None, log_lik: Any, held_out: Any, restart: bool = False
    ) -> None:
        super().__init__(store, seed, restart)
        if not command:
            raise InputError(
                "name the program to run after --, as in: streamstack run --store run.zarr -- python sampler.py"
            )
        if not _PLACEHOLDER.search(command[0]) and shutil.which(command[0]) is None:
            raise InputError(
                f"{command[0]} is not a program that can be run; give its path, and its arguments one by one"
            )
        self._command, self._variables = list(command), (log_lik, held_out)
        self._running: dict[str, _Process] = {}
        self._folder: str | None = None
        self._names_are_right, self._next_check = False, 0.0
        self._inputs = CommandInputs(store, command)

    def prepare(self, max_seconds: float | None) -> None:
        try:
            with self.monitor_lock():
                self._take_in_leftovers()
        except CorruptStoreError:
            if not self._restart:
                raise
        super().prepare(max_seconds)

    def _take_in_leftovers(self) -> None:
        """Read what the programs of a killed run wrote to their files after its last look."""
        records = {chain.record.name: chain.record for chain in files_of(self.store).snapshot()}
        paths = {name: record.notes["file"] for name, record in records.items() if "file" in record.notes}
        paths = {name: path for name, path in paths.items() if path.endswith(f"{os.sep}{name}.csv")}
        for path in glob.glob(f"{glob.escape(self.store.path)}/output/chain-*.csv"):
            paths[os.path.basename(path).removesuffix(".csv")] = path
        for name, path in paths.items():
            if name not in records or records[name].state == "dead":
                file = FollowedFile(self.store, path, name, *self._variables)
                try:
                    file.poll()
                except FileReplaced:
                    file.set_aside()
                except InputError as error:
                    file.end("failed", str(error))
                    self.record_end(name, "failed", str(error))
                finally:
                    file.end("stopped")

    def check_store(self) -> str | None:
        return self._inputs.check()

    def remarks(self, decision: Decision) -> tuple[str, ...]:
        chains = chains_with_draws(self.store)
        new, old = ([c for c in chains if (c.record.name in self.launched) == is_new] for is_new in (True, False))
        if new and old and agreement.lie_apart(agreement.sample_draws(new), agreement.sample_draws(old)):
            return (doubt(self.store, "this run's chains are unlike any earlier chain"),)
        return super().remarks(decision)

    def pending(self) -> set[str]:
        return set(self._running)

    def _launch(self) -> None:
        if self._folder is None:
            local = isinstance(files_of(self.store).backend, LocalBackend)
            self._folder = f"{self.store.path}/output" if local else tempfile.mkdtemp(prefix="streamstack-")
            os.makedirs(self._folder, exist_ok=True)
        name, index = self.new_chain()
        output, log = f"{self._folder}/{name}.csv", f"{self._folder}/{name}.log"
        values = {
            "chain": name,
            "index": str(index),
            "seed": str(self.small_seed(index)),
            "store": self.store.path,
            "output": output,
        }
        command = [_PLACEHOLDER.sub(lambda match: values[match[1]], argument) for argument in self._command]
        command[0] = shutil.which(command[0]) or command[0]  # Windows would look beside our own Python first
        with open(log, "wb") as file:
            try:
                child = Child(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=file,
                    stderr=subprocess.STDOUT,
                    env={**os.environ, **{f"STREAMSTACK_{key.upper()}": value for key, value in values.items()}},
                )
            except OSError as error:
                raise InputError(f"{self._command[0]} cannot be started: {error.strerror}") from error
        self._running[name] = _Process(child, log, FollowedFile(self.store, output, name, *self._variables))
        self.launched.append(name)

    def obey(self, decision: Decision) -> None:
        self._ask_to_stop(decision.stop_chains)
        for _ in range(decision.add_chains):
            self._launch()

    def _ask_to_stop(self, names: Sequence[str]) -> None:
        for name in names:
            if (process := self._running.get(name)) and process.stop_asked is None:
                # A program that writes a file never sees should_stop, so it gets no time to.
                unaware = os.path.exists(process.file.path) or files_of(self.store).chain(name) is None
                process.stop_asked = time.monotonic() - _GRACE_SECONDS * unaware

    def poll(self) -> None:
        self._ask_to_stop(files_of(self.store).control.stop_request()["chains"])
        self._tend()
        self._check_names()
        self._inputs.forget_outputs()
        self.raise_if_all_failed()

    def _tend(self) -> None:
        for name, process in list(self._running.items()):
            code = process.child.exit_status()
            try:
                process.file.poll(final=code == 0)
            except FileReplaced:
                self._abandon(name, "its output file was replaced or cut short")
                process.file.set_aside()
                continue
            except InputError as error:
                self._abandon(name, str(error))
                process.file.end("failed", str(error))
                self.record_end(name, "failed", str(error))
                continue
            if code is not None:
                del self._running[name]
                self._ended(name, process, code)
            elif process.stop_asked is not None:
                waited = time.monotonic() - process.stop_asked
                if waited >= 2 * _GRACE_SECONDS or (waited >= _GRACE_SECONDS and not process.terminated):
                    (process.child.kill if process.terminated else process.child.terminate)()
                    process.terminated = True

    def _abandon(self, name: str, cause: str) -> None:
        self._running.pop(name).child.kill()
        self.failures[name] = cause

    def _check_names(self) -> None:
        """Programs that name their own chains would be waited for without end."""
        if self._names_are_right or not self._running or time.monotonic() < self._next_check:
            return
        self._next_check = time.monotonic() + 1.0
        names = set(self.store.chains())
        self._names_are_right = not names.isdisjoint(self.launched)
        strangers = sorted(names - self._names)
        if not self._names_are_right and len(strangers) >= len(self.launched):
            raise InputError(f"the program wrote the chain {strangers[0]}, but must take its name from {{chain}}")

    def _ended(self, name: str, process: _Process, code: int) -> None:
        process.child.kill()  # anything that it left running
        stored = files_of(self.store).chain(name)
        told = process.stop_asked is not None or (stored and stored.record.state == "stopped")
        if told or (code == 0 and stored and stored.record.draws):
            state, error = "stopped" if told else "finished", None
        else:
            with open(process.log, "rb") as file:
                file.seek(max(0, os.path.getsize(process.log) - 4000))
                printed = file.read().decode(errors="replace").strip()
            cause = f"exit status {code}" if code else "no draws: write them to the store, or as CSV to {output}"
            last = printed.splitlines()[-1:] if code else []
            state, error = (
                "failed",
                "\n".join([printed, ": ".join([f"the program ended with {cause}", *last])]).strip(),
            )
            self.failures[name] = error
        process.file.end(state, error)
        self.record_end(name, state, error)

    def finish(self) -> None:
        try:
            self._ask_to_stop(list(self._running))
            while self._running:
                self._tend()
                time.sleep(0.02)
        finally:
            for process in self._running.values():
                process.child.kill()
                process.file.end("stopped")
            if self.launched:
                self._inputs.forget_outputs()

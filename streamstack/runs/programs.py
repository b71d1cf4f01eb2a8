"""Managed runs of any program: one process a chain, started without a shell."""

import glob
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterable, Sequence

from streamstack_storage.backend import LocalBackend
from streamstack_storage.store import Store, files_of

from ..chains.settings import Settings
from ..errors import CorruptStoreError, InputError
from ..readers.followed_file import FileReplaced, FollowedFile
from ..result.decision import Decision
from ..stats import checks
from . import agreement
from .command_inputs import CommandInputs
from .managed import Launcher
from .processes import last_printed
from .program import Brake, Program
from .reruns import chains_with_draws, doubt
from .stray_output import StrayOutput

_PLACEHOLDER = re.compile(r"\{(chain|index|seed|store|output)\}")


class CommandLauncher(Launcher):
    def __init__(
        self,
        command: Sequence[str],
        store: Store,
        seed: int | None,
        settings: Settings,
        restart: bool,
        jobs: int | None,
    ) -> None:
        super().__init__(store, seed, restart, settings.cuts.fixed)
        if not command:
            raise InputError(
                "name the program to run after --, as in: streamstack run --store run.zarr -- python sampler.py"
            )
        if not _PLACEHOLDER.search(command[0]) and shutil.which(command[0]) is None:
            raise InputError(
                f"{command[0]} is not a program that can be run; give its path, and its arguments one by one"
            )
        self._command, self._variables = list(command), (settings.log_lik, settings.held_out)
        self._jobs = None if jobs is None else checks.whole_number(jobs, "--jobs", 1)
        self._running: dict[str, Program] = {}
        self._draws: dict[str, int] = {}
        # The programs that have given no sign of a draw yet.
        self._silent: dict[str, StrayOutput] = {}
        self._brake: Brake | None = None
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

    def queued(self) -> set[str]:
        return {name for name in self._unfinished() if not self._running[name].has_turn}

    def _unfinished(self) -> list[str]:
        """The programs that are wanted, and have yet to reach the monitor's target."""
        return [
            name for name, one in self._running.items() if one.stop_asked is None and self._draws[name] < self.length
        ]

    def _add_program(self) -> None:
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
        environment = {**os.environ, **{f"STREAMSTACK_{key.upper()}": value for key, value in values.items()}}
        self._running[name] = Program(
            command, environment, log, FollowedFile(self.store, output, name, *self._variables)
        )
        self._draws[name], self._silent[name] = 0, StrayOutput(output, log)
        self.launched.append(name)

    def obey(self, decision: Decision) -> None:
        super().obey(decision)
        self._ask_to_stop(list(self._running) if decision.action == "stop" else decision.stop_chains)
        for _ in range(decision.add_chains):
            self._add_program()
        self._give_turns()

    def _give_turns(self) -> None:
        """A program keeps its turn until it reaches the target."""
        turns = sorted(self._unfinished(), key=lambda name: not self._running[name].has_turn)[: self._jobs]
        for name, program in self._running.items():
            if name not in turns and program.stop_asked is None:
                program.wait()
        self._brake = self._brake or Brake()
        for name in turns:
            self._running[name].go_on()
            self._brake.watch(self._running.values())

    def _ask_to_stop(self, names: Iterable[str]) -> None:
        for name in names:
            if (program := self._running.get(name)) and not program.child:
                del self._running[name]
                self.launched.remove(name)
            elif program and program.stop_asked is None:
                writes_a_file = os.path.exists(program.file.path)
                program.ask_to_stop(sees_the_store=not writes_a_file and files_of(self.store).chain(name) is not None)

    def poll(self) -> None:
        self._ask_to_stop(files_of(self.store).control.stop_request()["chains"])
        self._tend()
        self._give_turns()
        if self._running and time.monotonic() >= self._next_check:
            self._next_check = time.monotonic() + 1.0
            self._check_names()
            self._check_outputs()
        self._inputs.forget_outputs()
        self.raise_if_all_failed()

    def _tend(self) -> None:
        for program in self._running.values():  # all of them, before any file is read
            program.insist()
        for name, program in list(self._running.items()):
            if program.child is None:
                continue
            code = program.child.exit_status()
            try:
                program.file.poll(final=code == 0)
            except FileReplaced:
                self._abandon(name, "its output file was replaced or cut short")
                program.file.set_aside()
                continue
            except InputError as error:
                self._abandon(name, str(error))
                program.file.end("failed", str(error))
                self.record_end(name, "failed", str(error))
                continue
            if code is not None:
                self._ended(name, self._running.pop(name), code)
            elif program.has_turn or self._draws[name] < self.length:
                stored = None if program.file.draws else files_of(self.store).chain(name)
                self._draws[name] = stored.record.draws if stored else program.file.draws
                if stored or program.file.draws:
                    self._silent.pop(name, None)

    def _abandon(self, name: str, cause: str) -> None:
        self._running.pop(name).kill()
        self.failures[name] = cause

    def _check_outputs(self) -> None:
        for name, stray_output in self._silent.items():
            if (program := self._running.get(name)) and program.child and program.has_turn:
                stray_output.check(program.child.process.pid)

    def _check_names(self) -> None:
        """Programs that name their own chains would be waited for without end."""
        if self._names_are_right:
            return
        names = set(self.store.chains())
        self._names_are_right = not names.isdisjoint(self.launched)
        started = len(self.launched) - sum(program.child is None for program in self._running.values())
        strangers = sorted(names - self._names)
        if not self._names_are_right and strangers and len(strangers) >= started:
            raise InputError(f"the program wrote the chain {strangers[0]}, but must take its name from {{chain}}")

    def _ended(self, name: str, program: Program, code: int) -> None:
        program.kill()
        stored = files_of(self.store).chain(name)
        told = program.stop_asked is not None or (stored and stored.record.state == "stopped")
        if told or (code == 0 and stored and stored.record.draws):
            state, error = "stopped" if told else "finished", None
        else:
            if not (code or stored):
                StrayOutput(program.file.path, program.log).check(None)
            printed = last_printed(program.log)
            cause = f"exit status {code}" if code else "no draws: write them to the store, or as CSV to {output}"
            last = printed.splitlines()[-1:] if code else []
            state, error = (
                "failed",
                "\n".join([printed, ": ".join([f"the program ended with {cause}", *last])]).strip(),
            )
            self.failures[name] = error
        program.file.end(state, error)
        self.record_end(name, state, error)

    def finish(self) -> None:
        try:
            self._ask_to_stop(list(self._running))
            while self._running:
                self._tend()
                time.sleep(0.02)
        finally:
            if self._brake:
                self._brake.release()
            for program in self._running.values():
                program.kill()
                program.file.end("stopped")
            if self.launched:
                self._inputs.forget_outputs()

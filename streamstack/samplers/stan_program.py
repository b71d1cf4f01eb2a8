"""Compile a Stan program, and call CmdStan's executable of it."""

import contextlib
import itertools
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from streamstack_storage import system

from ..errors import InputError, require
from ..monitor.interrupts import TERMINATION_SIGNALS
from ..runs.fingerprints import file_stamp
from ..runs.processes import Child, last_printed

# Before it, the random streams that `id` selects were few, and would be shared by a chain's segments.
_LEAST_VERSION = (2, 35)
# Enough to read back the same double.
_DIGITS = 17
_SECONDS_AFTER_A_SIGNAL = 3.0


class StanError(RuntimeError):
    """The message ends with the cause that Stan gave."""


@contextlib.contextmanager
def _alone_with(source: str) -> Iterator[None]:
    """The jobs of an array start together, and would overwrite each other's half-built files."""
    with contextlib.ExitStack() as cleanup:
        with contextlib.suppress(OSError):  # a folder that cannot be written to, or a file system without locks
            folder, name = os.path.split(source)
            lock = cleanup.enter_context(open(os.path.join(folder, f".{name}.lock"), "ab"))
            while not system.try_lock(lock.fileno(), exclusive=True):
                time.sleep(0.2)
        yield


def _compiled(source: str) -> str:
    cmdstanpy = require("cmdstanpy", "stan")
    logger = cmdstanpy.utils.get_logger()
    level, notice = logger.level, threading.Timer(3.0, print, [f"Compiling {source}."], {"file": sys.stderr})
    try:
        cmdstanpy.cmdstan_path()
    except ValueError as error:
        raise InputError(f"CmdStan was not found ({error}); install it, and set CMDSTAN to its folder") from None
    try:
        logger.setLevel(logging.ERROR)
        notice.start()
        with _alone_with(source):
            return str(cmdstanpy.compile_stan_file(source))
    except ValueError as error:
        raise InputError(f"{source} cannot be compiled: {str(error)[-3000:]}") from None
    finally:
        notice.cancel()
        logger.setLevel(level)


@dataclass(frozen=True)
class Program:
    executable: str
    stamp: tuple[int, int] | None

    @classmethod
    def of(cls, model: Any) -> "Program":
        """From a .stan file, its executable, or a CmdStanModel."""
        model = getattr(model, "exe_file", model)
        if not isinstance(model, str | os.PathLike):
            raise InputError(f"a Stan model is a .stan file, its executable or a CmdStanModel, not {model!r:.80}")
        path = os.path.abspath(os.path.expanduser(model))
        if not os.path.isfile(path):
            raise InputError(f"{str(model)[:200]} is not a file; give the path of a .stan file or of its executable")
        path = _compiled(path) if path.endswith(".stan") else path
        try:
            printed = subprocess.run([path, "info"], stdin=subprocess.DEVNULL, capture_output=True, timeout=60).stdout
        except (OSError, subprocess.TimeoutExpired):
            printed = b""
        version = tuple(map(int, re.findall(rb"stan_version_m(?:ajor|inor) = (\d+)", printed)))
        if version < _LEAST_VERSION:
            least = ".".join(map(str, _LEAST_VERSION))
            raise InputError(f"{path} is neither a .stan file nor a model compiled by CmdStan {least} or later")
        return cls(path, file_stamp(path))


@dataclass(frozen=True)
class Data:
    """Its content travels with a sampler, so every chain has the same, whatever happens to the file."""

    content: bytes
    suffix: str = ".json"

    @classmethod
    def of(cls, data: Any) -> "Data":
        if data is None or isinstance(data, Mapping):
            try:
                return cls(require("stanio", "stan").dump_stan_json(data or {}).encode())
            except (TypeError, ValueError) as error:
                raise InputError(f"Stan cannot take these values: {error}") from None
        if not isinstance(data, str | os.PathLike):
            raise InputError(f"Stan's data must be a dict, or the path of a JSON or R dump file, not {data!r:.80}")
        with open(os.path.expanduser(data), "rb") as file:
            content = file.read().removeprefix(b"\xef\xbb\xbf")
        return cls(content, ".json" if content.lstrip().startswith(b"{") else ".R")


class Workspace:
    """A temporary folder with the data, in which Stan runs. Any thread may close it, which ends those processes."""

    def __init__(self, data: Data) -> None:
        self._folder = tempfile.mkdtemp(prefix="streamstack-stan-")
        self._children: set[Child] = set()
        self._mutex, self._closed = threading.Lock(), threading.Event()
        self._data = self.write(f"data{data.suffix}", data.content)

    def path(self, name: str) -> str:
        return os.path.join(self._folder, name)

    def write(self, name: str, content: str | bytes) -> str:
        with open(self.path(name), "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
        return name

    def _attempt(self, command: list[str], log: str) -> int:
        with self._mutex:
            if self._closed.is_set():
                raise StanError("the chain was closed")
            with open(log, "wb") as file:
                streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": subprocess.STDOUT}
                self._children.add(child := Child(command, False, cwd=self._folder, **streams))
        try:
            child.process.wait()
            return child.exit_status() or 0
        finally:
            with self._mutex:
                self._children.discard(child)
                child.kill()

    def run(self, program: Program, name: str, method: list[str], seed: int, refresh: int = 0) -> str:
        """Returns the path of NAME.csv, which Stan has written. What it prints goes to NAME.log."""
        if file_stamp(program.executable) != program.stamp:
            raise StanError(f"{program.executable} was compiled again during the run, or this host cannot see it")
        command = [program.executable, *method, "data", f"file={self._data}", "random", f"seed={seed}"]
        command += ["output", f"file={name}.csv", f"sig_figs={_DIGITS}", f"refresh={refresh}"]
        status = self._attempt(command, log := self.path(f"{name}.log"))
        # A batch scheduler signals every process of a job. That is no fault of the chain, which is about to be saved.
        if -status in TERMINATION_SIGNALS and not self._closed.wait(_SECONDS_AFTER_A_SIGNAL):
            status = self._attempt(command, log)
        if status:
            lines = re.split(r"(?m)^num_threads = .*$", last_printed(log))[-1].splitlines()  # after its settings
            cause = " ".join(list(dict.fromkeys(filter(None, map(str.strip, lines))))[-6:])
            raise StanError(f"{os.path.basename(program.executable)} ended with exit status {status}. {cause}")
        return self.path(f"{name}.csv")

    def generate(self, program: Program, name: str, lines: list[str], seed: int, variables: list[str]) -> list[str]:
        """From the header and the rows of a fit, those of these variables among a program's generated quantities.

        Stan starts the same random stream in each such call, so nothing that is drawn from it may be kept.
        """
        fitted = self.write(f"{name}-fit.csv", "\n".join([*lines, lines[1], ""]))
        found = table_lines(self.run(program, f"{name}-new", ["generate_quantities", f"fitted_params={fitted}"], seed))
        if len(found) != len(lines) + 1:
            raise StanError(f"{program.executable} gave {len(found) - 1} rows for {len(lines)} draws")
        wanted = [column.partition(".")[0] in variables for column in found[0].split(",")]
        if not any(wanted):
            raise StanError(f"{program.executable} generates no {' or '.join(variables)}")
        *kept, first_again = (",".join(itertools.compress(line.split(","), wanted)) for line in found)
        if first_again != kept[1]:
            raise StanError(
                f"{program.executable} draws its log-likelihood at random, and Stan would repeat those random numbers; "
                "generate it in the model itself"
            )
        return kept

    def close(self) -> None:
        with self._mutex:
            self._closed.set()
            for child in self._children:
                child.kill()
        shutil.rmtree(self._folder, ignore_errors=True)


def is_row(line: str) -> bool:
    return bool(line.strip()) and not line.startswith("#")


def table_lines(path: str) -> list[str]:
    """The header and the rows."""
    with open(path, encoding="utf-8", errors="replace") as file:
        return [line.rstrip() for line in file if is_row(line)]

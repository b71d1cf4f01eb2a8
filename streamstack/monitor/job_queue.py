"""The chains of a batch queue that a watcher waits for, and the command with which it asks for more."""

import contextlib
import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import time
from collections.abc import Collection, Sequence
from typing import IO

from streamstack_storage.chain import Record
from streamstack_storage.store import Store, files_of

from ..errors import InputError
from ..stats import checks

# The note in a chain's record which says that its job has more to do.
RETURNS_NOTE = "returns"
_RECORD = "runs/submitted.json"
_PLACEHOLDER = re.compile(r"\{(chain|index|store)\}")
_LAST_NUMBER = re.compile(r"(\d+)\D*$")
# How long the monitor stays for the answer of a command that it has just started.
_ANSWER_SECONDS = 2.0


def is_between_jobs(record: Record) -> bool:
    return bool(record.notes.get(RETURNS_NOTE)) and record.state in ("stopped", "dead") and not record.error


def _words(command: str | Sequence[str]) -> list[str]:
    if isinstance(command, str):
        try:  # a backslash in a Windows path escapes nothing
            command = shlex.split(command.replace("\\", "\\\\") if os.name == "nt" else command)
        except ValueError as error:
            raise InputError(f"the submit command cannot be split into words: {error}") from None
    words = list(map(str, command)) if isinstance(command, Sequence) else []
    if not any("{index}" in word or "{chain}" in word for word in words):
        raise InputError("submit must be a command that passes {index} on to its job, such as 'sbatch job.sh {index}'")
    if not (program := shutil.which(words[0])):
        raise InputError(f"{words[0]} is not a program that can be run; the submit command is run without a shell")
    return [program, *words[1:]]


def _indices(records: Collection[Record]) -> set[int]:
    return {int(found[1]) for record in records if (found := _LAST_NUMBER.search(record.name))}


class JobQueue:
    def __init__(self, store: Store, expect: int | None = None, submit: str | Sequence[str] | None = None) -> None:
        self._files = files_of(store)
        self._expected = 0 if expect is None else checks.whole_number(expect, "expect", 1)
        self._command = None if submit is None else _words(submit)
        self.submits = submit is not None
        self.is_used = self.submits or expect is not None
        self._submitted: list[int] = []
        self._unanswered: dict[int, tuple[subprocess.Popen[bytes], IO[bytes]]] = {}

    def begin(self) -> None:
        """The jobs that an earlier monitor submitted may still be in the queue."""
        with contextlib.suppress(ValueError, LookupError, TypeError):
            stored = json.loads((self.submits and self._files.backend.read(_RECORD)) or b"")
            self._submitted, self._expected = stored["indices"], max(self._expected, stored["expected"])

    def _save(self) -> None:
        content = {"indices": self._submitted, "expected": self._expected}
        self._files.backend.write(_RECORD, json.dumps(content).encode())

    def absent(self, records: Collection[Record]) -> set[str]:
        """The chains that no job is running just now. Jobs name their chains as they like, so new ones are counted."""
        missing, seen = self._expected - len(records), _indices(records)
        names = [f"chain-{index}" for index in reversed(self._submitted) if index not in seen]
        names += [f"job {number} of {self._expected}" for number in range(self._expected, 0, -1)]
        return {*names[: max(0, missing)], *(r.name for r in records if self.is_used and is_between_jobs(r))}

    def submit(self, count: int, records: Collection[Record]) -> None:
        if not (self._command and count):
            return
        taken = {*_indices(records), *self._submitted}
        if self._expected - len(self._submitted) > len(records):  # the user's own jobs may count from 0 or from 1
            taken |= set(range(self._expected - len(self._submitted) + (0 not in taken)))
        first = max(taken, default=-1) + 1
        for index in range(first, first + count):
            values = {"index": str(index), "chain": f"chain-{index}", "store": self._files.path}
            words = [_PLACEHOLDER.sub(lambda found, v=values: v[found[1]], word) for word in self._command]  # type: ignore[misc]
            printed = tempfile.TemporaryFile()  # noqa: SIM115
            # It is not waited for, since a command such as srun lasts as long as its job. It outlives the monitor.
            streams = {"stdin": subprocess.DEVNULL, "stdout": printed, "stderr": printed}
            self._unanswered[index] = subprocess.Popen(words, start_new_session=True, **streams), printed  # type: ignore[call-overload]
            self._submitted.append(index)
            self._expected = max(self._expected, len(records)) + 1
            self._save()

    def poll(self) -> None:
        """Raises InputError if a command has failed, and its chain has not appeared."""
        failures = []
        for index, (process, printed) in list(self._unanswered.items()):
            if process.poll() is None:
                continue
            with self._unanswered.pop(index)[1]:
                if process.returncode and index not in _indices([chain.record for chain in self._files.snapshot()]):
                    printed.seek(0)
                    text = printed.read()[-2000:].decode(errors="replace").strip()
                    failures.append(f"for index {index} ended with exit status {process.returncode}: {text}")
                    self._submitted.remove(index)
                    self._expected -= 1
                    self._save()
        if failures:
            raise InputError(f"the submit command {failures[0]}")

    def finish(self) -> None:
        """So that the next monitor does not wait for a job that was refused."""
        deadline = time.monotonic() + _ANSWER_SECONDS
        for process, _ in self._unanswered.values():
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(max(0.0, deadline - time.monotonic()))
        with contextlib.suppress(InputError):
            self.poll()
        for _, printed in self._unanswered.values():
            printed.close()

"""Tell whether a program's command, and the files that it names, are those that made a store's draws."""

import ast
import contextlib
import os
import re
import shutil
from collections.abc import Sequence
from typing import Any

from streamstack_storage.store import Store

from .fingerprints import file_digest, file_stamp, files_named, text_digest
from .reruns import chains_with_draws, doubt, read_record, refusal, write_record

_RECORD = "runs/command.json"
_SCRIPTS = (".py", ".r", ".jl", ".m", ".sh", ".stan", ".bat", ".ps1")
_QUOTED = re.compile(r"""(?=["']([^"'\n]{1,300})["'])""")


def _mentions(script: str) -> list[str]:
    """What may name a file in a script: quoted text, and the modules that Python imports."""
    with contextlib.suppress(OSError, SyntaxError, ValueError), open(script, "rb") as file:
        source = file.read()
        if not script.endswith(".py"):
            return _QUOTED.findall(source.decode(errors="replace"))
        nodes = list(ast.walk(ast.parse(source)))
        modules = [node.name for node in nodes if isinstance(node, ast.alias)]
        modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
        texts = [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
        return [*texts, *(f"{module.replace('.', '/')}.py" for module in modules)]
    return []


def _installed_name(program: str) -> str | None:
    """An interpreter, or any program on the PATH, counts by its name: an upgrade is no change of model."""
    name = os.path.basename(program)
    if re.fullmatch(r"python[\d.]*(\.exe)?", name, re.IGNORECASE):
        return "python"
    found = None if name.lower().endswith(_SCRIPTS) else shutil.which(name)
    return name if found and os.path.realpath(found) == os.path.realpath(shutil.which(program) or program) else None


class CommandInputs:
    """Files are keyed by their argument's position, or by a digest of their name in a script.

    The store gets digests alone, since a command may hold a password.
    """

    def __init__(self, store: Store, command: Sequence[str]) -> None:
        self._store, self._command = store, list(command)
        self._paths: dict[str, str] = {}
        installed = _installed_name(command[0])
        self._arguments = [text_digest(argument) for argument in (installed or command[0], *command[1:])]
        for position, argument in list(enumerate(command))[bool(installed) :]:
            names = [argument, argument.partition("=")[2]] if position else [shutil.which(argument) or argument]
            if position and command[position - 1] == "-m":
                names.append(f"{argument.replace('.', '/')}.py")
            if path := next(iter(files_named(names, [""]).values()), None):
                self._paths[str(position)] = path
        scripts = list(self._paths.values())
        for script in scripts:
            if script.lower().endswith(_SCRIPTS):
                for name, path in files_named(_mentions(script), [os.path.dirname(script), ""]).items():
                    self._paths[f"name {text_digest(name)}"] = path
                    if os.path.realpath(path) not in map(os.path.realpath, scripts):
                        scripts.append(path)
        self._stamps = {key: file_stamp(path) for key, path in self._paths.items()}
        self._record: dict[str, Any] = {}

    def check(self) -> str | None:
        """Raises InputError if an argument or a file has changed. Returns a warning about what cannot be told."""
        files = {key: file_digest(path) for key, path in self._paths.items()}
        before, has_draws = read_record(self._store, _RECORD), bool(chains_with_draws(self._store))
        if not (has_draws and isinstance(before, dict) and before.keys() >= {"arguments", "files"}):
            self._record = {"arguments": self._arguments, "files": files}
            write_record(self._store, _RECORD, self._record)
            return doubt(self._store, "the store does not say which command made them") if has_draws else None
        self._record = before
        compared = {key for key, digest in files.items() if digest and before["files"].get(key)}
        for key in sorted(compared):
            if files[key] != before["files"][key]:
                raise refusal(self._store, f"the file {self._paths[key]} differs", _RECORD)
        if len(self._arguments) != len(before["arguments"]):
            raise refusal(self._store, "the command has another number of arguments", _RECORD)
        for position, (new, old) in enumerate(zip(self._arguments, before["arguments"], strict=True)):
            if new != old and str(position) not in compared:  # a file may have moved
                raise refusal(self._store, f"the command now has {self._command[position]!r}", _RECORD)
        finding = "the command is the same, but the program may read more than the files that it names"
        if rewritten := [self._paths[key] for key in files if before["files"].get(key, "") is None]:
            finding = f"{', '.join(rewritten)} changed during an earlier run, and so cannot be compared"
        return doubt(self._store, finding)

    def forget_outputs(self) -> None:
        """A file that changes while the programs run is taken for their output, unless it is itself a program."""
        for key, path in self._paths.items():
            is_program = key == "0" or path.lower().endswith(_SCRIPTS)
            if self._record.get("files", {}).get(key) and not is_program and file_stamp(path) != self._stamps[key]:
                self._record["files"][key] = None
                write_record(self._store, _RECORD, self._record)

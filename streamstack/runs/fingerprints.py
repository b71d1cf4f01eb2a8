"""Digests of what a sampler is made of: its code, the values that it holds, and the files that it names."""

import ast
import contextlib
import dis
import hashlib
import os
import random
import re
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from .packing import UnsavableError, is_instance, state_checksum

_BLOCK_BYTES = 1 << 20
_MOST_BLOCKS = 256
_MOST_NAMES = 2000
_PROCESS = uuid.uuid4().hex
_STANDARD_LIBRARY = sysconfig.get_path("stdlib") + os.sep
_RANDOM_STATES = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, np.random.SeedSequence)
_RANDOM_NAME = re.compile(r"[0-9a-f]{32}|[0-9a-f]{8}-[0-9a-f-]{27}")


def text_digest(*parts: object) -> str:
    return hashlib.blake2b(ascii(parts).encode(), digest_size=8).hexdigest()


def file_digest(path: str) -> str | None:
    """None if it cannot be read. Comments and layout of Python do not count. Of a large file, 256 MiB are read."""
    try:
        with open(path, "rb") as file:
            if path.endswith(".py"):
                with contextlib.suppress(SyntaxError, ValueError):
                    return text_digest(ast.unparse(ast.parse(file.read())))
            size = os.fstat(file.fileno()).st_size
            hashed = hashlib.blake2b(str(size).encode(), digest_size=8)
            for start in range(0, size, max(_BLOCK_BYTES, size // _MOST_BLOCKS)):
                file.seek(start)
                hashed.update(file.read(_BLOCK_BYTES))
            return hashed.hexdigest()
    except OSError:
        return None


def file_stamp(path: str) -> tuple[int, int] | None:
    """Its size, and the time of its last change."""
    with contextlib.suppress(OSError):
        return (status := os.stat(path)).st_size, status.st_mtime_ns
    return None


def files_named(names: Iterable[str], folders: Iterable[str]) -> dict[str, str]:
    """For each name that is a file in one of the folders, that file's path."""
    paths = ((name, os.path.join(folder, os.path.expanduser(name))) for name in names for folder in folders)
    return {name: path for name, path in paths if os.path.isfile(path)}


@dataclass(frozen=True)
class Fingerprint:
    code: str
    values: str
    files: dict[str, str | None]
    # Where the values came from: the main script with its arguments, and the process.
    script: str | None
    process: str
    python: str
    # The values without any text, which may name a job or its log.
    numbers: str | None = None

    def is_edit_of(self, earlier: "Fingerprint") -> bool:
        """Someone has changed it. Values alone may differ by chance, as when a script draws starting points."""
        same_script = self.script is not None and self.script == earlier.script and self.process != earlier.process
        return (
            (self.code != earlier.code and self.python == earlier.python)
            or any(self.files.get(name, digest) != digest for name, digest in earlier.files.items())
            or (self.values != earlier.values and not same_script)
        )

    def computes_like(self, earlier: "Fingerprint") -> bool:
        """At most its text and its files differ."""
        same_numbers = self.values == earlier.values or (self.numbers is not None and self.numbers == earlier.numbers)
        return same_numbers and self.code == earlier.code

    def differs_from(self, earlier: "Fingerprint") -> bool:
        return self.is_edit_of(earlier) or self.values != earlier.values


def fingerprint(sampler: Any, with_numbers: bool = False, paths: dict[str, str] | None = None) -> Fingerprint | None:
    """None for a sampler that cannot be taken apart. `paths` is filled with the path of each of its `files`."""
    values, numbers = hashlib.blake2b(digest_size=8), hashlib.blake2b(digest_size=8)
    reader = _SamplerReader(types.SimpleNamespace(write=values.update))
    try:
        reader.dump(sampler)
        if with_numbers:
            _NumberReader(types.SimpleNamespace(write=numbers.update)).dump(sampler)
    except Exception:
        return None
    names = list(reader.texts)
    values.update(text_digest([os.environ[name] for name in names if name in os.environ]).encode())
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    folders = [os.path.dirname(script or ""), "", *[name for name in names if os.path.isdir(name)][:8]]
    paths = {} if paths is None else paths
    paths.update({text_digest(name): path for name, path in files_named(names, folders).items()})
    files = {key: file_digest(path) for key, path in paths.items()}
    arguments = [file_digest(argument) if os.path.isfile(argument) else argument for argument in sys.argv[1:]]
    origin = text_digest(file_digest(script), arguments) if script else None
    code, of_numbers = text_digest(reader.code), numbers.hexdigest() if with_numbers else None
    return Fingerprint(code, values.hexdigest(), files, origin, _PROCESS, sys.version[:4], of_numbers)


def value_digest(value: Any) -> str:
    """It is the same for equal values in two processes. Random states do not count."""
    hashed = hashlib.blake2b(digest_size=8)
    reader = _SamplerReader(types.SimpleNamespace(write=hashed.update))
    reader.dump(value)
    return text_digest(hashed.hexdigest(), reader.code)


def variables_read(sampler: Any) -> dict[tuple[str, tuple[str, ...]], Any]:
    """The values that it reads from the user's modules and classes, by their module and their path in it.

    Those that its own code assigns are left out. They say what a process has done, as that it has loaded a library.
    """
    parts = _PartFinder(sampler)
    return {
        (module, path): value
        for (module, path), value in parts.variables.items()
        if ("STORE_ATTR" if path[:-1] else "STORE_GLOBAL", path[-1]) not in parts.assignments
    }


def arrays_held(sampler: Any) -> list[np.ndarray]:
    return list(_PartFinder(sampler).arrays.values())


def _is_users(module: str | None) -> bool:
    """Whether a module is the user's own, rather than an installed library."""
    path = getattr(sys.modules.get(module or ""), "__file__", None)
    if module == "__main__" or module not in sys.modules:
        return True
    if not path or (module or "").partition(".")[0] in ("streamstack", "streamstack_storage"):
        return False
    return not path.startswith(_STANDARD_LIBRARY) and not re.search(r"(site|dist)-packages", path)


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


class _SamplerReader(cloudpickle.Pickler):
    """Pickles into a digest. It enters the user's modules too, and leaves out line numbers and random states."""

    def __init__(self, sink: Any) -> None:
        super().__init__(sink, protocol=4)
        self.code: list[object] = []
        self.texts: dict[str, None] = {}
        self.variables: dict[tuple[str, tuple[str, ...]], Any] = {}

    def _read(self, module: str, namespace: Mapping[str, Any], names: Iterable[str], *classes: str) -> list[Any]:
        found = {(module, (*classes, name)): namespace[name] for name in names if name in namespace}
        self.variables |= found
        return list(found.values())

    def _note(self, value: object) -> None:
        if isinstance(value, str | os.PathLike) and len(self.texts) < _MOST_NAMES:
            text = os.fspath(value)
            if isinstance(text, str) and 0 < len(text) < 1000 and text.isprintable():
                self.texts[text] = None

    def persistent_id(self, value: object) -> object:
        self._note(value)
        if type(value) is str:  # as bytes, so that it does not matter which equal strings are one object
            return 0 if _RANDOM_NAME.fullmatch(value) else value.encode(errors="replace")
        if isinstance(value, (*_RANDOM_STATES, random.Random)) or is_instance(value, "torch", "Generator"):
            return 0
        if is_instance(value, "torch", "Tensor"):  # its pickle holds its address
            with contextlib.suppress(UnsavableError):
                return state_checksum({"tensor": value})
        if type(value) in (set, frozenset):  # their order differs between processes
            return sorted(value, key=repr)  # type: ignore[call-overload]
        return None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.ModuleType):
            parts: Any = value.__name__
        elif isinstance(value, type) and _is_users(value.__module__):
            members = {k: v for k, v in vars(value).items() if callable(v) or not k.startswith(("__", "_abc"))}
            plain = [name for name, member in members.items() if not hasattr(member, "__get__")]
            self._read(value.__module__, members, plain, *value.__qualname__.split("."))
            parts = (value.__bases__, members)
        elif isinstance(value, types.FunctionType) and (value.__closure__ or _is_users(value.__module__)):
            parts = self._parts_of(value)
        elif not isinstance(value, type) and callable(value) and "__wrapped__" in getattr(value, "__dict__", ()):
            parts = value.__wrapped__  # compiled by Numba or JAX
        else:
            return super().reducer_override(value)
        return object, (), [parts]  # as state, the parts may refer back to the value

    def _parts_of(self, function: types.FunctionType) -> list[Any]:
        held: list[Any] = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # an empty cell
                held.append(cell.cell_contents)
        if _is_users(function.__module__):
            codes = list(_nested(function.__code__))
            names = list(dict.fromkeys(name for code in codes for name in code.co_names))
            for code in codes:
                constants = [one for one in code.co_consts if not isinstance(one, types.CodeType)]
                literals = [sorted(map(repr, one)) if isinstance(one, frozenset) else one for one in constants]
                self.code.append((code.co_code, code.co_names, literals))
                for constant in constants:
                    self._note(constant)
            held += self._read(function.__globals__.get("__name__", "__main__"), function.__globals__, names)
            modules = [one for one in held if isinstance(one, types.ModuleType) and _is_users(one.__name__)]
            held += [one for module in modules for one in self._read(module.__name__, vars(module), names)]
        return [held, function.__defaults__, function.__kwdefaults__, vars(function)]


class _PartFinder(_SamplerReader):
    """It digests nothing, and goes on past a value that cannot be pickled, such as a module's lock."""

    def __init__(self, sampler: Any) -> None:
        super().__init__(types.SimpleNamespace(write=lambda _: None))
        self.arrays: dict[int, np.ndarray] = {}
        self.assignments: set[tuple[str, str]] = set()
        with contextlib.suppress(Exception):
            self.dump(sampler)

    def _parts_of(self, function: types.FunctionType) -> list[Any]:
        for code in _nested(function.__code__) if _is_users(function.__module__) else ():
            steps = dis.get_instructions(code)
            self.assignments |= {(step.opname, step.argval) for step in steps if step.opname.startswith("STORE_")}
        return super()._parts_of(function)

    def persistent_id(self, value: Any) -> object:
        if type(value) is str:  # first, since a corpus holds millions
            return None
        if type(value) is np.ndarray and value.dtype != object:
            self.arrays[id(value)] = value
            return 0
        is_large = is_instance(value, "torch", "Tensor") or is_instance(value, "jax", "Array")
        return 0 if is_large or isinstance(value, np.memmap) else None

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if reduced is NotImplemented and not isinstance(value, type | types.FunctionType):
            try:
                return self.dispatch_table.get(type(value), lambda one: one.__reduce_ex__(4))(value)
            except Exception:
                return object, ()
        return reduced


class _NumberReader(_SamplerReader):
    def persistent_id(self, value: object) -> object:
        return 0 if isinstance(value, str | os.PathLike) else super().persistent_id(value)

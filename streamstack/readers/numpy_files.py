"""NumPy's .npy and .npz files. Nothing is unpickled, and no header is taken on trust."""

import itertools
import math
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import numpy as np

from ..chains.choices import Role
from ..errors import InputError
from . import arrays, axes
from .roles import assign
from .sheets import Section, Sheet, Source, Variable
from .tables import text
from .tables.frames import is_frame, parse_frame

_BLOCK = 1 << 22


def _read_array(stream: IO[bytes], name: str, memory: int) -> np.ndarray | None:
    """Only what is there takes up room, and a large array goes through a temporary file. None for Python objects."""
    formats = np.lib.format
    try:
        is_first = formats.read_magic(stream) == (1, 0)
        shape, fortran, dtype = (formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0)(stream)
        size = math.prod(shape) * dtype.itemsize
        if size > memory // 2 and size > (free := shutil.disk_usage(tempfile.gettempdir()).free):
            raise ValueError(f"or else set TMPDIR: it claims {size / 1e9:.1f} GB, where {free / 1e9:.1f} GB are free")
        parts = (text.read(stream, min(_BLOCK, size - done), name) for done in range(0, size, _BLOCK))
        content = text.spool(itertools.takewhile(len, parts), memory)
        return None if dtype.hasobject else np.ndarray(shape, dtype, content, order="F" if fortran else "C")
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is cut short or damaged ({error})") from error


def parse_npy(source: Source, zipped: bool) -> list[Sheet]:
    path = source.path
    try:
        with text.open_bytes(path) as stream, np.errstate(over="raise"):
            array = _read_array(stream, path, source.memory) if zipped else np.load(path, mmap_mode="r")
    except (ValueError, EOFError, ArithmeticError) as error:
        raise InputError(f"{path} is cut short, or holds Python objects rather than numbers ({error})") from error
    if array is None:
        raise InputError(f"{path} holds Python objects rather than numbers")
    return parse_frame(array, source, in_memory=False) if is_frame(array) else arrays.parse_array(array, source)


def _npz_arrays(path: str, memory: int) -> Iterator[tuple[str, np.ndarray]]:
    try:
        with zipfile.ZipFile(path) as archive:
            if not (members := [name for name in archive.namelist() if name.endswith(".npy")]):
                raise InputError(f"{path} is a zip file without NumPy arrays; unzip it, and name the files inside")
            for member in members:
                with archive.open(member) as stream:
                    if (array := _read_array(stream, f"{path} ({member})", memory // len(members))) is not None:
                        yield member.removesuffix(".npy"), array
    except (zipfile.BadZipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is cut short or damaged ({error})") from error


def parse_npz(source: Source) -> list[Sheet]:
    path, settings = source.path, source.settings
    found = dict(_npz_arrays(path, source.memory))
    numbered = len(found) > 1 and all(re.fullmatch(r"(?i)(chain|arr)[-_]?[0-9]+", name) for name in found)
    if numbered and settings.log_lik is None:
        each = {key: arrays.parse_array(one, replace(source, path=f"{path}, {key}"), 2) for key, one in found.items()}
        return [replace(sheet, name=key) for key, (sheet,) in each.items()]
    # Only the log-likelihood's shape tells whether the arrays have an axis of chains.
    section = Section.PLAIN if len(found) > 1 else Section.LOOSE
    whole = [Variable(name, one, section) for name, one in found.items() if one.dtype.kind in "fiubc"]
    scored = assign(Sheet(source, "", whole)).of(Role.OBSERVATION, Role.HELD_OUT) or whole
    model = max((one.values for one in scored), key=np.ndim, default=np.empty(0))
    sheets = arrays.parse_array(model, source)
    shape = len(sheets), len(sheets[0].variables[0].values)
    sheets = [replace(sheet, variables=[]) for sheet in sheets]
    for one in whole:
        order = axes.order_of(one.values, settings.axes, min(model.ndim, 3))
        chains = axes.by_chain(one.values, order) if len(order) == one.values.ndim and one.values.size else [()]
        fits = (len(chains), len(chains[0])) == shape
        for at, sheet in enumerate(sheets):
            sheet.variables.append(replace(one, values=chains[at]) if fits else replace(one, kind="unfit"))
    return sheets

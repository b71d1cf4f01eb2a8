"""From a table's columns to variables: those that share a name, such as a[1] and a[2], are one."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...chains.settings import Settings
from ...errors import InputError
from .. import names
from ..names import Index, Names
from ..sheets import Kind, Section, Sheet, Source, Variable
from . import text
from .dialect import looks_numeric
from .header import chains_side_by_side


def spool(blocks: Iterable[np.ndarray], width: int, memory: int) -> np.ndarray:
    """The blocks as one array, in bounded memory."""
    parts = (block.astype(np.float64, copy=False).tobytes() for block in blocks)
    return np.frombuffer(text.spool(parts, memory)).reshape(-1, width)


def take_columns(table: np.ndarray, fields: np.ndarray, memory: int) -> np.ndarray:
    """These columns, in the shape of `fields`. They are not copied if they lie in order."""
    flat = fields.ravel()
    if (np.diff(flat) == 1).all():
        taken = table[:, flat[0] : flat[-1] + 1]
    else:
        step = max(1, (1 << 19) // len(flat))
        blocks = (table[start : start + step, flat] for start in range(0, len(table), step))
        taken = spool(blocks, len(flat), memory * len(flat) // table.shape[1])
    return taken.reshape(len(table), *fields.shape)


def codes(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number for each distinct combination of values, in sorted order, and the first row that has it."""
    found = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        levels, own = np.unique(column, return_inverse=True)
        _, firsts, found = np.unique(found * len(levels) + own, return_index=True, return_inverse=True)
    return found, firsts


def pointwise_test(settings: Settings) -> Callable[[str], bool]:
    """A function that tells whether a column is named as a log-likelihood's."""
    chosen = names.log_lik_finder([*names.as_names(settings.log_lik), *names.as_names(settings.held_out)])
    usual = names.log_lik_finder(settings.log_lik)
    return lambda label: bool(chosen(label) or usual(label)) or names.from_arviz(label)[0] == Section.LOG_LIK


def may_be_text(label: str, cell: str, is_pointwise: Callable[[str], bool]) -> bool:
    """A damaged number must not turn a whole observation into a column of text."""
    damaged = names.default_number(label) and (looks_numeric(cell) or re.search(r"\d\W\d", cell))
    return not (damaged or names.is_whole(label) or is_pointwise(label))


@dataclass(frozen=True)
class Table:
    """Named columns of numbers. In those that `words` lists, the numbers stand for words."""

    source: Source
    header: Names
    values: np.ndarray
    words: Mapping[int, Sequence[str]]
    is_matrix: bool = False

    def _column(self, name: str, at: int, section: str) -> Variable:
        is_fraction = len(self.values) and float(self.values[0, at]) % 1 > 0
        kind: Kind = "text" if at in self.words else "fraction" if is_fraction else "whole"
        return Variable(name, self.values[:, at], section, kind, column=at, words=self.words.get(at, ()))

    def _array(self, name: str, fields: Mapping[Index, int], section: str, is_flat: bool) -> Variable:
        """Elements that fill a rectangle get their shape back. Numbered ones are sorted; others keep their order."""
        sides = [list(dict.fromkeys(values)) for values in zip(*fields, strict=False)]
        numbered = [all(isinstance(value, int) for value in side) for side in sides]
        sides = [sorted(side) if is_numbered else side for side, is_numbered in zip(sides, numbered, strict=True)]
        is_ragged = is_flat or len(set(map(len, fields))) > 1 or math.prod(map(len, sides)) != len(fields)
        indices = (sorted(fields) if all(numbered) else list(fields)) if is_ragged else itertools.product(*sides)
        sides = [[",".join(map(str, index)) for index in indices]] if is_ragged else sides
        places = np.array([fields[index] for index in indices]).reshape(list(map(len, sides)))
        axes = {f"{name}_dim_{axis}": side for axis, side in enumerate(sides)}
        values = take_columns(self.values, places, self.source.memory)
        return Variable(name, values, section, axes=axes, is_ragged=is_ragged)

    def _variables(self, header: Names) -> Iterator[Variable]:
        groups: dict[tuple[str, str, bool], dict[Index, int]] = defaultdict(dict)
        is_numbered = sum(names.is_whole(label or "") for label in header) > 1
        for at, label in ((at, label) for at, label in enumerate(header) if label):
            group, name = names.from_arviz(label)
            section = Section.INDEX if names.names_an_index(name) else Section.MATRIX if self.is_matrix else group
            if at in self.words or (self.is_matrix and (looks_numeric(name) or not is_numbered)):
                yield self._column(name, at, section or Section.PLAIN)
                continue
            name, index = names.split_name(name)
            if groups[section or Section.PLAIN, name, bool(index)].setdefault(index, at) != at:
                raise InputError(
                    f"{self.source.path}: the header names {label} twice, so it is unclear which to read; "
                    "if chains lie side by side, save each in its own file"
                )
        is_pointwise = pointwise_test(self.source.settings)
        for (section, name, indexed), fields in sorted(groups.items(), key=lambda item: item[0][0] != Section.LOG_LIK):
            is_flat = len(min(fields, key=len)) > 1 and (section == Section.LOG_LIK or is_pointwise(name))
            is_flat |= (section, name, False) in groups  # a and a[1] cannot both be called a
            yield self._array(name, fields, section, is_flat) if indexed else self._column(name, fields[()], section)

    def sheets(self, **details: Any) -> list[Sheet]:
        source, log_lik, header = self.source, self.source.settings.log_lik, self.header
        parts = {} if details.get("is_stan") else chains_side_by_side(source.path, header, log_lik)
        if parts:
            details["chains_by"] = "each chain has its own columns"
        elif not any(map(names.names_a_chain, header)) and not any(map(names.names_a_draw, header)):
            details["assumed_axes"] = () if names.names_a_log_lik(header, log_lik) else ("draw", "observation")
        views = (parts or {"": header}).items()
        found = [Sheet(source, name, list(self._variables(own)), table=self.values, **details) for name, own in views]
        if parts and not any("chain" in (name or "").lower() for name in header):
            found[0].warn(f"it repeats its columns, and is read as {len(parts)} chains side by side.")
        return found

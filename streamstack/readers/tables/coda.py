"""CODA output, from JAGS and BUGS: a file for each chain, and an index that says which lines hold which variable."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..names import log_lik_finder
from ..sheets import Sheet, Source
from . import text
from .columns import spool
from .dialect import Dialect
from .frames import from_columns
from .reader import Position, TableReader
from .stan import StanRun

_INDEX_LINE = re.compile(r'"?([^\W\d].*?)"?[ \t]+([0-9]+)[ \t]+([0-9]+)')
_CHAIN_LINE = re.compile(r"[0-9]+[ \t]+[^\s,;]+")


def _first_lines(path: str) -> list[str]:
    with text.open_text(path) as stream:
        return [line.strip() for line in text.decode(text.read(stream, 1024, path)).split("\n")[:-1] if line.strip()]


def is_index(path: str) -> bool:
    matches = [_INDEX_LINE.fullmatch(line) for line in _first_lines(path)[:2]]
    bounds = [int(number) for match in matches if match for number in match.groups()[1:]]
    return all(matches) and bounds[:1] == [1] and bounds[2:3] in ([], [bounds[1] + 1])


def _index_beside(path: str) -> str | None:
    """JAGS writes CODAindex.txt beside CODAchain1.txt; BUGS codaIndex.txt beside coda1.txt, or x.ind beside x.out."""
    own = Path(path).name.lower()
    stems = {}
    for other in sorted(Path(path).parent.iterdir()):
        match = re.match(r"(.*?)[_.-]?(?:index|\.ind\b)", other.name.lower())
        if match and own.startswith(match[1]) and other.is_file() and is_index(str(other)):
            stems[str(other)] = (len(match[1]), other.suffix == Path(path).suffix)
    return max(stems, key=stems.__getitem__, default=None)


def _variables(index: str) -> dict[str, slice]:
    found = {}
    with text.open_text(index) as stream:
        for number, _, line in text.filled_lines(stream, index):
            match = _INDEX_LINE.fullmatch(line.strip())
            if not match:
                raise InputError(f"{index}, line {number}: a CODA index gives a name, a first line and a last line")
            found[match[1]] = slice(int(match[2]) - 1, int(match[3]))
    return found


def parse_chain(source: Source) -> list[Sheet] | None:
    """None if this is no CODA chain file."""
    path, lines = source.path, _first_lines(source.path)
    if len(lines) < 2 or not all(map(_CHAIN_LINE.fullmatch, lines)):
        return None
    with text.open_text(path) as stream:
        dialect, start = Dialect("\t" if "\t" in lines[0] else " "), Position(stream.tell(), 1)
        reader = TableReader(path, dialect, ["the iteration", "the value"], StanRun(), start)
        iterations, values = spool(reader.blocks(stream, final=True), 2, source.memory).T
    index = _index_beside(path)
    if index is None:
        steps = np.diff(iterations)  # they rise, and start again for each variable
        if iterations[0] not in iterations[1:] or np.mean(steps > 0) <= 0.8 or not steps.all():
            return None
        raise InputError(
            f"{path} looks like a CODA chain file; put its index, such as CODAindex.txt, in the same folder"
        )
    variables = _variables(index)
    expected = max(rows.stop for rows in variables.values())
    if expected != len(values):
        raise InputError(
            f"{path} has {len(values)} lines, but the CODA index {index} describes {expected}; are they of one run?"
        )
    observed = [name for name in variables if log_lik_finder(source.settings.log_lik)(name)]
    wanted = iterations[variables[(observed or list(variables))[0]]]
    alike = {name: rows for name, rows in variables.items() if np.array_equal(iterations[rows], wanted)}
    if odd := [name for name in observed if name not in alike]:
        raise InputError(f"{path}: {odd[0]} and {observed[0]} were monitored at different iterations")
    return from_columns(source, ((name, values[rows]) for name, rows in alike.items()))

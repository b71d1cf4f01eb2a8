"""Small text files that describe the observations: group labels, weights and features."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from .tables import text
from .tables.dialect import CellError, Dialect, guess_delimiter, looks_numeric


def _lines(path: str) -> list[tuple[int, str]]:
    with text.open_text(path) as stream:
        found = [(number, line.strip(" \r")) for number, _, line in text.filled_lines(stream, path)]
    if not found:
        raise InputError(f"{path} is empty")
    return found


def _numbers(path: str, dialect: Dialect, cells: Sequence[tuple[int, str]]) -> np.ndarray:
    try:
        return np.array(dialect.numbers([cell for _, cell in cells]))
    except CellError as error:
        line, cell = cells[error.args[0]]
        raise InputError(f"{path}, line {line}: {cell[:40]!r} cannot be read, as {error.args[1]}") from None


def read_labels(path: str) -> list[str]:
    """One a line, without a header."""
    return [line.strip('"') for _, line in _lines(path)]


def read_numbers(path: str) -> np.ndarray:
    """One a line, perhaps under a header."""
    rows = [(number, line.rstrip(",;\t").strip('"')) for number, line in _lines(path)]
    return _numbers(path, Dialect(","), rows if looks_numeric(rows[0][1]) else rows[1:])


def _holds_words(cells: Sequence[str]) -> bool:
    """Beside decimal numbers, other cells are damaged ones and no labels."""
    numbers = [cell for cell in cells if looks_numeric("".join(cell.split()))]
    return len(numbers) < len(cells) and not any("." in cell or "," in cell for cell in numbers)


def read_features(
    path: str, discrete: Sequence[str], continuous: Sequence[str] | None = None
) -> tuple[dict[str, list[str]], dict[str, np.ndarray]]:
    """A table's discrete and continuous columns. Unless `continuous` is given, text is discrete and numbers are not."""
    (_, first), *rows = _lines(path)
    dialect = Dialect(guess_delimiter(first))
    header = dialect.cells(first, header=True)
    table = [dialect.cells(line) for _, line in rows]
    for (number, _), cells in zip(rows, table, strict=True):
        if len(cells) != len(header):
            raise InputError(f"{path}, line {number}: {len(cells)} values, but the header has {len(header)} columns")
        if any(cell and not name for name, cell in zip(header[1:], cells[1:], strict=True)):
            raise InputError(f"{path}, line {number}: a value has no column name; the header must be the first line")
    columns = {name: [cells[field] for cells in table] for field, name in enumerate(header) if name}
    if lacking := [name for name in (*discrete, *(continuous or ())) if name not in columns]:
        raise InputError(f"{path} has no column {lacking[0]}; it has {', '.join(columns)}")
    if continuous is None:
        discrete = [name for name, cells in columns.items() if name in discrete or _holds_words(cells)]
        continuous = [name for name in columns if name not in discrete]
    lines = [number for number, _ in rows]
    numbers = {name: _numbers(path, dialect, list(zip(lines, columns[name], strict=True))) for name in continuous}
    return {name: columns[name] for name in discrete}, numbers

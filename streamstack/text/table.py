"""A small labelled table that prints in a terminal and shows in a notebook."""

import html
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..errors import require
from .digits import format_for
from .plain import listed, printable

_MOST_ROWS_SHOWN, _MOST_NAMES_SHOWN = 60, 3


@dataclass(frozen=True, eq=False, repr=False)
class Table(Mapping[str, dict[str, Any]]):
    """`table[row][column]` gives a value."""

    title: str
    _rows: Mapping[str, dict[str, Any]]
    formats: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    # Columns that are printed with as many digits as their row's "sd" calls for.
    _estimates: Sequence[str] = ()

    def __getitem__(self, row: str) -> dict[str, Any]:
        return self._rows[row]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def to_pandas(self) -> Any:
        frame = require("pandas", "xarray").DataFrame.from_dict(dict(self._rows), orient="index")
        return frame.rename_axis(self.title)

    def __str__(self) -> str:
        return table_text(self)

    def __repr__(self) -> str:
        return table_text(self, _MOST_ROWS_SHOWN)

    def _repr_html_(self) -> str:
        return table_html(self, _MOST_ROWS_SHOWN)


def _cell(value: Any, form: str | None = None) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, list):
        value = listed(value, _MOST_NAMES_SHOWN) or "-"
    if isinstance(value, str):
        return printable(value).replace("\n", "\\n")
    if isinstance(value, bool):
        return "yes" if value else "no"
    return format(value, form or (".4g" if isinstance(value, float) else ""))


def _formats(table: Table, row: Mapping[str, Any]) -> Mapping[str, str]:
    if not (estimates := table._estimates):  # noqa: SLF001
        return table.formats
    places = {column: row[column] for column in estimates if column != "sd" and math.isfinite(row[column])}
    quantiles = [value for column, value in places.items() if column != "mean"]
    # A far mode with little weight swells the sd, and must not cost the quantiles their digits.
    width = (max(quantiles) - min(quantiles)) / 3 if quantiles else 0.0
    spread = width if width > 0 and not width >= row["sd"] else row["sd"]
    form = format_for(max(map(abs, places.values()), default=0.0), spread)
    return {**dict.fromkeys(estimates, form), **({"sd": ".2g"} if form[-1] != "f" else {}), **table.formats}


def _shown(table: Table) -> dict[str, Any]:
    """The first row, without the columns that hold arrays."""
    first = next(iter(table.values()), {})
    return {column: value for column, value in first.items() if not getattr(value, "ndim", 0)}


def _grid(table: Table, most: int | None) -> list[list[str]]:
    columns = list(_shown(table))
    rows = itertools.islice(table.items(), most)
    grid = [[table.title, *columns]]
    for name, row in rows:
        formats = _formats(table, row)
        grid.append([_cell(name), *(_cell(row[column], formats.get(column)) for column in columns)])
    if most is not None and len(table) > most:
        grid.append([f"({len(table) - most} more)", *[""] * len(columns)])
    return grid


def table_text(table: Table, most: int | None = None) -> str:
    grid = _grid(table, most)
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    is_text = [True, *(isinstance(value, str | list) for value in _shown(table).values())]
    lines = [
        "  ".join(
            cell.ljust(width) if left else cell.rjust(width)
            for cell, width, left in zip(row, widths, is_text, strict=True)
        ).rstrip()
        for row in grid
    ]
    return "\n".join([*lines, *map(printable, table.notes)])


def table_html(table: Table, most: int | None = None) -> str:
    head, *body = ([html.escape(cell) for cell in row] for row in _grid(table, most))
    tags = ['<td class="names">' if isinstance(value, list) else "<td>" for value in _shown(table).values()]
    rows = "".join(
        f'<tr><th scope="row">{name}</th>{"".join(map("{}{}</td>".format, tags, cells))}</tr>' for name, *cells in body
    )
    header = "".join(f'<th scope="col">{cell}</th>' for cell in head)
    notes = "".join(f"<p>{html.escape(note)}</p>" for note in table.notes)
    return f"<table><thead><tr>{header}</tr></thead><tbody>{rows}</tbody></table>{notes}"

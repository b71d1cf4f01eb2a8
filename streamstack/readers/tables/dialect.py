"""Split a table's lines into cells and read their numbers, in Python. This is where errors get their words."""

import contextlib
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

_MISSING = ("", "na", "n/a", "null", "none", "<na>", "missing")
# A spreadsheet's error values in any language, such as #DIV/0!, #NAME?, #N/A and #NV.
_ERROR = r"#[¡¿]?[^\W\d_][\w/.]*[!?]|#\w/\w|#nv"
# Also a cell too narrow for its number, LibreOffice's errors, and NaN as C libraries on Windows print it.
_NOT_A_NUMBER = re.compile(rf"{_ERROR}|#{{3,}}|err:[0-9]+|[+-]?(?:nan\(\w*\)|1[.,]#(?:ind|[qs]nan)0*)")
_WINDOWS_INFINITY = re.compile(r"1[.,]#inf0*")
_ROW_WITH_ERROR = re.compile(
    rf'(?:(?:{_ERROR})"?[ ,;\t|]|#{{3,}}"?[,;\t|])[ ,;\t|"]*(?:[-+.0-9#\N{{MINUS SIGN}}]|na\b|nan|inf)'
    r"|#(?:n/a|div/0!|num!|value!|ref!|name\?|null!)",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity|nan)")
_PLAIN_NUMBERS = re.compile(r"[-+0-9.eE]*")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}(,[0-9]{3})+")
_QUOTED_OR_BRACKETED = re.compile(r'"[^"]*"|\[[^\]]*\]')


class CellError(ValueError):
    pass


def is_comment(line: str) -> bool:
    bare = line.lstrip('" \t')
    return bare.startswith("#") and not _ROW_WITH_ERROR.match(bare)


def is_blank(line: str) -> bool:
    return not line.strip('" \t\r\n,;\x1a')


def guess_delimiter(header: str) -> str:
    bare = _QUOTED_OR_BRACKETED.sub("x", header).strip(" \r\n")
    return next((delimiter for delimiter in ";\t,| " if delimiter in bare), ",")


def _plain(cell: str) -> str:
    text = cell.lower().replace("\N{MINUS SIGN}", "-")
    if "#" in text or "(" in text or ":" in text:
        return "nan" if _NOT_A_NUMBER.fullmatch(text) else _WINDOWS_INFINITY.sub("inf", text)
    return text


def looks_numeric(cell: str) -> bool:
    return _plain(cell) in _MISSING or bool(_NUMBER.fullmatch(_plain(cell).replace(",", "").replace(" ", "")))


@dataclass
class Dialect:
    delimiter: str
    # The decimal mark, once a number has shown it.
    mark: str | None = None

    def cells(self, line: str, header: bool = False, most: int = -1) -> list[str]:
        """In a header, `a[1,2]` is one cell even without quotes. Only the first `most` cells need be right."""
        line = line.strip(" \r\n")
        if '"' not in line and not (header and "[" in line):
            return list(map(str.strip, line.split(None if self.delimiter == " " else self.delimiter, most)))
        delimiter = re.escape(self.delimiter)
        bare = rf"(?:\[[^\[\]]*\]|[^{delimiter}])*" if header else f"[^{delimiter}]*"
        pattern = re.compile(rf' *(?:"((?:[^"]|"")*)" *(?={delimiter}|$|(?<= ))|({bare}))')
        cells, at = list[str](), 0
        while at <= len(line) and len(cells) != most and (match := pattern.match(line, at)):
            cells.append((match[2] if match[1] is None else match[1].replace('""', '"')).strip())
            at = match.end() + (match.end() == len(line) or line[match.end()] == self.delimiter)
        return cells

    def numbers(self, cells: list[str]) -> list[float]:
        """Raises CellError with the position of the cell and what is wrong with it."""
        if self.mark != "," and _PLAIN_NUMBERS.fullmatch(text := "".join(cells)):
            with contextlib.suppress(ValueError):
                values, self.mark = list(map(float, cells)), "." if "." in text else self.mark
                return values
        commas = [cell for cell in cells if "," in cell]
        if self.mark is None and commas and self.delimiter == "," and all(map(_THOUSANDS.fullmatch, commas)):
            raise CellError(
                cells.index(commas[0]), "its comma may mark decimals or thousands; save it with decimal points"
            )
        values = []
        for position, cell in enumerate(cells):
            text = _plain(cell)
            mark = "," if "," in text else "." if "." in text else None
            text = "nan" if text in _MISSING else text.replace(",", ".")
            if not _NUMBER.fullmatch(text):
                raise CellError(position, "it is not a number")
            if mark and self.mark not in (None, mark):
                raise CellError(position, f"earlier numbers mark decimals with {self.mark!r}, so it is ambiguous")
            self.mark = self.mark or mark
            values.append(float(text))
        return values


def coded(words: Iterable[str], known: dict[str, int]) -> np.ndarray:
    """The numbers that stand for these words. `known` grows."""
    codes = (np.nan if word in ("", "None", "nan", "<NA>") else known.setdefault(word, len(known)) for word in words)
    return np.fromiter(codes, np.float64)


def as_numbers(values: np.ndarray) -> np.ndarray:
    """A frame's column as floats. Text is read as it would be in a file, and raises CellError likewise."""
    if values.dtype.kind in "fiub":
        return values.astype(np.float64, copy=False)
    cells = [str(int(value) if isinstance(value, bool) else value).strip() for value in values.tolist()]
    if values.dtype.kind not in "OU" and cells:
        raise CellError(0, "it is not a number")
    return np.array(Dialect(",").numbers(cells), np.float64)

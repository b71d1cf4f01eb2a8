"""Read a Stan CSV file or a plain table of draws, a block of rows at a time, from any point on."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from ...chains.settings import Settings
from ...errors import InputError
from ..hints import NotDraws
from ..names import Names, names_an_index
from ..sheets import Sheet, Source, Variable
from . import stan, text
from .columns import Table, may_be_text, pointwise_test
from .dialect import CellError, Dialect, coded, guess_delimiter, is_blank, is_comment, looks_numeric
from .header import field_names, is_lone_cell, is_title, read_header, refuse_flattened_array

# The bytes that this process may yet parse in Python before loading the compiled parser would have been quicker.
_allowance = 8 << 20
_MOST_TITLE_LINES = 8
_SETTING_LENGTH = 500
# A quote opens a cell only at the cell's start, so an inch mark cannot swallow the rows up to the next one.
_QUOTED_ROW = re.compile(rb'(?:(?<![^,;\t| \n])"(?:[^"]|"")*+"(?=[,;\t| \r\n])|[^"\n])*+\n')


@dataclass
class Position:
    """How far a file has been read: to a line's start."""

    offset: int
    line: int
    rows: int = 0
    finished: bool = False
    # How many rows precede Stan's comment that warm-up is over, and whether its footer was seen.
    adapted: int | None = None
    footer: bool = False
    # Leading rows that are not draws, once that has been judged; and whether the judgement is final.
    skipped: int | None = None
    settled: bool = False


@dataclass(eq=False)
class WarmUpMisjudged(Exception):
    """Rows that were passed on as draws, or dropped, turn out to be the other thing."""

    warm_up: int


def _row_end(block: bytes, start: int) -> int:
    """Past the row's line feed. A quoted cell may hold line feeds of its own."""
    end = block.index(b"\n", start) + 1
    if block.count(b'"', start, end) % 2 and not is_comment(text.decode(block[start:end])):
        rest = _QUOTED_ROW.match(block, start)
        return rest.end() if rest else end
    return end


def _opening(
    stream: IO[bytes], path: str, log_lik: Any, growing: bool
) -> tuple[list[tuple[str, Position]], list[str], int, str | None]:
    """The first lines of the table; the comments among them, and how many are above; the delimiter of a sep= line."""
    comments: list[str] = []
    found: list[tuple[str, Position]] = []
    delimiter, above = None, 0
    for number, offset, line in text.filled_lines(stream, path, growing):
        if not found and line.lower().startswith("sep=") and len(line.rstrip("\r")) == 5:
            delimiter = line[4]
        elif is_comment(line):
            comments[-1:] = [*(comment[:_SETTING_LENGTH] for comment in comments[-1:]), line]
            text.check_comments(len(comments), path)
            above = above if found else len(comments)
        else:
            found = [] if found and is_title(found[0][0], line, log_lik) else found
            found.append((line, Position(offset, number)))
            # Two lines are enough, unless the first is a lone cell: more of a title may follow.
            if len(found) > (_MOST_TITLE_LINES if is_lone_cell(found[0][0]) else 1):
                break
    return found, comments, above, delimiter


class TableReader:
    """A parsed row has a column for each field. `loose` ones may hold text, so Python parses them."""

    def __init__(
        self, path: str, dialect: Dialect, names: Names, run: stan.StanRun, start: Position, loose: Sequence[int] = ()
    ) -> None:
        self.path, self.dialect, self.names, self.run, self.position = path, dialect, names, run, start
        self._start, self._loose, self.first_cells = replace(start), loose, list[str]()
        # For each field that has shown text, the number that stands for each word.
        self._words: dict[int, dict[str, int]] = {}
        self._targets = np.array([at if name and at not in loose else -1 for at, name in enumerate(names)])
        self._fields = np.flatnonzero(self._targets >= 0).tolist()
        self._width = max([0, *self._fields[-1:], *loose]) + 1
        self._remarks: list[str] = []
        self._recent = b""
        self._ended, self._comments_in_a_row = False, 0

    @classmethod
    def open(cls, stream: IO[bytes], path: str, settings: Settings, growing: bool) -> "TableReader | None":
        """Read the header and look at the first row. None if a growing file has no row yet."""
        found, comments, above, delimiter = _opening(stream, path, settings.log_lik, growing)
        if growing and len(found) < 2:
            return None
        if not found:
            raise InputError(f"{path} is empty: it has no header and no draws")
        dialect = Dialect(delimiter or guess_delimiter(found[0][0]))
        first, second = dialect.cells(found[0][0], header=True), dialect.cells(found[:2][-1][0])
        refuse_flattened_array(path, first)
        header, is_draw = read_header(first, second, comments[above - 1] if above else "", settings.log_lik)
        found = [found[0], found[0]] if is_draw else found
        row, start = found[1] if len(found) > 1 else ("", Position(stream.tell(), found[0][1].line + 1))
        cells = dialect.cells(row) if row else []
        names = field_names(path, header, cells, start.line)
        if kind := stan.side_file(comments[:above], names, not is_draw):
            raise NotDraws(f"{path} is {kind}, which holds no log-likelihood")
        run = stan.describe_run(path, comments, names, cells)
        if any(stan.ADAPTED in comment for comment in comments[: above if is_draw else None]):
            start.adapted = 0
        names, is_pointwise = stan.renamed(names, run), pointwise_test(settings)
        loose = [
            at
            for at, (name, cell) in enumerate(zip(names, cells, strict=False))
            if name and (cell in ("", "NA") or not looks_numeric(cell) or names_an_index(name))
            if may_be_text(name, cell, is_pointwise)
        ]
        reader = cls(path, dialect, names, run, start, loose)
        reader.first_cells, reader._words = cells, {at: {} for at in loose if not looks_numeric(cells[at])}
        return reader

    def sheets(self, source: Source, rows: np.ndarray) -> list[Sheet]:
        run, words = self.run, {field: list(known) for field, known in self._words.items()}
        state = "finished" if self.position.finished or run.expected_draws is None else "unfinished"
        refused = run.uncorrected == "jacobian" and source.settings.correct
        fault = "jacobian=false cannot be corrected; correct=False (--no-correct) stacks it" if refused else None
        is_one_chain = run.is_stan and not {".chain", "chain__", "chain_id"} & set(self.names)
        may_be_joined = len(rows) >= 2 * (run.expected_draws or math.inf)
        found = Table(source, self.names, rows, words).sheets(
            chains_by="Stan writes each chain to a file of its own" if is_one_chain and not may_be_joined else None,
            is_stan=is_one_chain,
            remarks=tuple(self.remarks),
            facts={"kind": run.kind, "state": state, "resampled": run.resampled, "fault": fault},
        )
        for sheet in found:
            flags = run.flags({one.name: one.values for one in sheet.variables})
            sheet.variables += [Variable(name, values) for name, values in flags.items()]
        return found

    def start_again(self, warm_up: int) -> None:
        self.position = replace(self._start, skipped=warm_up, settled=True)
        self._ended, self._remarks = False, []

    def blocks(self, stream: IO[bytes], final: bool) -> Iterator[np.ndarray]:
        """Rows of draws, without warm-up. `position` is past each block by the time it is yielded.

        Unless `final`, a last line without its line feed is left for later. Raises WarmUpMisjudged.
        """
        stream.seek(self.position.offset)
        for block in text.line_blocks(stream, self.path):
            if block.endswith(b"\n"):
                rows = self._parse(block)
                self._recent = block[-(1 << 20) :]
            elif final:
                rows = self._last_line(block)
            else:
                return
            self.position.offset += len(block)
            yield self._draws_among(rows)
        if final:
            self._ended = True
            self._draws_among(np.empty((0, 0)))

    def _draws_among(self, rows: np.ndarray) -> np.ndarray:
        position, run = self.position, self.run
        before, earlier = position.rows, self._skipped
        position.rows += len(rows)
        if not position.settled:
            position.skipped = run.rows_to_skip(position.rows, position.adapted, position.footer, self._ended)
            if min(self._skipped, before) != min(earlier, before):
                raise WarmUpMisjudged(self._skipped)
        # NUTS says when its warm-up ends. Until then, as many rows as were promised may still be warm-up.
        unsure = run.max_depth and run.warm_up_rows and not (self._skipped or self._ended) and position.adapted is None
        position.finished |= position.footer or (self.draws == run.expected_draws and not unsure)
        return rows[max(0, self._skipped - before) :]

    @property
    def _skipped(self) -> int:
        return self.run.skipped_rows if self.position.skipped is None else self.position.skipped

    @property
    def draws(self) -> int:
        return max(0, self.position.rows - self._skipped)

    @property
    def remarks(self) -> list[str]:
        doubt = self.run.disagreement(self.position.rows, self._skipped, self.position.footer, self._ended)
        return [*self._remarks, *([f"{self.path}: {doubt}"] if doubt else [])]

    def _parse(self, block: bytes) -> np.ndarray:
        global _allowance
        _allowance -= len(block) + 100 * block.count(b"\n")
        # Each field takes at least its delimiter's byte, which bounds the rows however many lines are blank.
        rows = np.empty((min(block.count(b"\n"), len(block) // max(1, self._width - 1) + 1), len(self.names)))
        lines: list[bytes] = []
        filled = at = 0
        while at < len(block):
            if _allowance < 0 and self._fields:
                count, end = self._plain_rows(block, at, rows[filled:])
                lines += block[at:end].split(b"\n")[:-1] if self._loose else ()
                filled, at = filled + count, end
            if at < len(block):
                end = text.past_blank_lines(block, at)
                if end == at:
                    end = _row_end(block, at)
                    if (values := self._careful_row(block[at:end], self.position.rows + filled)) is not None:
                        rows[filled], filled = values, filled + 1
                        lines.append(block[at:end])
                self.position.line += block.count(b"\n", at, end)
                at = end
        return self._with_loose_fields(rows[:filled], lines)

    def _plain_rows(self, block: bytes, start: int, rows: np.ndarray) -> tuple[int, int]:
        from .numbers import parse_lines

        characters, delimiter, mark = np.frombuffer(block, np.uint8), self.dialect.delimiter, self.dialect.mark or "."
        count, end, marked = parse_lines(characters, start, ord(delimiter), ord(mark), self._targets, rows)
        self.dialect.mark = mark if marked else self.dialect.mark
        self.position.line += count
        self._comments_in_a_row *= not count
        return count, end

    def _with_loose_fields(self, rows: np.ndarray, lines: list[bytes]) -> np.ndarray:
        table = [self.dialect.cells(text.decode(line), most=self._loose[-1] + 1) for line in lines if self._loose]
        for field in self._loose:
            cells = [row[field] for row in table]
            try:
                known = self._words.get(field)
                rows[:, field] = replace(self.dialect).numbers(cells) if known is None else coded(cells, known)
            except CellError:
                rows[:, field] = coded(cells, self._words.setdefault(field, {}))
        return rows

    def _note_comment(self, line: str, rows_above: int) -> None:
        self._comments_in_a_row += 1
        text.check_comments(self._comments_in_a_row, self.path)
        self.position.footer |= stan.FOOTER in line
        if stan.ADAPTED in line and self.position.adapted is None:
            self.position.adapted = rows_above
        if stan.SINGLE_PATH in line:
            self.run = replace(self.run, resampled=False)

    def _careful_row(self, raw: bytes, rows_above: int) -> np.ndarray | None:
        line = text.decode(raw)
        if is_comment(line) or is_blank(line):
            self._note_comment(line, rows_above)
            return None
        self._comments_in_a_row = 0
        where = f"{self.path}, line {self.position.line}"
        cells = self.dialect.cells(line)
        if len(cells) < self._width or any(cells[len(self.names) :]):
            hint = "are decimal commas unquoted?" if len(cells) > len(self.names) else "is the file damaged?"
            raise InputError(f"{where}: {len(cells)} values, but the header has {len(self.names)} columns; {hint}")
        row = np.empty(len(self.names))
        try:
            row[self._fields] = self.dialect.numbers([cells[field] for field in self._fields])
        except CellError as error:
            field = self._fields[error.args[0]]
            again = cells[field] == self.names[field]
            cause = "the header starts again here; give each run its own file" if again else error.args[1]
            raise InputError(f"{where}: {self.names[field]} is {cells[field][:40]!r}, and {cause}") from None
        return row

    def _last_line(self, raw: bytes) -> np.ndarray:
        """A last line without a line feed is a whole row unless something shows that it was cut."""
        nothing = np.empty((0, len(self.names)))
        try:
            row = self._careful_row(raw, self.position.rows)
            if row is None:
                return nothing
            if not self._seems_cut(raw):
                return self._with_loose_fields(row[None], [raw])
        except InputError:
            if len(self.dialect.cells(text.decode(raw))) > len(self.names):
                raise
        self._remarks.append(f"{self.path}: line {self.position.line} is cut off, and is left out.")
        return nothing

    def _seems_cut(self, raw: bytes) -> bool:
        if self.run.expected_draws is not None and self.draws + 1 != self.run.expected_draws:
            return True  # Stan ends every line, so it was stopped in this one
        earlier = [line for line in map(text.decode, self._recent.split(b"\n")[1:][-200:]) if not is_comment(line)]
        lengths = [len(self.dialect.cells(line)[-1]) for line in earlier if not is_blank(line)]
        last = self.dialect.cells(text.decode(raw))[-1]
        # Numbers lose trailing zeros and signs by chance, so only a clearly short one counts as cut.
        slack = 0 if len(set(lengths)) == 1 and len(lengths) > 10 else 1
        return self._targets[-1] >= 0 and (not last or len(last) < min(lengths, default=0) - slack)

"""The live view of a run: redrawn in place on a terminal or in a notebook, and plain lines elsewhere."""

import contextlib
import sys
from collections.abc import Sequence
from typing import TextIO

from streamstack_storage.chain import Record

from ..monitor import stragglers
from ..monitor.loop import Update
from ..result import describe
from ..result.overview import overview
from ..result.result import Result, stack_of
from ..text.compiling import announce_compilation
from ..text.console import encodable
from ..text.plain import printable
from ..text.screens import NotebookScreen, screen_for
from .frame import Frame
from .run_state import chain_rows, totals_line, verdict_line


class Fallible:
    """A block that draws a view. Its first failure is reported, and none ends the monitor."""

    def __init__(self, what: str) -> None:
        self._what, self._has_failed = what, False

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if isinstance(error, Exception) and not self._has_failed:
            self._has_failed = True
            with contextlib.suppress(OSError, ValueError):
                print(
                    printable(f"Warning: {self._what} failed ({type(error).__name__}: {error}). The run goes on."),
                    file=sys.stderr,
                )
        return isinstance(error, Exception)


class LiveView:
    def __init__(self, stream: TextIO) -> None:
        self._stream, self._screen = stream, screen_for(stream)
        self._printed: object = None
        self._seen: dict[str, list[tuple[float, int]]] = {}
        self._drawing = Fallible("the live view")
        announce_compilation()

    def rates(self, records: Sequence[Record]) -> dict[str, float]:
        """Draws a second over each running chain's last few commits."""
        rates = {}
        for record in records:
            seen = self._seen.setdefault(record.name, [])
            if record.last_draw and (not seen or seen[-1][1] != record.draws):
                seen[:] = [*seen[-9:], (record.last_draw, record.draws)]
            if record.state != "running":
                continue
            if len(seen) > 1 and seen[-1][0] > seen[0][0]:
                rates[record.name] = (seen[-1][1] - seen[0][1]) / (seen[-1][0] - seen[0][0])
            elif rate := stragglers.shown_rate(record):
                rates[record.name] = rate
        return rates

    def show(self, update: Update) -> None:
        with self._drawing:
            rates = self.rates(update.records)
            if self._screen:
                self._screen.draw(Frame(update, rates))
            else:
                self._print_lines(update, rates)

    def _print_lines(self, update: Update, rates: dict[str, float]) -> None:
        """Only when there is news, so that a log stays short."""
        rows = chain_rows(update, rates)
        states = [(row.draws, row.state) for row in rows] if update.result else {row.state for row in rows}
        if (states, update.decision.reason) == self._printed:
            return
        self._printed = states, update.decision.reason
        lines = [*([totals_line(rows)] if rows else []), verdict_line(update.decision)]
        if update.result:
            stack = stack_of(update.result)
            table = str(overview(describe.chain_table(stack, stack.modes, rates)))
            lines = [
                describe.mode_line(stack, stack.modes),
                table,
                *lines[:-1],
                describe.score_line(stack),
                lines[-1],
                "",
            ]
        text = encodable(printable("\n".join(lines)), getattr(self._stream, "encoding", None))
        print(text, file=self._stream, flush=True)

    def close(self, result: Result | None = None) -> None:
        """Erase the view. A notebook keeps a last frame, of the run's result if there is one."""
        with self._drawing:
            if isinstance(self._screen, NotebookScreen) and result:
                records = [entry.chain.record for entry in stack_of(result).entries if entry.chain.record]
                self._screen.draw(Frame(Update(result, result.decision, records), {}))
            elif self._screen:
                self._screen.erase()

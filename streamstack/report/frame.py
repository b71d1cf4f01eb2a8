"""One frame of the live view, laid out by rich to fit the screen: modes, then chains, then the decision."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from rich.console import Console, ConsoleOptions, RenderableType, RenderResult
from rich.segment import Segment
from rich.table import Table
from rich.text import Text

from ..monitor.loop import Update
from ..result import describe
from ..result.decision import Decision
from ..result.result import Result, history_of, modes_of, stack_of
from ..text.console import encodable
from ..text.plain import printable
from ..text.screens import BLUE, GREEN, GREY, ORANGE, bar
from .run_state import COUNTS, ChainRow, chain_rows, total, totals_line, verdict_line

# The columns after a chain's bar, with their formats. A narrow screen loses the last ones first.
_FIGURES = {
    "mode": "d",
    "weight": ".3f",
    **dict.fromkeys(COUNTS, ","),
    "R-hat": ".2f",
    "ESS": ".0f",
    "draws/s": ",.0f",
    "high k": ".0%",
}
_SHORT_TITLES = {"divergences": "diverg.", "max depth": "depth"}
_LEVELS = "▁▂▃▄▅▆▇█"
_MOST_MODES, _LONGEST_NAME, _NARROWEST_BAR, _WIDEST_BAR = 8, 20, 8, 24

Lines = list[list[Segment]]


def _cell(value: Any, form: str) -> str:
    if value is None or math.isnan(value):
        return "-"
    return format(value, ".2g" if form == ",.0f" and value < 10 else form)


def _tone(decision: Decision) -> str:
    if decision.converged and decision.parameters_trusted is not False:
        return f"bold {GREEN}" if decision.parameters_trusted else "bold"
    return f"bold {ORANGE}" if decision.action == "stop" else "bold"


def _colour(row: ChainRow) -> str:
    return ORANGE if row.is_preparing else "default" if row.state != "running" else BLUE


class _Layout:
    def __init__(self, console: Console, options: ConsoleOptions) -> None:
        # Some terminals wrap as soon as the last column is written.
        self._console, self._options = console, options.update(width=max(1, options.max_width - 1), height=None)

    def lines(self, content: RenderableType) -> Lines:
        return self._console.render_lines(content, self._options, pad=False)

    def _text(self, text: str, style: str = "") -> Text:
        return Text(encodable(printable(text), self._options.encoding), style, overflow="fold")

    def sentence(self, text: str, style: str = "") -> Lines:
        return self.lines(self._text(text, style))

    def _name(self, name: str) -> Text:
        """Long names tend to differ at their ends."""
        name = self._text(name.replace("\n", "\\n")).plain
        return Text(name if len(name) <= _LONGEST_NAME else f"...{name[3 - _LONGEST_NAME :]}")

    def _table(self, columns: Mapping[str, Sequence[RenderableType]], left: int) -> Lines:
        table = Table(box=None, padding=(0, 1, 0, 0), pad_edge=False, header_style=GREY)
        for number, title in enumerate(columns):
            table.add_column(title, justify="left" if number < left else "right", no_wrap=True, overflow="crop")
        for cells in zip(*columns.values(), strict=True):
            table.add_row(*cells)
        return self.lines(table)

    def modes(self, result: Result, rows: Sequence[ChainRow], room: int) -> Lines:
        """The heaviest modes that there is room for."""
        weights = stack_of(result).mode_weights
        if len(weights) < 2 or room < 3:
            return []
        shown = sorted(np.argsort(-weights, kind="stable")[: min(_MOST_MODES, room - 1)].tolist())
        members = [[row for row in rows if row.figures.get("mode") == mode + 1] for mode in shown]
        columns: dict[str, Sequence[RenderableType]] = {
            "mode": [str(mode + 1) for mode in shown],
            "": [bar(weights[mode], _WIDEST_BAR) for mode in shown],
            "weight": [f"{weights[mode]:.3f}" for mode in shown],
            " chains": [str(len(own)) for own in members],
            "  draws": [f"{sum(row.draws for row in own):,}" for own in members],
        }
        if total(rows, "divergences"):
            columns[" divergences"] = [f"{total(own, 'divergences'):,}" for own in members]
        return self._table(columns, 2)

    def chains(self, rows: Sequence[ChainRow]) -> Lines:
        names = [self._name(row.name) for row in rows]
        states = [self._name(row.state + f" {row.share:.0%}" * (row.is_preparing and row.share > 0)) for row in rows]
        figures = {"draws": [f"{row.draws:,}" for row in rows]}
        for column, form in _FIGURES.items():
            cells = [_cell(row.figures.get(column), form) for row in rows]
            if total(rows, column) if column in COUNTS else set(cells) != {"-"}:
                figures[_SHORT_TITLES.get(column, column)] = cells
        room = self._options.max_width - sum(1 + max(5, *(one.cell_len for one in texts)) for texts in (names, states))
        kept: dict[str, Sequence[RenderableType]] = {}
        for title, cells in figures.items():
            width = 1 + max(map(len, [title, *cells]))
            if room - width < _NARROWEST_BAR:
                break
            kept[title], room = cells, room - width
        bars = [bar(row.share, max(1, min(room, _WIDEST_BAR)), _colour(row)) for row in rows]
        return self._table({"chain": names, "state": states, "": bars, **kept}, 3)

    def overall_bar(self, rows: Sequence[ChainRow]) -> Lines:
        """One bar for all chains: for their warm-up while most are in it, and then for their draws."""
        preparing, running = [r for r in rows if r.is_preparing], [r for r in rows if r.state == "running"]
        counted = preparing if len(preparing) > len(running) else running or rows
        share = sum(row.share for row in counted) / len(counted)
        line = Table.grid(padding=(0, 1))
        label = "warm-up" if counted is preparing else "draws"
        line.add_row(label, bar(share, _WIDEST_BAR, _colour(counted[0])), f"{share:.0%}")
        return self.lines(line)

    def score(self, result: Result) -> Lines:
        line = describe.score_line(stack_of(result))
        recent = np.array([past.lpd for past in history_of(result) if past.lpd is not None][-16:])
        if len(recent) > 1 and np.isfinite(recent).all() and not self._options.ascii_only:
            levels = np.round((recent - recent.min()) / (np.ptp(recent) or 1) * (len(_LEVELS) - 1)).astype(int)
            line += f", trend {''.join(_LEVELS[level] for level in levels)}"
        return self.sentence(line)


class Frame:
    """It is laid out when it is drawn, so it follows a window that changes its size."""

    def __init__(self, update: Update, rates: Mapping[str, float]) -> None:
        self._result, self._decision = update.result, update.decision
        self._rows = chain_rows(update, rates)
        self._warnings = update.result.warnings if update.result else []

    def _lines(self, layout: _Layout, height: int) -> Lines:
        result, rows = self._result, self._rows
        heading = layout.sentence(describe.mode_line(stack_of(result), modes_of(result)), "bold") if result else []
        verdict = layout.sentence(verdict_line(self._decision), _tone(self._decision))
        totals = layout.sentence(totals_line(rows)) if rows else []
        score = layout.score(result) if result else []
        room = height - sum(map(len, (heading, verdict, totals, score))) - bool(self._warnings)
        modes = layout.modes(result, rows, room - 3) if result else []
        room -= len(modes)
        chains = [] if not rows else layout.chains(rows) if len(rows) < room else layout.overall_bar(rows)
        room -= len(chains)
        cautions = self._cautions(layout, room + 1)
        gap: Lines = [[]] if room - len(cautions) >= 2 and result else []
        lines = [*heading, *modes, *gap, *chains, *totals, *gap, *score, *cautions, *verdict]
        return lines if len(lines) <= height else [*heading, *verdict][-height:]

    def _cautions(self, layout: _Layout, room: int) -> Lines:
        """Whole warnings while there is room, and then their number."""
        lines: Lines = []
        for number, warning in enumerate(self._warnings):
            own, left = layout.sentence(f"Warning: {warning}", ORANGE), len(self._warnings) - number
            if number == 2 or len(lines) + len(own) + (left > 1) > room:
                count = f"{left}{' more' * bool(number)} warning{'s' * (left > 1)}"
                return lines + layout.sentence(f"The result has {count}.", ORANGE)
            lines += own
        return lines

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        for number, line in enumerate(self._lines(_Layout(console, options), max(1, console.height - 1))):
            yield from [Segment.line()] * bool(number) + line

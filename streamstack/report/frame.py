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
from ..result.overview import MOST_CHAINS, MOST_MODES, rows_by_mode
from ..result.result import Result, history_of, modes_of, stack_of
from ..text.console import encodable
from ..text.plain import printable
from ..text.screens import BLUE, GREEN, GREY, ORANGE, bar
from .run_state import COUNTS, ChainRow, chain_rows, totals_line, verdict_line

# The columns after a bar, with their formats. A narrow screen loses the last ones first.
_FIGURES = {
    "chains": "d",
    "draws": ",",
    "mode": "d",
    "weight": ".3f",
    **dict.fromkeys(COUNTS, ","),
    "R-hat": ".2f",
    "ESS": ".0f",
    "draws/s": ",.0f",
    "high k": ".0%",
}
_OF_A_MODE = ("chains", "draws", "weight", "divergences")
_SHORT_TITLES = {"divergences": "diverg.", "max depth": "depth"}
_LEVELS = "▁▂▃▄▅▆▇█"
_LONGEST_NAME, _NARROWEST_BAR, _WIDEST_BAR = 20, 8, 24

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

    def _with_bars(
        self, labels: Mapping[str, list[Text]], bars: Sequence[tuple[float, str]], rows: Sequence[Mapping[str, Any]]
    ) -> Lines:
        """Each row's labels, its bar of some share and colour, and as many of its figures as fit."""
        room = self._options.max_width - sum(1 + max(5, *(one.cell_len for one in texts)) for texts in labels.values())
        kept: dict[str, Sequence[RenderableType]] = {}
        for column, form in _FIGURES.items():
            title, cells = _SHORT_TITLES.get(column, column), [_cell(row.get(column), form) for row in rows]
            if set(cells) <= ({"-", "0"} if column in COUNTS else {"-"}):
                continue
            width = 1 + max(map(len, [title, *cells]))
            if room - width < _NARROWEST_BAR:
                break
            kept[title], room = cells, room - width
        drawn = [bar(share, max(1, min(room, _WIDEST_BAR)), colour) for share, colour in bars]
        return self._table({**labels, "": drawn, **kept}, len(labels) + 1)

    def modes(self, rows: Sequence[ChainRow], room: int) -> Lines:
        """The heaviest that there is room for. Of many chains, they take over the chains' figures."""
        scored = [{**row.figures, "draws": row.draws} for row in rows if row.figures.get("mode")]
        are_many, count = len(rows) > MOST_CHAINS, len({row["mode"] for row in scored})
        if count < (1 if are_many else 2) or room < 3:
            return []
        modes = rows_by_mode(scored, count if count < min(room, MOST_MODES + 1) else min(MOST_MODES, room - 2))
        shown = [{c: row.get(c) for c in (_FIGURES if are_many else _OF_A_MODE)} for row in modes.values()]
        return self._with_bars(
            {"mode": list(map(Text, modes))}, [(row["weight"], BLUE) for row in modes.values()], shown
        )

    def chains(self, rows: Sequence[ChainRow]) -> Lines:
        names = [self._name(row.name) for row in rows]
        states = [self._name(row.state + f" {row.share:.0%}" * (row.is_preparing and row.share > 0)) for row in rows]
        bars, figures = [(row.share, _colour(row)) for row in rows], [{**r.figures, "draws": r.draws} for r in rows]
        return self._with_bars({"chain": names, "state": states}, bars, figures)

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
        modes = layout.modes(rows, room - 3)
        room -= len(modes)
        chains = (
            []
            if not rows
            else layout.chains(rows)
            if len(rows) < min(room, MOST_CHAINS + 1)
            else layout.overall_bar(rows)
        )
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

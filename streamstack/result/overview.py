"""A table of many chains, told by mode. It needs nothing but that table, so no draws are read."""

import math
import statistics
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..text.table import Table

# More chains than this are shown by mode.
MOST_CHAINS = 20
MOST_MODES = 8

Row = Mapping[str, Any]


def states_in_words(states: Sequence[str]) -> str:
    return ", ".join(f"{count} {state}" for state, count in Counter(states).most_common())


_TOTALS = ("weight", "draws", "discarded", "burn-in", "divergences", "max depth", "draws/s", "rate", "refits", "ESS")
_SCORES = ("elpd_loo", "elpd_lfo", "held-out")
# How a column of chains becomes one figure. Other columns are left out.
_SUMMED_UP: dict[str, Callable[[list[Any]], Any]] = {
    "state": lambda states: states[0] if len(set(states)) == 1 else states_in_words(states),
    **dict.fromkeys(_TOTALS, sum),
    **dict.fromkeys(_SCORES, statistics.median),
    **dict.fromkeys(("R-hat", "high k", "approx k"), max),
    "E-BFMI": min,
}


def heaviest(weights: Sequence[float], most: int = MOST_MODES) -> list[int]:
    """Positions in their own order if all fit, or else those of the heaviest, by weight."""
    positions = list(range(len(weights)))
    return positions if len(weights) <= most else sorted(positions, key=lambda at: -weights[at])[:most]


def _summed_up(rows: Sequence[Row], columns: Sequence[str]) -> dict[str, Any]:
    found: dict[str, Any] = {"chains": len(rows)}
    for column in columns:
        values = [row.get(column) for row in rows]
        known = [one for one in values if one is not None and not (isinstance(one, float) and math.isnan(one))]
        found[column] = _SUMMED_UP[column](known) if known else None
    return found


def rows_by_mode(rows: Sequence[Row], most: int = MOST_MODES) -> dict[str, dict[str, Any]]:
    """A row for each of the heaviest modes, one for the others, and one for the chains that are in none."""
    members: dict[int | None, list[Row]] = {}
    for row in rows:
        members.setdefault(row.get("mode"), []).append(row)
    numbers = sorted(filter(None, members))
    shown = heaviest([sum(row["weight"] or 0 for row in members[number]) for number in numbers], most)
    groups = {str(numbers[at]): members.pop(numbers[at]) for at in shown}
    unscored = members.pop(None, [])
    groups[f"{len(members)} more"] = [row for own in members.values() for row in own]
    groups["none"] = unscored
    columns = [column for column in dict.fromkeys(column for row in rows for column in row) if column in _SUMMED_UP]
    return {label: _summed_up(own, columns) for label, own in groups.items() if own}


def overview(chains: Table, way_to_chains: str = "") -> Table:
    """The table itself if the chains are few."""
    if len(chains) <= MOST_CHAINS:
        return chains
    rows = rows_by_mode(list(chains.values()))
    has_figures = any(column in _SCORES for column in next(iter(rows.values())))
    notes = ["Each row has its chains' totals, median score and worst diagnostics."] * has_figures
    return Table(
        "mode", rows, chains.formats, [*notes, f"To see each chain, {way_to_chains}."] if way_to_chains else []
    )

"""What the live view says of a run, apart from how it is drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from streamstack_storage.chain import Record

from ..monitor.loop import Update
from ..result import describe
from ..result.decision import Decision
from ..result.overview import states_in_words
from ..result.result import stack_of

# Each count's column in the table of chains, and its words among the totals.
COUNTS = {"divergences": "divergences", "max depth": "draws at the maximum tree depth", "burn-in": "draws of burn-in"}


@dataclass(frozen=True)
class ChainRow:
    name: str
    # The chain's state or, before its first draw, what it is doing.
    state: str
    draws: int
    # How far it has come in its warm-up or, after that, toward the length that it is expected to need.
    share: float
    is_preparing: bool
    # By column, as in `describe.chain_table`.
    figures: Mapping[str, Any]


def _expected_length(records: Sequence[Record], decision: Decision) -> float:
    running = [record.draws for record in records if record.state == "running"]
    estimate = (sum(running) + (decision.draws_left or 0)) / max(1, len(running))
    least = max(decision.target_draws or 0, decision.min_draws_scored or 0) + decision.discard if running else 0
    return max(1, least, estimate, *(record.draws for record in records))


def chain_rows(update: Update, rates: Mapping[str, float]) -> list[ChainRow]:
    figures: dict[str, dict[str, Any]] = {}
    if update.result:
        stack = stack_of(update.result)
        table = describe.chain_table(stack, stack.modes)
        figures = {e.chain.name: {**table[e.chain.name], "burn-in": e.chain.burn_in} for e in stack.entries}
    length, rows = _expected_length(update.records, update.decision), []
    for record in update.records:
        own = {**figures.get(record.name, {}), "draws/s": rates.get(record.name)}
        doing, share = record.notes.get("activity") or (None, None)
        if record.state == "running" and not record.draws and doing:
            rows.append(ChainRow(record.name, doing, 0, share or 0.0, True, own))
        else:
            state = "set aside" if own.get("state") == "set aside" else record.state
            rows.append(ChainRow(record.name, state, record.draws, record.draws / length, False, own))
    return rows


def total(rows: Sequence[ChainRow], column: str) -> float:
    return sum(row.figures.get(column) or 0 for row in rows)


def totals_line(rows: Sequence[ChainRow]) -> str:
    states = states_in_words([row.state for row in rows])
    counts = [f"{sum(row.draws for row in rows):,} draws"]
    counts += [f"{total(rows, column):,} {words}" for column, words in COUNTS.items() if total(rows, column)]
    return f"Chains: {states}." + f" In all: {', '.join(counts)}." * any(row.draws for row in rows)


def verdict_line(decision: Decision) -> str:
    """The decision, what the run waits for, and how much is left."""
    waiting = decision.waiting_for
    unsaid = waiting and decision.draws_left and decision.action != "stop" and waiting not in decision.reason
    return decision.reason + (f" The run goes on because {waiting}." if unsaid else "") + describe.outlook(decision)

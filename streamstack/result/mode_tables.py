"""The table of a result's modes, and the estimates of each mode in one table."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..stats.pareto import k_threshold
from ..stats.rivals import chain_totals
from ..stats.validation import bootstrap_weights
from ..text.plain import listed
from ..text.table import Table
from ..updater.block_scores import Scorer
from ..updater.contest import Contest
from ..updater.contributions import Gain, contributions, mode_scores, tied_modes
from ..updater.record import Stack
from ..updater.subsampling import settings_for
from .across_modes import numbered
from .components import NOTABLE_WEIGHT
from .overview import heaviest
from .places import places_of, telling_elements, twins_of

_LEVEL = 0.9
# A large problem gets fewer replicates, so that they visit about this many scores in all.
_MOST_REPLICATES, _FEWEST_REPLICATES, _SCORES_VISITED = 400, 40, 20_000_000
_SCORE_NAMES = {"loo": "elpd_loo", "held-out": "held-out", "leave-future-out": "elpd_lfo"}
_FORMATS = {
    **dict.fromkeys(("weight", "lower", "upper"), ".3f"),
    **dict.fromkeys(("adds", "se", *_SCORE_NAMES.values()), ".1f"),
    "weight se": ".4f",
    "max k": ".2f",
}


def _tied(stack: Stack, modes: list[list[int]]) -> list[int]:
    chains = {at for pool in tied_modes(stack) for at in stack.modes[pool]}
    return [mode for mode, members in enumerate(modes) if members[0] in chains]


def _intervals(stack: Stack, modes: list[list[int]]) -> np.ndarray:
    """Each mode's least and greatest weight under the Bayesian bootstrap of the observations."""
    contest = Contest.of(stack)
    if len(modes) == 1:
        return np.ones((2, 1))
    if contest is None or (stack.future and stack.future.steps > 1):
        return np.full((2, len(modes)), np.nan)
    visits = contest.lpd.size * max(1, len(contest.weights) // 20)
    replicates = int(np.clip(_SCORES_VISITED // visits, _FEWEST_REPLICATES, _MOST_REPLICATES))
    refit, seed = contest.shrinkage.solve, stack.settings.seed
    chains = bootstrap_weights(contest.densities(stack), refit, contest.weights, replicates, seed) @ contest.shares
    by_mode = np.column_stack([chains[:, members].sum(axis=1) for members in modes])
    limits = np.quantile(by_mode, [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2], axis=0)
    for alike in (*twins_of(stack, modes), _tied(stack, modes)):  # the scores allow any split of their weight
        limits[0, alike], limits[1, alike] = 0.0, np.quantile(by_mode[:, alike].sum(axis=1), (1 + _LEVEL) / 2)
    return limits


def _pooled_k(stack: Stack, members: list[int]) -> tuple[np.ndarray, int]:
    """Each observation's Pareto k when the draws of a mode's chains are taken together, and how many those are."""
    entries = [stack.entries[at] for at in members]
    entries = [entry for entry in entries if not (entry.is_stuck or entry.repeats)] or entries[:1]
    first, draws = entries[0], sum(entry.chain.draws for entry in entries)
    assert first.loo is not None
    if any(entry.corrected for entry in entries) or (len(entries) == 1 and first.length == draws):
        return first.loo.table[1], first.length
    r_eff = settings_for(stack.settings, stack.subsampling.sample if stack.subsampling else None).r_eff
    if isinstance(r_eff, str):
        r_eff = min(1.0, sum(entry.ess for entry in entries) / draws)
    scorer = Scorer(stack.settings.memory, None, stack.cache, False)
    matrices = [(entry.chain.log_lik, entry.chain.draws) for entry in entries if entry.chain.log_lik]
    k = scorer.pool([matrices], [np.asarray(r_eff, float) if np.ndim(r_eff) else float(r_eff)])[0].table[1]
    if first.mended:
        k[first.mended.columns] = first.mended.scores[1]
    return k, draws


def _k_columns(stack: Stack, members: list[int]) -> dict[str, Any]:
    k, draws = _pooled_k(stack, members)
    return {"max k": float(np.fmax.reduce(k)), "high k": int(np.count_nonzero(k > k_threshold(draws)))}


def _differences(stack: Stack, modes: list[list[int]], weights: np.ndarray, mode: int) -> list[str]:
    """A mode is set against the heaviest of the others."""
    first, second = np.argsort(-weights, kind="stable")[:2]
    return telling_elements(stack, modes[mode], modes[second if mode == first else first])


def _not_shown(weights: Sequence[float], shown: Collection[int]) -> Iterator[str]:
    if left := [mode for mode in range(len(weights)) if mode not in shown]:
        yield f"Not shown: {numbered(left)}, with {sum(weights[mode] for mode in left):.1%} of the weight."


def _notes(stack: Stack, modes: list[list[int]], pool_of: list[int]) -> Iterator[str]:
    found = contributions(stack)
    yield (
        f"The weight's {_LEVEL:.0%} interval is from lower to upper. A mode adds the nats that the stack would lose "
        "without it."
    )
    if tied := _tied(stack, modes):
        yield f"Tied: {numbered(tied)}. The score cannot rank such modes, nor say what each adds."
    if idle := [mode for mode, pool in enumerate(pool_of) if found.idle[pool]]:
        yield f"Idle: {numbered(idle)}. Such a mode adds nothing beyond noise, and predicts worse than the rest."
    if rivals := [mode for mode, pool in enumerate(pool_of) if found.spare[pool] and not found.idle[pool]]:
        yield (
            f"Nothing beyond noise is added by {numbered(rivals)}. But such a mode predicts about as well as the "
            "rest, so the data cannot rule it out."
        )
    for twins in (twins for twins in twins_of(stack, modes) if twins[0] not in idle):
        yield (
            f"{numbered(twins).capitalize()} predict alike, so each adds nothing to the other. Their shares of their "
            "joint weight only say how many chains found each."
        )


def mode_table(stack: Stack, modes: list[list[int]], reads_draws: bool = True, most: int | None = None) -> Table:
    """Of the `most` heaviest. Without `reads_draws`, the columns that would read them all again are left out."""
    weights, limits = np.array([stack.weights[members].sum() for members in modes]), _intervals(stack, modes)
    pool_of = [next(at for at, pool in enumerate(stack.modes) if members[0] in pool) for members in modes]
    lpd, found = mode_scores(stack, modes), contributions(stack)
    scores = (
        [stack.loo_total(one) for one in lpd.T] if stack.subsampling else chain_totals(lpd, stack.candidates.counts)
    )
    rows: dict[str, dict[str, Any]] = {}
    notes = list(_notes(stack, modes, pool_of)) if len(modes) > 1 else []
    shown = heaviest(weights.tolist(), most or len(modes))
    for mode in shown:
        members, pool = modes[mode], pool_of[mode]
        gain = (
            Gain(0.0, 0.0) if pool_of.count(pool) > 1 else found.gains[pool] if len(modes) > 1 else Gain(np.nan, np.nan)
        )
        rows[str(mode + 1)] = {
            "weight": float(weights[mode]),
            **({"weight se": float(stack.weight_errors[1][pool])} if stack.subsampling else {}),
            "lower": float(limits[0, mode]),
            "upper": float(limits[1, mode]),
            _SCORE_NAMES[stack.criterion]: float(scores[mode]),
            "adds": gain.nats,
            "se": gain.se,
            "idle": found.idle[pool],
            **(_k_columns(stack, members) if reads_draws and stack.criterion == "loo" else {}),
        }
    if reads_draws and len(modes) > 1:
        places = places_of(stack)
        for row, mode in zip(rows.values(), shown, strict=True):
            row |= {"differs in": _differences(stack, modes, weights, mode)} if places.element_names else {}
        if places.too_large:
            notes.append(f"These parameters are too large to compare between the modes: {listed(places.too_large)}.")
    for row, mode in zip(rows.values(), shown, strict=True):
        row["chains"] = [stack.entries[at].chain.name for at in modes[mode]]
    return Table("mode", rows, _FORMATS, [*notes, *_not_shown(weights.tolist(), shown)])


def main_modes(stack: Stack, modes: list[list[int]]) -> list[int]:
    """The few heaviest that have some weight, counted from 0."""
    weights = np.array([stack.weights[members].sum() for members in modes])
    return [mode for mode in heaviest(weights.tolist()) if weights[mode] >= min(NOTABLE_WEIGHT, weights.max())]


class _RowsByMode(Mapping[str, dict[str, Any]]):
    """The rows of several summaries, made when asked for."""

    def __init__(self, tables: Mapping[int, Table], weights: Sequence[float]) -> None:
        self._tables, self._weights = tables, weights
        columns = dict.fromkeys(column for table in tables.values() for column in next(iter(table.values()), {}))
        self._blank = dict.fromkeys(columns, np.nan)

    def __getitem__(self, key: str) -> dict[str, Any]:
        element, _, number = str(key).rpartition(" (mode ")
        mode = int(number[:-1]) - 1 if number[:-1].isdecimal() and number.endswith(")") else -1
        if mode not in self._tables or element not in self._tables[mode]:
            raise KeyError(key)
        return {"mode": mode + 1, "weight": self._weights[mode], **self._blank, **self._tables[mode][element]}

    def __iter__(self) -> Iterator[str]:
        return (f"{element} (mode {mode + 1})" for mode, table in self._tables.items() for element in table)

    def __len__(self) -> int:
        return sum(map(len, self._tables.values()))


def summary_by_mode(stack: Stack, modes: list[list[int]], tables: Mapping[int, Table]) -> Table:
    """`tables` holds the summaries of some modes, counted from 0."""
    weights, first = [float(stack.weights[members].sum()) for members in modes], next(iter(tables.values()))
    said: dict[str, list[int]] = {}
    for mode, table in tables.items():
        for note in table.notes:
            said.setdefault(note, []).append(mode)
    notes = [*(f"{numbered(own).capitalize()}: {note}" for note, own in said.items()), *_not_shown(weights, tables)]
    return replace(first, _rows=_RowsByMode(tables, weights), formats={**first.formats, "weight": ".3f"}, notes=notes)

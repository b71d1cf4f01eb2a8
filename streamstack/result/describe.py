"""A result as tables, text and JSON."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..chains.choices import Role
from ..stats.pareto import k_threshold
from ..stats.rivals import chain_totals
from ..text.fitting import fitted_text
from ..text.plain import listed, printable, strict
from ..text.table import Table, table_html
from ..updater.record import Stack
from ..updater.scored_chain import ScoredChain
from . import future
from .decision import Decision
from .overview import heaviest, overview
from .subsample import subsample_facts, subsample_lines

# Each mode's chains, by their position in the stack.
Modes = list[list[int]]

_FORMATS = {
    "weight": ".3f",
    "weight se": ".4f",
    "elpd_loo": ".2f",
    "elpd_lfo": ".2f",
    "held-out": ".2f",
    "R-hat": ".2f",
    "ESS": ".0f",
    "high k": ".0%",
    "approx k": ".2f",
    "E-BFMI": ".2f",
    "draws/s": ".3g",
}


def _chain_facts(stack: Stack, modes: Modes) -> list[dict[str, Any]]:
    mode_of = {member: number for number, group in enumerate(modes, 1) for member in group}
    held_out = np.full(len(stack.weights), np.nan)
    if stack.held_out_i is not None:
        held_out = chain_totals(stack.held_out_i, stack.held_out_counts)
    columns = {
        "name": stack.names,
        "state": ["set aside" if entry.fault else entry.chain.state for entry in stack.entries],
        "weight": stack.weights,
        "draws": stack.draws,
        "draws_scored": stack.draws_scored,
        "elpd_loo": stack.elpd_loo,
        "p_loo": stack.p_loo,
        "lpd_held_out": held_out,
        "rhat": stack.rhat,
        "ess": stack.chain_ess,
        "high_k_share": stack.per_chain(ScoredChain.high_k_share),
        "approximation_k": stack.approximation_k,
        "discarded": [entry.chain.discarded for entry in stack.entries],
        "divergences": [entry.report.divergences for entry in stack.entries],
        "treedepth_hits": [entry.report.treedepth_hits for entry in stack.entries],
        "bfmi": [entry.report.bfmi for entry in stack.entries],
        "mode": [mode_of.get(index) for index in range(len(stack.weights))],
    }
    if stack.future:
        columns |= {"elpd_lfo": future.chain_totals(stack), "refits": future.refit_counts(stack)}
    lists = [values.tolist() if isinstance(values, np.ndarray) else values for values in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def chain_table(stack: Stack, modes: Modes, rates: Mapping[str, float] | None = None) -> Table:
    facts = _chain_facts(stack, modes)
    shown = {"state": "state"} if any(entry.chain.record or entry.fault for entry in stack.entries) else {}
    shown |= {"mode": "mode", "weight": "weight"}
    if stack.subsampling:
        shown["weight se"] = "weight_se"
    shown["draws"] = "draws"
    optional = {"elpd_loo": "elpd_loo", "held-out": "lpd_held_out", "R-hat": "rhat", "ESS": "ess"}
    optional |= {"high k": "high_k_share", "approx k": "approximation_k"}
    if any(row["discarded"] for row in facts):
        shown["discarded"] = "discarded"
    if any(row["divergences"] is not None for row in facts):
        shown["divergences"] = "divergences"
    if any(row["treedepth_hits"] for row in facts):
        shown["max depth"] = "treedepth_hits"
    if rates is not None:
        shown["draws/s"] = "rate"
    shown["scored"] = "draws_scored"
    if stack.future:
        shown |= {"elpd_lfo": "elpd_lfo", "refits": "refits"}
        del optional["elpd_loo"], optional["high k"]
    shown |= {title: key for title, key in optional.items() if not all(math.isnan(row[key]) for row in facts)}
    if any(row["bfmi"] is not None for row in facts):
        shown["E-BFMI"] = "bfmi"
    for row, error in zip(facts, stack.weight_errors[0].tolist(), strict=True):
        row |= {"rate": (rates or {}).get(row["name"]), "weight_se": error}
    return Table("chain", {row["name"]: {title: row[key] for title, key in shown.items()} for row in facts}, _FORMATS)


def pareto_table(stack: Stack) -> Table:
    rows = {}
    for entry in stack.entries:
        if entry.length and entry.loo:
            k, limit = entry.loo.table[1], k_threshold(entry.length)
            rows[entry.chain.name] = {
                "limit": limit,
                "good": int((k <= limit).sum()),
                "bad": int(((k > limit) & (k <= 1)).sum()),
                "very bad": int((k > 1).sum()),
                "not estimable": int(np.isnan(k).sum()),
            }
    note = "Good is k up to the limit, very bad is above 1. Not estimable means nearly even ratios, and is harmless."
    sample = [f"Only the subsample of {len(stack.candidates.lpd):,} is counted."] * bool(stack.subsampling)
    return Table("chain", rows, {"limit": ".2f"}, [note, *sample])


def score_line(stack: Stack) -> str:
    if stack.future:
        return future.score_line(stack)
    parts = []
    if not math.isnan(stack.loo_total_and_error[0]):
        error = "" if math.isnan(stack.loo_total_and_error[1]) else f" (se {stack.loo_total_and_error[1]:.1f})"
        if error and stack.subsampling:
            error = f"{error[:-1]}, subsampling se {stack.loo_subsampling_error:.1f})"
        parts.append(f"lpd_loo {stack.loo_total_and_error[0]:.2f}{error}")
    if not math.isnan(stack.lpd_held_out):
        parts.append(f"held-out lpd {stack.lpd_held_out:.2f}")
    parts.append(f"ESS {stack.ess:.0f}")
    if stack.settings.prior == "cv" and stack.prior:
        parts.append(f"prior {stack.prior:g} by cross-validation")
    return f"{stack.settings.method}{' on held-out data' * (stack.criterion != 'loo')}: {', '.join(parts)}"


def mode_line(stack: Stack, modes: Modes) -> str:
    weights, scored = np.array([stack.weights[members].sum() for members in modes]), len(stack.scoring.scored)
    if len(weights) == 1:
        if scored == 1:
            return "One chain is scored, so there is nothing to stack."
        effect = ", and stacking changes nothing: their draws are pooled" * bool(stack.fair)
        return f"The {scored} chains agree: they form one mode{effect}."
    shown = heaviest(weights.tolist())
    *most, last = [f"{weights[mode]:.{2 if weights.max() >= 0.1 else 3}f}" for mode in shown]
    which = "with weights" if len(shown) == len(weights) else f"of which the {len(shown)} heaviest have weights"
    return f"The {scored} chains form {len(weights)} modes, {which} {', '.join(most)} and {last}."


def outlook(decision: Decision) -> str:
    """A sentence to follow the reason, while a run goes on."""
    if decision.status != "sampling" or not decision.draws_left:
        return ""
    seconds = decision.seconds_left
    if seconds is None:
        return f" About {decision.draws_left:,} more draws are needed in all."
    unit, scale = ("hours", 3600) if seconds > 7200 else ("minutes", 60) if seconds > 120 else ("seconds", 1)
    return f" About {decision.draws_left:,} more draws are needed in all, or {max(2, seconds / scale):.0f} {unit}."


def _variable_lines(stack: Stack) -> list[str]:
    """None for a log-likelihood that has no name."""
    chains, parts = [stack.entries[at].chain for at in stack.scoring.scored], []
    for role, label in ((Role.OBSERVATION, ""), (Role.HELD_OUT, ", as held-out data")):
        if names := list(dict.fromkeys(name for chain in chains for name in chain.variables(role))):
            parts.append(listed(names, 8) + label)
    return [f"What is scored is {'; and '.join(parts)}."] if parts else []


def _opening_lines(stack: Stack, modes: Modes, decision: Decision) -> list[str]:
    return [decision.reason + outlook(decision), mode_line(stack, modes), *_variable_lines(stack)]


def _sacrifice_lines(stack: Stack) -> list[str]:
    if stack.sacrifice is None or len(stack.scoring.scored) == 1:
        return []
    return [f"These weights give up {stack.sacrifice.to_plain:.2f} nats of that score against plain stacking."]


def mended_lines(stack: Stack) -> list[str]:
    columns: dict[str, set[int]] = {}
    for mended in (entry.mended for entry in stack.entries if entry.mended):
        for column, method in zip(mended.columns.tolist(), mended.methods, strict=True):
            columns.setdefault(method, set()).add(column)
    return [
        f"Scored by {method} in place of PSIS: {listed([str(at) for at in sorted(found)], 8)} (counting from 0)."
        for method, found in columns.items()
    ]


def _closing_lines(stack: Stack, warnings: Sequence[str]) -> list[str]:
    return [
        score_line(stack),
        *_sacrifice_lines(stack),
        *mended_lines(stack),
        *subsample_lines(stack),
        *(f"Warning: {warning}" for warning in warnings),
    ]


def _shown_table(stack: Stack, modes: Modes, by_chain: bool = False) -> Table:
    chains = chain_table(stack, modes)
    return chains if by_chain else overview(chains, "use result.chain_table() (streamstack stack --by-chain)")


def as_text(stack: Stack, modes: Modes, decision: Decision, warnings: Sequence[str], by_chain: bool = False) -> str:
    opening, closing = _opening_lines(stack, modes, decision), _closing_lines(stack, warnings)
    table = fitted_text(_shown_table(stack, modes, by_chain))
    return "\n".join([*map(printable, opening), "", table, "", *map(printable, closing)])


def as_html(stack: Stack, modes: Modes, decision: Decision, warnings: Sequence[str]) -> str:
    opening, closing = (
        "".join(f"<p>{html.escape(line)}</p>" for line in lines)
        for lines in (_opening_lines(stack, modes, decision), _closing_lines(stack, warnings))
    )
    return f"<div>{opening}{table_html(_shown_table(stack, modes))}{closing}</div>"


def as_dict(stack: Stack, modes: Modes, decision: Decision, warnings: Sequence[str]) -> dict[str, Any]:
    return strict(
        {
            "chains": _chain_facts(stack, modes),
            "method": stack.settings.method,
            "criterion": stack.criterion,
            "prior": stack.prior,
            "observations": stack.observations,
            "subsample": subsample_facts(stack),
            "lpd_loo": stack.loo_total_and_error[0],
            "lpd_loo_se": stack.loo_total_and_error[1],
            "lpd_held_out": stack.lpd_held_out,
            **({"lfo": future.facts(stack)} if stack.future else {}),
            "ess": stack.ess,
            "gap": stack.gap,
            "lpd_given_up": stack.sacrifice and stack.sacrifice.to_plain,
            "modes": [
                {"chains": [stack.names[at] for at in members], "weight": stack.weights[members].sum()}
                for members in modes
            ],
            "warnings": warnings,
            "decision": decision.to_dict(),
        }
    )

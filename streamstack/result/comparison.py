"""All weighting methods side by side."""

from dataclasses import replace

import numpy as np

from ..chains.settings import METHODS
from ..stats.diagnostics import stack_ess
from ..stats.forecasts import overlapping_standard_error
from ..stats.psis import standard_error
from ..stats.rivals import chain_totals
from ..stats.solver import mixture_lpd, weighted_total
from ..text.table import Table
from ..updater import fair, weighting
from ..updater.record import Stack
from ..updater.subsampling import Subsampling
from . import future


def _all_weights(stack: Stack) -> tuple[dict[str, np.ndarray], list[str]]:
    candidates, settings = stack.candidates, stack.settings
    found: dict[str, np.ndarray] = {}
    lacking: dict[str, list[str]] = {}
    by_default = fair.applies(stack.scoring, replace(settings, method="stacking"))
    for method in METHODS:
        try:
            if method == stack.settings.method:
                found[method] = stack.weights
            elif method == "stacking" and by_default:
                modes, fit, _ = fair.weigh(stack.scoring, candidates, settings)
                found[method] = candidates.spread(modes.spread(fit.weights))
            elif method == "stacking":
                found[method] = candidates.spread(weighting.stacking(candidates, settings, None)[0].weights)
            else:
                found[method] = candidates.spread(weighting.rival_weights(method, stack.scoring, candidates, settings))
        except weighting.MissingInput as error:
            lacking.setdefault(str(error).removeprefix(method).lstrip(": "), []).append(method)
        if method == "stacking" and by_default:
            found["plain stacking"] = candidates.spread(weighting.stacking(candidates, settings, None)[0].weights)
    if stack.subsampling:
        totals = np.array([stack.loo_total(column) for column in candidates.lpd.T])
    else:
        totals = chain_totals(candidates.lpd, candidates.counts)
    best = np.arange(len(candidates.members)) == totals.argmax()
    found["best single"] = candidates.spread(best.astype(np.float64))
    return found, [f"Left out: {', '.join(methods)} ({cause})." for cause, methods in lacking.items()]


def _difference(
    judged: np.ndarray,
    baseline: np.ndarray,
    counts: np.ndarray | None,
    subsampling: Subsampling | None,
    is_mixture: bool,
) -> dict[str, float]:
    if subsampling is None:
        difference = judged - baseline if counts is None else ((judged - baseline) * counts)[counts > 0]
        return {"difference": float(difference.sum()), "se": standard_error(difference)}
    estimator = subsampling.estimator
    return {
        "difference": estimator.total(judged, is_mixture) - estimator.total(baseline, True),
        "se": subsampling.data_error(judged - baseline),
        "subsampling se": estimator.error(estimator.split(judged, is_mixture)[1] - estimator.split(baseline, True)[1]),
    }


def compare(stack: Stack) -> Table:
    found, notes = _all_weights(stack)
    rows: dict[str, dict[str, object]] = {}
    held_out, baseline = stack.held_out_i, None
    for method, weights in found.items():
        row = rows[method] = {}
        is_mixture = method != "best single"
        judged, counts = stack.loo_of(weights), stack.loo_counts
        if stack.future:
            judged = future.pointwise(stack, weights)
            row["lpd_lfo"] = float(judged.sum())
        elif judged is not None:
            row["lpd_loo"] = stack.loo_total(judged, is_mixture)
        if held_out is not None:
            judged, counts = mixture_lpd(held_out, weights), stack.held_out_counts
            row["lpd_held_out"] = weighted_total(judged, counts)
        assert judged is not None
        baseline = judged if baseline is None else baseline
        with np.errstate(invalid="ignore"):
            row |= _difference(judged, baseline, counts, stack.subsampling if held_out is None else None, is_mixture)
            if stack.future and held_out is None:
                row["se"] = overlapping_standard_error(judged - baseline, stack.future.steps)
        row["ess"] = stack_ess(weights, stack.chain_ess)
        row["largest weight"] = float(weights.max())
        row["weights"] = weights
    if held_out is None or stack.criterion == "held-out":
        notes.insert(
            0,
            "Differences are from stacking, on a score that the weights were fitted to. "
            "It flatters plain stacking, and slow chains.",
        )
    else:
        notes.insert(0, "Differences are from stacking, on held-out data that no method has seen.")
    formats = dict.fromkeys(("lpd_loo", "lpd_lfo", "lpd_held_out", "difference", "se", "subsampling se"), ".2f") | {
        "ess": ".0f",
        "largest weight": ".3f",
    }
    return Table("method", rows, formats, notes)

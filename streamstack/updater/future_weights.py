"""Fit a stack's weights again, to its chains' leave-future-out scores."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..chains.matrices import Matrix, Window
from ..errors import InputError
from ..stats.modes import CONSTANTS, pool
from ..stats.solver import Densities, ImpossibleObservation
from ..text.progress import Progress
from . import fair, scheduling, weighting
from .block_scores import Scores, columns
from .forecasts import ChainForecasts, Forecaster, Forecasts
from .record import Stack
from .scored_chain import ScoredChain


@dataclass(frozen=True, eq=False)
class Plan:
    steps: int
    # The first origin that is wanted.
    first: int
    # Each observation's position in the user's series, which may have missing ones.
    positions: np.ndarray
    # From a chain's name and an origin, as `forecasts.Refit`.
    refit: Callable[[str, int], Sequence[Matrix]] | None


def _forecaster(entry: ScoredChain, steps: int, memory: int) -> Forecaster:
    assert entry.chain.log_lik is not None
    ratios = entry.log_ratios if entry.corrected and entry.log_ratios is not None else np.zeros(entry.length)
    return Forecaster(Window(entry.chain.log_lik, 0, entry.length), ratios[: entry.length], steps, memory)


def _run(tasks: Mapping[int, Callable[[], Any]], keep: Callable[[int, Any], None], client: Any, shown: bool) -> None:
    with Progress("forecasting", len(tasks), shown) as progress:

        def handle(index: int, outcome: Any) -> None:
            keep(index, outcome)
            progress.advance()

        if client is not None:
            scheduling.run_on_client([(task, partial(handle, index)) for index, task in tasks.items()], client)
        else:  # a user's sampler may need the main thread
            for index, task in tasks.items():
                handle(index, task())


def _forecasts(stack: Stack, plan: Plan, client: Any) -> Forecasts:
    entries, settings = stack.entries, stack.settings
    forecasters = {at: _forecaster(entries[at], plan.steps, settings.memory // 2) for at in stack.scoring.scored}
    end, reach = len(plan.positions) - plan.steps + 1, dict[int, int]()
    tasks: dict[int, Callable[[], Any]] = {at: partial(one.reach, plan.first) for at, one in forecasters.items()}
    _run(tasks, reach.__setitem__, client, settings.progress)
    latest = max(forecasters, key=reach.__getitem__)
    first = plan.first if plan.refit else reach[latest]
    if end - first < 2:
        raise InputError(
            f"the draws of {stack.names[latest]} cannot forecast even the end of the series: Pareto k is too high "
            "once its last observations are left out. Pass refit=, or sample longer"
        )
    for at, forecaster in forecasters.items():
        # A chain that hardly moves has even ratios, so Pareto k would pass its in-sample fit as a forecast.
        immobile = entries[at].is_markov and (entries[at].is_stuck or entries[at].ess < CONSTANTS.reliable_ess)
        refit = plan.refit and partial(plan.refit, stack.names[at])
        tasks[at] = partial(forecaster.scores, first, end if refit and immobile else reach[at], refit)
    chains: list[ChainForecasts | None] = [None] * len(entries)

    def keep(at: int, found: ChainForecasts) -> None:
        table = stack.candidates.allocate(found.table.shape)
        table[:] = found.table
        chains[at] = replace(found, table=table, refits=tuple(plan.positions[list(found.refits)].tolist()))

    _run(tasks, keep, client, settings.progress)
    limited_by = stack.names[latest] if first > plan.first else None
    return Forecasts(plan.steps, plan.positions[first:end], chains, int(plan.positions[plan.first]), limited_by)


def _reweighed(stack: Stack, future: Forecasts) -> Stack:
    allocate, modes = stack.candidates.allocate, stack.fair
    lpd = columns([Scores(one.table) for one in future.chains if one], 0, allocate)
    candidates = replace(stack.candidates, lpd=lpd)
    if modes:
        if modes.tied:  # forecasts can rank the modes that leave-one-out cannot
            modes = fair.weigh(stack.scoring, stack.candidates, stack.settings, ties=False)[0]
        # Chains that are one mode given the whole series forecast alike from there on, so the modes stand.
        pooled = pool(lpd, modes.members, modes.shares, allocate)
        # The score counts each observation once for each step, and the shrinkage must keep pace.
        shrinkage = replace(modes.shrinkage, strength=modes.shrinkage.strength * future.steps)
        modes = replace(modes, lpd=pooled, shrinkage=shrinkage)
        fit = modes.shrinkage.solve(Densities(pooled, None, allocate))
        weights = modes.spread(fit.weights)
    else:
        fit = weighting.stacking(candidates, stack.settings, None)[0]
        weights = fit.weights
    found = replace(
        stack, candidates=candidates, weights=candidates.spread(weights), fit=fit, fair=modes, shorter={}, future=future
    )
    # Scores on fewer draws would need the refits again.
    found.shorter[int(found.draws_scored.max())] = (found.lpd, found.weights)
    return found


def with_future_weights(stack: Stack, plan: Plan, client: Any) -> Stack:
    """`stack` is weighted by leave-one-out, with a candidate for each scored chain."""
    future = _forecasts(stack, plan, client)
    try:
        return _reweighed(stack, future)
    except ImpossibleObservation as error:
        raise InputError(
            f"the forecast that starts at observation {future.positions[error.observation]} (counting from 0) has "
            "a density of zero under every chain; check those observations, widen the model, or raise first"
        ) from None

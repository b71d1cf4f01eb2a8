"""Stack the chains, or the models, of a time series by their forecasts."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamstack_storage.store import files_of

from ..chains.chain import Chain
from ..chains.settings import Settings
from ..errors import InputError
from ..monitor.verdicts import cuts_for, result_of, scoring_floor
from ..readers import load
from ..readers.checks.missing import without_missing_observations
from ..readers.refits import Refitter
from ..readers.views import column_blocks
from ..result.result import Result
from ..runs.cluster import pickled
from ..runs.shipment import SentFunction
from ..stats import checks
from ..text.compiling import announce_compilation
from ..text.console import is_interactive
from ..updater.cache import Cache
from ..updater.future_weights import Plan, with_future_weights
from ..updater.record import Stack
from ..updater.stacker import Stacker
from .options import settings_in, suggests_options


@suggests_options
def leave_future_out(
    source: Any,
    refit: Callable[[str, int, np.random.Generator], Any] | None = None,
    *,
    steps: int = 1,
    first: int | None = None,
    params: Any = None,
    client: Any = None,
    score: str = Settings.score,
    prior: float = 1.001,
    min_draws: int | None = Settings.min_draws,
    discard: int | str | None = Settings.discard,
    axes: Any = Settings.axes,
    roles: Mapping[str, str] | None = Settings.roles,
    chains: int | Sequence[int] | None = Settings.chains,
    failed_draws: str = Settings.failed_draws,
    log_lik: Any = Settings.log_lik,
    held_out: Any = Settings.held_out,
    correct: bool = Settings.correct,
    seed: int = Settings.seed,
    memory: int | str = Settings.memory,
    progress: bool = Settings.progress,
) -> Result:
    """Weight the chains or models of a time series by how well they forecast it from its own past.

    Parameters
    ----------
    source
        As in `stack`. The observations must be in order of time, and each one's log-likelihood must be its density
        given the parameters and the earlier observations only.
    refit : callable, optional
        `refit(chain, n, rng)` fits the model of the chain with that name to the first `n` observations. It returns
        the (draw, observation) log-likelihood of the whole series under those draws, or any source that holds it.
        It is called only where Pareto k is too high. Without it, forecasts go back only as far as k allows.
    steps : int
        How many observations each forecast covers. Their joint density is scored.
    first : int, optional
        The first observation to forecast, counting from 0. By default a fifth of the series comes before it.
    client : distributed.Client, optional
        Where the chains are scored and refitted, side by side. By default they take turns in this process.
    prior : float
        The weights' Dirichlet prior, 1 or more.
    seed : int
        Seeds the generators that `refit` gets, and `Result.validate`.
    params, score, min_draws, discard, axes, roles, chains, failed_draws, log_lik, held_out, correct, memory, progress
        As in `stack`.

    Returns
    -------
    Result
        Its weights and estimates are by leave-future-out, and its `lfo` holds the scores.

    Examples
    --------
    A random walk is forecast better by its last value than by zero.

    >>> import numpy as np, streamstack as ss
    >>> rng = np.random.default_rng(0)
    >>> y = rng.normal(size=200).cumsum()
    >>> def log_lik(errors):
    ...     variance = errors @ errors / rng.chisquare(len(errors), (1000, 1))
    ...     return -0.5 * (np.log(2 * np.pi * variance) + errors**2 / variance)
    >>> ss.leave_future_out({"walk": log_lik(np.diff(y)), "noise": log_lik(y[1:])}).weights.round(1)
    array([1., 0.])
    """
    checks.number(prior, "prior", least=1)
    settings = replace(settings_in(locals()), criterion="loo")
    steps = checks.whole_number(steps, "steps", 1)
    first = None if first is None else checks.whole_number(first, "first", 0)
    if refit is not None and not callable(refit):
        raise InputError("refit must be a function of (chain, n, rng); to stack several models, pass them in one dict")
    if client is not None and refit is not None:
        refit = SentFunction(pickled(refit, "refit"))

    if settings.progress or is_interactive(sys.stderr):
        announce_compilation()
    given = load.load_chains(source, settings, params)
    kept, settings = without_missing_observations(given, settings)
    _refuse_other_draws(kept)
    if store := load.store_in(source):
        stacker = Stacker(settings, client, Cache(files_of(store).backend, writable=False))
        stack = stacker.stack(kept, scoring_floor(store, settings), cuts=cuts_for(store, settings))
    else:
        stack = Stacker(settings, client).stack(kept)
    present = _present(stack, given)
    positions = np.flatnonzero(present)
    origin = len(positions) // 5 if first is None else int(np.searchsorted(positions, first))
    if len(positions) - origin <= steps:
        raise InputError(
            f"{len(positions) - origin} of the {len(present)} observations lie from first on, which is too few for "
            f"two forecasts with steps={steps}; lower first or steps"
        )
    refitter = None if refit is None else Refitter(refit, settings, len(present), positions)
    stack = with_future_weights(stack, Plan(steps, origin, positions, refitter), client)
    return result_of(stack, store)


def _refuse_other_draws(chains: Sequence[Chain]) -> None:
    for chain in chains:
        if chain.kind in ("point", "bootstrap"):
            raise InputError(
                f"{chain.name} holds no posterior draws, so it cannot be reweighted to leave the future out; "
                "hold out the end of the series instead, and use ss.stack with held_out="
            )


def _present(stack: Stack, given: Sequence[Chain]) -> np.ndarray:
    """Which of the user's observations were kept. A scored chain has NaN only for the others."""
    matrix, kept = given[stack.scoring.scored[0]].log_lik, len(stack.candidates.lpd)
    if matrix is None or matrix.observations == kept or given[stack.scoring.scored[0]].record:
        return np.ones(kept, bool)
    last = slice(matrix.draws - 1, matrix.draws)
    present = np.concatenate([~np.isnan(block[0]) for block in column_blocks(matrix, last)])
    return present if present.sum() == kept else np.ones(kept, bool)

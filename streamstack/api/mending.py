"""Mend the leave-one-out scores whose Pareto k is too high."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..readers.loo_refits import LooRefitter
from ..result.derived import Derived
from ..result.estimates import mixture_of
from ..result.mending import chosen_columns, mended_stack
from ..result.moment_matching import FunctionPosterior, MomentMatcher, Posterior
from ..result.observations import MOST_REFITS, require_loo
from ..result.result import Result, modes_of, result_with, stack_of
from ..stats import checks
from ..updater.record import Stack
from ..updater.scored_chain import MOMENT_MATCHING, REFIT


def _stack_to_mend(result: Result, what: str) -> Stack:
    if not isinstance(result, Result):
        raise InputError(f"{what} takes the result of run or stack; for a store or files, pass ss.stack(source)")
    require_loo(stack_of(result), what)
    return stack_of(result)


def refit_loo(
    result: Result,
    refit: Callable[..., Any],
    *,
    threshold: float | None = None,
    observations: Sequence[int] | None = None,
    max_refits: int = MOST_REFITS,
) -> Result:
    """Replace the worst observations' leave-one-out scores by those of fits without them, and weigh again.

    Parameters
    ----------
    result : Result
    refit : callable
        `refit(i)` fits the model without observation `i`, or without the group of that label. It returns that
        observation's log-likelihood under each draw, or its exact log predictive density. It may instead return the
        (chain, draw, observation) log-likelihood of all observations, or any source that holds it, and each chain
        then counts for the mode that it lies in. `refit(chain, i, rng)` is called once for each mode, with the name of
        a chain to start from.
    threshold : float, optional
        Observations with a higher Pareto k, in a mode with 1% of the weight, are refitted. By default it is the limit
        of the result's warning.
    observations : list of int, optional
        Refit these instead, counting from 0 as the result does.
    max_refits : int
        The most observations to refit. Those with the highest k come first.

    Returns
    -------
    Result
    """
    stack = _stack_to_mend(result, "refit_loo")
    refitter, most = LooRefitter(stack, refit), checks.whole_number(max_refits, "max_refits", 1)
    columns = chosen_columns(stack, observations)
    mended = mended_stack(stack, stack.modes, refitter, REFIT, threshold, columns, None if columns else most)
    return result_with(result, mended, list(refitter.remarks))


def _posterior_of(sampler: Any) -> Posterior:
    if type(sampler).__module__.partition(".")[0] == "pymc" or hasattr(sampler, "free_RVs"):
        from ..samplers.pymc import pymc_sampler

        sampler = pymc_sampler(sampler)
    if not hasattr(type(sampler), "posterior"):
        raise InputError(
            "moment_match takes a pymc_sampler, a numpyro_sampler, a blackjax_sampler or a PyMC model, not "
            f"{type(sampler).__name__}; for any other model, pass the functions log_density= and log_lik="
        )
    return sampler.posterior()


def moment_match(
    result: Result,
    sampler: Any = None,
    *,
    log_density: Callable[[Mapping[str, np.ndarray]], Any] | None = None,
    log_lik: Callable[[Mapping[str, np.ndarray], int], Any] | None = None,
    names: Sequence[str] | str | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    threshold: float | None = None,
    observations: Sequence[int] | None = None,
) -> Result:
    """Mend the leave-one-out scores with a high Pareto k by moving each mode's draws, with no refit, and weigh again.

    Parameters
    ----------
    result : Result
    sampler : optional
        The `pymc_sampler`, `numpyro_sampler` or `blackjax_sampler` that made the draws, or a PyMC model.
    log_density, log_lik : callable, optional
        In place of a sampler. `log_density(params)` gets a dict of (draw, ...) arrays, and gives each draw's log
        posterior density up to a constant. `log_lik(params, i)` gives each draw's log-likelihood of observation `i`.
    names : list of str, optional
        The parameters that these functions take, none of which may follow from the others. By default they are all.
    bounds : dict, optional
        Their (lower, upper) bounds, as in `{"sigma": (0, None)}`. The Jacobian is added for you.
    threshold, observations
        As in `refit_loo`.

    Returns
    -------
    Result
        Its `pareto_k` and its warnings show whether the matching succeeded.
    """
    stack = _stack_to_mend(result, "moment_match")
    if sampler is not None and all(one is None for one in (log_density, log_lik, names, bounds)):
        posterior = _posterior_of(sampler)
    elif sampler is None and callable(log_density) and callable(log_lik):
        shared, first = mixture_of(result).shared_parameters(names)[0], mixture_of(result).components[0].chain
        sampled = [name for name in shared if names or not isinstance(first.params[name].source, Derived)]
        posterior = FunctionPosterior(log_density, log_lik, sampled, bounds)
    else:
        raise InputError("moment_match needs either the sampler alone, or both functions log_density= and log_lik=")
    matcher, columns = MomentMatcher(stack, posterior), chosen_columns(stack, observations)
    mended = mended_stack(stack, modes_of(result), matcher, MOMENT_MATCHING, threshold, columns)
    return result_with(result, mended, list(matcher.remarks))

"""How much fitting the weights flatters the stack's score, and bootstrap intervals for them."""

import numpy as np

from ..errors import InputError
from ..stats import checks, validation
from ..stats.validation import Validation
from ..updater.contest import Contest
from ..updater.record import Stack
from .subsample import require_all_observations


def validated(stack: Stack, folds: int, replicates: int, level: float) -> Validation:
    fit, contest, seed = stack.fit, Contest.of(stack), stack.settings.seed
    if stack.is_one_mode:
        raise InputError("validate checks the weights of the modes, so call it on the whole result")
    if fit is None or contest is None:
        raise InputError(f'validate applies to method="stacking", not {stack.settings.method!r}')
    if stack.future and stack.future.steps > 1:
        raise InputError("validate needs steps=1: longer forecasts overlap, so they cannot be left out one by one")
    require_all_observations(stack, "validate", "result.subsample gives the errors of the weights")
    checks.whole_number(folds, "folds", 2)
    checks.whole_number(replicates, "replicates", 2)
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, not {level!r}")
    densities, refit = contest.densities(stack), contest.shrinkage.solve
    lpd_cv = validation.cross_validated_lpd(densities, refit, fit.weights, folds, seed)
    weights = validation.bootstrap_weights(densities, refit, fit.weights, replicates, seed)
    lower, upper = np.quantile(weights, [(1 - level) / 2, (1 + level) / 2], axis=0) @ contest.shares
    optimism = fit.lpd - lpd_cv
    return Validation(stack.lpd - optimism if stack.fair else lpd_cv, optimism, lower, upper, level)

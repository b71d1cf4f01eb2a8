"""How precise the columns of a summary are: Monte Carlo error, ESS and R-hat, all taken within modes."""

from collections.abc import Sequence

import numpy as np

from ..stats import convergence
from ..stats.diagnostics import mean_ess
from .components import NOTABLE_WEIGHT, Component, by_mode, superchains_of


def _own_error(part: Component, values: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance of one chain's mean, and its ESS. `spread` is the variance of all chains' draws."""
    if part.draw_weights is not None:
        variance = part.draw_weights**2 @ (values - part.draw_weights @ values) ** 2
        return variance, np.full(len(variance), 1 / np.sum(part.draw_weights**2))
    if part.stuck:  # it is one draw, of a posterior whose width only the other chains show
        return np.where(spread > 0, spread, np.nan), np.ones(len(spread))
    ess = np.nan_to_num(mean_ess(values), nan=len(values))
    return values.var(axis=0) / ess, ess


def error_and_ess(parts: Sequence[Component], draws: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The standard error of each column's weighted mean, and its ESS."""
    spread = np.concatenate(draws).var(axis=0) if any(part.stuck for part in parts) else np.empty(0)
    variance, inverse_ess = np.zeros((2, draws[0].shape[1]))
    for members in by_mode(parts):
        weights = np.array([parts[index].weight for index in members])
        shares, means = weights / weights.sum(), np.array([parts[i].weights() @ draws[i] for i in members])
        variances, ess = map(np.array, zip(*(_own_error(parts[i], draws[i], spread) for i in members), strict=True))
        # Rounding in the means of a constant is no disagreement.
        constant = np.all([(draws[index] == draws[members[0]][0]).all(axis=0) for index in members], axis=0)
        means, variances = np.where(constant, 0.0, means), np.where(constant & ~np.isnan(variances), 0.0, variances)
        own, found = shares**2 @ variances, convergence.variance_of_mean(shares, means, variances)
        inverse = shares**2 @ (1 / ess)
        # Chains that disagree are worth at least one draw each.
        inverse = np.where(found > own, np.minimum(inverse * found / own, shares @ shares), inverse)
        variance += weights.sum() ** 2 * found
        inverse_ess += weights.sum() ** 2 * inverse
    varies = np.any([(values != draws[0][0]).any(axis=0) for values in draws], axis=0)
    return np.sqrt(variance), np.where(varies | all(part.stuck for part in parts), 1 / inverse_ess, np.nan)


def rhat_and_ess(parts: Sequence[Component], draws: Sequence[np.ndarray], kinds: Sequence[str]) -> list[np.ndarray]:
    """The largest R-hat of any mode with weight, then the stack's "bulk" or "tail" ESS. Only Markov chains count."""
    rhat, inverses = np.full(draws[0].shape[1], np.nan), np.zeros((len(kinds), draws[0].shape[1]))
    modes = [members for members in by_mode(parts) if parts[members[0]].mode is not None]
    weights = [sum(parts[index].weight for index in members) for members in modes]
    for members, weight in zip(modes, np.divide(weights, sum(weights) or 1), strict=True):
        if weight >= NOTABLE_WEIGHT or weight * len(modes) >= 1:
            chains = [draws[index] for index in members]
            rhat = np.fmax(rhat, convergence.rank_rhat(chains, superchains_of([parts[index] for index in members])))
            for inverse, kind in zip(inverses, kinds, strict=True):
                ess = convergence.tail_ess(chains) if kind == "tail" else convergence.bulk_ess(chains)
                inverse += np.nan_to_num(weight**2 / ess)
    defined = ~np.any([np.isnan(values).any(axis=0) for values in draws], axis=0)
    return [rhat, *(1 / np.where(defined & (inverses > 0), inverses, np.nan))]

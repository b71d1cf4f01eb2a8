"""The default weights in three steps: group the chains into modes, pool each mode's scores, and weigh the modes.

A mode gains nothing from more chains, and no step depends on the order of the observations.
docs/method.md gives the reasons.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import special

from .shrinkage import Shrinkage, most_even_within
from .solver import Allocate, Densities, Fit, row_blocks, solve


@dataclass(frozen=True)
class Constants:
    """Those without another source were chosen on benchmarks/trust.py, with seeds that it no longer uses."""

    # Chains may differ by this share of the posterior's variance, however long they are. That is an R-hat of 1.01,
    # the limit of Vehtari et al. (2021), with a little room.
    negligible: float = 0.05
    # The chance that a run's one mode is split, if the chains' errors were normal and their ESS known.
    false_split: float = 1e-4
    # A sum of squares over p parameters is taken to have p to this power as its degrees of freedom.
    freedom: float = 2 / 3
    # Below this, an estimate of ESS is too noisy to rank chains by.
    reliable_ess: float = 30.0
    # A chain that has seen little overstates its ESS, so this much is taken off.
    lucky_ess: float = 8.0
    # A chain keeps its whole share of its mode down to this fraction of the mode's usual ESS per draw.
    slow: float = 1 / 3
    # With more than this share of its Pareto k above 0.7, a leave-one-out score is unreliable.
    unreliable: float = 0.05
    # Networks' chains that predict new data equally well differ by up to so many spreads: in total, where this share
    # of their Pareto k is high, and in squared distance. These are from the regressions of benchmarks/networks.py.
    tied_total: float = 2.0
    tied_share: float = 0.3
    tied_distance: float = 10.0
    # A mode clearly recurs if two of its chains lie within this share of its spread, and of its squared distance
    # from all other modes.
    recurring: float = 0.1


CONSTANTS = Constants()


@dataclass(frozen=True, eq=False)
class Sampling:
    """What each chain's scored draws show of the log-likelihood. Every field has one value a chain."""

    # Each observation's variance over the draws, summed over observations, and the part that is a linear trend.
    spread: np.ndarray
    trend: np.ndarray
    # The mean, variance and ESS of the total over observations. A chain that is stuck or a copy has an ESS of 0.
    level: np.ndarray
    variance: np.ndarray
    ess: np.ndarray
    # The share of the Pareto k that are above 0.7.
    high_k: np.ndarray

    @cached_property
    def is_sound(self) -> np.ndarray:
        """In a posterior, the total's variance is about half the spread. A chain that roams wider has far more, and one
        whose spread is swollen by burn-in far less."""
        return (self.ess >= CONSTANTS.reliable_ess) & (self.variance < self.spread) & (self.spread < 8 * self.variance)

    @cached_property
    def unseen_flattery(self) -> np.ndarray:
        """The nats by which the unreliable score of a chain that has not settled may be too high."""
        share = np.minimum(1.0, self.high_k / CONSTANTS.tied_share) * (self.high_k > CONSTANTS.unreliable)
        return CONSTANTS.tied_total * share * self.spread * ~self.is_sound

    @cached_property
    def freedom(self) -> np.ndarray:
        """Of a squared distance. Both figures count the parameters, but a few may dominate, so it is taken lower."""
        return np.maximum(1.0, np.minimum(self.spread, 2 * self.variance)) ** CONSTANTS.freedom

    @cached_property
    def error(self) -> np.ndarray:
        """The squared error of the means, as a share of the posterior's variance: one over their ESS.

        Near a peak the total is a square, and forgets its past twice as fast as the pointwise terms do.
        """
        return 1 / np.maximum(1.0, (self.ess - CONSTANTS.lucky_ess) / 2)

    @cached_property
    def pointwise_error(self) -> np.ndarray:
        """With many parameters, the total magnifies slow movement that no observation feels. But a mean errs about as
        much as a trend does, which gives a second bound."""
        least = special.chdtri(self.freedom, 1 - CONSTANTS.false_split) / self.freedom
        with np.errstate(divide="ignore", invalid="ignore"):
            by_trend = self.trend / (self.spread - self.trend) / least
        return np.fmin(self.error, np.where((self.ess > 0) & (by_trend > 0), by_trend, np.nan))


def squared_distances(means: np.ndarray) -> np.ndarray:
    """Between the columns of an (observation, chain) array. Infinite where only one finds an observation impossible."""
    products, zeros = np.zeros((2, means.shape[1], means.shape[1]))
    for rows in row_blocks(*means.shape):
        block = np.maximum(means[rows], -1e300)
        if (impossible := block == -1e300).any():
            zeros += impossible.T.astype(np.float64) @ impossible
        block = np.maximum(block - block.max(axis=1, keepdims=True), -1e4)
        products += block.T @ block
    distances, unshared = (gram.diagonal()[:, None] + gram.diagonal() - 2 * gram for gram in (products, zeros))
    return np.where(unshared > 0, np.inf, distances)


def group(distances: np.ndarray, chains: Sampling, among: Sequence[int]) -> list[list[int]]:
    """Modes: groups of the chains `among` whose mean log-likelihoods differ by no more than Monte Carlo error.

    `distances` are between the pointwise means. Each group is led by its best-sampled chain, whose variances are the
    measure, since a slow chain's own say little of its posterior's.
    """
    chance = CONSTANTS.false_split / max(1, len(among))
    pointwise_limit, total_limit = special.chdtri(chains.freedom, chance) / chains.freedom, special.chdtri(1, chance)
    rounding = (1e-12 * np.abs(chains.level)) ** 2 + 1e-300
    # It is about half the spread. A short chain may miss its tail, but burn-in swells the spread without bound.
    total_variance = np.clip(chains.spread / 2, chains.variance, 4 * chains.variance)
    groups: dict[int, list[int]] = {}
    for chain in sorted(among, key=lambda chain: -chains.ess[chain]):
        leaders = np.array(list(groups), int)
        error, total_error = (one[leaders] + one[chain] for one in (chains.pointwise_error, chains.error))
        allowed = chains.spread[leaders] * (CONSTANTS.negligible + pointwise_limit[leaders] * error)
        # The total is like minus half a chi-squared variable, whose long tail needs the second term.
        scatter = total_variance[leaders] * (CONSTANTS.negligible + total_limit * total_error)
        allowed_total = (np.sqrt(scatter) + total_limit * total_error / 2) ** 2
        excess = np.maximum(
            distances[leaders, chain] / (allowed + rounding[chain]),
            (chains.level[leaders] - chains.level[chain]) ** 2 / (allowed_total + rounding[chain]),
        )
        if len(leaders) and excess.min() <= 1:
            groups[leaders[excess.argmin()]].append(chain)
        else:
            groups[chain] = [chain]
    return list(groups.values())


def tied(distances: np.ndarray, chains: Sampling, groups: Sequence[list[int]]) -> list[int]:
    """The chains of those groups whose lead over each other may be flattery alone.

    Where chains wander and their Pareto k are high, the score is partly that of the training data. It then favours the
    chain that overfits most, and cannot see what a mixture gains on new data. A mode that recurs is left to compete.
    """
    if not chains.unseen_flattery.any():
        return []
    rivals = {}
    for members in groups:
        if moving := [chain for chain in members if chains.ess[chain] > 0]:
            within = distances[np.ix_(moving, moving)][np.triu_indices(len(moving), 1)].min(initial=np.inf)
            between = np.delete(distances[moving], members, 1).min(initial=np.median(chains.spread[moving]))
            if within > CONSTANTS.recurring * between:
                rivals[tuple(members)] = moving
    if not rivals:
        return []
    # One wild draw swells a chain's spread. So a group goes by its median, and a pair by the narrower of the two.
    level, spread = np.array([[np.median(one[at]) for at in rivals.values()] for one in (chains.level, chains.spread)])
    best, each = level.argmax(), list(rivals.values())
    spread = np.minimum(spread, spread[best])
    is_near = [distances[np.ix_(own, each[best])].min() for own in each] <= CONSTANTS.tied_distance * spread
    # Any one chain's Pareto k and ESS are noisy, so all near chains are judged together.
    flattery = np.median(chains.unseen_flattery[[chain for own in compress(each, is_near) for chain in own]])
    is_tied = is_near & (level[best] - level < np.minimum(flattery, CONSTANTS.tied_total * spread))
    found = [chain for members in compress(rivals, is_tied) for chain in members]
    return found if len(found) > 1 else []


def joined(groups: Sequence[list[int]], chains: list[int]) -> list[list[int]]:
    """The groups, with those of these chains as one."""
    return sorted([members for members in groups if members[0] not in chains] + [chains] * bool(chains), key=min)


def shares(groups: Sequence[list[int]], ess: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Each chain's share of its mode. Every draw counts alike, unless its chain is clearly slower than the rest."""
    found = np.zeros(len(ess))
    for members in groups:
        worth = draws[members] * (ess[members] > 0.0)
        efficiency = np.maximum(1.0, ess[members] - CONSTANTS.lucky_ess) / draws[members]
        if ess[members] @ ess[members] > CONSTANTS.reliable_ess * ess[members].sum():
            usual = np.average(efficiency, weights=ess[members])
            worth = worth * np.minimum(1.0, efficiency / (CONSTANTS.slow * usual)) ** 2
        found[members] = worth / worth.sum() if worth.any() else np.arange(len(members)) == 0
    return found


def unexplored(distances: np.ndarray, chains: Sampling, groups: Sequence[list[int]]) -> np.ndarray:
    """For each mode, the spread that it lacks, if it may be a chain that is stuck in a part of a wider mode.

    By the law of total variance, such a chain's squared distance from the wider mode is about the spread that it lacks.
    PSIS-LOO flatters it by as many nats. A true mode inside a wider one, like the spike beside a slab, looks just the
    same, but for one thing: no second chain would stick in the same place.
    """
    leaders = [members[0] for members in groups]
    is_alone = np.array([np.count_nonzero(chains.ess[members]) == 1 for members in groups])
    wider = [leader for leader in leaders if chains.is_sound[leader]]
    lacking = chains.spread[wider, None] - chains.spread[leaders]
    limit = special.chdtri(chains.freedom[wider, None], CONSTANTS.false_split) / chains.freedom[wider, None]
    inside = is_alone & (distances[np.ix_(wider, leaders)] <= limit * lacking)
    # Each direction that a chain does not explore takes about one nat from its spread, and half that from its total's
    # variance. A mode that fits badly has a wide spread too, but its total varies no more, and lies lower.
    inside &= np.minimum(lacking, 2 * (chains.variance[wider, None] - chains.variance[leaders])) > 1
    gaps = chains.level[wider, None] - chains.level[leaders]
    inside &= gaps**2 <= special.chdtri(1, CONSTANTS.false_split) * lacking / 2
    return np.where(inside, lacking, 0.0).max(axis=0, initial=0.0)


def pool(lpd: np.ndarray, groups: Sequence[list[int]], shares: np.ndarray, allocate: Allocate = np.empty) -> np.ndarray:
    """(observation, mode) scores: the mean of the chains' scores.

    The score of their draws taken together would fall as chains are added, because more draws are flattered less.
    """
    pooled = allocate((len(lpd), len(groups)))
    counted = [[chain for chain in members if shares[chain] > 0] for members in groups]
    for rows in row_blocks(*lpd.shape):
        block = lpd[rows]
        for mode, members in enumerate(counted):
            pooled[rows, mode] = block[:, members] @ shares[members]
    return pooled


@dataclass(frozen=True, eq=False)
class Weighing:
    fit: Fit
    # The objective that `fit` maximizes.
    shrinkage: Shrinkage
    # The weights with the best score, and the nats of that score that `fit` was allowed to give up.
    best: np.ndarray
    allowance: float


def weigh(
    densities: Densities, errors: np.ndarray, pseudo_counts: np.ndarray, start: np.ndarray | None = None
) -> Weighing:
    """The most even weights whose score falls short of the best by no more than Monte Carlo error explains.

    `errors` has the standard error of each mode's total score. `start` changes the speed, not the answer.
    """
    best = solve(densities, pseudo_counts, start)
    mixture, curvature = densities.values @ best.weights, np.zeros(len(errors))
    for rows in row_blocks(*densities.values.shape):
        squares = (densities.values[rows] / np.maximum(mixture[rows, None], 1e-100) - 1) ** 2
        curvature += squares.sum(axis=0) if densities.counts is None else densities.counts[rows] @ squares
    # Noise of e nats in a mode's score gains the best weights about e² / curvature, and no more than e or e².
    allowance = float(best.weights @ (errors**2 / (1 + errors + best.weights * curvature)))
    fit, shrinkage = most_even_within(densities, best, pseudo_counts, allowance)
    return Weighing(replace(fit, steps=best.steps), shrinkage, best.weights, allowance)

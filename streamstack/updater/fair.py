"""The default weights of scored chains. `stats.modes` has the method."""

import math
from dataclasses import dataclass

import numpy as np

from ..chains.settings import Settings
from ..stats import modes, validation
from ..stats.rivals import chain_totals
from ..stats.shrinkage import Shrinkage
from ..stats.solver import Densities, Fit, mixture_lpd, prior_counts, weighted_total
from ..stats.subsets import subset_fit
from .grouping import Grouping
from .scored_chains import Scoring
from .weighting import Candidates


@dataclass(frozen=True, eq=False)
class Modes:
    """Chains are named by their column among the scored chains."""

    # The chains of each mode.
    groups: list[list[int]]
    # The chains that the score cannot rank, and the groups with these as one. Those are the modes of the fields below.
    tied: list[int]
    members: list[list[int]]
    # Each chain's share of its mode.
    shares: np.ndarray
    # (observation, mode) log predictive densities.
    lpd: np.ndarray
    shrinkage: Shrinkage
    # The modes' weights with the best score, and the nats of it that may be given up for more even ones.
    best: np.ndarray
    allowance: float
    # For each chain, its total score's Monte Carlo error, and by how much PSIS-LOO may flatter it.
    errors: np.ndarray
    flattery: np.ndarray
    # Chains that would have more weight, had they not been taken for stuck in some directions.
    held_down: list[int]

    def spread(self, weights: np.ndarray) -> np.ndarray:
        """Modes' weights as chains' weights."""
        spread = np.zeros(len(self.shares))
        for weight, members in zip(weights, self.members, strict=True):
            spread[members] = weight * self.shares[members]
        return spread


def applies(scoring: Scoring, settings: Settings) -> bool:
    chosen = settings.score == "fair" and settings.method == "stacking" and not settings.cluster
    return chosen and any(scoring.entries[index].is_markov for index in scoring.scored)


def weigh(
    scoring: Scoring, candidates: Candidates, settings: Settings, start: np.ndarray | None = None, ties: bool = True
) -> tuple[Modes, Fit, float]:
    """The modes, their weights, and the Dirichlet prior that was used. `start` holds the scored chains' weights."""
    entries = [scoring.entries[index] for index in scoring.scored]
    grouping = Grouping(entries, candidates.allocate, only_markov=True)
    tied = grouping.tied if ties and scoring.criterion == "loo" else []
    groups, chains = modes.joined(grouping.groups, tied), grouping.sampling
    draws, lengths = np.array([[entry.chain.draws, entry.length] for entry in entries]).T
    ess = chains.ess * draws / lengths
    # Each tied chain shows something of its own, however slowly it moves.
    is_tied = np.isin(np.arange(len(ess)), tied)
    shares = modes.shares(groups, np.where(is_tied, ess > 0, ess), draws)
    lpd = modes.pool(candidates.lpd, groups, shares, candidates.allocate)
    if tied:  # they differ, so their mixture predicts better than their mean score says
        lpd[:, groups.index(tied)] = mixture_lpd(candidates.lpd, shares * is_tied)

    # A subsample's variances are that much smaller than the whole data's, and observation weights scale the score.
    weighted = len(lpd) if candidates.counts is None else np.count_nonzero(candidates.counts)
    scale = candidates.size / weighted / candidates.expansion
    is_markov = np.array([entry.is_markov for entry in entries])
    own_errors = is_markov * scale * np.sqrt(candidates.expansion * chains.spread / np.maximum(1.0, chains.ess))
    leaders, flattery = [members[0] for members in groups], np.zeros(len(entries))
    lacking = np.zeros(len(groups))
    if scoring.criterion == "loo":
        lacking = modes.unexplored(grouping.distances, chains, groups) * is_markov[leaders]
        lpd -= 2 * lacking / weighted
        for members, unexplored in zip(groups, lacking, strict=True):
            flattery[members] = unexplored + chains.spread[members[0]] * (
                modes.CONSTANTS.negligible + chains.pointwise_error[members]
            )
        flattery[tied] += chains.unseen_flattery[tied]
    densities = Densities(lpd, candidates.counts, candidates.allocate)

    # A stuck chain that is alone in its place is worth one draw.
    mode_ess = np.array([max(1.0, ess[members].sum()) for members in groups])
    prior = settings.prior
    if isinstance(prior, str):
        prior = validation.choose_prior(densities, mode_ess, settings.seed)
    pseudo_counts = prior_counts(prior, mode_ess, len(groups))
    if candidates.unseen is not None:
        pseudo_counts += [candidates.unseen[members].sum() for members in groups]
    # Tied chains have their even weights already. An allowance for their errors would all be spent on worse chains.
    errors = np.array([shares[members] @ own_errors[members] * (members != tied) for members in groups])
    start = None if start is None else np.array([start[members].sum() for members in groups])
    found = modes.weigh(densities, errors, pseudo_counts, start)
    flattery *= is_markov * candidates.size / weighted
    # The markdown matters where the score would rise toward the mode without it.
    slopes = densities.gradient(densities.values @ found.fit.weights) * np.exp(np.minimum(2 * lacking / weighted, 50))
    held_down = [leaders[mode] for mode in np.flatnonzero((lacking > 0) & (slopes > densities.total))]
    # Away from the likelihood's peak, as under a strong prior, the total varies more than its terms add up to.
    own_errors *= np.sqrt(np.maximum(1.0, chains.variance / np.maximum(chains.spread, 1e-300)))
    apart, joined = ([sorted(members) for members in one] for one in (grouping.groups, groups))
    weighing = found.shrinkage, found.best, found.allowance
    return Modes(apart, tied, joined, shares, lpd, *weighing, own_errors, flattery, held_down), found.fit, float(prior)


@dataclass(frozen=True)
class Sacrifice:
    """The nats by which plain stacking of the chains, and the best single mode, score above the default weights."""

    to_plain: float
    to_best_mode: float
    best_mode: int
    # How many nats Monte Carlo error could explain.
    explained: float


def sacrifice(found: Modes, candidates: Candidates, weights: np.ndarray) -> Sacrifice:
    lpd, counts = candidates.lpd, candidates.counts
    plain = subset_fit(lpd, counts, list(range(len(weights))), weights, allocate=candidates.allocate)
    assert plain is not None  # the default weights were fitted to these scores
    ours, by_mode = weighted_total(mixture_lpd(lpd, weights), counts), chain_totals(found.lpd, counts)
    # Plain stacking picks the luckiest chains, whose luck grows with the logarithm of their number. Both figures are
    # expectations, so they are doubled.
    luck = math.sqrt(2 * math.log(len(weights))) * found.errors
    explained = found.allowance + 2 * plain.weights @ (found.flattery + luck)
    return Sacrifice(max(0.0, plain.lpd - ours), float(by_mode.max() - ours), int(by_mode.argmax()), float(explained))

"""What competes for weight, seen alike whether that is modes or single chains, and how noisy the weights are."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from ..stats.barrier import best_under_model
from ..stats.shrinkage import Shrinkage
from ..stats.solver import Densities, mixture_lpd
from .fair import Modes
from .record import Stack
from .scored_chain import ScoredChain

# A replicate costs the cube of the contestants, so hundreds of them get fewer.
_MOST_REPLICATES, _FEWEST_REPLICATES, _STEPS_IN_ALL = 200, 20, 400_000_000
# A chain's noise is measured on at most this many draws, in batches that are long beside its autocorrelation.
_MOST_DRAWS, _MOST_BATCHES, _FEWEST_BATCHES, _ESS_A_BATCH = 2000, 32, 8, 8
# An estimate of ESS from a chain that is worth n draws has a relative variance of about this over n.
_ESS_NOISE = 8.0
_COPIES = 64


@dataclass(frozen=True, eq=False)
class Contest:
    """The problem that the stacking weights solve."""

    # (observation, contestant) log predictive densities.
    lpd: np.ndarray
    weights: np.ndarray
    shrinkage: Shrinkage
    # (contestant, chain): each chain's share of each contestant.
    shares: np.ndarray

    @classmethod
    def of(cls, stack: Stack) -> "Contest | None":
        """None for the rivals of stacking."""
        fair, candidates = stack.fair, stack.candidates
        if stack.fit is None or stack.prior is None:
            return None
        count = len(stack.fit.weights)
        within = candidates.spread(fair.shares if fair else np.ones(count))
        shares = np.zeros((count, len(within)))
        for row, columns in enumerate(fair.members if fair else [[column] for column in range(count)]):
            chains = [at for column in columns for at in candidates.members[column]]
            shares[row, chains] = within[chains]
        if fair:
            return cls(fair.lpd, stack.fit.weights, fair.shrinkage, shares)
        return cls(candidates.lpd, stack.fit.weights, Shrinkage(0.0, candidates.pseudo_counts(stack.prior)), shares)

    def densities(self, stack: Stack) -> Densities:
        return Densities(self.lpd, stack.candidates.counts, stack.candidates.allocate)


def _score_noise(entry: ScoredChain, is_loo: bool, span: slice, draws: int, batches: int) -> np.ndarray:
    """(batch, observation) terms whose cross products estimate the covariance of a chain's pointwise scores.

    To first order, a score errs by the mean over draws of its normalized importance ratio, less 1.
    """
    matrix = entry.chain.log_lik if is_loo else entry.chain.held_out
    assert matrix is not None
    log_lik = np.clip(matrix.read(slice(0, draws), span), -1e30, None, dtype=np.float64)
    base = entry.log_ratios[:draws, None] if entry.corrected and entry.log_ratios is not None else np.zeros((draws, 1))
    terms = softmax(base - log_lik if is_loo else base + log_lik, axis=0) - softmax(base, axis=0)
    sums = np.add.reduceat(terms, np.arange(batches) * draws // batches)
    if entry.mended and is_loo:
        mended = entry.mended.columns
        sums[:, mended[(mended >= span.start) & (mended < span.stop)] - span.start] = 0.0
    return sums * math.sqrt(batches / (batches - 1) * draws / entry.length)


def _slope_noise(stack: Stack, contest: Contest) -> np.ndarray:
    """(term, contestant) values whose cross products estimate the covariance of the log score's slopes."""
    found, mixture, counts = [], mixture_lpd(contest.lpd, contest.weights), stack.candidates.counts
    for column, at in np.argwhere(contest.shares > 0):
        entry = stack.entries[at]
        draws = min(entry.length, entry.chain.draws, _MOST_DRAWS)
        if entry.is_point or entry.is_stuck or draws < _FEWEST_BATCHES:
            continue
        batches = int(np.clip(entry.ess * draws / entry.chain.draws // _ESS_A_BATCH, _FEWEST_BATCHES, _MOST_BATCHES))
        slopes = np.zeros((min(batches, draws), len(contest.weights)))
        width = max(1, min(stack.settings.memory // (8 * _COPIES), 1 << 20) // draws)
        for start in range(0, len(mixture), width):
            span = slice(start, min(start + width, len(mixture)))
            with np.errstate(invalid="ignore"):
                ratios = np.nan_to_num(np.exp(contest.lpd[span] - mixture[span, None]))
            effects = -contest.weights[column] * ratios
            effects[:, column] += 1
            effects *= (ratios[:, column] * (1.0 if counts is None else counts[span]))[:, None]
            slopes += _score_noise(entry, stack.criterion == "loo", span, draws, len(slopes)) @ effects
        found.append(contest.shares[column, at] * slopes)
    return np.vstack([np.zeros(len(contest.weights)), *found])


def _growth_with_allowance(fair: Modes, densities: Densities, weights: np.ndarray) -> np.ndarray:
    """The weights' derivative by the logarithm of the nats that they may give up. It is 0 where that does not bind."""
    stronger = replace(fair.shrinkage, strength=1.05 * fair.shrinkage.strength).solve(densities, weights).weights
    ratios = densities.values @ weights / (densities.values @ stronger)
    cost = densities.sum(np.log(ratios)) + fair.shrinkage.counts @ np.log(weights / stronger)
    is_binding = fair.shrinkage.strength and cost > 1e-4 * fair.allowance
    return (stronger - weights) * fair.allowance / cost if is_binding else np.zeros(len(weights))


def weight_noise(stack: Stack) -> np.ndarray | None:
    """(replicate, chain) changes of the weights, as other draws of the same chains would make. None if unknown.

    It reads the log-likelihood once more.
    """
    contest = Contest.of(stack)
    if stack.settings.method == "uniform" or len(stack.modes) == 1:
        return np.zeros((1, len(stack.weights)))
    if contest is None or stack.future:
        return None
    rng, weights, densities = np.random.default_rng(0), contest.weights, contest.densities(stack)
    terms, mixture = _slope_noise(stack, contest), densities.values @ weights
    counts = np.maximum(contest.shrinkage.counts, 1e-10 * densities.total / len(weights))
    curvature = densities.curvature(mixture) + np.diag(contest.shrinkage.strength / weights)
    # The last term holds the weights' sum at 1.
    curvature += 1e3 * (densities.total + contest.shrinkage.strength + counts.sum())
    replicates = int(np.clip(_STEPS_IN_ALL // len(weights) ** 3, _FEWEST_REPLICATES, _MOST_REPLICATES))
    slopes = rng.standard_normal((replicates, len(terms))) @ terms
    slopes -= (slopes @ weights)[:, None] + counts / weights
    # The prior and the allowance for shrinkage rest on estimates of ESS, which have errors of their own.
    effective = np.maximum(_ESS_NOISE, (contest.shares > 0) @ np.nan_to_num(stack.chain_ess))
    ess_errors = rng.standard_normal((replicates, len(weights))) * np.sqrt(_ESS_NOISE / effective)
    priors = counts * np.exp(ess_errors - (ess_errors @ effective / effective.sum())[:, None])
    # A small weight cannot fall far, but it can rise. So the model is solved anew for each replicate.
    found = np.array([best_under_model(weights, s, curvature, prior) for s, prior in zip(slopes, priors, strict=True)])
    changes = found / found.sum(axis=1, keepdims=True) - weights
    if stack.fair:
        changes -= np.outer(ess_errors @ stack.fair.best, _growth_with_allowance(stack.fair, densities, weights))
    return (changes - changes.mean(axis=0)) @ contest.shares

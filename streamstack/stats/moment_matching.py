"""Leave-one-out densities by importance weighted moment matching (Paananen, Piironen, Bürkner and Vehtari 2021).

Posterior draws are moved by an affine map until they resemble draws of the leave-one-out posterior. The paper's steps
match the moments under the full importance weights, which say little while a few draws hold all the weight. Here the
weights are tempered until enough draws count, so that the draws cross a long distance in several sure steps.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from .psis import psis

# From (draw, dimension) points to the log posterior density, up to a constant, and the left-out log-likelihood.
Densities = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_MOST_STEPS, _MOST_STEPS_WITHOUT_GAIN = 40, 3
# Weights are tempered until this share of the draws counts.
_EFFECTIVE_SHARE = 0.3
_GOOD_K = 0.5
_DRAWS_A_DIMENSION_OF_COVARIANCE = 10


@dataclass(frozen=True, eq=False)
class _Map:
    """x goes to (x - centre) @ linear + target. `linear` is a vector while it is diagonal."""

    centre: np.ndarray
    linear: np.ndarray
    target: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        offsets = points - self.centre
        return (offsets * self.linear if self.linear.ndim == 1 else offsets @ self.linear) + self.target

    def inverse(self) -> "_Map":
        return _Map(self.target, 1 / self.linear if self.linear.ndim == 1 else np.linalg.inv(self.linear), self.centre)

    @property
    def log_jacobian(self) -> float:
        return float(np.log(self.linear).sum() if self.linear.ndim == 1 else np.linalg.slogdet(self.linear)[1])

    def then(self, linear: np.ndarray, target: np.ndarray) -> "_Map":
        if linear.ndim == 2 and self.linear.ndim == 1:
            return _Map(self.centre, self.linear[:, None] * linear, target)
        return _Map(self.centre, self.linear * linear if linear.ndim == 1 else self.linear @ linear, target)


def _share_that_counts(log_weights: np.ndarray) -> float:
    return float(1 / np.sum(softmax(log_weights) ** 2) / len(log_weights))


def _temperature(log_ratios: np.ndarray) -> float:
    """The highest power of the ratios, up to 1, under which enough draws count."""
    finite = log_ratios[np.isfinite(log_ratios)]
    wanted = _EFFECTIVE_SHARE * len(log_ratios) / max(1, len(finite))
    if wanted >= 1:
        return 0.0
    if _share_that_counts(finite) >= wanted:
        return 1.0
    low, high = -30.0, 0.0
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if _share_that_counts(math.exp(middle) * finite) >= wanted else (low, middle)
    return math.exp(low)


def _steps(current: _Map, moved: np.ndarray, weights: np.ndarray) -> Iterator[_Map]:
    """The paper's three maps, which match the mean, the variances too, and the covariance."""
    mean = weights @ moved
    own, wanted = moved - current.target, (moved - mean) * np.sqrt(weights)[:, None]
    yield current.then(np.ones(len(mean)), mean)
    with np.errstate(invalid="ignore", divide="ignore"):
        scales = np.sqrt((wanted**2).sum(axis=0) / (own**2).mean(axis=0))
    yield current.then(np.where(np.isfinite(scales) & (scales > 0), scales, 1.0), mean)
    if len(mean) > 1 and len(moved) >= _DRAWS_A_DIMENSION_OF_COVARIANCE * len(mean):
        try:
            roots = [np.linalg.cholesky(one).T for one in (own.T @ own / len(own), wanted.T @ wanted)]
        except np.linalg.LinAlgError:  # some direction does not vary
            return
        yield current.then(np.linalg.solve(*roots), mean)


def _log_ratios(densities: Densities, points: np.ndarray, log_proposal: np.ndarray) -> np.ndarray:
    """Toward the leave-one-out posterior. A point outside the support gets no weight."""
    log_posterior, log_lik = densities(points)
    with np.errstate(invalid="ignore"):
        ratios = log_posterior - log_lik - log_proposal
    return np.where(np.isfinite(ratios), ratios, -np.inf)


def _merit(log_ratios: np.ndarray) -> float:
    temperature = _temperature(log_ratios)
    return temperature + (_share_that_counts(log_ratios) if temperature == 1 else 0.0)


def _adapted(densities: Densities, halves: list[np.ndarray], log_posteriors: list[np.ndarray]) -> _Map:
    """Moments come from the first half, and maps are judged on the second, which exposes those that fit noise."""

    def ratios(half: int, candidate: _Map) -> np.ndarray:
        return _log_ratios(densities, candidate(halves[half]), log_posteriors[half])

    centre = halves[0].mean(axis=0)
    best = current = _Map(centre, np.ones(len(centre)), centre)
    best_merit, in_vain = _merit(ratios(1, best)), 0
    for _ in range(_MOST_STEPS):
        own = ratios(0, current)
        if not (temperature := _temperature(own)):
            break
        steps = list(_steps(current, current(halves[0]), softmax(temperature * own)))
        tried = [ratios(1, step) for step in steps]
        merits = list(map(_merit, tried))
        chosen = int(np.argmax(merits))
        current, in_vain = steps[chosen], 0 if merits[chosen] > 1.02 * best_merit else in_vain + 1
        if merits[chosen] > best_merit:
            best, best_merit = current, merits[chosen]
        is_good = temperature == 1 and merits[chosen] > 1 and psis(tried[chosen]).pareto_k < _GOOD_K
        if is_good or in_vain == _MOST_STEPS_WITHOUT_GAIN:
            break
    return best


def matched_score(densities: Densities, draws: np.ndarray, r_eff: float) -> np.ndarray:
    """The elpd, Pareto k and Monte Carlo error of one observation, from (draw, dimension) posterior draws.

    The score is a ratio of the two posteriors' normalizing constants. So, as in the paper's split proposal, one half of
    the draws stays with the posterior, and the other half is moved.
    """
    halves = [draws[: len(draws) // 2], draws[len(draws) - len(draws) // 2 :]]
    found = _adapted(densities, halves, [densities(half)[0] for half in halves])
    points = np.vstack([halves[0], found(halves[1])])
    log_posterior, log_lik = densities(points)
    log_moved = densities(found.inverse()(points))[0] - found.log_jacobian
    with np.errstate(invalid="ignore"):
        to_posterior = log_posterior - np.logaddexp(log_posterior, np.where(np.isnan(log_moved), -np.inf, log_moved))
        ratios = np.column_stack([to_posterior, to_posterior - log_lik])
    ratios = np.where(np.isfinite(ratios), ratios, -np.inf)
    smoothed = psis(ratios[:, 1], r_eff)
    # Smoothing changes only the largest ratios, so any other tells what the weights were divided by.
    plain = np.flatnonzero(np.isfinite(ratios[:, 1]))
    log_total = float(np.median(ratios[plain, 1] - smoothed.log_weights[plain]))
    terms = np.split(softmax(ratios[:, 0]) - np.exp(smoothed.log_weights), 2)
    error = math.sqrt(sum(len(half) * half.var() for half in terms) / r_eff)
    return np.array([logsumexp(ratios[:, 0]) - log_total, smoothed.pareto_k, error])


def is_density_of(log_density: Callable[[np.ndarray], np.ndarray], draws: np.ndarray, r_eff: float) -> bool:
    """Under a density, the mean of (x - centre)·∇log p is minus the dimension. That shows a term that is left out."""
    step, centre = 0.01, draws.mean(axis=0)
    outer, inner = (log_density(centre + (draws - centre) * (1 + sign * step)) for sign in (1, -1))
    with np.errstate(invalid="ignore"):
        slopes = (outer - inner) / (2 * step)
    slopes, dimension = slopes[np.isfinite(slopes)], draws.shape[1]
    if not len(slopes):
        return False
    return bool(abs(slopes.mean() + dimension) < 0.2 * dimension + 6 * slopes.std() / math.sqrt(r_eff * len(slopes)))

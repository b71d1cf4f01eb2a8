"""Stacking weights that are drawn toward equal ones."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from .solver import GAP_TOLERANCE, Densities, Fit, solve

_MOST_STEPS = 200
# In nats an observation: a weaker pull moves no weight, and a stronger one leaves them equal.
_WEAKEST, _STRONGEST = 1e-9, 1e9


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The objective is the log score + counts·log(w) + strength * entropy(w).

    At its maximum, a weight is proportional to exp(the log score's slope / strength).
    """

    # In nats.
    strength: float
    # The Dirichlet concentrations minus 1.
    counts: np.ndarray

    def solve(self, densities: Densities, start: np.ndarray | None = None) -> Fit:
        """Newton steps with a line search, to rounding error."""
        if not self.strength:
            return solve(densities, self.counts, start)
        counts = np.maximum(self.counts, 1e-10 * densities.total / len(self.counts))  # keeps every weight above 0
        mass = densities.total + counts.sum() + self.strength
        weights = np.ones(len(counts)) if start is None else np.maximum(start / start.sum(), counts / mass)
        weights = weights / weights.sum()
        steps, previous = 0, np.inf
        while True:
            mixture = densities.values @ weights
            slope = densities.gradient(mixture) + counts / weights - self.strength * np.log(weights * len(weights))
            slope -= weights @ slope
            if steps == _MOST_STEPS or previous < 1e-9:
                break
            # Each weight's change is relative to itself, which keeps the system well scaled.
            system = densities.curvature(mixture) * np.outer(weights, weights)
            system.flat[:: len(system) + 1] += counts + self.strength * weights
            toward, along = linalg.cho_solve(linalg.cho_factor(system), np.column_stack([weights * slope, weights])).T
            growth = toward - along * (weights @ toward) / (weights @ along)
            size = float(np.abs(growth).max())
            weights = self._step(densities, counts, weights, mixture, growth)
            stalled = 0.5 * previous < size < 1e-5
            steps, previous = steps + 1, 0.0 if stalled else size
        gap = max(0.0, float(slope.max()))
        converged = gap <= GAP_TOLERANCE * densities.total or gap <= 1e-12 * mass
        return Fit(weights, float(densities.offset + densities.sum(np.log(mixture))), gap, converged, steps)

    def _step(
        self, densities: Densities, counts: np.ndarray, weights: np.ndarray, mixture: np.ndarray, growth: np.ndarray
    ) -> np.ndarray:
        for _ in range(60):
            # To first order this is 1 + growth, but it cannot make a weight negative.
            trial = weights * (1 + np.abs(growth)) ** np.sign(growth)
            trial /= trial.sum()
            if np.abs(growth).max() < 0.01:  # the quadratic model holds, and the gain may be lost in rounding
                break
            gain = densities.sum(np.log(densities.values @ trial / mixture)) + counts @ np.log(trial / weights)
            if gain > self.strength * (special.entr(weights).sum() - special.entr(trial).sum()):
                break
            growth = growth / 2
        return trial


def most_even_within(densities: Densities, best: Fit, counts: np.ndarray, allowance: float) -> tuple[Fit, Shrinkage]:
    """The strongest shrinkage that costs the objective of `best` no more than `allowance` nats, and its fit."""
    if len(counts) == 1 or not best.converged or allowance <= _WEAKEST * densities.total:
        return best, Shrinkage(0.0, counts)
    top = densities.values @ best.weights

    def cost(weights: np.ndarray) -> float:
        return -densities.sum(np.log(densities.values @ weights / top)) - counts @ np.log(weights / best.weights)

    if cost(np.full(len(counts), 1 / len(counts))) <= allowance:
        shrinkage = Shrinkage(_STRONGEST * densities.total, counts)
        return shrinkage.solve(densities), shrinkage
    from scipy.optimize import brentq

    fit = best

    @functools.cache
    def excess(log_strength: float) -> float:
        nonlocal fit
        fit = Shrinkage(math.exp(log_strength), counts).solve(densities, fit.weights)
        return math.log(max(cost(fit.weights), 1e-3 * allowance) / allowance)

    # The entropy gained is at most log(modes), so this strength cannot cost too much.
    low = math.log(allowance / math.log(len(counts)))
    while excess(low + 2) < 0 and low < math.log(_STRONGEST * densities.total):
        low += 2
    root = brentq(excess, low, low + 2, xtol=1e-10) if excess(low) < 0 <= excess(low + 2) else low
    shrinkage = Shrinkage(math.exp(root), counts)
    return shrinkage.solve(densities, fit.weights), shrinkage

"""Check a summary's two Monte Carlo errors against reruns: python benchmarks/monte_carlo_errors.py [RERUNS]

Each problem keeps its data and draws its chains again. A mean's change over reruns is split into the part at the
average weights, which `mcse` should give, and the rest, which `mcse_weights` should give. Each ratio is the root mean
square of the reported error over the sd of that part. It takes about a minute.
"""

import sys

import numpy as np
from scipy import special, stats

import streamstack as ss
from replay import autoregressive


def draws_on(grid, log_density, rng, draws, correlation):
    """A Markov chain whose law is this density on a grid."""
    mass = np.exp(log_density - log_density.max())
    levels = special.ndtr(autoregressive(rng, draws, correlation))
    return np.interp(levels, (np.cumsum(mass) - mass / 2) / mass.sum(), grid)


def problem(log_lik, grids, chains, correlation, draws=500):
    """`chains(rng)` gives each chain's mode, as a position in `grids`."""
    densities = [log_lik(grid).sum(axis=1) for grid in grids]

    def rerun(rng):
        modes = np.array(chains(rng))
        theta = np.array([draws_on(grids[mode], densities[mode], rng, draws, correlation) for mode in modes])
        return modes, theta, log_lik(theta)

    return rerun


def cauchy(seed, modes, correlation):
    """The data lie at -10 and 10, and the model is one Cauchy."""
    rng = np.random.default_rng([1, seed])
    y = rng.choice([-10.0, 10.0], 100) + rng.standard_cauchy(100)
    grids = [side * np.linspace(5, 15, 2001) for side in (-1, 1)]
    return problem(lambda mu: -np.log(np.pi * (1 + (y - mu[..., None]) ** 2)), grids, lambda _: modes, correlation)


def wave(seed, amplitudes, peaks, chains, correlation, days=None):
    """The data hold waves of 7.3 and 3.1 days, and the model is one wave of a known height."""
    rng = np.random.default_rng([2, seed])
    t = rng.uniform(-50, 50, 60) if days is None else days
    y = np.cos(2 * np.pi * t[:, None] / [7.3, 3.1]) @ amplitudes + rng.normal(0, 0.7, len(t))
    grids = [1 / (1 / peak + np.linspace(-0.005, 0.005, 2001)) for peak in peaks]

    def log_lik(period):
        return stats.norm.logpdf(y, np.cos(2 * np.pi * t / period[..., None]))

    return problem(log_lik, grids, chains, correlation)


def aliases(rng):
    return [0, 1, *rng.integers(2, size=6)]


PROBLEMS = {
    "two Cauchy modes, 4 chains each": lambda seed: cauchy(seed, [0, 1] * 4, 0.4),
    "the same, 1 slow chain each": lambda seed: cauchy(seed, [0, 1], 0.85),
    "two periods that both count": lambda seed: wave(seed, [1, 1], [7.3, 3.1], lambda _: [0, 1] * 3, 0.4),
    "one period and idle modes": lambda seed: wave(
        seed, [1, 0], [7.3, 2.1, 15, 31], lambda _: [0, 0, 0, 0, 1, 2, 3], 0
    ),
    "two aliases, from random starts": lambda seed: wave(
        seed, [1, 0], [7.3, 7.3 / 6.3], aliases, 0, np.arange(-30.0, 30)
    ),
}


def ratios(rerun, reruns, rng):
    """Reported over actual, for `mcse`, `mcse_weights` and their root sum of squares."""
    weights, means, reported = [], [], []
    for _ in range(reruns):
        modes, theta, log_lik = rerun(rng)
        result = ss.stack(log_lik, params={"theta": theta})
        row, own = result.summary()["theta"], np.bincount(modes, result.weights)
        weights.append(own)
        means.append(np.bincount(modes, result.weights * theta.mean(axis=1)) / own)
        reported.append([row["mcse"], row["mcse_weights"], np.hypot(row["mcse"], row["mcse_weights"])])
    weights, means = np.array(weights), np.array(means)
    whole, at_average = (weights * means).sum(axis=1), means @ weights.mean(axis=0)
    actual = np.std([at_average, whole - at_average, whole], axis=1, ddof=1)
    return np.sqrt(np.mean(np.square(reported), axis=0)) / actual, actual


def main(reruns=40):
    print(f"{'problem':34}{'data':>5}{'mcse':>7}{'weights':>9}{'both':>7}   actual errors")
    for name, make in PROBLEMS.items():
        for seed in range(3):
            (given, from_weights, both), actual = ratios(make(seed), reruns, np.random.default_rng([3, seed]))
            print(f"{name:34}{seed:5}{given:7.2f}{from_weights:9.2f}{both:7.2f}   {actual[0]:.2g}, {actual[1]:.2g}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

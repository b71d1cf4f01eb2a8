"""Chains whose posterior is known exactly. Each function gives training and held-out log-likelihoods, and draws."""

import numpy as np
from scipy import special

from replay import autoregressive, cauchy


def regression(seed, correlations, draws=1000, coefficients=30, observations=100, held_out=4000):
    """Every chain has the exact posterior as its law, and its own autocorrelation; at 1 it never moves.

    Also returns the posterior mean.
    """
    rng = np.random.default_rng([11, seed])
    x = rng.standard_normal((observations + held_out, coefficients))
    y = x @ rng.normal(0, 0.3, coefficients) + rng.standard_normal(len(x))
    train = slice(observations)
    covariance = np.linalg.inv(x[train].T @ x[train] + np.eye(coefficients))
    mean, root = covariance @ x[train].T @ y[train], np.linalg.cholesky(covariance)
    betas = [
        mean + np.column_stack([autoregressive(rng, length, correlation) for _ in mean]) @ root.T
        for correlation, length in zip(correlations, np.broadcast_to(draws, len(correlations)), strict=True)
    ]
    # einsum rounds every row alike, so that a chain that never moves has one log-likelihood.
    log_lik = [-0.5 * (y - np.einsum("sj,ij->si", beta, x)) ** 2 - 0.5 * np.log(2 * np.pi) for beta in betas]
    return [one[:, train] for one in log_lik], [one[:, observations:] for one in log_lik], betas, mean


def cauchy_mixture(seed, chains=8, draws=500, held_out=4000):
    """Half the data lie at each of -10 and 10, the model is one Cauchy, and each chain stays in a random mode.

    Also returns each chain's own mode's mean.
    """
    rng = np.random.default_rng([12, seed])
    y, new = (rng.choice([-10.0, 10.0], size) + rng.standard_cauchy(size) for size in (100, held_out))
    paths, means = [], []
    for side in [-1, 1, *rng.choice([-1, 1], chains - 2)]:
        grid = side * np.linspace(5, 15, 4001)
        log_density = cauchy(y, grid).sum(axis=1)
        mass = np.exp(log_density - log_density.max())
        levels = special.ndtr(autoregressive(rng, draws, 0.4))
        paths.append(np.interp(levels, (np.cumsum(mass) - mass / 2) / mass.sum(), grid))
        means.append(mass @ grid / mass.sum())
    return [cauchy(y, mu) for mu in paths], [cauchy(new, mu) for mu in paths], paths, np.array(means)

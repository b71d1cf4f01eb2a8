"""Errors of lpd_loo with one far outlier, before and after mending: python benchmarks/high_pareto_k.py [RUNS]

The model is a regression with 46 observations and 7 coefficients, whose draws and leave-one-out scores are exact.
"""

import sys

import numpy as np
from scipy import special, stats

import streamstack as ss

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(46), RNG.normal(size=(46, 6))])
Y = X.sum(axis=1) + RNG.normal(0, 0.33, 46) + np.log(100) * (np.arange(46) == 2)


def posterior(without):
    """Under flat priors on the coefficients and on sigma."""
    kept = ~np.isin(np.arange(len(Y)), without)
    covariance = np.linalg.inv(X[kept].T @ X[kept])
    mean = covariance @ X[kept].T @ Y[kept]
    return covariance, mean, kept.sum() - X.shape[1] - 1, np.sum((Y[kept] - X[kept] @ mean) ** 2)


def exact(i):
    """Observation i's leave-one-out predictive distribution."""
    covariance, mean, freedom, squares = posterior(i)
    return stats.t(freedom, X[i] @ mean, np.sqrt(squares / freedom * (1 + X[i] @ covariance @ X[i])))


def draws(seed, without=(), shape=(4, 1000)):
    rng, (covariance, mean, freedom, squares) = np.random.default_rng(seed), posterior(without)
    sigma = np.sqrt(squares / rng.chisquare(freedom, shape))
    return {"beta": mean + sigma[..., None] * rng.multivariate_normal(0 * mean, covariance, shape), "sigma": sigma}


def outcomes(params):
    return stats.norm(params["beta"] @ X.T, params["sigma"][..., None])


FUNCTIONS = {
    "log_density": lambda params: outcomes(params).logpdf(Y).sum(axis=1),
    "log_lik": lambda params, i: stats.norm.logpdf(Y[i], params["beta"] @ X[i], params["sigma"]),
}


def scores(seed):
    def refit(i):
        return outcomes(draws([seed, i], i)).logpdf(Y)[..., i].ravel()

    def plain_mean(i):
        return special.logsumexp(refit(i)) - np.log(4000)

    result = ss.stack(outcomes(draws(seed)).logpdf(Y), params=draws(seed))
    return {
        "PSIS": result.lpd_loo,
        "moment_match": ss.moment_match(result, **FUNCTIONS, bounds={"sigma": (0, None)}).lpd_loo,
        "refit_loo": ss.refit_loo(result, refit).lpd_loo,
        "a refit's mean likelihood": ss.refit_loo(result, plain_mean).lpd_loo,
    }


def main(runs=40):
    truth, found = sum(exact(i).logpdf(Y[i]) for i in range(len(Y))), [scores(seed) for seed in range(runs)]
    print(f"The exact score is {truth:.2f}.")
    for name in found[0]:
        errors = np.array([one[name] for one in found]) - truth
        print(f"{name:28} mean error {errors.mean():6.2f}, largest {np.abs(errors).max():5.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

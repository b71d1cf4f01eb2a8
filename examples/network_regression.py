"""A regression network that predicts a mean and an sd, sampled by microcanonical Langevin chains from trained starts.

python examples/network_regression.py airfoil.npz
"""

import argparse
import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import streamstack as ss

HIDDEN = (16, 16, 16, 16)
POLICY = ss.Policy(predictions_only=True)


def network(weights, x):
    """The mean and the sd for each row of x."""
    hidden = x.T  # with the rows last, narrow layers run faster on a processor
    for layer in range(len(HIDDEN) + 1):
        hidden = weights[f"w{layer}"] @ (jax.nn.relu(hidden) if layer else hidden) + weights[f"b{layer}"][:, None]
    return hidden[0], jax.nn.softplus(hidden[1]) + 1e-6


def log_lik(weights, rows):
    x, y = rows
    return jax.scipy.stats.norm.logpdf(y, *network(weights, x))


def log_prior(weights):
    return sum(-0.5 * jnp.sum(values**2) for values in weights.values())


def make_sampler(x, y, **options):
    def init(rng):
        weights = {}
        for layer, (before, after) in enumerate(itertools.pairwise((x.shape[1], *HIDDEN, 2))):
            weights |= {f"w{layer}": rng.normal(0, before**-0.5, (after, before)), f"b{layer}": np.zeros(after)}
        return weights

    usual = {"algorithm": "mclmc", "desired_energy_var": 0.2, "optimizer": optax.adam(0.01), "warmup": "auto"}
    return ss.blackjax_sampler(log_prior=log_prior, log_lik=log_lik, init=init, data=(x, y), **usual | options)


def outcome(params, x):
    return stats.norm(*jax.vmap(network, (0, None))(dict(params), x))


def load(path):
    data = np.load(path)
    return [np.float32(values) for values in (data["x"], data["y"].ravel(), data["x_test"], data["y_test"].ravel())]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--store", default="regression.zarr")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--max-draws", type=int, default=POLICY.max_draws)
    parser.add_argument("--max-chains", type=int, default=POLICY.max_chains)
    arguments = parser.parse_args()
    x, y, x_test, y_test = load(arguments.data)

    policy = dataclasses.replace(POLICY, max_draws=arguments.max_draws, max_chains=arguments.max_chains)
    result = ss.run(make_sampler(x, y, vectorized=True), arguments.store, policy, arguments.seed)
    found = result.predict(outcome, x_test, y_test)
    error = np.sqrt(np.mean((found.mean - y_test) ** 2))
    print(f"{result}\n\nRMSE {error:.4f}; held out: {-found.log_loss:.3f} nats a row")


if __name__ == "__main__":
    main()

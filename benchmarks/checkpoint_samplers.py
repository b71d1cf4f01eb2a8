"""One small model for each kind of sampler that takes checkpoints. The tests use them too.

Each function takes the data, the prior's scale, and the length of the warm-up.
"""

import itertools
import math
import os
import time

import numpy as np

import streamstack as ss
from streamstack.runs.generators import as_sampler
from streamstack.runs.protocol import RunningChain

Y = np.random.default_rng(0).normal(3, 2, 20)


def plain(y=Y, scale=10.0, warmup=100):
    """Metropolis, which tunes its step in the warm-up."""

    def log_density(mu):
        return -0.125 * ((y - mu) ** 2).sum() - 0.5 * (mu / scale) ** 2

    def sampler(rng, state):
        if not state:
            state.update(mu=rng.uniform(-10, 10), width=1.0, steps=0)
        while True:
            proposal = state["mu"] + rng.normal(0, state["width"])
            accepted = np.log(rng.random()) < log_density(proposal) - log_density(state["mu"])
            state["mu"] = proposal if accepted else state["mu"]
            state["steps"] += 1
            if state["steps"] <= warmup:
                state["width"] *= 1.05 if accepted else 0.96
                yield None
            else:
                yield -0.125 * (y - state["mu"]) ** 2, {"mu": state["mu"]}

    return sampler


def pymc(y=Y, scale=10.0, warmup=100, **options):
    import pymc as pm

    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, scale), pm.HalfNormal("sigma", 5), observed=y)
    return ss.pymc_sampler(model, tune=warmup, **options)


def numpyro(y=Y, scale=10.0, warmup=100):
    import numpyro
    from numpyro.distributions import HalfNormal, Normal

    def model(y):
        mu, sigma = numpyro.sample("mu", Normal(0, scale)), numpyro.sample("sigma", HalfNormal(5))
        numpyro.sample("y", Normal(mu, sigma), obs=y)

    return ss.numpyro_sampler(model, y, warmup=warmup, segment=3)


def blackjax(y=Y, scale=10.0, warmup=100, **options):
    import jax.numpy as jnp

    def log_lik(position):
        return -0.5 * ((y - position["mu"]) * jnp.exp(-position["log_sigma"])) ** 2 - position["log_sigma"]

    def log_density(position):
        return log_lik(position).sum() - 0.5 * (position["mu"] / scale) ** 2

    def init(rng):
        return {"mu": rng.normal(), "log_sigma": rng.normal()}

    return ss.blackjax_sampler(log_density, log_lik, init, warmup=warmup, **{"segment": 3, **options})


def emcee(y=Y, scale=10.0, warmup=100, thin=2):
    def log_prob(theta):
        if theta[1] <= 0:
            return -np.inf
        log_lik = -0.5 * ((y - theta[0]) / theta[1]) ** 2 - np.log(theta[1])
        return log_lik.sum() - 0.5 * (theta[0] / scale) ** 2, log_lik

    return ss.emcee_sampler(log_prob, lambda rng: rng.uniform(-0.2, 3, (4, 2)), warmup=warmup, thin=thin)


def tomotopy(y=Y, scale=10.0, warmup=100):
    import tomotopy

    def build(seed):
        model = tomotopy.LDAModel(k=3, eta=1 / scale, seed=seed)
        for value in y:
            model.add_doc([f"word{int(value * times) % 30}" for times in range(100, 112)])
        return model

    return ss.tomotopy_sampler(build, warmup=warmup, thin=1, top_words=5)


def pyro(y=Y, scale=10.0, warmup=100, **options):
    import pyro
    import torch
    from pyro.distributions import HalfNormal, Normal

    def model(y):
        mu, sigma = pyro.sample("mu", Normal(0.0, scale)), pyro.sample("sigma", HalfNormal(5.0))
        with pyro.plate("unit", len(y)):
            pyro.sample("y", Normal(mu, sigma), obs=y)

    return ss.pyro_sampler(pyro.infer.NUTS(model, max_tree_depth=2, **options), torch.tensor(y), warmup=warmup)


def torch(y=Y, scale=10.0, warmup=100, jitter=0.0, after_epoch=None, **options):
    """With `jitter`, it cannot repeat itself, as on a GPU."""
    import torch

    inputs = torch.linspace(-1, 1, len(y))[:, None]
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(inputs, torch.tensor(y).float()), 10, True)

    def log_lik(network, batch):
        return -0.125 * (network(batch[0])[:, 0] - batch[1]) ** 2

    def train(state):
        network = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.BatchNorm1d(3), torch.nn.Linear(3, 1))
        optimizer = torch.optim.SGD(network.parameters(), 0.01, momentum=0.5, weight_decay=scale**-2)
        if state:
            network.load_state_dict(state["network"])
            optimizer.load_state_dict(state["optimizer"])
        for epoch in itertools.count(state.get("epoch", 0) + 1):
            for batch in loader:
                optimizer.zero_grad()
                (-len(y) * log_lik(network, batch).mean()).backward()
                optimizer.step()
                for weights in network.parameters():
                    weights.data += (
                        math.sqrt(0.02) * torch.randn_like(weights) + jitter * np.random.default_rng().random()
                    )
            state.update(network=network.state_dict(), optimizer=optimizer.state_dict(), epoch=epoch)
            if after_epoch:
                after_epoch()
            yield network

    return ss.torch_sampler(train, loader, log_lik, warmup=warmup, **options)


SAMPLERS = {one.__name__: one for one in (plain, pymc, numpyro, blackjax, emcee, tomotopy, pyro, torch)}


class _CountedChain(RunningChain):
    def __init__(self, chain, index, steps, pause):
        self._chain, self._index, self._steps, self._pause = chain, index, steps, pause

    def step(self):
        time.sleep(self._pause)
        draw = self._chain.step()
        self._steps += 1
        note_step(self._index, self._steps)
        return draw

    def state(self):
        return {**self._chain.state(), "counted": self._steps}

    def densities(self):
        return self._chain.densities()

    def close(self):
        self._chain.close()


def note_step(chain=-1, step=0):
    if path := os.environ.get("STEP_LOG"):
        with open(path, "a") as log:
            log.write(f"{chain} {step} {time.time()}\n")


def counted(sampler, pause):
    """The same sampler, but each step takes `pause` seconds longer, and is noted in the file $STEP_LOG."""
    sampler = as_sampler(sampler)

    class Counted(type(sampler)):
        def start(self, rng, state, report):
            index = rng.bit_generator.seed_seq.spawn_key[0]
            return _CountedChain(super().start(rng, state, report), index, state["counted"] if state else 0, pause)

    sampler.__class__ = Counted
    return sampler

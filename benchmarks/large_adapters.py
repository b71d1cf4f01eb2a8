"""What an adapter writes for a million observations, with and without its log-likelihood; and the calls of OnDemand.

python benchmarks/large_adapters.py [numpyro blackjax pymc torch calls]
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import streamstack as ss

COUNT, DRAWS = 1_000_000, 50
RNG = np.random.default_rng(0)
X = RNG.standard_normal(COUNT, np.float32)
Y = (RNG.random(COUNT) < 1 / (1 + np.exp(-X))).astype(np.float32)


def of_numpyro(**options):
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import HMC, init_to_value

    def model(x, y):
        numpyro.sample("y", dist.Bernoulli(logits=numpyro.sample("b", dist.Normal()) * x), obs=y)

    steps = {"step_size": 0.002, "num_steps": 1, "trajectory_length": None, "adapt_step_size": False}
    kernel = HMC(model, init_strategy=init_to_value(values={"b": 1.0}), **steps)
    return ss.numpyro_sampler(kernel, X, Y, warmup=0, **options)


def of_blackjax(**options):
    import jax

    def log_lik(b):
        return jax.nn.log_sigmoid((2 * Y - 1) * b * X)

    options |= {"algorithm": "hmc", "num_integration_steps": 1, "initial_step_size": 0.002, "warmup": 19}
    return ss.blackjax_sampler(lambda b: log_lik(b).sum(), log_lik, lambda rng: 1.0, **options)


def of_pymc(**options):
    import pymc as pm

    with pm.Model():
        pm.Bernoulli("y", logit_p=pm.Normal("b", initval=1.0) * X, observed=Y)
        return ss.pymc_sampler(tune=0, step=lambda: pm.Metropolis(scaling=0.003), **options)


def of_torch(**options):
    import torch

    class Rows(torch.utils.data.TensorDataset):
        def __getitems__(self, rows):
            return self[torch.tensor(rows)]

    def train():  # draws from the normal approximation, so that the time is all in scoring them
        module = torch.nn.Linear(1, 1, bias=False)
        while True:
            module.weight.data.normal_(1, 0.0026)
            yield module

    def log_lik(module, batch):
        return torch.nn.functional.logsigmoid((2 * batch[1] - 1) * module(batch[0][:, None])[:, 0])

    loader = torch.utils.data.DataLoader(Rows(torch.tensor(X), torch.tensor(Y)), 8192, collate_fn=tuple)
    return ss.torch_sampler(train, loader, log_lik, **options)


def megabytes(folder):
    return sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file()) / 1e6


def written(name):
    policy = ss.Policy(max_chains=2, min_draws=DRAWS, max_draws=DRAWS)
    for stores in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            began = sum(os.times()[:4])
            result = ss.run(globals()[f"of_{name}"](store_log_lik=stores), folder, policy, 1, workers=1, subsample=4000)
            sizes = ", ".join(
                f"{part} {megabytes(f'{folder}/{part}'):.2f}" for part in ("chains", "checkpoints", "cache")
            )
            seconds = sum(os.times()[:4]) - began
            print(f"{name}, store_log_lik={stores}: MB of {sizes}; {seconds:.0f} s; lpd_loo {result.lpd_loo:.1f}")


def calls():
    import jax

    rows, seen = jax.numpy.asarray(RNG.standard_normal((COUNT, 10), np.float32)), []
    compiled = jax.jit(lambda b, rows: jax.nn.log_sigmoid(b @ rows.T))

    def log_lik(params, index):
        seen.append(index)
        return compiled(params["b"], rows[index])

    with tempfile.TemporaryDirectory() as folder:
        for chain in range(8):
            with ss.Store(folder).writer(f"chain-{chain}") as writer:
                writer.extend(None, {"b": 0.002 * RNG.standard_normal((200, 10), np.float32)})
        for index in ("slice", "array") * 2:  # the first of each compiles
            seen.clear()
            began = time.process_time()
            result = ss.stack(folder, log_lik=ss.OnDemand(log_lik, COUNT, index), subsample=4000)
            print(f"{index}: {len(seen)} calls, {time.process_time() - began:.2f} s, lpd_loo {result.lpd_loo:.2f}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["numpyro", "blackjax", "pymc", "calls"]:
        calls() if part == "calls" else written(part)

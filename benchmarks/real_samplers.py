"""LDA and a neural network on public data, as samplers and as finished chains."""

import functools
import itertools
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))

# The chains, and the draws in each after its warm-up.
REAL = {"our LDA": (12, 200), "tomotopy": (12, 200), "narrow network": (6, 100), "wide network": (8, 100)}


class WideStarts(np.random.Generator):
    """Starts the example network's weights on (-50, 50), as the paper does, and its two log scales as before."""

    def uniform(self, low, high, size):
        return super().uniform(low, high, size) * (1 if size == (2,) else 25)


@functools.cache
def real_sampler(name, data, warm_up=100, thin=1):
    if "network" in name:
        import neural_network

        sampler = neural_network.make_sampler(*neural_network.load(f"{data}/mnist-1-vs-2.npz"))
        return (lambda rng: sampler(WideStarts(rng.bit_generator))) if "wide" in name else sampler
    import lda

    train, test, sizes = lda.load(f"{data}/pride-prejudice.json")
    if name == "tomotopy":
        return lda.tomotopy_sampler(train, test, topics=30, thin=thin, warmup=warm_up)
    return lambda rng: itertools.islice(lda.gibbs(rng, train, test, sizes, warm_up), 0, None, thin)


def first_draws(chain, count):
    parts = [], []
    for log_lik, _, held_out in chain:
        parts[0].extend(np.atleast_2d(log_lik))
        parts[1].extend(np.atleast_2d(held_out))
        if len(parts[0]) >= count:
            return parts[0][:count], parts[1][:count]


def real_chains(name, data, keep, seed):
    saved = keep and Path(keep) / f"{name}-{seed}.npz"
    if saved and saved.exists():
        return tuple(np.load(saved).values())
    chains, draws = REAL[name]
    runs = [first_draws(real_sampler(name, data)(np.random.default_rng([seed, c])), draws) for c in range(chains)]
    arrays = [np.array(part, np.float32) for part in zip(*runs, strict=True)]
    if saved:
        np.savez(saved, *arrays)
    return arrays

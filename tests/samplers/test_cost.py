"""Each adapter's count of its work, where the kernel's options fix that."""

import numpy as np
import pytest

import streamstack as ss
from checkpoint_samplers import SAMPLERS, Y
from samplers.continuing import SEED
from streamstack.runs.progress import Progress


def numpyro():
    import numpyro

    def model():
        numpyro.sample("y", numpyro.distributions.Normal(numpyro.sample("mu", numpyro.distributions.Normal())), obs=Y)

    return ss.numpyro_sampler(numpyro.infer.NUTS(model, max_tree_depth=1), warmup=4, segment=3)


@pytest.mark.parametrize(
    ("make", "cost"),
    [
        (lambda: SAMPLERS["pymc"](warmup=4, max_treedepth=1, early_max_treedepth=1), {"gradients": 6}),
        (numpyro, {"gradients": 18}),
        (
            lambda: SAMPLERS["blackjax"](warmup=21, segment=7, algorithm="hmc", num_integration_steps=2),
            {"gradients": 84},
        ),
        (lambda: SAMPLERS["tomotopy"](warmup=4), {"sweeps": 6}),
        (lambda: SAMPLERS["emcee"](warmup=4), None),
    ],
    ids=["pymc", "numpyro", "blackjax", "tomotopy", "emcee"],
)
def test_warm_up_and_draws_are_counted(make, cost):
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        progress = Progress.from_seed(make(), "a", SEED)
        for _ in range(6):
            progress.step()
            progress.take(np.inf)
    progress.close()
    assert progress.made and progress.notes({}).get("cost") == cost
    assert "cost" not in progress.notes(None)  # an earlier release began the chain

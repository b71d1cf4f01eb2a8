"""The network of the bde package's benchmark: a monitored run, a fixed run of the same cost, and bde itself.

python benchmarks/networks.py FOLDER/airfoil.npz
python benchmarks/networks.py FOLDER/airfoil.npz --fixed GRADIENTS
BDE_PYTHON benchmarks/networks.py FOLDER/concrete.npz --bde --seeds 1

BDE_PYTHON is that of an environment with sklearn-contrib-bde. The monitored run has the default policy. The sampler's
settings were chosen on folds of the training rows. The loss is that of a normal with the predictive mean and sd.
"""

import argparse
import itertools
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

from timing import verdict

sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))

BDE_CHAINS, BDE_WARM_UP, BDE_DRAWS = 10, 50_000, 1000
# A step of mclmc takes two gradients. Our count has the optimizer's too, and bde's has not.
BDE_GRADIENTS = 2 * BDE_CHAINS * (BDE_WARM_UP + BDE_DRAWS)
THIN, OPTIMIZER_STEPS = 50, 1000


def cpu_seconds():
    return sum(os.times()[:4])


def scores(mean, sd, y):
    return np.sqrt(np.mean((mean - y) ** 2)), np.mean(0.5 * ((y - mean) / sd) ** 2 + np.log(sd * np.sqrt(2 * np.pi)))


def monitored(x, y, x_test, y_test, seed):
    import network_regression as model
    import streamstack as ss

    with tempfile.TemporaryDirectory() as folder:
        sampler, began = model.make_sampler(x, y, vectorized=True), cpu_seconds()
        result = ss.run(sampler, f"{folder}/run.zarr", seed=seed, workers=1, progress=False)
        took = cpu_seconds() - began
        steps = THIN * (result.draws + result.discarded).max()
        print(f"seed {seed}, {result.decision.status} after {steps:,} steps, with weights {result.weights.round(2)}")
        found = result.predict(model.outcome, x_test)
        return *scores(found.mean, found.sd, y_test), result.cost["gradients"], took


def fixed(x, y, x_test, y_test, seed, gradients):
    """Ten chains with equal weights, of which the first half is warm-up."""
    import network_regression as model

    draws, began = round((gradients / BDE_CHAINS - OPTIMIZER_STEPS) / 4 / THIN), cpu_seconds()
    sampler = model.make_sampler(x, y, warmup=draws * THIN, thin=THIN, optimizer_steps=OPTIMIZER_STEPS)
    chains = (sampler(np.random.default_rng([seed, chain])) for chain in range(BDE_CHAINS))
    blocks = [block.params for chain in chains for block in itertools.islice(chain, draws)]
    took = cpu_seconds() - began
    law = model.outcome({name: np.concatenate([one[name] for one in blocks]) for name in blocks[0]}, x_test)
    sd = np.sqrt(law.var().mean(axis=0) + law.mean().var(axis=0))
    return *scores(law.mean().mean(axis=0), sd, y_test), BDE_CHAINS * (OPTIMIZER_STEPS + 4 * THIN * draws), took


def bde(x, y, x_test, y_test, seed, warm_up):
    """With the settings of its own benchmark."""
    from bde import BdeRegressor
    from bde.loss.loss import GaussianNLL

    training = {"loss": GaussianNLL(), "epochs": 1200, "validation_split": 0.15, "lr": 1e-3, "weight_decay": 1e-4}
    sampling = {"n_members": BDE_CHAINS, "warmup_steps": warm_up, "n_samples": BDE_DRAWS, "n_thinning": 10}
    model, began = BdeRegressor(hidden_layers=[16] * 4, patience=20, seed=seed, **training, **sampling), cpu_seconds()
    model.fit(x, y)
    took = cpu_seconds() - began
    mean, sd = map(np.ravel, model.predict(x_test, mean_and_std=True))
    return *scores(mean, sd, y_test), 2 * BDE_CHAINS * (warm_up + BDE_DRAWS), took


def show(label, figures):
    print("  {}: RMSE {:.4f}, loss {:.3f}, {:,.0f} gradients, {:.0f} CPU seconds".format(label, *figures), flush=True)
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=101)
    parser.add_argument("--bde", type=int, nargs="?", const=BDE_WARM_UP, metavar="WARM_UP")
    parser.add_argument("--fixed", type=int, metavar="GRADIENTS")
    arguments = parser.parse_args()
    saved, rows = np.load(arguments.data), {}
    data = [np.float32(saved[name]) for name in ("x", "y", "x_test", "y_test")]
    data[1::2] = map(np.ravel, data[1::2])

    for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
        if arguments.bde:
            rows.setdefault("bde", []).append(show("bde", bde(*data, seed, arguments.bde)))
        elif arguments.fixed:
            rows.setdefault("fixed", []).append(show("fixed", fixed(*data, seed, arguments.fixed)))
        else:
            rows.setdefault("monitored", []).append(show("monitored", monitored(*data, seed)))
    print("means")
    means = {label: show(label, np.mean(figures, axis=0)) for label, figures in rows.items()}
    if "monitored" in means and "airfoil" in Path(arguments.data).name:
        rmse, loss, gradients, _ = means["monitored"]
        verdict("RMSE", rmse, at_most=0.126)
        verdict("loss", loss, at_most=-0.90)
        verdict("share of bde's gradients", gradients / BDE_GRADIENTS, at_most=0.5)


if __name__ == "__main__":
    main()

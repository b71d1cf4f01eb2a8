"""The default policy against a long fixed run, on held-out data that the monitor never sees.

python benchmarks/early_stopping.py "our LDA" FOLDER

The other models are "narrow network" and "wide network", and topics.py measures tomotopy. FOLDER holds the public
data. LDA gets no warm-up, so that the monitor must find its burn-in.
"""

import argparse
import os
import tempfile

import numpy as np

import streamstack as ss
from real_samplers import first_draws, real_sampler
from timing import verdict

# The fixed run's chains, warm-up and draws; the warm-up of the managed runs; and the share of the cost they may spend.
LDA, NETWORK = (30, 100, 2000, 0, 0.1), (20, 150, 1000, 150, 1 / 3)
_THIN = 10  # LDA's fixed run is scored on every tenth sweep, to fit in memory


def report(label, result, cost):
    methods, size = result.compare(), len(result.held_out_i)
    scores = {name: methods[name]["lpd_held_out"] / size for name in ("stacking", "uniform", "best single")}
    figures = ", ".join(f"{name} {score:.4f}" for name, score in scores.items())
    print(f"{label}: {len(result.chains)} chains, {cost} iterations; {figures}", flush=True)
    return scores["stacking"]


def fixed_run(model, data, chains, draws):
    sampler, thin = real_sampler(model, data, thin=_THIN), 1 if "network" in model else _THIN
    runs = [first_draws(sampler(np.random.default_rng([2022, chain])), draws // thin) for chain in range(chains)]
    log_lik, held_out = ([np.float32(one) for one in part] for part in zip(*runs, strict=True))
    return ss.stack(log_lik, held_out=held_out)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", choices=("our LDA", "narrow network", "wide network"))
    parser.add_argument("data")
    parser.add_argument("--thin", type=int, default=1)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=101)
    parser.add_argument("--fixed-score", type=float, help="the fixed run's score, where it is known already")
    arguments = parser.parse_args()
    chains, fixed_warm_up, draws, warm_up, allowed = NETWORK if "network" in arguments.model else LDA
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    costs, scores = [], []
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
        with tempfile.TemporaryDirectory() as folder:
            sampler = real_sampler(arguments.model, arguments.data, warm_up=0, thin=arguments.thin)
            result = ss.run(sampler, f"{folder}/run.zarr", seed=seed, progress=False)
            costs.append(int((arguments.thin * (result.draws + result.discarded) + warm_up).sum()))
            scores.append(report(f"seed {seed}, {result.decision.status}", result, costs[-1]))
            print(f"  draws {result.draws.tolist()}, burn-in {result.discarded.tolist()}")
    fixed_cost, fixed_score = chains * (fixed_warm_up + draws), arguments.fixed_score
    if fixed_score is None:
        fixed_score = report("fixed run", fixed_run(arguments.model, arguments.data, chains, draws), fixed_cost)
    verdict("largest share of the fixed run's cost", max(costs) / fixed_cost, at_most=allowed)
    verdict("largest held-out loss, nats an observation", fixed_score - min(scores), at_most=0.01)


if __name__ == "__main__":
    main()

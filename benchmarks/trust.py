"""A battery of problems that judges the default weights and the monitor, on data that neither has seen.

python benchmarks/trust.py weights [--seeds 40] [--first-seed 3000] [--data FOLDER] [--keep FOLDER]
python benchmarks/trust.py invariance verdicts stopping search

Without the folder of public data, the real samplers' rows do not run. `--keep` saves those samplers' draws. Seeds
below 3,000 were used in building the method.
"""

import argparse
import functools
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path[1:1] = [str(Path(__file__).parent.parent / folder) for folder in ("examples", "examples/paper")]

import numpy as np
from scipy.special import logsumexp

import families
import real_samplers
import replay
import streamstack as ss
from streamstack.result.components import by_mode, components_of
from streamstack.result.mixture import Mixture
from streamstack.result.result import stack_of
from streamstack.stats import uncompiled
from timing import verdict

LONGEST = 6400
REAL_SEEDS = (1000, 1001, 1002)
FIXED_LENGTHS = [25 * 2**doubling for doubling in range(9)]
SEVERAL_MODES = ("aliased periods", "the Cauchy mixture", "change points", "a mixture with too few components")


def predictions(log_lik):
    """Each new observation's log density under one chain."""
    return logsumexp(np.float64(log_lik), axis=0) - np.log(len(log_lik))


def held_out_of(problem, chains):
    """(observation, chain) scores of new data, from evenly spaced draws."""
    kept = max(10, min(200, 4000 // len(chains)))
    return np.column_stack([predictions(problem.held_out(one[:: max(1, len(one) // kept)])) for one in chains])


def score(held_out, weights):
    return logsumexp(held_out, b=weights, axis=1).mean()


def _judged(log_lik, held_out, idle=(), well_sampled_modes=False):
    result, count = ss.stack(log_lik), len(log_lik)
    plain = result.compare()["plain stacking"]["weights"]
    limit = np.nanmax(result.elpd_loo) - 25
    far = [
        at
        for mode in stack_of(result).modes
        if well_sampled_modes and result.elpd_loo[mode].max() < limit
        for at in mode
    ]
    return {
        "default": score(held_out, result.weights),
        "plain": score(held_out, plain),
        "equal": score(held_out, np.full(count, 1 / count)),
        "one mode": len(result.modes) == 1,
        "idle": result.weights[list(idle)].sum(),
        "far": result.weights[far].sum() - plain[far].sum(),
        # Chains of one law and length have one true ESS. The second figure takes each chain's own estimate for true.
        "ess": 1 / count / np.sum(result.weights**2),
        "estimated ess": result.ess / result.chain_ess.sum(),
        "warned": any("plain stacking" in warning for warning in result.warnings),
    }


def weights_of(family, seed):
    problem, chains = families.finished_run(family, seed)
    found = _judged(
        [problem.log_lik(one) for one in chains], held_out_of(problem, chains), problem.idle, len(problem.truths) > 1
    )
    mixes = len(problem.truths) == 1 and problem.healthy and family != "stored burn-in"
    return found | {"mixes": mixes, "even": mixes and not problem.lengths, "has idle": bool(problem.idle)}


def _real_weights_of(name, data, keep, seed):
    log_lik, held_out = real_samplers.real_chains(name, data, keep, seed)
    found = _judged(log_lik, np.column_stack([predictions(one) for one in held_out]))
    return found | {"mixes": False, "even": False, "has idle": False}


def table_of(pool, function, seeds):
    rows = list(pool.map(function, seeds))
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def weights(pool, seeds, arguments):
    names = [*arguments.families, *(families.FOR_WEIGHTS_ONLY if arguments.families is families.FAMILIES else ())]
    runs = {name: (functools.partial(weights_of, name), seeds) for name in names}
    for name in real_samplers.REAL if arguments.data else ():
        runs[name] = functools.partial(_real_weights_of, name, arguments.data, arguments.keep), REAL_SEEDS
    tables = {}
    print("| Family | Default | Plain stacking | Equal weights | One mode | Idle chains' weight: mean, largest |")
    for name, (function, own) in runs.items():
        table = tables[name] = table_of(pool, function, own)
        scores = " | ".join(f"{table[method].mean():.4f}" for method in ("default", "plain", "equal"))
        idle = f"{table['idle'].mean():.3f}, {table['idle'].max():.3f}" * bool(table["has idle"].any())
        print(f"| {name} | {scores} | {table['one mode'].mean():.0%} | {idle} |", flush=True)
    losses = [max(t["plain"].mean(), t["equal"].mean()) - t["default"].mean() for t in tables.values()]
    verdict("largest loss of a family against the better rival", max(losses), at_most=0.005)
    every = {key: np.concatenate([table[key] for table in tables.values()]) for key in table}
    verdict("most extra weight on far modes", every["far"].max(), at_most=0.02)
    verdict("largest weight of slow or stuck chains", every["idle"].max(), at_most=0.05)
    if not every["even"].any():
        return
    verdict("one mode reported as one", every["one mode"][every["mixes"]].mean(), at_least=0.99)
    verdict("least share of their ESS that chains which mix keep", every["ess"][every["even"]].min(), at_least=0.95)
    print(f"  They keep 95% in {np.mean(every['ess'][every['even']] >= 0.95):.1%} of runs.")
    print(f"  By each chain's own noisy ESS, they keep {every['estimated ess'][every['even']].mean():.1%} on average.")
    print(f"  {every['warned'].mean():.1%} of runs warn that the weights give up more than error explains.")


def _invariance_of(family, seed):
    problem, chains = families.finished_run(family, seed)
    rng, log_lik = np.random.default_rng(seed), [problem.log_lik(one) for one in chains]
    found, rows = ss.stack(log_lik).weights, log_lik[0].shape[1]
    order, counts = rng.permutation(rows), np.repeat([0, 1], [20, rows])
    padded = [np.hstack([rng.normal(-5, 2, 20) + rng.normal(0, 1, (len(one), 20)), one]) for one in log_lik]
    return {
        "order": abs(ss.stack([one[:, order] for one in log_lik]).weights - found).max(),
        "zero": abs(ss.stack(padded, observation_weights=counts).weights - found).max(),
    }


def _moved_by_chains(family, seed):
    """How far the first mode's weight moves as it goes from 1 chain of 12 to 11, with long chains."""
    problem, rng = families.problem_of(family, seed)
    if len(problem.truths) < 2:
        return {"fair": 0.0, "common": 0.0}
    pair = rng.permutation(len(problem.truths))[:2]
    first, second = ([problem.log_lik(problem.chain(rng, mode, 0, 4000)) for _ in range(11)] for mode in pair)
    runs = {count: first[:count] + second[: 12 - count] for count in (1, 11)}
    return {
        one: np.ptp([ss.stack(run, score=one).weights[:count].sum() for count, run in runs.items()])
        for one in ("fair", "common")
    }


def invariance(pool, seeds, arguments):
    tables = [table_of(pool, functools.partial(_invariance_of, name), seeds[:3]) for name in arguments.families]
    verdict("largest move from the observations' order", max(t["order"].max() for t in tables), at_most=0.005)
    verdict("largest move from observations of weight zero", max(t["zero"].max() for t in tables), at_most=1e-9)
    for name in (*SEVERAL_MODES, "the Gaussian process", "an ODE with bad local modes"):
        moved, plain = table_of(pool, functools.partial(_moved_by_chains, name), seeds).values()
        verdict(f"largest move from the chains' spread over modes, {name}", moved.max(), at_most=0.03)
        print(
            f"       The mean is {moved.mean():.3f}, and {np.sum(moved > 0.03)} of {len(moved)} are above 0.03.",
            end=" ",
        )
        print(f"Under plain stacking the mean is {plain.mean():.3f}, and the largest {plain.max():.3f}.")


def monitored(problem, rng):
    """The result of a run under the default policy, and each chain's draws after its burn-in."""
    paths = []

    def new_chain(number):
        paths.append(path := problem.start(rng, number, LONGEST))
        return lambda length: (problem.log_lik(path[:length]), {"theta": path[:length]})

    result = replay.in_memory(new_chain, ss.Policy(max_draws=LONGEST))
    spans = zip(paths, result.discarded, result.draws, strict=True)
    return result, [path[cut : cut + count] for path, cut, count in spans]


def verdict_of(family, seed):
    """A run is wrong if the first parameter's mean or sd is off in some mode with 1% of the weight."""
    problem, rng = families.problem_of(family, seed)
    result, _ = monitored(problem, rng)
    parts, errors, ratios = components_of(stack_of(result)), [0.0], [0.0]
    for members in by_mode(parts):
        if (weight := sum(parts[at].weight for at in members)) >= 0.01:
            row = Mixture([replace(parts[at], weight=parts[at].weight / weight) for at in members]).summary(None, [])[
                "theta[0]"
            ]
            means, sds = problem.truths.T  # one mode may lie inside another, so the sd helps to tell which this is
            mean, sd = problem.truths[
                np.argmin(abs(means - row["mean"]) / sds + abs(np.log(sds / max(row["sd"], 1e-300))))
            ]
            errors.append(abs(row["mean"] - mean) / max(row["mcse"], 1e-300))
            ratios.append(abs(row["sd"] / sd - 1))
    return {
        "converged": result.decision.converged,
        "trusted": bool(result.decision.parameters_trusted),
        "wrong": max(errors) > 4 or max(ratios) > 0.25,
        "healthy": problem.healthy,
        "chains": len(result.chains),
    }


def verdicts(pool, seeds, arguments):
    print("| Family | Converged | Trusted | Trusted while wrong | Chains |")
    tables = []
    for name in arguments.families:
        tables.append(table := table_of(pool, functools.partial(verdict_of, name), seeds))
        table["false"] = table["trusted"] & table["wrong"]
        shares = " | ".join(f"{table[key].mean():.1%}" for key in ("converged", "trusted", "false"))
        print(f"| {name} | {shares} | {table['chains'].mean():.1f} |", flush=True)
    verdict(
        "largest share of a family that is trusted while wrong", max(t["false"].mean() for t in tables), at_most=0.0099
    )
    healthy = [table["trusted"] for table in tables if table["healthy"].all()]
    verdict("share of healthy runs that are trusted", np.concatenate(healthy or [[np.nan]]).mean(), at_least=0.9)


def _stopping_of(family, seed):
    problem, rng = families.problem_of(family, seed)
    result, chains = monitored(problem, rng)
    fixed = [problem.start(rng, number, LONGEST) for number in range(12)]
    found = {
        "monitor": score(held_out_of(problem, chains), result.weights),
        "cost": (result.draws + result.discarded).sum(),
    }
    for length in FIXED_LENGTHS:
        found[length] = score(held_out_of(problem, [one[length // 2 : length] for one in fixed]), np.full(12, 1 / 12))
    return found


def stopping(pool, seeds, arguments):
    """Against the simplest rule: 12 chains of one length for every problem, first half dropped, and equal weights."""
    print(
        "| Family | The monitor's draws | Fixed lengths that are within 0.01 nats | The monitor's lead over the best |"
    )
    costs, good = {}, {}
    for name in arguments.families:
        table = table_of(pool, functools.partial(_stopping_of, name), seeds)
        leads = {length: table["monitor"].mean() - table[length].mean() for length in FIXED_LENGTHS}
        costs[name], good[name] = table["cost"].mean(), [length for length in leads if leads[length] <= 0.01]
        print(f"| {name} | {costs[name]:.0f} | {good[name] or 'none'} | {min(leads.values()):.3f} |", flush=True)
    length = min(set(FIXED_LENGTHS).intersection(*filter(None, good.values())), default=np.nan)
    unserved = sum(not lengths for lengths in good.values())
    print(f"  The shortest length that serves wherever any does is {length}. None serves in {unserved} families.")
    verdict("the monitor's draws over that rule's", np.mean(list(costs.values())) / (12 * length), at_most=1 / 3)


def _search_of(seed):
    rng = np.random.default_rng(seed)
    result, chains = monitored(families.period_search(rng), rng)
    found = any(min(abs(chain[-1, 0] - 0.1), abs(chain[-1, 0] - 0.9)) < 0.005 for chain in chains)
    return {"found": found, "converged": result.decision.converged, "chains": len(chains)}


def search(pool, seeds, _):
    table = table_of(pool, _search_of, seeds)
    shares = f"found in {table['found'].mean():.0%}, converged in {table['converged'].mean():.0%}"
    print(f"The period or its alias among many poor modes: {shares}, with {table['chains'].mean():.0f} chains")
    verdict("share that found it or did not converge", (table["found"] | ~table["converged"]).mean(), at_least=0.95)


def main():
    parts = {"weights": weights, "invariance": invariance, "verdicts": verdicts, "stopping": stopping, "search": search}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--families", nargs="+", choices=families.FAMILIES, default=families.FAMILIES)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=3000)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--data")
    parser.add_argument("--keep")
    arguments = parser.parse_args()
    uncompiled.SMALL = 0  # so many small inputs are worth compiling for
    with ProcessPoolExecutor(arguments.workers) as pool:
        for part in arguments.parts:
            parts[part](pool, range(arguments.first_seed, arguments.first_seed + arguments.seeds), arguments)


if __name__ == "__main__":
    main()

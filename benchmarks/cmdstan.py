"""The real CmdStan: its continued chains against posteriordb and against unbroken ones, and how a fast program is held.

python benchmarks/cmdstan.py posteriordb WORK DATA    DATA is posteriordb's folder; WORK keeps the compiled models
python benchmarks/cmdstan.py programs WORK
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import streamstack as ss
from streamstack.samplers.stan_program import Program

ROOT = Path(__file__).parents[1]
SEEDS = (101, 102, 103)
REFERENCE_DRAWS = 10_000


def compiled(source, work):
    return Program.of(shutil.copy2(source, work)).executable


def errors(summary, reference):
    """Of the means in standard errors, and of the sds as a share."""
    noise = {n: np.hypot(summary[n]["mcse"], reference[n]["sd"] / np.sqrt(REFERENCE_DRAWS)) for n in reference}
    means = [(summary[name]["mean"] - known["mean"]) / noise[name] for name, known in reference.items()]
    return means, [summary[name]["sd"] / known["sd"] - 1 for name, known in reference.items()]


def least_ess_share(result, reference):
    summary = result.summary()
    return min(summary[name]["ess"] for name in reference) / result.draws.sum()


def posteriordb(work, data_folder):
    print(
        "model | converged | trusted | draws | rms z | largest z | largest sd error | ESS a draw | the same, unbroken"
    )
    for source in sorted((ROOT / "benchmarks" / "stan").glob("*.stan")):
        known, model = json.loads(Path(data_folder, f"{source.stem}.json").read_text()), compiled(source, work)
        sampler, rows = ss.stan_sampler(model, known["data"]), []
        for seed in SEEDS:
            with tempfile.TemporaryDirectory() as folder:
                result = ss.run(sampler, f"{folder}/run.zarr", seed=seed, workers=1)
                Path(folder, "data.json").write_text(json.dumps(known["data"]))
                chains = [f"num_chains={len(result.chains)}", f"num_samples={result.draws.max()}"]
                plain = [model, "sample", *chains, "data", "file=data.json", "random", f"seed={seed}"]
                subprocess.run(plain, cwd=folder, check=True, capture_output=True)
                shares = [least_ess_share(one, known["reference"]) for one in (result, ss.stack(f"{folder}/*.csv"))]
                verdict = result.decision.converged, result.decision.parameters_trusted
                rows.append((*verdict, result.draws.sum(), *errors(result.summary(), known["reference"]), *shares))
        converged, trusted, draws, means, sds, ours, theirs = map(np.array, zip(*rows, strict=True))
        print(
            f"{source.stem} | {converged.sum()} | {trusted.sum()} | {draws.mean():.0f} | {np.sqrt((means**2).mean()):.2f} "
            f"| {abs(means).max():.1f} | {abs(sds).max():.1%} | {ours.mean():.2f} | {theirs.mean():.2f}",
            flush=True,
        )


def programs(work):
    model = compiled(ROOT / "tests_stan" / "models" / "normal.stan", work)
    endless, usual = ["--min-draws", "100000000"], ["output", "file={output}"]
    cases = {
        "until it converges": (["--max-seconds", "20"], [], usual),
        "a budget of 5 seconds": ([*endless, "--max-seconds", "5"], [], usual),
        "a budget of 20 seconds": ([*endless, "--max-seconds", "20"], [], usual),
        "num_chains=2": ([], ["num_chains=2"], usual),
        "no {output}": ([], [], []),
    }
    for name, (flags, method, output) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "data.json").write_text(json.dumps({"N": 6, "y": [0.1, -0.9, 1.7, 0.6, 2.2, -0.3]}))
            stan = [
                model,
                "sample",
                "num_samples=100000000",
                *method,
                "data",
                "file=data.json",
                "random",
                "seed={seed}",
            ]
            command = [sys.executable, "-m", "streamstack", "run", "--store", "run.zarr", *flags, "--", *stan, *output]
            began = time.monotonic()
            status = subprocess.run(command, cwd=folder, capture_output=True).returncode
            took, size = time.monotonic() - began, sum(path.stat().st_size for path in Path(folder).rglob("*"))
            print(f"{name}: {took:.1f} seconds, {size / 1e6:.1f} MB, exit status {status}", flush=True)


if __name__ == "__main__":
    Path(sys.argv[2]).mkdir(parents=True, exist_ok=True)
    {"posteriordb": posteriordb, "programs": programs}[sys.argv[1]](*sys.argv[2:])

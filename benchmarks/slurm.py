"""Run the scripts of examples/cluster on a real SLURM, with a time limit of one minute, beside an unbroken run.

It needs CmdStan, dask-jobqueue, and a folder that the nodes share. Each call of Stan is made to wait, so that the run
lasts for several jobs without needing many processors. That changes no draw.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import streamstack as ss
from streamstack_storage.store import files_of

EXAMPLE = Path(__file__).parents[1] / "examples" / "cluster"
SLOW_MODEL = '#!/bin/sh\ncase "$*" in *num_samples=50*) sleep {seconds};; esac\nexec "{model}" "$@"\n'


def prepare(folder, model, seconds):
    shutil.copytree(EXAMPLE, folder)
    (folder / "model").write_text(SLOW_MODEL.format(model=model, seconds=seconds))
    (folder / "model").chmod(0o755)


def run_jobs(folder, commands):
    """Returns the minutes until the queue has no job of this folder."""
    # These take the place of the scripts' own limit and signal.
    environment = {**os.environ, "SBATCH_TIMELIMIT": "1", "SBATCH_SIGNAL": "USR1@10"}
    environment["PATH"] = os.path.dirname(sys.executable) + os.pathsep + environment["PATH"]
    began, empty_looks = time.monotonic(), 0
    for command in commands:
        own = environment if command[0] == "sbatch" else {**os.environ, "PATH": environment["PATH"]}
        with open(folder / "commands.log", "a") as log:
            subprocess.run(command, cwd=folder, env=own, check=True, stdout=log, stderr=log)
    while empty_looks < 2:
        queued = subprocess.run(["squeue", "--noheader", "--format=%Z"], capture_output=True, text=True, check=True)
        empty_looks = 0 if str(folder) in queued.stdout.splitlines() else empty_looks + 1
        time.sleep(3)
    return (time.monotonic() - began) / 60


def describe(store):
    result = ss.stack(store)
    above = result.expectation(lambda p: p["mu"] > 0)
    return (
        f"{result.decision.status}, trusted {result.decision.parameters_trusted}, {len(result.chains)} chains, "
        f"{result.draws.sum()} draws, lpd_loo {result.lpd_loo:.3f}, P(mu > 0) {above:.3f}"
    )


def report(way, folder, minutes, sampler):
    store, alone = ss.Store(folder / "run.zarr"), ss.Store(folder / "unbroken-chains.zarr")
    records = [chain.record for chain in files_of(store).snapshot() if chain.record.draws]
    for record in records:
        ss.run_chain(sampler, alone, record.notes["index"], seed=1, max_draws=record.draws)
    same = sum(np.array_equal(store.read(record.name), alone.read(record.name)) for record in records)
    jobs = [len(record.openings) for record in records]
    print(f"{way}: {describe(store)}")
    print(f"  {minutes:.0f} minutes; a chain drew in {min(jobs)} to {max(jobs)} jobs; faults: {store.verify()}")
    print(f"  {same} of {len(records)} chains equal an unbroken chain of their seed, draw for draw", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=lambda path: Path(path).resolve(), help="a new folder")
    parser.add_argument("ways", nargs="*", default=["job", "array", "dask"])
    parser.add_argument("--draws", default="1000", help="the policy's min_draws")
    arguments = parser.parse_args()
    shutil.copytree(EXAMPLE, home := arguments.folder / "unbroken")
    sampler = ss.stan_sampler(home / "model.stan", home / "data.json")
    ss.run(sampler, home / "run.zarr", ss.Policy(min_draws=int(arguments.draws)), seed=1, workers=1)
    print(f"unbroken: {describe(home / 'run.zarr')}", flush=True)
    least = ["--min-draws", arguments.draws]
    # The seconds that a call of Stan waits, and the commands of the page.
    ways = {
        "job": (3, [["sbatch", "whole_run.sh", *least]]),
        "array": (5, [["sbatch", "--array=0-7", "chain.sh"], ["sbatch", "monitor.sh", *least]]),
        "dask": (9, [[sys.executable, "with_dask.py", "00:01:00", arguments.draws]]),
    }

    def prove(way):
        prepare(folder := arguments.folder / way, home / "model", ways[way][0])
        return run_jobs(folder, ways[way][1])

    with ThreadPoolExecutor() as threads:
        for way, minutes in zip(arguments.ways, threads.map(prove, arguments.ways), strict=True):
            report(way, arguments.folder / way, minutes, sampler)


if __name__ == "__main__":
    main()

"""512 chains of 200 draws and 250 observations through ss.Monitor, in four blocks, against psis_loo of the values."""

import os
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil

import streamstack as ss

CHAINS, DRAWS, OBSERVATIONS, BLOCKS, REPEATS = 512, 200, 250, 4, 5


def blocks(seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=OBSERVATIONS)
    mu = rng.normal(y.mean(), OBSERVATIONS**-0.5, (BLOCKS, CHAINS, DRAWS // BLOCKS))
    return [(-0.5 * (y - one[..., None]) ** 2 - 0.919, {"mu": one}) for one in mu]


def through_monitor(given, store):
    with ss.Monitor(store=store) as monitor:
        for block in given:
            decision = monitor.extend(*block)
        assert decision.converged and monitor.result().decision.parameters_trusted
        return threading.active_count(), len(psutil.Process().open_files())


def seconds(work):
    began = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - began[0], time.process_time() - began[1]


def main():
    given = blocks(0)
    whole = np.concatenate([log_lik for log_lik, _ in given], axis=1)
    pooled, side_by_side = whole.reshape(-1, OBSERVATIONS), np.hstack(whole)
    with tempfile.TemporaryDirectory() as folder:
        threads, open_files = through_monitor(given, f"{folder}/first.zarr")
        files = sum(path.is_file() for path in Path(folder).rglob("*"))
        works = {
            "Monitor with a store": lambda: through_monitor(given, tempfile.mkdtemp(dir=folder)),
            "Monitor without one": lambda: through_monitor(given, None),
            "psis_loo of all draws as one sample": lambda: ss.psis_loo(pooled),
            "psis_loo of each chain, in one call": lambda: ss.psis_loo(side_by_side),
        }
        times = np.min([[seconds(work) for work in works.values()] for _ in range(REPEATS)], axis=0)
    print(f"{os.cpu_count()} cores; {threads} threads, {open_files} open files, {files} files in the store")
    for name, (wall, cpu) in zip(works, times, strict=True):
        print(f"{name}: {wall:.2f} s, {cpu:.2f} s of CPU; the first against it: {(times[0] / (wall, cpu)).round(1)}")


if __name__ == "__main__":
    main()

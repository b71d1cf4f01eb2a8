"""Peak memory and time on data far larger than the `memory` setting. Linux only; needs 25 GB of disk.

python benchmarks/large.py [--chains 4] [stored dask update computed]

Each chain has 4 GB. The default names are all four; those that read the store share one.
"""

import argparse
import multiprocessing
import os
import re
import shutil
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from distributed import Client

import streamstack as ss
from timing import best_times, verdict

CORES = len(os.sched_getaffinity(0))
OBSERVATIONS = 1_000_000
REPEATS = 3


def _load_kernels():
    ss.stack(np.random.default_rng(0).standard_normal((2, 1000, 3000), np.float32))


def _measured(function, *arguments):
    _load_kernels()
    began = time.perf_counter()
    function(*arguments)
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return time.perf_counter() - began, int(peak) * 1024 / 1e9


def _empty_page_cache(path):
    os.sync()
    for file in Path(path).rglob("c.*"):
        with open(file, "rb") as opened:
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def measure(function, path):
    """Seconds and peak resident GB, in a fresh process, with the store out of the page cache."""
    _empty_page_cache(path)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, path).result()


def on_workers(path):
    with Client(n_workers=CORES, threads_per_worker=1, dashboard_address=None) as client:
        client.run(_load_kernels)
        _load_kernels()
        _empty_page_cache(path)
        return best_times({"stack": lambda: ss.stack(path, client=client).lpd_loo}, 1)["stack"]


def _draws(index, observations=OBSERVATIONS):
    rng, y = np.random.default_rng(index), np.random.default_rng(9).standard_normal((2, observations), np.float32)
    for intercept, slope in np.float32(rng.normal([0.1 * index, 0], 0.01, (1000, 2))):
        yield -0.5 * (y[0] - intercept - slope * y[1]) ** 2


def write_chain(path, index):
    with ss.Store(path).writer(f"chain-{index}") as chain:
        chain.record(_draws(index))


def kernel_alone(chains):
    """`psis_loo` on all cores, scaled from a tenth of each chain's observations in memory."""
    pieces = (np.array(list(_draws(index, OBSERVATIONS // 10))) for index in range(chains))
    return 10 * sum(best_times({"kernel": partial(ss.psis_loo, piece)}, 3)["kernel"] for piece in pieces)


def only_read(path):
    """Every file's bytes, on as many threads as the stack gets, into one small buffer and without checksums."""

    def read(file):
        buffer = bytearray(1 << 20)
        with open(file, "rb", buffering=0) as opened:
            while opened.readinto(buffer):
                pass

    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(read, Path(path).rglob("c.*")))


def stack(path):
    return ss.stack(path).lpd_loo


def update(path):
    return ss.Updater(path).update().lpd_loo


def on_demand(path):
    y = np.random.default_rng(0).standard_normal(10_000_000)
    return ss.stack(
        path, log_lik=ss.OnDemand(lambda p, index: -0.5 * (y[index] - p["mu"][:, None]) ** 2, len(y))
    ).lpd_loo


def stored(folder, names, chains):
    if shutil.disk_usage(folder).free < 6e9 * chains:
        raise SystemExit(f"{folder} has less than {6 * chains} GB free; set TMPDIR to a larger disk")
    with ProcessPoolExecutor() as pool:
        list(pool.map(write_chain, [folder] * chains, range(chains)))
    readings, stacks, clustered = [], [], []
    for _ in range(REPEATS):  # in turns, since a virtual disk's speed wanders
        if "stored" in names:
            readings.append(measure(only_read, folder)[0])
        stacks.append(measure(stack, folder))
        if "dask" in names:
            clustered.append(on_workers(folder))
    seconds, peak = np.median(stacks, axis=0)
    print(f"stack of 1,000,000 observations, {4 * chains} GB: {seconds:.1f} s (medians of {REPEATS})")
    verdict("peak GB", peak, at_most=1.5)
    if "stored" in names:
        reading, kernel = np.median(readings), kernel_alone(chains)
        print(f"only reading {reading:.1f} s; the kernel alone {kernel:.1f} s")
        verdict("stack over the longer of the two", seconds / max(reading, kernel), at_most=1.3)
    if "dask" in names:
        print(f"on {CORES} Dask workers of one thread each: {np.median(clustered):.1f} s")
        verdict("over no cluster", np.median(clustered) / seconds, at_most=1.1)
    if "update" in names:  # last, since a stack would load its scores and read no draw
        seconds, peak = measure(update, folder)
        print(f"an Updater's first update: {seconds:.1f} s")
        verdict("peak GB", peak, at_most=1.5)


def computed(folder):
    for index in range(2):
        with ss.Store(folder).writer(f"chain-{index}") as chain:
            chain.extend(None, {"mu": np.random.default_rng(index).normal(index - 0.5, 0.001, 500)})
    seconds, peak = measure(on_demand, folder)
    print(f"10,000,000 observations on demand: {seconds:.0f} s")
    verdict("peak GB", peak, at_most=2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=["stored", "dask", "update", "computed"])
    parser.add_argument("--chains", type=int, default=4)
    parsed = parser.parse_args()
    if set(parsed.names) - {"computed"}:
        with tempfile.TemporaryDirectory() as temporary:
            stored(temporary, parsed.names, parsed.chains)
    if "computed" in parsed.names:
        with tempfile.TemporaryDirectory() as temporary:
            computed(temporary)

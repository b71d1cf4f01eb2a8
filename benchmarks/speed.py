"""Speed, as ratios beside a peer in the same run. Needs ArviZ 0.23, the fastest peer.

python benchmarks/speed.py [--arviz1 PYTHON] [psis update weights append writing scaling idle csv mixture]
"""

import argparse
import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from scipy.special import logsumexp
from threadpoolctl import threadpool_limits

import streamstack as ss
from timing import best_times, clock, verdict

ARVIZ_1 = """
import sys, time, warnings, numpy as np, arviz as az
warnings.simplefilter("ignore")
log_lik = np.load(sys.argv[1])
data = az.from_dict({"posterior": {"x": np.zeros((1, len(log_lik)))}, "log_likelihood": {"y": log_lik[None]}})
began = time.perf_counter()
az.loo(data, pointwise=True, reff=1.0)
print(az.__version__, time.perf_counter() - began)
"""

R_LOO = """
a <- commandArgs(TRUE); x <- matrix(readBin(a[1], "double", file.size(a[1]) / 8), as.integer(a[2]), byrow = TRUE)
seconds <- system.time(suppressWarnings(loo::loo(x, r_eff = rep(1, ncol(x)), cores = 1)))[["elapsed"]]
cat(format(packageVersion("loo")), seconds)
"""


@contextlib.contextmanager
def one_core():
    everything = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(everything)])
    try:
        with threadpool_limits(1):
            yield
    finally:
        os.sched_setaffinity(0, everything)


def regression(draws, observations, seed=0):
    """The log-likelihood of a linear regression with heavy-tailed errors."""
    data, rng = np.random.default_rng(0), np.random.default_rng([1, seed])
    x, y = data.standard_normal((5, observations)), data.standard_t(5, observations)
    sigma = np.exp(rng.normal(0.2, 0.05, (draws, 1)))
    return -0.5 * ((y - rng.normal(0, 0.05, (draws, 5)) @ x) / sigma) ** 2 - np.log(sigma)


def arviz_loo(log_lik):
    import arviz

    data = arviz.from_dict(posterior={"x": np.zeros((1, len(log_lik)))}, log_likelihood={"y": log_lik[None]})
    return lambda: arviz.loo(data, pointwise=True, reff=1.0)


def psis(folder, arguments):
    for shape, aim in (((1000, 20_000), 50), ((4000, 5000), 25)):
        log_lik = regression(*shape)
        peer, output = arviz_loo(log_lik), np.empty(shape)
        difference = abs(peer().loo_i.values - ss.psis_loo(log_lik).elpd_i).max()
        ours = partial(ss.psis_loo, log_lik, threads=1)
        cores = best_times({1: ours, 2: partial(ours, threads=2)}, 20)
        with one_core():
            rivals = {"exp": partial(np.exp, log_lik, out=output), "r_eff auto": partial(ours, "auto")}
            times = best_times({"ours": ours, **rivals}, 20) | best_times({"ArviZ 0.23": peer}, 3)
            alone = times.pop("ours")
            np.save(f"{folder}/matrix.npy", log_lik)
            log_lik.tofile(f"{folder}/matrix")
            others = {"ArviZ": [arguments.arviz1, "-c", ARVIZ_1, f"{folder}/matrix.npy"]} if arguments.arviz1 else {}
            if shutil.which("Rscript"):
                others["R loo"] = ["Rscript", "-e", R_LOO, f"{folder}/matrix", str(shape[0])]
            for name, command in others.items():
                version, seconds = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
                times[f"{name} {version}"] = float(seconds)
        peers = ", ".join(f"{name} {seconds:.3f} s" for name, seconds in times.items())
        print(f"psis_loo {shape}: {alone:.3f} s on one core, {cores[2]:.3f} s on two; {peers}")
        verdict("times ArviZ 0.23", times["ArviZ 0.23"] / alone, at_least=aim)
        verdict("over one np.exp pass", alone / times["exp"], at_most=2.5)
        verdict('r_eff="auto" over the default', times["r_eff auto"] / alone, at_most=3)
        verdict("two cores over one", cores[1] / cores[2], at_least=1.7)
        verdict("largest difference from ArviZ", difference, at_most=1e-9)


def update(folder, _):
    log_lik, store = regression(4500, 10_000), ss.Store(f"{folder}/update.zarr")
    with one_core(), store.writer("a") as chain:
        chain.extend(log_lik[:4000])
        chain.flush()
        updater, times = ss.Updater(store), []
        updater.update()
        for start in range(4000, 4500, 100):
            chain.extend(log_lik[start : start + 100])
            chain.flush()
            times.append(best_times({"update": lambda: updater.update().lpd_loo}, 1)["update"])
        peer = best_times({"peer": arviz_loo(log_lik[:4100])}, 2)["peer"]
    print(f"update by 100 draws: {np.median(times):.3f} s (median of 5); ArviZ's loo again {peer:.2f} s")
    verdict("times ArviZ 0.23", peer / np.median(times), at_least=40)


def arviz_weights(lpd):
    """ArviZ's own SLSQP, reached through `compare` with the scores ready made."""
    import arviz
    import xarray

    template = arviz_loo(regression(100, 4))()
    fits = {}
    for chain, column in enumerate(lpd.T):
        fits[chain] = template.copy()
        fits[chain]["elpd_loo"], fits[chain]["loo_i"] = column.sum(), xarray.DataArray(column)
    return arviz.compare(fits, method="stacking")["weight"].sort_index().to_numpy(float)


def weights(*_):
    for observations, chains in ((100_000, 50), (20_000, 300)):
        # Each chain is a normal density at its own place, and the data are wider than any.
        rng = np.random.default_rng(0)
        lpd = -0.5 * (rng.normal(0, 2, (observations, 1)) - rng.normal(0, 2, chains)) ** 2
        with one_core():
            start = np.append(ss.stacking_weights(lpd[:, :-1]).weights, 0)
            starts = {"cold": None, "warm": start}
            times = best_times({k: lambda x=lpd, v=v: ss.stacking_weights(x, start=v) for k, v in starts.items()}, 7)
            began = time.perf_counter()
            theirs = arviz_weights(lpd)
            peer = time.perf_counter() - began
        gain = ss.stacking_weights(lpd, prior=1).lpd - logsumexp(lpd, b=theirs / theirs.sum(), axis=1).sum()
        print(
            f"weights {observations} by {chains}: cold {times['cold']:.3f} s, warm {times['warm']:.3f} s; ArviZ "
            f"{peer:.1f} s"
        )
        verdict("times ArviZ's SLSQP", peer / times["cold"], at_least=5)
        verdict("nats above ArviZ's objective", gain, at_least=0)
        verdict("warm over cold", times["warm"] / times["cold"], at_most=0.5)


def append(folder, _):
    import zarr

    draw = np.random.default_rng(0).standard_normal(1000)
    array = zarr.create_array(f"{folder}/peer.zarr", shape=(0, 1000), chunks=(128, 1000), dtype="f8")
    with ss.Store(f"{folder}/append.zarr").writer("a") as chain:
        ours = best_times({"ours": lambda: [_record(chain, draw) for _ in range(128)]}, 3)["ours"] / 128
    peer = best_times({"peer": lambda: [array.append(draw[None]) for _ in range(128)]}, 3)["peer"] / 128
    print(f"append: {ours * 1e6:.0f} µs with should_stop; zarr.Array.append {peer * 1e3:.2f} ms")
    verdict("times zarr.Array.append", peer / ours, at_least=50)


def _record(chain, draw):
    chain.append(draw, {"mu": 1.0})
    return chain.should_stop


def writing(folder, _):
    draw, steps = np.random.default_rng(0).standard_normal(1000), 20_000

    def seconds(after_each, draws):
        began = clock()
        for _ in range(draws):
            total = 0
            for step in range(steps):  # pure Python holds the GIL, which is the worst case
                total += step
            after_each()
        return clock() - began

    steps, slowdowns = int(steps * 0.1 / min(seconds(int, 100) for _ in range(5))), []
    with ss.Store(f"{folder}/writing.zarr").writer("a") as chain:
        record, before = partial(_record, chain, draw), seconds(int, 1000)
        for _ in range(11):
            seconds(record, 1000)  # until commits are under way, as they are in all but a run's first second
            busy = seconds(record, 2000)
            chain.flush()
            after = seconds(int, 1000)
            slowdowns.append(100 * (busy / (before + after) - 1))
            before = after
    low, median, high = np.percentile(slowdowns, [25, 50, 75])
    print(f"a sampler of 1 ms a draw, with 1,000 observations: the quartiles of 11 turns are {low:.1f} and {high:.1f}%")
    verdict("slower while writing, %", median, at_most=3)


def scaling(*_):
    def chains(count, draws, observations):
        sources = [regression(draws, observations, seed) for seed in range(count)]
        return lambda: ss.stack(sources, "uniform")

    sizes = {"observations": (3, 500, 2000), "draws": (3, 500, 2000), "chains": (30, 500, 1000)}
    print("PSIS time of ss.stack at ten times the size")
    for axis, (name, size) in zip((2, 1, 0), sizes.items(), strict=True):
        larger = [side * 10 if index == axis else side for index, side in enumerate(size)]
        with one_core():
            times = best_times({"small": chains(*size), "large": chains(*larger)})
        verdict(f"{name}, {size[axis]} to {larger[axis]}", times["large"] / times["small"], at_most=12)


def idle(folder, _):
    store = ss.Store(f"{folder}/idle.zarr")
    for index in range(300):
        with store.writer(f"chain-{index}") as chain:
            chain.extend(regression(100, 1000, index))
    updater = ss.Updater(store)
    updater.update()
    for chunk in (
        os.path.join(root, name) for root, _, names in os.walk(store.path) for name in names if name[:2] == "c."
    ):
        os.unlink(chunk)  # any read of a draw would now raise
    print("an update with nothing new, 300 chains")
    verdict("seconds", best_times({"idle": updater.update})["idle"], at_most=0.3)


def csv(folder, _):
    import pandas

    from streamstack.chains.settings import Settings
    from streamstack.readers.load import load_chains

    path, log_lik = f"{folder}/stan.csv", regression(4400, 5000)
    header = "# stan_version_major = 2\n" + ",".join(f"log_lik.{i + 1}" for i in range(5000))
    np.savetxt(path, log_lik, "%.6g", ",", header=header, comments="")
    readers = {
        "ours": lambda: load_chains(path, Settings(memory="64MB"), None),
        "pandas": lambda: pandas.read_csv(path, comment="#"),
    }
    times = best_times(readers, 3)
    tracemalloc.start()
    (chain,) = readers["ours"]()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.allclose(chain.log_lik.read(slice(0, 4400), slice(0, 5000)), log_lik, rtol=1e-5)
    print(f"a {os.path.getsize(path) / 1e6:.0f} MB Stan CSV: {times['ours']:.2f} s; pandas {times['pandas']:.2f} s")
    verdict("times pandas.read_csv", times["pandas"] / times["ours"], at_least=1)
    verdict("MB allocated at memory=64MB", peak / 1e6, at_most=64)


def _scikit_learn_draw(y, seed):
    from sklearn.mixture import GaussianMixture

    rng = np.random.default_rng(seed)
    sample = rng.choice(y, len(y))[:, None]
    with threadpool_limits(1):
        for _ in range(10):
            start = {"weights_init": rng.dirichlet(np.ones(3)), "means_init": rng.uniform(-2, 6, (3, 1))}
            start |= {"precisions_init": rng.standard_exponential((3, 1)), "init_params": "random_from_data"}
            GaussianMixture(3, covariance_type="diag", tol=1e-6, max_iter=5000, **start).fit(sample)


def mixture(*_):
    from joblib import Parallel, delayed

    sys.path.insert(0, os.path.join(os.path.dirname(__file__), "..", "examples"))
    from bootstrap_mixture import bootstrap, simulate

    y, sampled = simulate(np.random.default_rng(0), 1000), 40
    bootstrap(y, 4, 0)
    ours = best_times({"ours": lambda: bootstrap(y, 2000, 0)}, 1)["ours"]
    with Parallel(n_jobs=-1) as parallel:
        parallel(delayed(_scikit_learn_draw)(y[:50], seed) for seed in range(4))
        loop = {"peer": lambda: parallel(delayed(_scikit_learn_draw)(y, seed) for seed in range(sampled))}
        peer = best_times(loop, 1)["peer"] * 2000 / sampled
    print(f"posterior bootstrap of the mixture: {ours:.1f} s; scikit-learn {peer:.0f} s, scaled from {sampled} draws")
    verdict("times scikit-learn", peer / ours, at_least=10)


BENCHMARKS = {
    function.__name__: function for function in (psis, update, weights, append, writing, scaling, idle, csv, mixture)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(BENCHMARKS))
    parser.add_argument("--arviz1", metavar="PYTHON", help="an interpreter that has ArviZ 1, to time beside")
    parsed = parser.parse_args()
    warnings.simplefilter("ignore")
    for benchmark in parsed.names:
        with tempfile.TemporaryDirectory() as temporary:
            BENCHMARKS[benchmark](temporary, parsed)

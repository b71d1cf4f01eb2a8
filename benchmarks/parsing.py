"""CPU seconds to read clean inputs, and to stack stopped traces. Run it in two checkouts to compare them."""

import tempfile
import time

import numpy as np
import pandas
import zarr

import streamstack as ss
from streamstack.chains.settings import Settings
from streamstack.readers.load import load_chains


def cpu_seconds(function, *arguments, **options):
    times = []
    for _ in range(5):
        start = time.process_time()
        function(*arguments, **options)
        times.append(time.process_time() - start)
    return min(times)


def stopped_traces(folder):
    """nutpie makes its Zarr arrays at their planned length, and leaves the chunks that it did not reach unwritten."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=30)
    computed = ss.OnDemand(lambda params, index: -0.5 * (y[index] - params["mu"][:, None]) ** 2, len(y))
    print(f"\n{'draws':>6}{'planned':>10}{'stored':>10}{'on demand':>12}")
    for draws, planned in ((500, 500), (500, 50_000), (500, 5_000_000), (2000, 200_000)):
        path, mu = f"{folder}/{draws}-{planned}.zarr", rng.normal(y.mean(), 0.2, (2, draws))
        posterior = zarr.open_group(path, mode="w").create_group("posterior")
        for name, values in (("mu", mu), ("log_lik", -0.5 * (y - mu[..., None]) ** 2)):
            dims, inner = ["chain", "draw", "observation"][: values.ndim], values.shape[2:]
            layout = {"shape": (2, planned, *inner), "chunks": (1, 100, *inner), "dimension_names": dims}
            posterior.create_array(name, dtype="f8", fill_value=np.nan, **layout)[:, :draws] = values
        stored, on_demand = (cpu_seconds(ss.stack, path, log_lik=log_lik) for log_lik in (None, computed))
        print(f"{draws:>6}{planned:>10}{stored:>8.2f} s{on_demand:>10.2f} s")


def clean_inputs(folder):
    rng = np.random.default_rng(0)
    sources = {}
    for draws, observations in ((2000, 2000), (100, 40_000), (200_000, 20)):
        log_lik = rng.normal(-rng.exponential(1, observations) - 1, 0.1, (draws, observations))
        names = ",".join(f"log_lik.{i + 1}" for i in range(observations))
        for kind, comment in (("Stan", "# stan_version_major = 2\n"), ("plain", "")):
            path = sources[f"{kind} CSV, {draws} x {observations}"] = f"{folder}/{kind}-{draws}.csv"
            np.savetxt(path, log_lik, "%.6g", ",", header=comment + names, comments="")
    log_lik = rng.normal(-rng.exponential(1, 1000) - 1, 0.1, (8, 1000, 1000))
    sources["8 frames, 1000 x 1000"] = [pandas.DataFrame(chain).add_prefix("log_lik.") for chain in log_lik]
    sources["8 plain frames, 1000 x 1000"] = list(map(pandas.DataFrame, log_lik))
    sources["an array, 8 x 1000 x 1000"] = log_lik
    for name, source in sources.items():
        print(f"{name:<32}{cpu_seconds(load_chains, source, Settings(), None):.3f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        clean_inputs(temporary)
        stopped_traces(temporary)

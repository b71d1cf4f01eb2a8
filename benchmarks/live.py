"""What users wait for around the kernel, as ratios within one run.

python benchmarks/live.py [--data FOLDER] [first_update late_update chains first_command]
"""

import argparse
import contextlib
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import streamstack as ss
from speed import regression
from streamstack.chains.settings import Settings
from streamstack.monitor import rule
from streamstack.monitor.figures import Figures
from streamstack.monitor.state import Evidence, State
from streamstack.monitor.stragglers import ChainState
from streamstack.updater.store_updater import StoreUpdater
from streamstack_storage.store import files_of
from timing import best_times, clock, verdict


def first_update(folder, _):
    for chain in range(4):
        with ss.Store(folder).writer(f"chain-{chain}") as writer:
            writer.extend(regression(1000, 50_000, chain))
    times = {"stack": [], "update": []}
    for _ in range(7):
        shutil.rmtree(f"{folder}/cache", ignore_errors=True)
        os.sync()
        once = best_times({"stack": lambda: ss.stack(folder), "update": lambda: ss.Updater(folder).update()}, 1)
        for name, seconds in once.items():
            times[name].append(seconds)
    stack, update = map(min, times.values())
    print(f"4 chains, 1,000 draws, 50,000 observations: first update {update:.2f} s; stack {stack:.2f} s")
    verdict("first update over stack", update / stack, at_most=1.5)


def _markov_chain(draws, observations, correlation, seed):
    """A regression's log-likelihood, under AR(1) draws that start far away."""
    data, rng = np.random.default_rng(0), np.random.default_rng([1, seed])
    x, y = data.standard_normal((5, observations)), data.standard_normal(observations)
    beta = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.standard_normal((draws, 5)), axis=0)
    beta[:40] += np.linspace(30, 0, 40)[:, None]
    return -0.5 * (y - (x @ y / observations + beta / np.sqrt(observations)) @ x) ** 2


def late_update(folder, _):
    """The mean of 25 updates, so that work which falls due now and then is counted too."""
    for observations, correlation in ((100, 0.5), (100, 0.98), (1000, 0.5)):
        runs, times = {}, {2000: [], 100_000: []}
        with contextlib.ExitStack() as writers:
            for length in times:
                store, coming = ss.Store(f"{folder}/{length}.zarr"), {}
                for chain in range(2):
                    log_lik = _markov_chain(length + 26 * 20, observations, correlation, chain)
                    writer = writers.enter_context(store.writer(f"chain-{chain}"))
                    writer.extend(log_lik[:length])
                    writer.flush()
                    coming[writer] = log_lik[length:].copy()
                runs[length] = ss.Updater(store, discard="auto"), coming
                assert runs[length][0].update().discarded.all()
            for start in range(0, 26 * 20, 20):
                for length, (updater, coming) in runs.items():
                    for writer, log_lik in coming.items():
                        writer.extend(log_lik[start : start + 20])
                        writer.flush()
                    began = clock()
                    assert updater.update().ess > 0
                    times[length].append(clock() - began)
        early, late = (np.mean(seconds[1:]) for seconds in times.values())  # the first loads the kernels
        print(
            f"20 new draws in 2 chains of {observations} observations, autocorrelation {correlation}: "
            f"{early * 1e3:.1f} ms after 2,000, {late * 1e3:.1f} ms after 100,000"
        )
        verdict("late over early", late / early, at_most=7)
        for length in times:
            shutil.rmtree(f"{folder}/{length}.zarr")


def _many_chains(path, count, apart):
    rng = np.random.default_rng(0)
    y, store = rng.normal(0, 3, 1000), ss.Store(path)
    for chain in range(count):
        mu = rng.normal(rng.normal(0, 3) if apart else 0, 0.01, 200)
        with store.writer(f"chain-{chain}") as writer:
            writer.extend(np.float32(-0.5 * (y - mu[:, None]) ** 2), {"mu": mu})
    return store


def _decision_seconds(store):
    """The weights and the rule, once the chains are scored."""
    policy, updater, snapshot = ss.Policy(max_chains=2000), StoreUpdater(store, Settings()), files_of(store).snapshot()
    chains = tuple(ChainState(chain.record.name, chain.record.draws, True) for chain in snapshot)
    state, floors = State.opening(policy, 50, 0.0), itertools.count(50)

    def decide():  # a new floor keeps the updater from returning its last stack
        rule.step(state, Evidence(chains, Figures(updater.update(snapshot, next(floors), earlier=True), policy)), 0.0)

    return best_times({"decision": decide}, 4)["decision"]


def _report_over_stack(store, path):
    results = []
    steps = {"stack": lambda: results.append(ss.stack(store)), "report": lambda: ss.write_report(results.pop(), path)}
    times = best_times(steps, 2)
    print(f"  report {times['report']:.1f} s; stack {times['stack']:.1f} s")
    return times["report"] / times["stack"]


def chains(folder, _):
    for apart in (False, True):
        print("chains at scattered places" if apart else "chains of one mode")
        stores = {count: _many_chains(f"{folder}/{count}.zarr", count, apart) for count in (30, 100, 300, 1000)}
        ratio = _report_over_stack(stores[1000], f"{folder}/report.html")
        verdict("report over stack, at 1,000 chains", ratio, at_most=5)
        seconds = {count: _decision_seconds(store) for count, store in stores.items()}
        print("  a decision: " + ", ".join(f"{time:.3f} s at {count} chains" for count, time in seconds.items()))
        for count in (30, 100):
            verdict(f"{10 * count} chains over {count}", seconds[10 * count] / seconds[count], at_most=15)
        for store in stores.values():
            shutil.rmtree(store.path)


def first_command(folder, data):
    files = sorted(map(str, Path(data).glob("stan-cauchy/*.csv"))) if data else []
    for chain in range(0 if files else 8):
        files.append(f"{folder}/{chain}.csv")
        header = ",".join(f"log_lik.{i + 1}" for i in range(100))
        np.savetxt(files[-1], regression(500, 100, chain), "%.6g", ",", header=header, comments="")
    environment = {**os.environ, "NUMBA_CACHE_DIR": f"{folder}/empty"}

    def command():
        subprocess.run(
            [sys.executable, "-m", "streamstack", "stack", *files],
            env=environment,
            check=True,
            stdout=subprocess.DEVNULL,
        )

    first, second = best_times({"first": command, "second": command}, 1).values()
    print(f"streamstack stack of {len(files)} Stan files, with no compiled kernel: {first:.2f} s; again {second:.2f} s")
    verdict("first over second", first / second, at_most=5)


BENCHMARKS = {function.__name__: function for function in (first_update, late_update, chains, first_command)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(BENCHMARKS))
    parser.add_argument("--data", metavar="FOLDER", help="the public data, in place of simulated data")
    parsed = parser.parse_args()
    warnings.simplefilter("ignore")
    for benchmark in parsed.names:
        with tempfile.TemporaryDirectory() as temporary:
            BENCHMARKS[benchmark](temporary, parsed.data)

"""Kill runs, cut them into jobs, and time their checkpoints, with each sampler's real library.

python benchmarks/checkpoints.py kills SAMPLER... [--kills N]
python benchmarks/checkpoints.py jobs SAMPLER...
python benchmarks/checkpoints.py overhead SAMPLER... [--seconds N]

The samplers are those of checkpoint_samplers.py. `overhead` also has `large`, whose state is 100 MB.
Jobs are forked from this process where that is safe, so a kill costs no imports.
"""

import argparse
import contextlib
import gc
import importlib
import logging
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import streamstack as ss
from checkpoint_samplers import SAMPLERS, Y, counted, note_step
from streamstack.runs.cluster import LocalWorkers
from streamstack.runs.progress import Progress
from streamstack_storage.store import files_of
from streamstack_storage.writer import ManagedWriter

PROCESSES = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
CHAINS, WARM_UP, DRAWS = 2, 300, 300
# The steps of a chain, where a step is not one iteration.
STEPS = {"numpyro": 200, "blackjax": 200, "emcee": 450}
# tomotopy hides its random state.
REPEATS = SAMPLERS.keys() - {"tomotopy"}


def job(name, folder, log, seed, seconds_of_work, max_seconds=None, interval=60):
    os.environ["STEP_LOG"] = str(log)
    warnings.simplefilter("ignore")
    # The check of a PyTorch loop makes an epoch that is no step of a chain.
    options = {"after_epoch": note_step} if name == "torch" else {}
    sampler = counted(SAMPLERS[name](warmup=WARM_UP, **options), seconds_of_work / STEPS.get(name, WARM_UP + DRAWS))
    sampler.runs_in_forks = True
    policy = ss.Policy(min_chains=CHAINS, max_chains=CHAINS, min_draws=DRAWS, max_draws=DRAWS, max_seconds=max_seconds)
    try:
        result = ss.run(sampler, folder, policy, seed, workers=1, checkpoint_seconds=interval)
    except ss.InputError as error:
        if "There is no result" not in str(error):
            raise
        sys.exit(3)
    if result.decision.status != "out_of_time" and min(result.draws + result.discarded) < DRAWS:
        print(f"  {name}, seed {seed}: a chain is short. {result.decision.reason}", *result.warnings, flush=True)
    for warning in result.warnings:
        if "checkpoint" in warning or "no longer repeats" in warning or "other draws" in warning:
            print(f"  {name}, seed {seed}: {warning}", flush=True)
    sys.exit(3 if result.decision.status == "out_of_time" else 0)


def started(*arguments, **options):
    process = PROCESSES.Process(target=job, args=arguments, kwargs=options)
    process.start()
    return process


def status_of(process):
    process.join()
    assert process.exitcode in (0, 3), f"a job ended with status {process.exitcode}"
    return process.exitcode


def steps_in(log, of_chains=True):
    """(chain, step, time) rows. Those of chain -1 are a PyTorch loop's epochs."""
    rows = np.array([line.split() for line in log.read_text().splitlines()] if log.exists() else [], float)
    rows = rows.reshape(-1, 3)
    return rows[rows[:, 0] >= 0] if of_chains else rows


def count_steps(logs):
    chains = np.concatenate([steps_in(log, of_chains=False)[:, 0] for log in logs])
    return int((chains < 0).sum() or len(chains))


def all_draws(folder):
    chains = files_of(ss.Store(folder)).snapshot()
    return {(c.record.name, name): array.values() for c in chains for name, array in c.arrays().items()}


def differences(name, folder, whole):
    found, expected = all_draws(folder), all_draws(whole)
    faults = ss.Store(folder).verify()
    if {key: values.shape for key, values in found.items()} != {key: values.shape for key, values in expected.items()}:
        lengths = [{key[0]: len(values) for key, values in one.items()} for one in (found, expected)]
        return [*faults, "the lengths are {}, and {} in the unbroken run".format(*lengths)]
    if name in REPEATS:
        return faults + [f"other {key}" for key in found if not np.array_equal(found[key], expected[key], True)]
    return faults + [f"a draw twice in {key}" for key, values in found.items() if _has_twins(key, values)]


def _has_twins(key, values):
    return key[1] == "log_lik" and len(np.unique(values, axis=0)) < len(values)


def wasted_seconds(logs):
    """For each job but the last, the longest time that a chain spent on steps which a later job made again."""
    jobs = [steps_in(log) for log in logs]
    for number, rows in enumerate(jobs[:-1]):
        spans = [0.0]
        for chain in range(CHAINS):
            own = rows[rows[:, 0] == chain][1:]  # the first may be the step that the job's check repeats
            lost = np.flatnonzero(own[:, 1] >= _first_of_runs(jobs[number + 1 :], chain))
            if len(lost):
                spans.append(own[-1, 2] - own[max(0, lost[0] - 1), 2])
        yield max(spans)


def _first_of_runs(jobs, chain):
    """The step at which the chain next went on."""
    for rows in jobs:
        steps = rows[rows[:, 0] == chain, 1]
        if len(steps) > 1:
            return steps[1] - 1
    return np.inf


def kills(name, count, rng):
    work, interval = (4.0, 0.25) if name == "plain" else (10.0, 1.0)
    moments, runs, faults, waste = Counter(), 0, [], [0.0]
    while moments.total() < count:
        with tempfile.TemporaryDirectory() as temporary:
            folder, seed, logs = Path(temporary), int(rng.integers(2**31)), []
            status_of(started(name, folder / "whole", folder / "whole.log", seed, 0))
            at_steps = iter(np.sort(rng.uniform(1, 0.95 * STEPS.get(name, WARM_UP + DRAWS), count - moments.total())))
            while True:
                logs.append(folder / f"{len(logs)}.log")
                process = started(name, folder / "cut", logs[-1], seed, work, interval=interval)
                if moments.total() >= count:
                    status_of(process)
                    break
                if name != "plain":  # its few kills are spread over its steps
                    _await_step(process, logs[-1], next(at_steps, np.inf))
                elif rng.random() < 0.9:  # the others meet the job as it opens the store and checks the sampler
                    _await_step(process, logs[-1], 0)
                process.join(rng.uniform(0, 0.6 if name == "plain" else 0.1))
                process.kill()
                process.join()
                if process.exitcode >= 0:
                    status_of(process)
                    break
                moments[_moment(folder / "cut", logs[-1])] += 1
            runs += 1
            faults += [f"seed {seed}: {fault}" for fault in differences(name, folder / "cut", folder / "whole")]
            waste += wasted_seconds(logs)
    same = "equal to unbroken runs" if name in REPEATS else "of the right length, with no draw twice"
    print(
        f"{name}: {moments.total()} kills ({', '.join(f'{n} {when}' for when, n in moments.most_common())}) in {runs} "
        f"runs; {f'{len(faults)} faults' if faults else f'all {same}'}; a kill wasted at most {max(waste):.2f} s, "
        f"with checkpoint_seconds={interval}",
        *faults,
        sep="\n  ",
        flush=True,
    )
    return bool(faults)


def _await_step(process, log, step):
    """The first step in a log may be the one that the job's check repeats."""
    while process.is_alive() and not (steps_in(log)[1:, 1] >= step).any():
        time.sleep(0.02)


def _moment(folder, log):
    if not log.exists():
        return "before a step"
    lengths = [chain.record.draws for chain in files_of(ss.Store(folder)).snapshot()]
    return "in sampling" if any(lengths) else "in warm-up"


def jobs(name, rng, work=20.0):
    """Each job gets the time that it needs to start, and a tenth of the work."""
    with tempfile.TemporaryDirectory() as temporary:
        folder, seed, logs = Path(temporary), int(rng.integers(2**31)), []
        status_of(started(name, folder / "whole", folder / "whole.log", seed, work))
        times = steps_in(folder / "whole.log")[:, 2]
        began = next(files_of(ss.Store(folder / "whole")).control.history())["time"]
        limit, status = times.min() - began + np.ptp(times) / 10, 3
        while status:
            logs.append(folder / f"{len(logs)}.log")
            status = status_of(started(name, folder / "cut", logs[-1], seed, work, limit))
            limit *= 1 if len(steps_in(logs[-1])) > 1 else 1.5  # the machine has become busier
        one, cut = count_steps([folder / "whole.log"]), count_steps(logs)
        faults = differences(name, folder / "cut", folder / "whole")
    print(f"{name}: {cut} steps in {len(logs)} jobs, and {one} in one: {cut / one:.3f} times", *faults, flush=True)
    return bool(faults)


def large():
    def sampler(rng, state):
        if not state:
            state["weights"] = rng.standard_normal(12_500_000)
        while True:
            state["weights"][rng.integers(12_500_000, size=100_000)] = rng.standard_normal(100_000)
            yield -0.125 * (Y - 3 - 0.4 * rng.standard_normal()) ** 2

    return sampler


@contextlib.contextmanager
def timing(kind, method, spent):
    """Add each call's time on the processor, and on the clock, to `spent`."""
    original = getattr(kind, method)

    def timed(*arguments, **options):
        processor, clock = time.thread_time(), time.perf_counter()
        try:
            return original(*arguments, **options)
        finally:
            spent.append((time.thread_time() - processor, time.perf_counter() - clock))

    setattr(kind, method, timed)
    try:
        yield
    finally:
        setattr(kind, method, original)


def overhead(name, seconds):
    """One chain runs flat out, with the default interval. The copying holds it up, and the writing runs beside it."""
    from distributed import Client, LocalCluster

    sampler, copies, writes = large() if name == "large" else SAMPLERS[name](), [], []
    policy = ss.Policy(min_chains=1, max_chains=1, min_draws=10**9, max_seconds=seconds)
    options = {"n_workers": 1, "processes": False, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        client = stack.enter_context(Client(stack.enter_context(LocalCluster(protocol="tcp", **options))))
        stack.enter_context(timing(Progress, "checkpoint", copies))
        stack.enter_context(timing(ManagedWriter, "write_checkpoint", writes))
        ss.run(sampler, folder, policy, 1, client, interval=seconds)
    (copying, held_up), (writing, _) = np.sum(copies, axis=0), np.sum(writes, axis=0)
    print(
        f"{name}: {len(writes)} checkpoints in {seconds:g} s took {copying + writing:.3f} s of processor time, "
        f"{(copying + writing) / seconds:.3%} of the run, and held the chain up for {held_up:.3f} s",
        flush=True,
    )
    return False


def modules_of_a_cluster():
    LocalWorkers(1).close()
    return ["streamstack.api.live", "dask.threaded", *sys.modules]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiment", choices=["kills", "jobs", "overhead"])
    parser.add_argument("samplers", nargs="+", choices=[*SAMPLERS, "large"])
    parser.add_argument("--kills", type=int, help="by default 1,000 for plain, and 10 for the others")
    parser.add_argument("--seed", type=int)
    parser.add_argument("--seconds", type=float, default=300)
    arguments, failed = parser.parse_args(), False
    rng = np.random.default_rng(arguments.seed)
    logging.disable(logging.INFO)
    with PROCESSES.Pool(1) as pool:
        for module in pool.apply(modules_of_a_cluster):
            with contextlib.suppress(ImportError):
                importlib.import_module(module)
    gc.freeze()  # a collection in a job would copy all of this process's memory
    for name in arguments.samplers:
        if arguments.experiment == "kills":
            failed |= kills(name, arguments.kills or (1000 if name == "plain" else 10), rng)
        else:
            failed |= jobs(name, rng) if arguments.experiment == "jobs" else overhead(name, arguments.seconds)
    return failed


if __name__ == "__main__":
    sys.exit(main())

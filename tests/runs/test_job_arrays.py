"""Chains as the jobs of a queue, and the monitor that waits for them."""

import signal
import sys
import threading

import numpy as np
import pytest

import streamstack as ss
from checkpoint_samplers import plain
from streamstack.monitor.job_queue import is_between_jobs
from streamstack.stats.repeats import own_repeat
from streamstack_storage.store import files_of
from support import bimodal, bimodal_sampler, cauchy, fill, python, states, streamstack, total_draws, wait_until

JOB = """
    import sys, time, numpy as np, streamstack as ss
    y = np.resize([-10.0, 10.0], 60)
    def sampler(rng, state):
        state.setdefault("mu", 10.0)
        while True:
            time.sleep(0.002)
            state["mu"] = 10 + 0.3 * (state["mu"] - 10) + rng.normal(0, 0.1)
            yield -np.log1p((y - state["mu"]) ** 2), {"mu": state["mu"]}
    print(ss.run_chain(sampler, sys.argv[1], int(sys.argv[2]), seed=1, max_draws=int(sys.argv[3])))
"""


def around(centre):
    def sampler(rng):
        while True:
            yield cauchy(mu := rng.normal(centre, 0.2)), {"mu": mu}

    return sampler


@pytest.mark.parametrize("sampler", [plain(), bimodal_sampler], ids=["with state", "replayed"])
def test_repeated_jobs_give_the_chains_of_a_managed_run(store, tmp_path, threads, sampler):
    managed, policy = ss.Store(tmp_path / "managed.zarr"), ss.Policy(max_chains=2, min_draws=150, max_draws=150)
    ss.run(sampler, managed, policy, 4, threads)
    for length in (60, 60, 30, 110):
        assert ss.run_chain(sampler, store, 1, seed=4, max_draws=length) == "out_of_draws"
    ss.run_chain(sampler, store, 0, max_draws=150)  # it takes the store's seed
    assert total_draws(store) == 260
    result = ss.run(sampler, store, policy, client=threads)
    assert all(np.array_equal(store.read(name), managed.read(name)) for name in managed.chains())
    assert not any("be told" in warning for warning in result.warnings)


def test_a_job_that_is_signalled_killed_or_doubled_neither_loses_nor_repeats_a_draw(store, tmp_path):
    for number in (signal.SIGTERM, signal.SIGKILL):
        before = total_draws(store)
        with python(JOB, store.path, 7, 10**6) as job:
            wait_until(lambda least=before: total_draws(store) > least)
            with pytest.raises(ss.StoreBusyError):
                store.writer("chain-7")
            job.send_signal(number)
            assert job.communicate()[0] == "interrupted\n" * (number == signal.SIGTERM)
    length, whole = total_draws(store) + 20, ss.Store(tmp_path / "whole.zarr")
    for job in [python(JOB, path, 7, length) for path in (store.path, whole.path)]:
        assert job.communicate()[0] == "out_of_draws\n"
    assert np.array_equal(store.read("chain-7"), whole.read("chain-7")) and total_draws(store) == length


def test_a_job_says_why_it_ended(store):
    def short(rng, resume=None):
        yield from [cauchy(10.0), cauchy(10.1)]

    assert [ss.run_chain(short, store, 0) for _ in range(2)] == ["ended"] * 2 and total_draws(store) == 2
    assert ss.run_chain(short, store, 1, max_seconds=1e-9) == "out_of_time"
    store.request_stop()
    assert ss.run_chain(short, store, 2) == "stopped" and store.chains() == ["chain-0", "chain-1"]


def test_a_job_of_other_data_is_refused_or_doubted(store):
    ss.run_chain(around(10), store, 0, max_draws=60)
    with pytest.raises(ss.InputError, match=r"may have changed.*name a new store\. "):
        ss.run_chain(around(-10), store, 0, max_draws=120)
    with pytest.warns(UserWarning, match="not the same in all jobs"):
        ss.run_chain(around(-10), store, 1, max_draws=60)
    assert any("not the same in all jobs" in warning for warning in ss.stack(store).warnings)
    with store.writer("chain-2") as chain:
        chain.append(cauchy(1.0))
    with pytest.raises(ss.InputError, match="not made by run_chain"):
        ss.run_chain(around(10), store, 2)


def watching(store, *arguments, **options):
    """Returns the reasons so far, and a function that waits for the result."""
    reasons, results = [], []

    def watch():
        results.append(ss.watch(store, *arguments, interval=0.05, on_update=note, **options))

    def note(result):
        reasons.append(result.decision.reason)

    (thread := threading.Thread(target=watch, daemon=True)).start()
    return reasons, lambda: (thread.join(120), results[0])[1]


def test_watch_waits_for_queued_jobs_and_for_one_between_two_jobs(store):
    mu, log_lik = bimodal(draws=400, centres=(10, 10, -10, -10))
    fill(store, log_lik[:2], mu=mu[:2])
    ss.run_chain(around(10), store, 9, max_seconds=1e-9)
    reasons, result = watching(store, expect=5)
    wait_until(lambda: any("Waiting for chain-9, job 4 of 5, job 5 of 5" in reason for reason in reasons))
    for task in (2, 3):
        with store.writer(f"task-{task}") as chain:
            chain.extend(log_lik[task], {"mu": mu[task]})
    wait_until(lambda: any("Waiting for chain-9." in reason for reason in reasons))
    ss.run_chain(around(10), store, 9, max_draws=400)
    assert result().decision.converged and result().expectation(lambda p: p["mu"] > 0) == pytest.approx(2 / 3, abs=0.05)


def test_a_monitor_out_of_time_stops_running_jobs_but_not_the_next_ones(store):
    with python(JOB, store.path, 0, 10**6) as job:
        wait_until(lambda: total_draws(store) > 50)
        streamstack(
            "watch", store.path, "--min-draws", 10**6, "--max-seconds", 0.5, "--unfinished-status", 99, status=99
        )
        assert job.communicate()[0] == "out_of_time\n"
    length = total_draws(store) + 30
    assert python(JOB, store.path, 0, length).communicate()[0] == "out_of_draws\n"
    with store.writer("own") as chain:
        assert not chain.should_stop


def test_the_unfinished_status_is_only_for_a_run_that_can_go_on(store):
    streamstack("watch", store.path, "--max-seconds", 0.1, "--unfinished-status", 75, status=75)
    fill(store, bimodal(draws=60)[1])
    streamstack("watch", store.path, "--unfinished-status", 75)
    ss.run_chain(around(10), store, 9, max_seconds=1e-9)
    streamstack("watch", store.path, "--unfinished-status", 75, status=75)


def test_watch_submits_each_chain_once_across_its_own_restarts(store, tmp_path):
    queue = tmp_path / "a queue; $(x)"
    queue.mkdir()
    command = [sys.executable, "-S", "-c", "import sys; open(sys.argv[1], 'a').write('x')", f"{queue}/{{index}}"]
    policy = ss.Policy(min_chains=3, max_seconds=0.3)
    for _ in range(2):
        with pytest.raises(ss.InputError, match="There is no result"):
            ss.watch(store, policy, submit=command, interval=0.05)
    wait_until(lambda: len(list(queue.iterdir())) == 3)
    reasons, result = watching(store, ss.Policy(min_chains=5), submit=command)
    wait_until(lambda: len(list(queue.iterdir())) == 5)
    for index in range(5):
        ss.run_chain(around(10), store, index, seed=1, max_draws=300)
    assert result().decision.converged and len(result().chains) == 5 and reasons
    assert {path.name: path.read_text() for path in queue.iterdir()} == dict.fromkeys("01234", "x")


def test_a_submit_command_that_is_wrong_or_refused_is_named(store):
    for command, cause in [("sbatch job.sh", "passes {index}"), ("no-such-program {index}", "not a program")]:
        with pytest.raises(ss.InputError, match=cause):
            ss.watch(store, submit=command)
    for _ in range(2):  # the second monitor does not wait for what the first could not submit
        with pytest.raises(ss.InputError, match="exit status 1: no such partition"):
            ss.watch(
                store, ss.Policy(max_chains=1), submit=[sys.executable, "-c", "exit('no such partition')", "{index}"]
            )
    assert states(store) == {}


@pytest.mark.parametrize("seed", range(5))
def test_a_chain_that_retraces_its_path_is_found_and_no_other(seed):
    rng = np.random.default_rng(seed)
    sticky = np.repeat(rng.normal(-500, 2, 400), rng.geometric(0.3, 400))
    exact = own_repeat(twice := np.concatenate([sticky[:700], sticky]))
    assert exact.start - exact.original == 700 and exact.share == pytest.approx(700 / len(twice), abs=0.05)
    assert own_repeat(np.tile(rng.normal(size=500), 3) + 1e-7 * rng.normal(size=1500)).share > 0.6
    walk = np.cumsum(rng.choice([-1, 1], 200_000))
    for honest in (sticky, rng.normal(size=50_000).round(1), walk % 50, walk, rng.integers(0, 3, 9000), np.zeros(99)):
        assert own_repeat(honest.astype(float)) is None


def test_a_job_that_appends_its_draws_again_is_named_and_not_trusted(store):
    for index, attempts in enumerate([1, 3, 1, 1]):
        for _ in range(attempts):
            mu = np.random.default_rng(index).normal(10, 0.2, 400)
            with store.writer(f"chain-{index}") as writer:
                writer.extend(-0.5 * (mu[:, None] - np.linspace(8, 12, 25)) ** 2, {"mu": mu})
    result = ss.stack(store)
    assert any("chain-1 stored the same draws more than once: 67%" in warning for warning in result.warnings)
    assert result.decision.parameters_trusted is False


def test_a_job_that_will_not_come_can_be_given_up(store):
    submit = [sys.executable, "-S", "-c", "", "{index}"]
    for index in range(2):
        ss.run_chain(around(10), store, index, max_draws=300)
    ss.run_chain(around(10), store, 1, max_seconds=1e-9)
    assert ss.run_chain(around(10), store, 1, max_draws=300) == "out_of_draws"
    assert not is_between_jobs(files_of(store).chain("chain-1").record)
    reasons, result = watching(store, ss.Policy(min_chains=4), expect=3, submit=submit)
    wait_until(lambda: any("Waiting for chain-3, job 4 of 4." in reason for reason in reasons))
    store.request_stop()
    result()
    store.clear_stop()
    streamstack("stop", store.path, "--chain", "chain-3")
    assert ss.watch(store, ss.Policy(min_chains=2, max_seconds=100), expect=2, submit=submit).decision.converged

"""Runs that go on from checkpoints. Their chains are threads of this process, except where a process must die."""

import errno
import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import streamstack as ss
from checkpoint_samplers import Y, emcee, plain
from streamstack.runs import launchers
from streamstack_storage import documents
from streamstack_storage.checkpoints import Checkpoints
from streamstack_storage.store import files_of
from support import python, states, wait_until

REFERENCE = Path(__file__).parents[1] / "reference"


def policy(draws, chains=1):
    return ss.Policy(min_chains=chains, max_chains=chains, min_draws=draws, max_draws=draws)


def unbroken(sampler, draws, chain=0):
    rng = np.random.default_rng(np.random.SeedSequence(1, spawn_key=(chain,)))
    made = (np.atleast_2d(item[0]) for item in sampler(rng, {}) if item is not None)
    return np.vstack(list(itertools.islice(made, draws)))[:draws]


def doubts(result):
    return [text for text in result.warnings if any(word in text for word in ("be told", "repeat", "checkpoint"))]


def checkpoint_paths(store, chain="chain-0"):
    checkpoints = files_of(store).chain(chain).checkpoints
    return [Path(store.path, checkpoints.key(number)) for number in checkpoints.numbers()]


@pytest.fixture
def run(store, threads):
    return lambda sampler, draws, **options: ss.run(sampler, store, policy(draws), 1, threads, **options)


@pytest.fixture
def steps(monkeypatch):
    """Counts the yields of a `tallied` sampler."""
    monkeypatch.setattr(sys, "steps_made", [], raising=False)
    return sys.steps_made


def tallied(sampler):
    return lambda rng, state: (sys.steps_made.append(1) or item for item in sampler(rng, state))


def in_blocks(rng, state):
    while True:
        path = state.get("mu", 0.0) + np.cumsum(rng.normal(0, 0.01, 7))
        state["mu"] = path[-1]
        yield ss.Block(-((Y - path[:, None]) ** 2))


def yielding_first(rng, state):
    state.setdefault("mu", np.zeros(1))
    while True:
        yield (-((Y - state["mu"]) ** 2),)
        state["mu"] += rng.normal(0, 0.1)


def spawning(rng, state, /):
    while True:
        yield (-((Y - rng.spawn(1)[0].normal()) ** 2),)


@pytest.mark.parametrize("sampler", [in_blocks, yielding_first, spawning])
def test_no_draw_is_stored_twice_or_skipped(run, store, sampler):
    for draws in (30, 33, 50):
        assert not doubts(run(sampler, draws))
    assert np.array_equal(store.read("chain-0"), unbroken(sampler, 50))


@pytest.mark.parametrize("version", [1, 2])
def test_a_store_without_checkpoints_is_replayed_once_and_then_has_them(run, store, steps, version):
    files_of(store).backend.write("zarr.json", documents.group({"format": version}))
    run(tallied(plain()), 30)
    files_of(store).backend.remove("checkpoints")
    assert not doubts(run(tallied(plain()), 40))
    steps.clear()
    assert not doubts(run(tallied(plain()), 50)) and len(steps) == 10 + 1 and files_of(store).version() == version
    assert np.array_equal(store.read("chain-0"), unbroken(plain(), 50))


def test_a_second_run_repeats_one_step_and_a_damaged_checkpoint_falls_back(run, store, steps):
    sampler = tallied(plain())
    run(sampler, 30)
    assert not doubts(run(sampler, 40)) and len(steps) == 100 + 40 + 1
    newest, older = checkpoint_paths(store)
    newest.write_bytes(newest.read_bytes()[:-1])
    steps.clear()
    assert "checkpoint of chain-0 was damaged" in doubts(run(sampler, 50))[0] and len(steps) == 20 + 1
    assert checkpoint_paths(store)[1] == older and store.verify() == []
    for path in checkpoint_paths(store):
        path.write_bytes(b"")
    assert "damaged" in doubts(run(sampler, 60))[0]
    assert np.array_equal(store.read("chain-0"), unbroken(plain(), 60))


def test_the_check_takes_a_chain_that_need_not_repeat_its_warm_up(store, threads, steps):
    ss.run(tallied(plain()), store, policy(30, chains=2), 1, threads)
    checkpoint_paths(store)[1].unlink()
    steps.clear()
    assert not doubts(ss.run(tallied(plain()), store, policy(40, chains=2), 1, threads)) and len(steps) == 20 + 1


def test_a_checkpoint_that_is_ahead_of_the_draws_is_not_used(run, store, tmp_path):
    run(plain(), 30)
    shutil.copytree(f"{store.path}/chains", tmp_path / "earlier")
    run(plain(), 50)
    shutil.rmtree(f"{store.path}/chains")
    shutil.copytree(tmp_path / "earlier", f"{store.path}/chains")
    run(plain(), 60)
    assert np.array_equal(store.read("chain-0"), unbroken(plain(), 60))


def test_a_killed_chain_is_closed_before_it_is_continued(run, store, tmp_path, threads, monkeypatch):
    run(plain(), 30)
    with files_of(store).open_writer("chain-0"):
        killed = ss.Store(shutil.copytree(store.path, tmp_path / "killed", ignore=shutil.ignore_patterns("*.lock")))
    seen, submit = [states(killed)], launchers.DaskLauncher._submit
    monkeypatch.setattr(launchers.DaskLauncher, "_submit", lambda *given: (seen.append(states(killed)), submit(*given)))
    ss.run(plain(), killed, policy(40), 1, threads)
    assert seen == [{"chain-0": "dead"}, {"chain-0": "stopped"}] and len(killed.read("chain-0")) == 40


def test_a_sampler_that_cannot_repeat_itself_is_continued_after_a_kill(run, store):
    def sampler(rng, state):
        while True:
            state["step"] = state.get("step", -1) + 1
            yield -((Y - np.random.default_rng().normal()) ** 2), {"step": state["step"]}

    run(sampler, 30)
    checkpoint_paths(store)[0].unlink()
    assert "does not draw from rng alone" in doubts(run(sampler, 50))[0]
    assert store.read("chain-0", "step").tolist() == list(range(50))


@pytest.mark.parametrize(
    ("make", "changed"),
    [(plain, {"y": Y + 0.01}), (plain, {"y": Y[1:]}), (plain, {"scale": 0.5}), (emcee, {"scale": 9.99})],
)
def test_a_change_is_refused_and_the_checkpoints_stay(run, store, make, changed):
    run(make(), 60)
    before = checkpoint_paths(store)
    with pytest.raises(ss.InputError, match=r"changed since .* restart=True"):
        run(make(**changed), 80)
    assert checkpoint_paths(store) == before and len(store.read("chain-0")) == 60


@pytest.mark.filterwarnings("ignore:It cannot be told")
def test_a_state_that_lacks_something_is_pointed_out(run):
    def sampler(rng, state):
        mu = 0.0
        while True:
            yield -((Y - (mu := 0.9 * mu + rng.normal())) ** 2)

    run(sampler, 30)
    assert "outside of its state" in doubts(run(sampler, 40))[0]


def test_a_value_that_cannot_be_saved_is_refused_at_the_first_yield(run, steps):
    def sampler(rng, state):
        state["proposal"] = rng.normal
        yield from itertools.repeat(None)

    with pytest.raises(ss.SamplerError, match=r"state\['proposal'\] cannot be saved"):
        run(tallied(sampler), 30)
    assert len(steps) == 1
    with pytest.raises(ss.InputError, match="checkpoint_seconds must be"):
        run(sampler, 30, checkpoint_seconds=0)


def test_an_argument_state_with_a_default_is_left_alone(run, store):
    run(lambda rng, state="Ohio": ((-((Y - rng.normal()) ** 2), {"n": len(state)}) for _ in itertools.count()), 30)
    assert set(store.read("chain-0", "n")) == {4} and not checkpoint_paths(store)


def test_a_warm_up_is_saved_as_it_goes_and_a_mended_sampler_starts_afresh(run, store, steps, monkeypatch):
    def failing(scale):
        def sampler(rng, state):
            for item in tallied(plain(scale=scale, warmup=6))(rng, state):
                if state["steps"] == 5 and hasattr(sys, "fault"):
                    raise OSError("a passing fault")
                yield item
                wait_until(lambda: not hasattr(sys, "fault") or list(Path(store.path).glob("check*/*/*.checkpoint")))

        return sampler

    for scale, least, most in ((10.0, 32, 35), (5.0, 36, 36)):
        shutil.rmtree(store.path, ignore_errors=True)
        with monkeypatch.context() as patch, pytest.raises(ss.SamplerError, match="passing fault"):
            patch.setattr(sys, "fault", True, raising=False)
            run(failing(10.0), 30, checkpoint_seconds=1e-9)
        steps.clear()
        run(failing(scale), 30)
        assert least <= len(steps) <= most
        assert np.array_equal(store.read("chain-0"), unbroken(plain(scale=scale, warmup=6), 30))


def test_a_checkpoint_that_cannot_be_written_costs_no_draw(run, store, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Checkpoints, "write", full)
    assert "could not be written (No space left" in doubts(run(plain(), 30))[0] and len(store.read("chain-0")) == 30


def test_an_adapter_whose_library_cannot_give_its_state_samples_on(run, store, monkeypatch):
    monkeypatch.setattr("streamstack.samplers.emcee._Chain.state", lambda self: self.hidden)
    assert "takes no checkpoints" in doubts(run(emcee(), 30))[0] and len(store.read("chain-0")) == 30


def test_a_run_ends_while_a_chain_hangs(store, threads, monkeypatch, tmp_path):
    def sampler(rng, state):
        for item in plain(warmup=0)(rng, state):
            if state["steps"] == 25 and not (tmp_path / "released").exists():
                store.request_stop()
                wait_until((tmp_path / "released").exists)
            yield item

    monkeypatch.setattr(launchers, "STOP_SECONDS", 0.1)
    with pytest.raises(ss.InputError, match="Stopped on request"):
        ss.run(sampler, store, policy(30), 1, threads, discard=25)
    assert states(store) == {"chain-0": "running"}
    (tmp_path / "released").touch()
    # The next run finds it open or closed, and continues it either way.
    ss.run(sampler, store, policy(30), 1, threads)
    assert np.array_equal(store.read("chain-0"), unbroken(plain(warmup=0), 30))


def test_the_reference_checkpoints_can_be_continued(tmp_path, threads, steps):
    store = ss.Store(shutil.copytree(REFERENCE / "checkpoints-v1.zarr", tmp_path / "copy"))
    assert store.verify() == [] and not doubts(ss.run(tallied(plain()), store, policy(40), client=threads))
    assert len(steps) < 100
    np.testing.assert_allclose(store.read("chain-0"), unbroken(plain(), 40))


JOB = """
    import os, sys, time, streamstack as ss
    sys.path.insert(0, sys.argv[2])
    from checkpoint_samplers import plain
    def sampler(rng, state):
        for item in plain()(rng, state):
            print(state["steps"], flush=True)
            yield item
            if state["steps"] == int(os.getenv("HOLD_AT", 0)):
                while True:
                    time.sleep(0.01)
                    yield None
    sampler.runs_in_forks = True
    ss.run(sampler, sys.argv[1], ss.Policy(min_chains=1, max_chains=1, min_draws=30, max_draws=30), 1, workers=1)
"""


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such signals")
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "to_all", "step"), [("SIGTERM", True, 50), ("SIGUSR1", False, 110)])
def test_a_signal_wastes_no_step(run, store, steps, name, to_all, step):
    folder, environment = Path(__file__).parents[2] / "benchmarks", {**os.environ, "HOLD_AT": str(step)}
    with python(JOB, store.path, folder, env=environment) as job:
        assert [int(job.stdout.readline()) for _ in range(step)] == list(range(1, step + 1))
        main = psutil.Process(job.pid)
        for process in (main, main, *main.children(recursive=True) * to_all):  # as a batch scheduler does
            process.send_signal(getattr(signal, name))
        job.communicate()
    assert states(store) == {"chain-0": "stopped"}
    files_of(store).backend.remove("runs")
    run(tallied(plain()), 30)
    assert len(steps) == 130 - step + 9 * (step > 100)  # with no fingerprint, the stored draws are compared
    assert np.array_equal(store.read("chain-0"), unbroken(plain(), 30))


def test_the_chains_of_a_worker_that_dies_go_on_in_the_same_run(store, tmp_path):
    def sampler(rng, state):
        for item in plain()(rng, state):
            if state["steps"] == 120 and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os._exit(1)
            yield item

    result = ss.run(sampler, store, policy(40, chains=2), 1, workers=1)
    assert set(states(store).values()) == {"stopped"} and "worker process died" in result.warnings[0]
    for chain in range(2):
        assert np.array_equal(store.read(f"chain-{chain}"), unbroken(plain(), 40, chain))

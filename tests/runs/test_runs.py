import itertools
import os
import signal
import subprocess
import sys
import textwrap
import threading
import time

import numpy as np
import psutil
import pytest

import streamstack as ss
from streamstack.monitor import stragglers
from streamstack_storage.store import files_of
from support import (
    assert_same_result,
    bimodal,
    bimodal_sampler,
    cauchy,
    fill,
    start,
    states,
    streamstack,
    strict_json,
    total_draws,
    wait_until,
    without_progress,
)

SCRIPT = """
    import sys, time, numpy as np, streamstack as ss
    y = np.resize([-10.0, 10.0], 60)
    def sampler(rng):
        centre = rng.choice([-10, 10])
        while True:
            time.sleep(float(sys.argv[2]))
            yield -np.log1p((y - rng.normal(centre, 0.1)) ** 2)
    print(ss.run(sampler, sys.argv[1], ss.Policy(min_draws=int(sys.argv[3])), seed=1).decision.status)
"""

PROGRAM = """
    import os, sys, time, numpy as np, streamstack as ss
    y, rng = np.resize([-10.0, 10.0], 60), np.random.default_rng(int(os.environ["STREAMSTACK_SEED"]))
    with ss.Store(sys.argv[1]).writer(sys.argv[2], commit_seconds=0.1) as chain:
        while not chain.should_stop:
            mu = rng.normal(10 if int(os.environ["STREAMSTACK_INDEX"]) % 2 else -10, 0.1)
            chain.append(-np.log1p((y - mu) ** 2), {"mu": mu, "odd": float(sys.argv[3] == "$(echo); {x}")})
            time.sleep(0.005)
"""


def is_alive(process):
    try:
        return process.is_running() and process.status() != "zombie"
    except psutil.NoSuchProcess:  # it ended between the two questions
        return False


def script(tmp_path, code):
    path = tmp_path / "script.py"
    path.write_text(textwrap.dedent(code))
    return [sys.executable, str(path)]


def index_of(rng):
    return rng.bit_generator.seed_seq.spawn_key[0]


def test_a_seed_fixes_a_run_whatever_the_workers_and_blocks(store, tmp_path):
    def in_blocks(rng):
        draws = bimodal_sampler(rng)
        while True:
            log_lik, params = zip(*itertools.islice(draws, 37), strict=True)
            yield ss.Block(np.array(log_lik), {"mu": [draw["mu"] for draw in params]})

    result = ss.run(bimodal_sampler, store, seed=1, workers=1)
    assert result.decision.converged and result.expectation(lambda p: p["mu"] > 0) == pytest.approx(2 / 3, abs=0.05)
    assert len({store.read(name, "mu")[0] for name in result.chains}) == len(result.chains) >= 12
    assert_same_result(ss.run(in_blocks, tmp_path / "other.zarr", seed=1, workers=2), result)
    again = ss.run(bimodal_sampler, store)
    assert_same_result(again, result)
    assert again.warnings[0].startswith("Nothing was sampled") and again.warnings[1:] == result.warnings


def test_a_script_needs_no_main_guard(store, tmp_path):
    done = subprocess.run([*script(tmp_path, SCRIPT), store.path, "0", "200"], capture_output=True, text=True)
    assert (done.stdout, without_progress(done.stderr)) == ("converged\n", "")


@pytest.mark.parametrize("how", ["ctrl-c", "stop", "kill"])
def test_ending_a_run_keeps_its_draws_and_leaves_no_process(store, tmp_path, how):
    command = [*script(tmp_path, SCRIPT), store.path, "0.004", "100000"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as run:
        seen = wait_until(lambda: (draws := total_draws(store)) > 900 and draws)
        children = psutil.Process(run.pid).children(recursive=True)
        listening = [
            c for p in [psutil.Process(run.pid), *children] for c in p.net_connections() if c.status == "LISTEN"
        ]
        if how == "stop":
            streamstack("stop", store.path)
        else:
            os.killpg(run.pid, signal.SIGINT if how == "ctrl-c" else signal.SIGKILL)
        out, err = run.communicate(timeout=60)
    assert children and {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
    assert out == {"ctrl-c": "interrupted\n", "stop": "stopped\n", "kill": ""}[how] and "Traceback" not in err
    assert ("lpd_loo" in err) == (how == "ctrl-c")
    wait_until(lambda: not any(map(is_alive, children)), 10)
    assert total_draws(store) >= seen and store.verify() == []
    if how != "ctrl-c":  # which leaves the store as a stop does
        assert subprocess.run([*command[:3], "0", "200"], capture_output=True, text=True).stdout == "converged\n"


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux alone")
def test_forked_workers_give_the_same_run_hold_no_file_of_their_parent_and_end_with_it(store, tmp_path):
    code = SCRIPT.replace("    print(", "    sampler.runs_in_forks, held = True, open(__file__)\n    print(")
    command = [*script(tmp_path, code), store.path]
    with subprocess.Popen([*command, "0.01", "100000"]) as run:
        wait_until(lambda: total_draws(store) > 20)
        parent = psutil.Process(run.pid)
        children = parent.children()
        copies = [child for child in children if child.cmdline() == parent.cmdline()]
        held = [{file.path for file in one.open_files()} for one in (parent, *copies)]
        run.kill()
    assert copies and [command[1] in paths for paths in held] == [True] + [False] * len(copies)
    wait_until(lambda: not any(map(is_alive, children)), 10)
    done = subprocess.run([*command, "0", "200"], capture_output=True, text=True)
    assert (done.stdout, without_progress(done.stderr)) == ("converged\n", "")
    fresh = tmp_path / "fresh.zarr"
    subprocess.run([*script(tmp_path, SCRIPT), fresh, "0", "200"], check=True)
    assert_same_result(ss.stack(store), ss.stack(fresh))


def test_running_again_carries_on_as_if_never_stopped(store, tmp_path, threads):
    assert ss.run(bimodal_sampler, store, ss.Policy(max_draws=60), 2, threads).decision.status == "out_of_draws"
    whole = ss.run(bimodal_sampler, tmp_path / "whole.zarr", seed=2, client=threads)
    assert_same_result(ss.run(bimodal_sampler, store, client=threads), whole)


def test_a_run_interrupted_in_the_first_look_at_new_chains_carries_on_as_if_never_stopped(store, tmp_path, threads):
    def interrupt(result):
        if result.decision.next_target_draws:
            raise KeyboardInterrupt

    whole = ss.run(bimodal_sampler, tmp_path / "whole.zarr", seed=2, client=threads)
    stopped = ss.run(bimodal_sampler, store, seed=2, client=threads, on_update=interrupt)
    assert (stopped.decision.status, stopped.decision.target_draws) == ("interrupted", 50)
    assert_same_result(ss.run(bimodal_sampler, store, client=threads), whole)


def test_a_sampler_that_takes_resume_continues_from_its_last_draw(store, threads):
    def counting(rng, resume=None):
        for step in itertools.count(resume["step"] + 1 if resume else 0):
            yield cauchy(rng.normal(10, 0.1)), {"step": step, "resumed": resume is not None}

    ss.run(counting, store, ss.Policy(max_draws=60, max_chains=2), client=threads)
    ss.run(counting, store, ss.Policy(max_draws=150, max_chains=2), client=threads)
    assert store.read("chain-1", "step").tolist() == list(range(150)) and store.read("chain-1", "resumed").sum() == 90


def test_a_chain_that_its_seed_cannot_repeat_is_left_as_it_is(store, threads):
    def unrepeatable(_):
        rng = np.random.default_rng()
        while True:
            yield cauchy(rng.normal(10, 0.05))

    ss.run(unrepeatable, store, ss.Policy(max_draws=60, max_chains=2), client=threads)
    result = ss.run(unrepeatable, store, ss.Policy(min_chains=2, max_draws=800), client=threads)
    assert result.decision.converged and result.draws[:2].tolist() == [60, 60]
    assert "cannot be told" in result.warnings[0] and "stored draws of chain-0, chain-1" in result.warnings[1]


def test_failed_dead_invalid_and_hung_chains_do_not_end_the_run(store, monkeypatch):
    monkeypatch.setattr(stragglers, "_GRACE_SECONDS", 1.0)

    def sampler(rng):
        index = index_of(rng)
        for draw in itertools.count():
            if draw == 70 and index == 0:
                raise ZeroDivisionError("in chain zero")
            if draw == 20 and index == 1:
                time.sleep(3600)
            if draw == 150 and index == 3:
                os.kill(os.getpid(), signal.SIGKILL)
            yield cauchy(np.nan if index == 2 and draw == 9 else rng.normal(10, 0.05))

    result = ss.run(sampler, store, seed=1, workers=2)
    failed = files_of(store).chain("chain-0").record
    assert result.decision.converged and (failed.state, failed.draws) == ("failed", 70)
    assert "Traceback" in failed.error and "in sampler" in failed.error
    for words in ("ZeroDivisionError: in chain zero", "chain-2 is set aside", "died"):
        assert any(words in warning for warning in result.warnings)


def test_when_all_chains_fail_the_run_ends_with_their_error(store, threads):
    def broken(rng):
        yield 1 / 0

    with pytest.raises(ss.SamplerError, match=r"all 8 chains failed.*ZeroDivisionError"):
        ss.run(broken, store, client=threads)
    assert set(states(store).values()) == {"failed"}


def test_samplers_that_end_early_are_not_called_converged(store, threads):
    result = ss.run(lambda rng: itertools.islice(bimodal_sampler(rng), 70), store, seed=1, client=threads)
    assert result.decision.status == "ended" and set(result.draws) == {70}


def test_an_unusable_sampler_is_refused_at_once(store):
    lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be sent"):
        ss.run(lambda rng: lock, store)
    with pytest.raises(ValueError, match="pass it uncalled"):
        ss.run(bimodal_sampler(None), store)
    assert not os.path.exists(store.path)


def test_any_program_is_run_without_a_shell(store, tmp_path):
    command = [*script(tmp_path, PROGRAM), "{store}", "{chain}", "$(echo); {x}"]
    out, _ = streamstack("run", "--store", store.path, "--min-chains", 4, "--seed", 1, "--json", "--", *command)
    last = strict_json(out.splitlines()[-1])
    assert last["decision"]["converged"] and [chain["state"] for chain in last["chains"]] == ["stopped"] * 4
    assert store.read("chain-0", "odd").all() and store.read("chain-0", "mu")[0] != store.read("chain-2", "mu")[0]


def test_ctrl_c_ends_a_program_s_processes_and_prints_the_result(store, tmp_path):
    command = [*script(tmp_path, PROGRAM), "{store}", "{chain}", "x"]
    with start("run", "--store", store.path, "--min-chains", 2, "--min-draws", 10**6, "--", *command) as run:
        wait_until(lambda: total_draws(store) > 200)
        children = psutil.Process(run.pid).children(recursive=True)
        run.send_signal(signal.SIGINT)
        out, err = run.communicate(timeout=120)
    assert run.returncode == 130 and "Interrupted" in out and "lpd_loo" in out, err
    assert children and not any(child.is_running() for child in children)


@pytest.mark.parametrize(
    ("code", "cause"), [("raise KeyError('no data')", "KeyError: 'no data'"), ("pass", "no draws")]
)
def test_a_program_that_always_fails_ends_the_run(store, code, cause):
    assert (
        cause
        in streamstack("run", "--store", store.path, "--min-chains", 2, "--", sys.executable, "-c", code, status=1)[1]
    )


def test_a_crash_of_every_worker_ends_the_run(store):
    with pytest.raises(ss.SamplerError, match="worker process died"):
        ss.run(lambda rng: os._exit(1), store, ss.Policy(max_chains=1, max_seconds=240), workers=1)


def test_a_mended_sampler_starts_afresh_and_a_passing_fault_loses_no_chain(store, tmp_path, threads):
    def needing_a_file(rng):
        os.stat(tmp_path / "data")
        return bimodal_sampler(rng)

    for budget in (60, 150):
        policy = ss.Policy(max_chains=3, max_draws=budget)
        with pytest.raises(ss.SamplerError, match="FileNotFoundError"):
            ss.run(needing_a_file, store, policy, 1, threads)
        (tmp_path / "data").touch()
        assert ss.run(needing_a_file, store, policy, 1, threads).draws.tolist() == [budget] * 3
        (tmp_path / "data").unlink()


def test_a_second_run_of_a_program_carries_on_with_fresh_chains(store, tmp_path):
    fill(store, -np.log1p((np.resize([-10.0, 10.0], 60) - bimodal(draws=100)[0][..., None]) ** 2))
    command = [*script(tmp_path, PROGRAM), "{store}", "{chain}", "x"]
    out, _ = streamstack("run", "--store", store.path, "--min-chains", 4, "--json", "--", *command)
    last = strict_json(out.splitlines()[-1])
    assert last["decision"]["converged"] and [chain["draws"] >= 200 for chain in last["chains"]] == [0] * 4 + [1] * 4


@pytest.mark.filterwarnings("ignore:It cannot be told")
def test_a_broken_sampler_does_not_spend_the_budget_of_a_store_that_it_carries_on(store, threads):
    ss.run(bimodal_sampler, store, ss.Policy(max_chains=2), 1, threads)
    with pytest.raises(ss.SamplerError, match="all 2 chains failed"):
        ss.run(lambda rng: 1 / 0, store, ss.Policy(min_chains=4), client=threads)


@pytest.mark.parametrize("resumes", [False, True])
def test_a_chain_stored_without_sampler_diagnostics_is_continued(store, threads, resumes):
    def make(diagnostics):
        def sampler(rng, resume=None):
            return ((log_lik, params | diagnostics) for log_lik, params in bimodal_sampler(rng))

        return sampler if resumes else lambda rng: sampler(rng)

    ss.run(make({}), store, ss.Policy(max_draws=60, max_chains=2), 1, threads)
    newer = make({"divergent__": 0, "treedepth_hit__": 0, "energy__": 1.5})
    assert ss.run(newer, store, ss.Policy(max_draws=90, max_chains=2), 1, threads).draws.tolist() == [90, 90]


def test_a_sampler_s_remarks_reach_the_result(store, threads):
    def sampler(rng):
        return bimodal_sampler(rng)

    sampler.remarks = ("The model has a potential.",)
    assert sampler.remarks[0] in ss.run(sampler, store, ss.Policy(max_draws=60, max_chains=2), 1, threads).warnings


def test_programs_end_with_a_killed_run_and_the_next_run_takes_in_their_output(store, tmp_path):
    program = """
        import os, random, signal, subprocess, sys, time
        def write(count):
            with open(sys.argv[1], "a") as file:
                file.writelines(f"{-random.random()},{-random.random()}\\n" for _ in range(count))
        signal.signal(signal.SIGTERM, lambda *_: write(70))  # and it goes on
        subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(600)"])
        print("log_lik.1,log_lik.2", file=open(sys.argv[1], "w"), flush=True)
        write(30)
        time.sleep(600)
    """
    arguments = ["run", "--store", store.path, "--max-chains", 2, "--", *script(tmp_path, program), "{output}"]
    with start(*arguments) as run:
        wait_until(lambda: total_draws(store) == 60)
        children = psutil.Process(run.pid).children(recursive=True)
        run.kill()
    wait_until(lambda: not any(map(is_alive, children)), 30)
    assert len(children) >= 4 and total_draws(store) == 60
    streamstack(*arguments)
    assert total_draws(store) == 200 and set(states(store).values()) == {"stopped"}

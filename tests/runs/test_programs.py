"""Programs that would outrun their monitor."""

import contextlib
import sys
import textwrap
import warnings

import psutil
import pytest

from streamstack.cli.main import main
from streamstack.monitor import rule
from streamstack.runs import stray_output
from support import start, streamstack, strict_json, total_draws, wait_until

FAST = """
    import random, sys, time
    with open(sys.argv[1], "w", buffering=1) as file:
        file.write("log_lik.1,log_lik.2,log_lik.3\\n")
        while True:
            file.write(",".join(str(random.gauss(-1, 0.1)) for _ in range(3)) + "\\n")
            if float(sys.argv[2]):
                time.sleep(float(sys.argv[2]))
"""


def program(output="{output}", pause=0):
    return ["--", sys.executable, "-S", "-c", textwrap.dedent(FAST), output, str(pause)]


def test_programs_are_paused_even_while_the_monitor_is_busy(store, monkeypatch):
    step, seen = rule.step, []

    def slow_step(state, evidence, now):
        def all_are_paused():
            programs = [one for one in psutil.Process().children() if "-S" in one.cmdline()]
            return {one.status() for one in programs} == {psutil.STATUS_STOPPED}

        if state.has_started_chains and not seen:
            seen.append(wait_until(all_are_paused))
        return step(state, evidence, now)

    monkeypatch.setattr(rule, "step", slow_step)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    assert main(["run", "--store", store.path, "--min-chains", "3", *program()]) == 0 and seen


def test_jobs_caps_the_programs_that_run_and_none_is_taken_for_late(store):
    with start("run", "--store", store.path, "--min-chains", 5, "--jobs", 2, "--json", *program(pause=0.002)) as run:
        parent = psutil.Process(run.pid)
        wait_until(lambda: total_draws(store))
        parent.suspend()  # so that no turn changes while they are counted
        programs = [one for one in parent.children() if "-S" in one.cmdline()]
        wait_until(lambda: sum(one.status() != psutil.STATUS_STOPPED for one in programs) <= 2, 20)
        parent.resume()
        last = strict_json(run.communicate()[0].splitlines()[-1])
    assert last["decision"]["converged"] and [chain["draws"] >= 200 for chain in last["chains"]] == [True] * 5


@pytest.mark.parametrize(
    ("elsewhere", "pause"), [("{store}/output/{chain}_1.csv", 0.001), ("{store}/../{chain}.txt", 0)]
)
def test_a_program_that_writes_elsewhere_is_stopped_and_named(store, elsewhere, pause):
    _, err = streamstack("run", "--store", store.path, "--max-chains", 1, *program(elsewhere, pause), status=2)
    assert "writes its draws to" in err and elsewhere[-4:] + " and not to {output}" in err


@pytest.mark.parametrize(
    ("head", "outcome"),
    [
        ("computing log_lik[1] took long", contextlib.nullcontext()),
        ("ll.1,ll.2", pytest.warns(UserWarning, match="not seen until")),  # it may be renamed once it is whole
        ("# stan_version_major = 2", pytest.raises(ValueError, match="was stopped")),
    ],
)
def test_only_stan_is_stopped_at_once_for_a_growing_file(tmp_path, monkeypatch, head, outcome):
    monkeypatch.setattr(stray_output, "_GROWING_SECONDS", 0.0)
    watch, arguments = stray_output.StrayOutput(["ll"]), (str(tmp_path / "c.csv"), [psutil.Process()])
    with open(tmp_path / "other", "w", buffering=1) as file, warnings.catch_warnings(action="error"):
        print(head, file=file)
        watch.check(*arguments)
        print("1,2", file=file)
        with outcome:
            watch.check(*arguments)


def test_a_paused_program_that_holds_a_lock_is_let_go_on(store, tmp_path):
    locked = f"import fcntl; fcntl.flock(held := open({str(tmp_path / 'gpu')!r}, 'w'), fcntl.LOCK_EX)"
    code = locked + textwrap.dedent(FAST).replace("while True", "for _ in range(400)")
    arguments = ["--store", store.path, "--max-chains", 3, "--max-seconds", 200, "--json"]
    out, _ = streamstack("run", *arguments, "--", sys.executable, "-S", "-c", code, "{output}", 0.001)
    assert strict_json(out.splitlines()[-1])["decision"]["status"] != "out_of_time" and total_draws(store) >= 600


def test_a_descendant_in_a_group_of_its_own_is_paused_and_ended_too(store):
    wrapper = [sys.executable, "-S", "-c", "import subprocess, sys; subprocess.run(sys.argv[1:], process_group=0)"]
    streamstack("run", "--store", store.path, "--min-chains", 2, "--", *wrapper, *program()[1:])
    left = [one for one in psutil.process_iter(["cmdline"]) if store.path in " ".join(one.info["cmdline"] or ())]
    assert not psutil.wait_procs(left, 10)[1]

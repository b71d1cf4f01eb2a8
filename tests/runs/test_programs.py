"""Programs that would outrun their monitor."""

import sys
import textwrap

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


@pytest.mark.parametrize("elsewhere", ["{store}/output/{chain}_1.csv", "{store}/../{chain}.txt"])
def test_a_program_that_writes_elsewhere_is_stopped_and_named(store, elsewhere):
    _, err = streamstack("run", "--store", store.path, "--min-chains", 2, *program(elsewhere, 0.001), status=2)
    assert "writes its draws to" in err and elsewhere[-4:] + " and not to {output}" in err


def test_a_growing_log_or_a_file_that_will_be_renamed_is_no_stray_output(tmp_path, monkeypatch):
    monkeypatch.setattr(stray_output, "_GROWING_SECONDS", 0.0)
    watch, own = stray_output.StrayOutput(str(tmp_path / "c.csv"), str(tmp_path / "c.log")), psutil.Process().pid
    heads = {
        "c.csv.part": "log_lik.1,log_lik.2\n",
        "warm-up.log": "computing log_lik[1] took long\n",
        "x": "loglik_1,a\n",
    }
    for name, head in heads.items():
        with open(tmp_path / name, "w", buffering=1) as file:
            file.write(head)
            watch.check(own)
            file.write("1,2\n")
            if name == "x":
                with pytest.raises(ValueError, match="x and not to"):
                    watch.check(own)
            else:
                watch.check(own)

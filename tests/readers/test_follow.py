import itertools
import shutil
import sys
import textwrap

import numpy as np
import pytest

import streamstack as ss
from streamstack.monitor import stragglers
from streamstack.readers import follow
from streamstack.readers.follow import Follower
from streamstack.readers.tables import reader, text
from streamstack_storage.store import files_of
from support import (
    assert_same_result,
    bimodal,
    stan_text,
    start,
    states,
    streamstack,
    strict_json,
    total_draws,
    wait_until,
)

MU, LOG_LIK = bimodal(draws=260)
FILES = ["".join(stan_text(LOG_LIK[chain], MU[chain], warm_up=20)) for chain in range(4)]


def follower(store, folder):
    feeder = Follower(store, [str(folder / "*.csv")], None, None)
    feeder.begin(files_of(store).snapshot(), None)
    return feeder


def poll(feeder):
    feeder._next_poll = 0
    feeder.poll()


def test_a_file_cut_anywhere_is_parsed_once_across_restarts(store, tmp_path, monkeypatch):
    parsed, parse = [], reader.TableReader._parse
    monkeypatch.setattr(reader.TableReader, "_parse", lambda self, block: parsed.append(block) or parse(self, block))
    rng, feeder = np.random.default_rng(0), follower(store, tmp_path)
    cuts = [0, 30, 300, *sorted(rng.integers(900, len(FILES[0]), 25)), len(FILES[0])]
    for step, (first, last) in enumerate(itertools.pairwise(cuts)):
        with open(tmp_path / "a.csv", "a") as file:
            file.write(FILES[0][first:last])
        poll(feeder)
        if step % 4 == 0:
            feeder.finish()
            feeder = follower(store, tmp_path)
    assert np.array_equal(store.read("a"), LOG_LIK[0, 20:]) and np.array_equal(store.read("a", "mu"), MU[0, 20:])
    assert b"".join(parsed).decode() == FILES[0].split("log_lik.60\n")[1] and states(store) == {"a": "finished"}


@pytest.mark.parametrize("replacement", [FILES[2], FILES[0][:90_000]])
def test_a_replaced_or_shortened_file_is_noticed(store, tmp_path, replacement):
    (tmp_path / "a.csv").write_text(FILES[0][:150_000])
    feeder = follower(store, tmp_path)
    poll(feeder)
    (tmp_path / "a.csv").write_text(replacement)
    poll(feeder)
    feeder.finish()
    result = ss.stack(store)
    assert result.chains == ["a", "a (2)"] and result.weights.tolist() == [0, 1]
    assert result.draws[1] == ss.stack(tmp_path / "a.csv").draws[0]
    assert any("a is set aside" in warning and "replaced or cut short" in warning for warning in result.warnings)


def test_a_look_does_not_chase_the_writer(store, tmp_path, monkeypatch):
    lines = iter(FILES[0].splitlines(keepends=True))
    with open(tmp_path / "a.csv", "w", buffering=1) as file:
        file.writelines(itertools.islice(lines, 40))
        feeder, read = follower(store, tmp_path), text.read
        monkeypatch.setattr(text, "read", lambda *given: (read(*given), file.write(next(lines, "")))[0])
        poll(feeder)
        feeder.finish()
    assert 12 <= total_draws(store) < 20


def test_a_long_look_is_taken_in_parts_and_judged_whole_unless_time_runs_out(tmp_path, monkeypatch):
    for chain, content in enumerate(FILES):
        (tmp_path / f"{chain}.csv").write_text(content)
    monkeypatch.setattr(follow, "_SECONDS_A_PART", 0.0)
    monkeypatch.setattr(text, "line_blocks", lambda s, path, _=0, whole=text.line_blocks: whole(s, path, 100_000))
    seen = []
    ss.watch(tmp_path / "*.csv", store=tmp_path / "a.zarr", on_update=lambda result: seen.append(result.draws))
    assert seen[0].tolist() == [240] * 4
    hurried = ss.watch(tmp_path / "*.csv", ss.Policy(max_seconds=1e-6), store=tmp_path / "b.zarr", min_draws=20)
    assert hurried.decision.status == "out_of_time" and hurried.draws.max() < 100


def test_watch_says_that_a_running_stan_must_be_stopped(store, tmp_path):
    for chain in range(4):
        lines = stan_text(LOG_LIK[chain], MU[chain], footer=chain == 0, samples=10**6 * (chain > 0))
        (tmp_path / f"{chain}.csv").write_text("".join(lines))
    result = ss.watch(tmp_path / "*.csv", store=store)
    assert result.decision.converged and list(states(store).values()) == ["finished"] + ["unfinished"] * 3
    assert "1.csv, 2.csv, 3.csv has not finished" in result.warnings[0] and "stop it yourself now" in result.warnings[0]


def test_watch_follows_files_as_they_appear_and_survives_a_kill(store, tmp_path):
    (tmp_path / "0.csv").write_text(FILES[0][:100_000])
    command = ("watch", tmp_path / "*.csv", "--store", store.path, "--json", "--interval", 0.1)
    with start(*command) as watcher:
        assert strict_json(watcher.stdout.readline())["decision"]["status"] == "sampling"
        before = total_draws(store)
        (tmp_path / "1.csv").write_text(FILES[1][:100_000])
        wait_until(lambda: total_draws(store) > before)
        watcher.kill()
    for chain, content in enumerate(FILES):
        with open(tmp_path / f"{chain}.csv", "a") as file:
            file.write(content[file.tell() :])
    assert strict_json(streamstack(*command)[0].splitlines()[-1])["decision"]["converged"]
    assert_same_result(ss.stack(store), ss.stack(LOG_LIK[:, 20:]))


def test_run_launches_stops_and_adds_programs_that_write_stan_files(store, tmp_path):
    program = """
        import itertools, math, random, sys, time
        random.seed(sys.argv[1])
        centre, y = (10 if int(sys.argv[3]) % 3 else -10), [-10, 10] * 20
        with open(sys.argv[2].removeprefix("file="), "w") as file:
            print("# stan_version_major = 2", ",".join(f"log_lik.{i + 1}" for i in range(40)), sep="\\n", file=file)
            while True:
                mu = random.gauss(centre, 0.1)
                print(*(-math.log1p((value - mu) ** 2) for value in y), sep=",", file=file)
                time.sleep(0.005)
    """
    command = [sys.executable, "-c", textwrap.dedent(program), "{seed}", "file={output}", "{index}"]
    out, _ = streamstack("run", "--store", store.path, "--min-chains", 3, "--seed", 1, "--", *command)
    assert (
        "Start 2 more chains: no other chain has found what chain-0 found" in out
        and "predictions have converged" in out
    )
    assert list(states(store).values()) == ["stopped"] * 5


def write_files(folder, prefix, chains=range(4)):
    folder.mkdir(exist_ok=True)
    for chain in chains:
        (folder / f"{prefix}{chain}.csv").write_text(FILES[chain])


def test_deleted_and_stray_files_are_left_out(tmp_path, monkeypatch):
    folder = tmp_path / "fit [1]"
    write_files(folder, "old", [2, 3])
    monkeypatch.chdir(folder)
    assert ss.watch("*.csv").chains == ["old2", "old3"]
    for path in folder.glob("old*"):
        path.unlink()
    (folder / "profile.csv").write_text("name,total_time\nmodel,0.5\n")
    with pytest.raises(ss.InputError, match=r"profile\.csv has no log-likelihood"):
        ss.watch("*.csv")
    write_files(folder, "new", [0, 1])
    with pytest.warns(UserWarning, match=r"left out.*profile\.csv"):
        result = ss.watch("*.csv")
    assert result.chains == ["new0", "new1", "old2", "old3"] and result.weights[2:].tolist() == [0, 0]


def test_moved_files_are_not_counted_twice(store, tmp_path):
    write_files(tmp_path / "here", "c")
    before = ss.watch(tmp_path / "here" / "*.csv", store=store)
    (tmp_path / "here").rename(tmp_path / "there")
    assert_same_result(ss.watch(tmp_path / "there" / "*.csv", store=store), before)
    shutil.rmtree(tmp_path / "there")
    (tmp_path / "c0.csv").write_text(FILES[1])
    assert ss.watch(tmp_path / "*.csv", store=store).draws_scored.tolist() == [240] * 5


def test_a_file_that_died_in_warm_up_is_not_waited_for_long(tmp_path, monkeypatch):
    monkeypatch.setattr(stragglers, "_GRACE_SECONDS", 0.5)
    write_files(tmp_path, "c")
    (tmp_path / "killed.csv").write_text(FILES[0][:3000])
    for _ in range(2):
        assert ss.watch(tmp_path / "*.csv", ss.Policy(max_seconds=120), interval=0.1).decision.converged


def test_a_program_s_unreadable_line_fails_its_chain_alone(store, tmp_path):
    (tmp_path / "0.csv").write_text(FILES[0].replace("# Adaptation terminated", "divergence"))
    write_files(tmp_path, "", [1, 2, 3])
    out, _ = streamstack(
        "run",
        "--store",
        store.path,
        "--min-chains",
        4,
        "--max-chains",
        4,
        "--",
        "cp",
        tmp_path / "{index}.csv",
        "{output}",
    )
    assert "chain-0 failed" in out and "line 28" in out and total_draws(store) == 3 * 240


def test_a_program_that_names_its_own_chain_is_told(store):
    code = "import os, sys, time, streamstack as ss; w = ss.Store(sys.argv[1]).writer(str(os.getpid())); time.sleep(99)"
    command = ("run", "--store", store.path, "--min-chains", 2, "--", sys.executable, "-c", code, "{store}")
    assert "must take its name from {chain}" in streamstack(*command, status=2)[1]

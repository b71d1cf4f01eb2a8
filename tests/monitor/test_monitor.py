import signal
import threading
from pathlib import Path

import numpy as np
import pytest

import replay
import streamstack as ss
from streamstack.monitor import verdicts
from streamstack.monitor.loop import Rest
from streamstack_storage.store import files_of
from support import bimodal, cauchy, fill, python, states, wait_until

WRITER = """
    import sys, time, numpy as np, streamstack as ss
    path, name, centre, pause = sys.argv[1], sys.argv[2], float(sys.argv[3]), float(sys.argv[4])
    y, rng = np.resize([-10.0, 10.0], 60), np.random.default_rng(list(name.encode()))
    with ss.Store(path).writer(name, commit_seconds=0.1) as chain:
        print(flush=True)
        while not chain.should_stop:
            chain.append(-np.log1p((y - rng.normal(centre, 0.1)) ** 2))
            time.sleep(pause)
"""


@pytest.fixture
def nobody_is_late(monkeypatch):
    """However loaded the machine is. The rule's own tests pass the time in."""
    monkeypatch.setattr("streamstack.monitor.stragglers._GRACE_SECONDS", float("inf"))


def test_well_mixed_chains_stop_at_the_minimum():
    result = replay.well_mixed(0)
    assert result.decision.converged and result.draws.tolist() == [200] * 8
    assert result.decision.new_mode_chance == pytest.approx(1 / 9)


def test_a_low_ess_keeps_the_run_going():
    result = replay.well_mixed(0, correlation=0.9)
    assert result.decision.converged and result.ess >= 100 and result.draws_scored.max() > 200
    assert any("ESS is" in decision.reason for decision in result._history)


@pytest.mark.parametrize("seed", range(3))
def test_three_modes_are_found_by_adding_chains(seed):
    result, found = replay.modes(seed, [1 / 3] * 3)
    assert result.decision.converged and found.all() and len(result.chains) >= 12


@pytest.mark.parametrize("seed", range(3))
def test_chains_in_burn_in_are_right_or_run_out_of_draws(seed):
    result, error, sd = replay.troubled(seed, ["burn-in"], 800)
    if result.decision.converged:
        assert error < 0.5 and sd < 1.3
    else:
        assert result.decision.status == "out_of_draws" and not result.decision.parameters_trusted


def test_ever_new_modes_run_out_of_chains():
    rng, centres = np.random.default_rng(0), iter(range(0, 1000, 10))
    y = np.arange(0.0, 200, 10).repeat(3)
    result, _ = replay.replay(
        lambda: rng.normal(next(centres), 0.1, 4000), lambda mu: cauchy(mu, y), ss.Policy(max_chains=14)
    )
    assert (result.decision.status, len(result.chains)) == (
        "out_of_chains",
        14,
    ) and result.decision.new_mode_chance > 0.9


def test_chains_without_weight_are_stopped_kept_and_replaced():
    rng, centres = np.random.default_rng(0), iter([0, 4, 0, 0, 4] + [0] * 50)
    y = rng.standard_normal(100)
    result, _ = replay.replay(lambda: rng.normal(next(centres), 0.1, 4000), lambda mu: replay.normal(y, mu))
    assert result.decision.converged and result.decision.stop_chains == ("chain-1", "chain-4")
    assert result.draws[[0, 1, 4]].tolist() == [200, 50, 50] and len(result.chains) == 10
    assert result.draws_scored[0] == 200 and result.weights[[1, 4]].tolist() == [0, 0]


def late_starts(seed):
    """Two modes ask for twelve chains once the first eight are known. Two of the last four start far from both."""
    rng, centres = np.random.default_rng(seed), iter([-10, 10] * 4 + [-10, 500, 10, 900, 10, 10])
    return lambda: rng.normal(next(centres), 0.2, 4000)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_hopeless_chain_is_stopped_at_its_first_look_however_late_it_starts(seed):
    result, last = replay.replay(late_starts(seed), cauchy)
    assert result.decision.converged
    assert result.draws[last > 100].tolist() == [50, 50] and result.draws[last < 100].tolist() == [200] * 12


@pytest.mark.parametrize("observations", [100, 60_000])
def test_one_tolerance_serves_any_number_of_observations(store, observations):
    rng = np.random.default_rng(0)
    y = np.resize([-10.0, 10.0], observations) + rng.standard_normal(observations)
    mu = np.array([[10], [10], [-10]]) + rng.normal(0, observations**-0.5, (3, 200))
    log_lik = ss.OnDemand(lambda p, index: cauchy(p["mu"], y[index]), observations)
    decision = ss.watch(fill(store, [None] * 3, mu=mu), log_lik=log_lik).decision
    assert decision.action == "add_chains" and "chain-2 found" in decision.reason
    assert decision.chain_gain == pytest.approx(2.0, abs=0.15) and abs(decision.draws_gain) < 0.01


def test_high_pareto_k_is_said_and_held_out_data_can_decide(store):
    rng = np.random.default_rng(0)
    for name in "abc":
        with store.writer(name) as chain:
            chain.extend(rng.normal(0, 4, (300, 400)), held_out=rng.normal(0, 0.1, (300, 50)))
    assert "lpd_loo is unreliable" in ss.watch(store).decision.reason
    result = ss.watch(store, criterion="held-out")
    assert result.decision.converged and "unreliable" not in result.decision.reason
    assert result.decision.lpd == pytest.approx(result.lpd_held_out)


@pytest.mark.usefixtures("nobody_is_late")
def test_watch_stops_other_processes_and_stores_its_decisions(store):
    writers = [python(WRITER, store.path, f"c{i}", centre, 0.004) for i, centre in enumerate([10, -10, 10, -10])]
    for writer in writers:
        writer.stdout.readline()
    seen = []
    result = ss.watch(store, interval=0.1, on_update=seen.append)
    assert [writer.wait(60) for writer in writers] == [0] * 4 and set(states(store).values()) == {"stopped"}
    assert result.decision.converged and result.weights[::2].sum() == pytest.approx(0.5, abs=0.01)
    assert seen[-1].decision == result.decision == verdicts.history(store)[-1]


def test_a_short_chain_that_alone_holds_a_mode_is_kept(store):
    log_lik = bimodal(draws=400)[1]
    result = ss.watch(fill(store, [log_lik[0], log_lik[1], log_lik[2, :70]]))
    assert result.weights[2] > 0.2 and not result.decision.converged and "chain-2 fell behind" in result.decision.reason


def test_running_out_of_time_is_no_convergence(store):
    with store.writer("a") as chain:
        chain.extend(bimodal(draws=60)[1][0])
        chain.flush()
        decision = ss.watch(store, ss.Policy(max_seconds=0.5)).decision
        assert (decision.status, decision.converged) == ("out_of_time", False) and chain.should_stop


@pytest.mark.usefixtures("nobody_is_late")
def test_watch_waits_for_a_store_that_does_not_exist_yet(store):
    def write_later():
        wait_until(files_of(store).control.latest_decision)
        writers = [store.writer(f"chain-{index}") for index in range(4)]
        for writer, draws in zip(writers, bimodal()[1], strict=True):
            with writer:
                writer.extend(draws)

    threading.Thread(target=write_later).start()
    assert len(ss.watch(store, ss.Policy(min_chains=4), interval=0.1, method="uniform", cluster=True).modes) == 2


def test_interrupting_a_watcher_leaves_the_chains_running(store, capsys):
    finished = []

    def interrupt(_):
        signal.raise_signal(signal.SIGINT)
        finished.append(True)  # the update in hand is not cut off

    with store.writer("a") as chain:
        chain.extend(bimodal(draws=60)[1][0])
        chain.flush()
        assert ss.watch(store, on_update=interrupt).decision.status == "interrupted"
        assert not chain.should_stop and "lpd_loo" in capsys.readouterr().err
    assert finished == [True] and signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    "options", [{"tolerance": 0}, {"max_chains": 0}, {"min_chains": 9, "max_chains": 4}, {"max_draws": 1.5}]
)
def test_a_bad_policy_is_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ss.Policy(**options)


@pytest.mark.usefixtures("nobody_is_late")
def test_chains_in_warm_up_are_waited_for(store):
    log_lik = bimodal(draws=400, centres=(-10, -10, 10, 10, 10))[1]
    fill(store, log_lik[:2])
    warming = [store.writer(name) for name in "abc"]

    def end_warm_up(result):
        if "Waiting for a, b, c" in result.decision.reason:
            for chain, draws in zip(warming, log_lik[2:], strict=True):
                with chain:
                    chain.extend(draws)

    result = ss.watch(store, interval=0.05, on_update=end_warm_up)
    assert result.decision.converged and result.weights[:3].sum() == pytest.approx(2 / 3, abs=0.05)


def test_ended_chains_of_about_one_length_are_all_kept(store):
    fill(store, [draws[: 139 + index] for index, draws in enumerate(bimodal()[1])])
    assert ss.watch(store).decision.status == "ended" and ss.stack(store).draws_scored.all()


def test_a_damaged_or_withdrawn_verdict_gives_way_to_the_default_policy_s(store):
    assert not ss.watch(fill(store, bimodal(draws=400)[1]), ss.Policy(min_chains=5)).decision.converged
    assert not ss.stack(store).decision.converged and store.verify() == []
    path = Path(store.path, "monitor", "decision.json")
    whole = path.read_text()
    path.write_text(whole.replace('"min_draws_scored":50', '"min_draws_scored":70'))
    assert ss.stack(store).decision.converged and "decision.json is damaged" in store.verify()[0]
    path.write_text(whole)
    store.clear_stop()
    assert ss.stack(store).decision.converged


def test_a_rest_grows_with_the_work_but_not_with_one_slow_piece():
    rest = Rest()
    for work, pause in ((30, 1), (2, 40), (60, 40)):
        rest = rest.after(100 - work, 100, 20, least_seconds=1)
        assert rest.until == 100 + pause

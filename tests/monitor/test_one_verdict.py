"""The verdict follows from the draws and the policy, wherever it is asked for."""

import json
import time

import numpy as np
import pytest

import streamstack as ss
from replay import autoregressive, normal
from streamstack.chains.settings import Settings
from streamstack.cli.main import main
from streamstack.monitor.loop import MonitorLoop
from streamstack.monitor.source import ChainSource
from support import bimodal, fill, stan_text

Y = np.random.default_rng(0).standard_normal(50)


@pytest.fixture(autouse=True)
def no_latecomers(monkeypatch):
    monkeypatch.setattr(ChainSource, "latecomer_seconds", 0.0)


def draws(length, seed=0, shift=0.0, chains=4):
    mu = np.random.default_rng(seed).normal(Y.mean(), 50**-0.5, (chains, length)) + shift
    return np.array([normal(Y, one) for one in mu]), mu


@pytest.mark.parametrize(
    ("length", "centres", "status"),
    [(300, (10, 10, -10, -10), "converged"), (90, (10, 10), "ended"), (300, (10, 10, -10), "needs_chains")],
)
def test_arrays_files_a_store_and_a_watcher_agree(store, tmp_path, capsys, length, centres, status):
    mu, log_lik = bimodal(draws=length, centres=centres)
    for index in range(len(mu)):
        (tmp_path / f"chain-{index}.csv").write_text("".join(stan_text(log_lik[index], mu[index])))
    fill(store, log_lik, mu=mu)
    found = [
        ss.stack(log_lik, params={"mu": mu}),
        ss.stack(tmp_path / "*.csv"),
        ss.stack(store),
        ss.Updater(store).update(),
    ]
    verdicts = {
        (one.decision.status, one.decision.reason, one.decision.parameters_trusted) for one in (*found, ss.watch(store))
    }
    assert verdicts == {(status, found[0].decision.reason, status == "converged")}
    main(["stack", str(tmp_path / "*.csv"), "--json"])
    assert json.loads(capsys.readouterr().out)["decision"]["status"] == status
    assert str(found[0]).startswith(found[0].decision.reason)


def test_the_verdict_costs_nothing_until_it_is_read(store, reads):
    result = ss.stack(fill(store, draws(400)[0]))
    reads.clear()
    assert result.weights.sum() == pytest.approx(1) and not reads
    assert result.decision.converged and {stop for _, stop in reads} == {200}


def test_converged_does_not_survive_draws_that_drift(store):
    assert ss.watch(fill(store, draws(500)[0])).decision.converged
    with pytest.warns(UserWarning, match="told to stop"):
        fill(store, draws(2000, 1, np.linspace(0, 3, 2000))[0])
    assert not ss.stack(store).decision.converged and not ss.Updater(store).update().decision.converged


def test_a_store_remembers_its_policy_and_options(store):
    rng = np.random.default_rng(0)
    log_lik, _ = draws(200)
    slow = np.tile(rng.normal(size=10).repeat(10), (4, 2)) + 0.01 * rng.normal(size=(4, 200))
    watched = ss.watch(fill(store, log_lik, slow=slow), ss.Policy(min_ess=20))
    later = ss.stack(store)
    assert later.decision == watched.decision and later.decision.parameters_trusted
    assert later.warnings == watched.warnings == [] and not later.summary().notes
    other = ss.stack(store, observation_weights=np.arange(50))
    assert other.decision.parameters_trusted and other.decision.lpd == pytest.approx(other.lpd_loo)
    assert not ss.stack(log_lik, params={"slow": slow}).decision.parameters_trusted


@pytest.mark.parametrize("chains", [4, 104])
def test_burn_in_that_is_left_in_is_not_trusted(chains):
    log_lik, mu = draws(250, shift=np.maximum(0, 1.2 - np.arange(250) / 2), chains=chains)
    assert not ss.stack(log_lik, params={"mu": mu}).decision.parameters_trusted
    assert ss.stack(log_lik, params={"mu": mu}, discard="auto").decision.parameters_trusted


def test_a_chain_with_other_observations_is_set_aside_if_the_others_agree(store, tmp_path):
    log_lik = draws(300)[0]
    fill(store, [log_lik[0, :, 1:], *log_lik[1:]])
    for result in (ss.watch(store), ss.stack(store), ss.stack(store, groups=np.arange(50) // 2)):
        assert result.weights[0] == 0 and result.decision.converged and "chain-0" in result.decision.stop_chains
        assert "chain-0 has 49 observations but chain-1 has 50" in result.warnings[0]
    with pytest.raises(ss.InputError, match="has 50 observations but"):
        ss.watch(fill(ss.Store(tmp_path / "tie"), [log_lik[0, :, 1:], log_lik[1]]))


@pytest.mark.parametrize(
    ("options", "words"), [({"method": "bma"}, "lp__"), ({"cluster": True, "r_eff": "auto"}, "r_eff")]
)
def test_an_option_that_cannot_work_is_refused_at_the_first_draws(store, options, words):
    with store.writer("a") as chain:
        chain.extend(draws(10)[0][0])
        chain.flush()
        with pytest.raises(ss.InputError, match=words):
            ss.watch(store, **options)


def test_a_jump_of_the_wall_clock_ends_no_budget(store, monkeypatch):
    real, updates = time.time, []
    with store.writer("a") as chain:

        def jump(update):
            updates.append(update.decision.status)
            monkeypatch.setattr(time, "time", lambda: real() + 10**6)
            chain.extend(draws(10, len(updates))[0][0])
            chain.flush()
            if len(updates) == 3:
                store.request_stop()

        MonitorLoop(store, ss.Policy(max_seconds=10**5), ChainSource(), None, 0.01, jump, Settings()).run()
    assert updates == ["sampling"] * 3 + ["stopped"]


def test_a_view_that_fails_ends_no_monitor(store, tmp_path, monkeypatch, capsys):
    def broken(*_):
        raise IndexError("no such row")

    monkeypatch.setattr("streamstack.report.terminal.chain_rows", broken)
    assert ss.watch(fill(store, draws(300)[0]), progress=True).decision.converged
    assert "the live view failed (IndexError: no such row)" in capsys.readouterr().err


def test_a_report_takes_fewer_held_out_than_training_points(store, tmp_path):
    rng = np.random.default_rng(0)
    for name in "ab":
        with store.writer(name) as chain:
            mu = autoregressive(rng, 200, 0) / 7
            chain.extend(normal(Y, mu), held_out=normal(Y[:10], mu))
    result = ss.stack(store, criterion="held-out")
    assert ss.plot_pareto_k(result).collections[0].get_offsets()[:, 0].tolist() == list(range(50))


def test_a_stored_verdict_is_not_lent_to_other_chains_or_another_likelihood(store):
    log_lik, mu = draws(600)
    fill(store, [log_lik[0], *log_lik[1:, :300]], mu=[mu[0], *mu[1:, :300]])
    assert ss.watch(store).decision.converged and not ss.stack(store, min_draws=500).decision.converged
    first, second = (ss.OnDemand(lambda p, at, by=by: normal(Y[at] + by, p["mu"]), 50) for by in (0, 1))
    watched, other = ss.watch(store, log_lik=first), ss.stack(store, log_lik=second)
    assert ss.stack(store, log_lik=first).decision == watched.decision
    assert other.decision.lpd == pytest.approx(other.lpd_loo)


def test_a_verdict_says_when_it_leaves_out_chains_that_the_result_keeps():
    log_lik = draws(400)[0]
    assert "set min_draws=56" in ss.stack([*log_lik[:3], log_lik[3, :55]]).decision.reason

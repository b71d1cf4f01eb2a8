import subprocess
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest

import streamstack as ss
from streamstack.stats.convergence import rank_rhat
from streamstack.updater.scratch import Scratch
from support import assert_same_result, bimodal, fill, python, states, streamstack, strict_json

Y = np.linspace(-2, 2, 40)


def normal(mu):
    return -0.5 * (Y - mu[..., None]) ** 2 - 0.919


def draws_of(chains, draws, seed=0):
    mu = np.random.default_rng(seed).normal(0, len(Y) ** -0.5, (chains, draws))
    return normal(mu), {"mu": mu}


def feed(monitor, log_lik, mu, step, **options):
    starts = range(0, mu.shape[1], step)
    return [monitor.extend(log_lik[:, at : at + step], {"mu": mu[:, at : at + step]}, **options) for at in starts]


@pytest.mark.parametrize("kept", [False, True])
@pytest.mark.parametrize("centres", [(10, 10, 10, -10, -10), (10, 10, 10, -10)])
def test_it_gives_the_weights_and_verdict_of_watch(tmp_path, store, kept, centres):
    mu, log_lik = bimodal(5, 330, centres)
    with ss.Monitor(store=tmp_path / "own.zarr" if kept else None) as monitor:
        feed(monitor, log_lik, mu, 33)
    result, watched = monitor.result(), ss.watch(fill(store, log_lik, mu=mu))
    assert_same_result(result, watched)
    for name in ("status", "parameters_trusted", "add_chains", "reason"):
        assert getattr(result.decision, name) == getattr(watched.decision, name)
    assert result.summary()["mu"]["mean"] == pytest.approx(watched.summary()["mu"]["mean"])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["own.zarr"] * kept + ["run.zarr"]


def test_threads_and_files_do_not_grow_with_the_chains(tmp_path):
    def counts(chains):
        before = len(psutil.Process().open_files())
        with ss.Monitor(store=tmp_path / str(chains)) as monitor:
            monitor.extend(*draws_of(chains, 60))
            threads = sum(thread.name.startswith("streamstack") for thread in threading.enumerate())
            opened = len(psutil.Process().open_files()) - before
        return threads, opened, sum(path.is_file() for path in (tmp_path / str(chains)).rglob("*"))

    assert counts(3) == counts(90)


def test_chains_that_are_asked_for_can_be_added_and_others_can_end(store):
    mu, log_lik = bimodal(1, 600, (10, 10, 10, -10, -10, -10))
    with ss.Monitor(store=store) as monitor:
        asked = monitor.extend(log_lik[:4, :300], {"mu": mu[:4, :300]})
        assert (asked.action, asked.status, asked.add_chains) == ("add_chains", "needs_chains", 2)
        rows = [5, 3, 0, 4, 2]
        assert monitor.extend(log_lik[rows, 300:], {"mu": mu[rows, 300:]}, chains=rows).converged
        with pytest.raises(ss.InputError, match="chain-1 has ended"):
            monitor.extend(log_lik[:2], {"mu": mu[:2]}, chains=[0, 1])
        with pytest.raises(ss.InputError, match="not clear which they are"):
            monitor.extend(log_lik[:5], {"mu": mu[:5]})
        assert states(store)["chain-1"] == "finished" and states(store)["chain-0"] == "running"
    for index, span in enumerate([(0, 600), (0, 300), (0, 600), (0, 600), (300, 600), (300, 600)]):
        np.testing.assert_array_equal(store.read(f"chain-{index}", "mu"), mu[index, slice(*span)])
    assert_same_result(ss.stack(store), monitor.result())


def test_a_loop_that_adds_no_chain_still_ends():
    mu, log_lik = bimodal(1, 400, (10, 10, 10, -10))
    with ss.Monitor() as monitor:
        decisions = feed(monitor, log_lik, mu, 100)
    assert [(one.action, one.status) for one in decisions[1:3]] == [
        ("add_chains", "needs_chains"),
        ("stop", "needs_chains"),
    ]
    with ss.Monitor() as monitor:
        stuck = np.repeat(mu[:, :1], 400, axis=1)
        assert "stop" in [decision.action for decision in feed(monitor, normal(stuck), stuck, 100)]


def test_budgets_and_stop_requests_end_the_loop(store):
    with ss.Monitor(ss.Policy(max_draws=70)) as monitor:
        statuses = [monitor.extend(*draws_of(4, 10, seed)).status for seed in range(7)]
    assert statuses == ["sampling"] * 6 + ["out_of_draws"]
    with ss.Monitor(store=store) as monitor:
        monitor.extend(*draws_of(4, 60))
        store.request_stop()
        assert monitor.extend(*draws_of(4, 1, 1)).status == "stopped"
        with pytest.raises(ss.StoreBusyError):
            ss.Monitor(store=store)


def test_a_killed_loop_is_continued_and_every_command_reads_its_store(store, tmp_path):
    code = """
        import os, sys, streamstack as ss, test_driven
        ss.Monitor(store=sys.argv[1]).extend(*test_driven.draws_of(24, 120))
        os._exit(0)
    """
    paths = f"import sys; sys.path[:0] = {[str(Path(__file__).parent), str(Path(__file__).parents[1])]}\n"
    assert python(paths + code.replace("        ", ""), store.path, stdout=subprocess.DEVNULL).wait() == 0
    with ss.Monitor(store=store) as monitor:
        assert set(monitor.draws.values()) == {120}
        assert monitor.extend(*draws_of(24, 120, 1)).converged
    assert monitor.result().draws.tolist() == [240] * 24
    assert len(strict_json(streamstack("status", store.path, "--json")[0])["chains"]) == 24
    assert "24 chains, 5760 draws" in streamstack("verify", store.path)[0]
    assert_same_result(ss.watch(store), monitor.result())
    ss.export(ss.stack(store), tmp_path / "draws.csv")


def test_it_continues_chains_that_other_writers_began(store):
    log_lik, params = draws_of(3, 250)
    fill(store, log_lik[:2, :50], mu=params["mu"][:2, :50])
    with ss.Monitor(store=store) as monitor:
        monitor.extend(log_lik[:, 50:], {"mu": params["mu"][:, 50:]})
    np.testing.assert_array_equal(store.read("chain-1"), log_lik[1])
    np.testing.assert_array_equal(store.read("chain-2"), log_lik[2, 50:])


def test_held_out_data_on_demand_scores_and_the_other_order_of_axes():
    log_lik, params = draws_of(3, 80)
    function = ss.OnDemand(lambda values, index: normal(values["mu"])[:, index], len(Y))
    with ss.Monitor(log_lik=function, axes="draw,chain,observation", discard=0) as monitor:
        monitor.extend(None, {"mu": params["mu"].T}, log_lik.swapaxes(0, 1).reshape(80, 3, 8, 5))
    expected = ss.stack(log_lik, held_out=log_lik)
    assert_same_result(monitor.result(), expected)
    assert monitor.result().lpd_held_out == pytest.approx(expected.lpd_held_out)


def test_swapped_axes_are_named():
    mu, log_lik = bimodal(0, 50, (10, -10) * 12)
    with ss.Monitor() as monitor, pytest.warns(UserWarning, match="behaves like draws"):
        monitor.extend(log_lik.swapaxes(0, 1), {"mu": mu.T})
    assert any("behaves like draws" in warning for warning in monitor.result().warnings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ll, mu: (ll[0], {"mu": mu[0]}), r"takes \(chain, draw, observation\)"),
        (lambda ll, mu: (ll, {"mu": mu.T}), "first two axes"),
        (lambda ll, mu: (ll[:, :, 1:], {"mu": mu}), "is it the same data"),
        (lambda ll, mu: (ll, {"nu": mu}), "earlier draws have"),
        (lambda ll, mu: (ll[:2], {"mu": mu[:2]}), "not clear which"),
        (lambda ll, mu: (ll, {"mu": mu + 1j}), "cannot hold"),
        (lambda ll, mu: (np.vstack([ll, ll]), {"mu": np.vstack([mu, mu]) + 1j}), "cannot hold"),
    ],
)
def test_a_bad_block_is_refused_whole(change, message):
    log_lik, params = draws_of(4, 30)
    with ss.Monitor() as monitor:
        with pytest.raises(ss.InputError, match="no draws"):
            monitor.result()
        monitor.extend(log_lik[:3], {"mu": params["mu"][:3]})
        monitor.extend(*draws_of(4, 30, 1))
        with pytest.raises(ss.InputError, match=message):
            monitor.extend(*change(log_lik, params["mu"]))
        monitor.extend(*draws_of(5, 30, 2))
        assert monitor.result().draws.tolist() == [90, 90, 90, 60, 30]


@pytest.mark.parametrize(
    ("shift", "scale", "draws", "of_arviz"),
    [
        (0, 0, 20, 1.0069460273544892),
        (0.5, 0, 20, 1.2236531000696915),
        (0, 1.0, 21, 1.16724587406538),
        (0.2, 0.2, 8, 1.0246008427956839),
    ],
)
def test_nested_rhat_is_that_of_arviz_stats(shift, scale, draws, of_arviz):
    """The expected values are those of arviz-stats 0.8.0's rhat_nested, by its default method."""
    labels = np.repeat(np.arange(4), 6)[:, None]
    chains = np.random.default_rng(draws).normal(size=(24, draws)) * (1 + scale * labels) + shift * labels
    assert rank_rhat(list(chains[..., None]), list(map(str, labels.ravel())))[0] == pytest.approx(of_arviz, abs=1e-12)


def short_chains(warm_up, superchains):
    """A slow parameter that no observation feels, from four starts, beside one that mixes at once."""
    rng, (log_lik, params) = np.random.default_rng(3), draws_of(256, 30)
    slow = np.repeat([[-3.0], [-1], [1], [3]], 64, axis=0) * np.ones(warm_up + 30)
    for step in range(1, warm_up + 30):
        slow[:, step] = 0.9 * slow[:, step - 1] + 0.19**0.5 * rng.normal(size=256)
    with ss.Monitor(ss.Policy(min_draws=20), min_draws=20, discard=0) as monitor:
        return monitor.extend(log_lik, {**params, "slow": slow[:, warm_up:]}, superchains=superchains)


def test_nested_rhat_trusts_short_chains_only_once_they_have_forgotten_their_starts():
    labels = np.arange(256) // 64
    assert not short_chains(100, None).parameters_trusted
    warm = short_chains(100, labels)
    assert warm.parameters_trusted and warm.mode_share_covered == pytest.approx(1 - 0.05 ** (1 / 4))
    cold = short_chains(5, labels)
    assert not cold.parameters_trusted and "nested R-hat is above 1.01 for slow" in cold.parameters_reason


def test_a_mode_that_one_superchain_found_counts_as_found_once():
    mu, log_lik = bimodal(2, 250, (10,) * 6 + (-10,) * 3)
    for superchains, status in ((None, "converged"), (np.arange(9) // 3, "needs_chains")):
        with ss.Monitor() as monitor:
            assert monitor.extend(log_lik, {"mu": mu}, superchains=superchains).status == status


def test_scratch_keeps_what_it_is_given_in_memory_and_beyond():
    rng, scratch, expected = np.random.default_rng(0), Scratch(2000), {}
    for _ in range(300):
        key = str(rng.integers(12))
        expected[key] = rng.bytes(int(rng.integers(1, 900)))
        scratch.write(key, expected[key][:5], memoryview(expected[key][5:]))
        assert {key: scratch.read(key) for key in expected} == expected
    assert scratch.read("other") is None

import os
import signal
import time

import dask.array
import numpy as np
import pytest
from distributed import Client, LocalCluster

import streamstack as ss
from support import Y, assert_same_result, bimodal, bimodal_sampler, cauchy, fill, states, streamstack, strict_json


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_workers_read_the_store_themselves(client, store, reads):
    log_lik = np.random.default_rng(0).standard_normal((3, 200, 5000))
    updater = ss.Updater(fill(store, log_lik[:, :120]), client)
    updater.update()
    fill(store, log_lik[:, 120:])
    assert_same_result(updater.update(), ss.stack(log_lik))
    assert reads == []
    printed = strict_json(streamstack("stack", store.path, "--json", "--scheduler", client.scheduler.address)[0])
    assert printed["lpd_loo"] == pytest.approx(ss.stack(log_lik).lpd_loo, abs=1e-8)


def test_arrays_are_scored_on_a_client(client):
    log_lik = np.random.default_rng(0).standard_normal((2, 100, 2500))
    for source in (log_lik, client.persist(dask.array.from_array(log_lik, chunks=(1, 100, 1280)))):
        assert_same_result(ss.stack(source, client=client), ss.stack(log_lik))


def test_a_worker_killed_in_mid_update_changes_nothing(client, store, tmp_path):
    mu, y, fuse = bimodal()[0], np.tile(Y, 100), tmp_path / "fuse"
    fuse.touch()

    def log_lik(params, index):
        if index.start > 2000 and len(params["mu"]) > 1:
            try:
                fuse.unlink()
                os.kill(os.getpid(), signal.SIGKILL)
            except FileNotFoundError:
                pass
        return -np.log(np.pi * (1 + (y[index] - params["mu"][:, None]) ** 2))

    result = ss.Updater(fill(store, [None] * 4, mu=mu), client, log_lik=ss.OnDemand(log_lik, len(y))).update()
    assert not fuse.exists()
    assert_same_result(result, ss.stack(cauchy(mu, y)))


def test_a_managed_run_on_the_user_s_client_equals_the_default_one(client, store, tmp_path):
    result = ss.run(bimodal_sampler, store, seed=3, client=client)
    assert result.decision.converged and set(states(store).values()) == {"stopped"}
    assert_same_result(result, ss.run(bimodal_sampler, tmp_path / "local.zarr", seed=3, workers=1))


def test_chains_spread_to_a_late_worker_and_leave_one_that_closes(store):
    def sampler(rng, state):
        from distributed import get_worker

        while True:
            time.sleep(0.01)
            state["mu"] = rng.normal(10, 0.1)
            yield cauchy(state["mu"]), {"mu": state["mu"], "worker": get_worker().name}

    def where():
        return sorted(int(store.read(name, "worker")[-1]) for name in store.chains())

    def change_the_workers(result):
        if len(result.chains) < 4 or not result.draws.all():
            return
        if where() == [0, 0, 0, 0]:
            cluster.scale(2)
        elif where() == [0, 0, 1, 1] and 0 in cluster.workers:
            cluster.sync(cluster.workers.pop(0).close_gracefully)
        elif where() == [1, 1, 1, 1]:
            store.request_stop()

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=1, processes=False, **options) as cluster, Client(cluster, set_as_default=False) as own:
        policy = ss.Policy(min_chains=4, max_chains=4, min_draws=10**7, max_seconds=200)
        result = ss.run(sampler, store, policy, 1, own, on_update=change_the_workers, interval=0.05)
    assert result.decision.status == "stopped"
    for index, name in enumerate(store.chains()):
        mu = store.read(name, "mu")
        assert np.array_equal(
            mu, np.random.default_rng(np.random.SeedSequence(1, spawn_key=(index,))).normal(10, 0.1, len(mu))
        )

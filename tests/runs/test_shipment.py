"""A worker has the model of the user's process, or the run is refused."""

import importlib
import os
import pickle
import sys

import numpy as np
import pytest

import streamstack as ss
from streamstack.runs import module_values
from streamstack.runs.cluster import LocalWorkers, pickled
from streamstack.runs.probes import OtherModelError, Probe
from streamstack.runs.shipment import SentFunction
from streamstack.tempering import tempering_sampler
from support import total_draws

Y = np.random.default_rng(0).normal(1, 1, 20)
OWN_MODULE = """
import threading
import numpy as np

LOCK, SHIFT, DATA, LARGE, is_loaded = threading.Lock(), 0, np.random.default_rng().random(3), np.zeros(999), False

class Options:
    scale = 1

def values():
    global is_loaded
    with LOCK:
        was_loaded, is_loaded = is_loaded, True
    return (DATA * Options.scale + SHIFT).tolist(), was_loaded

def total():
    return LARGE.sum()
"""


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Its worker is a fresh program, and starts before any test changes a setting."""
    folder = tmp_path_factory.mktemp("modules")
    (folder / "own_model.py").write_text(OWN_MODULE)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        cluster = LocalWorkers(1)
        yield cluster.client
    cluster.close()
    sys.modules.pop("own_model", None)


def in_worker(client, function):
    return client.submit(SentFunction(pickled(function, "it")), pure=False).result()


def test_the_variables_of_the_user_s_modules_travel(client, monkeypatch):
    own = importlib.import_module("own_model")
    own.SHIFT, own.Options.scale = 5, 2
    expected, _ = own.values()
    assert in_worker(client, own.values) == (expected, False)  # the worker has yet to load for itself

    monkeypatch.setattr(module_values, "_MOST_BYTES", 1000)
    assert in_worker(client, own.total) == 0
    own.LARGE += 1
    with pytest.raises(ss.InputError, match=r"own_model\.LARGE has another value.*as an argument"):
        in_worker(client, own.total)
    assert in_worker(client, lambda large=own.LARGE: large.sum()) == 999


def test_settings_travel_with_each_task_and_idle_libraries_are_not_imported(client):
    import jax
    import pytensor

    assert in_worker(client, lambda: sys.modules.keys() & {"jax", "pytensor"}) == set()

    def settings():
        import pytensor

        return jax.numpy.ones(1).dtype.name, pytensor.config.floatX

    with jax.enable_x64(True), pytensor.config.change_flags(floatX="float32"):
        time = jax.numpy.asarray(1.7e9 + 40)
        assert in_worker(client, lambda: (float(time), *settings())) == (1.7e9 + 40, "float64", "float32")
    assert in_worker(client, settings) == ("float32", "float64")

    def switch_on():
        before = jax.config.jax_enable_x64
        jax.config.update("jax_enable_x64", True)
        return before

    task = SentFunction(pickled(switch_on, "it"))  # a later chain of the run must not undo what the first has set
    assert [client.submit(task, pure=False).result() for _ in range(2)] == [False, True]


def with_emcee(log_lik):
    def log_prob(theta):
        return (terms := log_lik(theta[0])).sum(), terms

    return ss.emcee_sampler(log_prob, lambda rng: np.random.normal(size=(4, 1)), warmup=0, thin=1)


def test_a_run_is_refused_if_its_worker_has_another_model(client, store, monkeypatch):
    monkeypatch.setenv("MODEL_SHIFT", "0.1")
    policy, read_once = ss.Policy(max_chains=2, max_draws=60), Y - float(os.environ["MODEL_SHIFT"])
    unsent = with_emcee(lambda mu: -((Y - float(os.environ.get("MODEL_SHIFT", 0)) - mu) ** 2))
    with pytest.raises(ss.InputError, match=r"does not have the model.*log-likelihood of term 0 is .* here and"):
        ss.run(unsent, store, policy, 1, client)
    assert not total_draws(store)
    ss.run(with_emcee(lambda mu: -((read_once - mu) ** 2)), store, policy, 1, client)
    assert total_draws(store) == 120
    with pytest.raises(OtherModelError):  # not taken for a change since the first run
        ss.run(unsent, store, policy, 1, client)


def of_pymc(x, prior):
    import pymc as pm

    with pm.Model():
        pm.Normal("y", pm.Normal("b", 0, prior) * x, observed=Y)
        return ss.pymc_sampler()


def of_numpyro(x, prior):
    import numpyro
    from numpyro.distributions import Normal

    return ss.numpyro_sampler(lambda: numpyro.sample("y", Normal(numpyro.sample("b", Normal(0, prior)) * x), obs=Y))


def functions(x, prior):
    return lambda b: -((Y - b * x) ** 2).sum() - (b**2).sum() / prior - np.log(prior), lambda b: -((Y - b * x) ** 2)


def of_blackjax(x, prior):
    return ss.blackjax_sampler(*functions(x, prior), lambda rng: np.zeros(1))


def of_tempering(x, prior):
    log_target, log_lik = functions(x, prior)
    return tempering_sampler(log_target, lambda b: -(b**2).sum(), init=np.zeros(1), log_lik=log_lik)


@pytest.mark.parametrize("make", [of_pymc, of_numpyro, of_blackjax, of_tempering])
def test_the_guard_sees_another_covariate_or_prior(make):
    import pytensor

    x = np.ones(20)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        probe = Probe.of(make(x, 1.0))
        probe.check(make(x, 1.0))
        with pytest.raises(OtherModelError, match="log-likelihood of term 7"):
            probe.check(make(x + (np.arange(20) == 7), 1.0))
        with pytest.raises(OtherModelError, match=r"posterior density|site b"):
            probe.check(make(x, 2.0))


def test_rounding_is_no_other_model_and_a_random_likelihood_is_remarked_on():
    def cancelling(error):  # as where a matrix is nearly singular, and a worker's processor rounds otherwise
        return with_emcee(lambda mu: Y + np.sin(1e9 * mu * (1 + error)))

    for seed in range(20):
        np.random.seed(seed)
        Probe.of(cancelling(0)).check(cancelling(1e-9))
    shuffling = pickle.loads(pickled(with_emcee(lambda mu: -((np.random.permutation(Y) - mu) ** 2)), "it"))
    assert "log-likelihood is random" in shuffling.remarks[0]
    elsewhere = pickle.loads(pickled(with_emcee(lambda mu: np.load("only-on-the-workers.npy")), "it"))
    assert "not compared" in elsewhere.remarks[0] and "FileNotFoundError" in elsewhere.remarks[0]

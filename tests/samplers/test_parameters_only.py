"""Adapters with store_log_lik=False: what they store, and that their own function is right or refused."""

import itertools
import pickle

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytensor
import pytest
from continuing import change, draws_of
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import stats

import streamstack as ss
from streamstack.samplers import jax_parts
from streamstack_storage.store import files_of

N = 5000
X, NOISE = np.random.default_rng(0).normal(size=(2, N))
Y, INDEX = X + NOISE, np.arange(3, N, 7)


def line(x, y):
    mean = numpyro.deterministic("mean", numpyro.sample("b", dist.Normal()) * x)
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sd", dist.HalfNormal())), obs=y)


def of_numpyro(y=Y, **options):
    return ss.numpyro_sampler(numpyro.infer.BarkerMH(line, step_size=0.01), X, y, warmup=0, segment=10, **options)


def blackjax_sampler(log_lik, start, **options):
    options |= {"warmup": 1, "segment": 10, "algorithm": "hmc", "num_integration_steps": 1}
    return ss.blackjax_sampler(lambda at: log_lik(at).mean(), log_lik, lambda rng: start, **options)


def of_blackjax(y=Y, **options):
    def log_lik(at):
        return dist.Normal(at["b"] * X, jnp.abs(at["sd"])).log_prob(y)

    return blackjax_sampler(log_lik, {"sd": 2.0, "b": 0.0}, **options)


def of_pymc(y=Y, **options):
    with pm.Model():
        pm.Normal("y", pm.Deterministic("mean", pm.Normal("b") * X), pm.HalfNormal("sd"), observed=y)
        return ss.pymc_sampler(tune=0, step=pm.Slice, **options)


def exact(params, index=slice(None)):
    return stats.norm.logpdf(Y[index], params["b"][:, None] * X[index], abs(params["sd"][:, None]))


def parameters(draws):
    return {name.removeprefix("params/"): values for name, values in draws.items()}


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.mark.parametrize("make", [of_numpyro, of_blackjax, of_pymc])
def test_draws_and_checkpoints_are_small_and_other_data_are_noticed(make):
    sampler = make(store_log_lik=False)
    draws, checkpoint = draws_of(sampler, 4)
    assert max(values[0].size for values in draws.values()) == 16
    assert max(values.size for values in checkpoint.densities.values()) < N
    params, log_lik = parameters(draws), sampler.on_demand()
    assert log_lik.observations == N
    assert_allclose(log_lik.function(params, INDEX), exact(params, INDEX), 1e-4)

    edited = make(np.where(np.arange(N) == 1234, 9.0, Y), store_log_lik=False)
    assert change(sampler, checkpoint) is None and "another log-likelihood" in change(edited, checkpoint)
    with pytest.raises(ss.InputError, match="not the one that the chains sampled"):
        make(Y + 0.2, store_log_lik=False).on_demand().function(params, INDEX)


def test_a_run_supplies_the_function_and_goes_on_only_as_it_began(store, threads):
    sampler, policy = of_pymc(store_log_lik=False), ss.Policy(min_chains=2, max_chains=2, min_draws=50, max_draws=50)
    result = ss.run(sampler, store, policy, 1, threads, subsample=200, discard=5, interval=0.05)
    with pytest.raises(ss.InputError, match="go on only with store_log_lik=False"), pytest.warns(match="False to save"):
        ss.run(of_pymc(), store, policy, 1, threads, subsample=200, log_lik=ss.OnDemand(exact, N))
    for log_lik in (ss.OnDemand(exact, N), pickle.loads(pickle.dumps(sampler.on_demand()))):
        expected = ss.stack(store, log_lik=log_lik, subsample=200, discard=5)
        assert_allclose(result.subsample.elpd_i, expected.subsample.elpd_i)
    with pytest.raises(ss.InputError, match=r"log_lik=sampler.on_demand\(\)"):
        ss.stack(store)


def test_vectorized_chains_may_store_parameters_only(store, threads):
    sampler, policy = (
        of_blackjax(store_log_lik=False, vectorized=True),
        ss.Policy(min_chains=3, max_chains=3, min_draws=50, max_draws=50),
    )
    result = ss.run(sampler, store, policy, 1, threads, subsample=50, discard=0, interval=0.05)
    expected = ss.stack(store, log_lik=ss.OnDemand(exact, N), subsample=50, discard=0)
    assert_allclose(result.subsample.elpd_i, expected.subsample.elpd_i, 1e-3)
    assert not any("log_lik" in chain.record.arrays for chain in files_of(store).snapshot())


def test_a_pymc_store_without_checkpoints_is_compared_by_its_density(store):
    with store.writer("chain-0") as chain:
        chain.record(itertools.islice(of_pymc(store_log_lik=False)(np.random.default_rng(0)), 3))
    assert of_pymc(store_log_lik=False).check_store(store) is None
    with pytest.raises(ss.InputError, match="another posterior density"):
        of_pymc(Y + 0.2, store_log_lik=False).check_store(store)


def test_a_wrong_rule_is_caught_before_any_draw(monkeypatch):
    monkeypatch.setitem(jax_parts.RULES, "cumsum", jax_parts.RULES["add"])
    with pytest.raises(ss.InputError, match="among all observations, but"):
        blackjax_sampler(lambda b: jnp.cumsum(b * X), 1.0, store_log_lik=False).on_demand()


def test_the_rounding_of_large_counts_is_no_other_model():
    y = np.random.default_rng(0).poisson(1e5, 100).astype(np.float32)
    sampler = blackjax_sampler(lambda b: y * b - jnp.exp(b) - gammaln(y + 1), 11.0, store_log_lik=False)
    b = np.log(1e5 + np.arange(20, dtype=np.float32))
    rounded_otherwise = stats.poisson.logpmf(y.astype(float), np.exp(b[:, None].astype(float))).astype(np.float32)
    check = np.array([sampler.stored(row, {})[1]["spot_check__"] for row in rounded_otherwise])
    found = sampler.on_demand().function({"position": b, "spot_check__": check}, np.arange(100))
    assert 0.05 < abs(found - rounded_otherwise).max() < 1


def test_a_model_s_own_argument_of_that_name_still_reaches_it():
    seen = []
    sampler = ss.numpyro_sampler(lambda store_log_lik: seen.append(store_log_lik) or line(X, Y), store_log_lik=False)
    assert set(seen) == {False} and sampler.stores_log_lik


@pytest.mark.parametrize(
    "make",
    [
        lambda: of_numpyro(log_lik=False),
        lambda: of_pymc(log_lik=[]),
        lambda: of_pymc(store_log_lik="no"),
        lambda: ss.blackjax_sampler(jnp.sum, None, jnp.ones),
    ],
)
def test_other_ways_to_ask_name_the_option(make):
    with pytest.raises(ss.InputError, match="store_log_lik"):
        make()

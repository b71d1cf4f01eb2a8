import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import streamstack as ss
from streamstack_storage.store import files_of
from support import Y

DATA = np.random.default_rng(1).normal(2, 1.5, 30)


def model(y):
    mu, sigma = numpyro.sample("mu", dist.Normal(0, 100)), numpyro.sample("sigma", dist.HalfNormal(10))
    numpyro.sample("y", dist.Normal(mu, sigma), obs=y)


def cauchy_sampler(y=Y, **options):
    def log_lik(mu):
        return -jnp.log(jnp.pi * (1 + (y - mu) ** 2))

    def start(rng):
        return rng.choice([-10.0, 10.0]) + rng.normal()

    return ss.blackjax_sampler(lambda mu: log_lik(mu).sum(), log_lik, start, warmup=100, vectorized=True, **options)


def test_numpyro_runs_superchains_as_one_array(store):
    sampler = ss.numpyro_sampler(model, DATA, warmup=150, vectorized=True, superchain_size=18)
    result = ss.run(sampler, store, ss.Policy(min_chains=72, min_draws=50), seed=1, workers=1)
    assert [len(one.record.members) for one in files_of(store).written()] == [72]
    assert result.decision.parameters_trusted and result.decision.mode_share_covered == pytest.approx(1 - 0.05**0.25)
    mu = result.summary()["mu"]
    assert abs(mu["mean"] - DATA.mean()) < 4 * mu["mcse"]
    firsts = np.array([store.read(name, "mu")[0] for name in store.chains()])
    assert len(set(firsts)) == 72
    scale = store.read("chain-5", "sigma")[:, None]
    expected = -0.5 * ((DATA - store.read("chain-5", "mu")[:, None]) / scale) ** 2 - np.log(scale * (2 * np.pi) ** 0.5)
    np.testing.assert_allclose(store.read("chain-5"), expected, atol=1e-4)


def test_blackjax_adds_bundles_and_a_later_run_continues_them(store, tmp_path):
    ss.run(cauchy_sampler(), store, ss.Policy(max_draws=120), seed=2, workers=1)
    result = ss.run(cauchy_sampler(), store, seed=2, workers=1)
    unbroken = ss.run(cauchy_sampler(), tmp_path / "unbroken.zarr", seed=2, workers=1)
    assert result.decision.converged and [len(one.record.members) for one in files_of(store).written()] == [8, 4]
    assert result.expectation(lambda p: p["position"] > 0) == pytest.approx(2 / 3, abs=0.1)
    for name in unbroken.chains:
        np.testing.assert_array_equal(store.read(name)[:200], ss.Store(tmp_path / "unbroken.zarr").read(name)[:200])
    with pytest.raises(ss.InputError, match="has changed"):
        ss.run(cauchy_sampler(Y + 1), store, seed=2, workers=1)


def test_a_superchain_shares_its_start_and_not_its_random_numbers():
    streams = [(np.random.default_rng(own), np.random.default_rng(own // 2 * 2)) for own in range(4)]
    carry = cauchy_sampler(superchain_size=2).start_together(streams, None, lambda *_: None).state()["carry"]
    assert len({row.tobytes() for row in carry["[0]"]}) == 4
    starts = carry["[1].position"]
    assert starts[0] == starts[1] != starts[2] == starts[3]

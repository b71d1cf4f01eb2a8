import inspect
import itertools
import pickle
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import blackjax
import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import streamstack as ss
from streamstack.samplers import jax_segments
from support import Y, cauchy, states, total_draws, wait_until

EXAMPLES = Path(__file__).parents[2] / "examples" / "samplers"


@pytest.mark.parametrize("example", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_each_library_s_example_stacks_both_modes_and_stops_early(tmp_path, example):
    done = subprocess.run([sys.executable, EXAMPLES / example], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "The predictions have converged" in done.stdout, done.stdout + done.stderr
    assert float(re.search(r"P\(mu > 0\) = (\S+)", done.stdout)[1]) == pytest.approx(0.6, abs=0.05)
    store = ss.Store(next(tmp_path.glob("*.zarr")))
    y = np.resize([-10, 10, -10, 10, 10], 100) + np.random.default_rng(0).standard_cauchy(100)
    assert_allclose(store.read("chain-0"), cauchy(store.read("chain-0", "mu"), y), atol=1e-4)
    assert total_draws(store) < 10_000 * len(store.chains())


@pytest.fixture(scope="module")
def pymc_model():
    import pymc as pm

    with pm.Model(coords={"side": ["left", "right"]}) as model:
        mu, sigma = pm.Normal("mu", 0, 20, dims="side"), pm.HalfNormal("sigma", 5, initval=2.0)
        pm.Normal("a", mu, sigma, observed=Y[:6].reshape(3, 2))
        pm.Cauchy("b", mu[0], sigma, observed=Y[6:9])
    return model


def assert_pymc_draws(store, chain):
    mu, sigma = store.read(chain, "mu"), store.read(chain, "sigma")[:, None]
    expected = [stats.norm.logpdf(Y[:6], np.tile(mu, 3), sigma), stats.cauchy.logpdf(Y[6:9], mu[:, :1], sigma)]
    assert_allclose(store.read(chain), np.hstack(expected), atol=1e-6)
    assert "mu[right]" in ss.stack(store).summary()


def assert_diagnostics(store, reported, hit):
    for ours, theirs in {"divergent__": "diverging", "treedepth_hit__": hit, "energy__": "energy"}.items():
        stored = [store.read(chain, ours) for chain in ("chain-0", "chain-1")]
        assert np.array_equal(stored, reported[theirs]) and np.ptp(stored) > 0


def test_the_pymc_callback_stores_what_pymc_returns(store, pymc_model):
    import pymc as pm

    with pymc_model, ss.pymc_callback(store) as callback:
        step = pm.NUTS(max_treedepth=3, Emax=0.5)
        fit = pm.sample(60, tune=50, chains=2, cores=1, callback=callback, step=step, random_seed=1)
    assert_diagnostics(store, fit.sample_stats, "reached_max_treedepth")
    assert_allclose(store.read("chain-1", "sigma"), fit.posterior["sigma"][1])
    assert_pymc_draws(store, "chain-1")
    assert states(store) == {"chain-0": "finished", "chain-1": "finished"}


def test_a_stop_ends_pymc_s_chains_one_after_another(store, pymc_model):
    import pymc as pm

    threading.Thread(target=lambda: wait_until(lambda: total_draws(store) > 50) and store.request_stop()).start()
    with pymc_model, ss.pymc_callback(store) as callback:
        pm.sample(
            10**6, tune=50, chains=3, cores=1, callback=callback, nuts_sampler="pymc", compute_convergence_checks=False
        )
        assert set(states(store).values()) == {"stopped"}  # a monitor that waits for this may be joined in the block
    assert 50 < total_draws(store) < 10**6


def test_pymc_s_other_steps(store, pymc_model):
    import pymc as pm

    sampler = ss.pymc_sampler(pymc_model, tune=20, step=lambda: pm.Metropolis([pymc_model["mu"]]))
    with store.writer("a", dims=sampler.dims, coords=sampler.coords) as chain:
        chain.record(itertools.islice(sampler(np.random.default_rng(0)), 60))
    assert_pymc_draws(store, "a")
    assert np.ptp(store.read("a", "sigma")) > 0 and np.ptp(store.read("a", "energy__")) > 0


@pytest.mark.parametrize("metropolis", [False, True])
def test_pymc_compiles_once_and_its_chains_share_nothing_else(pymc_model, metropolis, monkeypatch):
    import pymc as pm
    from pytensor.compile import FunctionMaker

    def chain(seed):
        return list(itertools.islice(pickle.loads(sent)(np.random.default_rng(seed)), 30))

    step = (lambda: pm.Metropolis([pymc_model["mu"]], tune_interval=5)) if metropolis else None
    sent = cloudpickle.dumps(ss.pymc_sampler(pymc_model, tune=20, step=step))
    alone, inputs, create = chain(0), [], FunctionMaker.create
    monkeypatch.setattr(
        FunctionMaker, "create", lambda self, *a, **k: inputs.append(self.inputs) or create(self, *a, **k)
    )
    with ThreadPoolExecutor(3) as pool:
        other, again, _ = pool.map(chain, [1, 0, 2])
    # A starting point is a function of random generators alone.
    assert inputs and all(one.implicit for own in inputs for one in own)
    assert np.array_equal([draw[0] for draw in alone], [draw[0] for draw in again])
    assert not np.array_equal(alone[-1][0], other[-1][0])


def test_nutpie_s_draws_are_copied_once_and_constrained(store, pymc_model):
    import nutpie

    options = {"maxdepth": 2, "max_energy_error": 0.5, "blocking": False, "progress_bar": False}
    running = nutpie.sample(nutpie.compile_pymc_model(pymc_model), draws=150, chains=2, seed=1, **options)
    ss.follow_nutpie(running, store, ss.Policy(min_draws=1000), model=pymc_model, interval=0.01)
    fit = running.wait()
    assert_allclose(store.read("chain-1", "sigma"), fit.posterior["sigma"][1])
    assert_diagnostics(store, fit.sample_stats, "maxdepth_reached")
    assert_pymc_draws(store, "chain-1")
    assert ss.pymc_sampler(pymc_model).check_store(store) is None  # nutpie's log density is PyMC's


def test_numpyro_compiles_once_for_all_segments_and_chains():
    import numpyro
    from numpyro import distributions

    def model(y):
        sigma = numpyro.sample("sigma", distributions.HalfNormal(5))
        numpyro.sample("y", distributions.Cauchy(numpyro.deterministic("twice", 2 * sigma), sigma), obs=y)

    def chain(seed):
        return pickle.loads(sent)(np.random.default_rng(seed))

    kernel = numpyro.infer.NUTS(model, max_tree_depth=(5, 2))
    sent = cloudpickle.dumps(ss.numpyro_sampler(kernel, Y, warmup=30, segment=20, held_out=(Y[:5],)))
    first, second = (list(itertools.islice(chain(seed), 4)) for seed in (0, 1))
    assert [len(block.log_lik) for block in second] == [10, 20, 20, 20]
    assert jax_segments._COMPILED[pickle.loads(sent)._token, False].segment._cache_size() == 1
    assert 0 < np.concatenate([block.params["treedepth_hit__"] for block in first + second]).mean() < 1
    assert np.all(second[1].params["energy__"] >= -second[1].params["lp__"] - 1e-3)
    sigma = second[1].params["sigma"][:, None]
    assert_allclose(second[1].log_lik, stats.cauchy.logpdf(Y, 2 * sigma, sigma), atol=1e-4)
    assert np.array_equal(second[1].held_out, second[1].log_lik[:, :5]) and not np.array_equal(
        first[1].log_lik, second[1].log_lik
    )


def test_pymc_s_discrete_variables_need_no_step():
    import pymc as pm

    with pm.Model():
        pm.Normal("y", pm.Normal("mu") + pm.Bernoulli("z", 0.5) + pm.Poisson("k", 1), 5, observed=[1.0, 2.0])
        draws = list(itertools.islice(ss.pymc_sampler(tune=20)(np.random.default_rng(0)), 100))
    assert all(np.ptp([params[name] for _, params in draws]) > 0 for name in ("mu", "z", "k"))


def test_blackjax_s_options_reach_the_adaptation_and_the_kernel():
    def log_lik(position):
        return -(position["layer"]["w"] ** 2) / 2

    def sampler(**options):
        return ss.blackjax_sampler(
            lambda p: log_lik(p).sum(), log_lik, lambda rng: {"layer": {"w": rng.random(3)}}, **options
        )

    options = {"initial_step_size": 0.5, "max_num_doublings": 3, "divergence_threshold": 0.3}
    if "initial_inverse_mass_matrix" in inspect.signature(blackjax.window_adaptation).parameters:  # not in 1.2
        options["initial_inverse_mass_matrix"] = np.ones(3)
    params = next(sampler(warmup=200, segment=200, **options)(np.random.default_rng(0))).params
    assert 0 < params["divergent__"].mean() < 1 and 0 < params["treedepth_hit__"].mean() < 1
    assert np.all(params["energy__"] >= -params["lp__"] - 1e-5) and params["layer.w"].shape == (200, 3)
    for wrong, message in [
        ({"step_size": 0.1}, "initial_step_size"),
        ({"target_accept": 0.9}, "target_acceptance_rate"),
        ({"algorithm": "hmc"}, "needs the option num_integration_steps"),
    ]:
        with pytest.raises(ss.InputError, match=message):
            sampler(**wrong)

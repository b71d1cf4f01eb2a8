"""The columns are the observations that the user meant: the present ones, the same at every draw, and unscaled."""

import pickle
import warnings

import jax
import numpy as np
import numpyro
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import Normal
from scipy import stats

import streamstack as ss
from streamstack.runs.cluster import pickled
from streamstack.runs.protocol import unheard

X, Y, NEW_X, NEW_Y = np.random.default_rng(0).normal(size=(4, 6))


def first(sampler):
    return next(sampler(np.random.default_rng(0)))


def line(x, y=None, *, sd=1.0):
    numpyro.sample("y", Normal(numpyro.sample("b", Normal()) * x, sd), obs=y)


def test_a_jax_sampler_follows_its_data():
    def log_lik(mu):
        return -((mu - y) ** 2)

    y, options = Y.copy(), {"warmup": 1, "segment": 1, "algorithm": "hmc", "num_integration_steps": 1}
    sampler = ss.blackjax_sampler(lambda mu: log_lik(mu).sum(), log_lik, lambda rng: 0.5, **options)
    state = sampler.start(rng := np.random.default_rng(0), None, unheard).state()
    for _ in range(2):
        assert_allclose(sampler.densities(rng, state)["log_lik"], log_lik(0.5), rtol=1e-5)
        y += 10


def test_a_mask_follows_the_data_to_the_workers():
    y = Y.astype(np.float32)
    sampler = ss.numpyro_sampler(lambda: numpyro.handlers.mask(line, mask=y < 100)(X, y))
    y[5] = 999
    found = pickle.loads(pickled(sampler, "it")).density_function()({"b": 0.0})
    assert_allclose(found["log_lik"], stats.norm.logpdf(Y[:5]), rtol=1e-5)


def test_a_jax_sampler_has_doubles_if_they_are_on_when_it_is_made_or_run():
    def precision(sampler):
        return sampler.density_function()({"b": 0.5})["log_lik"].dtype

    early = ss.numpyro_sampler(line, X, Y)
    with jax.enable_x64(True):
        late = ss.numpyro_sampler(line, X, Y)
        assert precision(early) == np.float64
    assert (precision(early), precision(late)) == (np.float32, np.float64) and not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("model", "args", "kwargs", "held_out"),
    [
        (line, (X,), {"y": Y}, (NEW_X, NEW_Y)),
        (line, (), {"x": X, "y": Y, "sd": 1.0}, [NEW_X, NEW_Y]),
        (line, (X, Y), {"sd": np.full(6, 2.0)}, {"x": NEW_X, "y": NEW_Y, "sd": 1.0}),
        (numpyro.handlers.condition(line, {}), (X,), {"y": Y}, (NEW_X, NEW_Y)),
        (lambda x, y: line(x, y), (X, NEW_Y), {}, (NEW_X, NEW_Y)),
        (lambda x, y: numpyro.sample("r", Normal(numpyro.sample("b", Normal()) * x - y), obs=0 * y), (X, Y), {}, None),
    ],
)
def test_held_out_arguments_take_the_place_of_the_training_ones(model, args, kwargs, held_out):
    with warnings.catch_warnings(action="error", category=UserWarning):
        sampler = ss.numpyro_sampler(model, *args, held_out=held_out or (NEW_X, NEW_Y), **kwargs)
    assert_allclose(sampler.density_function()({"b": 0.5})["held_out"], stats.norm.logpdf(NEW_Y, NEW_X / 2), rtol=1e-5)


def shuffled_factor(rng):
    numpyro.factor("terms", Normal(numpyro.sample("b", Normal())).log_prob(rng.permutation(Y)))


def local_effects(y):
    numpyro.sample("y", Normal(numpyro.sample("effects", Normal().expand([len(y)]))), obs=y)


@pytest.mark.parametrize(
    ("model", "args", "kwargs", "held_out", "message"),
    [
        (line, (X,), {"y": Y}, (NEW_X,), "no values for the site y"),
        (line, (X, Y), {}, {"x": NEW_X}, "no values for the site y"),
        (lambda x: line(x, Y), (X,), {}, (NEW_X,), "no values for the site y"),
        (line, (X, Y), {}, (NEW_X,), "no observed site"),
        (line, (X,), {"y": Y}, (NEW_X[:4],), "cannot score held_out"),
        (line, (X, Y), {}, NEW_Y, "cannot score held_out.*positional"),
        (line, (X, Y), {}, {"z": NEW_Y}, "cannot score held_out.*'z'"),
        (local_effects, (Y,), {}, (NEW_Y[:1],), "6 terms, but it has 1"),
        (lambda: line(X, np.random.default_rng().permutation(np.arange(99.0))[:6]), (), {}, None, "other values each"),
        (shuffled_factor, (np.random.default_rng(0),), {}, None, "site terms has other terms each"),
    ],
)
def test_what_would_score_other_observations_is_refused(model, args, kwargs, held_out, message):
    with pytest.raises(ss.InputError, match=message):
        ss.numpyro_sampler(model, *args, held_out=held_out, **kwargs)


def test_training_data_that_may_be_shared_on_purpose_are_remarked_on():
    def two_outcomes(y, z):
        mu = numpyro.sample("mu", Normal())
        numpyro.sample("y", Normal(mu), obs=y), numpyro.sample("z", Normal(mu), obs=z)

    with pytest.warns(UserWarning, match="training data's argument sd"):
        ss.numpyro_sampler(line, X, Y, sd=np.ones(6), held_out=(NEW_X, NEW_Y))
    with pytest.warns(UserWarning, match="training values of z"):
        ss.numpyro_sampler(two_outcomes, Y, z=X, held_out=(NEW_Y,))


def test_pymc_s_total_size_does_not_scale_the_scores():
    with pm.Model(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        mu = pm.Normal("mu")
        pm.Normal("rows", mu, observed=Y.reshape(3, 2), total_size=[30, 4])
        pm.Normal("whole", mu, observed=pm.Data("x", X), total_size=6)
        with pytest.warns(UserWarning, match="scales the variable rows"):
            sampler = ss.pymc_sampler(tune=0, step=pm.Slice)
        log_lik, params = first(sampler)
    rows, whole = stats.norm.logpdf([Y, X], params["mu"])
    assert_allclose(log_lik, [*rows, *whole])
    assert params["lp__"] == pytest.approx(20 * rows.sum() + whole.sum() + stats.norm.logpdf(params["mu"]))
    assert len(sampler.remarks) == 1


def test_pymc_s_labels_follow_set_data():
    with pm.Model(coords={"school": ["a", "b"]}), pytensor.config.change_flags(mode="FAST_COMPILE"):
        pm.Normal("y", pm.Normal("effect", dims="school"), observed=pm.Data("scores", Y[:2], dims="school"))
        sampler = ss.pymc_sampler()
        pm.set_data({"scores": Y[2:4]}, coords={"school": ["c", "d"]})
        assert pickle.loads(pickled(sampler, "it")).coords == {"school": ("c", "d")}


@pytest.mark.parametrize("name", ["y", "of_x", "potential"])
def test_pymc_s_minibatches_are_refused(name, store):
    with pm.Model():
        mu, (x, y) = pm.Normal("mu"), pm.Minibatch(X, Y, batch_size=3)
        pm.Normal("y", mu, observed=y, total_size=6)
        pm.Normal("of_x", mu * x, observed=Y[:3])
        pm.Potential("potential", -((y - mu) ** 2))
        for attach in (ss.pymc_sampler, lambda **options: ss.pymc_callback(store, **options)):
            with pytest.raises(ss.InputError, match=f"{name} takes a Minibatch"):
                attach(log_lik=name)

"""Chosen observations of JAX and PyMC models, against the libraries' own evaluation of all of them.

The arrays are large enough that a model is refused if any operation falls back on computing a whole one.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import streamstack as ss
from streamstack.samplers.jax_selection import jax_selection

N, RNG = 1200, np.random.default_rng(0)
X, Y, GROUP, LABEL = RNG.normal(size=(N, 3)), RNG.normal(size=N), RNG.integers(4, size=N), RNG.integers(3, size=N)
ORDER = RNG.permutation(N)
DRAWS = {"b": RNG.normal(size=(3, 3)), "a": RNG.normal(size=(3, 4)), "w": RNG.normal(size=(3, 3, 3))}

JAX_MODELS = {
    "centred by all rows": lambda b, a, w: dist.StudentT(4, (X - jnp.mean(X, 0)) @ b + a[GROUP]).log_prob(Y),
    "network": lambda b, a, w: dist.Categorical(logits=jnp.tanh(X @ w + b) @ w.T).log_prob(LABEL),
    "mixture": lambda b, a, w: jax.nn.logsumexp(jnp.stack([Y * b[0], X @ b, -(X @ w)[:, 1]]), axis=0),
    "ordinal": lambda b, a, w: dist.OrderedLogistic(X @ b, jnp.sort(a)).log_prob(GROUP),
    "multivariate": lambda b, a, w: dist.MultivariateNormal(X @ w, w @ w.T + jnp.eye(3)).log_prob(X),
    "several sites": lambda b, a, w: jnp.concatenate([(X @ w).T[::-1].ravel()[5::2], a, (X @ b)[ORDER[:900] - N]]),
    "reshaped": lambda b, a, w: (X @ w).reshape(N // 4, 2, 6).ravel() * (X @ w).cumsum(1).ravel(),
    "lagged": lambda b, a, w: (X @ b)[1:] - a[0] * (X @ b)[:-1],
    "slopes by group": lambda b, a, w: jnp.einsum("nk,nk->n", X, w[LABEL]) + (X @ w)[np.arange(N), LABEL],
    "out of bounds": lambda b, a, w: (X @ b).at[ORDER + 600].get(mode="fill", fill_value=7.0),
    "reference category": lambda b, a, w: jax.nn.log_softmax((X @ w).at[:, 0].set(Y).at[:, 1:].add(b[1:]))[:, 1],
    "mapped": lambda b, a, w: jax.vmap(lambda x: jnp.convolve(x, b).max() + jnp.pad(x * b, 1)[2:].sum())(X),
}


@pytest.mark.parametrize("name", JAX_MODELS)
def test_jax(name):
    def log_lik(params):
        return JAX_MODELS[name](**params)

    selection = jax_selection(log_lik, {name: values[0] for name, values in DRAWS.items()}, doubles=True)
    with jax.enable_x64(True):
        expected = np.asarray(jax.jit(jax.vmap(log_lik))(DRAWS))
    index = np.random.default_rng(1).permutation(expected.shape[1])
    assert_allclose(selection.function(DRAWS, index), expected[:, index], 1e-9, 1e-12)


@pytest.mark.parametrize(
    ("log_lik", "operation"),
    [
        (lambda p: jnp.cumsum(Y * p["b"]), "cumsum"),
        (lambda p: jax.nn.log_softmax(Y * p["b"]), "reduce_max"),
        (lambda p: jax.lax.scan(lambda level, y: (p["b"] * level + y, level), 0.0, Y)[1], "scan"),
    ],
)
def test_jax_observations_that_depend_on_all_others_are_refused(log_lik, operation):
    with pytest.raises(ss.InputError, match=rf"shape \(1200,\).*{operation}.*log_lik=ss.OnDemand"):
        jax_selection(log_lik, {"b": 0.5}, doubles=False).check_against_whole()


def dependent(b, a, w):
    pm.Normal("first", X[:7] @ b, observed=Y[:7])
    pm.Normal("table", (X @ w)[ORDER].T[1:], observed=X.T[1:])
    pm.Normal("lagged", (X @ b)[1:] - (X @ b)[:-1], observed=Y[1:])
    pm.Normal("single", a[0], observed=0.3)


def centred(b, a, w):
    x, sd = pm.Data("x", X), pm.HalfNormal("sd", initval=2.0)
    pm.StudentT("y", nu=4, mu=(x - x.mean(0)) @ b + a[GROUP], sigma=sd * pt.exp(x @ b / 9), observed=pm.Data("d", Y))


PYMC_MODELS = {
    "centred by all rows": centred,
    "several variables": dependent,
    "network": lambda b, a, w: pm.Categorical("y", logit_p=pt.tanh(X @ w + b) @ w.T, observed=LABEL),
    "mixture": lambda b, a, w: pm.NormalMixture("y", pt.special.softmax(b), X @ w, sigma=1, observed=Y),
    "ordinal": lambda b, a, w: pm.OrderedLogistic("y", X @ b, pt.exp(a[:3]).cumsum(), observed=GROUP, compute_p=False),
    "multivariate": lambda b, a, w: pm.MvNormal("y", X @ w, w @ w.T + np.eye(3), observed=X),
    "masked": lambda b, a, w: pm.Normal("y", (X @ w)[X > -1], observed=X[X > -1]),
    "reference category": lambda b, a, w: pm.Categorical("y", logit_p=(X @ w)[:, 0].set(Y * b[0]), observed=LABEL),
    "censored": lambda b, a, w: pm.Censored(
        "y", pm.Normal.dist((w[LABEL] * X).sum(1)), None, 1, observed=np.minimum(Y, 1)
    ),
}


def pymc_model(observe):
    with pm.Model() as model:
        observe(*(pm.Normal(name, shape=values.shape[1:]) for name, values in DRAWS.items()))
    return model


@pytest.fixture
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.mark.parametrize("name", PYMC_MODELS)
def test_pymc(name, uncompiled):
    model = pymc_model(PYMC_MODELS[name])
    draws = {**DRAWS, "sd": np.array([0.5, 1, 2]), "sd_log__": np.log([0.5, 1, 2])}
    whole = model.compile_fn(
        model.logp(model.observed_RVs, sum=False), inputs=model.value_vars, on_unused_input="ignore"
    )
    points = [{one.name: draws[one.name][at] for one in model.value_vars} for at in range(3)]
    expected = np.array([np.concatenate([terms.ravel() for terms in whole(point)]) for point in points])
    selection, index = ss.pymc_sampler(model).selection(), np.random.default_rng(1).permutation(expected.shape[1])
    selection.check_against_whole()
    assert selection.observations == len(index)
    assert_allclose(selection.function(draws, index), expected[:, index], 1e-9)


def test_pymc_observations_that_depend_on_all_others_are_refused(uncompiled):
    model = pymc_model(lambda b, a, w: pm.Normal("y", pt.cumsum(X @ b), observed=Y))
    with pytest.raises(ss.InputError, match=r"shape \(1200,\).*Cum"):
        ss.pymc_sampler(model, store_log_lik=False).on_demand()

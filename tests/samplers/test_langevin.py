"""BlackJAX's kernels without rejections, starts from an optimizer, and the warm-up that the monitor ends."""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import streamstack as ss
from samplers.continuing import assert_cuts_change_nothing, change
from streamstack.runs.protocol import unheard

X = np.random.default_rng(0).normal(size=(60, 3))
Y = X @ [1.0, -2.0, 3.0] + np.random.default_rng(1).normal(size=60)
COVARIANCE = np.linalg.inv(X.T @ X + np.eye(3))
MEAN, SD = COVARIANCE @ X.T @ Y, np.sqrt(np.diag(COVARIANCE))


def log_lik(position, rows):
    return -0.5 * (rows[1] - rows[0] @ position["slopes"]) ** 2


def regression(y=Y, **options):
    model = {"log_prior": lambda position: -0.5 * jnp.sum(position["slopes"] ** 2), "log_lik": log_lik, "data": (X, y)}
    return ss.blackjax_sampler(**{"init": lambda rng: {"slopes": rng.normal(size=3)}, **model, **options})


def slopes(sampler, blocks):
    return np.concatenate([one.params["slopes"] for one in itertools.islice(sampler(np.random.default_rng(0)), blocks)])


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "mclmc", "L": 0.3},
        {"algorithm": "sgld", "step_size": 5e-4, "batch_size": 30},
        {"algorithm": "sghmc", "step_size": 3e-3, "batch_size": 200, "thin": 10},
        {"algorithm": "sgnht", "step_size": 0.01, "batch_size": 30, "alpha": 3.0},
    ],
    ids=lambda options: options["algorithm"],
)
def test_each_kernel_samples_the_exact_posterior(options):
    draws = slopes(regression(warmup=2000, segment=1000, **options), 80)[100:]
    assert abs((draws.mean(axis=0) - MEAN) / SD).max() < 0.25
    assert draws.std(axis=0) == pytest.approx(SD, rel=0.15)


@pytest.mark.parametrize(
    "options", [{"algorithm": "mclmc"}, {"algorithm": "sgnht", "step_size": 0.01, "batch_size": 9}]
)
def test_a_chain_goes_on_exactly_from_the_optimizer_the_warm_up_and_the_draws(options):
    options = {"warmup": 2000, "optimizer": optax.adam(0.1), "optimizer_steps": 700, "segment": 500, **options}
    sampler = regression(**options)
    last = assert_cuts_change_nothing(sampler, 20, (1, 2, 4, 6, 7, 18))
    assert change(sampler, last) is None
    assert change(regression(Y + 0.1, **options), last) == "it now has another log-likelihood"


def test_the_optimizer_reaches_the_peak_and_every_gradient_is_counted():
    calls = []

    @jax.custom_vjp
    def counted(values):
        return values

    counted.defvjp(lambda values: (values, None), lambda _, slope: (jax.debug.callback(calls.append, 1), (slope,))[1])
    options = {"algorithm": "mclmc", "step_size": 1e-5, "warmup": 30, "thin": 5, "optimizer_steps": 200}
    sampler = regression(
        log_prior=lambda at: -0.5 * jnp.sum(counted(at["slopes"]) ** 2), optimizer=optax.sgd(0.01), **options
    )
    with contextlib.closing(sampler.start(np.random.default_rng(0), None, unheard)) as chain:
        while (block := chain.step()) is None:
            pass
        jax.effects_barrier()
    assert block.params["slopes"][0] == pytest.approx(MEAN, abs=1e-3)
    assert chain.cost == 200 + 2 * (30 + 50) and chain.cost <= len(calls) <= chain.cost + 5  # those of new states


def test_the_monitor_waits_for_a_slow_warm_up(store, threads):
    # From far away, so small a step needs some 250 draws to arrive.
    options = {"algorithm": "sgld", "step_size": 8e-5, "batch_size": 200, "thin": 5, "vectorized": True}
    sampler = regression(init=lambda rng: {"slopes": MEAN + 30}, warmup="auto", segment=250, **options)
    result = ss.run(sampler, store, ss.Policy(min_ess=20), 1, threads)
    assert result.decision.converged and result.discarded.min() >= 283
    assert abs((result.expectation(lambda p: p["slopes"]) - MEAN) / SD).max() < 0.6
    assert abs((store.read("chain-0", "slopes")[100] - MEAN) / SD).max() > 5


def test_vectorized_chains_are_continued_and_their_cost_adds_up(store, tmp_path, threads):
    options = {"algorithm": "mclmc", "warmup": "auto", "optimizer": optax.adam(0.1), "thin": 5, "vectorized": True}
    sampler, unbroken = regression(held_out=(X[:7], Y[:7]), **options), ss.Store(tmp_path / "unbroken.zarr")
    for where, draws in ((store, 50), (store, 100), (unbroken, 100)):
        result = ss.run(sampler, where, ss.Policy(min_chains=4, max_chains=4, max_draws=draws), 1, threads)
    for name in result.chains:
        np.testing.assert_array_equal(store.read(name), unbroken.read(name))
    np.testing.assert_allclose(store.read("chain-1", "held_out"), store.read("chain-1")[:, :7], rtol=1e-4, atol=1e-5)
    assert ss.stack(store).cost == result.cost == {"gradients": 4 * (1000 + 2 * 5 * 100)}
    assert result.discarded.tolist() == result.draws.tolist() == [50] * 4
    assert "cost 8,000 gradients" in repr(result) and result.to_dict()["cost"] == result.cost
    with store.writer("uncounted") as chain:
        chain.extend(store.read("chain-1") + 0.01, held_out=store.read("chain-1", "held_out"))
    assert ss.stack(store).cost == {}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_density": sum}, "either the function log_density, or both"),
        ({"data": (X, Y[:5])}, "a row for each observation"),
        ({"warmup": "auto"}, "needs its length beforehand"),
        ({"algorithm": "mclmc", "batch_size": 5}, "mclmc has no option batch_size"),
        ({"algorithm": "sgld", "step_size": 0.1}, "needs the option batch_size"),
        ({"algorithm": "sgld", "step_size": -1, "batch_size": 5}, "step_size"),
        ({"optimizer": optax.adam}, "such as optax.adam"),
        ({"optimizer_steps": 5}, "optimizer must be"),
        ({"data": (X, Y[:, None])}, "one value for each row"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ss.InputError, match=message):
        slopes(regression(**options), 1)

import pickle

import numpy as np
import pytest

import streamstack as ss
from checkpoint_samplers import SAMPLERS, Y
from samplers.continuing import SEED, assert_cuts_change_nothing, change, draws_of, saved
from streamstack.runs.progress import Progress
from streamstack.runs.protocol import UnfitState

ONE_OTHER = Y + 0.1 * (np.arange(len(Y)) == 7)


@pytest.fixture(autouse=True)
def without_a_compiler():
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.mark.parametrize(
    ("name", "options", "steps", "cuts"),
    [
        ("pymc", {"warmup": 110, "max_treedepth": 2}, 116, (50, 105, 110, 113)),
        ("numpyro", {"warmup": 40}, 18, (9, 15)),
        ("blackjax", {"warmup": 40}, 18, (2, 9, 13, 14, 16)),
        ("emcee", {"warmup": 40, "thin": None}, 90, (1, 30, 40, 41, 60, 61)),
    ],
)
def test_a_chain_goes_on_exactly_from_warm_up_and_from_sampling_and_a_change_shows(name, options, steps, cuts):
    make = SAMPLERS[name]
    sampler = make(**options)
    last = assert_cuts_change_nothing(sampler, steps, cuts)
    assert change(sampler, last) is None and last.densities["log_lik"].shape == Y.shape
    if name in ("pymc", "emcee"):  # each JAX model takes seconds to compile
        assert change(make(ONE_OTHER, **options), last) == "it now has another log-likelihood"
    assert change(make(scale=3.0, **options), last) == "it now has another prior density"
    with pytest.raises(UnfitState, match=r"option (tune|warmup) has changed"):
        Progress.from_checkpoint(make(**{**options, "warmup": 200}), "a", SEED, last)


def test_pymc_s_other_steps_and_a_user_s_own_go_on_exactly():
    import pymc as pm

    class Own(pm.step_methods.compound.BlockedStep):
        def __init__(self, variables, **_):
            self.vars = [model.rvs_to_values[variables[0]]]

        def step(self, point):
            return {**point, "c": np.array(self.rng.normal())}, [{}]

    with pm.Model() as model:
        a, b, c = pm.Normal("a", shape=2), pm.Normal("b"), pm.Normal("c")
        pm.Normal("y", a.sum() + b + c + pm.Bernoulli("z", 0.5, shape=2).sum(), 2, observed=Y[:3])
    sampler = ss.pymc_sampler(
        model, tune=12, step=lambda: [pm.DEMetropolisZ([a], S=np.ones(2), tune_interval=3), pm.Slice([b]), Own([c])]
    )
    last = assert_cuts_change_nothing(sampler, 25, (4, 12, 18))
    other = ss.pymc_sampler(model, tune=12, step=lambda: [pm.Slice([a]), pm.Slice([b]), Own([c])])
    with pytest.raises(UnfitState, match="SliceState where they have DEMetropolisZState"):
        Progress.from_checkpoint(other, "a", SEED, last)


def test_the_warm_up_is_blackjax_s_window_adaptation():
    import blackjax
    import jax

    from streamstack.samplers.blackjax_warm_up import WindowAdaptation

    def log_density(x):
        return -((x[0] - x[1]) ** 2) - x[1] ** 2 / 50

    # Short trajectories on a normal density keep differences of rounding small.
    options = {"is_mass_matrix_diagonal": False, "target_acceptance_rate": 0.9, "num_integration_steps": 1}
    key, start = jax.random.PRNGKey(0), jax.numpy.ones(2)
    (_, tuned), _ = blackjax.window_adaptation(blackjax.hmc, log_density, **options).run(key, start, num_steps=22)
    ours = WindowAdaptation(blackjax.hmc, log_density, 22, options)
    _, tuning, _ = ours.advance(key, blackjax.hmc.init(start, log_density), ours.first(start), 0, 22)
    np.testing.assert_allclose(tuning.step_size, tuned["step_size"], rtol=0.01)
    np.testing.assert_allclose(tuning.metric.inverse_mass_matrix, tuned["inverse_mass_matrix"], rtol=0.01)


def test_tomotopy_goes_on_from_its_topics_and_nothing_is_unpickled(monkeypatch):
    make = SAMPLERS["tomotopy"]
    progress = Progress.from_seed(make(warmup=25), "a", SEED)
    for _ in range(30):
        progress.step()
    last, before = saved(progress), progress._chain._model
    monkeypatch.setattr(pickle, "loads", lambda *_: pytest.fail("a pickle was loaded"))
    after = Progress.from_checkpoint(make(warmup=25), "a", SEED, last)._chain._model
    assert np.array_equal(after.topics(), before.topics()) and np.array_equal(after.lda.alpha, before.lda.alpha)
    assert after.lda.global_step == 30 and len(draws_of(make(warmup=25), 30, (10, 27))[0]["log_lik"]) == 5
    assert change(make(), last) is None and "log-likelihood" in change(make(ONE_OTHER), last)
    assert "prior" in change(make(scale=3.0), last)

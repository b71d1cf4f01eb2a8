"""Refits, moment matching and leave-one-out expectations, against a regression whose answers are known exactly."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import streamstack as ss
from high_pareto_k import FUNCTIONS, X, Y, draws, exact, outcomes, posterior
from support import Y as CAUCHY_Y
from support import bimodal, cauchy, fill

RNG = np.random.default_rng(0)


def fit(seed=0, **options):
    return ss.stack(outcomes(draws(seed)).logpdf(Y), params=draws(seed), **options)


EXACT = np.array([exact(i).logpdf(Y[i]) for i in range(46)])


@pytest.mark.parametrize("bounds", [None, {"sigma": (0, None)}, {"sigma": (0, 50), "beta": (None, 100)}])
def test_moment_matching_finds_the_exact_score(store, bounds):
    params = draws(1)
    before = ss.stack(fill(store, outcomes(params).logpdf(Y), **params), memory="8MiB")
    assert (
        before.lpd_loo > EXACT.sum() + 5 and "moment_match" in before.warnings[0] and "refit_loo" in before.warnings[0]
    )
    result = ss.moment_match(before, **FUNCTIONS, bounds=bounds)
    assert result.elpd_i[2] == pytest.approx(EXACT[2], abs=0.1) and result.lpd_loo == pytest.approx(
        EXACT.sum(), abs=0.5
    )
    assert result.warnings == [] and result.decision.converged and "moment matching" in str(result)
    assert result.mode_table()["1"]["high k"] == 0 and before.pareto_k[2].min() > 1
    assert np.ptp(list(result.lpd_by_draws().values())[-2:]) < 1


def test_densities_that_are_not_the_chains_are_noticed():
    result = fit()
    with pytest.raises(ss.InputError, match="every constant"):
        ss.moment_match(
            result, log_density=FUNCTIONS["log_density"], log_lik=lambda *a: FUNCTIONS["log_lik"](*a) + 0.92
        )
    prior_only = ss.moment_match(result, log_density=lambda p: -p["sigma"], log_lik=FUNCTIONS["log_lik"])
    assert "do not seem to come from the density" in prior_only.warnings[0]
    with pytest.raises(ss.InputError, match="either the sampler alone"):
        ss.moment_match(result, log_lik=FUNCTIONS["log_lik"])
    with pytest.raises(ss.InputError, match="without subsample"):
        ss.moment_match(fit(subsample=20), **FUNCTIONS)


def test_groups_are_matched_and_refitted_whole():
    groups = np.array([f"g{i // 2}" for i in range(46)])
    covariance, mean, freedom, squares = posterior([2, 3])
    scale = squares / freedom * (np.eye(2) + X[2:4] @ covariance @ X[2:4].T)
    expected, result = stats.multivariate_t(X[2:4] @ mean, scale, freedom).logpdf(Y[2:4]), fit(groups=groups)
    assert ss.moment_match(result, **FUNCTIONS).elpd_i[1] == pytest.approx(expected, abs=0.15)
    assert ss.refit_loo(result, {"g1": expected}.__getitem__, max_refits=1).elpd_i[1] == pytest.approx(expected)


def test_a_refit_replaces_only_the_worst_scores_and_counts_missing_observations():
    log_lik, calls = np.insert(outcomes(draws(0)).logpdf(Y), 0, np.nan, axis=2), []

    def refit(i):
        calls.append(i)
        return EXACT[i - 1]

    before = ss.stack(log_lik)
    result = ss.refit_loo(before, refit)
    assert calls == [3] and result.elpd_i[2].tolist() == [EXACT[2]] * 4 and result.pareto_k[2].tolist() == [0] * 4
    assert np.array_equal(np.delete(result.elpd_i, 2, 0), np.delete(before.elpd_i, 2, 0))


def test_a_refit_s_draws_are_bridged_with_the_posterior_s_where_they_miss_the_observation():
    left_out = outcomes(draws(5, 2, (4000,))).logpdf(Y)
    result = ss.refit_loo(fit(), lambda i: left_out[:, i])
    assert abs(result.elpd_i[2, 0] - EXACT[2]) < 2.5 < EXACT[2] - np.log(np.exp(left_out[:, 2]).mean())
    assert "Try ss.moment_match" in result.warnings[0]
    assert ss.moment_match(result, **FUNCTIONS).elpd_i[2] == pytest.approx(EXACT[2], abs=0.1)
    near = ss.refit_loo(fit(), lambda i: outcomes(draws(5, i)).logpdf(Y), observations=[7])
    assert near.elpd_i[7] == pytest.approx(EXACT[7], abs=0.02)


def test_each_mode_is_mended_alone_and_the_weights_follow():
    mu, log_lik = bimodal()
    before, grid = ss.stack(log_lik, params={"mu": mu}), np.linspace(5, 15, 2001)

    def start_from(chain, i, rng):
        return cauchy(rng.normal(mu[before.chains.index(chain)].mean(), 0.2, 500))

    for refit in (start_from, lambda i: bimodal(1, centres=(-10, 10))[1]):
        assert ss.refit_loo(before, refit, observations=[0]).elpd_i[0] == pytest.approx(before.elpd_i[0], abs=0.1)
    assert "No chain of the refit" in ss.refit_loo(before, lambda i: log_lik[:2], observations=[0]).warnings[0]
    with pytest.raises(ss.InputError, match="several modes"):
        ss.refit_loo(before, lambda i: log_lik[0, :, i], observations=[0])
    moved = ss.refit_loo(before, lambda chain, i, rng: -50.0 * (chain < "chain-2"), observations=range(1, 60, 3))
    assert moved.weights[:2].sum() == pytest.approx(1 / 3, abs=0.05)

    masses = [np.exp(cauchy(side * grid).sum(axis=1) + 200) for side in (1, 1, -1, -1)]
    mu = np.array(
        [RNG.choice(side * grid, 1000, p=m / m.sum()) for side, m in zip((1, 1, -1, -1), masses, strict=True)]
    )
    functions = {"log_density": lambda p: cauchy(p["mu"]).sum(axis=1), "log_lik": lambda p, i: cauchy(p["mu"])[:, i]}
    matched = ss.moment_match(ss.stack(cauchy(mu), params={"mu": mu}), **functions, observations=[0])
    expected = [
        -np.log(m @ np.exp(-cauchy(s * grid)[:, 0]) / m.sum()) for s, m in zip((1, 1, -1, -1), masses, strict=True)
    ]
    assert matched.elpd_i[0] == pytest.approx(expected, abs=0.02)


def test_a_refit_need_not_have_the_layout_of_the_first_fit():
    log_lik = np.random.default_rng(0).normal(-np.arange(1, 6), 0.1, (400, 5))
    mended = ss.refit_loo(ss.stack([log_lik], chains=2), lambda i: log_lik[:301], observations=[3])
    assert mended.elpd_i[3] == pytest.approx(np.log(np.exp(log_lik[:301, 3]).mean()), abs=0.02)


@pytest.mark.parametrize(("returned", "words"), [(None, "is None"), ([np.nan], "NaN"), (-np.ones((200, 45)), "has 45")])
def test_what_a_refit_returns_is_checked(returned, words):
    with pytest.raises(ss.InputError, match=rf"what refit\(2\) returned cannot be used: .*{words}"):
        ss.refit_loo(fit(), lambda i: returned)


def test_loo_expectations_equal_the_exact_ones(store):
    params = draws(3, shape=(4, 1000))
    result, ordinary = ss.stack(fill(store, outcomes(params).logpdf(Y), **params), memory="8MiB"), np.arange(46) != 2
    with pytest.warns(UserWarning, match="the expectations for 2 .* high Pareto k"):
        found = result.loo_expectation(lambda p: np.stack([outcomes(p).mean(), outcomes(p).cdf(Y)], axis=-1))
    expected = np.array([[exact(i).mean(), exact(i).cdf(Y[i])] for i in range(46)])
    assert found[ordinary] == pytest.approx(expected[ordinary], abs=0.06)
    with pytest.raises(ss.InputError, match=r"\(draw, observation\) array"):
        result.loo_expectation(lambda p: p["beta"])
    with pytest.warns(UserWarning, match="only the scores were mended"):
        ss.refit_loo(result, EXACT.__getitem__).loo_expectation(lambda p: p["beta"] @ X.T)


def test_the_expected_likelihood_is_the_stack_s_score():
    mu, log_lik = bimodal()
    result = ss.stack(log_lik, params={"mu": mu})
    assert np.log(result.loo_expectation(lambda p: np.exp(cauchy(p["mu"])))).sum() == pytest.approx(result.lpd_loo)
    grouped = ss.stack(log_lik, params={"mu": mu}, groups=np.arange(60) % 20)
    found = grouped.loo_expectation(lambda p: np.tile(np.exp(cauchy(p["mu"]).reshape(-1, 3, 20).sum(axis=1)), 3))
    assert np.log(found).sum() == pytest.approx(3 * grouped.lpd_loo)

    def leaves_the_band(shown):
        ax = ss.plot_loo_pit(shown, lambda p: stats.cauchy.cdf(CAUCHY_Y, p["mu"][:, None]), Figure().subplots())
        return np.abs(ax.lines[-1].get_ydata()).max() > ax.collections[0].get_paths()[0].vertices[:, 1].max()

    assert leaves_the_band(result.mode(1)) and not leaves_the_band(result)


def pymc_model():
    import pymc as pm

    with pm.Model() as model:
        sigma = pm.Uniform("sigma", 0, 20)
        pm.Normal("y", (pm.Flat("beta", shape=7) * X).sum(axis=1), sigma, observed=Y)
    return ss.pymc_sampler(model)


def numpyro_model():
    import numpyro
    from numpyro.distributions import Normal, Uniform

    def model(y):
        beta = numpyro.sample("beta", Normal(0, 100).expand([7]))
        mean = numpyro.deterministic("mean", X @ beta)
        numpyro.sample("y", Normal(mean, numpyro.sample("sigma", Uniform(0, 20))), obs=y)

    return ss.numpyro_sampler(model, Y)


def blackjax_model():
    from jax.scipy.stats import norm

    def log_lik(position):
        return norm.logpdf(Y, X @ position["beta"], position["sigma"])

    return ss.blackjax_sampler(lambda at: log_lik(at).sum(), log_lik, lambda rng: {"sigma": 1.0, "beta": np.zeros(7)})


@pytest.mark.parametrize("sampler", [pymc_model, numpyro_model, blackjax_model])
def test_the_adapters_supply_the_densities(sampler):
    result = ss.moment_match(fit(), sampler())
    assert result.elpd_i[2] == pytest.approx(EXACT[2], abs=0.15) and result.warnings == []

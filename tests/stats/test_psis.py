from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import norm

import streamstack as ss
import twins
from streamstack.stats import diagnostics, efficiency
from streamstack.stats.summary import Summary, capacity_for

pytestmark = pytest.mark.usefixtures("either_path")
REFERENCE = dict(np.load(Path(__file__).parents[1] / "reference" / "loo.npz"))


def cases(key):
    return sorted(name.split("/")[0] for name in REFERENCE if name.endswith(f"/{key}"))


def assert_matches_r(loo, case, prefix=""):
    elpd, p_loo, k = (REFERENCE[f"{case}/{prefix}{key}"] for key in ("elpd", "p_loo", "k"))
    assert_allclose(loo.elpd_i, elpd, rtol=0, atol=1e-8)
    assert_allclose(loo.p_loo_i, p_loo, rtol=0, atol=1e-8)
    assert np.array_equal(np.isfinite(loo.pareto_k), np.isfinite(k))
    assert_allclose(loo.pareto_k[np.isfinite(k)], k[np.isfinite(k)], rtol=0, atol=1e-8)


@pytest.mark.parametrize("case", cases("elpd"))
def test_matches_r_loo(case):
    assert_matches_r(ss.psis_loo(REFERENCE[f"{case}/log_lik"]), case)
    assert_matches_r(ss.psis_loo(REFERENCE[f"{case}/log_lik"], r_eff=0.3), case, "slow_")


@pytest.mark.parametrize("case", ["near_zero", "near_minus_1500", "outlier", "ties"])
def test_matches_r_loo_however_numpy_rounds_its_exponential(case, monkeypatch):
    # With AVX-512, NumPy's exp is at times one unit in the last place from the C library's.
    exact, rng = np.exp, np.random.default_rng(0)

    def rough(values):
        found = exact(values)
        return found + np.nan_to_num(np.spacing(found)) * rng.integers(-1, 2, np.shape(found)) * (found != 0) * (
            found != 1
        )

    with monkeypatch.context() as patch:
        patch.setattr("streamstack.stats.uncompiled.np", SimpleNamespace(**{**vars(np), "exp": rough}))
        assert_matches_r(ss.psis_loo(REFERENCE[f"{case}/log_lik"]), case)


@pytest.mark.parametrize("case", cases("r_eff"))
def test_estimated_r_eff_matches_r(case):
    log_lik = REFERENCE[f"{case}/log_lik"]
    assert_allclose(efficiency.relative_efficiency(log_lik), REFERENCE[f"{case}/r_eff"], rtol=1e-8)
    assert_matches_r(ss.psis_loo(log_lik, r_eff="auto"), case, "auto_")
    assert_allclose(ss.stack([log_lik], r_eff="auto").elpd_i[:, 0], REFERENCE[f"{case}/auto_elpd"], atol=1e-8)


@pytest.mark.parametrize("case", cases("psis_k"))
def test_correction_for_an_approximation_matches_r(case):
    log_lik, log_ratios = REFERENCE[f"{case}/log_lik"], REFERENCE[f"{case}/log_ratios"]
    assert_matches_r(ss.psis_loo(log_lik, log_p=log_ratios, log_q=0 * log_ratios), case, "corrected_")
    smoothed = ss.psis(log_ratios)
    assert_allclose(smoothed.log_weights, REFERENCE[f"{case}/psis_log_weights"], atol=1e-9)
    assert_allclose(smoothed.ess, REFERENCE[f"{case}/psis_ess"][0], rtol=1e-9)


@pytest.mark.parametrize("case", ["ordinary", "heavy", "repeated", "autocorrelated", "antithetic", "draws_21", "ties"])
def test_rhat_and_ess_match_r_posterior(case):
    log_lik = REFERENCE[f"{case}/log_lik"]
    assert_allclose([diagnostics.split_rhat(column) for column in log_lik.T], REFERENCE[f"{case}/rhat"], rtol=1e-9)
    assert_allclose(diagnostics.bulk_ess(log_lik), REFERENCE[f"{case}/ess_bulk"], rtol=1e-9)


def test_monte_carlo_error_is_near_r():
    # R loo 2.5 simulates what later versions, and we, have in closed form.
    assert_allclose(ss.psis_loo(REFERENCE["ordinary/log_lik"]).mcse_i, REFERENCE["ordinary/mcse"], rtol=0.01)


def test_approaches_exact_leave_one_out_of_a_normal_mean():
    rng = np.random.default_rng(1)
    y = rng.standard_normal(30)
    loo = ss.psis_loo(norm.logpdf(y, rng.normal(y.mean(), 30**-0.5, (40_000, 1))))
    exact = norm.logpdf(y, (y.sum() - y) / 29, np.sqrt(1 + 1 / 29))
    assert (abs(loo.elpd_i - exact) < 4.5 * loo.mcse_i).all()
    assert loo.se == pytest.approx(np.sqrt(30) * exact.std(ddof=1), rel=0.01)


def awkward(seed, draws, observations):
    rng = np.random.default_rng(seed)
    log_lik = rng.standard_t(rng.choice([2, 30]), (draws, observations)) * rng.choice([0.05, 1, 8], observations)
    log_lik += rng.choice([0, 0.02, -0.02]) * np.arange(draws)[:, None]
    return log_lik[np.sort(rng.integers(draws, size=draws))] if seed % 3 == 0 else log_lik


@given(st.integers(0, 10**6), st.integers(1, 700), st.integers(1, 80), st.sampled_from([np.float32, np.float64]))
def test_kernel_equals_its_twin(seed, draws, observations, dtype):
    log_lik = awkward(seed, draws, observations).astype(dtype)
    loo, (elpd, k, mcse) = ss.psis_loo(log_lik), twins.psis_loo(log_lik)
    assert_allclose(loo.elpd_i, elpd, rtol=0, atol=1e-9)
    assert_allclose(np.where(np.isinf(loo.pareto_k), np.nan, loo.pareto_k), k, rtol=0, atol=1e-9)
    assert_allclose(loo.mcse_i, mcse, rtol=0, atol=1e-7)


@given(st.integers(0, 10**6), st.lists(st.integers(1, 150), min_size=2, max_size=6), st.integers(0, 40))
def test_merged_summaries_are_exact_or_say_that_they_are_not(seed, sizes, spare):
    log_lik = awkward(seed, sum(sizes), 5)
    parts = [Summary.empty(5).absorb(part, 8 + spare) for part in np.split(log_lik, np.cumsum(sizes)[:-1])]
    merged = parts[0]
    for part in parts[1:]:
        merged = merged.merge(part, capacity_for(len(log_lik)))
    scores = merged.scores()
    if scores is None:
        assert max(sizes) > 8 + spare
    else:
        assert_allclose(scores[0], twins.psis_loo(log_lik)[0], rtol=0, atol=1e-9)


@pytest.mark.parametrize("scale", [1e-9, 1e-5, 1e-4, 1e-3, 0.05])
def test_the_narrow_tails_of_large_data_keep_their_digits(scale):
    log_lik = np.random.default_rng(0).normal(-1, scale, (1000, 20))
    assert_allclose(ss.psis_loo(log_lik).pareto_k, twins.psis_loo(log_lik)[1], rtol=0, atol=max(1e-9, 1e-15 / scale))


def test_any_memory_layout_and_number_of_threads_gives_one_answer():
    log_lik = awkward(1, 300, 1500)
    expected = ss.psis_loo(log_lik, threads=1).elpd_i
    for other in (np.asfortranarray(log_lik), np.repeat(log_lik, 2, axis=1)[:, ::2], log_lik.astype(">f8")):
        assert np.array_equal(ss.psis_loo(other, threads=3).elpd_i, expected)
    assert_allclose(ss.psis_loo(log_lik[::-1]).elpd_i, expected, atol=1e-12)


def test_an_unfittable_tail_is_an_alarm_only_when_few_ratios_dominate():
    log_lik = np.full((200, 3), -1.0)
    log_lik[:3, 1], log_lik[:3, 2] = -1.001, -30
    k = ss.psis_loo(log_lik).pareto_k
    assert np.isnan(k[:2]).all() and k[2] == np.inf


def test_a_density_of_zero_is_valid():
    log_lik = awkward(2, 100, 3)
    log_lik[5, 0] = log_lik[:, 1] = -np.inf
    loo = ss.psis_loo(log_lik)
    assert loo.elpd_i[:2].tolist() == [-np.inf, -np.inf]
    assert loo.elpd_i[2] == pytest.approx(twins.psis_loo(log_lik[:, 2:])[0, 0])


@pytest.mark.parametrize(
    ("log_lik", "options", "message"),
    [
        (np.zeros(5), {}, r"\(draw, observation\)"),
        (np.zeros((0, 3)), {}, "non-empty"),
        ([["a"]], {}, "real numbers"),
        ([[0, 0], [0, np.nan]], {}, "NaN at draw 1, observation 1"),
        ([[0, np.inf], [0, 0]], {}, r"\+inf at draw 0, observation 1"),
        (np.zeros((5, 2)), {"r_eff": 0}, "r_eff"),
        (np.zeros((5, 2)), {"log_p": np.zeros(5)}, "both log_p and log_q"),
    ],
)
def test_bad_input_names_its_cause(log_lik, options, message):
    with pytest.raises(ValueError, match=message):
        ss.psis_loo(log_lik, **options)


@given(st.integers(0, 10**6), st.integers(3, 1500), st.sampled_from([-0.9, 0, 0.5, 0.9, 0.999]))
def test_r_eff_from_a_few_lags_equals_that_from_all(seed, draws, correlation):
    rng = np.random.default_rng(seed)
    log_lik = lfilter([1], [1, -correlation], rng.standard_normal((draws, 6)), axis=0) * [0, 1e-7, 1e-5, 0.1, 5, 500]
    log_lik[0, 3] = -np.inf if seed % 4 == 0 else 0
    assert_allclose(efficiency.relative_efficiency(log_lik), efficiency.by_fourier_transform(log_lik), rtol=1e-8)

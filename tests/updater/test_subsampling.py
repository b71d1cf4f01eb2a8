import json

import numpy as np
import pytest
from scipy.special import logsumexp

import streamstack as ss
from streamstack.chains.matrices import ArrayMatrix, Groups, SideBySide, Summed, Window
from streamstack.cli.main import main
from streamstack.monitor.gains import Gains
from streamstack.result.result import stack_of
from streamstack.stats.survey import Estimator, Known, Sample
from streamstack.updater import subsampling
from streamstack.updater.stacker import Stacker
from support import fill

COUNT = 3000
# Sorted by group, so that no stretch of the data is like the whole.
Y = np.repeat([-1.5, 1.5], [2000, 1000]) + np.random.default_rng(0).normal(size=COUNT)
MU = np.array([[-1.5], [-1.5], [1.5]]) + np.random.default_rng(1).normal(0, COUNT**-0.5, (3, 64))
LOG_LIK = -0.5 * (Y - MU[..., None]) ** 2


def on_demand(y=Y, seen=None):
    def log_lik(params, index):
        assert isinstance(index, slice) and index.step is None
        if seen is not None:
            seen[index] += len(params["mu"])
        return -0.5 * (y[index] - params["mu"][:, None]) ** 2

    return ss.OnDemand(log_lik, len(y))


def store_of(path, mu=MU):
    for index, draws in enumerate(mu):
        with ss.Store(path).writer(f"chain-{index}") as chain:
            chain.extend(None, {"mu": draws})
    return ss.Store(path)


def mode_weights(result):
    return np.array([mode["weight"] for mode in result.to_dict()["modes"]])


def assert_same(result, expected):
    assert result.subsample.observations.tolist() == expected.subsample.observations.tolist()
    np.testing.assert_allclose(result.subsample.elpd_i, expected.subsample.elpd_i, rtol=0, atol=1e-9)
    np.testing.assert_allclose(result.weights, expected.weights, rtol=0, atol=1e-9)
    assert result.lpd_loo == pytest.approx(expected.lpd_loo, abs=1e-6)
    assert result.subsample.lpd_loo_se == pytest.approx(expected.subsample.lpd_loo_se, abs=1e-6)


@pytest.fixture(scope="module")
def whole():
    return ss.stack(LOG_LIK)


@pytest.fixture(scope="module")
def result():
    return ss.stack(LOG_LIK, params={"mu": MU}, subsample=400)


@pytest.mark.parametrize(("population", "size"), [(21, 20), (67, 20), (7001, 3500), (10**12, 20_001)])
def test_a_sample_has_its_size_and_stands_for_the_population(population, size):
    sample = Sample.draw(population, size, 0)
    assert sample.size == size and (np.diff(sample.positions) > 0).all()
    assert sample.positions[0] >= 0 and sample.positions[-1] < population
    assert sample.expansions.sum() == pytest.approx(population)


def test_every_observation_counts_once_on_average_even_in_runs():
    counted = np.zeros(10_007)
    for seed in range(400):
        sample = Sample.draw(len(counted), 3500, seed)
        counted[sample.positions] += sample.expansions / 400
    assert abs(counted - 1).max() < 0.35 and counted.std() < 0.08


@pytest.mark.parametrize("kind", ["sorted", "periodic", "alike neighbours"])
def test_totals_are_unbiased_and_their_errors_cover(kind):
    rng, at = np.random.default_rng(2), np.arange(100_000)
    values = {"sorted": at // 30_000, "periodic": at % 25 == 0, "alike neighbours": rng.normal(size=5000)[at // 20]}
    values, scores = values[kind] + rng.normal(0, 0.1, len(at)), []
    for seed in range(100):
        sample = Sample.draw(len(at), 4000, seed)
        estimator, taken = Estimator.calibrated(sample, np.ones(4000), len(at)), values[sample.positions]
        scores.append((estimator.total(taken) - values.sum()) / estimator.error(taken))
    assert abs(np.mean(scores)) < 0.3 and 0.7 < np.std(scores) < 1.2


def test_the_difference_estimator_counts_an_outlier_that_the_sample_lacks():
    rng, sample = np.random.default_rng(3), Sample.draw(5000, 100, 0)
    surrogate = rng.normal(size=5000)
    surrogate[np.setdiff1d(np.arange(5000), sample.positions)[7]] = -1e6
    values, at = surrogate + rng.normal(0, 0.001, 5000), sample.positions
    known = Known(surrogate[at, None], surrogate.sum(keepdims=True))
    total = Estimator.calibrated(sample, np.ones(100), 5000, None, known).total(values[at])
    assert total == pytest.approx(surrogate.sum() + 50 * (values - surrogate)[at].sum())


def test_every_kind_of_matrix_takes_the_right_columns():
    rng = np.random.default_rng(4)
    values, labels = rng.normal(size=(600, 3000)), rng.permutation(np.arange(3000) % 1500)
    groups, plain = Groups.from_labels(labels), ArrayMatrix(values)
    for matrix in (
        plain,
        ArrayMatrix(values.reshape(600, 30, 100)),
        Window(SideBySide([plain, plain]), 5, 600),
        Summed(plain, groups),
    ):
        positions = np.sort(rng.choice(matrix.observations, 500, replace=False))
        expected = matrix.read(slice(3, 590), slice(0, matrix.observations))[:, positions]
        np.testing.assert_allclose(matrix.take(slice(3, 590), positions), expected)


@pytest.mark.parametrize(("size", "controlled"), [(400, True), (100, False)])
def test_estimates_lie_within_their_errors_of_the_whole(whole, size, controlled, monkeypatch):
    monkeypatch.setattr(subsampling, "_AFFORDABLE", int(controlled))
    scores = []
    for seed in range(14):
        found = ss.stack(LOG_LIK, subsample=size, seed=seed)
        assert found.subsample.control_variate is controlled and found.modes == whole.modes
        weight = (mode_weights(found) - mode_weights(whole))[0] / found.subsample.mode_weights_se[0]
        scores.append([(found.lpd_loo - whole.lpd_loo) / found.subsample.lpd_loo_se, weight])
    assert (np.abs(scores) < 2).mean(axis=0).min() >= 0.85 and np.std(scores, axis=0).min() > 0.4
    if controlled:
        assert found.subsample.lpd_loo_se < 10 and found.subsample.mode_weights_se.max() < 0.002
        assert found.lpd_loo_se == pytest.approx(whole.lpd_loo_se, rel=0.2)
        np.testing.assert_allclose(found.elpd_loo, whole.elpd_loo, rtol=0.005)
        np.testing.assert_allclose(found.p_loo, whole.p_loo, rtol=0.2)
        np.testing.assert_allclose(found.lpd_by_chains(), whole.lpd_by_chains(), rtol=0.005)


@pytest.mark.parametrize("score", ["fair", "common"])
def test_a_mode_whose_few_observations_the_sample_lacks_keeps_its_weight(score):
    y = Y.copy()
    y[np.setdiff1d(np.arange(COUNT), Sample.draw(COUNT, 100, 0).positions)[[5, 900, 2000]]] = 20
    log_lik = -0.5 * (y - np.vstack([MU[1:], MU[:1] + 21.5])[..., None]) ** 2
    found, expected = ss.stack(log_lik, score=score, subsample=100), ss.stack(log_lik, score=score)
    assert found.weights[2] == pytest.approx(0.001, rel=0.1)
    assert abs(found.lpd_loo - expected.lpd_loo) < 3 * found.subsample.lpd_loo_se < 60


def test_pointwise_scores_are_never_mistaken_for_the_whole_datas(result, whole):
    for name in ("elpd_i", "pareto_k", "mcse_i"):
        with pytest.raises(ss.InputError, match=f"result.subsample.{name}"):
            getattr(result, name)
        expected = getattr(whole, name)[result.subsample.observations]
        np.testing.assert_allclose(getattr(result.subsample, name), expected, atol=1e-9)
    assert ss.stack(result).elpd_i.shape == (COUNT, 3) and whole.subsample is None


def test_a_sample_of_everything_is_the_whole(whole):
    for size in (COUNT, "auto"):
        found = ss.stack(LOG_LIK, subsample=size)
        assert found.lpd_loo == whole.lpd_loo and found.elpd_i.shape == (COUNT, 3) and found.subsample.lpd_loo_se == 0


def test_on_demand_evaluates_the_others_at_one_draw_of_each_mode(result):
    seen, params = np.zeros(COUNT, int), {"mu": MU}
    found = ss.stack(LOG_LIK[..., :1], params=params, log_lik=on_demand(seen=seen), subsample=400)
    assert set(np.delete(seen, found.subsample.observations)) == {4}  # two modes, in the pilot and in the pass
    assert_same(found, result)


@pytest.mark.parametrize("options", [{}, {"subsample": 400}, {"subsample": 100, "groups": np.arange(COUNT) % 700}])
def test_a_function_may_take_arrays(tmp_path, options):
    calls = []

    def log_lik(params, index):
        calls.append(len(index))
        assert index.dtype.kind == "i" and (np.diff(index) > 0).all()
        values = -0.5 * (Y[index] - params["mu"][:, None]) ** 2
        index += 1
        return values

    found = ss.stack(store_of(tmp_path), log_lik=ss.OnDemand(log_lik, COUNT, index="array"), **options)
    expected = ss.stack(LOG_LIK, **options)
    assert found.weights == pytest.approx(expected.weights) and found.lpd_loo == pytest.approx(expected.lpd_loo)
    assert len(calls) < 40


def test_a_function_may_change_its_arguments(tmp_path):
    def log_lik(params, index):
        mu = params["mu"]
        mu *= -1
        return -0.5 * (Y[index] + mu[:, None]) ** 2

    found = ss.stack(store_of(tmp_path), log_lik=ss.OnDemand(log_lik, COUNT), subsample=30)
    assert_same(found, ss.stack(LOG_LIK, subsample=30))


def test_streamed_equals_batch_and_no_sample_gets_anothers_summaries(tmp_path, result):
    store = fill(ss.Store(tmp_path), LOG_LIK[:, :52])
    updater = ss.Updater(store, subsample=400)
    updater.update()
    fill(store, LOG_LIK[:, 52:])
    assert_same(updater.update(), result)
    assert_same(ss.Updater(store, subsample=400, seed=1).update(), ss.stack(LOG_LIK, subsample=400, seed=1))


def test_saved_summaries_are_dropped_when_a_sampled_observation_changes(tmp_path):
    store, changed = store_of(tmp_path), Y.copy()
    changed[ss.Updater(store, log_lik=on_demand(), subsample=100).update().subsample.observations[50]] += 3
    expected = ss.stack(-0.5 * (changed - MU[..., None]) ** 2, subsample=100)
    assert_same(ss.Updater(store, log_lik=on_demand(changed), subsample=100).update(), expected)


def test_auto_grows_until_the_weights_are_precise_whatever_came_before(tmp_path, monkeypatch):
    monkeypatch.setattr(subsampling, "PRECISE", 0.005)  # the real target takes a larger, slower sample

    def log_lik(params, index):  # of a billion observations, too many for a control variate
        return -0.5 * (3 * np.sin(np.arange(index.start, index.stop) * 0.9) - params["mu"][:, None]) ** 2

    mu = np.array([[-1.0], [1.0]]) + np.random.default_rng(6).normal(0, 1e-4, (2, 50))
    options = {"log_lik": ss.OnDemand(log_lik, 10**9), "subsample": "auto", "min_draws": 20}
    updater = ss.Updater(store_of(tmp_path, mu[:, :25]), **options)
    updater.update()
    found, batch = (store_of(tmp_path, mu[:, 25:]) and updater.update()), ss.stack(tmp_path, **options)
    assert 4000 < found.subsample.size < 100_000 and found.subsample.mode_weights_se.max() <= 0.005
    assert found.weights == pytest.approx([0.5, 0.5], abs=0.01)
    assert_same(found, batch)


@pytest.mark.parametrize(
    "options",
    [
        {"groups": np.arange(COUNT) // 3},
        {"groups": np.arange(COUNT) // 3, "observation_weights": np.linspace(0, 2, 1000)},
        {"observation_weights": np.where(np.arange(COUNT) < 1000, 0, 2.5)},
        {"r_eff": np.linspace(0.2, 1, COUNT), "discard": 5},
        {"r_eff": "auto", "score": "all"},
        {"score": "common", "held_out": LOG_LIK[..., ::100]},
        {"cluster": True},
        {"method": "uniform"},
        {"method": "bma", "log_mass": [0, 0, 1]},
    ],
    ids=lambda options: "-".join(options),
)
def test_other_options_give_what_they_give_on_the_whole(options):
    found, expected = ss.stack(LOG_LIK, subsample=300, **options), ss.stack(LOG_LIK, **options)
    sample = found.subsample
    np.testing.assert_allclose(sample.mcse_i, expected.mcse_i[sample.observations], atol=1e-9)
    assert abs(found.lpd_loo - expected.lpd_loo) < 3.5 * sample.lpd_loo_se < 0.02 * abs(expected.lpd_loo)
    assert (abs(found.weights - expected.weights) <= 3.5 * sample.weights_se + 1e-12).all()
    assert sample.mode_weights_se.max() < 0.01
    assert found.lpd_loo_se == pytest.approx(expected.lpd_loo_se, rel=0.25)
    if "held_out" in options:
        np.testing.assert_array_equal(found.held_out_i, expected.held_out_i)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subsample": 5}, "at least 20"),
        ({"subsample": 0.1}, "whole number"),
        ({"subsample": True}, "whole number"),
        ({"method": "pseudo-bma+"}, "within a nat"),
        ({"method": "lognormal"}, "within a nat"),
        ({"prior": "cv"}, "prior as a number"),
        ({"criterion": "held-out", "held_out": LOG_LIK[..., :9]}, "held-out"),
        ({"r_eff": np.ones(400)}, "each of the 3000"),
        ({"observation_weights": np.ones(400)}, "each of the 3000"),
        ({"observation_weights": np.eye(1, COUNT)[0]}, "0 for nearly all"),
    ],
)
def test_what_cannot_be_subsampled_is_refused(options, message):
    with pytest.raises(ss.InputError, match=message):
        ss.stack(LOG_LIK, **{"subsample": 400, **options})


def test_what_needs_every_score_is_refused(result):
    for call in (result.validate, lambda: ss.hierarchical_stacking(result, np.arange(400) % 2)):
        with pytest.raises(ss.InputError, match="only 400 of the 3,000"):
            call()
    with pytest.raises(ss.InputError, match="fitted to held-out data"):
        ss.stack(LOG_LIK[:, :1], held_out=LOG_LIK[:, :1, :50], subsample=400)


def test_messages_name_the_users_own_observation(result):
    inside = int(result.subsample.observations[123])
    outside = int(np.setdiff1d(np.arange(COUNT), result.subsample.observations)[2000])
    values = LOG_LIK.copy()
    values[1, 9, inside] = np.nan
    assert f"draw 9, observation {inside} " in "".join(ss.stack(values, subsample=400).warnings)
    values = LOG_LIK.copy()
    values[2, :, outside] = np.nan
    assert f"observation {outside} (counting from 0), outside" in "".join(ss.stack(values, subsample=400).warnings)
    values = LOG_LIK.copy()
    values[:, :, inside] = -np.inf
    with pytest.raises(ss.InputError, match=f"observation {inside} "):
        ss.stack(values, subsample=400)
    worst = result.subsample.observations[np.nan_to_num(result.subsample.pareto_k[:, 0]) > 1 - 1 / np.log10(64)]
    assert f" sampled observations ({worst[0]}, {worst[1]}," in "".join(ss.stack(LOG_LIK[:1], subsample=400).warnings)


def test_compare_estimates_the_whole_datas_table(result, whole):
    table, expected = result.compare(), whole.compare()
    row = table["uniform"]
    assert "pseudo-bma" not in table and "subsample cannot give" in "".join(table.notes)
    assert abs(row["difference"] - expected["uniform"]["difference"]) < 3.5 * row["subsampling se"] + 0.01
    exact = logsumexp(whole.elpd_i, b=1 / 3, axis=1).sum()
    assert row["lpd_loo"] == pytest.approx(exact, abs=4 * result.subsample.lpd_loo_se)


def test_the_monitor_allows_for_the_error(monkeypatch):
    monkeypatch.setattr(subsampling, "_AFFORDABLE", 0)

    def evidence(stack):
        return Gains(Stacker(stack.settings).restack(stack, earlier=True), ss.Policy())

    stack = stack_of(ss.stack(LOG_LIK, subsample=40))
    rough, counts = evidence(stack), stack.candidates.counts
    lpd = logsumexp(stack.fair.lpd, b=stack.mode_weights, axis=1)
    assert rough.chain_gains[2] > counts @ (lpd - stack.fair.lpd[:, 0]) / COUNT + 0.1


def test_watch_and_the_commands_take_it(tmp_path, capsys, result):
    store = fill(ss.Store(tmp_path / "run.zarr"), LOG_LIK)
    assert main(["stack", store.path, "--subsample", "400", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["observations"] == COUNT and document["subsample"]["size"] == 400
    assert document["subsample"]["weights_se"] == pytest.approx(result.subsample.weights_se)
    assert "400 of 3,000 observations" in repr(result) and "subsampling se" in repr(result)
    assert_same(ss.watch(store, ss.Policy(min_draws=20, min_ess=20), subsample=400, interval=0.05), result)


def test_exports_and_plots_speak_of_all_observations(result):
    pytest.importorskip("xarray")
    tree = result.to_datatree(5, with_log_lik=True)
    mu = tree["posterior"]["mu"].values[0]
    np.testing.assert_allclose(tree["log_likelihood"]["log_lik"].values[0], -0.5 * (Y - mu[:, None]) ** 2)
    np.testing.assert_array_equal(result.chains_to_datatree()["log_likelihood"]["log_lik"].values, LOG_LIK)
    axes = ss.plot_pareto_k(result, pytest.importorskip("matplotlib.figure").Figure().subplots())
    assert axes.collections[0].get_offsets().data[:, 0].tolist() == result.subsample.observations.tolist()

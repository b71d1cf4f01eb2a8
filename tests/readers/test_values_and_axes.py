"""What is told from the values themselves: the order of axes, the scale, padding and stray columns."""

import itertools

import dask.array
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from loading import LOG_LIK, MU, assert_read_as, frames, load, remarks, run, values
from scipy import signal, stats

import streamstack as ss
from streamstack.chains.settings import Settings
from streamstack.readers.load import load_run

AXES = ("chain", "draw", "observation")
ORDERS = list(itertools.permutations(range(3)))


def dataset(log_lik=LOG_LIK):
    return xr.Dataset({"y": (("chain", "draw", "i"), log_lik)}, {"chain": [0, 1], "draw": range(log_lik.shape[1])})


def containers(log_lik, folder):
    np.save(folder / "all.npy", log_lik)
    np.savez(folder / "all.npz", log_lik=log_lik)
    for chain, own in enumerate(log_lik):
        np.savetxt(folder / f"{chain}.txt", own)
    yield from (log_lik, list(log_lik), dask.array.from_array(log_lik), dataset(log_lik), dataset(log_lik)["y"])
    yield from (frames(log_lik), frames(log_lik, int), folder / "all.npy", folder / "all.npz", folder / "*.txt")


def regression(seed, chains, draws, observations, correlation=0.0, is_sorted=False, slopes=3):
    """Chains that mix, around the posterior of a normal linear model."""
    rng = np.random.default_rng(seed)
    x, y = rng.standard_normal((observations, slopes)), rng.standard_normal(observations)
    noise = rng.standard_normal((chains, draws, slopes))
    beta = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=1) / np.sqrt(observations)
    return stats.norm.logpdf(np.sort(y) if is_sorted else y, beta @ (np.ones_like(x) if is_sorted else x).T)


@pytest.mark.parametrize("order", ORDERS)
def test_a_stated_order_holds_for_every_kind_of_array(tmp_path, order):
    axes, array = [AXES[axis] for axis in order], LOG_LIK.transpose(order)
    mu = MU if order.index(0) < order.index(1) else MU.T
    np.savez(tmp_path / "a.npz", log_lik=array, mu=mu)
    for source in (array, dask.array.from_array(array), zarr.array(array, chunks=(3, 3, 3))):
        chains = assert_read_as(source, axes=",".join(axes), params={"mu": mu}, held_out=array)
        assert np.array_equal(chains[1].params["mu"].read(), MU[1]) and chains[1].held_out.observations == 6
    assert np.array_equal(assert_read_as(tmp_path / "a.npz", axes=axes)[1].params["mu"].read(), MU[1])
    assert_read_as(xr.DataArray(array, dims=axes))
    assert_read_as(xr.DataArray(array, dims=[{"draw": "iteration", "chain": "Chain"}.get(axis, axis) for axis in axes]))


def test_a_stated_order_holds_for_matrices_and_bare_tables(tmp_path):
    for chain, own in enumerate(LOG_LIK):
        np.savetxt(tmp_path / f"{chain}.txt", own.T)
    for source in ([own.T for own in LOG_LIK], tmp_path / "*.txt"):
        assert_read_as(source, axes="obs, draw")
        assert remarks(load(source)).count('axes="observation,draw"') == 1
    for axes in ("draw,draw,chain", "draw,observation", 3):
        with pytest.raises(ss.InputError, match="axes"):
            load(LOG_LIK, axes=axes)


@pytest.mark.parametrize("order", ORDERS[1:])
@pytest.mark.parametrize(
    "log_lik", [run(draws=120)[1], regression(0, 4, 300, 50), regression(1, 4, 200, 900, 0.8)], ids=["6", "50", "900"]
)
def test_another_order_of_axes_gets_a_warning(order, log_lik):
    array = log_lik.transpose(order)
    assert f"shape {array.shape}, which is read as (chain, draw, observation)" in remarks(load(array))


def test_autocorrelation_alone_shows_the_draws():
    noise = signal.lfilter([0.1], [1, -0.9], np.random.default_rng(0).standard_normal((100, 200))) - 3
    assert "another order" in remarks(load([noise])) and not remarks(load([noise.T]))


def test_clean_arrays_get_no_warning():
    rng = np.random.default_rng(0)
    p = rng.beta(20, 180, (4, 100, 1))
    odd = regression(0, 4, 100, 12)
    odd[..., :5] = np.dstack([0 * p, 0 * p + 1, 0 * p - 2, rng.integers(-2, 3, p.shape), np.where(p < 0.1, 0, -np.inf)])
    shapes = [(4, 200, 8), (12, 100, 8), (100, 100, 8), (8, 60, 3), (40, 50, 30), (2, 25, 500), (1, 400, 5000)]
    clean = [
        *(regression(1, *shape, *kind) for shape in shapes for kind in ((0, False), (0.95, False), (0, True))),
        *(run(1, *shape)[1] for shape in shapes),
        stats.bernoulli.logpmf(np.arange(200) % 10 == 0, p),
        np.repeat(np.log(p), 50, axis=2),
        np.repeat(np.log(p), 2, axis=2),
        stats.norm.logpdf(rng.normal(0, 0.05, 300), rng.normal(0, 0.003, (4, 100, 1)), 0.05),
        odd,
        regression(2, 4, 100, 200) - 500 * np.exp(-np.arange(100) / 20)[:, None],
        rng.normal([-1, -2, -3], 0.3, (100, 60, 3)),
    ]
    assert [(at, said) for at, log_lik in enumerate(clean) if (said := remarks(load(log_lik)))] == []


def test_extracted_draws_keep_their_chains():
    stacked = dataset().stack(sample=("chain", "draw")).isel(sample=np.random.default_rng(0).permutation(80))
    for source in (
        stacked,
        stacked["y"],
        [stacked["y"]],
        [dataset().sel(chain=[c]).stack(sample=("chain", "draw"))["y"] for c in (0, 1)],
    ):
        assert_read_as(source)
    assert_read_as(dataset().stack(sample=("chain", "draw"))["y"][:, :70], [LOG_LIK[0], LOG_LIK[1, :30]])


@pytest.mark.parametrize(
    ("scaled", "words"), [(-LOG_LIK, "negate"), (-2 * LOG_LIK, "deviance"), (np.exp(LOG_LIK), "logs")]
)
def test_a_wrong_scale_gets_a_warning_and_no_refusal(tmp_path, scaled, words):
    for source in containers(scaled, tmp_path):
        assert_read_as(source, scaled, words)
    assert "log-likelihood in chain-1" in remarks(load([LOG_LIK[0], scaled[1]]))


def test_padding_is_dropped_in_every_container(tmp_path):
    padded = LOG_LIK.copy()
    padded[1, 25:] = np.nan
    for source in containers(padded, tmp_path):
        assert_read_as(source, [LOG_LIK[0], LOG_LIK[1, :25]])
    assert len(load(padded, {"mu": MU})[1].params["mu"].read()) == 25
    padded[1, 30] = -1  # a gap is no padding
    assert load(padded)[1].draws == 26 and "5 of 31 in chain-1" in remarks(load(padded))


STRAYS = {
    "counts the draws": np.tile(1000 + 25.0 * np.arange(40), (2, 1)),
    "labels the chains": np.repeat([[1.0], [2.0]], 40, axis=1),
    "is a total of others": LOG_LIK.sum(axis=2).round(2),
}


@pytest.mark.parametrize("role", STRAYS)
@pytest.mark.parametrize("at", [0, 3, 6])
def test_a_column_that_is_no_observation_is_left_out_in_every_container(tmp_path, role, at):
    for source in containers(np.insert(LOG_LIK, at, STRAYS[role], axis=2), tmp_path):
        assert_read_as(source, warning=role)


def test_labels_in_one_matrix_part_its_chains():
    chain, draw = np.repeat([1, 2], 40), np.tile(np.arange(40), 2)
    matrix = np.column_stack([chain, draw, LOG_LIK.reshape(80, 6)])
    for source in (matrix, matrix[:, 1:], matrix[np.argsort(draw, kind="stable")]):
        assert_read_as([source], warning="is read as 2 chains")


def test_an_observation_that_is_always_nan_is_left_out(tmp_path):
    log_lik = np.insert(LOG_LIK, 2, np.nan, axis=2)
    for source in containers(log_lik, tmp_path):
        assert_read_as(source, warning="1 observation is NaN in every draw")
    full = {"observation_weights": [1, 2, 0, 3, 4, 5, 6], "r_eff": np.arange(1, 8)}
    settings = load_run(log_lik, Settings(**full), None)[1]
    assert settings.observation_weights.tolist() == [1, 2, 3, 4, 5, 6] and settings.r_eff.tolist() == [1, 2, 4, 5, 6, 7]
    settings = load_run(log_lik, Settings(groups=list("aabcbcd"), observation_weights=[1, 2, 3, 4]), None)[1]
    assert "".join(settings.groups) == "aacbcd" and settings.observation_weights.tolist() == [1, 3, 2, 4]
    log_lik[1, 17, 2] = -1
    assert values(load(log_lik)[0]).shape == (40, 7)


@pytest.mark.parametrize("blobs_dtype", [None, [("log_prior", float), ("log_lik", float, 6)]])
def test_emcee_s_backend_is_one_chain_up_to_its_last_step(tmp_path, blobs_dtype):
    import emcee

    def log_prob(theta):
        log_lik = stats.norm.logpdf(np.arange(6), theta[0], 2)
        return (log_lik.sum(), 0.0, log_lik) if blobs_dtype else (log_lik.sum(), log_lik)

    backend = emcee.backends.HDFBackend(tmp_path / "run.h5")
    sampler = emcee.EnsembleSampler(4, 1, log_prob, backend=backend, blobs_dtype=blobs_dtype)
    list(itertools.islice(sampler.sample(np.arange(4.0)[:, None], iterations=30), 12))
    theta = backend.get_chain(flat=True)
    (chain,) = assert_read_as(tmp_path / "run.h5", [stats.norm.logpdf(np.arange(6), theta, 2)], "4 walkers")
    assert np.array_equal(chain.params["theta"].read(slice(5, 19)), theta[5:19])
    with h5py.File(tmp_path / "run.h5", "a") as file:
        del file["mcmc/blobs"]
    with pytest.raises(ss.InputError, match="emcee backend without blobs"):
        load(tmp_path / "run.h5")


def test_arviz_totals_of_one_variable_are_left_out():
    both = xr.Dataset({"a": dataset(LOG_LIK[..., :3])["y"], "b": dataset(LOG_LIK[..., 3:5])["y"].rename(i="j")})
    both["last"] = (("chain", "draw"), LOG_LIK[..., 5])
    assert_read_as(xr.DataTree.from_dict({"log_likelihood": both}))
    with_totals = both.assign(of_a=both["a"].sum("i"), lp=both["a"].sum("i") - 7)
    assert_read_as(
        xr.DataTree.from_dict({"log_likelihood": with_totals}), warning="of_a is left out, because it is a total"
    )


def test_a_chain_dimension_of_another_name_gets_a_warning():
    assert "no dimension called chain" in remarks(load(xr.DataArray(LOG_LIK, dims=("run", "draw", "i"))))

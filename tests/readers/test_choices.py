"""Where a source has two readings, the user is told, and each option in the message does what it says."""

import json
import os
import re
import shlex

import numpy as np
import pandas
import pytest
import xarray as xr
import zarr
from loading import assert_read_as, frames, load, remarks, run, values
from scipy import signal, stats

import streamstack as ss
from streamstack.cli.arguments import build_parser
from streamstack.cli.main import main
from streamstack.cli.options import options_from

MU, LOG_LIK = run(seed=3, draws=120)
JOINED = LOG_LIK.reshape(240, 6)
_OPTION = re.compile(r'(\w+)=(\{.*?\}|\[.*?\]|"[^"]*"|[0-9]+) \((--(?:[^()\']|\'[^\']*\')+)\)')


def said(source, **options):
    try:
        return remarks(load(source, **options))
    except ss.InputError as error:
        return str(error)


def advice(message):
    """The options that a message offers. Each must mean the same in Python and on the command line."""
    found = []
    for name, value, flags in _OPTION.findall(message):
        typed = options_from(build_parser().parse_args(["stack", "path", *shlex.split(flags)]))
        assert list(typed) == [name] and np.ravel(typed[name]).tolist() == np.ravel(json.loads(value)).tolist()
        found.append({name: json.loads(value)})
    return found


def tree(log_lik, observed=None, coords=None, **more):
    variables = {
        name: (("chain", "draw", f"{name}_dim")[: one.ndim], one) for name, one in {"y": log_lik, **more}.items()
    }
    groups = {"log_likelihood": xr.Dataset(variables, coords)}
    if observed is not None:
        groups["observed_data"] = xr.Dataset({"y": ("y_dim", observed)}, coords)
    return xr.DataTree.from_dict(groups)


def table(**columns):
    return pandas.concat(frames(LOG_LIK), ignore_index=True).assign(**columns)


def two_variables(first, second):
    return frames(LOG_LIK, lambda i: f"{first}.{i}" if i < 3 else f"{second}.{i - 2}")


COUNTS = np.random.default_rng(0).integers(1, 4, 120)
Y = np.array([0.3, -1.2, 2.5, 0.9, 1.7, -0.4])
SHUFFLE = [3, 0, 5, 1, 2, 4]
POISSON = -np.random.default_rng(0).gamma(4, 0.25, (2, 120, 1)) * [1, 2, 3]
WITH_TOTAL = np.dstack([LOG_LIK, LOG_LIK.sum(axis=2)])
WITH_DENSITY = np.dstack([2 * LOG_LIK.sum(axis=2) - 3 - MU**2 / 200, LOG_LIK, LOG_LIK])
WITH_COUNTER = np.insert(LOG_LIK, 0, np.arange(120), axis=2)
ZEROS = np.where(np.arange(120)[:, None] % 10 == 3, 0, LOG_LIK)

# A source; how it is read, or None if it is refused; and how it is read with each option of the message in turn.
DOUBTS = {
    "a second variable": (two_variables("log_lik", "log_lik_agd"), LOG_LIK[..., :2], LOG_LIK, LOG_LIK[..., :2]),
    "a second spelling": (two_variables("log_lik", "y_loglik"), LOG_LIK[..., :2], LOG_LIK, LOG_LIK[..., :2]),
    "numbered variables": ([one.assign(mu=0.5) for one in two_variables("log_lik1", "log_lik2")], None, LOG_LIK),
    "an abbreviation": (two_variables("log_lik", "ll_b"), LOG_LIK[..., :2], LOG_LIK, LOG_LIK[..., :2]),
    "one more number": (
        [one.rename(columns={"log_lik[6]": "log_lik2"}) for one in frames(LOG_LIK)],
        LOG_LIK[..., :5],
        LOG_LIK,
        LOG_LIK[..., :5],
    ),
    "training and test data": (two_variables("log_lik_train", "log_lik_test"), None, LOG_LIK[..., :2]),
    "a prior in the group": (tree(LOG_LIK[..., :5], lprior=LOG_LIK[..., 5]), LOG_LIK, LOG_LIK[..., :5], LOG_LIK),
    "test data in the group": (tree(LOG_LIK[..., :4], y_test=LOG_LIK[..., 4:]), LOG_LIK, LOG_LIK[..., :4], LOG_LIK),
    "unobserved data": (tree(LOG_LIK[..., :4], Y[:4], z=LOG_LIK[..., 4:]), LOG_LIK, LOG_LIK[..., :4], LOG_LIK),
    "a named total": (tree(LOG_LIK, total=LOG_LIK.sum(axis=2)), LOG_LIK, WITH_TOTAL, LOG_LIK),
    "a total": (WITH_TOTAL, LOG_LIK, WITH_TOTAL, LOG_LIK),
    "a deviance": (deviance := WITH_TOTAL * [*[1] * 6, -2], LOG_LIK, deviance, LOG_LIK),
    "a log density": (WITH_DENSITY, WITH_DENSITY, WITH_DENSITY[..., 1:], WITH_DENSITY),
    "a total in a table": (frames(WITH_TOTAL), LOG_LIK, WITH_TOTAL, LOG_LIK),
    "a counter": (WITH_COUNTER, LOG_LIK, WITH_COUNTER, LOG_LIK),
    "columns in proportion": (POISSON, POISSON, POISSON[..., :2], POISSON),
    "a parameter among sites": (
        [frame.assign(sigma=-1.5) for frame in frames(LOG_LIK, "site {}".format)],
        np.insert(LOG_LIK, 6, -1.5, axis=2),
        LOG_LIK,
        np.insert(LOG_LIK, 6, -1.5, axis=2),
    ),
    "repeat counts": (
        [frame.assign(weight=COUNTS) for frame in frames(LOG_LIK)],
        np.repeat(LOG_LIK, COUNTS, axis=1),
        LOG_LIK,
        np.repeat(LOG_LIK, COUNTS, axis=1),
    ),
    "importance weights": ([one.assign(weight=COUNTS / COUNTS.sum()) for one in frames(LOG_LIK)], LOG_LIK, LOG_LIK),
    "importance weights, in ArviZ": (
        xr.Dataset({"log_lik": (("chain", "draw", "i"), LOG_LIK), "log_weight": (("chain", "draw"), MU)}),
        *[LOG_LIK] * 2,
    ),
    "a flag for warm-up": ([one.assign(is_warmup=np.arange(120) < 30) for one in frames(LOG_LIK)], *[LOG_LIK] * 2),
    "a counter of another name": ([one.assign(Zeit=5 * np.arange(120)) for one in frames(LOG_LIK)], *[LOG_LIK] * 3),
    "joined chains": ([JOINED], LOG_LIK, [JOINED]),
    "joined chains, in a table": (table(), LOG_LIK, [JOINED]),
    "joined chains, in ArviZ": (tree(JOINED[None]), LOG_LIK, [JOINED]),
    "joined chains of two lengths": ([JOINED[:211]], [JOINED[:211]], [LOG_LIK[0], LOG_LIK[1, :91]], [JOINED[:211]]),
    "chains in turns": ([turns := LOG_LIK.transpose(1, 0, 2).reshape(240, 6)], LOG_LIK, [turns]),
    "iterations in turns": (frames([turns])[0].assign(iteration=np.arange(240) // 2), LOG_LIK, [turns]),
    "iterations that start again": (table(iteration=np.arange(240) % 120), None, LOG_LIK),
    "swapped axes": (swapped := LOG_LIK.transpose(1, 0, 2), swapped, LOG_LIK, swapped),
    "swapped axes, in ArviZ": (tree(swapped), swapped, LOG_LIK, swapped),
    "draws last, in ArviZ": (tree(last := LOG_LIK.transpose(0, 2, 1)), last, LOG_LIK, last),
    "swapped axes, in xarray": (xr.DataArray(swapped, dims=("chain", "draw", "i")), swapped, LOG_LIK, swapped),
    "a chain dimension of another name": (
        xr.DataArray(LOG_LIK, dims=("run", "draw", "i")),
        [swapped.reshape(120, 12)],
        LOG_LIK,
        [swapped.reshape(120, 12)],
    ),
    "a chain dimension of another name, in a Dataset": (
        xr.Dataset({"log_lik": (("step", "walker", "i"), swapped)}),
        [swapped.reshape(120, 12)],
        LOG_LIK,
        [swapped.reshape(120, 12)],
    ),
    "chains in long form": (
        xr.DataArray(LOG_LIK, dims=("run", "draw", "i"), name="log_lik").to_dataframe(),
        [swapped.reshape(120, 12)],
        LOG_LIK,
    ),
    "data in another order": (
        [tree(LOG_LIK[:1], Y), tree(LOG_LIK[1:, :, SHUFFLE], Y[SHUFFLE])],
        LOG_LIK,
        [LOG_LIK[0], LOG_LIK[1][:, SHUFFLE]],
    ),
    "tied data in another order": ([tree(LOG_LIK[:1], Y > 0), tree(LOG_LIK[1:], (Y > 0)[SHUFFLE])], None, LOG_LIK),
    "other data": ([tree(LOG_LIK[:1], Y), tree(LOG_LIK[1:], Y + 1)], None, LOG_LIK),
    "rows of zeros": (ZEROS, LOG_LIK[:, np.arange(120) % 10 != 3], ZEROS),
}


@pytest.mark.parametrize("case", DOUBTS)
def test_each_option_in_a_message_gives_its_reading_and_ends_the_message(case):
    source, by_default, *readings = DOUBTS[case]
    if by_default is None:
        with pytest.raises(ss.InputError):
            load(source)
    else:
        assert_read_as(source, by_default, warning=" (--")
    for options, expected in zip(advice(said(source)), readings, strict=True):
        assert_read_as(source, expected, **options)


@pytest.mark.parametrize("column", [np.repeat([1, 2], 120), np.repeat(["a", "b"], 120)], ids=["numbers", "words"])
def test_a_column_of_any_name_can_be_made_the_chain(tmp_path, column):
    table(**{"my group": column}).to_csv(tmp_path / "t.csv", index=False)
    assert {"roles": {"my group": "chain"}} in advice(said(tmp_path / "t.csv"))
    assert_read_as(tmp_path / "t.csv", LOG_LIK, roles={"my group": "chain"})


@pytest.mark.parametrize("labels", [[4410, 4417], ["a.csv", "b.csv"]], ids=["numbers", "words"])
@pytest.mark.parametrize("more", [{}, {"chain": 1}], ids=["alone", "beside a chain column"])
def test_a_column_that_tells_equal_iterations_apart_gives_the_chain(labels, more):
    rows = table(iteration=np.arange(240) % 120, job=np.repeat(labels, 120), **more)
    rows = pandas.concat([rows[:1], rows[1:].sample(frac=1, random_state=0)], ignore_index=True)
    assert "left out" not in remarks(assert_read_as(rows, LOG_LIK, "job is read as the chain"))
    assert_read_as(rows, LOG_LIK, roles={"job": "chain"})


def test_a_count_column_and_arviz_s_mark_of_warm_up_get_a_warning():
    counted = frames(LOG_LIK)[0].assign(count=COUNTS)
    other, same = advice(said(counted))
    assert load(counted, **other)[0].draws == COUNTS.sum() and not said(counted, **same)
    fit = tree(LOG_LIK)
    fit["sample_stats"] = xr.Dataset({"tune": (("chain", "draw"), np.tile(np.arange(120) < 30, (2, 1)))})
    assert advice(said(fit)) == [{"discard": 30}] and not said(fit, discard=30)


def test_a_stated_chain_column_parts_fits_that_number_their_chains_alike():
    rows = table(fit=np.repeat(["a", "b"], 120), chain=np.arange(240) // 60 % 2)
    assert_read_as(rows, LOG_LIK.reshape(4, 60, 6), roles={"fit": "chain"})


def test_stan_files_that_were_joined_under_one_header_are_parted(tmp_path):
    header = "# stan_version_major = 2\n# num_samples = 120\n"
    (tmp_path / "all.csv").write_text(header + table().to_csv(index=False))
    assert_read_as(tmp_path / "all.csv", LOG_LIK, "read as 2 chains")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"roles": {"nu": "chain"}}, "names nu, which no source has"),
        ({"roles": {"mu": "chains"}}, "the role of mu"),
        ({"roles": {"mu": "repeats"}}, "whole numbers"),
        ({"roles": {"log_lik": "draw"}}, "no single column|no log-likelihood"),
        ({"chains": 7}, "none has draws that fit"),
        ({"chains": 0}, "chains"),
        ({"failed_draws": "all"}, "failed_draws"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(options, message):
    with pytest.raises(ss.InputError, match=message):
        load(table(mu=MU.ravel()), **options)


@pytest.mark.parametrize("name", ["Replicate_ID", "run_id"])
def test_replicates_in_any_order_and_their_counters_need_no_warning(name):
    rows = table(mu=MU.ravel(), state=np.arange(240) % 120 * 1000, **{name: np.repeat([0, 1], 120)})
    mixed = rows.sort_values(["state", name])[:-7].assign(Gen=np.arange(233))
    chains = assert_read_as(mixed, [LOG_LIK[0, :117], LOG_LIK[1, :116]])
    assert list(chains[0].params) == ["mu"]


def test_single_chains_are_not_taken_for_joined_ones():
    rng, y = np.random.default_rng(0), np.linspace(-2, 2, 12)
    for draws in (60, 200, 1000):
        for correlation in (-0.5, 0, 0.9, 0.995):
            noise = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.standard_t(5, (10, draws)))
            burn_in = rng.choice([0, 20], (10, 1)) * np.exp(-np.arange(draws) / rng.uniform(1, 30, (10, 1)))
            log_lik = stats.norm.logpdf(y, 0.3 * (noise + burn_in)[..., None])
            assert_read_as(list(log_lik), log_lik, axes="draw,observation")


def test_coordinates_match_tied_data_in_another_order():
    sites = np.array(list("abcdef"))
    other = tree(LOG_LIK[1:, :, SHUFFLE], (Y > 0)[SHUFFLE], {"y_dim": sites[SHUFFLE]})
    assert_read_as([tree(LOG_LIK[:1], Y > 0, {"y_dim": sites}), other], LOG_LIK)


def test_a_failed_draw_takes_its_parameters_along_and_a_failed_chain_is_set_aside():
    log_lik = LOG_LIK.copy()
    log_lik[0, 77], log_lik[1] = np.nan, 0
    result = ss.stack(log_lik, params={"mu": MU})
    assert result.weights.tolist() == [1, 0] and "chain-1 is set aside" in " ".join(result.warnings)
    assert result.expectation(lambda p: p["mu"]) == pytest.approx(np.delete(MU[0], 77).mean())


def test_a_single_nan_sets_its_chain_aside_and_names_the_way_back():
    log_lik = np.insert(LOG_LIK, 2, np.nan, axis=2)
    log_lik[1, 50, 4] = np.nan
    (options,) = advice(" ".join(ss.stack(log_lik).warnings))
    assert_read_as(log_lik, [LOG_LIK[0], np.delete(LOG_LIK[1], 50, axis=0)], "1 of 120 in chain-1", **options)


def test_the_zeros_of_a_perfect_fit_are_kept():
    slopes = np.random.default_rng(0).uniform(5, 80, (2, 100, 1))
    log_lik = np.log(1 / (1 + np.exp(-slopes * np.array([1, 1.3, 2, 2.9]))))
    assert (log_lik == 0).all(axis=2).any()
    assert_read_as(log_lik, log_lik)


def test_the_zeros_of_a_discrete_model_are_kept_and_nothing_but_zeros_gets_a_warning():
    log_lik = -3.0 * (np.random.default_rng(0).random((2, 100, 4)) < 0.4)
    assert (log_lik == 0).all(axis=2).any()
    assert_read_as(log_lik, log_lik)
    assert "0 throughout" in said(0 * log_lik)


def backend(path, blobs, observations=12):
    import emcee

    y, rng = np.linspace(-1, 1, observations), np.random.default_rng(0)

    def log_prob(theta):
        log_lik, log_prior = stats.norm.logpdf(y, theta[0]), -(theta[0] ** 2) / 200
        return log_lik.sum() + log_prior, *blobs(log_lik, log_prior, theta[0] + rng.normal(size=observations))

    sampler = emcee.EnsembleSampler(4, 1, log_prob, backend=emcee.backends.HDFBackend(path))
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(rng.normal(0, 0.3, (4, 1)), 12)
    return path, [stats.norm.logpdf(y, sampler.get_chain(flat=True))]


def test_emcee_s_unnamed_blobs(tmp_path):
    path, expected = backend(tmp_path / "a.h5", lambda log_lik, prior, y_rep: [y_rep, log_lik])
    one, both = advice(said(path))
    assert_read_as(path, expected, "walkers", **one)
    assert values(load(path, **both)[0]).shape == (48, 24)
    with pytest.raises(ss.InputError, match="return the pointwise"):
        load(backend(tmp_path / "b.h5", lambda log_lik, prior, y_rep: [log_lik.sum(), prior])[0])
    path, expected = backend(tmp_path / "c.h5", lambda log_lik, prior, y_rep: [log_lik.reshape(2, 6)])
    assert "follow" not in remarks(assert_read_as(path, expected, "walkers"))
    assert "does not follow" in said(backend(tmp_path / "d.h5", lambda log_lik, prior, y_rep: [[*log_lik, *y_rep]])[0])


@pytest.mark.parametrize("odd", ["warmup_1", "y_rep", "theta", "log_lik"])
def test_a_file_whose_name_sets_it_apart_gets_a_warning(tmp_path, odd):
    paths = [tmp_path / f"{name}.npy" for name in ("log_lik_run_1", "log_lik_run_2", odd)]
    for path, own in zip(paths, [*LOG_LIK, LOG_LIK[0]], strict=True):
        np.save(path, own)
    assert f"by its name {paths[2]} may" in said(paths)
    assert not said(paths[:2]) and not said(dict(zip("abc", paths, strict=True)))


@pytest.mark.parametrize("computed", [None, ss.OnDemand(lambda params, index: params["theta"][:, index], 6)])
def test_a_stopped_trace_costs_its_draws_and_not_its_planned_length(tmp_path, monkeypatch, computed):
    root, chunks, get = zarr.open_group(tmp_path / "trace.zarr", mode="w"), [], zarr.storage.LocalStore.get
    variable = "theta" if computed else "log_lik"
    for group, name, own in (("posterior", variable, LOG_LIK), ("sample_stats", "diverging", 0 * MU)):
        dims, inner = ["chain", "draw", "i"][: own.ndim], own.shape[2:]
        layout = {"shape": (3, 200_000, *inner), "chunks": (1, 16, *inner), "dimension_names": dims}
        root.create_group(group).create_array(name, dtype="f8", fill_value=np.nan, **layout)[:2, :120] = own
    monkeypatch.setattr(zarr.storage.LocalStore, "get", lambda *given, **k: chunks.append(1) or get(*given, **k))
    result = ss.stack(tmp_path / "trace.zarr", log_lik=computed)
    assert result.draws.tolist() == [120, 120, 0] and result.lpd_loo == pytest.approx(ss.stack(LOG_LIK).lpd_loo)
    assert 16 < len(chunks) < 1000  # of 75,000


def test_inspect_shows_each_choice_and_a_result_names_what_it_scored(tmp_path, capsys):
    for chain, frame in enumerate(two_variables("log_lik", "log_lik_b")):
        frame.assign(Gen=np.arange(120), mu=MU[chain], note="\x1b[2J").to_csv(tmp_path / f"{chain}.csv", index=False)
    assert main(["inspect", str(tmp_path / "*.csv")]) == 0
    out = capsys.readouterr().out
    for row in ("log_lik +observations +2 +it has the usual", "mu +parameter", "Gen +left out +1 +it counts the rows"):
        assert re.search(f"(?m)^{row}", out)
    assert out.count("what is scored is log_lik") == 1 and "In 0, 1:" in out
    assert main(["inspect", str(tmp_path / "0.csv"), "--json", "--held-out", "log_lik_b", "--role", "mu=ignore"]) == 0
    (chain,) = json.loads(capsys.readouterr().out)["chains"]
    roles = {one["variable"]: one["role"] for one in chain["variables"]}
    assert (chain["draws"], chain["held_out"], roles["log_lik_b"], roles["mu"]) == (120, 4, "held-out", "ignore")
    opening = str(ss.stack(tmp_path / "*.csv", log_lik=["log_lik", "log_lik_b"])).splitlines()[:3]
    assert "What is scored is log_lik, log_lik_b." in opening


def test_watch_leaves_out_failed_draws_and_counters_and_inspect_reads_its_store(tmp_path, store, capsys):
    for chain, frame in enumerate(frames(ZEROS)):
        frame.assign(state=np.arange(120), mu=MU[chain]).to_csv(tmp_path / f"{chain}.csv", index=False)
        os.utime(tmp_path / f"{chain}.csv", (0, 0))  # so long silent that it counts as finished
    result = ss.watch(tmp_path / "*.csv", store=store)
    assert np.array_equal(store.read("1"), LOG_LIK[1, np.arange(120) % 10 != 3]) and list(result.summary()) == ["mu"]
    assert "left out, as failed: 12 in" in " ".join(result.warnings) and "scored is log_lik." in str(result)
    assert main(["inspect", store.path]) == 0
    assert re.search(r"(?m)^log_lik +observations +6.*\nmu +parameter", capsys.readouterr().out)

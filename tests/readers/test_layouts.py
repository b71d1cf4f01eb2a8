"""Every layout is tried as a data frame, as a CSV file and as a Parquet file, because they share their rules."""

import numpy as np
import pandas
import pyarrow
import pyarrow.feather
import pytest
import xarray as xr
from loading import LOG_LIK, MU, assert_read_as, frames, load, remarks, run, values

import streamstack as ss

CHAIN, DRAW = np.repeat([1, 2], 40), np.tile(np.arange(40), 2)


def joined(name="log_lik[{}]".format, **columns):
    return pandas.concat(frames(name=name), ignore_index=True).assign(**columns)


def beside(rename):
    parts = [frame.assign(mu=MU[chain]) for chain, frame in enumerate(frames())]
    return pandas.concat([part.rename(columns=lambda n, c=c: rename(n, c + 1)) for c, part in enumerate(parts)], axis=1)


def long(observation, **names):
    index = pandas.MultiIndex.from_product([[1, 2], range(40), observation], names=[*names.values()])
    return pandas.DataFrame({"log_lik": LOG_LIK.ravel(), "mu": np.repeat(MU, 6)}, index).reset_index()


def containers(frame, folder):
    frame.to_csv(folder / "t.csv", index=False)
    yield from (frame, folder / "t.csv")
    if frame.columns.is_unique:
        frame.rename(columns=str).to_parquet(folder / "t.parquet")
        yield folder / "t.parquet"


LAYOUTS = {
    "coda": (joined(CHAIN=CHAIN, ITER=1001 + 5 * DRAW), None),
    "other spellings": (joined(**{"Chain No.": CHAIN, "Sample": DRAW}).sample(frac=1, random_state=0), None),
    "chains named in words": (joined(chain_name=np.repeat(["a", "b"], 40)), None),
    "chains in turns": (joined(Chains=CHAIN, step=DRAW).sort_values(["step", "Chains"]), None),
    "an unusual chain column": (joined(Kette=CHAIN), "Kette is read as the chain"),
    "a counter that starts again": (joined(Zeile=10 * DRAW), "start again"),
    "another spelling of log_lik": (joined("logLik.{}".format, chain=CHAIN), None),
    "V names": (joined("V{}".format, chain=CHAIN), None),
    "X names and row names": (joined("X{}".format, chain=CHAIN, X=np.arange(80) + 1), None),
    "Polars' names": (joined("column_{}".format, Chain=CHAIN, total=LOG_LIK.sum(2).ravel()), None),
    "numbers and labels": (joined(lambda i: i - 1, draw=DRAW, chain=CHAIN), None),
    "a counter among V names": (joined("V{}".format, chain=CHAIN, V7=500 + 10 * DRAW), "counts the draws"),
    "a chain among V names": (joined("V{}".format, V7=CHAIN), "labels the chains"),
    "a total among its parts": (joined(chain=CHAIN, **{"log_lik[7]": LOG_LIK.sum(2).ravel().round(2)}), "is a total"),
    "side by side, repeated": (beside(lambda name, c: name), "side by side"),
    "side by side, from pandas": (beside(lambda name, c: name + ".1" * (c - 1)), "side by side"),
    "side by side, from R": (
        beside(lambda n, c: n.replace("[", ".").replace("]", ".") + ".1" * (c - 1)),
        "side by side",
    ),
    "side by side, in another order": (beside(lambda n, c: n + ".1" * (c - 1)).iloc[:, ::-1], "side by side"),
    "side by side, from rstan": (beside(lambda name, c: f"chain:{c}.{name}"), None),
    "side by side, from an array": (beside(lambda name, c: f"X{c}.{name}"), "side by side"),
    "side by side, with suffixes": (beside(lambda name, c: f"{name}_chain{c}"), None),
    "side by side, merged": (beside(lambda name, c: f"{name}_{'xy'[c - 1]}"), "side by side"),
    "side by side, numbered": (pandas.concat(map(pandas.DataFrame, LOG_LIK), axis=1), "side by side"),
    "long": (long(range(6), a=".chain", b=".iteration", c="i").sample(frac=1, random_state=0), None),
    "long, with words": (long(list("fedcba"), a="Chain", b="Iter", c="site"), None),
    "long, of all variables": (
        joined(Chain=CHAIN, Iteration=DRAW, mu=MU.ravel()).melt(["Chain", "Iteration"], var_name="Parameter"),
        None,
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_same_draws_in_every_container(tmp_path, layout):
    frame, warning = LAYOUTS[layout]
    for source in containers(frame, tmp_path):
        chains = assert_read_as(source, warning=warning)
        if "mu" in "".join(map(str, frame.columns)) or "variables" in layout:
            assert list(chains[1].params) == ["mu"] and np.array_equal(chains[1].params["mu"].read(), MU[1])


REFUSED = {
    "long form": long(range(6), a="chain", b="draw", c="i").drop(columns="i"),
    "no column gives each row's draw": joined().melt(),
    "side by side": beside(lambda name, c: f"chain{c}.{name}").drop(columns="chain2.log_lik[3]"),
    "same iteration twice": joined(ITER=DRAW),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_an_ambiguous_layout_names_its_cause(tmp_path, cause):
    for source in containers(REFUSED[cause], tmp_path):
        with pytest.raises(ss.InputError, match=cause):
            load(source)


def test_unknown_names_beside_parameters_suggest_the_option(tmp_path):
    frame = frames(name="y{}".format)[0].assign(mu=MU[0])
    frame.to_csv(tmp_path / "t.csv")
    with pytest.raises(ss.InputError, match=r"--log-lik y\) takes all 6"):
        load(tmp_path / "t.csv")
    assert 'even mu. If those are parameters, use roles={"mu": "parameter"}' in remarks(load([frame]))
    for source in (frame, tmp_path / "t.csv"):
        assert_read_as(source, LOG_LIK[:1], log_lik="y")


@pytest.mark.parametrize("labels", [[10, 3, 7, 5, 1, 2], list("fedcba"), [0, 0.1, 0.2, 1, 1.1, 1.2], list("aabbcc")])
def test_a_plain_frame_keeps_its_order_and_loses_its_labels(labels):
    plain = [pandas.DataFrame(own, columns=labels) for own in LOG_LIK]
    assert_read_as(plain)
    assert_read_as([frame.assign(draw=range(40)).reset_index() for frame in plain])


def test_indexes_and_two_levels_of_labels(tmp_path):
    assert_read_as(pandas.concat(frames(), keys=["a", "b"]))
    assert_read_as(joined(chain=CHAIN, draw=DRAW).set_index(["chain", "draw"]))
    assert_read_as(pandas.concat(frames(), axis=1, keys=[1, 2], names=["chain", None]))
    pandas.concat(frames()).to_csv(tmp_path / "t.csv")
    for source in (pandas.concat(frames()), tmp_path / "t.csv"):
        assert_read_as(source, warning="start again")
    pandas.concat(map(pandas.DataFrame, LOG_LIK), axis=1, keys=[0, 1]).to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(ss.InputError, match="side by side"):
        load(tmp_path / "t.csv")


def test_arrow_tables_lists_and_record_arrays(tmp_path):
    table = pyarrow.table({"chain": CHAIN, "log_lik": LOG_LIK.reshape(80, 6).tolist()})
    pyarrow.feather.write_feather(table, tmp_path / "t.feather")
    np.save(tmp_path / "t.npy", joined(chain=CHAIN).to_records(index=False))
    for source in (table, table.to_pandas(), tmp_path / "t.feather", tmp_path / "t.npy"):
        assert_read_as(source)
    (tmp_path / "t.feather").write_bytes((tmp_path / "t.feather").read_bytes()[:300])
    with pytest.raises(ss.InputError, match="cut short"):
        load(tmp_path / "t.feather")


@pytest.mark.parametrize("form", ["('{}', 'y[{i}]', {i})", "('{}', 'y[{i}]')", "('{}', 'y', np.int64({i}))"])
def test_arviz_s_to_dataframe(tmp_path, form):
    frame = joined(lambda i: form.format("log_likelihood", i=i - 1), chain=CHAIN, draw=DRAW)
    frame["('posterior', 'mu')"], frame[form.format("posterior_predictive", i=0)] = MU.ravel(), 0.5
    for source in containers(frame, tmp_path):
        assert list(assert_read_as(source)[0].params) == ["mu"]
        assert_read_as(source, log_lik="y")


def test_xarray_s_to_dataframe_is_long(tmp_path):
    frame = xr.DataArray(LOG_LIK.reshape(2, 40, 2, 3), dims=("chain", "draw", "row", "column"), name="y").to_dataframe()
    frame.to_csv(tmp_path / "t.csv")
    for source in (frame, tmp_path / "t.csv"):
        assert_read_as(source, warning="row, column are read as the observation", log_lik="y")


@pytest.mark.parametrize(
    ("index", "chain", "gap"),
    [
        ("CODAindex.txt", "CODAchain{}.txt", "  "),
        ("codaIndex.txt", "coda{}.txt", "\t"),
        ("jags.ind", "jags{}.out", " "),
    ],
)
def test_coda_files(tmp_path, index, chain, gap):
    names = ["mu", *(f"log_lik[{i + 1}]" for i in range(6))]
    for own in range(2):
        columns = np.column_stack([MU[own], LOG_LIK[own]]).T
        lines = [f"{1 + 10 * draw}{gap}{value}\n" for column in columns for draw, value in enumerate(column)]
        (tmp_path / chain.format(own + 1)).write_text("".join(lines))
    with pytest.raises(ss.InputError, match=r"CODA chain file.*index"):
        load(tmp_path / chain.format("*"))
    (tmp_path / index).write_text("".join(f"{n}{gap}{40 * i + 1}{gap}{40 * i + 40}\n" for i, n in enumerate(names)))
    for pattern in (chain.format("*"), "*"):
        assert np.array_equal(assert_read_as(tmp_path / pattern)[1].params["mu"].read(), MU[1])
    with pytest.raises(ss.InputError, match="CODA index"):
        load(tmp_path / index)


@pytest.mark.parametrize(
    "cell", ["#DIV/0!", "#NUM!", "#NAME?", "#WERT!", "#NV", "#####", "Err:502", "-nan(ind)", "-1.#IND"]
)
@pytest.mark.parametrize("row", [0, 7])
def test_an_error_cell_is_nan_and_never_a_comment(tmp_path, cell, row):
    frame, expected = frames()[0].astype(object), LOG_LIK[:1].copy()
    frame.iloc[row, 0], expected[0, row, 0] = cell, np.nan
    (tmp_path / "t.csv").write_text("#####\n### 1. Draws\n#TODO! check\n" + frame.to_csv(index=False))
    for source in (frame, tmp_path / "t.csv"):
        assert_read_as(source, expected)


def test_a_discrete_parameter_is_no_label(tmp_path):
    rng, (_, log_lik) = np.random.default_rng(0), run(draws=200)
    discrete = {"z": np.arange(200) > 70, "step": rng.integers(0, 30, 200), "index": rng.poisson(3, 200), "k": 1}
    frame = frames(log_lik)[0].assign(**discrete).astype(float)
    for source in containers(frame, tmp_path):
        (chain,) = load(source)
        assert list(chain.params) == list(discrete) and np.array_equal(values(chain), log_lik[0]) and not chain.remarks


def test_row_names_titles_and_empty_rows(tmp_path):
    matrix = frames(name="X{}".format)[0]
    matrix.rename(index="draw{}".format).to_csv(tmp_path / "names.csv", header=False)
    (tmp_path / "title.csv").write_text("Second run\n" + matrix.to_csv(index=False))
    indexed = frames(name="site {}".format)[0].set_axis(pandas.Index(np.arange(40) ** 2 % 7, name="batch"))
    for source in (tmp_path / "names.csv", tmp_path / "title.csv", indexed):
        assert_read_as(source, LOG_LIK[:1])
    assert_read_as(joined(chain=CHAIN).reindex(range(85)))


def test_a_damaged_cell_does_not_cost_an_observation(tmp_path):
    frame = frames(name="X{}".format)[0].astype(str)
    frame.iloc[0, 0] = "about -1.5"
    for source in containers(frame, tmp_path):
        with pytest.raises(ss.InputError, match=r"about -1\.5"):
            load(source)


@pytest.mark.parametrize("index", [False, True])
def test_the_numbers_that_r_gives_an_array_s_columns_are_not_a_draw(tmp_path, index):
    names = [f"{chain}.{observation}" for observation in range(1, 7) for chain in (1, 2)]
    table = pandas.DataFrame(LOG_LIK.transpose(1, 2, 0).reshape(40, -1), columns=names)
    table.to_csv(tmp_path / "array.csv", index=index)
    with pytest.raises(ss.InputError, match="both chains and observations"):
        ss.stack(tmp_path / "array.csv")

import gzip
import io
import math
import re
from pathlib import Path

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import streamstack as ss
from streamstack.chains.settings import Settings
from streamstack.readers.tables import numbers, text
from streamstack.readers.tables.reader import TableReader
from streamstack.result.result import stack_of
from support import assert_same_result, bimodal, stan_text

pytestmark = pytest.mark.usefixtures("either_parser")
MU, LOG_LIK = bimodal(draws=80, centres=(10, -10))
EXPECTED = ss.stack(LOG_LIK)


def plain(chain):
    header = ",".join(["mu", *(f"log_lik.{i + 1}" for i in range(60))])
    return (
        "\n".join(
            [header, *(",".join(map(repr, row)) for row in np.column_stack([MU[chain], LOG_LIK[chain]]).tolist())]
        )
        + "\n"
    )


def lines(change):
    return lambda table: "".join(change(number, line) + "\n" for number, line in enumerate(table.splitlines()))


def quoted(line):
    return ",".join(f'"{cell}"' for cell in line.split(","))


SAVED_AS = {
    "byte-order mark": lambda table: table.encode("utf-8-sig"),
    "UTF-16": lambda table: table.encode("utf-16"),
    "UTF-16 without a mark": lambda table: table.encode("utf-16-be"),
    "gzip": lambda table: gzip.compress(table.encode()),
    "CRLF": lambda table: table.replace("\n", "\r\n"),
    "CR": lambda table: table.replace("\n", "\r"),
    "tabs": lambda table: table.replace(",", "\t"),
    "spaces": lambda table: table.replace(",", "  "),
    "spaces after commas": lambda table: table.replace(",", ", "),
    "decimal commas": lines(lambda i, line: line.replace(",", ";").replace(".", "," if i else ".")),
    "Excel's hint": lambda table: "sep=;\n" + table.replace(",", ";"),
    "quoted decimal commas": lines(lambda i, line: quoted(line).replace(".", "," if i else ".")),
    "quoted header": lines(lambda i, line: line if i else quoted(line)),
    "all quoted": lines(lambda i, line: quoted(line)),
    "write.csv row names": lines(lambda i, line: f'"{i or ""}",{line}'),
    "write.table row names": lines(
        lambda i, line: (f'"{i}" ' if i else "") + (line if i else quoted(line)).replace(",", " ")
    ),
    "a text column": lines(lambda i, line: line + (',"café, b"' if i else ",note")),
    "text that starts late": lines(lambda i, line: line + {0: ",note", 9: ',"two\nlines, ""quoted"""'}.get(i, ",")),
    "a title": lambda table: "Draws of the second chain,,\nSaved,2026-01-05\n" + table,
    "NumPy's commented header": lambda table: "# " + table,
    "a first column named #": lines(lambda i, line: f"{i or '#'},{line}"),
    "a total beside its parts": lines(lambda i, line: line + (",-250.5" if i else ",log_lik")),
    "blank lines": lambda table: "\n" + table.replace("\n", "\n\n,,,\n"),
    "trailing commas": lines(lambda i, line: line + ","),
    "brackets": lambda table: re.sub(r"log_lik\.(\d+)", r"log_lik[\1]", table),
    "R's mangled brackets": lambda table: re.sub(r"(log_lik\.\d+)", r"\1.", table),
    "columns reversed": lines(lambda i, line: ",".join(line.split(",")[::-1])),
    "no final line feed": lambda table: table.rstrip(),
    "cut-off last line": lambda table: table + table.splitlines()[1][:200],
    "cut in the last number": lambda table: table + table.splitlines()[1][:-12],
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it_gives_the_same_result(tmp_path, form):
    content = SAVED_AS[form](plain(1))
    (tmp_path / "a.csv").write_text(plain(0))
    (tmp_path / "b.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    result = ss.stack(tmp_path / "*.csv")
    assert_same_result(result, EXPECTED, 0)
    assert result.expectation(lambda p: p["mu"]) == pytest.approx(result.weights @ MU.mean(axis=1))
    assert any("cut off" in warning for warning in result.warnings) == form.startswith("cut")


@settings(max_examples=300)
@given(
    st.lists(st.floats(), min_size=1, max_size=30), st.sampled_from(["{!r}", "{:.6g}", "{:.18e}", "{:+.15E}", "{:.3f}"])
)
def test_the_compiled_parser_rounds_as_python_does_or_declines(values, form):
    for cell in map(form.format, values):
        row = np.empty((1, 1))
        characters = np.frombuffer(f"{cell}\n".encode(), np.uint8)
        if numbers.parse_lines(characters, 0, ord(","), ord("."), np.array([0]), row)[0]:
            assert repr(float(row[0, 0])) == repr(float(cell))
        else:
            assert not 1e-200 < abs(float(cell)) < 1e15 and not math.isnan(float(cell))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "t.csv is empty"),
        ("mu,tau\n1,2\n", r"t.csv has no log-likelihood named log_lik \(it has mu, tau\).*--log-lik"),
        ("log_lik.1,log_lik[1]\n1,2\n", r"names log_lik\[1\] twice"),
        ("log_lik.1,log_lik.2\n1,2\n3\n4,5\n", "t.csv, line 3: 1 values, but the header has 2"),
        ("log_lik.1,log_lik.2\n-1,5,-2,5\n", "t.csv, line 2: .*decimal commas"),
        ("log_lik.1\n-1,5\n", "t.csv, line 2: .*decimal commas"),
        ("log_lik.1,log_lik.2\n1,2\n\n3,4x\n", "t.csv, line 4: log_lik.2 is '4x'"),
        ("log_lik.1,log_lik.2\n1,2\n3,-\n", "line 3: log_lik.2 is '-'"),
        ("log_lik.1,log_lik.2\n1,2\n3,.\n", "line 3: log_lik.2 is '.'"),
        ("log_lik.1,log_lik.2\n1,2\nlog_lik.1,log_lik.2\n", "line 3: .*header starts again"),
        ("log_lik.1;log_lik.2\n1,5;2\n1.234;2\n", "line 3: .*ambiguous"),
        ('log_lik.1,log_lik.2\n"-1,234",2\n', "line 2: .*decimals or thousands"),
        (".chain,.iteration,log_lik.1\n1,1,0\n1,1,0\n", "same iteration twice"),
        ("\0\1\2\0\0\0\7" * 9, "not a text table"),
    ],
)
def test_an_ambiguous_file_names_the_cause_and_the_line(tmp_path, table, message):
    (tmp_path / "t.csv").write_text(table)
    with pytest.raises(ValueError, match=message):
        ss.stack(tmp_path / "t.csv")


def test_a_line_past_the_limit_is_refused_before_its_end(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "LONGEST_LINE", 2 << 20)
    (tmp_path / "t.csv").write_text("log_lik.1\n" + "1" * (20 << 20))
    with open(tmp_path / "t.csv", "rb") as file:
        with pytest.raises(ValueError, match="a line of over 2 MiB"):
            list(text.line_blocks(file, "t.csv"))
        assert file.tell() <= 8 << 20  # one block past the limit


def test_files_with_other_observations_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text(plain(0))
    (tmp_path / "b.csv").write_text(plain(1).replace("log_lik.60", "log_lik.61"))
    with pytest.raises(ValueError, match=r"b has the observation log_lik\[61\], which a lacks"):
        ss.stack(tmp_path / "*.csv")
    with pytest.raises(ValueError, match="given twice"):
        ss.stack([tmp_path / "a.csv"] * 2)


@pytest.mark.parametrize("chains", [(1, 2), ("left", "right")])
def test_a_posterior_package_table_in_any_row_order(tmp_path, chains):
    import pandas

    frame = pandas.DataFrame(np.vstack(LOG_LIK), columns=[f"ll[{i},{j}]" for i in range(1, 7) for j in range(1, 11)])
    frame[".chain"], frame[".iteration"], frame[".draw"] = np.repeat(chains, 80), np.tile(range(80), 2), range(160)
    frame.iloc[[0, *np.random.default_rng(0).permutation(159) + 1]].to_csv(tmp_path / "draws.csv")
    assert_same_result(ss.stack(tmp_path / "draws.csv", log_lik="ll"), EXPECTED)
    assert_same_result(ss.stack(tmp_path / "draws.csv", log_lik="ll", discard=20), ss.stack(LOG_LIK[:, 20:]))


def test_a_bare_matrix_is_the_log_likelihood(tmp_path):
    import pandas

    np.savetxt(tmp_path / "a.txt", LOG_LIK[0])
    pandas.DataFrame(LOG_LIK[1]).to_csv(tmp_path / "b.txt")
    assert_same_result(ss.stack(tmp_path / "*.txt"), EXPECTED)


def test_a_table_larger_than_memory_goes_through_a_file(tmp_path):
    log_lik = np.random.default_rng(0).normal(size=(900, 1000)).round(3)
    (tmp_path / "a.csv").write_text("".join(stan_text(log_lik, log_lik[:, 0], warm_up=700)))
    assert_same_result(ss.stack(tmp_path / "a.csv", memory="8MiB"), ss.stack([log_lik[700:]]))


def test_equal_file_names_are_told_apart(tmp_path):
    for chain, folder in enumerate("ab"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "out.csv").write_text(plain(chain))
    assert ss.stack(tmp_path.glob("a/*.csv")).chains == ["out"]
    assert ss.stack(tmp_path / "*" / "out.csv").chains == ["a/out.csv", "b/out.csv"]


def rows_of(path):
    header, *rows = [line.split(",") for line in Path(path).read_text().splitlines() if line and line[0] != "#"]
    return [name.strip() for name in header], np.array(rows, float)


@pytest.mark.parametrize(
    ("name", "variable", "skipped", "kind"),
    [
        ("rstan_saved_warmup", "log_lik", 1000, "mcmc"),
        ("cmdstan_thinned", "trend", 34, "mcmc"),
        ("cmdstan_fixed_param", "trend", 0, "mcmc"),
        ("cmdstan_no_adaptation", "trend", 20, "mcmc"),
        ("cmdstan_num_chains_1", "trend", 0, "mcmc"),
        ("cmdstan_num_chains_2", "trend", 0, "mcmc"),
        ("cmdstan_variational", "trend", 1, "approximate"),
        ("cmdstan_laplace", "trend", 0, "approximate"),
        ("cmdstan_pathfinder", "trend", 0, "approximate"),
        ("cmdstan_optimize", "trend", 0, "point"),
    ],
)
def test_every_kind_of_stan_file_finished_or_followed(public_data, store, name, variable, skipped, kind):
    path = public_data / "stan-dialects" / f"{name}.csv"
    header, rows = rows_of(path)
    values = rows[skipped:, [column.startswith(f"{variable}.") for column in header]]
    options = {"held_out" if kind == "point" else "log_lik": variable}
    for result in (ss.stack(path, **options), ss.watch(path, ss.Policy(max_seconds=60), store=store, **options)):
        chain = stack_of(result).entries[0].chain
        assert (chain.draws, chain.kind, chain.state) == (len(values), kind, "finished")
        assert np.array_equal(
            (chain.log_lik or chain.held_out).read(slice(0, len(values)), slice(0, values.shape[1])), values
        )
        assert ("lp_approx__" in chain.params) == (kind == "approximate")


def test_stan_matrices_are_column_major_and_hold_any_value(public_data):
    from streamstack.readers.load import load_chains

    path = public_data / "stan-dialects" / "rstan_nan_inf.csv"
    header, rows = rows_of(path)
    (chain,) = load_chains(path, Settings(log_lik="lp__"), None)
    assert_allclose(chain.params["M"].read()[:, 1, 0], rows[-chain.draws :, header.index("M.2.1")])
    parsed = np.concatenate([values.read().ravel() for values in chain.params.values()])
    assert np.isnan(parsed).any() and np.isposinf(parsed).any() and np.isneginf(parsed).any()


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (range(1990, 2050), {}),
        (range(1990, 2050), {"index": False}),
        (range(60), {"index_label": "draw"}),
        (range(60), {"header": False}),
        ([f"V{i + 1}" for i in range(60)], {"index": False}),
        ([f"log_lik[s{i + 1}]" for i in range(60)], {}),
    ],
)
def test_a_saved_matrix_keeps_its_draws_and_its_order(tmp_path, columns, options):
    for chain in range(2):
        pandas.DataFrame(LOG_LIK[chain], columns=columns).to_csv(tmp_path / f"{chain}.csv", **options)
    assert_same_result(ss.stack(tmp_path / "*.csv"), EXPECTED, 0)


def test_data_frames_are_read_by_their_column_names():
    frames = [pandas.read_csv(io.StringIO(plain(chain)), dtype=str).map(float) for chain in range(2)]
    long = pandas.concat([frame.assign(chain=name, note="x") for frame, name in zip(frames, "ab", strict=True)])
    bare = [frames[0].iloc[:, 1:].add_prefix("y"), frames[1].iloc[:, :0:-1].add_prefix("y")]
    assert_same_result(ss.stack(bare), EXPECTED, 0)
    for source in (frames, long, dict(zip("ab", frames, strict=True))):
        result = ss.stack(source)
        assert_same_result(result, EXPECTED, 0)
        assert result.expectation(lambda p: p["mu"]) == pytest.approx(EXPECTED.weights @ MU.mean(axis=1))
    with pytest.raises(ss.InputError, match="same iteration twice"):
        ss.stack(long.drop(columns="chain").rename_axis("draw"))
    with pytest.raises(ss.InputError, match="keys name chains"):
        ss.stack({"log_lik": LOG_LIK[0], "theta": LOG_LIK[1]})
    assert "only one observation" in ss.stack(LOG_LIK[..., :1]).warnings[0]


@pytest.mark.parametrize("name", ["chain", "draw"])
def test_a_parameter_may_be_named_like_a_role(tmp_path, name):
    (tmp_path / "stan.csv").write_text("".join(stan_text(LOG_LIK[0], np.round(MU[0]))).replace(",mu,", f",{name},"))
    (tmp_path / "plain.csv").write_text(plain(1).replace("mu,", f"{name},"))
    assert list(ss.stack([tmp_path / "stan.csv", tmp_path / "plain.csv"]).summary()) == [name]


def test_parameters_elements_are_matched_by_name(tmp_path):
    def stacked(second):
        for chain, effects in enumerate([{"b[age]": 1.0, "b[sex]": 100.0}, second]):
            frame = pandas.read_csv(io.StringIO(plain(chain)))
            frame.assign(**effects).to_csv(tmp_path / f"{chain}.csv", index=False)
        return ss.stack(tmp_path / "*.csv")

    assert (stacked({"b[sex]": 100.0, "b[age]": 1.0}).resample(20)["b"] == [1, 100]).all()
    other = stacked({"b[age]": 1.0, "b[height]": 5.0})
    assert list(other.summary()) == ["mu"] and "same labels: b" in other.summary().notes[0]
    with pytest.raises(ss.InputError, match="same coordinates"):
        other.summary("b")


@pytest.mark.parametrize(
    "table",
    [
        'log_lik.1,log_lik.2\n"-0,5","-1,5"\n-2,5,"-1,5"\n',
        "log_lik.1,log_lik.2\n-0.5,-1.5\n-NA,-1.5\n",
        "log_lik.1,log_lik.2\n-0.5,-1.5\nna(x),-1.5\n",
    ],
)
def test_neither_parser_passes_a_row_that_the_careful_reader_refuses(tmp_path, table):
    (tmp_path / "draws.csv").write_text(table)
    with pytest.raises(ss.InputError, match="line 3"):
        ss.stack(tmp_path / "draws.csv")


def test_row_labels_set_no_decimal_mark():
    stream = io.BytesIO(b'"";log_lik.1\n1;-1\n"1.1";-0,5\n"1e+05";-1,5\n2,5;-2,5\nfifth;-3,5\n')
    reader = TableReader.open(stream, "draws.csv", Settings(), False)
    assert np.vstack(list(reader.blocks(stream, True)))[:, 1].tolist() == [-1, -0.5, -1.5, -2.5, -3.5]

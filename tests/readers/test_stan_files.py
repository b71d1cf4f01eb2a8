"""Stan files whose header misleads, and the files that CmdStan writes beside its draws."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from loading import LOG_LIK, assert_read_as, load, remarks

import streamstack as ss
from streamstack.readers.follow import Follower
from streamstack_storage.store import files_of

NAMES = ",".join(f"log_lik.{i + 1}" for i in range(6))
DRAWS = [",".join(map(str, row)) for row in LOG_LIK[0]]
WARM_UP = [",".join(map(str, row)) for row in LOG_LIK[1]]
ADAPTED, FOOTER = ["# Adaptation terminated"], ["#  Elapsed Time: 0.1 seconds (Warm-up)"]


def header(saved, warm_up=15, thin=1):
    settings = {"num_samples": 40 * thin, "num_warmup": warm_up, "save_warmup": saved, "thin": thin, "max_depth": 10}
    return ["# stan_version_major = 2", *(f"#   {key} = {value}" for key, value in settings.items()), NAMES]


def write(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


def followed(store, path, lines, step):
    feeder = Follower(store, [str(path)], None, None)
    feeder.begin(files_of(store).snapshot(), None)
    for length in range(step, len(lines) + step, step):
        write(path, lines[:length])
        feeder._next_poll = 0
        feeder.poll()
    feeder.finish()
    return [chain for chain in load(store) if chain.state != "replaced"]


FILES = {
    "as promised": (header(1) + WARM_UP[:15] + ADAPTED + DRAWS + FOOTER, None),
    "promised, but stripped": (header(1) + ADAPTED + DRAWS + FOOTER, "holds none"),
    "promised, but never run": (header("true") + DRAWS + FOOTER, "holds none"),
    "not promised": (header(0) + WARM_UP[:15] + ADAPTED + DRAWS + FOOTER, "holds 15"),
    "not promised, and as long as the draws": (header(0, 40) + WARM_UP + ADAPTED + DRAWS + FOOTER, "holds 40"),
    "not promised, and unmarked": (header("false", 29, 2) + WARM_UP[:15] + DRAWS + FOOTER, "holds 15"),
    "of another length": (header(1, 15, 3) + WARM_UP[:15] + ADAPTED + DRAWS + FOOTER, "holds 15"),
    "with its comments gathered": (ADAPTED + header(1) + WARM_UP[:15] + DRAWS + FOOTER, None),
}


@pytest.mark.parametrize("warm_up", FILES)
def test_the_rows_decide_what_is_warm_up(tmp_path, warm_up):
    lines, warning = FILES[warm_up]
    assert_read_as(write(tmp_path / "a.csv", lines), LOG_LIK[:1], warning)
    write(tmp_path / "a.csv", lines).write_text("\n".join(lines))
    assert_read_as(tmp_path / "a.csv", LOG_LIK[:1], warning)
    for step in (23, 100):
        (chain,) = followed(ss.Store(tmp_path / f"{step}.zarr"), tmp_path / "b.csv", lines, step)
        assert np.array_equal(chain.log_lik.read(slice(0, chain.draws), slice(0, 6)), LOG_LIK[0])
        assert chain.state == "finished" and (warning in remarks([chain]) if warning else not chain.remarks)


def test_rows_that_fit_no_reading_get_a_warning(tmp_path):
    assert_read_as(write(tmp_path / "a.csv", header(1) + DRAWS), LOG_LIK[:1, 15:], "but it has 40 rows")
    assert_read_as(write(tmp_path / "a.csv", header(0) + DRAWS[:30] + FOOTER), LOG_LIK[:1, :30], "but it has 30 rows")
    assert_read_as(write(tmp_path / "a.csv", header(1) + DRAWS[:30]), LOG_LIK[:1, 15:30])  # it is still running


@pytest.mark.parametrize(
    ("name", "footer", "resampled"),
    [
        ("fit.csv", ["# Elapsed Time: 0.1 seconds (Pathfinders)", "#   0.1 seconds (PSIS)"], True),
        ("fit_path_2.csv", [], False),
        ("renamed.csv", ["# Elapsed Time: 0.1 seconds (Pathfinder)"], False),
    ],
)
def test_pathfinder_s_single_paths_were_not_resampled(tmp_path, store, name, footer, resampled):
    settings = ["stan_version_major = 2", "num_paths = 4", "save_single_paths = true", "file = out/fit.csv"]
    lines = [
        *(f"# {line}" for line in settings),
        f"lp_approx__,lp__,{NAMES}",
        *(f"-1, -2, {row}" for row in DRAWS),
        *footer,
    ]
    for (chain,) in (followed(store, tmp_path / name, lines, 30), load(tmp_path / name)):
        assert (chain.kind, chain.resampled) == ("approximate", resampled)


def test_files_beside_the_draws_are_left_out(tmp_path):
    write(tmp_path / "fit_1.csv", header(0) + DRAWS)
    write(
        tmp_path / "fit_diagnostic.csv", ["# stan_version_major = 2", "lp__,a,b.1,p_a,p_b.1,g_a,g_b.1", "1,2,3,4,5,6,7"]
    )
    write(
        tmp_path / "fit_elbo.csv",
        ["# stan_version_major = 2", "# iter,time_in_seconds,ELBO", "100,0,-9.2", "200,0,-8.4"],
    )
    write(tmp_path / "profile.csv", ["name,thread_id,total_time,autodiff_calls", "model,1,0.5,9"])
    assert remarks(assert_read_as(tmp_path / "*.csv", LOG_LIK[:1], "diagnostic file")).count("left out") == 3
    with pytest.raises(ss.InputError, match="is a Stan diagnostic file"):
        load(tmp_path / "fit_elbo.csv")
    write(tmp_path / "fit_2.csv", ["# stan_version_major = 2", "lp__,a", "1,2"])
    with pytest.raises(ss.InputError, match=r"fit_2\.csv has no log-likelihood"):
        load(tmp_path / "*.csv")


def test_special_values_as_windows_writes_them(tmp_path):
    rows = [f"{row},-nan(ind),nan(snan)" for row in DRAWS[:20]] + [f"{row},1.#QNAN,-1.#INF" for row in DRAWS[20:]]
    (chain,) = assert_read_as(write(tmp_path / "a.csv", [*header(0)[:-1], f"{NAMES},a,b", *rows]), LOG_LIK[:1])
    assert np.isnan(chain.params["a"].read()).all() and np.isneginf(chain.params["b"].read()[20:]).all()


def test_a_followed_file_gets_a_word_about_what_cannot_be_mended(tmp_path):
    def said(name, lines):
        return remarks(followed(ss.Store(tmp_path / f"{name}.zarr"), tmp_path / f"{name}.csv", lines, 12))

    assert "log_lik[1] is left out, because it counts the draws" in said(
        "a", [f"{10 * i + 10},{row}" for i, row in enumerate(DRAWS)]
    )
    assert "negate" in said("b", [NAMES, *(row.replace("-", "") for row in DRAWS)])
    for name, lines in {
        "chains": [f"CHAIN,{NAMES}", *(f"{i // 20},{row}" for i, row in enumerate(DRAWS))],
        "beside": [f"{NAMES},{NAMES}", *(f"{row},{row}" for row in DRAWS)],
        "long": ["draw,i,log_lik", *(f"{i // 6},{i % 6},-1.5" for i in range(60))],
    }.items():
        with pytest.raises(ss.InputError, match="not one growing chain"):
            said(name, lines)


def test_real_files_get_no_remark(public_data):
    assert not remarks(load(public_data / "stan-cauchy" / "*.csv"))
    for path in (public_data / "stan-dialects").glob("*.csv"):
        variable = "trend" if "cmdstan" in path.name else "lp__" if "nan" in path.name else None
        # These variables stand in for a log-likelihood, so only their scale may be doubted.
        said = [remark for chain in load(path, log_lik=variable) for remark in chain.remarks]
        assert all(variable and remark.startswith(("No value", "Every value")) for remark in said)


def test_without_comments_the_step_size_shows_warm_up_and_joined_chains(tmp_path):
    adapting = [f"{1 + 0.1 * i},{row}" for i, row in enumerate(WARM_UP[:15])]
    path = write(tmp_path / "a.csv", [f"stepsize__,{NAMES}", *adapting, *(f"0.5,{row}" for row in DRAWS)])
    assert "discard=15" in remarks(load(path)) and not remarks(load(path, discard=15))
    write(path, [f"stepsize__,{NAMES}", *(f"0.5,{row}" for row in DRAWS), *(f"0.6,{row}" for row in WARM_UP)])
    assert_read_as(path, warning="read as 2 chains")


def test_an_approximation_is_corrected_only_by_a_log_density_that_allows_it(tmp_path):
    def mean_of_sigma(name, **options):
        return ss.stack(Path(__file__).parent / "stan" / f"{name}.csv", **options).expectation(lambda p: p["sigma"])

    def rows(name):
        return pandas.read_csv(Path(__file__).parent / "stan" / f"{name}.csv", comment="#", skipinitialspace=True)

    with pytest.raises(ss.InputError, match=r"jacobian=false cannot be corrected; correct=False"):
        mean_of_sigma("laplace_without_jacobian")
    plain = rows("laplace_without_jacobian")["sigma"].mean()
    assert mean_of_sigma("laplace_without_jacobian", correct=False) == pytest.approx(plain)
    assert mean_of_sigma("laplace") > rows("laplace")["sigma"].mean() + 0.01
    assert 0 < rows("pathfinder_without_lp")["lp__"].isna().sum() < 80
    assert mean_of_sigma("pathfinder_without_lp") == pytest.approx(rows("pathfinder_without_lp")["sigma"].mean())
    for name in ("laplace_without_jacobian", "pathfinder_without_lp"):
        lines = (Path(__file__).parent / "stan" / f"{name}.csv").read_text().splitlines()
        (chain,) = followed(ss.Store(tmp_path / f"{name}.zarr"), tmp_path / f"{name}.csv", lines, 70)
        assert "lp__" not in chain.params and "To have them corrected" in remarks([chain])


def test_an_approximation_without_its_log_densities_is_not_taken_for_a_chain(tmp_path):
    content = (Path(__file__).parent / "stan" / "laplace.csv").read_text()
    (tmp_path / "a.csv").write_text(content.replace("log_p__,log_q__", "Log P,Log Q"))
    assert "no Pareto k for the approximation" in " ".join(ss.stack(tmp_path / "a.csv").warnings)

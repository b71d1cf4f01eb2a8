import numpy as np
import pytest
from scipy.special import logsumexp

import monte_carlo_errors
import streamstack as ss
from replay import autoregressive, normal
from streamstack.cli.main import main
from streamstack.text.table import Table
from support import Y, bimodal, cauchy, fill, strict_json

MU, LOG_LIK = bimodal(centres=(10, -10, 10, -10), draws=300)
ALIKE = normal(Y.clip(-1, 1), np.random.default_rng(1).normal(0.3, 0.13, (4, 300)).ravel()).reshape(4, 300, -1)


def apart(*centres, sd=0.1):
    centres = np.array(centres, float)
    return np.random.default_rng(2).normal(centres[:, None], sd, (4, 300, *centres.shape[1:]))


def test_a_mode_is_the_result_of_its_chains_alone(store):
    result = ss.stack(fill(store, LOG_LIK, mu=MU))
    mode, alone = result.mode(2), ss.stack(LOG_LIK[1::2], params={"mu": MU[1::2]})
    assert mode.chains == result.modes[1] == ["chain-1", "chain-3"] and mode.modes == [mode.chains]
    assert mode.lpd_loo == pytest.approx(alone.lpd_loo) and mode.decision.reason == alone.decision.reason
    assert mode.summary()["mu"] == pytest.approx(alone.summary()["mu"])
    by_mode = result.summary(by="mode")
    assert list(by_mode) == ["mu (mode 1)", "mu (mode 2)"] and "mu" not in by_mode
    assert by_mode["mu (mode 2)"] == {"mode": 2, "weight": result.weights[1::2].sum(), **mode.summary()["mu"]}
    assert sum(row["weight"] * row["mean"] for row in by_mode.values()) == pytest.approx(result.summary()["mu"]["mean"])
    for number in (0, 3, 1.0):
        with pytest.raises(ss.InputError, match="mode"):
            result.mode(number)


@pytest.mark.parametrize(
    "options",
    [
        {"score": "common"},
        {"cluster": True},
        {"method": "bma", "log_mass": [0, -2000, 0, -2000]},
        {"subsample": 40},
        {"groups": np.arange(60) // 2},
        {"observation_weights": np.arange(60) % 3},
        {"criterion": "held-out", "held_out": LOG_LIK[..., :30]},
        None,
    ],
    ids=lambda options: next(iter(options or ["future"])),
)
def test_modes_are_reported_under_every_option(options):
    result = (ss.stack if options else ss.leave_future_out)(LOG_LIK, params={"mu": MU}, **options or {})
    table, second = result.mode_table(), result.mode(2)
    assert [row["chains"] for row in table.values()] == result.modes and table["1"]["differs in"] == ["mu"]
    assert sum(row["weight"] for row in table.values()) == pytest.approx(1) == second.weights.sum()
    assert second.summary()["mu"]["mean"] == pytest.approx(-10, abs=0.05) and "one mode" in str(second)
    assert second.lpd_by_draws() and second.compare() and "mcse_weights" in str(result.summary())


def test_a_mode_that_finds_an_observation_impossible_is_shown():
    log_lik = LOG_LIK.copy()
    log_lik[::2, :, 3] = -np.inf
    result = ss.stack(log_lik, params={"mu": MU})
    assert result.mode_table()["2"]["adds"] == np.inf and "lpd_loo -inf" in str(result.mode(1))


def test_the_table_s_figures_equal_plain_ones():
    result = ss.stack(LOG_LIK, params={"mu": MU, "noise": apart(0, 0, 0, 0)})
    table, lpd = result.mode_table(), np.column_stack([result.elpd_i[:, at::2].mean(axis=1) for at in (0, 1)])
    best = ss.stacking_weights(lpd, 1.0)
    for at, row in enumerate(table.values()):
        gains = logsumexp(lpd, axis=1, b=best.weights) - lpd[:, 1 - at]
        expected = [lpd[:, at].sum(), gains.sum(), gains.std(ddof=1) * 60**0.5]
        assert [row["elpd_loo"], row["adds"], row["se"]] == pytest.approx(expected, rel=1e-4)
        assert row["max k"] == pytest.approx(ss.psis_loo(LOG_LIK[at::2].reshape(600, 60)).pareto_k.max())
        assert row["differs in"] == ["mu"] and row["idle"] is False
    # Each observation belongs clearly to one mode, so the weight is a binomial share.
    assert [table["1"]["lower"], table["1"]["upper"]] == pytest.approx(2 / 3 + np.array([-0.1, 0.1]), abs=0.03)
    assert "mixes modes" in result.summary().notes[0] and "noise" not in result.summary().notes[0]


def test_idle_modes_are_marked_and_warned_of():
    rerun = monte_carlo_errors.PROBLEMS["one period and idle modes"](2)
    _, period, log_lik = rerun(np.random.default_rng(0))
    result = ss.stack(log_lik, params={"period": period})
    assert [row["idle"] for row in result.mode_table().values()] == [False, True, True, True]
    (warning,) = (one for one in result.warnings if "Pareto" not in one)
    assert "Modes 2, 3 and 4 add nothing" in warning and "sd of period" in warning and warning in result.summary().notes
    assert result.mode(1).summary()["period"]["sd"] == pytest.approx(period[:4].std()) and not result.mode(1).warnings


def test_a_mode_that_rescues_one_observation_or_rivals_the_best_is_not_idle():
    base = ALIKE[:2]
    rescuer = base - 1 + 60 * (np.arange(60) == 5)
    row = ss.stack([*base, *rescuer]).mode_table()["2"]
    assert row["adds"] < 2 * row["se"] and not row["idle"]
    table = ss.stack([*base, *(ALIKE[2:] + np.resize([0.15, -0.15], 60))]).mode_table()
    assert len(table) == 2 and not any(row["idle"] for row in table.values()) and "cannot rule it out" in str(table)


@pytest.mark.parametrize(
    "params",
    [
        {"period": apart(10, 1.11, 10, 1.11), "wide": apart(0, 0, 0, 0, sd=20)},
        {"period": apart(0.1, 0.9, 0.1, 0.9, sd=0.01)},
        {"period": apart([10, 3], [3, 1.11], [10, 3], [3, 1.11])},
        {"period": apart(10, 1.11, 10, 1.11), "mu": apart([0, 5], [0, 5], [5, 0], [5, 0])},
    ],
)
def test_aliases_are_shown_apart(params):
    result = ss.stack(ALIKE, params=params)
    assert result.modes == [["chain-0", "chain-2"], ["chain-1", "chain-3"]] and "form 2 modes" in str(result)
    assert [chain["mode"] for chain in result.to_dict()["chains"]] == [1, 2, 1, 2]
    assert "predict alike but differ in period" in result.decision.parameters_reason
    assert ("switched" in str(result)) == ("mu" in params) != result.mode(2).decision.parameters_trusted
    assert result.mode_table()["2"]["lower"] == 0 and not result.mode_table()["2"]["idle"]


@pytest.mark.parametrize(
    "params",
    [
        {"mu": apart([0, 5], [5, 0], [0, 5], [5, 0]), "share": apart(0.3, 0.7, 0.3, 0.7, sd=0.02)},
        {"mu1": apart(0, 5, 0, 5), "mu2": apart(5, 0, 5, 0)},
        {
            "slow": np.stack(
                [[autoregressive(np.random.default_rng([c, e]), 300, 0.999) for e in range(30)] for c in range(4)]
            ).swapaxes(1, 2)
        },
    ],
)
def test_switched_labels_and_slow_chains_are_no_modes(params):
    result = ss.stack(ALIKE, params=params)
    assert len(result.modes) == 1 and result.decision.parameters_trusted is False


def test_both_monte_carlo_errors_agree_with_reruns():
    rerun = monte_carlo_errors.wave(0, [1, 1], [7.3, 3.1], lambda _: [0, 1, 0, 1], 0.4)
    ratios, actual = monte_carlo_errors.ratios(rerun, 25, np.random.default_rng(1))
    assert ((ratios > 0.6) & (ratios < 1.6)).all() and actual[1] > 3 * actual[0]


@pytest.mark.parametrize(
    ("mean", "sd", "printed"),
    [
        (365.25641, 0.00041, "365.2564 0.0004"),
        (7.2654, 0.0251, "7.265 0.025"),
        (4.372, 3.975, "4.4 4.0"),
        (-0.0001, 1.0, "0.0 1.0"),
        (2459000.51234, 0.0012, "2459000.5123 0.0012"),
        (1.23456e-12, 1.1e-15, "1.2346e-12 1.1e-15"),
        (6.0221e23, 1.2e20, "6.0221e+23 1.2e+20"),
        (365.2564, 0.0, "365.2564 0"),
        (np.inf, np.nan, "inf -"),
    ],
)
def test_digits_follow_the_sd(mean, sd, printed):
    table = Table("", {"x": {"mean": mean, "sd": sd}}, {}, (), ["mean", "sd"])
    assert " ".join(str(table).split()[3:]) == printed


def test_the_command_and_the_report_show_the_modes(store, tmp_path, capsys):
    path = fill(store, cauchy(MU), mu=MU).path
    assert main(["stack", path, "--summary"]) == 0
    assert "mu (mode 2)" in capsys.readouterr().out
    assert main(["stack", path, "--summary", "--json"]) == 0
    printed = strict_json(capsys.readouterr().out)
    assert printed["mode_table"]["2"]["chains"] == ["chain-1", "chain-3"] and list(printed["summary"]) == ["mu"]
    assert printed["summary_by_mode"]["mu (mode 2)"]["mean"] == pytest.approx(MU[1::2].mean())
    assert main(["export", path, "--mode", "2", "-o", str(tmp_path / "two.csv")]) == 0
    assert np.loadtxt(tmp_path / "two.csv", delimiter=",", skiprows=1)[:, 3].max() < 0
    ss.write_report(ss.stack(path), tmp_path / "report.html")
    assert all(words in (tmp_path / "report.html").read_text() for words in ("mu (mode 2)", "differs in"))


def test_idle_modes_add_nothing_even_together():
    rng = np.random.default_rng(5)
    misses = rng.normal(0, 1.1, (24, 1, 150)) + rng.normal(0, 0.03, (24, 100, 1))
    log_lik = -0.5 * misses**2
    result = ss.stack(log_lik)
    table = result.mode_table()
    kept = [at for at, row in enumerate(table.values()) if not row["idle"]]
    assert len(table) == 24 > len(kept)
    assert ss.stack(log_lik, score="common").lpd_loo - ss.stack(log_lik[kept], score="common").lpd_loo < 4


def test_many_modes_that_predict_alike_keep_their_own_chains_whatever_their_labels():
    rng, count = np.random.default_rng(6), 12
    places = np.tile(np.arange(count), 2)[:, None] * [1.0, 1] + [0, 100]
    places[count:] = places[count:, ::-1]
    log_lik = normal(Y.clip(-1, 1), rng.normal(0.3, 0.13, 2 * count * 300)).reshape(2 * count, 300, -1)
    result = ss.stack(log_lik, params={"mu": rng.normal(places[:, None], 0.05, (2 * count, 300, 2))})
    assert result.modes == [[f"chain-{at}", f"chain-{at + count}"] for at in range(count)]

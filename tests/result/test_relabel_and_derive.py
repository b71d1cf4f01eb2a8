import itertools
import tracemalloc

import numpy as np
import pytest
import xarray

import streamstack as ss
from replay import normal
from streamstack.cli.main import main
from streamstack.stats.matching import best_orders
from support import bimodal, fill, strict_json

RNG = np.random.default_rng(0)
Y = RNG.standard_normal(30)
LOG_LIK = np.array([normal(Y, RNG.normal(Y.mean(), 0.18, 300)) for _ in range(4)])


def near(centre, sd=0.1):
    return RNG.normal(centre, sd, (4, 300, *np.shape(centre)))


def switched(params, axes=None):
    """Each chain starts with labels of its own, and switches them twice."""
    found, count = {name: values.copy() for name, values in params.items()}, params["mu"].shape[-1 if axes == -1 else 2]
    orders = itertools.cycle(itertools.permutations(range(count)))
    for chain, draws in itertools.product(range(4), (slice(0, 200), slice(200, 230), slice(230, 300))):
        order = list(next(orders))
        for name, values in found.items():
            for axis in (-1,) if axes == -1 else (axes or {}).get(name, (1,)):
                values[chain, draws] = values[chain, draws].take(order, axis)
    return found


def draws_of(result, name):
    return result.chains_to_datatree(with_log_lik=False)["posterior"][name].values


ROWS = np.stack([RNG.dirichlet(row, (4, 300)) for row in ([80, 15, 5], [10, 60, 30], [30, 5, 65])], axis=2)
MIXTURE = {"mu": near([-3.0, 0, 3]), "sigma": near([1.0, 1, 2]), "w": near([0.3, 0.3, 0.4], 0.03)}
CASES = {
    "mixture": (MIXTURE, None),
    "only the scales differ": ({"mu": near([0.0, 0]), "sigma": near([1.0, 3])}, None),
    "among much noise": ({"mu": near([-1.0, 1]), "beta": near(np.zeros((2, 60)), 1)}, None),
    "transitions": ({"mu": MIXTURE["mu"], "P": ROWS}, {"P": (1, 2)}),
    "emissions": ({"mu": MIXTURE["mu"], "B": ROWS}, None),
    "rates": ({"mu": MIXTURE["mu"], "Q": near([[-3, 1, 2.0], [4, -9, 5], [1, 0, -1]])}, {"Q": (1, 2)}),
    "means in a plane": ({"mu": near([[0, 5.0], [5, 0]])}, None),
    "far from zero": ({"mu": near(1e9 + np.arange(3))}, None),
}


def test_the_matcher_finds_the_best_of_all_orders():
    costs = np.random.default_rng(1).random((50, 4, 4))
    best = [min(itertools.permutations(range(4)), key=lambda order, c=c: c[range(4), order].sum()) for c in costs]
    assert np.array_equal(best_orders(costs), best)


@pytest.mark.parametrize("case", CASES)
def test_every_draw_gets_its_labels_back(case):
    params, axes = CASES[case]
    before = ss.stack(LOG_LIK, params=switched(params, axes))
    result = before.relabel(list(params))
    assert before.decision.parameters_trusted is False and result.decision.parameters_trusted and not result.warnings
    order = [
        int(np.flatnonzero((params["mu"][0, 0] == one).reshape(len(params["mu"][0, 0]), -1).all(axis=1))[0])
        for one in draws_of(result, "mu")[0, 0]
    ]
    for name, expected in params.items():
        for axis in (axes or {}).get(name, (1,)):
            expected = expected.take(order, axis + 1)
        assert np.array_equal(draws_of(result, name), expected)


def test_draws_whose_labels_agree_are_left_as_they_are():
    params = {"mu": MIXTURE["mu"][..., [2, 0, 1]]}
    assert np.array_equal(draws_of(ss.stack(LOG_LIK, params=params).relabel("mu"), "mu"), params["mu"])


def test_components_are_ordered_along_a_named_axis_and_a_share_follows():
    mu, share = near([[5.0, 0]] * 3), near(0.3, 0.02)
    level = mu[:, :, 0].copy()
    mu[1::2], level[1::2], share[1::2] = mu[1::2, ..., ::-1], level[1::2, :, ::-1], 1 - share[1::2]
    at = ("chain", "draw")
    posterior = {"mu": ((*at, "place", "part"), mu), "level": ((*at, "part"), level), "share": (at, share)}
    groups = {"posterior": posterior, "log_likelihood": {"y": ((*at, "i"), LOG_LIK)}}
    result = ss.stack(xarray.DataTree.from_dict({name: xarray.Dataset(one) for name, one in groups.items()}))
    summary = result.relabel(["mu", "share"], by="level", dim="part").summary()
    assert [summary[name]["mean"] for name in ("mu[2,0]", "mu[2,1]", "share")] == pytest.approx([0, 5, 0.7], abs=0.02)
    assert len(result.relabel(["mu", "level"], dim="part").modes) == 1  # the share that was left out is no mode


def test_components_are_matched_between_modes():
    mu = near([0.0, 10, 20])
    mu[2:] = near([20.0, 0, 13])[2:]
    result = ss.stack(bimodal(draws=300)[1], params={"mu": mu}).relabel("mu")
    assert [round(row["mean"]) for row in result.summary(by="mode").values()] == [0, 10, 20, 0, 13, 20]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"names": ["mu", "nu"]}, "no parameter 'nu'"),
        ({"names": ["mu", "wide"]}, "mu has 3, wide has 5"),
        ({"names": ["mu", "one"]}, "one is a single number"),
        ({"names": ["mu"], "dim": "k"}, "names no component axis"),
        ({"names": ["wide"], "by": "wide"}, "one number for each component"),
        ({"names": []}, "needs a list"),
    ],
)
def test_what_cannot_be_relabelled_is_refused(arguments, words):
    result = ss.stack(LOG_LIK, params={**MIXTURE, "wide": near(np.zeros((5, 3))), "one": near(0.5)})
    with pytest.raises(ss.InputError, match=words):
        result.relabel(**arguments)


def test_watch_and_the_commands_judge_the_relabelled_draws(store, capsys):
    fill(store, LOG_LIK, **switched(MIXTURE))
    watched = ss.watch(store, relabel=list(MIXTURE), interval=0.01)
    assert watched.decision.parameters_trusted and watched.summary()["mu[1]"]["sd"] < 0.15
    assert ss.stack(store).decision.parameters_trusted is False  # the stored verdict was about other draws
    assert watched.derive(gap=lambda params: np.ptp(params["mu"], axis=1)).decision.parameters_trusted
    assert main(["stack", store.path, "--relabel", "sigma,w", "--relabel-by", "mu", "--summary", "--json"]) == 0
    printed = strict_json(capsys.readouterr().out)
    assert printed["decision"]["parameters_trusted"] and printed["summary"]["sigma[2]"]["mean"] > 1.9


def test_derived_quantities_are_parameters_everywhere(store, tmp_path):
    mu, log_lik = bimodal()
    plain = ss.stack(fill(store, log_lik, mu=mu))
    result = plain.derive(
        square=lambda params: params["mu"] ** 2,
        both=lambda params: np.column_stack([params["square"], params["mu"]]).squeeze(),
        up=lambda params: params["mu"] > 0,
    )
    stored = ss.stack(log_lik, params={"mu": mu, "square": mu**2, "both": np.stack([mu**2, mu], -1), "up": mu > 0})
    assert str(result.summary()) == str(stored.summary()) and list(plain.summary()) == ["mu"]
    assert result.mode(2).summary()["both[1]"]["mean"] == pytest.approx(mu[2:].mean())
    ss.export(result, tmp_path / "draws.csv", 1)
    row = np.loadtxt(tmp_path / "draws.csv", delimiter=",", skiprows=1)
    assert row[4] == row[5] == pytest.approx(row[3] ** 2)
    walk = ss.stack(log_lik, params={"step": np.linspace(0, 1, 200) + 0 * mu})
    assert "late" in walk.derive(late=lambda params: params["step"] * 2).decision.parameters_reason


@pytest.mark.parametrize(
    ("functions", "words"),
    [
        ({"mu": lambda params: params["mu"]}, "parameter 'mu' already"),
        ({"x": lambda params: params["nu"]}, "no parameter 'nu'"),
        ({"x": lambda params: params["mu"].mean()}, "one value, or one array, for each draw"),
        ({"x": lambda params: params["mu"] - params["mu"].mean(axis=0)}, "its own draw alone"),
        ({"x": lambda params: params["mu"] + RNG.normal(size=params["mu"].shape)}, "its own draw alone"),
        ({"x": 3}, "must be a function"),
    ],
)
def test_functions_that_would_mislead_are_refused(functions, words):
    with pytest.raises(ss.InputError, match=words):
        ss.stack(LOG_LIK, params=MIXTURE).derive(**functions)


def test_a_function_that_writes_to_its_argument_harms_no_draw():
    mu = near(0.0)
    kept = mu.copy()

    def shifted(params):
        values = params["mu"]
        values += 1
        return values

    summary = ss.stack(LOG_LIK, params={"mu": mu}).derive(shifted=shifted).summary()
    assert np.array_equal(mu, kept) and summary["shifted"]["mean"] == pytest.approx(kept.mean() + 1)


def test_large_parameters_are_relabelled_and_derived_within_the_memory(store):
    mu = np.random.default_rng(3).normal(np.arange(2)[:, None], 0.1, (4, 300, 2, 1000))  # 19 MB
    result = ss.stack(fill(store, LOG_LIK, **switched({"mu": mu})), memory="8MiB")
    tracemalloc.start()
    try:
        summary = result.relabel("mu").derive(level=lambda params: params["mu"].mean(axis=2)).summary("level")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 << 20 and summary["level[0]"]["sd"] < 0.01


def test_quantities_that_were_derived_first_follow_the_new_labels():
    mu = near([3.0, -3])  # every chain has the same labels, so nothing else would show the mismatch
    derived = ss.stack(LOG_LIK, params={"mu": mu}).derive(twice=lambda p: 2 * p["mu"], low=lambda p: p["twice"][:, 0])
    result = derived.relabel("mu", by="mu")
    assert np.array_equal(draws_of(result, "twice"), 2 * mu[..., ::-1])
    assert np.array_equal(draws_of(result, "low"), 2 * mu[..., 1])


@pytest.mark.parametrize("every", [1, 40])
def test_labels_that_switch_within_chains_are_named_even_where_r_hat_is_good(every):
    orders = np.random.default_rng(3).random((4, 300, 3)).argsort(axis=2)[:, np.arange(300) // every]
    result = ss.stack(LOG_LIK, params={name: np.take_along_axis(one, orders, 2) for name, one in MIXTURE.items()})
    assert "labels may have switched" in result.decision.reason and not result.decision.parameters_trusted
    assert "relabel" in result.warnings[0] and "Sample longer" not in " ".join(result.warnings)
    assert result.relabel(list(MIXTURE)).decision.parameters_trusted


def test_parameters_that_merely_look_alike_are_not_taken_for_switched():
    rng = np.random.default_rng(4)
    common = rng.normal(size=(4, 300, 1))
    params = {
        "alike": rng.normal(size=(4, 300, 20)),
        "opposed": common * [1, -1] + rng.normal(0, 0.01, (4, 300, 2)),
        "sparse shares": rng.dirichlet([0.05, 0.05], (4, 300)),
        "horseshoe": rng.standard_cauchy((4, 300, 6)) * np.exp(common),
        "one of two": np.eye(3)[rng.integers(3, size=(4, 300))][..., :2],
    }
    assert ss.stack(LOG_LIK, params=params).decision.parameters_trusted


def test_a_constant_has_no_sd():
    row = ss.stack(LOG_LIK, params={"mu": near(5.0)}).derive(positive=lambda p: p["mu"] > 0).summary()["positive"]
    assert (row["mean"], row["sd"]) == (1, 0)


def test_the_verdict_stays_within_the_memory_and_does_not_depend_on_it():
    params = {"a": near(np.zeros(20)), "wide": near(np.zeros(440)), "b": near(np.zeros(30))}
    params["wide"][0, :, 400] += 1
    params["b"][..., 29] = params["b"][..., 29].cumsum(axis=1)
    expected, result = ss.stack(LOG_LIK, params=params).warnings, ss.stack(LOG_LIK, params=params, memory="8MiB")
    tracemalloc.start()
    found, peak = result.warnings, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == expected and "wide[400]" in str(found) and "b[29]" in str(found) and peak < 8 << 20

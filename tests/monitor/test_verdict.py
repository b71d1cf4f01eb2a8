import itertools

import numpy as np
import pytest
import scipy.stats

import replay
import streamstack as ss
from replay import autoregressive, normal
from support import assert_same_result, fill

Y = np.random.default_rng(0).standard_normal(100)


def log_lik(mu):
    return normal(Y, mu)


def posterior(rng, correlation=0.0, draws=4000):
    return Y.mean() + 0.1 * autoregressive(rng, draws, correlation)


def arriving(rng, after, draws=4000):
    return posterior(rng, 0.5, draws) + np.maximum(0, 20 * (1 - np.arange(draws) / after))


def paths(*first, then):
    waiting = list(first)
    return lambda: waiting.pop(0) if waiting else then()


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_stationary_chains_are_hardly_cut(correlation):
    rng = np.random.default_rng(1)
    cuts = [ss.stack([log_lik(posterior(rng, correlation, 400))], discard="auto").discarded[0] for _ in range(100)]
    assert np.count_nonzero(cuts) <= 2 and max(cuts) <= 50


def test_burn_in_is_found_warned_of_and_left_out_of_everything(tmp_path):
    rng = np.random.default_rng(2)
    mu = np.array([arriving(rng, 90, 600), posterior(rng, 0.5, 600), arriving(rng, 3, 600)])
    chains = {"source": [log_lik(path) for path in mu], "params": {"mu": mu}}
    assert any('discard="auto"' in text and "chain-0, chain-2" in text for text in ss.stack(**chains).warnings)
    result = ss.stack(**chains, discard="auto")
    assert result.discarded.tolist() == [100, 0, 6] == [chain["discarded"] for chain in result.to_dict()["chains"]]
    assert_same_result(result, ss.stack([log_lik(path[cut:]) for path, cut in zip(mu, result.discarded, strict=True)]))
    assert result.warnings == [] and abs(result.resample()["mu"] - Y.mean()).max() < 0.5 and "discarded" in str(result)


def test_a_streamed_cut_equals_the_batch_one_and_old_draws_are_seldom_read(store, reads):
    rng = np.random.default_rng(3)
    draws = np.array([log_lik(arriving(rng, after, 1200)) for after in (30, 250)])
    updater = ss.Updater(store, discard="auto")
    for start in range(0, 1200, 40):
        fill(store, draws[:, start : start + 40])
        result = updater.update()
    assert sum(stop - start for start, stop in reads) < 1.5 * 2 * 1200
    assert_same_result(result, ss.stack(draws, discard="auto"))


@pytest.mark.parametrize("discard", ["auto", 120])
def test_stack_follows_the_monitor_s_cut_unless_told_otherwise(store, discard):
    rng = np.random.default_rng(4)
    fill(store, [log_lik(arriving(rng, 90, 600)) for _ in range(2)])
    watched = ss.watch(store, discard=discard)
    assert watched.decision.converged and watched.discarded.tolist() == [100 if discard == "auto" else 120] * 2
    assert_same_result(ss.stack(store), watched)
    assert_same_result(ss.Updater(store).update(), watched)
    assert ss.stack(store, discard=0).draws.tolist() == [600, 600]


def test_a_run_outlasts_burn_in_and_stops_no_climbing_chain():
    rng = np.random.default_rng(5)
    result, _, row = replay.replay_with_summary(lambda: arriving(rng, rng.uniform(1, 400)), log_lik)
    assert result.decision.converged and result.decision.parameters_trusted and not result.decision.stop_chains
    assert abs(row["mean"] - Y.mean()) < 3 * row["mcse"] and row["sd"] == pytest.approx(0.1, rel=0.1)
    assert len(result.chains) == 8 and (result.draws + result.discarded).max() <= 800


def test_stuck_and_repeated_chains_are_replaced_and_healthy_ones_kept():
    rng = np.random.default_rng(6)
    first = posterior(rng)
    new_path = paths(np.full(4000, Y.mean()), first, np.full(4000, 3.0), first, then=lambda: posterior(rng))
    result, _ = replay.replay(new_path, log_lik)
    assert result.decision.converged and sorted(result.decision.stop_chains) == ["chain-0", "chain-2", "chain-3"]
    assert np.count_nonzero(result.weights) == 8 and result.draws[[0, 2, 3]].tolist() == [50] * 3


def test_copies_of_one_chain_never_converge():
    path = posterior(np.random.default_rng(7))
    decision = replay.replay(lambda: path, log_lik, ss.Policy(max_chains=10))[0].decision
    assert decision.status == "out_of_chains" and "repeat another" in decision.reason


def watched(store, policy=None, **params):
    rng = np.random.default_rng(8)
    return ss.watch(fill(store, [log_lik(posterior(rng, draws=300)) for _ in range(4)], **params), policy)


@pytest.mark.parametrize(
    ("params", "trusted", "words"),
    [
        ({}, None, "no parameters"),
        ({"x": np.random.default_rng(0).random((4, 300))}, True, "can be trusted"),
        ({"x": np.random.default_rng(0).random((4, 300)).cumsum(axis=1)}, False, "R-hat is above 1.05 for x"),
        (
            {"x": np.random.default_rng(0).random((4, 300)) + np.arange(4)[:, None]},
            False,
            "predict alike but differ in x",
        ),
        ({"x": np.random.default_rng(0).random((4, 300)), "divergent__": np.eye(4, 300)}, False, "4 of 1200 draws"),
    ],
)
def test_the_verdict_has_two_parts(store, tmp_path, params, trusted, words):
    result = watched(store, **params)
    printed, first_line = result.to_dict()["decision"], str(result).splitlines()[0]
    assert (printed["converged"], printed["parameters_trusted"]) == (True, trusted)
    assert first_line.startswith("The predictions have converged") and words in first_line and "52.7% of" in first_line
    if "divergent__" in params:
        ss.write_report(result, tmp_path / "report.html")
        assert '<header class="bad">' in (tmp_path / "report.html").read_text()


def test_a_policy_can_wait_for_a_parameter_and_says_how_long():
    rng = np.random.default_rng(9)
    *_, usual = replay.replay_with_summary(lambda: posterior(rng, 0.8), log_lik)
    precise, _, row = replay.replay_with_summary(lambda: posterior(rng, 0.8), log_lik, ss.Policy(parameters=["mu"]))
    assert usual["ess"] < 400 < row["ess"] and precise.decision.parameters_trusted
    waits = [decision for decision in precise._history if "for mu" in (decision.waiting_for or "")]
    assert waits and all(decision.draws_left > 0 and decision.seconds_left is not None for decision in waits)
    assert precise.decision.waiting_for is None


def test_a_policy_s_unknown_parameter_is_refused(store):
    with pytest.raises(ss.InputError, match="no chain has a parameter 'y'"):
        watched(store, ss.Policy(parameters="y"), x=np.zeros((4, 300)))


def test_the_rare_mode_guarantee_sets_the_number_of_chains():
    rng = np.random.default_rng(10)
    result, _ = replay.replay(lambda: posterior(rng), log_lik, ss.Policy(rare_mode_share=0.2, min_draws=50))
    chains = len(result.chains)
    assert 0.8**chains <= 0.05 < 0.8 ** (chains - 1) and result.decision.mode_share_covered <= 0.2
    assert ss.Policy(rare_mode_share=0.03).max_chains >= 99 and ss.Policy().max_chains == 64
    with pytest.raises(ss.InputError, match="needs 99 chains"):
        ss.Policy(rare_mode_share=0.03, max_chains=64)


def add_chain(store, name, mu, kind=None, **params):
    with store.writer(name, kind=kind) as chain:
        chain.extend(log_lik(mu), {"mu": mu, **params}, held_out=normal(-Y, mu))


def healthy_store(store, draws=400):
    rng = np.random.default_rng(11)
    for index in range(4):
        add_chain(store, f"chain-{index}", posterior(rng, draws=draws), divergent__=np.zeros(draws))
    return rng


@pytest.mark.parametrize(("offset", "trusted"), [(0.1, False), (20, True)])
def test_the_divergences_of_a_dropped_chain_count_unless_it_is_hopeless(store, offset, trusted):
    healthy_store(store)
    add_chain(store, "neck", np.full(50, Y.mean() + offset), divergent__=np.ones(50))
    result = ss.watch(store)
    assert result.draws_scored[-1] == 0 and (result.decision.converged, result.decision.parameters_trusted) == (
        True,
        trusted,
    )


def test_trust_is_withdrawn_when_later_draws_spoil_it(store):
    rng = healthy_store(store)
    assert ss.watch(store).decision.parameters_trusted and ss.stack(store).decision.parameters_trusted
    with pytest.warns(UserWarning, match="told to stop"):
        add_chain(store, "chain-0", posterior(rng, draws=20), divergent__=np.ones(20))
    assert "20 of 1620 draws ended in a divergence" in ss.stack(store).decision.parameters_reason


def test_approximations_beside_chains_are_not_trusted_unchecked(store):
    rng = healthy_store(store)
    for name in ("first", "second"):
        add_chain(store, name, rng.normal(Y.mean(), 0.01, 400), "approximate")
    result = ss.watch(store)
    assert "approximations" in result.decision.parameters_reason and result.summary()["mu"]["ess_tail"] < 3000


def test_a_point_estimate_beside_chains_does_not_keep_them_running(store):
    healthy_store(store)
    add_chain(store, "peak", np.array([Y.mean()]), "point")
    assert ss.watch(store).decision.converged


@pytest.mark.parametrize("seed", range(3))
def test_a_little_weight_on_a_far_chain_that_creeps_toward_the_rest_is_waited_for(seed):
    rng = np.random.default_rng(seed)
    # Data wider than the model give stacking a reason to weight a chain that lies 12 posterior sds off.
    y, time = 1.12 * scipy.stats.norm.ppf((np.arange(100) + 0.5) / 100), np.arange(replay.LONGEST)
    offsets = itertools.chain([12 * np.exp(-time / 2000)] * 2, itertools.repeat(0))
    result, _, row = replay.replay_with_summary(
        lambda: 0.1 * (replay.autoregressive(rng, replay.LONGEST, 0.3) + next(offsets)),
        lambda mu: replay.normal(y, mu),
        ss.Policy(max_draws=400),
    )
    assert row["sd"] > 0.2 and result.decision.status == "out_of_draws"


@pytest.mark.parametrize("seed", [0, 5])
def test_modes_whose_chains_sit_off_the_likelihoods_peak_are_not_waited_for(seed):
    result, found = replay.modes(seed, [0.5, 0.5], ss.Policy(max_draws=400))
    assert found.all() and result.decision.converged and result.draws.max() == 200


def test_chains_that_agree_pool_their_evidence_of_standing_still():
    # Only the rare mode lies near its peak, and no single chain could show so soon that it does not creep there.
    result, found = replay.modes(
        10, [0.97, 0.03], ss.Policy(min_chains=99, max_chains=99, min_draws=400, max_draws=400)
    )
    assert found.all() and "moving" not in result.decision.reason

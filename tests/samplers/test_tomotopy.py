import itertools
from dataclasses import replace

import numpy as np
import pytest
import tomotopy
from numpy.testing import assert_allclose
from scipy.special import gammaln, logsumexp

import streamstack as ss
from samplers.continuing import SEED, saved
from streamstack.monitor.policy import left_open
from streamstack.runs.progress import Progress
from streamstack.samplers.lda.model import Model
from streamstack_storage.store import files_of

THEMES = {"sea": 30, "sky": 20, "farm": 10}


def corpus(seed, length=25):
    """Each document draws its words from one theme, whose word 0 is the most common."""
    rng, chances = np.random.default_rng(seed), 0.6 ** np.arange(8)
    return [
        [f"{theme}{word}" for word in rng.choice(8, length, p=chances / chances.sum())]
        for theme, documents in THEMES.items()
        for _ in range(documents)
    ]


def builder(documents, kind=tomotopy.LDAModel, **options):
    def build(seed):
        model = kind(**{"k": 3, "seed": seed, **options})
        for words in documents:
            model.add_doc(words)
        return model

    return build


def log_joint(tokens, alpha, eta, documents):
    """log p(words, topics) of (document, word, topic) rows, as a product of Dirichlet-multinomials."""
    by_document, by_topic = np.tile(alpha, (documents, 1)), eta.T.copy()
    np.add.at(by_document, (tokens[:, 0], tokens[:, 2]), 1)
    np.add.at(by_topic, (tokens[:, 2], tokens[:, 1]), 1)
    return sum(gammaln(counts).sum() - gammaln(counts.sum(axis=1)).sum() for counts in (by_document, by_topic))


@pytest.mark.parametrize("options", [{"rm_top": 2, "min_cf": 2}, {"k": 5, "alpha": [0.1, 1, 2, 0.3, 0.5], "eta": 0.5}])
def test_the_log_likelihood_is_a_ratio_of_joint_densities(options):
    documents, held, models = [*corpus(1, 4), ["sea0"], ["once"]], [*corpus(2, 2), ["sky1"], []], []

    def build(seed):
        models.append(builder(documents, **options)(seed))
        models[-1].set_word_prior("sky1", np.linspace(0.2, 3, models[-1].k).tolist())
        return models[-1]

    with pytest.warns(UserWarning, match="held-out tokens are not in the model's vocabulary"):
        sampler = ss.tomotopy_sampler(build, thin=7, warmup=3, held_out=held)
    _, (log_lik, params, held_out) = itertools.islice(sampler(np.random.default_rng(0)), 2)
    model = models[-1]
    numbers = {word: number for number, word in enumerate(model.used_vocabs)}
    alpha, eta = np.float64(model.alpha), np.float64([model.get_word_prior(word) for word in numbers])
    tokens = np.array(
        [
            (index, numbers[word], topic)
            for index, words in enumerate(documents)
            for word, topic in zip(words, list(model.docs)[index].topics, strict=True)
            if word in numbers
        ]
    )

    def density(others, document, word):
        joints = [log_joint(np.vstack([others, [document, word, k]]), alpha, eta, len(held)) for k in range(model.k)]
        return logsumexp(joints) - log_joint(others, alpha, eta, len(held))

    assert model.global_step == 17 and params["alpha_sum"] == pytest.approx(alpha.sum())
    assert_allclose(log_lik, [density(np.delete(tokens, i, 0), *tokens[i, :2]) for i in range(len(tokens))], atol=1e-5)
    expected = [density(tokens, d, numbers[word]) for d, words in enumerate(held) for word in words if word in numbers]
    assert_allclose(held_out, expected, atol=1e-5)


def test_topics_are_matched_across_chains_and_draws(store):
    documents, rng = corpus(3), np.random.default_rng(0)
    sampler = ss.tomotopy_sampler(builder(documents), thin=1, warmup=100, top_words=10)
    for chain in range(3):
        with store.writer(f"chain-{chain}", coords=sampler.coords) as writer:
            for log_lik, params, _ in itertools.islice(sampler(rng), 300):
                order = rng.permutation(3)  # labels switch at every draw
                writer.append(log_lik, {name: v[order] if np.ndim(v) else v for name, v in params.items()})
    result = ss.stack(store)
    table = ss.lda_topics(result, words=3)
    assert store.read("chain-0", "top_words__").shape == (300, 3, 10) and list(result.summary()) == ["alpha_sum"]
    assert sum(row["mode_weight"] * row["share"] for row in table.values()) == pytest.approx(1)
    for mode, (topic, (theme, size)) in itertools.product(range(len(result.modes)), enumerate(THEMES.items())):
        row, words = table[f"{mode}.{topic}"], [word for words in documents for word in words if theme in word]
        assert row["words"] == f"{theme}0 {theme}1 {theme}2" and row["words"] in str(table)
        assert_allclose(row["probabilities"], [words.count(word) / len(words) for word in row["top_words"]], atol=0.01)
        assert row["share"] == pytest.approx(size / 60, abs=0.01) and row["stability"] > 0.99


def test_a_topic_that_other_chains_lack_is_unstable(store):
    rng = np.random.default_rng(0)
    for chain, own in enumerate([[2, 3], [4, 5]]):
        params = {
            "top_words__": np.roll([[0, 1], own], chain, axis=0),
            "top_word_probabilities__": [[0.6, 0.4]] * 2,
            "topic_shares__": np.roll([0.7, 0.3], chain),
        }
        with store.writer(f"chain-{chain}", coords={"word": list("abcdef")}) as writer:
            means = np.where(np.arange(40) % 4 == 0, -1.0, -9.0) if chain == 0 else np.where(np.arange(40) % 4, -1, -9)
            writer.extend(rng.normal(means, 0.1, (200, 40)), {k: np.array([v] * 200) for k, v in params.items()})
    rows = list(ss.lda_topics(ss.stack(store)).values())
    assert [row["words"] for row in rows] == ["a b", "e f", "a b", "c d"]
    assert_allclose([row["stability"] for row in rows], [1, 0, 1, 0])
    assert_allclose([row["mode_weight"] for row in rows], [0.75, 0.75, 0.25, 0.25], atol=0.03)


# The shared words keep the chains moving.
MIXED = builder([[*words, "the", "of", "the"] for words in corpus(3, 22)], eta=0.5)


def short_run(store, policy=None, **options):
    sampler = ss.tomotopy_sampler(MIXED, **options)
    result = ss.run(sampler, store, ss.Policy(min_chains=2, max_chains=2, **policy or {}), seed=1, workers=1)
    (sweeps,) = {model.global_step for _, model in ss.tomotopy_models(result)}
    return result, sweeps


def test_the_default_schedule_needs_few_draws_and_a_given_one_keeps_its_meaning(tmp_path):
    lenient = {"min_ess": 0, "tolerance": 1, "drift_tolerance": 1}
    result, sweeps = short_run(tmp_path / "default.zarr", lenient)
    assert result.decision.converged and sweeps == 100 + 5 * 21
    assert ss.stack(tmp_path / "default.zarr").decision.converged
    own = {"min_draws": 35, "drift_tolerance": 2, "min_chains": 12}
    assert left_open(replace(ss.Policy(min_draws=200), max_chains=9), own) == {"drift_tolerance": 2, "min_chains": 9}
    result, sweeps = short_run(tmp_path / "default.zarr", {**lenient, "min_draws": 200})
    assert result.draws.min() >= 200 and sweeps == 100 + 5 * (result.draws + result.discarded)[0]
    result, sweeps = short_run(tmp_path / "given.zarr", lenient, thin=5)
    assert result.draws.min() >= 200 and sweeps == 5 * (result.draws + result.discarded)[0]


def test_the_default_warm_up_raises_a_small_eta_and_gives_it_back():
    def build(seed):
        model = builder([*corpus(3, 8), ["the", "eta\0"]], k=6, eta=0.005)(seed)
        model.set_word_prior("sky1", [2.0, 0.5, 0.5, 0.5, 0.5, 0.5])
        return model

    def etas(cut=None, **options):
        sampler = ss.tomotopy_sampler(build, **options)
        progress, found = Progress.from_seed(sampler, "a", SEED), []
        for sweep in range(105):
            if sweep == cut:
                progress = Progress.from_checkpoint(sampler, "a", SEED, saved(progress))
            progress.step()
            found.append((model := progress._chain._model).lda.eta)
        assert np.array_equal(model.eta(), Model.built(build, 1).eta()) and model.lda.global_step == 105
        return found, progress.take(1)["log_lik"]

    expected = np.repeat([0.005, 0.1, 0.005], [25, 50, 30])
    for cut in (None, 25, 40, 75):
        assert_allclose(etas(cut)[0], expected, rtol=1e-6)
    assert np.array_equal(etas()[1], etas()[1])  # the seed still fixes the chain
    assert_allclose(etas(warmup=100)[0], 0.005, rtol=1e-6)


def test_burn_in_is_looked_for_once_a_chain_outgrows_its_default_warm_up(store):
    ss.run_chain(ss.tomotopy_sampler(MIXED), store, 0, seed=1, max_draws=1)
    log_lik = np.random.default_rng(0).normal(-0.1, 0.01, (40, 1500)) - (np.arange(40) < 5)[:, None]
    params = {name: store.read("chain-0", name)[0] for name in files_of(store).chain("chain-0").parameters()}
    for draws, has_cut in (log_lik[:20], False), (log_lik[20:], True):
        with store.writer("chain-0") as writer:
            writer.record((draw, params) for draw in draws.astype(np.float32))
        assert ss.stack(store, discard="auto").discarded.any() == has_cut


@pytest.mark.parametrize("has_checkpoints", [True, False])
def test_a_store_of_the_earlier_default_thinning_goes_on_with_it(store, has_checkpoints):
    earlier = ss.tomotopy_sampler(MIXED, thin=32)  # what release 0.2 chose for this corpus
    earlier.choices = {}
    ss.run_chain(earlier, store, 0, seed=1, max_draws=20)
    if not has_checkpoints:
        files_of(store).chain("chain-0").checkpoints.clear()
    result, sweeps = short_run(store, {"max_draws": 50})
    assert (result.draws + result.discarded).tolist() == [50, 50] and sweeps == 32 * 50


def test_an_earlier_release_s_thinning_of_five_is_not_taken_for_the_default_schedule(store):
    build = builder(corpus(3, 3000))
    earlier = ss.tomotopy_sampler(build, thin=5)  # what release 0.2 chose for this corpus
    earlier.choices = {}
    ss.run_chain(earlier, store, 0, seed=1, max_draws=1)
    continued = (new := ss.tomotopy_sampler(build)).as_in(store)
    assert (continued.thin, continued.warmup, continued.policy_defaults) == (5, 0, {}) and new.policy_defaults


def shuffled(seed):
    return builder(corpus(seed))(seed)


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (builder(corpus(0), seed=1), {}, "pass its seed on"),
        (shuffled, {}, "same documents"),
        (builder(corpus(0), tomotopy.CTModel), {}, "returned CTModel"),
        (builder(corpus(0), tw=tomotopy.TermWeight.IDF), {}, "weighted terms"),
        (builder([]), {}, "no documents"),
        (builder(corpus(0)), {"held_out": corpus(1)[1:]}, "has 59 documents, but the model has 60"),
        (builder(corpus(0)), {"held_out": ["sea0 sea1"] * 60}, "not a string"),
        (tomotopy.LDAModel(), {}, "pass a function"),
    ],
)
def test_models_that_would_give_a_wrong_stack_are_refused(build, options, message):
    with pytest.raises(ss.InputError, match=message):
        next(ss.tomotopy_sampler(build, **options)(np.random.default_rng(0)))

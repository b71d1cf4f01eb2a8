import itertools
import math

import numpy as np
import pytest
import tomotopy
from numpy.testing import assert_allclose
from scipy import sparse

import streamstack as ss
from streamstack.samplers.lda.collapsed import Tokens, coherence, topic_proportions
from streamstack.samplers.lda.matching import Topics, recurring
from streamstack_storage.store import files_of

THEMES, CHANCES = ("sea", "sky", "farm"), 0.7 ** np.arange(10) / (0.7 ** np.arange(10)).sum()


def corpus(seed, size):
    """Documents that mix three themes, and the share of each document's tokens that each theme gave."""
    rng = np.random.default_rng(seed)
    counts = np.array([rng.multinomial(40, rng.dirichlet([0.6, 0.3, 0.15])) for _ in range(size)])
    documents = [[f"{theme}{rng.choice(10, p=CHANCES)}" for theme in np.repeat(THEMES, row)] for row in counts]
    return documents, counts / 40


DOCUMENTS, SHARES = corpus(0, 120)


def fitted(path, chains=5, k=3, draws=60):
    def build(seed):
        model = tomotopy.LDAModel(k=k, seed=seed)
        for words in DOCUMENTS:
            model.add_doc(words)
        return model

    for index in range(chains):
        ss.run_chain(ss.tomotopy_sampler(build, thin=2, warmup=60), path, index, seed=1, max_draws=draws)
    return ss.stack(path)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("lda") / "run.zarr")


def test_the_consensus_finds_the_known_topics_and_proportions(result):
    table = ss.lda_topics(result, 10, consensus=True)
    assert list(table) == ["0", "1", "2"] and "5 chains" in str(table)
    tokens = list(itertools.chain(*DOCUMENTS))
    for row, theme, share in zip(table.values(), THEMES, SHARES.mean(axis=0), strict=True):
        frequencies = [tokens.count(word) / (share * len(tokens)) for word in row["top_words"]]
        assert set(row["top_words"]) == {f"{theme}{word}" for word in range(10)}
        assert_allclose(row["probabilities"], frequencies, atol=0.01)
        assert row["share"] == pytest.approx(share, abs=0.01) and row["chains"] == 5 and row["stability"] > 0.99
    assert_allclose(ss.lda_documents(result), SHARES, atol=0.04)
    new, shares = corpus(1, 30)
    assert_allclose(ss.lda_infer(result, ([*words, "unheard"] for words in new)), shares, atol=0.04)
    assert np.array_equal(ss.lda_infer(result, [DOCUMENTS[7][::-1]])[0], ss.lda_documents(result)[7])


def test_the_stack_s_weights_average_the_chains_and_the_rest_is_pooled(store):
    fitted(store, k=8)
    result = ss.stack(store, method="pseudo-bma")
    models, table = ss.tomotopy_models(result), ss.lda_topics(result, 30, consensus=True)
    assert [weight for weight, _ in models] == pytest.approx(sorted(result.weights, reverse=True))
    assert list(table)[-1] == "other" and sum(row["share"] for row in table.values()) == pytest.approx(1)
    proportions = ss.lda_documents(result)
    assert proportions.shape == (120, len(table)) and proportions.sum(axis=1) == pytest.approx(1)
    words = dict(zip(table["0"]["top_words"], table["0"]["probabilities"], strict=True))
    share = 0
    for weight, model in models:
        topics = np.array([model.get_topic_word_dist(topic) for topic in range(8)])
        nearest = (topics @ [words[word] for word in model.used_vocabs] / np.linalg.norm(topics, axis=1)).argmax()
        share += weight * model.get_count_by_topics()[nearest] / model.num_words
    assert table["0"]["chains"] == 5 and table["0"]["share"] == pytest.approx(share)


def test_a_topic_recurs_if_most_chains_find_it():
    a, b, c, d, e, f = np.eye(6)
    chains = [[a, b, c], [c, 3 * a + d, b], [b, e, a], [0 * f, a, f]]
    groups, stability = recurring([Topics(sparse.csr_array(np.array(rows)), np.ones(3)) for rows in chains])
    assert groups.tolist() == [[0, 1, -1], [-1, 0, 1], [1, -1, 0], [-1, 0, -1]]
    assert stability[0] == pytest.approx([(2 + 3 / math.sqrt(10)) / 3, 2 / 3, 1 / 3])


def test_coherence_is_the_mean_normalized_mutual_information():
    documents = [[0, 1, 1, 5], [], [0, 2], [1, 0, 5], [3], [2, 2, 4]]

    def of_pair(*pair):
        one, other, both = (np.mean([set(words) <= set(d) for d in documents]) for words in (pair[:1], pair[1:], pair))
        return math.log(both / (one * other)) / -math.log(both) if both else -1

    expected = np.mean([of_pair(*pair) for pair in itertools.combinations([5, 0, 2, 1], 2)])
    tokens = Tokens.of([np.array(words, int) for words in documents])
    assert coherence(tokens, np.array([5, 0, 2, 1])) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("has_rare_blend", [False, True])
def test_proportions_are_near_the_exact_posterior_mean(seed, has_rare_blend):
    rng, alpha = np.random.default_rng(seed), np.array([0.8, 0.4, 0.005 if has_rare_blend else 0.6])
    by_word, words = rng.dirichlet(np.full(6, 0.4), 3).T.copy(), rng.integers(6, size=7, dtype=np.int32)
    by_word[:, 2] = by_word[:, :2].mean(axis=1) if has_rare_blend else by_word[:, 2]
    topics = np.array(list(itertools.product(range(3), repeat=len(words))))
    counts = (topics[..., None] == np.arange(3)).sum(axis=1) + alpha
    joint = by_word[words, topics].prod(axis=1) * np.vectorize(math.gamma)(counts).prod(axis=1)
    found = topic_proportions(words, np.array([0, 7, 7]), alpha, by_word)
    assert_allclose(found, [joint @ counts / (joint @ counts).sum(), alpha / alpha.sum()], atol=0.02)


def test_a_chain_s_last_model_can_be_saved_and_used_without_us(result, tmp_path):
    model = ss.tomotopy_models(result)[0][1]
    model.save(str(tmp_path / "lda.bin"))
    again = tomotopy.LDAModel.load(str(tmp_path / "lda.bin"))
    proportions, _ = again.infer(again.make_doc(["sky0", "sky1"] * 10), workers=1)
    assert again.global_step == 180 and again.get_topic_words(int(np.argmax(proportions)), 1)[0][0] == "sky0"
    again.train(1, workers=1)


def test_chains_without_a_late_checkpoint_are_left_out_with_a_warning(store):
    result = fitted(store, chains=2)
    checkpoints = files_of(store).chain("chain-1").checkpoints
    last = checkpoints.key(checkpoints.numbers()[0])
    files_of(store).backend.write(last, b"damaged")  # the one that is left is of its first draw
    with pytest.warns(UserWarning, match="no checkpoint from after the burn-in of chain-1"):
        assert [weight for weight, _ in ss.tomotopy_models(result)] == [1]
        with pytest.raises(ss.InputError, match="at least two chains"):
            ss.lda_documents(result)


def test_mistakes_are_named(result):
    for documents, message in [
        (["sea0 sea1"], "not a string"),
        ([[1, 2]], "no word"),
        ([], "at least one"),
        (3, "list"),
    ]:
        with pytest.raises(ss.InputError, match=message):
            ss.lda_infer(result, documents)
    with pytest.warns(UserWarning, match=r"documents\[1\], have no word"):
        ss.lda_infer(result, [["sea0"], ["unheard"]])
    with pytest.raises(ss.InputError, match="no tomotopy model"):
        ss.tomotopy_models(ss.stack(np.random.default_rng(0).normal(-1, 0.1, (2, 100, 20))))
    with pytest.raises(ss.InputError, match=r"ss\.stack\(store\)"):
        ss.lda_documents("run.zarr")

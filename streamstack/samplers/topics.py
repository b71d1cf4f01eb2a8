"""An LDA's topics: what each draw stores of them, and how they are matched between draws, chains and modes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..chains.chain import Chain
from ..errors import InputError
from ..result.result import Result, stack_of
from ..stats import checks
from ..stats.matching import best_orders
from ..text.table import Table

# The final underscores keep these out of summaries, where a mean over unmatched topics would mean nothing.
_WORDS, _PROBABILITIES, _SHARES = "top_words__", "top_word_probabilities__", "topic_shares__"
VOCABULARY = "word"
_DRAWS_USED = 64
_DRAWS_READ = 256


def top_words_of(by_word: np.ndarray, topics: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """A draw's parameters, from its (word, topic) counts with their prior, and its (token,) assignments."""
    by_topic, count = np.ascontiguousarray(by_word.T), min(count, len(by_word))
    words = np.argpartition(-by_topic, count - 1, axis=1)[:, :count]
    probabilities = np.take_along_axis(by_topic, words, axis=1) / by_topic.sum(axis=1, keepdims=True)
    return {
        _WORDS: words.astype(np.int32),
        _PROBABILITIES: probabilities.astype(np.float32),
        _SHARES: (np.bincount(topics, minlength=len(by_topic)) / len(topics)).astype(np.float32),
    }


@dataclass(frozen=True, eq=False)
class _Topics:
    # A sparse (topic, word) array of probabilities, and each topic's share of the tokens.
    words: Any
    shares: np.ndarray

    def reordered(self, order: np.ndarray) -> "_Topics":
        return _Topics(self.words[order], self.shares[order])

    def match(self, other: "_Topics") -> tuple[np.ndarray, np.ndarray]:
        """For each topic, its one partner among the other's, and the cosine of the two."""
        lengths = [np.sqrt(one.words.multiply(one.words).sum(axis=1)) for one in (self, other)]
        cosines = (self.words @ other.words.T).toarray() / np.outer(*lengths)
        partners = best_orders(-cosines)
        return partners, cosines[np.arange(len(partners)), partners]


def _matched_mean(parts: Sequence[_Topics], weights: np.ndarray) -> _Topics:
    """Each part is matched to the sum of those before it, so the first one's order is kept."""
    weights = weights / weights.sum() if weights.any() else np.full(len(parts), 1 / len(parts))
    total = _Topics(weights[0] * parts[0].words, weights[0] * parts[0].shares)
    for part, weight in zip(parts[1:], weights[1:], strict=True):
        part = part.reordered(total.match(part)[0])
        total = _Topics(total.words + weight * part.words, total.shares + weight * part.shares)
    return total


def _spaced_draws(chain: Chain, vocabulary_size: int) -> Iterator[_Topics]:
    step = -(-chain.draws // _DRAWS_USED)
    for start in range(0, chain.draws, _DRAWS_READ):
        block = slice(start, start + _DRAWS_READ)
        arrays = (chain.params[name].read(block)[-start % step :: step] for name in (_WORDS, _PROBABILITIES, _SHARES))
        for words, probabilities, shares in zip(*arrays, strict=True):
            rows = np.repeat(np.arange(len(words)), words.shape[1])
            entries = probabilities.ravel().astype(float), (rows, words.ravel().astype(int))
            yield _Topics(sparse.csr_array(entries, (len(words), vocabulary_size)), shares.astype(float))


def _vocabulary(chains: Sequence[Chain]) -> np.ndarray:
    vocabularies = [list(chain.labels().get("coords", {}).get(VOCABULARY, ())) for chain in chains]
    for chain, vocabulary in zip(chains, vocabularies, strict=True):
        if _WORDS not in chain.params:
            raise InputError(f"{chain.name} holds no topics; lda_topics needs the chains of a tomotopy_sampler")
        if not vocabulary:
            raise InputError(f"{chain.name} has no vocabulary; open its writer with coords=sampler.coords")
        if vocabulary != vocabularies[0] or chain.params[_SHARES].shape != chains[0].params[_SHARES].shape:
            raise InputError(
                f"{chain.name} and {chains[0].name} differ in their vocabulary or their number of topics, "
                "so their topics cannot be matched; stack each model's chains alone to see its topics"
            )
    return np.array(vocabularies[0], object)


def _top_words(topics: _Topics, topic: int, vocabulary: np.ndarray, count: int) -> dict[str, Any]:
    row = topics.words[[topic]]
    best = np.lexsort((row.indices, -row.data))[:count]
    words = vocabulary[row.indices[best]]
    return {"words": " ".join(words), "top_words": words, "probabilities": row.data[best]}


def lda_topics(result: Result, words: int = 8) -> Table:
    """Each mode's topics, matched across chains, from a run of `tomotopy_sampler`.

    Parameters
    ----------
    result : Result
    words : int
        How many of each topic's most probable words to give.

    Returns
    -------
    Table
        A row for each topic of each mode, with the heaviest mode first. Row "2.5" is topic 5 of `result.modes[2]`, and
        topics of the same number are matched between modes. `mode_weight` is the mode's weight in the stack, and
        `share` is the topic's share of the tokens. `stability` is the mean cosine between the topic and its match in
        the other chains: 1 if they all find it, and near 0 if none does. `words` lists its most probable words, and
        `top_words` and `probabilities` hold them as (word,) arrays.
    """
    if not isinstance(result, Result):
        raise InputError("lda_topics takes the result of run or stack; for a store, pass ss.stack(store)")
    checks.whole_number(words, "words", 1)
    weights = dict(zip(result.chains, result.weights, strict=True))
    modes = [sorted(mode, key=lambda name: -weights[name]) for mode in result.modes]
    chains = [entry.chain for entry in stack_of(result).entries if any(entry.chain.name in mode for mode in modes)]
    vocabulary = _vocabulary(chains)
    of_chain = {}
    for chain in chains:
        draws = list(_spaced_draws(chain, len(vocabulary)))[::-1]  # the latest draw is the most settled
        of_chain[chain.name] = _matched_mean(draws, np.ones(len(draws)))

    rows, reference = {}, None
    mode_weights = [float(sum(weights[name] for name in mode)) for mode in modes]
    for number in sorted(range(len(modes)), key=lambda number: -mode_weights[number]):
        mode = modes[number]
        topics = _matched_mean([of_chain[name] for name in mode], np.array([weights[name] for name in mode]))
        topics = topics.reordered(reference.match(topics)[0] if reference else np.argsort(-topics.shares))
        reference = reference or topics
        # The mode's heaviest chain stands for it: a mean would resemble each of the chains that went into it.
        leader = of_chain[mode[0]].reordered(topics.match(of_chain[mode[0]])[0])
        cosines = [leader.match(other)[1] for name, other in of_chain.items() if name != mode[0]]
        for topic, share in enumerate(topics.shares):
            rows[f"{number}.{topic}"] = {
                "mode_weight": mode_weights[number],
                "share": float(share),
                "stability": float(np.mean([one[topic] for one in cosines])) if cosines else np.nan,
                **_top_words(topics, topic, vocabulary, words),
            }
    return Table("mode.topic", rows, {"mode_weight": ".3f", "share": ".3f", "stability": ".2f"})

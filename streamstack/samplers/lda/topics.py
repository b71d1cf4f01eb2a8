"""An LDA's topics: what each draw stores of them, and the tables of each mode's and of their consensus."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ...chains.chain import Chain
from ...errors import InputError
from ...result.result import Result, stack_of
from ...stats import checks
from ...text.table import Table
from .collapsed import coherence
from .consensus import Consensus, consensus_of
from .matching import Topics, matched_mean
from .saved import checked

# The final underscores keep these out of summaries, where a mean over unmatched topics would mean nothing.
_WORDS, _PROBABILITIES, _SHARES = "top_words__", "top_word_probabilities__", "topic_shares__"
VOCABULARY = "word"
_DRAWS_USED = 64
_DRAWS_READ = 256
_COHERENT_WORDS = 10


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


def _spaced_draws(chain: Chain, vocabulary_size: int) -> Iterator[Topics]:
    step = -(-chain.draws // _DRAWS_USED)
    for start in range(0, chain.draws, _DRAWS_READ):
        block = slice(start, start + _DRAWS_READ)
        arrays = (chain.params[name].read(block)[-start % step :: step] for name in (_WORDS, _PROBABILITIES, _SHARES))
        for words, probabilities, shares in zip(*arrays, strict=True):
            rows = np.repeat(np.arange(len(words)), words.shape[1])
            entries = probabilities.ravel().astype(float), (rows, words.ravel().astype(int))
            yield Topics(sparse.csr_array(entries, (len(words), vocabulary_size)), shares.astype(float))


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


def _top_words(topics: Topics, topic: int, vocabulary: np.ndarray, count: int) -> dict[str, Any]:
    row = topics.words[[topic]]
    best = np.lexsort((row.indices, -row.data))[:count]
    words = vocabulary[row.indices[best]]
    return {"words": " ".join(words), "top_words": words, "probabilities": row.data[best]}


def _consensus_table(consensus: Consensus, count: int) -> Table:
    rows, vocabulary, recurring = {}, np.array(consensus.vocabulary, object), len(consensus.stability)
    topics = Topics(sparse.csr_array(consensus.words), consensus.shares)
    for topic, share in enumerate(consensus.shares):
        recurs, best = topic < recurring, np.argsort(-consensus.words[topic], kind="stable")[:_COHERENT_WORDS]
        rows[str(topic) if recurs else "other"] = {
            "share": float(share),
            "chains": int(consensus.found_by[topic]) if recurs else None,
            "stability": float(consensus.stability[topic]) if recurs else np.nan,
            "coherence": coherence(consensus.tokens, best),
            **_top_words(topics, topic, vocabulary, count),
        }
    note = f"Topics that more than half of the {consensus.chains} chains find."
    note += ' The row "other" pools the rest.' * ("other" in rows)
    return Table("topic", rows, {"share": ".3f", "stability": ".2f", "coherence": ".2f"}, [note])


def lda_topics(result: Result, words: int = 8, *, consensus: bool = False) -> Table:
    """The topics of a run of `tomotopy_sampler`: each mode's, or those that recur across chains.

    Parameters
    ----------
    result : Result
    words : int
        How many of each topic's most probable words to give.
    consensus : bool
        Give one row for each topic that more than half of the chains find, with the largest first, and a last row
        "other" if there are topics that do not recur. `chains` counts the chains that find a topic, and `coherence`
        runs from -1 if its ten top words never share a document to 1 if they always do.

    Returns
    -------
    Table
        Without `consensus`, a row for each topic of each mode, with the heaviest mode first. Row "2.5" is topic 5 of
        `result.modes[2]`, topics of the same number are matched between modes, and `mode_weight` is the mode's weight.
        `share` is the topic's share of the tokens. `stability` is the mean cosine between the topic and its match in
        the other chains: 1 if they all find it, and near 0 if none does. `words` lists its most probable words, and
        `top_words` and `probabilities` hold them as (word,) arrays.
    """
    checks.whole_number(words, "words", 1)
    if not isinstance(consensus, bool | np.bool_):
        raise InputError(f"consensus must be True or False, not {consensus!r}")
    if consensus:
        return _consensus_table(consensus_of(result), words)
    weights = dict(zip(checked(result).chains, result.weights, strict=True))
    modes = [sorted(mode, key=lambda name: -weights[name]) for mode in result.modes]
    chains = [entry.chain for entry in stack_of(result).entries if any(entry.chain.name in mode for mode in modes)]
    vocabulary = _vocabulary(chains)
    of_chain = {}
    for chain in chains:
        draws = list(_spaced_draws(chain, len(vocabulary)))[::-1]  # the latest draw is the most settled
        of_chain[chain.name] = matched_mean(draws, np.ones(len(draws)))

    rows, reference = {}, None
    mode_weights = [float(sum(weights[name] for name in mode)) for mode in modes]
    for number in sorted(range(len(modes)), key=lambda number: -mode_weights[number]):
        mode = modes[number]
        topics = matched_mean([of_chain[name] for name in mode], np.array([weights[name] for name in mode]))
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

"""LDA on arrays of tokens: their collapsed log-likelihood, documents' proportions, and topics' coherence."""

import math
from dataclasses import dataclass

import numpy as np

from ...stats.vector_math import allocating_kernel, kernel, summing_kernel

# Inference runs so many Gibbs chains for each document. A long document needs fewer sweeps for the same precision.
_CHAINS, _TOKENS_A_CHAIN, _FEWEST_SWEEPS, _MOST_SWEEPS = 4, 20_000, 60, 500


@dataclass(frozen=True, eq=False)
class Tokens:
    """Document d holds the tokens `words[starts[d] : starts[d + 1]]`."""

    words: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, documents: list[np.ndarray]) -> "Tokens":
        return cls(np.concatenate(documents).astype(np.int32), np.cumsum([0, *map(len, documents)]))


@kernel
def _add_counts(words: np.ndarray, topics: np.ndarray, by_word: np.ndarray) -> None:
    for token in range(words.size):
        by_word[words[token], topics[token]] += 1


@summing_kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for index in range(left.size):
        total += left[index] * right[index]
    return total


@allocating_kernel
def _log_densities(
    words: np.ndarray,
    starts: np.ndarray,
    topics: np.ndarray,
    held_words: np.ndarray,
    held_starts: np.ndarray,
    alpha: np.ndarray,
    by_word: np.ndarray,
    by_topic: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """sum_k (n_dk + alpha_k) / (n_d + sum alpha) * (n_kw + eta) / (n_k + V eta). The counts hold their priors."""
    log_lik, held_out = np.empty(words.size, np.float32), np.empty(held_words.size, np.float32)
    in_document, factors, alpha_total = np.empty_like(alpha), np.empty_like(alpha), alpha.sum()
    for document in range(starts.size - 1):
        first, last = starts[document], starts[document + 1]
        for topic in range(alpha.size):
            in_document[topic] = alpha[topic]
        for token in range(first, last):
            in_document[topics[token]] += 1
        for topic in range(alpha.size):
            factors[topic] = in_document[topic] / by_topic[topic]
        length = last - first + alpha_total
        for token in range(first, last):
            counts, own = by_word[words[token]], topics[token]
            # Leaving the token out of every count changes the term of its own topic alone.
            left_out = (in_document[own] - 1) * (counts[own] - 1) / (by_topic[own] - 1)
            log_lik[token] = math.log((_dot(factors, counts) - factors[own] * counts[own] + left_out) / (length - 1))
        for token in range(held_starts[document], held_starts[document + 1]):
            held_out[token] = math.log(_dot(factors, by_word[held_words[token]]) / length)
    return log_lik, held_out


def word_counts(tokens: Tokens, topics: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """(word, topic) counts of the (token,) assignments `topics`, added to their (word, topic) prior `eta`."""
    by_word = np.array(eta, np.float64, order="C")
    _add_counts(tokens.words, topics, by_word)
    return by_word


def log_densities(
    tokens: Tokens, topics: np.ndarray, alpha: np.ndarray, by_word: np.ndarray, held_out: Tokens | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each token's log density given the topics of all other tokens, and each held-out token's given all of them."""
    held = held_out or Tokens(tokens.words[:0], np.zeros_like(tokens.starts))
    log_lik, of_held = _log_densities(
        tokens.words, tokens.starts, topics, held.words, held.starts, alpha, by_word, by_word.sum(axis=0)
    )
    return log_lik, of_held if held_out else None


@allocating_kernel
def topic_proportions(words: np.ndarray, starts: np.ndarray, alpha: np.ndarray, by_word: np.ndarray) -> np.ndarray:
    """Each document's mean proportions under fixed (word, topic) probabilities, by collapsed Gibbs sampling.

    Every document starts from one seed, so the same words always get the same answer. Variational inference would be
    faster, but it can give a third of a document to a rare topic that blends two others.
    """
    proportions, chances = np.empty((starts.size - 1, alpha.size)), np.empty_like(alpha)
    for document in range(starts.size - 1):
        random = np.uint64(0)  # Knuth's linear congruential generator, since Numba's own state is the user's too
        own, total = np.sort(words[starts[document] : starts[document + 1]]), np.zeros_like(alpha)
        sweeps = min(_MOST_SWEEPS, max(_FEWEST_SWEEPS, _TOKENS_A_CHAIN // max(1, own.size)))
        for _ in range(_CHAINS):
            topics, counts = np.empty(own.size, np.int64), alpha.copy()
            for sweep in range(sweeps):
                for token in range(own.size):
                    if sweep:
                        counts[topics[token]] = max(counts[topics[token]] - 1, alpha[topics[token]])  # may round below
                    mass = 0.0
                    for topic in range(alpha.size):
                        mass += counts[topic] * by_word[own[token], topic]
                        chances[topic] = mass
                    random = random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                    topics[token] = np.searchsorted(chances[:-1], mass * random * 2.0**-64)
                    counts[topics[token]] += 1
                if 4 * sweep >= sweeps:
                    total += counts
        proportions[document] = total / total.sum()
    return proportions


def coherence(tokens: Tokens, words: np.ndarray) -> float:
    """The mean normalized pointwise mutual information of pairs of these words, by the documents that hold them."""
    documents = np.searchsorted(tokens.starts, found := np.flatnonzero(np.isin(tokens.words, words)), "right") - 1
    holds = np.zeros((len(tokens.starts) - 1, len(words)))
    holds[documents, np.searchsorted(np.sort(words), tokens.words[found])] = 1
    together, (one, other) = holds.T @ holds / len(holds), np.triu_indices(len(words), 1)
    both = together[one, other]
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = np.log(together[one, one] * together[other, other]) / np.log(both) - 1
    # Words that are in every document tell nothing of each other.
    return float(np.where(both == 1, 0, scores).mean()) if len(both) else math.nan

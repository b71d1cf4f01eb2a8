"""One topic model from many chains: the topics that recur, and documents' proportions of them."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...errors import InputError
from ...result.result import Result
from .collapsed import Tokens, topic_proportions
from .matching import Topics, recurring
from .model import Model, known_tokens
from .saved import last_models


@dataclass(frozen=True, eq=False)
class Consensus:
    """The recurring topics come first, from the largest on. If the chains have others, one last topic pools them."""

    vocabulary: list[str]
    tokens: Tokens
    # (topic, word) probabilities.
    words: np.ndarray
    alpha: np.ndarray
    shares: np.ndarray
    # For each recurring topic: how many of the chains find it, and its mean cosine with its matches.
    found_by: np.ndarray
    stability: np.ndarray
    chains: int

    def proportions(self, tokens: Tokens) -> np.ndarray:
        return topic_proportions(tokens.words, tokens.starts, self.alpha, np.ascontiguousarray(self.words.T))


def _counts(model: Model) -> Topics:
    topics, shape = model.topics(), (model.lda.k, len(model.vocabulary))
    counts = sparse.csr_array((np.ones(len(topics)), (topics, model.tokens.words)), shape)
    return Topics(counts, counts.sum(axis=1) / len(topics))


def consensus_of(result: Result) -> Consensus:
    """Every scored chain has one vote on what recurs. The stack's weights then average the counts and the priors."""
    weights, saved = last_models(result)
    if len(saved) < 2:
        raise InputError("a consensus needs the models of at least two chains; ss.tomotopy_models gives the one")
    first, chains, alphas = Model.loaded(saved[0]), [], []
    for model in map(Model.loaded, saved):
        if (model.corpus_digest(), model.lda.k) != (first.corpus_digest(), first.lda.k):
            raise InputError("the chains differ in their corpus or their number of topics; stack each model's alone")
        chains.append(_counts(model))
        alphas.append(model.lda.alpha)
    groups, stability = recurring(chains)
    shares = weights[:, None] * [chain.shares for chain in chains]
    found = [groups == group for group in range(groups.max() + 1)]
    found = sorted((one for one in found if shares[one].any()), key=lambda one: -shares[one].sum())
    rest = ~np.any([np.zeros_like(groups, bool), *found], axis=0)
    # By (consensus topic, chain, topic).
    members = np.array([*found, rest] if shares[rest].any() else found) * weights[:, None]
    words = members.sum(axis=1) @ first.eta().T
    words += sum(members[:, at] @ chain.words for at, chain in enumerate(chains))
    return Consensus(
        first.vocabulary,
        first.tokens,
        words / words.sum(axis=1, keepdims=True),
        (members * alphas).sum(axis=(1, 2)),
        ((members > 0) * shares).sum(axis=(1, 2)),
        np.array([one.sum() for one in found]),
        np.array([stability[one].mean() for one in found]),
        len(chains),
    )


def lda_documents(result: Result) -> np.ndarray:
    """The topic proportions of the documents that the model was trained on.

    Parameters
    ----------
    result : Result
        Of a `tomotopy_sampler`.

    Returns
    -------
    ndarray of shape (document, topic)
        Its rows follow `model.docs`, and sum to 1. Its columns are the rows of `lda_topics(result, consensus=True)`.
    """
    consensus = consensus_of(result)
    return consensus.proportions(consensus.tokens)


def lda_infer(result: Result, documents: Iterable[Iterable[str]]) -> np.ndarray:
    """The topic proportions of new documents.

    Parameters
    ----------
    result : Result
        Of a `tomotopy_sampler`.
    documents : list of lists of str
        Each document's words. Those outside the model's vocabulary are left out.

    Returns
    -------
    ndarray of shape (document, topic)
        Its rows sum to 1, and its columns are the rows of `lda_topics(result, consensus=True)`. A document without a
        known word gets the prior's proportions, with a warning. If no document has one, that is an error.
    """
    consensus = consensus_of(result)
    tokens, _ = known_tokens(documents, consensus.vocabulary, "documents")
    if (empty := np.flatnonzero(np.diff(tokens.starts) == 0)).size:
        message = f"{empty.size} of the documents, first documents[{empty[0]}], have no word that the model knows"
        warnings.warn(f"{message}, and get the prior's proportions.", stacklevel=2)
    return consensus.proportions(tokens)

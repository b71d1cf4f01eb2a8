"""Match topics between draws and chains, and find those that recur."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...stats.matching import best_orders

# Two topics are the same from this cosine on. A topic has 0.71 with each of its halves.
SAME_TOPIC = 0.7


@dataclass(frozen=True, eq=False)
class Topics:
    # A sparse (topic, word) array of probabilities or counts, and each topic's share of the tokens.
    words: Any
    shares: np.ndarray

    def reordered(self, order: np.ndarray) -> "Topics":
        return Topics(self.words[order], self.shares[order])

    @cached_property
    def lengths(self) -> np.ndarray:
        """A topic without tokens resembles no other."""
        return np.maximum(np.sqrt(self.words.multiply(self.words).sum(axis=1)), 1e-100)

    def match(self, other: "Topics") -> tuple[np.ndarray, np.ndarray]:
        """For each topic, its one partner among the other's, and the cosine of the two."""
        cosines = (self.words @ other.words.T).toarray() / np.outer(self.lengths, other.lengths)
        partners = best_orders(-cosines)
        return partners, cosines[np.arange(len(partners)), partners]


def matched_mean(parts: Sequence[Topics], weights: np.ndarray) -> Topics:
    """Each part is matched to the sum of those before it, so the first one's order is kept."""
    weights = weights / weights.sum() if weights.any() else np.full(len(parts), 1 / len(parts))
    total = Topics(weights[0] * parts[0].words, weights[0] * parts[0].shares)
    for part, weight in zip(parts[1:], weights[1:], strict=True):
        part = part.reordered(total.match(part)[0])
        total = Topics(total.words + weight * part.words, total.shares + weight * part.shares)
    return total


def recurring(chains: Sequence[Topics]) -> tuple[np.ndarray, np.ndarray]:
    """Group the topics that most of the chains find. The topic with the closest matches founds a group first.

    Returns the (chain, topic) number of each one's group, or -1, and its mean cosine with its matches in other chains.
    """
    count, size = len(chains), len(chains[0].shares)
    # By (chain, topic, other chain). A topic is its own match in its own chain.
    partners, cosines = np.tile(np.arange(size)[:, None], (count, 1, count)), np.ones((count, size, count))
    for one, other in itertools.combinations(range(count), 2):
        found, cosine = chains[one].match(chains[other])
        partners[one, :, other], partners[other, found, one] = found, np.arange(size)
        cosines[one, :, other] = cosines[other, found, one] = cosine
    groups = np.full((count, size), -1)
    for group in itertools.count():
        is_free = groups < 0
        joins = is_free[..., None] & is_free[np.arange(count), partners] & (cosines >= SAME_TOPIC)
        support = (cosines * joins).sum(axis=2) * (2 * joins.sum(axis=2) > count)
        if not support.any():
            break
        founder = np.unravel_index(support.argmax(), support.shape)
        groups[joins[founder], partners[founder][joins[founder]]] = group
    return groups, (cosines.sum(axis=2) - 1) / (count - 1)

"""A tomotopy model as arrays, and as the bytes of a checkpoint."""

import re
import struct
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from ...chains.matrices import digest
from ...errors import InputError, SamplerError, require
from .collapsed import Tokens

STATE_FORMAT = "tomotopy"
# A tagged field of tomotopy's format: a header of 24 bytes, the name, and a float32.
_SAVED_ETA = re.compile(rb"(TPTK.{20}eta\x00).{4}", re.DOTALL)


class Model:
    """A user's model, and the tokens that it samples."""

    def __init__(self, lda: Any) -> None:
        self.lda, self.vocabulary, self._documents = lda, list(lda.used_vocabs), list(lda.docs)
        if not self.vocabulary:
            raise InputError("min_cf, min_df or rm_top has removed every word of the model; lower them")
        # Words that were removed from the vocabulary stay in their documents, with the highest numbers.
        documents = [np.asarray(document.words) for document in self._documents]
        self._used = np.concatenate(documents) < len(self.vocabulary)
        self.tokens = Tokens.of([words[words < len(self.vocabulary)] for words in documents])

    @classmethod
    def built(cls, build: Callable[[int], Any], seed: int) -> "Model":
        tomotopy, lda = require("tomotopy", "tomotopy"), build(seed)
        # tomotopy's other models inherit from LDAModel, but have other likelihoods.
        family = next((kind for kind in type(lda).__mro__ if kind.__module__.startswith("tomotopy")), None)
        if family is not tomotopy.LDAModel:
            raise InputError(f"build(seed) must return a tomotopy.LDAModel, but it returned {type(lda).__name__}")
        if lda.tw != tomotopy.TermWeight.ONE:
            raise InputError("a model with weighted terms has no likelihood of its tokens; use tw=TermWeight.ONE")
        if not len(lda.docs):
            raise InputError("the model has no documents; add them in build(seed), before it returns the model")
        lda.train(0, workers=1)  # fixes the vocabulary, and gives each token its first topic
        return cls(lda)

    def saved(self) -> bytes:
        """tomotopy's own format, which lacks its random state. The public `saves` and `loads` would add a pickle."""
        return self.lda._saves(b"", True)  # noqa: SLF001

    @classmethod
    def loaded(cls, saved: bytes, seed: int | None = None) -> "Model":
        kind = require("tomotopy", "tomotopy").LDAModel
        lda = kind._loads(partial(kind, seed=seed), saved)[0]  # noqa: SLF001
        lda.init_params = {"k": lda.k, "eta": lda.eta}  # the pickle holds these, and `save` fails without them
        return cls(lda)

    def with_eta(self, eta: float, seed: int) -> "Model":
        """The same topics under another prior. tomotopy has no setter for it, so the saved model is changed."""
        saved, count = _SAVED_ETA.subn(lambda field: field[1] + struct.pack("=f", eta), self.saved(), 1)
        if not count:
            raise SamplerError(
                "this tomotopy saves its models in a new way, which the default warm-up needs; give warmup="
            )
        return self.loaded(saved, seed)

    def topics(self) -> np.ndarray:
        """The public `topics` only wraps this property, at a cost that counts for short documents."""
        return np.concatenate(list(map(attrgetter("_topics"), self._documents)))[self._used]

    def eta(self) -> np.ndarray:
        """The (word, topic) prior, which `set_word_prior` may have changed."""
        priors = map(self.lda.get_word_prior, self.vocabulary)
        return np.array([prior if len(prior) else [self.lda.eta] * self.lda.k for prior in priors], np.float32)

    def corpus_digest(self) -> str:
        return digest(self.tokens.words, self.tokens.starts, repr(self.vocabulary))

    def prior_digest(self) -> str:
        return digest(self.eta(), np.array([*self.lda.alpha, self.lda.optim_interval, self.lda.burn_in], np.float32))


def known_tokens(documents: Iterable[Iterable[str]], vocabulary: Sequence[str], name: str) -> tuple[Tokens, int]:
    """The tokens that are in the vocabulary, and the number of the others. `name` is that of the user's argument."""
    given = list(documents) if isinstance(documents, Iterable) else [documents]
    if any(isinstance(words, str) for words in given):
        raise InputError(f"{name} needs a list of words for each document, not a string; split the text into words")
    if not given or not all(isinstance(words, Iterable) for words in given):
        raise InputError(f"{name} needs a list of words for each document, and at least one document")
    numbers = {word: number for number, word in enumerate(vocabulary)}
    found = [np.array([numbers.get(word, -1) for word in words], int) for words in given]
    tokens = Tokens.of([words[words >= 0] for words in found])
    if not len(tokens.words):
        raise InputError(f"no word of {name} is in the model's vocabulary; give the words as strings, as to add_doc")
    return tokens, sum(map(len, found)) - len(tokens.words)

"""tomotopy: collapsed Gibbs chains for latent Dirichlet allocation."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..chains.matrices import digest
from ..errors import InputError, require
from ..runs.protocol import Densities, Report, RunningChain, State
from ..stats import checks
from .adapter import Adapter, StepCounter
from .collapsed_lda import Tokens, log_densities, word_counts
from .topics import VOCABULARY, top_words_of

# The seed of the model that is built to learn the corpus. Chains get smaller ones.
_FIRST_SEED = 2**31 - 1


class _Model:
    """A user's model, and the tokens that it samples."""

    def __init__(self, build: Callable[[int], Any], seed: int) -> None:
        tomotopy = require("tomotopy", "tomotopy")
        self.lda = lda = build(seed)
        # tomotopy's other models inherit from LDAModel, but have other likelihoods.
        family = next((kind for kind in type(lda).__mro__ if kind.__module__.startswith("tomotopy")), None)
        if family is not tomotopy.LDAModel:
            raise InputError(f"build(seed) must return a tomotopy.LDAModel, but it returned {type(lda).__name__}")
        if lda.tw != tomotopy.TermWeight.ONE:
            raise InputError("a model with weighted terms has no likelihood of its tokens; use tw=TermWeight.ONE")
        if not len(lda.docs):
            raise InputError("the model has no documents; add them in build(seed), before it returns the model")
        lda.train(0, workers=1)  # fixes the vocabulary, and gives each token its first topic
        self.vocabulary = list(lda.used_vocabs)
        if not self.vocabulary:
            raise InputError("min_cf, min_df or rm_top has removed every word of the model; lower them")
        self._documents = list(lda.docs)
        # Words that were removed from the vocabulary stay in their documents, with the highest numbers.
        documents = [np.asarray(document.words) for document in self._documents]
        self._used = np.concatenate(documents) < len(self.vocabulary)
        self.tokens = Tokens.of([words[words < len(self.vocabulary)] for words in documents])

    def saved(self) -> bytes:
        """tomotopy's own format, which lacks its random state. The public `saves` and `loads` would add a pickle."""
        return self.lda._saves(b"", True)  # noqa: SLF001

    def load(self, saved: bytes) -> None:
        self.lda = self.lda._loads(type(self.lda), saved)[0]  # noqa: SLF001
        self._documents = list(self.lda.docs)

    def topics(self) -> np.ndarray:
        return np.concatenate([document.topics for document in self._documents])[self._used]

    def eta(self) -> np.ndarray:
        """The (word, topic) prior, which `set_word_prior` may have changed."""
        priors = map(self.lda.get_word_prior, self.vocabulary)
        return np.array([prior if len(prior) else [self.lda.eta] * self.lda.k for prior in priors], np.float32)

    def corpus_digest(self) -> str:
        return digest(self.tokens.words, self.tokens.starts, repr(self.vocabulary))

    def prior_digest(self) -> str:
        return digest(self.eta(), np.array([*self.lda.alpha, self.lda.optim_interval, self.lda.burn_in], np.float32))

    def cheap_thinning(self) -> int:
        """Sweeps that take six times as long as recording a draw. A clock would make seeded runs differ."""
        tokens, topics = len(self.tokens.words), self.lda.k
        # In nanoseconds. tomotopy hands out assignments a document at a time, which dominates with short documents.
        recording = 6000 * len(self._documents) + (40 + topics / 2) * tokens + 15 * topics * len(self.vocabulary)
        return math.ceil(6 * recording / ((50 + topics) * tokens))


def _held_out_tokens(held_out: Iterable[Iterable[str]], model: _Model) -> Tokens:
    given, documents = list(held_out), len(model.tokens.starts) - 1
    if any(isinstance(words, str) for words in given):
        raise InputError("held_out needs a list of words for each document, not a string; split the text into words")
    if len(given) != documents:
        raise InputError(
            f"held_out has {len(given)} documents, but the model has {documents}; give a list of words, perhaps empty, "
            "for each of model.docs (tomotopy skips a document that has no words)"
        )
    numbers = {word: number for number, word in enumerate(model.vocabulary)}
    found = [np.array([numbers.get(word, -1) for word in words], int) for words in given]
    tokens, total = Tokens.of([words[words >= 0] for words in found]), sum(map(len, found))
    if not len(tokens.words):
        raise InputError("no held-out word is in the model's vocabulary; give the words as strings, as to add_doc")
    if unknown := total - len(tokens.words):
        message = f"{unknown} of the {total} held-out tokens are not in the model's vocabulary, and are not scored."
        warnings.warn(message, stacklevel=4)
    return tokens


class _Chain(RunningChain):
    cost_unit = "sweeps"

    def __init__(self, sampler: "_Sampler", model: _Model, saved: State | None, report: Report) -> None:
        self._sampler, self._model, self._eta = sampler, model, model.eta()
        self._counter = StepCounter(sampler.warmup, saved, report)
        if saved:
            model.load(saved["model"])

    def step(self) -> tuple[np.ndarray, dict[str, Any], np.ndarray | None] | None:
        model, sampler = self._model, self._sampler
        model.lda.train(1, workers=1)  # one sweep at a time, since other threads wait while tomotopy trains
        self.cost += 1
        if not self._counter.count(sampler.thin):
            return None
        topics = model.topics()
        alpha = np.array(model.lda.alpha, np.float64)  # by default, tomotopy tunes it as it goes
        by_word = word_counts(model.tokens, topics, self._eta)
        log_lik, held_out = log_densities(model.tokens, topics, alpha, by_word, sampler.held_out)
        return log_lik, {"alpha_sum": alpha.sum(), **top_words_of(by_word, topics, sampler.top_words)}, held_out

    def state(self) -> State:
        return {"model": self._model.saved(), **self._counter.state()}

    def densities(self) -> Densities:
        return self._sampler.digests


class _Sampler(Adapter):
    state_format = "tomotopy"

    def __init__(self, build: Callable[[int], Any], thin: int | None, held_out: Any, warmup: int, top: int) -> None:
        model = _Model(build, _FIRST_SEED)
        self._build, self.warmup, self.top_words = build, warmup, top
        self._corpus, self._first_topics = model.corpus_digest(), digest(model.topics())
        self.held_out = None if held_out is None else _held_out_tokens(held_out, model)
        self.thin = thin or model.cheap_thinning()
        self.dims, self.coords = {}, {VOCABULARY: model.vocabulary}
        # The corpus and the priors are all that the densities depend on, so their digests stand in for those.
        digests = {"log_lik": self._corpus, "prior": model.prior_digest()}
        if self.held_out:
            digests["held_out"] = digest(self.held_out.words, self.held_out.starts)
        self.digests = {name: np.frombuffer(bytes.fromhex(text), np.uint8) for name, text in digests.items()}

    def start(self, rng: np.random.Generator, state: State | None, report: Report) -> RunningChain:
        model = _Model(self._build, int(rng.integers(1, _FIRST_SEED)))
        if model.corpus_digest() != self._corpus:
            raise InputError("build(seed) must add the same documents in the same order every time that it is called")
        if model.lda.k > 1 and digest(model.topics()) == self._first_topics:
            raise InputError("every chain would be the same; build(seed) must pass its seed on, as LDAModel(seed=seed)")
        return _Chain(self, model, state, report)

    def settings(self) -> dict[str, Any]:
        return {"warmup": self.warmup, "thin": self.thin, "top_words": self.top_words}

    def densities(self, rng: np.random.Generator, state: State) -> Densities:
        return self.digests


def tomotopy_sampler(
    build: Callable[[int], Any],
    *,
    thin: int | None = None,
    held_out: Iterable[Iterable[str]] | None = None,
    warmup: int = 0,
    top_words: int = 50,
) -> _Sampler:
    """A sampler from a tomotopy LDA model. Each token is an observation, and `lda_topics` gives the topics.

    Parameters
    ----------
    build : callable
        `build(seed)` returns a `tomotopy.LDAModel` with that seed and with its documents added.
    thin : int, optional
        Gibbs sweeps for each draw. By default there are enough that recording a draw adds under a quarter to their
        time. The sampler's `thin` attribute holds the number.
    held_out : list of lists of str, optional
        For each of the model's documents, further words of that document that the model is not trained on.
    warmup : int
        Sweeps to run before the first draw's. `run` finds the burn-in itself, so none are needed.
    top_words : int
        How many of each topic's most probable words are stored with each draw.

    Returns
    -------
    sampler
        For `run`, or for `ChainWriter.record`. The log-likelihood has shape (token,), in the order of the documents.
    """
    require("tomotopy", "tomotopy")
    if not callable(build):
        raise InputError("pass a function build(seed) that returns a new model, since each chain needs its own")
    return _Sampler(
        build,
        None if thin is None else checks.whole_number(thin, "thin", 1),
        held_out,
        checks.whole_number(warmup, "warmup", 0),
        checks.whole_number(top_words, "top_words", 1),
    )

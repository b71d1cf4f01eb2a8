"""tomotopy: collapsed Gibbs chains for latent Dirichlet allocation."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from streamstack_storage.store import Store, files_of

from ..chains.matrices import digest
from ..errors import InputError, require
from ..runs.protocol import Densities, Report, RunningChain, State
from ..stats import checks
from ..updater.burn_in import WARMED_UP_NOTE
from .adapter import Adapter, StepCounter
from .lda.collapsed import Tokens, log_densities, word_counts
from .lda.model import STATE_FORMAT, Model, known_tokens
from .lda.topics import VOCABULARY, top_words_of

# The seed of the model that is built to learn the corpus. Chains get smaller ones.
_FIRST_SEED = 2**31 - 1
# The default schedule, from the experiment of benchmarks/topics.py. Recording a draw costs two to ten sweeps, so it
# asks for the fewest draws that give a Pareto k.
_WARM_UP, _THIN, _MIN_DRAWS = 100, 5, 21
# The log-likelihood creeps up for thousands of sweeps, and predictions gain about a third of its drift from them all.
_DRIFT_TOLERANCE = 0.04
# Chains always disagree, and further ones improve predictions more cheaply than longer ones do. In documents of this
# mean length they differ more, and recording a draw costs less beside a sweep.
_CHAINS, _LONG_DOCUMENT, _CHAINS_WHEN_LONG = 14, 32, 16
_SCHEDULE_NOTE = "schedule"
_Draw = tuple[np.ndarray, dict[str, Any], np.ndarray | None]


def _smoothed_eta(model: Model) -> float:
    """Under a small eta, a word seldom moves to a topic that lacks it, and topics take hundreds of sweeps to form. So
    the default warm-up raises it for a while. Much above a tenth of a word's mean count in a topic, topics merge."""
    return 0.1 * min(1.0, len(model.tokens.words) / (model.lda.k * len(model.vocabulary)))


def _earlier_thinning(model: Model) -> int:
    """The default of releases that did not note a chain's schedule."""
    tokens, topics = len(model.tokens.words), model.lda.k
    recording = 6000 * len(model.lda.docs) + (40 + topics / 2) * tokens + 15 * topics * len(model.vocabulary)
    return math.ceil(6 * recording / ((50 + topics) * tokens))


def _held_out_tokens(held_out: Iterable[Iterable[str]], model: Model) -> Tokens:
    tokens, unknown = known_tokens(held_out, model.vocabulary, "held_out")
    if (given := len(tokens.starts) - 1) != len(model.lda.docs):
        raise InputError(
            f"held_out has {given} documents, but the model has {len(model.lda.docs)}; give a list of words, perhaps "
            "empty, for each of model.docs (tomotopy skips a document that has no words)"
        )
    if unknown:
        total = unknown + len(tokens.words)
        message = f"{unknown} of the {total} held-out tokens are not in the model's vocabulary, and are not scored."
        warnings.warn(message, stacklevel=4)
    return tokens


class _Chain(RunningChain):
    cost_unit = "sweeps"

    def __init__(self, sampler: "_Sampler", model: Model, seed: int, saved: State | None, report: Report) -> None:
        self._sampler, self._model, self._eta = sampler, Model.loaded(saved["model"]) if saved else model, model.eta()
        self._counter, self._seed = StepCounter(sampler.warmup, saved, report), seed
        # The sweeps at which eta changes: it is raised for the middle half of the warm-up.
        own, smoothed = model.lda.eta, _smoothed_eta(model) * sampler.smooths
        self._etas = {sampler.warmup // 4: smoothed, sampler.warmup * 3 // 4: own} if smoothed > 1.5 * own else {}

    def step(self) -> _Draw | None:
        if (sweep := self._counter.warm_up_done) in self._etas:
            self._model = self._model.with_eta(self._etas[sweep], self._seed + sweep)
        model, sampler = self._model, self._sampler
        model.lda.train(1, workers=1)  # one sweep at a time, since other threads wait while tomotopy trains
        self.cost += 1
        return sampler.draw(model, self._eta) if self._counter.count(sampler.thin) else None

    def state(self) -> State:
        return {"model": self._model.saved(), **self._counter.state()}

    def densities(self) -> Densities:
        return self._sampler.digests


class _Sampler(Adapter):
    state_format = STATE_FORMAT
    runs_in_forks = True

    def __init__(self, build: Callable[[int], Any], given: dict[str, int], held_out: Any, top_words: int) -> None:
        model = Model.built(build, _FIRST_SEED)
        self._build, self._given, self.top_words = build, given, top_words
        self._corpus, self._first_topics = model.corpus_digest(), digest(model.topics())
        self.held_out = None if held_out is None else _held_out_tokens(held_out, model)
        self._chains = _CHAINS_WHEN_LONG if len(model.tokens.words) >= _LONG_DOCUMENT * len(model.lda.docs) else _CHAINS
        self._earlier_default = {"thin": _earlier_thinning(model), "warmup": 0}
        self._follow({"thin": _THIN, "warmup": 0 if "thin" in given else _WARM_UP, "smooths": not given})
        self.dims, self.coords = {}, {VOCABULARY: model.vocabulary}
        # The corpus and the priors are all that the densities depend on, so their digests stand in for those.
        digests = {"log_lik": self._corpus, "prior": model.prior_digest()}
        if self.held_out:
            digests["held_out"] = digest(self.held_out.words, self.held_out.starts)
        self.digests = {name: np.frombuffer(bytes.fromhex(text), np.uint8) for name, text in digests.items()}
        self.draw(model, model.eta())  # loads the compiled kernels once, for all workers that are forked later

    def draw(self, model: Model, eta: np.ndarray) -> _Draw:
        topics = model.topics()
        alpha = np.array(model.lda.alpha, np.float64)  # by default, tomotopy tunes it as it goes
        by_word = word_counts(model.tokens, topics, eta)
        log_lik, held_out = log_densities(model.tokens, topics, alpha, by_word, self.held_out)
        return log_lik, {"alpha_sum": alpha.sum(), **top_words_of(by_word, topics, self.top_words)}, held_out

    def _follow(self, schedule: dict[str, int]) -> None:
        schedule = schedule | self._given
        self.thin, self.warmup = schedule["thin"], schedule["warmup"]
        self.smooths = bool(schedule.get("smooths") and self.warmup)
        # An earlier release may have chosen the same thinning, but its schedule says nothing of smoothing.
        is_default = "thin" not in self._given and self.thin == _THIN and "smooths" in schedule
        policy = {"min_draws": _MIN_DRAWS, "drift_tolerance": _DRIFT_TOLERANCE, "min_chains": self._chains}
        self.policy_defaults = policy if is_default else {}
        self.choices = {_SCHEDULE_NOTE: schedule, WARMED_UP_NOTE: _MIN_DRAWS * (is_default and self.warmup >= _WARM_UP)}

    def as_in(self, store: Store) -> "_Sampler":
        """Chains that are added follow the stored ones too, since chains are compared at equal numbers of draws."""
        sampler = copy.copy(self)
        for chain in files_of(store).written():
            if "ticket" in (notes := chain.record.notes) and (chain.record.draws or chain.checkpoints.numbers()):
                sampler._follow(notes.get(_SCHEDULE_NOTE, self._earlier_default))  # noqa: SLF001
                break
        return sampler

    def start(self, rng: np.random.Generator, state: State | None, report: Report) -> RunningChain:
        model = Model.built(self._build, seed := int(rng.integers(1, _FIRST_SEED)))
        if model.corpus_digest() != self._corpus:
            raise InputError("build(seed) must add the same documents in the same order every time that it is called")
        if model.lda.k > 1 and digest(model.topics()) == self._first_topics:
            raise InputError("every chain would be the same; build(seed) must pass its seed on, as LDAModel(seed=seed)")
        return _Chain(self, model, seed, state, report)

    def settings(self) -> dict[str, Any]:
        return {"warmup": self.warmup, "thin": self.thin, "top_words": self.top_words}

    def densities(self, rng: np.random.Generator, state: State) -> Densities:
        return self.digests


def tomotopy_sampler(
    build: Callable[[int], Any],
    *,
    thin: int | None = None,
    held_out: Iterable[Iterable[str]] | None = None,
    warmup: int | None = None,
    top_words: int = 50,
) -> _Sampler:
    """A sampler from a tomotopy LDA model. Each token is an observation, and `lda_topics` gives the topics.

    Parameters
    ----------
    build : callable
        `build(seed)` returns a `tomotopy.LDAModel` with that seed and with its documents added.
    thin : int, optional
        Gibbs sweeps for each draw. By default there are 5, and `run` then asks for 21 draws of a chain instead of 200.
        A store that is continued keeps the number that it began with.
    held_out : list of lists of str, optional
        For each of the model's documents, further words of that document that the model is not trained on.
    warmup : int, optional
        Sweeps to run before the first draw's, or none if only `thin` is given. By default there are 100, and a small
        `eta` is raised during half of them, which lets topics form sooner. `run` finds any further burn-in itself.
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
    options = ("thin", thin, 1), ("warmup", warmup, 0)
    given = {name: checks.whole_number(value, name, least) for name, value, least in options if value is not None}
    return _Sampler(build, given, held_out, checks.whole_number(top_words, "top_words", 1))

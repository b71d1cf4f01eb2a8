"""What an update yields: the chains' scores and weights, and the figures that follow from them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..chains.settings import Cuts, Settings
from ..errors import InputError
from ..stats.diagnostics import stack_ess
from ..stats.pareto import K_LIMIT
from ..stats.psis import standard_error
from ..stats.solver import Fit, mixture_lpd, weighted_total
from .block_scores import columns
from .cache import Cache
from .fair import Modes, Sacrifice, sacrifice
from .forecasts import Forecasts
from .scored_chain import ScoredChain
from .scored_chains import Scoring
from .subsampling import Subsampling, weight_errors
from .weighting import Candidates


@dataclass(frozen=True, eq=False)
class Stack:
    """Arrays with one value a chain follow the order of `entries`, and are NaN where a chain is not scored."""

    scoring: Scoring
    candidates: Candidates
    settings: Settings
    cache: Cache | None
    weights: np.ndarray
    fit: Fit | None
    prior: float | None
    # What was stacked under score="fair". `fit` then holds these modes' weights.
    fair: Modes | None
    cuts: Cuts
    # None where every observation is scored.
    subsampling: Subsampling | None = None
    # The score and the weights on fewer draws, by length, once `stacker.at_shorter_lengths` has been asked.
    shorter: dict[int, tuple[float, np.ndarray]] = field(default_factory=dict)
    # Leave-future-out scores. `candidates` and the weights are then by these, and `scoring` is still leave-one-out.
    future: Forecasts | None = None
    # It is one mode of a larger stack, and is not grouped again.
    is_one_mode: bool = False
    is_relabelled: bool = False

    @property
    def entries(self) -> list[ScoredChain]:
        return self.scoring.entries

    @property
    def criterion(self) -> str:
        return "leave-future-out" if self.future else self.scoring.criterion

    @property
    def names(self) -> list[str]:
        return [entry.chain.name for entry in self.entries]

    @property
    def draws(self) -> np.ndarray:
        return np.array([entry.chain.draws for entry in self.entries])

    @property
    def draws_scored(self) -> np.ndarray:
        return np.array([entry.length for entry in self.entries])

    @property
    def observations(self) -> int:
        """How many there are, whether they are scored or not."""
        return self.subsampling.sample.population if self.subsampling else len(self.candidates.lpd)

    @property
    def positions(self) -> np.ndarray:
        """Which observation each row of the pointwise scores belongs to."""
        return self.subsampling.sample.positions if self.subsampling else np.arange(len(self.candidates.lpd))

    def loo_total(self, pointwise: np.ndarray, of_all_modes: bool = False) -> float:
        """The sum over all observations, or its estimate from the sample."""
        if self.subsampling:
            return self.subsampling.estimator.total(pointwise, of_all_modes and self.subsampling.of_all_modes)
        return weighted_total(pointwise, self.loo_counts)

    def per_chain(self, value: Callable[[ScoredChain], float]) -> np.ndarray:
        return np.array([value(entry) if entry.length else np.nan for entry in self.entries])

    def pointwise(self, row: int) -> np.ndarray:
        """One row of the chains' leave-one-out scores, as an (observation, chain) array."""
        scores = [entry.loo if entry.length else None for entry in self.entries]
        if not any(scores):
            raise InputError("these chains have no leave-one-out scores, only held-out ones: see held_out_i")
        return columns(scores, row, self.candidates.allocate)

    @cached_property
    def elpd_i(self) -> np.ndarray:
        same = self.criterion == "loo" and len(self.candidates.members) == len(self.entries)
        return self.candidates.lpd if same else self.pointwise(0)

    @cached_property
    def held_out_i(self) -> np.ndarray | None:
        scores = [entry.held_out_whole if entry.length else None for entry in self.entries]
        return columns(scores, 0, self.candidates.allocate) if any(scores) else None

    @property
    def loo_counts(self) -> np.ndarray | None:
        return self.candidates.counts if self.criterion == "loo" else None

    @property
    def held_out_counts(self) -> np.ndarray | None:
        return self.candidates.counts if self.criterion == "held-out" else None

    @property
    def has_loo(self) -> bool:
        return all(self.entries[index].loo for index in self.scoring.scored)

    @cached_property
    def elpd_loo(self) -> np.ndarray:
        return self.per_chain(lambda e: self.loo_total(e.loo.table[0]) if e.loo else np.nan)

    @cached_property
    def p_loo(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            scored = self.per_chain(lambda e: e.loo.lpd_total - e.loo.table[0].sum() if e.loo else np.nan)
        return scored * self.candidates.expansion

    def loo_of(self, weights: np.ndarray) -> np.ndarray | None:
        """Each observation's leave-one-out log density under any weights."""
        if self.criterion == "loo":
            return mixture_lpd(self.candidates.lpd, self.candidates.gather(weights))
        return mixture_lpd(self.elpd_i, weights) if self.has_loo else None

    @cached_property
    def loo_total_and_error(self) -> tuple[float, float]:
        pointwise, counts = self.loo_of(self.weights), self.loo_counts
        if pointwise is None:
            return np.nan, np.nan
        if self.subsampling:
            return self.loo_total(pointwise, True), self.subsampling.data_error(pointwise)
        terms = pointwise if counts is None else pointwise[counts > 0] * counts[counts > 0]
        return float(terms.sum()), standard_error(terms)

    @cached_property
    def loo_subsampling_error(self) -> float:
        pointwise = self.loo_of(self.weights) if self.subsampling else None
        return self.subsampling.error_of_total(pointwise) if self.subsampling and pointwise is not None else 0.0

    @cached_property
    def weight_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The standard errors that subsampling adds to the chains' weights, and to the modes'."""
        if self.subsampling is None or self.fit is None or self.prior is None:
            return np.zeros(len(self.weights)), np.zeros(len(self.modes))
        return weight_errors(self.subsampling, self.candidates, self.fair, self.fit.weights, self.prior, self.modes)

    @cached_property
    def lpd_held_out(self) -> float:
        if self.held_out_i is None:
            return np.nan
        return weighted_total(mixture_lpd(self.held_out_i, self.weights), self.held_out_counts)

    @property
    def lpd(self) -> float:
        """The score that the weights were fitted to."""
        if self.subsampling:
            return self.loo_total_and_error[0]
        if self.fit and not self.fair:
            return self.fit.lpd
        candidates = self.candidates
        return weighted_total(mixture_lpd(candidates.lpd, candidates.gather(self.weights)), candidates.counts)

    @cached_property
    def sacrifice(self) -> Sacrifice | None:
        """Only of the default weights."""
        return sacrifice(self.fair, self.candidates, self.candidates.gather(self.weights)) if self.fair else None

    @property
    def gap(self) -> float:
        return self.fit.gap if self.fit else np.nan

    @cached_property
    def rhat(self) -> np.ndarray:
        return self.per_chain(lambda entry: entry.main_trace.rhat)

    @cached_property
    def chain_ess(self) -> np.ndarray:
        return self.per_chain(lambda entry: entry.ess)

    @property
    def ess(self) -> float:
        return stack_ess(self.weights, self.chain_ess)

    @property
    def approximation_k(self) -> np.ndarray:
        return self.per_chain(lambda entry: entry.importance.pareto_k if entry.importance else np.nan)

    @property
    def unreliable_share(self) -> float:
        """The share of Pareto k above 0.7, where more draws would hardly help, averaged by weight."""
        shares = [self.weights[index] * self.entries[index].high_k_share(K_LIMIT) for index in self.scoring.scored]
        return float(sum(shares)) if self.criterion == "loo" else 0.0

    @cached_property
    def modes(self) -> list[list[int]]:
        """The scored chains' positions, in groups that sample the same mode."""
        if self.is_one_mode:
            return [self.scoring.scored]
        if self.fair:
            scored = self.scoring.scored
            return [[scored[column] for column in members] for members in self.fair.groups]
        return self.scoring.members if self.settings.cluster else self.scoring.modes(self.candidates.allocate)

    @cached_property
    def mode_weights(self) -> np.ndarray:
        return np.array([self.weights[mode].sum() for mode in self.modes])

    @property
    def mode_names(self) -> list[list[str]]:
        return [[self.entries[member].chain.name for member in group] for group in self.modes]

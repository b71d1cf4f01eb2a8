"""Stacking on a sample of the observations: which sample, what each observation stands for, and the errors."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..chains.settings import Settings
from ..errors import InputError
from ..stats import checks
from ..stats.solver import mixture_lpd
from ..stats.survey import Estimator, Sample, weight_deviations
from .control_variate import Control, Probe, survey_all
from .fair import Modes
from .scored_chain import ScoredChain
from .weighting import Candidates

# subsample="auto" doubles the sample, within these sizes, until every mode's weight has this standard error.
FIRST_SIZE, LARGEST_SIZE = 4000, 512_000
PRECISE = 0.0025
# The pass over all observations may evaluate this many times the values that the sample does.
_AFFORDABLE = 10
# It takes the heaviest modes, and is of little use unless they hold nearly all the weight.
_MOST_PROBES, _OBSERVATIONS_A_PROBE, _LEAST_WEIGHT_PROBED = 32, 10, 0.95
_LARGEST_WEIGHT_ERROR = 0.5


def next_size(size: int, error: float) -> int | None:
    """None if this sample is the last. The step is bounded, since a larger sample may afford the control variate."""
    if error <= PRECISE or size >= LARGEST_SIZE:
        return None
    return min(LARGEST_SIZE, size * 2 ** min(3, math.ceil(2 * math.log2(error / PRECISE))))


def settings_for(settings: Settings, sample: Sample | None) -> Settings:
    """The options as the scoring of these observations needs them."""
    if sample is not None and np.ndim(settings.r_eff):
        r_eff = np.asarray(checks.relative_efficiencies(settings.r_eff, sample.population))
        settings = replace(settings, r_eff=r_eff[sample.positions])
    if sample is not None and settings.observation_weights is not None:
        settings = replace(settings, observation_weights=np.asarray(settings.observation_weights)[sample.positions])
    return settings


@dataclass(frozen=True, eq=False)
class Subsampling:
    estimator: Estimator
    # The user's weights of the sampled observations.
    weights: np.ndarray
    # An observation outside the sample that the control variate found to be NaN, +inf or impossible.
    invalid: int | None = None
    # By a chain's position: how many observations that pass found for its mode, where the sample has hardly any.
    unseen: Mapping[int, float] = field(default_factory=dict)
    # Whether the stack holds all the modes that the control variate was made of.
    of_all_modes: bool = True

    @property
    def sample(self) -> Sample:
        return self.estimator.sample

    def data_error(self, pointwise: np.ndarray) -> float:
        """An estimate of the whole data's `standard_error`, which is that over data sets, not over samples."""
        counted = self.weights > 0
        terms, expansions = pointwise[counted] * self.weights[counted], self.sample.expansions[counted]
        if len(terms) < 2 or not np.isfinite(terms).all():
            return math.nan
        return math.sqrt(expansions.sum() * float(np.cov(terms, aweights=expansions)))

    def error_of_total(self, pointwise: np.ndarray) -> float:
        """Of the stack's own score."""
        # An observation of a kind that the sample lacks is taken to cost a nat.
        residuals = self.estimator.split(pointwise, self.of_all_modes)[1]
        return math.hypot(self.estimator.error(residuals), self.estimator.unmatched)


class Subsampler:
    """One sample of one run's observations. It keeps the last pass over all of them for as long as that serves."""

    def __init__(self, population: int, size: int, settings: Settings, client: Any) -> None:
        self.sample, self._settings, self._client = Sample.draw(population, size, settings.seed), settings, client
        self._all_weights, weights, self._total = None, np.ones(size), float(population)
        if (given := settings.observation_weights) is not None:
            unit = "observations" if settings.groups is None else "groups"
            self._all_weights = checks.non_negative_vector(given, "observation_weights", population, unit)
            weights, self._total = self._all_weights[self.sample.positions], float(self._all_weights.sum())
            if np.count_nonzero(weights) < 2:
                raise InputError(
                    f"observation_weights is 0 for nearly all of the {size} sampled {unit}; raise subsample, or "
                    f"remove the {unit} that do not count"
                )
        self.plain = Subsampling(Estimator.calibrated(self.sample, weights, self._total), weights)
        self._last: tuple[Hashable, Subsampling] | None = None

    def controlled(
        self, entries: Sequence[ScoredChain], modes: list[list[int]], mode_weights: np.ndarray
    ) -> Subsampling:
        """With the control variate, if it is affordable. Its draws change only when the scored length doubles."""
        size, population = self.sample.size, self.sample.population
        scored = size * sum(min(entry.length, entry.chain.draws) for entry in entries)
        most = min(_MOST_PROBES, size // _OBSERVATIONS_A_PROBE, _AFFORDABLE * scored // population)
        # Rounding must not decide among modes of equal weight.
        heaviest = np.argsort(-mode_weights.round(6), kind="stable")[:most]
        if mode_weights[heaviest].sum() < _LEAST_WEIGHT_PROBED:
            return self.plain
        chains = sorted(min(modes[mode]) for mode in heaviest)
        probes = [_probe(entries[index]) for index in chains]
        identity = [*chains, *(probe.identity for probe in probes)]
        if self._last is None or self._last[0] != tuple(identity):
            found = survey_all(probes, self.sample, self._all_weights, self._settings, self._client)
            self._last = tuple(identity), self._with(found, chains)
        return self._last[1]

    def _with(self, control: Control, chains: list[int]) -> Subsampling:
        weights = self.plain.weights
        estimator = Estimator.calibrated(self.sample, weights, self._total, control.shares, control.surrogates)
        if control.shares is None:
            return Subsampling(estimator, weights, control.invalid)
        totals, seen = control.shares.totals, estimator.counts @ control.shares.values
        unseen = {chain: all_ - some for chain, all_, some in zip(chains, totals, seen, strict=True) if all_ > 2 * some}
        return Subsampling(estimator, weights, None, unseen)


def _probe(entry: ScoredChain) -> Probe:
    assert entry.chain.whole_log_lik is not None
    return Probe(entry.chain.whole_log_lik, (1 << (min(entry.length, entry.chain.draws).bit_length() - 1)) - 1)


def weight_errors(
    subsampling: Subsampling,
    candidates: Candidates,
    fair: Modes | None,
    fitted: np.ndarray,
    prior: float,
    modes: list[list[int]],
) -> tuple[np.ndarray, np.ndarray]:
    """The standard errors, over samples, of the chains' weights and of the modes'. `fitted` is the solver's answer."""
    estimator, lpd = subsampling.estimator, fair.lpd if fair else candidates.lpd
    with np.errstate(invalid="ignore", over="ignore"):
        ratios = np.where(estimator.counts[:, None] > 0, np.exp(lpd - mixture_lpd(lpd, fitted)[:, None]), 1.0)
    # The priors hold a tiny weight fast only for as long as it stays tiny.
    near = np.maximum(fitted, 0.01)
    pseudo_counts = fair.shrinkage.counts if fair else candidates.pseudo_counts(prior)
    stiffness = pseudo_counts / near**2 + (fair.shrinkage.strength / near if fair else 0.0)
    deviations, bounded = weight_deviations(estimator, ratios, fitted, stiffness)
    if fair:  # how far they are drawn toward equal weights rests on the sample's total, which is a rough guide
        deviations, bounded = (np.vstack([one, (fitted - fair.best) / 2]) for one in (deviations, bounded))
    # Row k says how the chains' weights follow from the solver's k-th weight.
    spread = np.array([candidates.spread(fair.spread(unit) if fair else unit) for unit in np.eye(len(fitted))])
    by_mode = np.column_stack([spread[:, mode].sum(axis=1) for mode in modes])
    # What the sample cannot show: a mode that is best for so few observations that hardly any were sampled.
    size, lightest = estimator.sample.size, (fitted @ by_mode).min()
    unseen = math.hypot(estimator.unmatched / estimator.counts.sum(), (lightest < 10 / size) / size)
    is_sum = np.count_nonzero(by_mode, axis=0) > 1
    mode_errors = np.hypot(np.linalg.norm(np.where(is_sum, bounded @ by_mode, deviations @ by_mode), axis=0), unseen)
    errors = np.hypot(np.linalg.norm(deviations @ spread, axis=0), unseen * spread.sum(axis=0))
    return np.minimum(errors, _LARGEST_WEIGHT_ERROR), np.minimum(mode_errors, _LARGEST_WEIGHT_ERROR)

"""From scores to weights, by stacking or one of its rivals."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from ..chains.chain import LOG_DENSITY, Chain
from ..chains.settings import METHODS_OF_TOTALS, NEEDS_ALL_OBSERVATIONS, Settings
from ..errors import InputError
from ..stats import checks, rivals, validation
from ..stats.absorb import ZERO_DENSITY
from ..stats.solver import Allocate, Densities, Fit, prior_counts, solve
from .scored_chains import Scoring
from .traces import Trace


class MissingInput(InputError):
    """A method cannot be applied to these chains."""


@dataclass(frozen=True, eq=False)
class Candidates:
    """What competes for weight. Each candidate is a chain, or a group of chains that mix."""

    chains: list[Chain]
    # For each candidate, its chains' positions in `chains`.
    members: list[list[int]]
    # (observation, candidate) log predictive densities.
    lpd: np.ndarray
    counts: np.ndarray | None
    ess: np.ndarray
    # Of the training data's log-likelihood, by position in `chains`.
    traces: Mapping[int, Trace]
    allocate: Allocate
    # How many observations there are for each that is scored. `counts` allows for it already.
    expansion: float = 1.0
    # For each candidate, the observations that only it predicts, and that a subsample is known to have missed.
    unseen: np.ndarray | None = None

    @property
    def size(self) -> float:
        """The number of observations."""
        return float(len(self.lpd) if self.counts is None else self.counts.sum())

    def densities(self) -> Densities:
        return Densities(self.lpd, self.counts, self.allocate)

    def pseudo_counts(self, prior: float) -> np.ndarray:
        return prior_counts(prior, self.ess, len(self.ess)) + (0.0 if self.unseen is None else self.unseen)

    def spread(self, weights: np.ndarray) -> np.ndarray:
        """Candidates' weights as chains' weights. Within a group every draw counts the same."""
        spread = np.zeros(len(self.chains))
        for weight, members in zip(weights, self.members, strict=True):
            draws = np.array([self.chains[member].draws for member in members])
            spread[members] = weight * draws / draws.sum()
        return spread

    def gather(self, weights: np.ndarray) -> np.ndarray:
        return np.array([weights[members].sum() for members in self.members])


def stacking(candidates: Candidates, settings: Settings, start: np.ndarray | None) -> tuple[Fit, float]:
    """The fit, and the prior that was used."""
    densities = candidates.densities()
    prior = settings.prior
    if isinstance(prior, str):
        prior = validation.choose_prior(densities, candidates.ess, settings.seed)
    return solve(densities, candidates.pseudo_counts(prior), start), float(prior)


def rival_weights(method: str, scoring: Scoring, candidates: Candidates, settings: Settings) -> np.ndarray:
    logs = _log_weights(method, candidates, settings)
    if method == "bma" and not settings.cluster:  # a mode has its probability once, however many chains found it
        size = {chain: len(mode) for mode in scoring.modes(candidates.allocate) for chain in mode}
        logs = logs - np.log([size[chain] for (chain,) in candidates.members])
    if not np.isfinite(logs.max()):
        raise MissingInput(f"{method} gives no chain a finite log weight; use stacking, which copes with that")
    return softmax(logs)


def _log_weights(method: str, candidates: Candidates, settings: Settings) -> np.ndarray:
    if candidates.expansion > 1 and method in METHODS_OF_TOTALS:
        raise MissingInput(f"{method} {NEEDS_ALL_OBSERVATIONS}")
    if method == "uniform":
        return np.zeros(len(candidates.members))
    if method == "pseudo-bma":
        return rivals.chain_totals(candidates.lpd, candidates.counts)
    if method == "pseudo-bma+":
        return rivals.bootstrapped_pseudo_bma(candidates.lpd, candidates.counts, settings.seed)
    if method == "bma" and settings.log_mass is not None:
        masses = _given_masses(settings.log_mass, candidates)
        return np.array([logsumexp(masses[members]) - np.log(len(members)) for members in candidates.members])
    read = _log_lik if method in rivals.FROM_LOG_LIK else _log_density
    rule = {**rivals.FROM_LOG_LIK, **rivals.FROM_LOG_DENSITY}[method]
    return np.array(
        [rule(np.concatenate([read(method, candidates, m) for m in members])) for members in candidates.members]
    )


def _log_lik(method: str, candidates: Candidates, position: int) -> np.ndarray:
    if position not in candidates.traces:
        raise MissingInput(
            f"{method} needs the training data's log-likelihood, which {candidates.chains[position].name} lacks; "
            "append it with each draw, or name it with log_lik="
        )
    total = candidates.traces[position].total
    # A leap of this size is the trace's stand-in for a log-likelihood of -inf.
    return np.full(len(total), -np.inf) if np.ptp(total) > ZERO_DENSITY / 2 else total


def _log_density(method: str, candidates: Candidates, position: int) -> np.ndarray:
    chain = candidates.chains[position]
    if LOG_DENSITY not in chain.params or chain.params[LOG_DENSITY].shape not in ((), (1,)):
        other = ", or give each chain's log mass with log_mass= (--log-mass)" if method == "bma" else ""
        raise MissingInput(
            f"{method} needs each draw's log posterior density, which {chain.name} lacks; "
            f'store it as the parameter "{LOG_DENSITY}"{other}'
        )
    trace = chain.params[LOG_DENSITY].read().reshape(-1).astype(np.float64)
    if not (trace < np.inf).all():
        raise MissingInput(
            f"{method}: {LOG_DENSITY} of {chain.name} is NaN or +inf at draw {np.argmin(trace < np.inf)}"
        )
    return trace


def _given_masses(log_mass: object, candidates: Candidates) -> np.ndarray:
    if isinstance(log_mass, Mapping):
        for members in candidates.members:
            for name in (candidates.chains[member].name for member in members):
                if name not in log_mass:
                    raise MissingInput(f"log_mass has no value for {name}")
        log_mass = [log_mass.get(chain.name, -np.inf) for chain in candidates.chains]
    masses = checks.real_array(log_mass, "log_mass").astype(np.float64)
    if masses.shape != (len(candidates.chains),) or not (masses < np.inf).all():
        raise MissingInput(
            f"log_mass needs one number for each of the {len(candidates.chains)} chains, or a dict by name"
        )
    return masses

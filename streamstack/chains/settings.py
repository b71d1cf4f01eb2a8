"""The options that `stack`, `Updater`, `watch` and `run` share."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError
from ..stats import checks
from .choices import Role
from .relabelling import Relabelling

METHODS = (
    "stacking",
    "uniform",
    "pseudo-bma",
    "pseudo-bma+",
    "bma",
    "mode-height",
    "mean-log-lik",
    "mean-log-density",
    "lognormal",
)
# These turn a difference of a few nats in the chains' totals into weights, and no sample gives totals so exactly.
METHODS_OF_TOTALS = ("pseudo-bma", "pseudo-bma+", "mean-log-lik", "lognormal")
NEEDS_ALL_OBSERVATIONS = "needs each chain's total score to within a nat, which a subsample cannot give"
NO_HELD_OUT_SUBSAMPLE = (
    "subsample applies to leave-one-out scores, but these weights are fitted to held-out data; leave out subsample, "
    "and give fewer held-out observations if they are too many"
)
DEFAULT_MIN_DRAWS = 50
DEFAULT_MEMORY = 1 << 30
_SMALLEST_SUBSAMPLE = 20
_LEAST_MEMORY = 1 << 23


@dataclass(frozen=True)
class OnDemand:
    """A log-likelihood that is computed from stored parameters, a block at a time, and never stored.

    Parameters
    ----------
    function : callable
        `function(params, index)` gets a dict of (draw, ...) arrays and an index of the observations. It returns a
        (draw, observation) array.
    observations : int
        How many there are.
    index : {"slice", "array"}
        What the function gets as its index. With an array of rising integers, a `subsample` takes far fewer calls.
    """

    function: Callable[[Mapping[str, np.ndarray], Any], Any]
    observations: int
    index: str = "slice"

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("OnDemand takes a function of (params, index), then the number of observations")
        checks.whole_number(self.observations, "observations", 1)
        checks.choice(self.index, "index", ("slice", "array"))


def parse_memory(memory: Any) -> int:
    """Bytes, from a number or text such as "500MB" or "2 GiB"."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])(i)?)?b?\s*", str(memory).lower())
    if not match:
        raise InputError(f'memory must be a number of bytes or a size such as "2GB", not {memory!r}')
    size = int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))
    if size < _LEAST_MEMORY:
        raise InputError(f'memory must be at least "8MiB", not {memory!r}')
    return size


@dataclass(frozen=True, eq=False)
class Settings:
    """docs/interface.md describes each option."""

    method: str = "stacking"
    score: str = "fair"
    prior: float | str = 1.001
    min_draws: int | None = None
    criterion: str = "auto"
    cluster: bool = False
    r_eff: Any = 1.0
    axes: Any = None
    roles: Any = None
    chains: Any = None
    failed_draws: str = "auto"
    log_lik: Any = None
    held_out: Any = None
    discard: int | str | None = None
    groups: Any = None
    observation_weights: Any = None
    log_mass: Any = None
    correct: bool = True
    seed: int = 0
    memory: Any = "1GiB"
    progress: bool = False
    subsample: int | str | None = None
    relabel: Any = None

    def __post_init__(self) -> None:
        checks.choice(self.method, "method", METHODS)
        checks.choice(self.score, "score", ("fair", "common", "all"))
        self._check_layout()
        checks.choice(self.criterion, "criterion", ("auto", "loo", "held-out"))
        if not (isinstance(self.prior, str) and self.prior == "cv"):
            checks.number(self.prior, 'prior, unless "cv",', least=1)
        if self.min_draws is not None:
            checks.whole_number(self.min_draws, "min_draws", 1)
        if self.discard is not None and not (isinstance(self.discard, str) and self.discard == "auto"):
            checks.whole_number(self.discard, 'discard, unless "auto",', 0)
        checks.whole_number(self.seed, "seed", 0)
        if not (isinstance(self.r_eff, str) and self.r_eff == "auto"):
            checks.relative_efficiencies(self.r_eff, np.size(self.r_eff))
        elif self.cluster:
            raise InputError('cluster=True cannot pool chains with r_eff="auto"; give r_eff as numbers')
        for name in ("log_lik", "held_out"):
            if callable(getattr(self, name)):
                raise InputError(f"wrap the function with its size: {name}=ss.OnDemand(function, observations)")
        object.__setattr__(self, "memory", parse_memory(self.memory))
        if self.relabel is not None:
            object.__setattr__(self, "relabel", Relabelling.of(self.relabel))
        if self.subsample is not None:
            self._check_subsample()

    def _check_layout(self) -> None:
        checks.choice(self.failed_draws, "failed_draws", ("auto", "drop", "keep"))
        if not isinstance(self.roles, Mapping | None):
            raise InputError(f'roles must be a dict such as {{"run": "chain"}}, not {self.roles!r}')
        for name, role in (self.roles or {}).items():
            checks.choice(role, f"the role of {name}", tuple(one.value for one in Role if one != Role.HELD_OUT))
        object.__setattr__(self, "roles", {str(name): Role(role) for name, role in (self.roles or {}).items()})
        lengths = np.ravel(() if self.chains is None else self.chains).tolist()
        object.__setattr__(self, "chains", [checks.whole_number(one, "chains", 1) for one in lengths])

    def _check_subsample(self) -> None:
        if not (isinstance(self.subsample, str) and self.subsample == "auto"):
            checks.whole_number(self.subsample, 'subsample, unless "auto",', _SMALLEST_SUBSAMPLE)
        if self.method in METHODS_OF_TOTALS:
            raise InputError(f"{self.method} {NEEDS_ALL_OBSERVATIONS}; use stacking, or leave out subsample")
        if self.prior == "cv":
            raise InputError(
                'prior="cv" would choose a prior for the subsample, not for the whole data; give the prior as a '
                "number, or leave out subsample"
            )
        if self.criterion == "held-out":
            raise InputError(NO_HELD_OUT_SUBSAMPLE)

    @property
    def cuts(self) -> "Cuts":
        return Cuts(automatic=True) if isinstance(self.discard, str) else Cuts(self.discard or 0)


@dataclass(frozen=True)
class Cuts:
    """Which first draws are left out: `fixed` of every chain, and then each chain's own burn-in."""

    fixed: int = 0
    burn_in: Mapping[str, int] = field(default_factory=dict)
    # Whether the burn-in of chains that are not named above is to be found.
    automatic: bool = False

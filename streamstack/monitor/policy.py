"""What the user asks of the monitor."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..stats import checks

_MISS_CHANCE = 0.05


# Their types tell the numbers that the user did not choose.
class _DefaultInt(int): ...


class _DefaultFloat(float): ...


@dataclass(frozen=True, kw_only=True)
class Policy:
    """When to stop. docs/monitor.md gives the rules and their calibration.

    Under `run`, a sampler that chooses its own schedule has some defaults of its own: a `tomotopy_sampler` without
    `thin`, and a `blackjax_sampler` with `warmup="auto"`.

    Attributes
    ----------
    tolerance : float
        The nats an observation that more draws, or one chain, must be worth.
    drift_tolerance : float
        The nats an observation that a chain's mean log-likelihood may move between its halves.
    min_ess : float
        The stack's least effective sample size, and the least at which a parameter is trusted.
    min_draws : int
        The least draws in a chain, after its burn-in.
    min_chains : int, optional
        By default `run` starts 8 chains, and 12 once they disagree; `watch` needs 2.
    max_chains, max_draws, max_seconds : optional
        Budgets of chains in all, of draws in a chain, and of wall time. There is room for 64 chains by default, or
        for twice as many as `rare_mode_share` needs, or as a `min_chains` above 64.
    parameters : list of str
        Go on until these parameters, or elements such as "theta[2]", are precise too.
    rare_mode_share : float, optional
        Run enough chains to find, with 95% chance, a mode that at least this share of starts leads to.
    predictions_only : bool
        Do not check the parameters' estimates, wait for them or warn of them, as suits a neural network.
    """

    tolerance: float = 0.01
    drift_tolerance: float = _DefaultFloat(0.02)
    min_ess: float = 100
    min_draws: int = _DefaultInt(200)
    min_chains: int | None = None
    max_chains: int = None  # type: ignore[assignment]
    max_draws: int | None = None
    max_seconds: float | None = None
    parameters: Sequence[str] = ()
    rare_mode_share: float | None = None
    predictions_only: bool = False

    def __post_init__(self) -> None:
        checks.number(self.tolerance, "tolerance", above=0)
        checks.number(self.drift_tolerance, "drift_tolerance", above=0)
        checks.number(self.min_ess, "min_ess", least=0)
        checks.whole_number(self.min_draws, "min_draws", 20)
        if self.rare_mode_share is not None and checks.number(self.rare_mode_share, "rare_mode_share", above=0) >= 1:
            raise InputError(
                f"rare_mode_share is a share of starts, below 1, such as 0.1; not {self.rare_mode_share!r}"
            )
        needed = chains_to_cover(self.rare_mode_share)
        least = 0 if self.min_chains is None else checks.whole_number(self.min_chains, "min_chains", 1)
        if self.max_chains is None:
            object.__setattr__(self, "max_chains", max(64, 2 * needed, 2 * least * (least > 64)))
        checks.whole_number(self.max_chains, "max_chains", 1)
        if needed > self.max_chains:
            raise InputError(
                f"rare_mode_share={self.rare_mode_share:g} needs {needed} chains, which is above "
                f"max_chains ({self.max_chains})"
            )
        names = (self.parameters,) if isinstance(self.parameters, str) else self.parameters or ()
        if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
            raise InputError(f'parameters must be a list of names, such as ["mu"], not {self.parameters!r}')
        object.__setattr__(self, "parameters", tuple(names))
        if not isinstance(self.predictions_only, bool):
            raise InputError(f"predictions_only must be True or False, not {self.predictions_only!r}")
        if self.predictions_only and names:
            raise InputError("parameters asks for precise estimates, and predictions_only for none; give one of them")
        if self.max_draws is not None:
            checks.whole_number(self.max_draws, "max_draws", 1)
        if self.max_seconds is not None:
            checks.number(self.max_seconds, "max_seconds", above=0)
        if self.min_chains is not None and self.min_chains > self.max_chains:
            raise InputError(f"min_chains ({self.min_chains}) is above max_chains ({self.max_chains})")


def left_open(policy: Policy | None, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a sampler's own defaults for which the user has chosen no value."""
    policy, unchosen = Policy() if policy is None else policy, (_DefaultInt, _DefaultFloat, type(None))
    found = {name: value for name, value in defaults.items() if isinstance(getattr(policy, name, 0), unchosen)}
    if "min_chains" in found:
        found["min_chains"] = min(found["min_chains"], policy.max_chains)
    return found


def chains_to_cover(share: float | None) -> int:
    """How many chains find, with 95% chance, a mode that this share of starts leads to."""
    return math.ceil(math.log(_MISS_CHANCE) / math.log1p(-share)) if share else 0


def share_covered_by(chains: int) -> float:
    return 1 - _MISS_CHANCE ** (1 / chains) if chains else 1.0

"""How a stack's observations answer to those of the user's own functions, and which have uncertain scores."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..chains.matrices import Groups, Summed
from ..errors import InputError
from ..stats.pareto import k_threshold
from ..updater.record import Stack
from ..updater.views import shares_within
from .components import NOTABLE_WEIGHT
from .subsample import require_all_observations

# By default, no more refits than this are made.
MOST_REFITS = 20


@dataclass(frozen=True, eq=False)
class Observations:
    """A column of the scores is one of the user's observations, or a group. Those that were NaN have none."""

    # How many the user has, and the positions of those that are scored.
    given: int
    positions: np.ndarray
    groups: Groups | None

    @classmethod
    def of(cls, stack: Stack) -> "Observations":
        groups = None if stack.settings.groups is None else Groups.from_labels(stack.settings.groups)
        source: Any = stack.entries[stack.scoring.scored[0]].chain.with_all_observations().log_lik
        count = len(groups.codes) if groups else source.observations
        while hasattr(source, "base"):
            if source.observations == count < source.base.observations and not isinstance(source, Summed):
                draws = slice(source.draws - 1, source.draws)
                present = np.flatnonzero(~np.isnan(source.base.read(draws, slice(0, source.base.observations))[0]))
                if len(present) == count:
                    return cls(source.base.observations, present, groups)
            source = source.base
        return cls(count, np.arange(count), groups)

    def members(self, column: int) -> np.ndarray:
        """The user's positions of a column's observations."""
        return self.positions[self.groups.codes == column if self.groups else [column]]

    def label(self, column: int) -> Any:
        """The observation's position, or the group's label."""
        return (self.groups.names if self.groups else self.positions)[column].item()

    def summed(self, values: np.ndarray) -> np.ndarray:
        """From a value for each of the user's observations to one for each column."""
        return np.bincount(self.groups.codes, values[self.positions]) if self.groups else values[self.positions]


def require_loo(stack: Stack, what: str) -> None:
    if stack.criterion != "loo":
        raise InputError(f"{what} mends leave-one-out scores, but these weights are fitted to {stack.criterion} scores")
    require_all_observations(stack, what, "stack the draws again without subsample")


def mode_k(stack: Stack, members: list[int]) -> np.ndarray:
    """The weighted mean of the chains' Pareto k, since one chain's is noisy."""
    pairs = zip(shares_within(stack, members), (stack.entries[at].loo for at in members), strict=True)
    return sum(share * np.nan_to_num(loo.table[1], posinf=10.0) for share, loo in pairs if share and loo)  # type: ignore[return-value]


def k_limit(stack: Stack) -> float:
    weighted = stack.weights >= min(NOTABLE_WEIGHT, stack.weights.max())
    return k_threshold(int(stack.draws_scored[weighted].min()))


def notable_modes(stack: Stack, modes: list[list[int]]) -> Iterator[list[int]]:
    weights = [stack.weights[members].sum() for members in modes]
    return (
        members for members, weight in zip(modes, weights, strict=True) if weight >= min(NOTABLE_WEIGHT, max(weights))
    )

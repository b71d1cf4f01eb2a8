"""The chains that estimates rest on, each with its weight and its mode."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..chains.chain import Chain
from ..updater.record import Stack

NOTABLE_WEIGHT = 0.01
# The limits for one parameter. Many short chains have an R-hat above 1.01 even where they mix well.
HIGH_RHAT = 1.05
# Nested R-hat does not, so it keeps the limit of Margossian et al. (2024).
_HIGH_NESTED_RHAT = 1.01
LOW_ESS = 100


@dataclass(frozen=True, eq=False)
class Component:
    chain: Chain
    weight: float
    # Importance weights of an approximation's draws, summing to 1.
    draw_weights: np.ndarray | None = None
    # Markov chains with one number sample one mode. None for other draws.
    mode: int | None = None
    stuck: bool = False

    def weights(self) -> np.ndarray:
        return np.full(self.chain.draws, 1 / self.chain.draws) if self.draw_weights is None else self.draw_weights


def components_of(stack: Stack, modes: list[list[int]] | None = None) -> list[Component]:
    """By default, the modes are those of the weights."""
    mode_of = {index: number for number, mode in enumerate(modes or stack.modes) for index in mode}
    return [
        Component(
            entry.chain.with_all_observations(),
            float(stack.weights[index]),
            np.exp(entry.importance.log_weights) if entry.importance and entry.corrected else None,
            mode_of[index] if entry.is_markov else None,
            entry.is_stuck,
        )
        for index, entry in enumerate(stack.entries)
        if stack.weights[index] > 0
    ]


def superchains_of(parts: Sequence[Component]) -> list[str] | None:
    """Each chain's starting point, if some share theirs."""
    starts = [part.chain.start for part in parts]
    return starts if len(set(starts)) < len(starts) else None


def rhat_rule(parts: Sequence[Component]) -> tuple[str, float]:
    """The kind of R-hat that judges these chains, and its limit."""
    return ("nested R-hat", _HIGH_NESTED_RHAT) if superchains_of(parts) else ("R-hat", HIGH_RHAT)


def by_mode(parts: Sequence[Component]) -> list[list[int]]:
    """Positions in `parts`. Draws that are in no mode stand alone."""
    groups: dict[int, list[int]] = {}
    for index, part in enumerate(parts):
        groups.setdefault(-1 - index if part.mode is None else part.mode, []).append(index)
    return list(groups.values())

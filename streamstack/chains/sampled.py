"""A chain seen through a sample of its observations."""

from dataclasses import replace

import numpy as np

from .chain import Chain
from .matrices import ArrayMatrix, Matrix, View, digest


class Sampled(View):
    """The observations at these rising positions. `tag` names the sample, so that no other shares its saved scores."""

    def __init__(self, base: Matrix, positions: np.ndarray, tag: str, first: int = 0) -> None:
        super().__init__(base, tag)
        self._positions, self._tag, self._first = positions, tag, first
        self.observations, self.width = first + len(positions), None

    def _at(self, observations: slice) -> np.ndarray:
        return self._positions[observations.start - self._first : observations.stop - self._first]

    def read(self, draws: slice, observations: slice) -> np.ndarray:
        return self.base.take(draws, self._at(observations))

    def part(self, observations: slice) -> Matrix:
        if self.is_local:
            return ArrayMatrix(self.read(slice(0, self.draws), observations), observations.start)
        positions = self._at(observations)
        base = self.base.part(slice(int(positions[0]), int(positions[-1]) + 1))
        return Sampled(base, positions, self._tag, observations.start)

    def fingerprint(self, observations: slice) -> str:
        # The base's own would evaluate every observation between the sampled ones.
        return self.telling_values(observations) if self.is_computed else ""


def sampled(chains: list[Chain], positions: np.ndarray) -> list[Chain]:
    tag = f"sample{digest(positions)}"
    return [
        replace(chain, log_lik=Sampled(chain.log_lik, positions, tag), whole_log_lik=chain.log_lik, sample=positions)
        if chain.log_lik and chain.is_present
        else chain
        for chain in chains
    ]

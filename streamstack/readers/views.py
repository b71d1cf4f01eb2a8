"""A chain without some of its observations, or with only some of its draws."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..chains.chain import Chain
from ..chains.choices import Choice, Role
from ..chains.matrices import Matrix, View, digest
from ..chains.parameters import Values
from ..chains.sampled import Sampled
from . import hints

# A chain's two matrices, and where it keeps the names of each one's observations.
NAMES_OF = {"log_lik": "observation_names", "held_out": "held_out_names"}
_VALUES_AT_A_TIME = 1 << 18


def column_blocks(matrix: Matrix, draws: slice) -> Iterator[np.ndarray]:
    """These draws of all observations, some observations at a time."""
    step = max(1, _VALUES_AT_A_TIME // max(1, draws.stop - draws.start))
    step = max(step // matrix.width, 1) * matrix.width if matrix.width else step
    for start in range(0, matrix.observations, step):
        yield matrix.read(draws, slice(start, min(start + step, matrix.observations)))


def first_columns(matrix: Matrix, draws: slice, count: int = 16) -> np.ndarray:
    return matrix.read(draws, slice(0, min(matrix.observations, count)))


def selected(matrix: Matrix, kept: np.ndarray) -> Matrix:
    """Only the observations at these rising positions."""
    return Sampled(matrix, kept, f"kept{digest(kept)}")


def without_observations(chain: Chain, stream: str, dropped: Sequence[int] | np.ndarray) -> Chain:
    matrix, names = getattr(chain, stream), getattr(chain, NAMES_OF[stream])
    kept = np.delete(np.arange(matrix.observations), dropped)
    changes: dict[str, Any] = {stream: selected(matrix, kept), NAMES_OF[stream]: names and [names[at] for at in kept]}
    return replace(chain, **changes)


def _span(rows: np.ndarray) -> tuple[slice, np.ndarray]:
    """The draws that cover these rows, and the rows' places among them."""
    first, last = (int(rows.min()), int(rows.max())) if len(rows) else (0, 0)
    return slice(first, last + 1), rows - first


class _MatrixRows(View):
    def __init__(self, base: Matrix, rows: np.ndarray) -> None:
        super().__init__(base, f"rows{digest(rows)}")
        self._rows, self.draws = rows, len(rows)

    def read(self, draws: slice, observations: slice) -> np.ndarray:
        span, places = _span(self._rows[draws])
        return self.base.read(span, observations)[places]

    def part(self, observations: slice) -> Matrix:
        return _MatrixRows(self.base.part(observations), self._rows)


class _ParameterRows:
    def __init__(self, values: Values, rows: np.ndarray) -> None:
        self._values, self._rows, self.shape = values, rows, (len(rows), *values.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        draws, *rest = key if isinstance(key, tuple) else (key,)
        span, places = _span(self._rows[draws])
        return self._values.read(span)[places][(slice(None), *rest)]


def with_draws(chain: Chain, rows: np.ndarray, name: str | None = None) -> Chain:
    """The chain with the draws at these positions, which may come in any order and more than once."""
    chain = chain if name is None else replace(chain, name=name)
    if (np.diff(rows) == 1).all():
        first = int(rows[0]) if len(rows) else 0
        return replace(chain.window(first, first + len(rows)), discarded=0)
    log_lik, held_out = (matrix and _MatrixRows(matrix, rows) for matrix in (chain.log_lik, chain.held_out))
    params = {key: Values.of(_ParameterRows(values, rows)) for key, values in chain.params.items()}
    return replace(chain, draws=len(rows), log_lik=log_lik, held_out=held_out, params=params)


def parted(chain: Chain, labels: np.ndarray, why: str, doubted: bool = True) -> list[Chain]:
    """A chain for each of these labels of the draws."""
    chain = replace(chain, choices=(*chain.choices, Choice("", Role.CHAIN, why)))
    if len(levels := np.unique(labels)) < 2:
        return [chain]
    chains = [with_draws(chain, np.flatnonzero(labels == one), f"{chain.name}:chain-{one:.0f}") for one in levels]
    fact = f"{chain.name} is read as {len(chains)} chains, because {why}"
    return with_remarks(chains, *[hints.doubt(fact, "it is one", hints.option("chains", 1))] * doubted)


def with_remarks(chains: Sequence[Chain], *remarks: str) -> list[Chain]:
    """Remarks about all the chains are kept on the first."""
    return [replace(chains[0], remarks=(*chains[0].remarks, *remarks)), *chains[1:]] if remarks else list(chains)

"""Call a user's refit function, and read what it returns as matrices over the same observations as the chains."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..chains.chain import prepared
from ..chains.matrices import Matrix, View, digest
from ..chains.settings import DEFAULT_MIN_DRAWS, Settings
from ..errors import InputError
from ..result.result import Result, stack_of
from . import load
from .views import selected


@contextlib.contextmanager
def returned_by(call: str, function: Callable[..., Any], *arguments: Any) -> Iterator[Any]:
    """The function's value. An error in making it, or in using it, names the call."""
    try:
        fit = function(*arguments)
    except Exception as error:
        error.add_note(f"This happened in {call}.")
        raise
    try:
        yield fit
    except InputError as error:
        raise InputError(f"what {call} returned cannot be used: {error}") from error


def matrices_of(fit: Any, settings: Settings, observations: int, wanted: str) -> list[Matrix]:
    """The options that describe the layout of the first fit's source do not hold for a refit's."""
    if fit is None:
        raise InputError(f"it is None; {wanted}")
    if isinstance(fit, Result):
        chains = [entry.chain.with_all_observations() for entry in stack_of(fit).entries if entry.length]
    else:
        settings = replace(settings, held_out=None, axes=None, roles=None, chains=None)
        if hasattr(fit, "dtype") and hasattr(fit, "ndim"):
            fit, settings = [fit] if fit.ndim == 2 else fit, replace(settings, log_lik=None)
        chains = [prepared(one, settings, None, 0) for one in load.load_chains(fit, settings, None) if one.is_present]
    matrices = [chain.log_lik for chain in chains if chain.log_lik]
    if len(matrices) < max(1, len(chains)):
        raise InputError(f"it has no log-likelihood; {wanted}")
    for matrix in matrices:
        if matrix.observations != observations:
            raise InputError(f"it has {matrix.observations} observations; {wanted}")
    return matrices


class _Checked(View):
    """A fault is found as it is read. The observations that a refit knows are never read, and may hold anything."""

    def __init__(self, base: Matrix, call: str, positions: np.ndarray) -> None:
        super().__init__(base, "checked")
        self._call, self._positions = call, positions

    def read(self, draws: slice, observations: slice) -> np.ndarray:
        block = self.base.read(draws, observations)
        if (invalid := ~(block < np.inf).all(axis=0)).any():
            raise InputError(
                f"{self._call} gave a log-likelihood of NaN or +inf for observation "
                f"{self._positions[observations][invalid.argmax()]} (counting from 0); it must also be computed for "
                "the observations that the refit has not seen"
            )
        return block


@dataclass(frozen=True, eq=False)
class Refitter:
    function: Callable[[str, int, np.random.Generator], Any]
    settings: Settings
    # The length of the user's series, and the positions of the observations in it that are not missing.
    length: int
    positions: np.ndarray

    def __call__(self, chain: str, origin: int) -> list[Matrix]:
        known = int(self.positions[origin])
        call = f"refit({chain!r}, {known}, rng)"
        rng = np.random.default_rng([self.settings.seed, int(digest(chain), 16), known])
        wanted = f"return the (draw, observation) log-likelihood of all {self.length} observations, seen or not"
        with returned_by(call, self.function, chain, known, rng) as fit:
            matrices = matrices_of(fit, self.settings, self.length, wanted)
            if (draws := sum(matrix.draws for matrix in matrices)) < DEFAULT_MIN_DRAWS:
                raise InputError(
                    f"it has {draws} draws; reweighting needs {DEFAULT_MIN_DRAWS}, and works best with 1,000"
                )
        if len(self.positions) < self.length:
            matrices = [selected(matrix, self.positions) for matrix in matrices]
        return [_Checked(matrix, call, self.positions) for matrix in matrices]

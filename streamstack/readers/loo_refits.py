"""Call a user's function that refits without one observation, and score that observation by what it returns."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..chains.matrices import Matrix, digest
from ..errors import InputError
from ..result.observations import Observations
from ..stats import checks
from ..stats.refitted import refitted_score
from ..updater.record import Stack
from ..updater.views import shares_within
from .refits import matrices_of, returned_by
from .views import column_blocks

# A matrix with no more rows than this holds chains, and one with more holds draws.
_MOST_CHAINS = 49


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # some built-in functions have no signature
        return count == 1
    return True


class LooRefitter:
    """A `mending.Rescore`."""

    def __init__(self, stack: Stack, function: Callable[..., Any]) -> None:
        if not callable(function) or not (_takes(function, 1) or _takes(function, 3)):
            raise InputError("refit must be a function of (i), or of (chain, i, rng)")
        self._stack, self._function, self._seen = stack, function, Observations.of(stack)
        self._is_by_mode = not _takes(function, 1)
        # What one call for all the modes gave: for each column, the left-out log-likelihood by mode.
        self._shared: dict[int, dict[int | None, np.ndarray]] = {}
        self.remarks: dict[str, None] = {}

    def _nearest_mode(self, matrix: Matrix, column: int) -> int:
        """By the mean log-likelihood of the other observations."""
        stack = self._stack
        if len(stack.modes) == 1:
            return 0
        blocks = column_blocks(matrix, slice(max(0, matrix.draws - 256), matrix.draws))
        means, distances = self._seen.summed(np.concatenate([one.mean(axis=0, dtype=np.float64) for one in blocks])), []
        for members in stack.modes:
            loo = stack.entries[members[shares_within(stack, members).argmax()]].loo
            assert loo is not None
            counted = np.isfinite(means + loo.table[-1]) & (np.arange(len(means)) != column)
            counted &= True if stack.candidates.counts is None else stack.candidates.counts > 0
            distances.append(np.sum((means[counted] - loo.table[-1, counted]) ** 2))
        return int(np.argmin(distances))

    def _left_out(self, fit: Any, column: int) -> Iterator[tuple[int | None, np.ndarray]]:
        """Each refitted chain's mode, where that can be told, and its log-likelihood of the column."""
        is_list = isinstance(fit, list | tuple) and all(isinstance(one, float | int) for one in fit)
        if is_list or isinstance(fit, float | int) or (hasattr(fit, "dtype") and hasattr(fit, "ndim")):
            fit = checks.real_array(fit, "it")
            is_by_chain = fit.ndim == 2 and len(fit) <= _MOST_CHAINS and fit.shape[1] > len(fit)
            if fit.ndim < 2 or fit.shape[-1] == 1 or (is_by_chain and fit.shape[1] != self._seen.given):
                yield None, fit.reshape(-1).astype(np.float64)
                return
        wanted = f"return the log-likelihood of the left-out observation, or of all {self._seen.given}, seen or not"
        for matrix in matrices_of(fit, self._stack.settings, self._seen.given, wanted):
            values = matrix.take(slice(0, matrix.draws), self._seen.members(column)).sum(axis=1, dtype=np.float64)
            yield self._nearest_mode(matrix, column), values

    def _called(self, chain: str, column: int) -> dict[int | None, np.ndarray]:
        label = self._seen.label(column)
        rng = np.random.default_rng([self._stack.settings.seed, int(digest(chain), 16), column])
        call = f"refit({chain!r}, {label!r}, rng)" if self._is_by_mode else f"refit({label!r})"
        found: dict[int | None, np.ndarray] = {}
        with returned_by(call, self._function, *((chain, label, rng) if self._is_by_mode else (label,))) as fit:
            for mode, values in self._left_out(fit, column):
                if not len(values) or not (values < np.inf).all():
                    raise InputError("the left-out log-likelihood is empty, NaN or +inf; compute it for every draw")
                found[mode] = np.append(found.get(mode, []), values)
        return found

    def _included(self, members: list[int], column: int) -> np.ndarray | None:
        """The column under the mode's own draws, if they are of the posterior."""
        entries = (self._stack.entries[at] for at in members)
        matrices = [e.chain.log_lik for e in entries if e.is_markov and not (e.is_stuck or e.repeats)]
        values = [one.read(slice(0, one.draws), slice(column, column + 1))[:, 0] for one in matrices if one]
        return np.concatenate(values, dtype=np.float64) if values else None

    def __call__(self, members: list[int], column: int) -> np.ndarray | None:
        stack = self._stack
        chain = stack.names[members[shares_within(stack, members).argmax()]]
        if not self._is_by_mode and column not in self._shared:
            self._shared[column] = self._called(chain, column)
        found = self._called(chain, column) if self._is_by_mode else self._shared[column]
        if None in found and not self._is_by_mode and len(stack.modes) > 1:
            raise InputError(
                "there are several modes, and refit(i) does not say which its draws are of. Return the (chain, draw, "
                "observation) log-likelihood of all observations, or take (chain, i, rng) and start from that chain"
            )
        left_out = found.get(None, found.get(stack.modes.index(members)))
        if left_out is None:
            self.remarks[
                f"No chain of the refit without observation {self._seen.label(column)} stayed in the mode of {chain}, "
                "so that score was not replaced. Start the refit from that chain's draws."
            ] = None
            return None
        return refitted_score(left_out, self._included(members, column))

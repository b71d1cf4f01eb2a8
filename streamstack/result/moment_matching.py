"""Moment matching within each mode: its draws, the model's densities at other points, and checks that the two agree."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy.special import expit, log_expit, logit

from ..errors import InputError
from ..stats.moment_matching import is_density_of, matched_score
from ..updater.record import Stack
from ..updater.views import aligned_chains, shares_within
from . import blocks
from .components import Component
from .mixture import Mixture, routes_of
from .observations import Observations, mode_k

_MOST_DRAWS, _FEWEST_DRAWS, _DRAWS_CHECKED = 4000, 100, 200
# The matching holds about this many copies of the draws.
_COPIES = 12


class Posterior(Protocol):
    """A model's densities, on a scale where its parameters are unbounded."""

    # The parameters that are sampled. The others follow from them.
    names: Sequence[str]

    def points(self, params: Mapping[str, np.ndarray]) -> np.ndarray:
        """From (draw, ...) arrays of those parameters to a (draw, dimension) array."""

    def densities(self, points: np.ndarray, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's log posterior density on that scale, and its log-likelihood of these observations together."""


def joined(arrays: Sequence[Any]) -> np.ndarray:
    """(draw, ...) arrays side by side."""
    return np.hstack([np.reshape(values, (len(values), -1)) for values in arrays], dtype=np.float64)


def parted(points: Any, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """The reverse of `joined`, for one point or several."""
    edges = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes.values())]).tolist()
    return {
        name: points[..., edges[at] : edges[at + 1]].reshape((*points.shape[:-1], *shape))
        for at, (name, shape) in enumerate(shapes.items())
    }


@dataclass(frozen=True)
class _Interval:
    lower: float | None = None
    upper: float | None = None

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        if self.lower is not None and self.upper is not None:
            return logit((values - self.lower) / (self.upper - self.lower))
        if self.lower is not None:
            return np.log(values - self.lower)
        return values if self.upper is None else np.log(self.upper - values)

    def bounded(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the log Jacobian up to a constant."""
        if self.lower is not None and self.upper is not None:
            return self.lower + (self.upper - self.lower) * expit(free), log_expit(free) + log_expit(-free)
        if self.lower is not None:
            return self.lower + np.exp(free), free
        return (free, 0 * free) if self.upper is None else (self.upper - np.exp(free), free)


class FunctionPosterior:
    """From a user's functions, which `ss.moment_match` describes."""

    def __init__(self, log_density: Callable, log_lik: Callable, names: Sequence[str], bounds: Any) -> None:
        self.names, self._log_density, self._log_lik = names, log_density, log_lik
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._intervals = dict.fromkeys(names, _Interval())
        if not isinstance(bounds, Mapping | None):
            raise InputError('bounds must be a dict, as in bounds={"sigma": (0, None)}')
        for name, pair in (bounds or {}).items():
            if name not in names or not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError(
                    f"bounds needs a (lower, upper) pair for some of {list(names)}, not {name!r}: {pair!r}"
                )
            self._intervals[name] = _Interval(*(None if one is None or np.isinf(one) else one for one in pair))

    def points(self, params: Mapping[str, np.ndarray]) -> np.ndarray:
        self._shapes = {name: params[name].shape[1:] for name in self.names}
        if whole := [name for name in self.names if params[name].dtype.kind != "f"]:
            raise InputError(f"{whole[0]} is not continuous, so its draws cannot be moved; use ss.refit_loo")
        return joined([self._intervals[name].unbounded(params[name].astype(np.float64)) for name in self.names])

    def densities(self, points: np.ndarray, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = {name: self._intervals[name].bounded(free) for name, free in parted(points, self._shapes).items()}

        def called(label: str, function: Callable, *arguments: int) -> np.ndarray:
            try:  # a function may change its arguments
                values = np.asarray(function({name: pair[0].copy() for name, pair in pairs.items()}, *arguments), float)
            except KeyError as error:
                raise InputError(f"{label} asks for {error}, but gets only the parameters {list(pairs)}") from error
            if values.shape not in ((len(points),), (len(points), 1)):
                raise InputError(
                    f"{label} returned shape {values.shape} for {len(points)} draws; it must give one value for each"
                )
            return values.reshape(-1)

        log_jacobian = joined([pair[1] for pair in pairs.values()]).sum(axis=1)
        log_lik = sum(called("log_lik", self._log_lik, at) for at in observations.tolist())
        return called("log_density", self._log_density) + log_jacobian, np.asarray(log_lik)


class _ModeDraws:
    """Evenly spaced draws of one mode. The earlier halves of all its chains come first."""

    def __init__(self, stack: Stack, members: list[int], posterior: Posterior) -> None:
        chains, memory = aligned_chains(stack)[0], stack.settings.memory
        for entry in (stack.entries[at] for at in members if not stack.entries[at].is_markov):
            raise InputError(f"moment matching needs posterior draws, which {entry.chain.name} lacks; use ss.refit_loo")
        self.members = [at for at in members if not (stack.entries[at].is_stuck or stack.entries[at].repeats)]
        self._mixture = Mixture([Component(chains[at], 1.0) for at in self.members or members], memory=memory)
        names = self._mixture.shared_parameters(list(posterior.names))[0]
        lengths = np.array([part.chain.draws for part in self._mixture.components])
        width = sum(self._mixture.components[0].chain.params[name].size for name in names)
        if (room := memory // (8 * _COPIES * width)) < _FEWEST_DRAWS:
            raise InputError(
                f"memory holds only {room} draws of the {width:,} parameters; raise it, or use ss.refit_loo"
            )
        counts = np.maximum(1, lengths * min(1.0, min(room, _MOST_DRAWS) / lengths.sum())).astype(int)
        picks = [np.arange(count) * length // count for count, length in zip(counts, lengths, strict=True)]
        is_late = np.concatenate([2 * np.arange(count) >= count for count in counts])
        self._routes = routes_of(picks, np.argsort(is_late, kind="stable"))
        gathered = {name: self._mixture.gather(name, self._routes) for name in names}
        self.points = posterior.points({n: one.reshape(-1, *self._mixture.shape_of(n)) for n, one in gathered.items()})
        self.r_eff = float(np.clip(stack.chain_ess[members].sum() / counts.sum(), 1 / counts.sum(), 1.0))
        if not np.isfinite(self.points).all():
            raise InputError("some draws are NaN, or lie on or beyond their bounds; check bounds, or the model")

    def stored_log_lik(self, column: int) -> np.ndarray:
        found = np.empty(len(self.points))
        for part, (draws, rows) in zip(self._mixture.components, self._routes, strict=True):
            assert part.chain.log_lik is not None
            found[rows] = part.chain.log_lik.read(slice(0, part.chain.draws), slice(column, column + 1))[draws, 0]
        return found


class MomentMatcher:
    """A `mending.Rescore`."""

    def __init__(self, stack: Stack, posterior: Posterior) -> None:
        self._stack, self._posterior, self._seen = stack, posterior, Observations.of(stack)
        self._last: tuple[list[int], _ModeDraws] | None = None
        self.remarks: dict[str, None] = {}

    def _densities(self, column: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step = max(2, blocks.block_values(self._stack.settings.memory) // (self._seen.given + points.shape[1]))
        pieces = np.array_split(points, max(1, len(points) // step))
        log_density, log_lik = np.hstack([self._posterior.densities(one, self._seen.members(column)) for one in pieces])
        return log_density, log_lik

    def _check(self, draws: _ModeDraws, column: int) -> None:
        some = slice(None, None, max(1, len(draws.points) // _DRAWS_CHECKED))
        (log_density, found), stored = self._densities(column, draws.points[some]), draws.stored_log_lik(column)[some]
        # Files round the draws, which may move a log-likelihood by a little of its own spread.
        if not np.abs(found - stored).max() <= 0.01 + 0.05 * stored.std() + 1e-3 * np.abs(stored).max():
            worst = int(np.nan_to_num(np.abs(found - stored), nan=np.inf).argmax())
            raise InputError(
                f"the model gives observation {self._seen.label(column)} a log-likelihood of {found[worst]:.6g} at a "
                f"draw where the chains hold {stored[worst]:.6g}; pass the model and data that the chains were fitted "
                "to, with every constant of the log-likelihood"
            )
        if not np.isfinite(log_density).all():
            raise InputError("the log density is not finite at some of the chains' own draws; is it the same model?")
        r_eff = min(1.0, draws.r_eff * some.step)
        if not is_density_of(lambda points: self._densities(column, points)[0], draws.points[some], r_eff):
            self.remarks[
                "The draws do not seem to come from the density that moment matching was given, so its scores may be "
                "wrong. It must be the log prior plus the log-likelihood of all observations, with bounds= for "
                "parameters that are bounded, and the chains must have converged."
            ] = None

    def __call__(self, members: list[int], column: int) -> np.ndarray | None:
        with np.errstate(all="ignore"):  # moved draws may leave the support
            if self._last is None or self._last[0] != members:
                self._last = members, _ModeDraws(self._stack, members, self._posterior)
            draws = self._last[1]
            if not draws.members or len(draws.points) < _FEWEST_DRAWS or np.isinf(draws.stored_log_lik(column)).any():
                return None
            self._check(draws, column)
            score = matched_score(partial(self._densities, column), draws.points, draws.r_eff)
        elpd, _, errors = np.array([loo.table[:3, column] for at in members if (loo := self._stack.entries[at].loo)]).T
        shares = shares_within(self._stack, members)
        old = np.array([shares @ elpd, mode_k(self._stack, members)[column], np.linalg.norm(shares * errors)])
        is_better = np.isfinite(score[0]) and (not score[1] > max(old[1], 0.5) or score[2] < old[2])
        return score if is_better else old  # which stays, with a record of the attempt

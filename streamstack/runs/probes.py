"""The guard that a worker has the user's model: both processes compute its densities at one point."""

import contextlib
import pickle
import socket
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from .protocol import Densities

_POINTS_TRIED = 3
# Relative moves of the point that are a few roundings of single precision. What they change, rounding may change too.
_NUDGES = (1e-6, -1e-6, 5e-7, -5e-7)
_NUDGE_MARGIN = 30
# Besides that, a density may differ by this many nats, and by a share of itself that allows for other hardware.
_NATS = 1e-3
_SHARE_IN_SINGLE, _SHARE_IN_DOUBLE = 1e-3, 1e-7
_NOUNS = {"log_lik": "log-likelihood", "held_out": "held-out log-likelihood", "posterior": "log posterior density"}
_IS_RANDOM = (
    "The log-likelihood is random: it differs between two evaluations at the same point. If the model takes a "
    "minibatch or shuffles its data, the scores are wrong, so give it all observations in a fixed order. If the "
    "likelihood is simulated, its noise makes the leave-one-out scores too low."
)


class OtherModelError(InputError):
    """A worker does not have the model that the user's process has."""


class Probed(ABC):
    """A sampler whose model can be evaluated without running a chain."""

    remarks: tuple[str, ...]

    def refresh(self) -> None:  # noqa: B027 - most derive nothing
        """Renew whatever it has derived from the user's data, which may have changed since it was made."""

    def own_settings(self) -> dict[str, Any]:
        """Those of `library_settings` that it fixes, whatever they now are in the process."""
        return {}

    @abstractmethod
    def probe_point(self, rng: np.random.Generator) -> Any:
        """Any point of the model: an array, or a dict or list of arrays."""

    @abstractmethod
    def density_function(self) -> Callable[[Any], Densities]:
        """From such a point to the model's densities there."""


def off_zero(start: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A probe's point from a starting point. A covariate does not count where its coefficient is 0."""
    if start.dtype.kind != "f":
        return start
    return np.where(start == 0, rng.uniform(0.01, 0.1, start.shape), start).astype(start.dtype)


def _nudged(point: Any, share: float) -> Any:
    if type(point) is dict:
        return {name: _nudged(part, share) for name, part in point.items()}
    if type(point) in (list, tuple):
        return type(point)(_nudged(part, share) for part in point)
    if "float" not in str(getattr(point, "dtype", "")):
        return point
    moved = point + share * point / (1 + abs(point))  # a large value, such as a date, may yet be sharply known
    return np.asarray(moved, point.dtype) if isinstance(point, np.ndarray) else moved


def rounding_slack(function: Callable[[Any], Densities], point: Any, found: Densities) -> dict[str, float]:
    """How far rounding may move the terms of each density that was `found` at the point."""
    slack = dict.fromkeys(found, 0.0)
    for share in _NUDGES:
        with contextlib.suppress(Exception):  # the point may have left its support
            near = _evaluated(function, _nudged(point, share))
            for name in slack:
                moved = np.nan_to_num(abs(1.0 * near[name] - found[name]), nan=0, posinf=0)
                slack[name] = max(slack[name], _NUDGE_MARGIN * float(np.max(moved, initial=0)))
    return slack


def _evaluated(function: Callable[[Any], Densities], point: Any) -> Densities:
    return {name: np.array(values) for name, values in function(point).items()}  # it may use its arrays again


def _unequal(one: np.ndarray, other: np.ndarray, slack: float) -> np.ndarray:
    share = _SHARE_IN_DOUBLE if one.dtype == other.dtype == np.float64 else _SHARE_IN_SINGLE
    return ~np.isclose(one, other, share, _NATS + slack, equal_nan=True)


def _repeatable(first: Densities, second: Densities) -> set[str]:
    alike = [name for name in first if name in second and first[name].shape == second[name].shape]
    return {name for name in alike if not _unequal(first[name], second[name], 0).any()}


@dataclass(frozen=True)
class Probe:
    """What the user's process computed."""

    point: bytes
    densities: Densities
    # For each density that is not random, how far rounding may move its terms.
    slack: dict[str, float]
    # They become warnings of the run's result.
    remarks: tuple[str, ...] = ()

    @classmethod
    def of(cls, sampler: Probed) -> "Probe":
        """A model that fails here may need files or devices of the workers. If it fails there too, they report it."""
        try:
            with warnings.catch_warnings(action="ignore"):
                return cls._taken(sampler)
        except (Exception, SystemExit) as error:
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            remark = (
                f"The workers' model was not compared with the calling process's, where it fails ({cause}). Make sure "
                "that all workers have the same data and settings."
            )
            return cls(b"", {}, {}, (remark,))

    @classmethod
    def _taken(cls, sampler: Probed) -> "Probe":
        import cloudpickle

        function = sampler.density_function()
        for seed in range(_POINTS_TRIED):
            point = sampler.probe_point(np.random.default_rng(seed))
            found = _evaluated(function, point)
            if np.isfinite(found.get("log_lik", np.nan)).all():
                break
        repeatable = _repeatable(found, _evaluated(function, point))
        slack = rounding_slack(function, point, {name: found[name] for name in repeatable})
        is_random = "log_lik" in found and "log_lik" not in slack
        return cls(cloudpickle.dumps(point), found, slack, (_IS_RANDOM,) * is_random)

    def check(self, sampler: Probed) -> None:
        """In a worker. Raises OtherModelError if its model gives other densities."""
        if not self.slack:
            return
        function, point = sampler.density_function(), pickle.loads(self.point)
        found = _evaluated(function, point)
        for name in sorted(self.slack, key=lambda name: (name != "log_lik", name)):
            if difference := self._difference(name, found.get(name)):
                if name in found and name not in _repeatable(found, _evaluated(function, point)):
                    continue  # it is random after all
                raise OtherModelError(
                    f"a worker on {socket.gethostname()} does not have the model of this process: at the same point, "
                    f"the {_NOUNS.get(name, name)} {difference}. The model depends on something that is not sent to "
                    "workers, such as a file, an environment variable or a global random generator, or on code that "
                    "was edited after it was imported. Read or draw such a thing once, before you make the sampler, "
                    "and give the model its value; after an edit, restart Python."
                )

    def _difference(self, name: str, there: np.ndarray | None) -> str | None:
        here = self.densities[name]
        if there is None or there.shape != here.shape:
            return f"has {here.size} terms here and {0 if there is None else there.size} there"
        if not (places := np.flatnonzero(_unequal(there, here, self.slack[name]))).size:
            return None
        which = f"of term {places[0]} " * (here.size > 1)
        return f"{which}is {here.flat[places[0]]:.8g} here and {there.flat[places[0]]:.8g} there"

"""Adapters that store parameters only, and the checks on the function that computes their log-likelihood later."""

import functools
import pickle
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..chains.chain import SPOT_CHECK
from ..chains.settings import OnDemand, Settings
from ..errors import InputError
from ..runs.cluster import pickled
from ..runs.probes import rounding_slack
from .adapter import Adapter

_SPOTS = 16
_COMPARED_AT_A_TIME = 1 << 16
# Two ways to compute a log-likelihood may differ by this much, in nats and again as a share of it.
_ROUNDING_IN_SINGLE, _ROUNDING_IN_DOUBLE = 3e-3, 1e-6
_OTHER_WAYS = "Leave out store_log_lik=False, or give a function of your own with log_lik=ss.OnDemand(...)."


def spots(observations: int) -> np.ndarray:
    """The observations whose log-likelihood each draw keeps. Steps of the golden ratio follow no period of the data."""
    return np.unique((np.arange(_SPOTS) * 0.6180339887498949 % 1 * observations).astype(np.int64))


def pointwise_size(terms: Iterable[int]) -> int:
    """A deterministic of this size would take the room that is saved. `terms` counts each observed variable's."""
    return max(1000, *terms)


def refusal(cause: str) -> InputError:
    return InputError(f"the sampler cannot compute its log-likelihood on demand: {cause}. {_OTHER_WAYS}")


def costly_size(observations: int, parameters: int) -> int:
    """If a draw needs all of an array of this size, then to compute only some observations saves little."""
    return max(1000, observations // 4, 2 * parameters)


def coupling_refusal(operation: str, shape: tuple[int, ...]) -> InputError:
    return refusal(
        f"to score one observation, it would have to compute the whole of an array of shape {shape} at each draw, "
        f"for the operation {operation}"
    )


@dataclass(frozen=True)
class Selection:
    """A model's log-likelihood of chosen observations, and a draw at which it can be compared with the whole."""

    # From (draw, ...) parameters and an array of positions to a (draw, position) array.
    function: Callable[[Mapping[str, np.ndarray], np.ndarray], np.ndarray]
    observations: int
    # The parameters that it takes, at one point, and there the log-likelihood as the chains would have stored it.
    point: Mapping[str, np.ndarray]
    whole: np.ndarray
    # For a model that computes in less than single precision.
    rounding: float = 0.0

    def first_miss(
        self, params: Mapping[str, np.ndarray], index: np.ndarray, found: np.ndarray, expected: np.ndarray
    ) -> tuple[int, float, float] | None:
        """An observation where the function `found` another value than was `expected`, and those two values."""
        usual = _ROUNDING_IN_DOUBLE if found.dtype == expected.dtype == np.float64 else _ROUNDING_IN_SINGLE
        share = max(usual, self.rounding)
        misses = ~np.isclose(found, expected, share, share, equal_nan=True)
        if misses.any():  # large terms that cancel, as a count's factorial does, leave larger errors
            odd = index[misses.any(axis=0)]

            def at(point: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
                return {"log_lik": self.function(point, odd)}

            point = {name: params[name] for name in self.point}
            slack = rounding_slack(at, point, at(point))["log_lik"]
            misses = ~np.isclose(found, expected, share, share + slack, equal_nan=True)
        return next(((index[at], found[draw, at], expected[draw, at]) for draw, at in np.argwhere(misses)), None)

    def check_against_whole(self) -> None:
        """In another order, so that no observation has its usual neighbours."""
        params = {name: np.asarray(values)[np.newaxis] for name, values in self.point.items()}
        # One invalid parameter may void the whole, though the point is no draw.
        order = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(self.whole)))
        for start in range(0, len(order), _COMPARED_AT_A_TIME):
            index = order[start : start + _COMPARED_AT_A_TIME]
            if miss := self.first_miss(params, index, self.function(params, index), self.whole[np.newaxis, index]):
                raise refusal(
                    f"observation {miss[0]} has the log-likelihood {miss[2]:.6g} among all observations, but "
                    f"{miss[1]:.6g} among others. It is random, or it depends on the observations beside it"
                )


class _Checked:
    """At every draw that it computes, it must repeat the few values that the chain itself computed."""

    def __init__(self, sampler: "MayStoreParametersOnly") -> None:
        self._sampler, self.selection = sampler, sampler.selection()
        self._spots = spots(self.selection.observations)
        self.selection.check_against_whole()

    def __call__(self, params: Mapping[str, np.ndarray], index: np.ndarray) -> np.ndarray:
        if SPOT_CHECK not in params:
            raise InputError("on_demand() is for chains that its sampler has made with store_log_lik=False")
        for name, values in self.selection.point.items():
            if params[name].shape[1:] != np.shape(values):
                raise _other_model(f"{name} has the shape {np.shape(values)}, and had {params[name].shape[1:]}")
        found = self.selection.function(params, np.concatenate([index, self._spots]))
        again, stored = found[:, len(index) :], params[SPOT_CHECK]
        if again.shape != stored.shape:
            raise _other_model("it has another number of observations")
        if miss := self.selection.first_miss(params, self._spots, again, stored):
            raise _other_model(f"at one draw, observation {miss[0]} had {miss[2]:.6g}, and now has {miss[1]:.6g}")
        return found[:, : len(index)]

    @functools.cached_property
    def _shipment(self) -> bytes:
        return pickled(self._sampler, "the sampler")

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self._shipment,)


@functools.lru_cache(maxsize=1)
def _rebuilt(shipment: bytes) -> _Checked:
    """A worker compiles the function once for all its tasks."""
    return _Checked(pickle.loads(shipment))


def _other_model(sign: str) -> InputError:
    return InputError(
        f"the log-likelihood on demand is not the one that the chains sampled: {sign}. Either the data or the model "
        "has changed since, or the log-likelihood depends on something that is not among the stored parameters. In "
        "the second case, sample again without store_log_lik=False."
    )


class MayStoreParametersOnly(Adapter):
    stores_log_lik: bool = True

    def set_storing(self, store_log_lik: Any) -> None:
        if not isinstance(store_log_lik, bool | np.bool_):
            raise InputError(f"store_log_lik must be True or False, not {store_log_lik!r}")
        if not store_log_lik:  # otherwise its fingerprint stays that of earlier releases
            self.stores_log_lik = False

    def stored(self, log_lik: Any, params: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """What a draw keeps of these."""
        if self.stores_log_lik:
            return log_lik, params
        return None, {**params, SPOT_CHECK: log_lik[spots(len(log_lik))]}

    @abstractmethod
    def selection(self) -> Selection:
        """For the data as they now are. Raises a `refusal` if the model does not allow it."""

    def on_demand(self) -> OnDemand:
        """The log-likelihood of chains that were made with `store_log_lik=False`, for the option `log_lik`."""
        function = _Checked(self)
        return OnDemand(function, function.selection.observations, index="array")


def with_log_lik_of(sampler: Any, settings: Settings) -> Settings:
    """The options of a run of this sampler."""
    if not isinstance(sampler, MayStoreParametersOnly):
        return settings
    if sampler.stores_log_lik and isinstance(settings.log_lik, OnDemand) and settings.subsample:
        warnings.warn(
            "The sampler stores the log-likelihood of every observation at every draw, though this run computes it on "
            "demand. Make the sampler with store_log_lik=False to save that room and time.",
            stacklevel=4,
        )
    if sampler.stores_log_lik or settings.log_lik is not None:
        return settings
    return replace(settings, log_lik=sampler.on_demand())

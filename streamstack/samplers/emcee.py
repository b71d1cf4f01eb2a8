"""emcee: one ensemble is one chain, since its walkers depend on each other."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamstack_storage.draws import Block

from ..errors import InputError, require
from ..runs.probes import Probed
from ..runs.protocol import Densities, Report, RunningChain, State
from ..stats import checks
from .adapter import Adapter, StepCounter

# The model is evaluated at so many walkers of a checkpoint.
_WALKERS_COMPARED = 2


@dataclass(frozen=True)
class _Blob:
    """emcee stacks blobs into one array, which fails where some are missing or differ in shape. It leaves this be."""

    log_lik: np.ndarray | None


def _with_blob(found: Any) -> tuple[Any, _Blob]:
    """From what `log_prob` returned for one position."""
    density, *blobs = found if isinstance(found, tuple | list) else np.atleast_1d(found)
    if not np.all(np.isfinite(density)):  # outside the prior; emcee itself reports a NaN
        return density, _Blob(None)
    # A list or an array may hold the terms one by one, after the density.
    flat = len(blobs) > 1 and not isinstance(found, tuple) and np.ndim(blobs[0]) == 0
    log_lik = np.array(blobs if flat else blobs[0] if blobs else None, float)
    if not log_lik.ndim:
        raise InputError(
            "log_prob must return (log density, log_lik), where log_lik has one value for each observation; "
            f"it returned {'a single number in the place of log_lik' if blobs else 'no blob'}"
        )
    return density, _Blob(log_lik.ravel())


def _wrapped(log_prob: Callable[..., Any], vectorized: bool, /, *args: Any, **kwargs: Any) -> Any:
    found = log_prob(*args, **kwargs)
    return list(map(_with_blob, found)) if vectorized else _with_blob(found)


def _block(state: Any, names: Sequence[str] | None) -> Block:
    """A walker that started outside the prior gives no draws until it has found its way in."""
    inside = np.isfinite(state.log_prob)
    if not inside.any():
        raise InputError("log_prob is -inf for every walker; init(rng) must start them where the prior has mass")
    coords = state.coords[inside]  # a copy, as it must be: emcee reuses its arrays
    params = dict(zip(names, coords.T, strict=True)) if names else {"theta": coords}
    return Block(np.array([blob.log_lik for blob in state.blobs[inside]]), {**params, "lp__": state.log_prob[inside]})


def _densities(log_prob: np.ndarray, log_liks: Sequence[np.ndarray | None]) -> Densities:
    inside = [one for one in log_liks if one is not None]
    return {"posterior": log_prob, **({"log_lik": inside[0]} if inside else {})}


def _compared(log_prob: np.ndarray) -> np.ndarray:
    return np.argsort(-log_prob, kind="stable")[:_WALKERS_COMPARED]


class _Chain(RunningChain):
    def __init__(self, sampler: "_Sampler", rng: np.random.Generator, saved: State | None, report: Report) -> None:
        import emcee

        self._sampler, self._counter = sampler, StepCounter(sampler.warmup, saved, report)
        # The positions in the second half of the warm-up, until they have given the thinning.
        self._path: list[np.ndarray] = saved["path"] if saved else []
        self._thin: int | None = saved["thin"] if saved else sampler.thin
        if saved:
            blobs = np.array([_Blob(log_lik) for log_lik in saved["log_lik"]], object)
            self._walkers = emcee.State(saved["coords"], saved["log_prob"], blobs, saved["random"])
        else:
            start = checks.matrix(sampler.init(rng), "init(rng)", "walker, parameter")
            self._walkers = emcee.State(start, random_state=np.random.RandomState(rng.integers(2**32)).get_state())
        ensemble = sampler.ensemble(self._walkers.coords)
        self._steps = ensemble.sample(self._walkers, iterations=None, store=False, skip_initial_state_check=bool(saved))

    def step(self) -> Block | None:
        self._walkers = next(self._steps)
        if self._counter.warm_up_left:
            self._learn_thinning()
            return None
        return _block(self._walkers, self._sampler.names) if self._counter.count(self._thin or 1) else None

    def _learn_thinning(self) -> None:
        import emcee

        if not self._thin and self._counter.warm_up_done >= self._sampler.warmup // 2:
            self._path.append(self._walkers.coords.copy())
        self._counter.count_warm_up()
        if not (self._thin or self._counter.warm_up_left):
            times = emcee.autocorr.integrated_time(np.array(self._path), tol=0)
            self._thin, self._path = max(1, math.ceil(np.nan_to_num(times, nan=1).max())), []

    def state(self) -> State:
        walkers = self._walkers
        return {
            "coords": walkers.coords,
            "log_prob": walkers.log_prob,
            "log_lik": [blob.log_lik for blob in walkers.blobs],
            "random": walkers.random_state,
            "path": self._path,
            "thin": self._thin,
            **self._counter.state(),
        }

    def densities(self) -> Densities:
        rows = _compared(self._walkers.log_prob)
        return _densities(self._walkers.log_prob[rows], [blob.log_lik for blob in self._walkers.blobs[rows]])


@dataclass(eq=False, repr=False)
class _Sampler(Adapter, Probed):
    state_format = "emcee"

    log_prob: Callable[..., Any]
    init: Callable[[np.random.Generator], Any]
    names: Sequence[str] | None
    warmup: int
    thin: int | None
    options: dict[str, Any]

    def ensemble(self, coords: np.ndarray) -> Any:
        import emcee

        if self.names is not None and len(self.names) != coords.shape[1]:
            raise InputError(f"there are {len(self.names)} names for {coords.shape[1]} parameters")
        function = functools.partial(_wrapped, self.log_prob, self.options.get("vectorize", False))
        return emcee.EnsembleSampler(*coords.shape, function, **self.options | {"blobs_dtype": object})

    def start(self, rng: np.random.Generator, state: State | None, report: Report) -> RunningChain:
        return _Chain(self, rng, state, report)

    def settings(self) -> dict[str, Any]:
        return {"warmup": self.warmup, "thin": self.thin}

    def densities(self, rng: np.random.Generator, state: State) -> Densities:
        return self._densities_of(state["coords"], _compared(state["log_prob"]))

    def _densities_of(self, coords: np.ndarray, rows: Any = slice(_WALKERS_COMPARED)) -> Densities:
        log_prob, blobs = self.ensemble(coords).compute_log_prob(coords[rows])
        return _densities(log_prob, [blob.log_lik for blob in blobs])

    def probe_point(self, rng: np.random.Generator) -> np.ndarray:
        return rng.permutation(np.asarray(self.init(rng), float))

    def density_function(self) -> Callable[[Any], Densities]:
        return self._densities_of


def emcee_sampler(
    log_prob: Callable[..., Any],
    init: Callable[[np.random.Generator], Any],
    *,
    names: Sequence[str] | None = None,
    warmup: int = 500,
    thin: int | None = None,
    **ensemble_options: Any,
) -> _Sampler:
    """A sampler whose draws are an ensemble's walkers, at every `thin`-th step.

    Parameters
    ----------
    log_prob : callable
        `log_prob(theta)` returns the log density and, as its first blob, the (observation,) log-likelihood.
        Outside the prior it may return `-inf` with any blob, or with none.
    init : callable
        `init(rng)` gives a (walker, parameter) array.
    names : list of str, optional
        The parameters' names.
    warmup : int
    thin : int, optional
        By default, the autocorrelation time in the warm-up's second half: with walkers interleaved, R-hat and ESS
        could not see it.
    **ensemble_options
        They go to `emcee.EnsembleSampler`.

    Returns
    -------
    sampler
        For `run`, or for `ChainWriter.record`.
    """
    require("emcee", "emcee")
    warmup = checks.whole_number(warmup, "warmup", 0 if thin else 20)
    thin = None if thin is None else checks.whole_number(thin, "thin", 1)
    return _Sampler(log_prob, init, names, warmup, thin, ensemble_options)

"""PyTorch: a training loop with a stochastic-gradient sampler, such as SGLD, is one chain."""

import contextlib
import copy
import math
import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np

from ..chains.chain import SPOT_CHECK
from ..errors import InputError, require
from ..runs.generators import takes_state
from ..runs.protocol import Densities, Report, RunningChain, State
from ..stats import checks
from .adapter import StepCounter
from .on_demand import MayStoreParametersOnly, Selection, refusal, spots
from .torch_batches import check_loader, first_terms, read
from .torch_loop import Loop, load_values, module_values
from .torch_order import Reading
from .torch_selection import Rows, torch_selection
from .torch_weights import stored_weights

# A checkpoint between two draws is scored on no more than these, since a whole pass may take long.
_OBSERVATIONS_BETWEEN_DRAWS = 1000
_LOADERS = {"log_lik": "loader", "held_out": "held_out loader"}


class _Chain(RunningChain):
    def __init__(self, sampler: "_Sampler", rng: np.random.Generator, saved: State | None, report: Report) -> None:
        self._sampler, self._counter = sampler, StepCounter(sampler.warmup, saved, report)
        # Before the loop can shuffle anything, so that all chains are held to one order.
        loaders = sampler.loaders()
        self._rows = None if sampler.stores_log_lik else Rows(loaders.pop("log_lik"), sampler.log_lik)
        self._readings = {name: read(loader) for name, loader in loaders.items()}
        self._loop = Loop(sampler.train, sampler.state_is_users, rng, saved)
        self._pieces: list[dict[str, np.ndarray]] = saved["pieces"] if saved else []
        # What the loop last yielded, and its densities if it was a draw.
        self._module: Any = None
        self._densities: Densities = {}

    def step(self) -> tuple[np.ndarray | None, dict[str, Any], np.ndarray | None] | None:
        sampler, module = self._sampler, next(self._loop)
        self._module, self._densities = module, {}
        if module is None and sampler.state_is_users:
            return None
        if not self._counter.count(sampler.thin):
            return None
        found = sampler.densities_of(module, True, self._readings)
        self._densities = {} if self._rows else found
        norm = math.hypot(*(float(weights.detach().float().norm()) for weights in module.parameters()))
        if sampler.weights_every and not self._pieces:
            self._pieces = stored_weights(module, sampler.weights_every)
        weights = self._pieces.pop(0) if self._pieces else {}
        check = {SPOT_CHECK: self._rows.log_lik(module, spots(self._rows.observations))} if self._rows else {}
        return found.get("log_lik"), {"weight_norm": norm, **weights, **check}, found.get("held_out")

    def state(self) -> State:
        own = {"pieces": self._pieces, **self._counter.state()}
        return {**self._loop.state(), **own, "module": module_values(self._module), "is_draw": bool(self._densities)}

    def densities(self) -> Densities:
        return self._densities or ({} if self._module is None else self._sampler.densities_of(self._module, False))


@dataclass(eq=False, repr=False)
class _Sampler(MayStoreParametersOnly):
    # The prior is somewhere in the user's loop.
    knows_prior = False

    train: Callable[..., Iterator[Any]]
    loader: Any
    log_lik: Callable[[Any, Any], Any]
    held_out: Any
    warmup: int
    thin: int
    weights_every: int | None

    def __post_init__(self) -> None:
        if takes_state(self.train, 0):
            self.state_format, self.state_is_users = "torch", True
        self._first_orders = [list(one) if isinstance(one, list) else None for one in (self.loader, self.held_out)]

    def definition(self) -> Any:
        fields = replace(self)
        del fields._first_orders  # noqa: SLF001 - it would set the fingerprint apart from those in earlier stores
        return fields

    def loaders(self) -> dict[str, Any]:
        """A list whose batches were only shuffled is read in the order that it was given in."""
        found = {}
        for name, now, first in zip(_LOADERS, (self.loader, self.held_out), self._first_orders, strict=True):
            if now is not None:
                found[name] = first if first and sorted(map(id, first)) == sorted(map(id, now)) else now
        return found

    def start(self, rng: np.random.Generator, state: State | None, report: Report) -> RunningChain:
        return _Chain(self, rng, state, report)

    def settings(self) -> dict[str, Any]:
        return {"warmup": self.warmup, "thin": self.thin, "weights_every": self.weights_every}

    def densities_of(self, module: Any, is_draw: bool, expected: dict[str, Reading] | None = None) -> Densities:
        """With `expected`, only of those loaders, which must be read as they were."""
        found, most = {}, math.inf if is_draw else _OBSERVATIONS_BETWEEN_DRAWS
        for name, loader in self.loaders().items():
            if expected is None or name in expected:
                found[name] = first_terms(module, loader, self.log_lik, most, reading := Reading())
                if expected:
                    reading.check_against(expected[name], _LOADERS[name])
        return found

    def first_module(self, rng: np.random.Generator, state: State | None) -> Any:
        """Only the loop can make a module, so this costs one of its steps. None if the loop has ended."""
        loop, module = Loop(self.train, self.state_is_users, rng, state), None
        with contextlib.suppress(StopIteration):
            while (module := next(loop)) is None and self.state_is_users:
                pass
        return module

    def selection(self) -> Selection:
        twin = pickle.loads(cloudpickle.dumps(self))  # the loop may change what it holds, such as its data
        if (module := twin.first_module(np.random.default_rng(0), None)) is None:
            raise refusal("train() yields no module")
        return torch_selection(copy.deepcopy(module), self.loader, self.log_lik)

    def densities(self, rng: np.random.Generator, state: State) -> Densities:
        values = copy.deepcopy(state["module"])  # the loop may train the state's own tensors
        if (module := self.first_module(rng, state)) is None:
            return {}
        load_values(module, values)
        return self.densities_of(module, state["is_draw"])


def torch_sampler(
    train: Callable[..., Iterator[Any]],
    loader: Iterable[Any],
    log_lik: Callable[[Any, Any], Any],
    *,
    held_out: Iterable[Any] | None = None,
    warmup: int = 0,
    thin: int = 1,
    weights_every: int | None = None,
    store_log_lik: bool = True,
) -> _Sampler:
    """A sampler from a PyTorch training loop that uses a stochastic-gradient sampler, such as SGLD.

    Parameters
    ----------
    train : callable
        `train()` is one chain. It makes a new module, trains it, and yields it whenever it holds a draw, as after each
        epoch. It need not seed anything, since each chain has its own global random state. `train(state)` keeps its
        module's and optimizer's state dicts in the dict `state`, and can then be continued from a checkpoint.
    loader, log_lik
        The training data, and `log_lik(module, batch)`, which returns a (batch size,) tensor. See `torch_log_lik`.
    held_out : DataLoader, or a list of batches, optional
        Held-out data, whose log-likelihood is stored too.
    warmup : int
        How many of the first yields to pass over. `run` finds the burn-in itself, so none are needed.
    thin : int
        Every `thin`-th yield is a draw.
    weights_every : int, optional
        Store the module's weights for one draw in this many; `torch_modules` loads them. By default none are stored.
    store_log_lik : bool
        If False, draws hold the weights only. `run` then computes the log-likelihood on demand, and the sampler's
        `on_demand()` gives the same function for other calls.

    Returns
    -------
    sampler
        For `run`, or for `ChainWriter.record`.
    """
    torch = require("torch", "torch")
    if not callable(train) or isinstance(train, torch.nn.Module):
        raise InputError(
            "train must be a function that makes a module and yields it after each epoch; pass it uncalled"
        )
    check_loader(loader, "loader")
    if held_out is not None:
        check_loader(held_out, "held_out")
    if weights_every is not None:
        checks.whole_number(weights_every, "weights_every", 1)
    warmup, thin = checks.whole_number(warmup, "warmup", 0), checks.whole_number(thin, "thin", 1)
    sampler = _Sampler(train, loader, log_lik, held_out, warmup, thin, weights_every)
    sampler.set_storing(store_log_lik)
    if not store_log_lik:
        if weights_every not in (None, 1):
            raise InputError("store_log_lik=False needs every draw's weights; leave out weights_every, and use thin")
        Rows(loader, log_lik)  # refuses a loader that cannot serve
        sampler.weights_every = 1
    return sampler

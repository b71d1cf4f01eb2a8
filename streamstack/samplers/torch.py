"""PyTorch: a training loop with a stochastic-gradient sampler, such as SGLD, is one chain."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError, require
from ..runs.generators import takes_state
from ..runs.protocol import Densities, Report, RunningChain, State
from ..stats import checks
from .adapter import Adapter, StepCounter
from .torch_batches import check_loader, first_terms, read
from .torch_loop import Loop, load_values, module_values
from .torch_order import Reading
from .torch_weights import stored_weights

# A checkpoint between two draws is scored on no more than these, since a whole pass may take long.
_OBSERVATIONS_BETWEEN_DRAWS = 1000
_LOADERS = {"log_lik": "loader", "held_out": "held_out loader"}


class _Chain(RunningChain):
    def __init__(self, sampler: "_Sampler", rng: np.random.Generator, saved: State | None, report: Report) -> None:
        self._sampler, self._counter = sampler, StepCounter(sampler.warmup, saved, report)
        # Before the loop can shuffle anything, so that all chains are held to one order.
        self._readings = {name: read(loader) for name, loader in sampler.loaders().items()}
        self._loop = Loop(sampler.train, sampler.state_is_users, rng, saved)
        self._pieces: list[dict[str, np.ndarray]] = saved["pieces"] if saved else []
        # What the loop last yielded, and its densities if it was a draw.
        self._module: Any = None
        self._densities: Densities = {}

    def step(self) -> tuple[np.ndarray, dict[str, Any], np.ndarray | None] | None:
        sampler, module = self._sampler, next(self._loop)
        self._module, self._densities = module, {}
        if module is None and sampler.state_is_users:
            return None
        if not self._counter.count(sampler.thin):
            return None
        self._densities = found = sampler.densities_of(module, True, self._readings)
        norm = math.hypot(*(float(weights.detach().float().norm()) for weights in module.parameters()))
        if sampler.weights_every and not self._pieces:
            self._pieces = stored_weights(module, sampler.weights_every)
        weights = self._pieces.pop(0) if self._pieces else {}
        return found["log_lik"], {"weight_norm": norm, **weights}, found.get("held_out")

    def state(self) -> State:
        own = {"pieces": self._pieces, **self._counter.state()}
        return {**self._loop.state(), **own, "module": module_values(self._module), "is_draw": bool(self._densities)}

    def densities(self) -> Densities:
        return self._densities or ({} if self._module is None else self._sampler.densities_of(self._module, False))


@dataclass(eq=False, repr=False)
class _Sampler(Adapter):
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
        found, most = {}, math.inf if is_draw else _OBSERVATIONS_BETWEEN_DRAWS
        for name, loader in self.loaders().items():
            found[name] = first_terms(module, loader, self.log_lik, most, reading := Reading())
            if expected:
                reading.check_against(expected[name], _LOADERS[name])
        return found

    def densities(self, rng: np.random.Generator, state: State) -> Densities:
        """Only the loop can make a module, so this costs one of its steps."""
        values = copy.deepcopy(state["module"])  # the loop may train the state's own tensors
        loop, module = Loop(self.train, True, rng, state), None
        try:
            while module is None:
                module = next(loop)
        except StopIteration:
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
    return _Sampler(train, loader, log_lik, held_out, warmup, thin, weights_every)

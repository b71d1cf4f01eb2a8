"""Functions of the parameters as further parameters. They are computed as they are read, and never stored."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..chains.chain import Chain
from ..chains.parameters import Values
from ..errors import InputError
from ..updater.record import Stack
from ..updater.views import aligned_chains, with_chains
from .blocks import Function, in_steps

_TRIAL_DRAWS = 7


class Derived:
    """One function's values in one chain, as a source of `Values`."""

    def __init__(self, name: str, function: Function, chain: Chain, memory: int) -> None:
        self._name, self.function, self._chain, self._memory = name, function, chain, memory
        trial = self._computed(0, min(chain.draws, _TRIAL_DRAWS))
        self.shape = (chain.draws, *trial.shape[1:])
        if trial.dtype.kind not in "biufc":
            raise InputError(f"the function for {name} must return numbers, not {trial.dtype}")

    def _computed(self, start: int, stop: int) -> np.ndarray:
        try:
            blocks = [values for _, values in in_steps(self.function, self._chain.window(start, stop), self._memory)]
        except Exception as error:
            error.add_note(f"This happened in the function for {self._name}.")
            raise
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self._chain.draws)
        # squeeze() breaks a lone draw, so the function gets two.
        first = max(0, min(start, self._chain.draws - 2))
        return self._computed(first, min(self._chain.draws, max(stop, first + 2)))[start - first : stop - first]


def _check_draw_by_draw(name: str, values: Values) -> None:
    """Values such as `x - x.mean()`, or random ones, would change from one reading to the next."""
    few, more = values.read(slice(2, 4)).copy(), values.read(slice(0, _TRIAL_DRAWS))[2:4]
    scale = np.abs(np.where(np.isfinite(more), more, 0) * 1.0).max(initial=0.0)
    if few.shape != more.shape or not np.allclose(few, more, rtol=1e-4, atol=1e-5 * scale, equal_nan=True):
        raise InputError(
            f"the function for {name} gives a draw different values in different calls. Each value must depend on "
            "its own draw alone, so take no mean or sum over the first axis. For random outcomes, use result.predict"
        )


def _with_function(chain: Chain, name: str, function: Function, memory: int) -> Chain:
    return replace(chain, params={**chain.params, name: Values.of(Derived(name, function, chain, memory))})


def derived(stack: Stack, functions: Mapping[str, Function]) -> Stack:
    if not functions:
        raise InputError('derive needs a named function, as in derive(rate=lambda params: 1 / params["period"])')
    chains = aligned_chains(stack)[0]
    for name, function in functions.items():
        if not callable(function):
            raise InputError(f"{name} must be a function of the parameters, not {type(function).__name__}")
        if any(name in chain.params for chain in chains.values()):
            raise InputError(f"there is a parameter {name!r} already; give the derived one another name")
        chains = {at: _with_function(chain, name, function, stack.settings.memory) for at, chain in chains.items()}
        _check_draw_by_draw(name, max(chains.values(), key=lambda chain: chain.draws).params[name])
    return with_chains(stack, chains)


def derived_again(stack: Stack) -> Stack:
    """After other parameters have changed, as by relabelling, the derived ones follow their new values."""
    chains = {at: stack.entries[at].chain for at in stack.scoring.scored}
    for at in chains:
        for name, values in chains[at].params.items():
            if isinstance(values.source, Derived):
                chains[at] = _with_function(chains[at], name, values.source.function, stack.settings.memory)
    return with_chains(stack, chains)

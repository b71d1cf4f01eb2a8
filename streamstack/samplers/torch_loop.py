"""A user's PyTorch training loop, with random numbers of its own and the state that it keeps."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from ..runs.generators import call_with_state
from ..runs.packing import state_checksum
from ..runs.protocol import State
from .torch_state import chain_state


class _WatchedState(dict[Any, Any]):
    """Tells when the loop first takes weights, or anything else but a number or text, out of its state."""

    on_load: Callable[[], None] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self.items()),)  # the loop may copy or save it

    def _handed_out(self, value: Any) -> Any:
        if self.on_load and not (value is None or np.isscalar(value)):
            self.on_load()
        return value

    def __getitem__(self, key: Any) -> Any:
        return self._handed_out(super().__getitem__(key))

    def get(self, *arguments: Any) -> Any:
        return self._handed_out(super().get(*arguments))

    def setdefault(self, *arguments: Any) -> Any:
        return self._handed_out(super().setdefault(*arguments))

    def pop(self, *arguments: Any) -> Any:
        return self._handed_out(super().pop(*arguments))

    def items(self) -> Any:
        return self._handed_out(super().items())

    def values(self) -> Any:
        return self._handed_out(super().values())


class Loop:
    """A continued loop builds its module from the same random numbers as at first, since that takes some of them.

    It gets its saved random state at the moment when it loads its weights.
    """

    def __init__(self, train: Callable[..., Any], has_state: bool, rng: np.random.Generator, saved: State | None):
        self._random, self._state = chain_state(rng), _WatchedState(saved["state"] if saved else {})
        self._saved_random = saved and saved["random"]
        self._restored = saved and state_checksum({"state": saved["state"], "random": saved["random"]})
        self._state.on_load = self._restore_random
        with self._random.in_use():
            self._loop = call_with_state(train, state=self._state) if has_state else train()
        if not isinstance(self._loop, Iterator):
            kind = type(self._loop).__name__
            raise InputError(f"train() must yield the module after each epoch, but it returned {kind}")

    def _restore_random(self) -> None:
        self._state.on_load = None
        if self._saved_random:
            self._random.restore(self._saved_random)

    def __next__(self) -> Any:
        with self._random.in_use():
            module = next(self._loop)
            if self._state.on_load:
                self._restore_random()
        restored, self._restored = self._restored, None
        # A loop that yields before it trains begins with the draw at which it was saved.
        return next(self) if restored is not None and state_checksum(self.state()) == restored else module

    def state(self) -> State:
        return {"state": dict(dict.items(self._state)), "random": self._random.saved()}


def module_values(module: Any) -> dict[str, Any]:
    """All that a module's output may depend on and that training may change, with no copy."""
    import torch

    values = {}
    for prefix, part in module.named_modules() if isinstance(module, torch.nn.Module) else ():
        own = {name: one for name, one in vars(part).items() if not name.startswith("_") and name != "training"}
        own |= dict(part.named_parameters(recurse=False)) | dict(part.named_buffers(recurse=False))
        for name, value in own.items():
            if isinstance(value, torch.Tensor) and value.layout is torch.strided and not value.is_quantized:
                values[f"{prefix}.{name}"] = value.detach()
            elif type(value) in (bool, int, float) or (type(value) is np.ndarray and value.dtype.kind in "biuf"):
                values[f"{prefix}.{name}"] = value
    return values


def load_values(module: Any, values: dict[str, Any]) -> None:
    import torch

    for path, value in values.items():
        prefix, _, name = path.rpartition(".")
        part = module.get_submodule(prefix)
        if isinstance(present := getattr(part, name, None), torch.Tensor) and isinstance(value, torch.Tensor):
            present.data = value.to(present.device)
        else:
            setattr(part, name, value)

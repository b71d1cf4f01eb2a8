"""What PyTorch and Pyro share: their random state is global, though the chains of a process are threads."""

import contextlib
import random
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

# It also guards Pyro's one global stack of handlers.
_GLOBAL_STATE = threading.RLock()


class RandomState:
    """A state of the global generators of PyTorch, NumPy and Python, which is theirs only while it is in use."""

    def __init__(self, seed: int, devices: Iterable[Any] = ()) -> None:
        import torch

        self._states: dict[Any, Any] = {
            "python": random.Random(seed).getstate(),
            "numpy": np.random.RandomState([seed % 2**32, seed >> 32]).get_state(),
        }
        for device in (torch.device("cpu"), *devices):
            self._states[device] = torch.Generator(device).manual_seed(seed).get_state()

    def saved(self) -> dict[str, Any]:
        """Not while it is in use."""
        return {str(source): state for source, state in self._states.items()}

    def restore(self, saved: dict[str, Any]) -> None:
        """Only while it is in use. A device that this machine lacks is passed over."""
        for source in self._states:
            if str(source) in saved:
                _swap(source, saved[str(source)])

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        with _GLOBAL_STATE:
            outer = {source: _swap(source, state) for source, state in self._states.items()}
            try:
                yield
            finally:
                self._states = {source: _swap(source, state) for source, state in outer.items()}


def _swap(source: Any, state: Any) -> Any:
    import torch

    if source == "python":
        before = random.getstate()
        random.setstate(state)
    elif source == "numpy":
        before = np.random.get_state()  # type: ignore[assignment]
        np.random.set_state(state)
    elif source.type == "cpu":
        before = torch.get_rng_state()
        torch.set_rng_state(state)
    else:
        before = torch.get_device_module(source).get_rng_state(source)
        torch.get_device_module(source).set_rng_state(state, source)
    return before


def chain_state(rng: np.random.Generator) -> RandomState:
    """For a chain that may use any device, since we cannot know which before it starts."""
    import torch

    kind = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    devices = [torch.device(kind.type, index) for index in range(torch.accelerator.device_count())] if kind else []
    return RandomState(int(rng.integers(2**63)), devices)


def as_numpy(tensor: Any) -> np.ndarray:
    """A copy, since samplers change tensors in place. NumPy lacks some of PyTorch's narrow types."""
    narrow = tensor.is_floating_point() and tensor.element_size() < 4
    return (tensor.float() if narrow else tensor).detach().cpu().numpy().copy()

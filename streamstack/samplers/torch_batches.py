"""The pointwise log-likelihood of a PyTorch module, computed a batch at a time."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..errors import InputError, require
from .torch_state import RandomState, as_numpy


def _in_order(loader: Any) -> Any:
    """The loader's observations, each once and in the data set's order. None if we cannot tell what they are."""
    from torch.utils import data

    if isinstance(loader, list | tuple):
        return loader
    if type(loader) is not data.DataLoader or isinstance(loader.dataset, data.IterableDataset):
        return None
    batches = loader.batch_sampler
    if batches is not None and type(batches) is not data.BatchSampler:
        return None
    sampler = loader.sampler if batches is None else batches.sampler
    if isinstance(sampler, data.SequentialSampler | data.RandomSampler):
        rows: Any = range(len(sampler.data_source))
    elif isinstance(sampler, data.WeightedRandomSampler | data.DistributedSampler):
        rows = range(len(loader.dataset))
    elif isinstance(sampler, data.SubsetRandomSampler):
        rows = sorted(map(int, sampler.indices))
    else:
        return None
    passed_on = ("num_workers", "collate_fn", "pin_memory", "worker_init_fn", "multiprocessing_context")
    options = {name: getattr(loader, name) for name in passed_on}
    return data.DataLoader(loader.dataset, batches and batches.batch_size, sampler=rows, **options)


def _moved(batch: Any, device: Any) -> Any:
    if hasattr(batch, "to"):
        return batch.to(device)
    if isinstance(batch, Mapping):
        return {name: _moved(part, device) for name, part in batch.items()}
    if isinstance(batch, list | tuple):
        parts = [_moved(part, device) for part in batch]
        return type(batch)(*parts) if hasattr(batch, "_fields") else type(batch)(parts)
    return batch


@contextlib.contextmanager
def _evaluating(module: Any) -> Iterator[None]:
    """A module may have parts in either mode, as when its batch norms are frozen."""
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, training in modes:  # parents come first, and set their children too
            part.train(training)


def _terms(values: Any) -> np.ndarray:
    if not hasattr(values, "detach"):
        raise InputError(f"log_lik(module, batch) must return a tensor, not {type(values).__name__}")
    if not values.ndim or values.shape[1:].numel() != 1:
        remedy = "sum over the other axes, or flatten them" if values.ndim else 'use reduction="none"'
        raise InputError(
            "log_lik(module, batch) must return one value for each observation of the batch, but it returned shape "
            f"{tuple(values.shape)}; {remedy}"
        )
    return as_numpy(values).ravel()


def check_loader(loader: Any, name: str) -> None:
    if not isinstance(loader, Iterable) or isinstance(loader, Iterator) or hasattr(loader, "shape"):
        raise InputError(f"{name} must be a DataLoader or a list of batches, which can be read again for each draw")


def torch_log_lik(module: Any, loader: Iterable[Any], log_lik: Callable[[Any, Any], Any]) -> np.ndarray:
    """The pointwise log-likelihood of a PyTorch module, for `ChainWriter.append`.

    It is computed without gradients, in evaluation mode and on the module's device. The module's mode and the global
    random state are left as they were.

    Parameters
    ----------
    module : torch.nn.Module
    loader : DataLoader, or a list of batches
        It may be the loader that you train with. Its data are read once each and in order, even if it shuffles them.
    log_lik : callable
        `log_lik(module, batch)` returns a (batch size,) tensor.

    Returns
    -------
    (observation,) array
    """
    return first_terms(module, loader, log_lik, math.inf)


def first_terms(module: Any, loader: Iterable[Any], log_lik: Callable[[Any, Any], Any], most: float) -> np.ndarray:
    """`torch_log_lik` of at most so many observations."""
    torch = require("torch", "torch")
    if not isinstance(module, torch.nn.Module):
        raise InputError(f"the module must be a torch.nn.Module, not {type(module).__name__}")
    check_loader(loader, "loader")
    first = next(itertools.chain(module.parameters(), module.buffers()), None)
    device = torch.device("cpu") if first is None else first.device

    def terms(batches: Iterable[Any], wanted: float) -> list[np.ndarray]:
        parts: list[np.ndarray] = []
        # With one seed, a data set that augments or shuffles itself gives the same observations for every draw.
        with RandomState(0, [device]).in_use(), torch.no_grad(), _evaluating(module):
            for batch in batches:
                parts.append(_terms(log_lik(module, _moved(batch, device))))
                if (wanted := wanted - len(parts[-1])) <= 0:
                    break
        return parts

    ordered = _in_order(loader)
    found = terms(loader if ordered is None else ordered, most)
    if not found:
        raise InputError("the loader gave no batch, so there is no observation to score")
    if ordered is None:
        again = terms(loader, 1)
        if not again or again[0].shape != found[0].shape or not np.allclose(again[0], found[0], 1e-3, 1e-5, True):
            raise InputError(
                "the loader gives its observations in another order each time, so they cannot be followed from draw "
                "to draw; pass one that does not shuffle, such as DataLoader(dataset, batch_size=256)"
            )
    return np.concatenate(found)[: None if most == math.inf else int(most)]

"""The pointwise log-likelihood of a PyTorch module, computed a batch at a time."""

import contextlib
import copy
import itertools
import math
import numbers
import warnings
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..errors import InputError, require
from .torch_order import Reading, order_error
from .torch_state import RandomState, as_numpy

# For each module that `torch_log_lik` has scored, its last few loaders and what they gave.
_READINGS: weakref.WeakKeyDictionary[Any, list[tuple[Any, Reading]]] = weakref.WeakKeyDictionary()
_LOADERS_KEPT = 4


def in_order(loader: Any) -> Any:
    """The loader's observations, each once and in the data set's order. None if we cannot tell what they are."""
    from torch.utils import data

    if isinstance(loader, list | tuple):
        return loader
    if type(loader) is not data.DataLoader or isinstance(loader.dataset, data.IterableDataset):
        return None
    batches = loader.batch_sampler
    if batches is not None and type(batches) is not data.BatchSampler:
        if not hasattr(batches, "set_epoch") or not (listed := _one_epoch(batches)):
            return None
        return _of_rows(loader, _sorted_rows(itertools.chain(*listed)), int(np.median(list(map(len, listed)))))
    if batches is None and type(loader.sampler) is data.BatchSampler:  # the data set takes a batch of rows at once
        rows = _rows_of(loader.sampler.sampler, loader.dataset)
        return _of_rows(loader, rows and data.BatchSampler(rows, loader.sampler.batch_size, False), None)
    rows = _rows_of(loader.sampler if batches is None else batches.sampler, loader.dataset)
    return _of_rows(loader, rows, None if batches is None else batches.batch_size)


def _rows_of(sampler: Any, dataset: Any) -> Any:
    from torch.utils import data

    if isinstance(sampler, data.SequentialSampler | data.RandomSampler):
        return range(len(sampler.data_source))
    if isinstance(sampler, data.WeightedRandomSampler | data.DistributedSampler):
        return range(len(dataset))
    if isinstance(sampler, data.SubsetRandomSampler):
        return sorted(map(int, sampler.indices))
    return _sorted_rows(_one_epoch(sampler)) if hasattr(sampler, "set_epoch") else None


def _one_epoch(sampler: Any) -> list[Any]:
    with RandomState(0).in_use():
        return [copy.copy(item) for item in sampler]  # it may fill one list again for each batch


def _sorted_rows(indices: Iterable[Any]) -> list[int] | None:
    """Of a sampler that shuffles anew for each epoch. It may cover only a part of its data set."""
    rows = [index.tolist() if hasattr(index, "tolist") else index for index in indices]
    return sorted(set(rows)) if all(isinstance(row, numbers.Integral) for row in rows) else None


def _of_rows(loader: Any, rows: Any, batch_size: int | None) -> Any:
    from torch.utils import data

    passed_on = ("num_workers", "collate_fn", "pin_memory", "worker_init_fn", "multiprocessing_context")
    options = {name: getattr(loader, name) for name in passed_on}
    return None if rows is None else data.DataLoader(loader.dataset, batch_size, sampler=rows, **options)


def read(loader: Any) -> Reading:
    """What `first_terms` would now be given."""
    reading, ordered = Reading(), in_order(loader)
    with RandomState(0).in_use():
        for batch in loader if ordered is None else ordered:
            reading.add(batch)
    return reading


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
        A list is read as it stands, and is refused if it was shuffled since the last call.
    log_lik : callable
        `log_lik(module, batch)` returns a (batch size,) tensor.

    Returns
    -------
    (observation,) array
    """
    terms = first_terms(module, loader, log_lik, math.inf, reading := Reading())
    earlier = _READINGS.setdefault(module, []) if isinstance(module, Hashable) else []
    for other, before in earlier:
        if other is loader:
            reading.check_against(before, "loader")
            return terms
    if any(reading.reorders(before) for _, before in earlier):
        warnings.warn(
            "This loader gives the observations of an earlier one in another order. Draws can be stacked only if they "
            "keep one order, so score them all with one loader that nothing shuffles.",
            stacklevel=2,
        )
    earlier[:] = [*earlier, (loader, reading)][-_LOADERS_KEPT:]
    return terms


def first_terms(
    module: Any, loader: Iterable[Any], log_lik: Callable[[Any, Any], Any], most: float, reading: Reading | None
) -> np.ndarray:
    """`torch_log_lik` of at most so many observations. Their batches are added to `reading`."""
    torch = require("torch", "torch")
    if not isinstance(module, torch.nn.Module):
        raise InputError(f"the module must be a torch.nn.Module, not {type(module).__name__}")
    check_loader(loader, "loader")
    first = next(itertools.chain(module.parameters(), module.buffers()), None)
    device = torch.device("cpu") if first is None else first.device

    def terms(batches: Iterable[Any], wanted: float, reading: Reading | None) -> list[np.ndarray]:
        parts: list[np.ndarray] = []
        # With one seed, a data set that augments or shuffles itself gives the same observations for every draw.
        with RandomState(0, [device]).in_use(), torch.no_grad(), _evaluating(module):
            for batch in batches:
                if reading:
                    reading.add(batch)
                parts.append(_terms(log_lik(module, _moved(batch, device))))
                if (wanted := wanted - len(parts[-1])) <= 0:
                    break
        return parts

    ordered = in_order(loader)
    found = terms(loader if ordered is None else ordered, most, reading)
    if not found:
        raise InputError("the loader gave no batch, so there is no observation to score")
    if ordered is None:
        again = terms(loader, 1, None)
        if not again or again[0].shape != found[0].shape or not np.allclose(again[0], found[0], 1e-3, 1e-5, True):
            raise order_error("loader")
    return np.concatenate(found)[: None if most == math.inf else int(most)]

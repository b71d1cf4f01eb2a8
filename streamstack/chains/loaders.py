"""A PyTorch loader's observations in a fixed order, however it shuffles them."""

import copy
import itertools
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np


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

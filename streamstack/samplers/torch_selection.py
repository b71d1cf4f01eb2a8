"""The log-likelihood of chosen rows of a PyTorch data set, under stored weights."""

import copy
import functools
import math
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..result.ensemble import tensors_of
from .on_demand import Selection
from .torch_batches import first_terms, in_order
from .torch_state import RandomState, as_numpy

# The whole log-likelihood is compared at no more than these, since a pass over a data set may take long.
_OBSERVATIONS_COMPARED = 10_000
# A subsample asks for the same rows at draw after draw.
_BATCHES_KEPT = 128
_ROUNDINGS = 8


class Rows:
    """A loader's observations by their positions."""

    def __init__(self, loader: Any, log_lik: Callable[[Any, Any], Any], batches_kept: int = 0) -> None:
        self._loader, self._log_lik = in_order(loader), log_lik
        if getattr(self._loader, "batch_size", None) is None:
            raise InputError(
                "store_log_lik=False needs a loader whose observations can be fetched one by one, such as "
                "DataLoader(TensorDataset(x, y), batch_size=256); a list of batches or an IterableDataset cannot serve"
            )
        self.observations = len(self._loader.sampler)
        self._batch = functools.lru_cache(batches_kept)(self._fetched)

    def _fetched(self, positions: tuple[int, ...]) -> Any:
        from torch.utils import data

        rows = [self._loader.sampler[at] for at in positions]
        with RandomState(0).in_use():
            return next(
                iter(data.DataLoader(self._loader.dataset, batch_sampler=[rows], collate_fn=self._loader.collate_fn))
            )

    def log_lik(self, module: Any, index: np.ndarray) -> np.ndarray:
        size = self._loader.batch_size
        # `log_lik` may change its batch in place.
        batches = [
            copy.deepcopy(self._batch(tuple(index[at : at + size].tolist()))) for at in range(0, len(index), size)
        ]
        found = first_terms(module, batches, self._log_lik, math.inf, None)
        if len(found) != len(index):
            raise InputError(
                f"store_log_lik=False needs one value of log_lik for each row of the data set, but {len(index)} rows "
                f"gave {len(found)}; sum the values of each row"
            )
        return found


def torch_selection(module: Any, loader: Any, log_lik: Callable[[Any, Any], Any]) -> Selection:
    """The module's weights are overwritten."""
    import torch

    rows, tensors, in_use = Rows(loader, log_lik, _BATCHES_KEPT), tensors_of(module), threading.Lock()
    whole = first_terms(module, loader, log_lik, _OBSERVATIONS_COMPARED, None)
    point = {name: as_numpy(tensor) for name, tensor in tensors.items()}

    def function(params: Mapping[str, np.ndarray], index: np.ndarray) -> np.ndarray:
        found = []
        with in_use, torch.no_grad():
            for draw in zip(*(params[name] for name in tensors), strict=True):
                for tensor, values in zip(tensors.values(), draw, strict=True):
                    tensor.copy_(torch.tensor(values))
                found.append(rows.log_lik(module, index))
        return np.array(found)

    coarsest = max((torch.finfo(one.dtype).eps for one in tensors.values() if one.is_floating_point()), default=0.0)
    return Selection(function, rows.observations, point, whole[: rows.observations], _ROUNDINGS * coarsest)

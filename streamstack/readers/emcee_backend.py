"""emcee's HDF5 backend. Walkers depend on each other, so each ensemble is one chain."""

from typing import Any

import numpy as np

from ..chains.chain import LOG_DENSITY
from ..errors import InputError, require
from .axes import ChainOf
from .sheets import Section, Sheet, Source, Variable

# An unnamed blob with at most so many rows may be several blobs, which emcee has stacked.
_MOST_BLOBS = 8


class _Walkers:
    """A (step, walker, ...) dataset as (draw, ...), one step's walkers after another. Only what is sliced is read."""

    def __init__(self, dataset: Any, steps: int, field: str | None = None) -> None:
        self._path, self._name, self._field = dataset.file.filename, dataset.name, field
        self._walkers, self.dtype = dataset.shape[1], dataset.dtype[field] if field else dataset.dtype
        self.shape = (steps * self._walkers, *dataset.shape[2:], *self.dtype.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        draws, *rest = key if isinstance(key, tuple) else (key,)
        start, stop, _ = draws.indices(self.shape[0])
        blocks = [np.empty((0, *self.shape[1:]))[(slice(None), *rest)]]
        # HDF5 cannot read a part of one blob, so a few steps are read whole at a time.
        stride = max(1, (1 << 20) // (self._walkers * int(np.prod(self.shape[1:]))))
        with require("h5py", "xarray").File(self._path, "r") as file:
            dataset = file[self._name].fields(self._field) if self._field else file[self._name]
            for step in range(start // self._walkers, -(-stop // self._walkers), stride):
                first, last = step * self._walkers, min(step + stride, -(-stop // self._walkers))
                block = dataset[step:last].reshape(-1, *self.shape[1:])
                blocks.append(block[(slice(max(0, start - first), stop - first), *rest)].copy())
        return np.concatenate(blocks)


def _sheet(source: Source, name: str, group: Any) -> Sheet:
    # The datasets are made at full length before the run, which may have been stopped early.
    steps, walkers, blobs = int(group.attrs["iteration"]), group.attrs["nwalkers"], group.get("blobs")
    found = [Variable(key, _Walkers(group[own], steps)) for key, own in (("theta", "chain"), (LOG_DENSITY, "log_prob"))]
    if blobs is None and source.settings.log_lik is None:
        raise InputError(
            f"{source.path} is an emcee backend without blobs; have log_prob return the pointwise log-likelihood as "
            "its blob, or compute it from the parameter theta with log_lik=ss.OnDemand(...)"
        )
    for field in () if blobs is None else blobs.dtype.names or [None]:
        if (values := _Walkers(blobs, steps, field)).dtype.base.kind in "fiub":
            found.append(Variable(field or "blobs", values, Section.LOOSE))
        if not field and len(values.shape) > 1 and 1 < values.shape[1] <= _MOST_BLOBS:
            parts = (ChainOf(values, [1, 0, *range(2, len(values.shape))], (at,)) for at in range(values.shape[1]))
            found += [Variable(f"blob{number}", part, Section.PART) for number, part in enumerate(parts, 1)]
    sheet = Sheet(source, name, found, "each ensemble is one chain")
    sheet.warn(
        f"emcee's {walkers} walkers depend on each other, so they are one chain, with {walkers} draws for each step. "
        f"emcee saves its burn-in: drop n steps with discard={walkers}*n. Unless the run was thinned, its effective "
        "sample size is overstated."
    )
    return sheet


def parse_backend(source: Source) -> list[Sheet]:
    """Empty if this HDF5 file is something else."""
    h5py, path = require("h5py", "xarray"), source.path
    try:
        with h5py.File(path, "r") as file:
            groups = {name: group for name, group in file.items() if "nwalkers" in getattr(group, "attrs", ())}
            return [_sheet(source, name if len(groups) > 1 else "", group) for name, group in groups.items()]
    except (OSError, KeyError) as error:
        raise InputError(f"{path} cannot be read as HDF5: it may be cut short, or still open ({error})") from error

"""The order of an array's axes: as the user states it, or as its dimension names give it."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..chains.choices import Role
from ..chains.matrices import materialize
from ..errors import InputError, require
from .names import names_a_chain, names_a_draw, names_an_observation

USUAL = ("chain", "draw", "observation")
MOST_CHAINS = 100_000


def stated_order(axes: Any, dimensions: int = 3) -> tuple[str, ...]:
    """The `axes` option for an array of all chains or, with two dimensions, of one."""
    if axes is None:
        return USUAL[-dimensions:]
    words = re.findall(r"\w+", axes) if isinstance(axes, str) else axes if isinstance(axes, list | tuple) else ()
    tests = {"chain": names_a_chain, "draw": names_a_draw, "observation": names_an_observation}
    order = [next((axis for axis, test in tests.items() if test(str(word))), "") for word in words]
    if sorted(order) not in (sorted(USUAL), sorted(USUAL[1:])):
        raise InputError(f'axes (--axes) must list each axis once, as in "draw,chain,observation"; not {axes!r}')
    if dimensions == 3 and "chain" not in order:
        raise InputError("axes (--axes) names no chain axis, but the array holds several chains; add it")
    return tuple(axis for axis in order if dimensions == 3 or axis != "chain")


def dims_of(data: Any) -> tuple[str, ...]:
    """An xarray object's dimensions of chains and of draws, and that of its observations if there is just one."""
    inner = [str(dim) for dim in data.dims if dim not in USUAL[:2]]
    return (*(dim for dim in USUAL[:2] if dim in data.dims), *inner * (len(inner) == 1))


def order_of(values: Any, stated: Any, dimensions: int) -> list[str]:
    """What each axis is. All but the chain and the draw index observations, of which a parameter may have none."""
    dims = list(getattr(values, "dims", ()))
    if "draw" in dims:
        return [dim if dim in USUAL else "observation" for dim in dims]
    order = list(stated_order(stated, dimensions))
    if stated is None and "chain" in dims and dimensions == 3:
        order.insert(dims.index("chain"), order.pop(0))
    others = len(values.shape) - len(order) + 1
    return [axis for axis in order for _ in range(others if axis == "observation" else 1)]


class ChainOf:
    """One chain of a Zarr, HDF5 or xarray array, with the draw first. Only what is sliced is read."""

    def __init__(self, values: Any, axes: list[int], chain: tuple[int, ...]) -> None:
        self._values, self._axes, self._chain, own = values, axes, chain, axes[len(chain) :]
        self.shape, self._kept = tuple(values.shape[axis] for axis in own), np.argsort(np.argsort(own))
        self.chunks = getattr(values, "chunks", None) and tuple(values.chunks[axis] for axis in own)

    def __getitem__(self, key: Any) -> np.ndarray:
        parts = dict(zip(self._axes, (*self._chain, *(key if isinstance(key, tuple) else (key,))), strict=False))
        try:
            block = self._values[tuple(parts.get(axis, slice(None)) for axis in range(len(self._axes)))]
        except (RuntimeError, ValueError) as error:
            raise InputError(f"{self._values!r} has a damaged chunk ({error})") from error
        return materialize(block.data if hasattr(block, "dims") else block).transpose(self._kept)


def by_chain(values: Any, order: list[str]) -> list[Any]:
    """Each chain's (draw, ...) values. Nothing is read or copied. Absurdly many chains give none."""
    axes = sorted(range(len(order)), key=lambda axis: USUAL.index(order[axis]))
    count = values.shape[axes[0]] * (values.shape[axes[0]] <= MOST_CHAINS)
    chains: list[tuple[int, ...]] = [(at,) for at in range(count)] if "chain" in order else [()]
    if isinstance(values, np.ndarray) or hasattr(values, "dask"):
        return list(map(values.transpose(axes).__getitem__, chains))
    return [ChainOf(values, axes, chain) for chain in chains]


def with_usual_dims(data: Any, stated: Mapping[str, Role]) -> Any:
    """An xarray object whose dimensions for chains and draws, if it has any, are called chain and draw."""
    moved = {dim: stated[dim] for dim in data.dims if stated.get(dim, dim) != dim and stated[dim] in USUAL}
    if moved:
        data = data.drop_vars([name for name in data.coords if name in USUAL or set(data[name].dims) & set(moved)])
        data = data.rename({dim: f"{dim}_" for dim in moved})
        data = data.rename({f"{dim}_": str(role) for dim, role in moved.items() if role != Role.OBSERVATION})
    for usual, is_named in (("chain", names_a_chain), ("draw", names_a_draw)):
        found = [dim for dim in data.dims if is_named(dim)]
        if usual in data.dims or len(found) != 1:
            continue
        if usual == "draw" and "chain" in data.coords and data["chain"].dims == (found[0],):
            return _unstacked(data, found[0])
        along = [name for name in data.coords if name != found[0] and (name == usual or found[0] in data[name].dims)]
        data = data.drop_vars([*along, *found] if along else [], errors="ignore").rename({found[0]: usual})
    return data


def _unstacked(data: Any, dim: str) -> Any:
    """ArviZ's `extract` joins chain and draw into one dimension, and may shuffle it or take a part of it."""
    labels = data["chain"].values
    draws = data["draw"].values if "draw" in data.coords else np.arange(len(labels))
    data = data.drop_vars([name for name in data.coords if dim in data[name].dims])
    chains = []
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        own = data.isel({dim: rows[np.argsort(draws[rows])]}).rename({dim: "draw"})
        chains.append(own.assign_coords(draw=np.arange(len(rows))).expand_dims(chain=[label]))
    return require("xarray", "xarray").concat(chains, "chain", join="outer")

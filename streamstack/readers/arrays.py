"""NumPy, Dask, Zarr and xarray arrays: as a log-likelihood, and as the parameters or held-out data of chains."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..chains.chain import Chain
from ..chains.matrices import ArrayMatrix
from ..chains.parameters import Values
from ..chains.settings import OnDemand, Settings
from ..errors import InputError
from ..stats import checks
from . import axes
from .names import as_names
from .sheets import Section, Sheet, Source, Variable


def _holes(values: Any, name: str) -> tuple[str, ...]:
    """Zarr reads an absent chunk as its fill value. A killed job leaves such chunks, and so may a whole array."""
    if not hasattr(type(values), "nchunks_initialized") or getattr(values, "shards", None):
        return ()
    absent = values.nchunks - values.nchunks_initialized  # lists the whole array
    lacking = f"{name} lacks {absent} of its {values.nchunks} chunks"
    return (f"{lacking}, which Zarr reads as {values.fill_value}. Was it written to its end?",) * (absent > 0)


def _unwrapped(values: Any, settings: Settings, dimensions: int, name: str | None) -> tuple[Any, Any, list[str]]:
    """The array with its usual dimension names, its bare values, and what each axis is. A `name` asks for reals."""
    if hasattr(values, "dims") and hasattr(values, "variable"):
        values = axes.with_usual_dims(values, settings.roles)
    array = values.data if hasattr(values, "variable") else values
    if isinstance(array, np.ndarray) or not (hasattr(array, "chunks") and hasattr(array, "dtype")):
        array = checks.real_array(array, name) if name else np.asarray(array)
    elif name and np.dtype(array.dtype).kind not in "fiu":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    elif not all(side >= 0 for side in array.shape):
        raise InputError(f"{name or 'a parameter'} has an unknown shape; call compute_chunk_sizes() on it first")
    return values, array, axes.order_of(values if hasattr(values, "dims") else array, settings.axes, dimensions)


def parse_array(values: Any, source: Source, dimensions: int | None = None) -> list[Sheet]:
    """A log-likelihood of all chains, with 3 dimensions, or of one, with 2. A file's may be either."""
    name, settings, dimensions = source.path, source.settings, dimensions or (2 if len(values.shape) == 2 else 3)
    named, array, order = _unwrapped(values, settings, dimensions, name)
    shape, dims = tuple(array.shape), getattr(named, "dims", ())
    inner = [at for at, axis in enumerate(order) if axis == "observation"]
    may_flatten = "draw" in dims or (settings.axes is not None and dimensions == 3)
    if len(order) != len(shape) or not inner or not all(shape[at] for at in inner) or (inner[1:] and not may_flatten):
        hint = "for one chain, pass [array]" if len(shape) == 2 and dimensions == 3 else "reshape it"
        wanted = ", ".join(axes.stated_order(settings.axes, dimensions))
        raise InputError(f"{name} must be a ({wanted}) array, but has shape {shape}; {hint}")
    if not (chains := axes.by_chain(array, order)):
        count = f"over {axes.MOST_CHAINS:,}" if shape[order.index("chain")] else "no"
        raise InputError(f"{name} has shape {shape}, which makes {count} chains; state its order with axes (--axes)")
    coords = {dims[at]: named[dims[at]].values if dims[at] in named.coords else None for at in inner if dims}
    coords = coords if inner[1:] or set(coords) <= set(getattr(named, "coords", ())) else {}
    chains_by = f"axis {order.index('chain')} holds the chains" if len(chains) > 1 else None
    assumed, named_dims = axes.USUAL["chain" not in order :], axes.dims_of(named) if "draw" in dims else ()
    sheets = []
    for at, one in enumerate(chains):
        variable = Variable("", one, Section.ARRAY, axes=coords)
        sheets.append(Sheet(source, f"chain-{at}" if shape[2:] else "", [variable], chains_by, assumed, named_dims))
    sheets[0].remarks = _holes(array, name)
    return sheets


def by_name(values: Any, what: str) -> dict[str, Any]:
    """The items of a dict or a list, under their chains' names."""
    if not isinstance(values, Mapping):
        return {f"chain-{index}": chain for index, chain in enumerate(values)}
    named = {str(name): chain for name, chain in values.items()}
    if len(named) < len(values):
        raise InputError(f"{what} has two chains whose names print alike")
    return named


def _in_chain_order(values: Any, chains: Sequence[Chain], what: str) -> list[Any]:
    if isinstance(values, Mapping):
        named = by_name(values, what)
        if lacking := [chain.name for chain in chains if chain.name not in named]:
            raise InputError(f"{what} has nothing for {lacking[0]}")
        return [named[chain.name] for chain in chains]
    if len(values) != len(chains):
        raise InputError(f"{what} has {len(values)} chains along its first axis, but there are {len(chains)}")
    return list(values)


def _draws_of_each(values: Any, chains: Sequence[Chain], what: str, settings: Settings) -> list[Any]:
    """The draws of a parameter or of held-out data. Their axes are in the log-likelihood's order."""
    is_listed, found = isinstance(values, Mapping | list | tuple), []
    for item in _in_chain_order(values, chains, what) if is_listed else [values]:
        _, array, order = _unwrapped(item, settings, 3 - is_listed, what if what == "held_out" else None)
        if len(order) != len(array.shape) or (what == "held_out" and "observation" not in order):
            raise InputError(f"{what} has shape {tuple(array.shape)}, which lacks an axis")
        found += axes.by_chain(array, order)
    for chain, own in zip(chains, _in_chain_order(found, chains, what), strict=True):
        if own.shape[0] != chain.draws:
            raise InputError(f"{chain.name} has {chain.draws} draws, but its {what} has shape {tuple(own.shape)}")
    return found


def with_held_out(chains: list[Chain], settings: Settings) -> list[Chain]:
    if isinstance(settings.held_out, OnDemand | None) or as_names(settings.held_out):
        return chains
    each = zip(chains, _draws_of_each(settings.held_out, chains, "held_out", settings), strict=True)
    return [replace(chain, held_out=ArrayMatrix(values), held_out_names=None) for chain, values in each]


def with_params(chains: list[Chain], params: Any, settings: Settings) -> list[Chain]:
    """`params` maps each name to all chains' draws, or gives each chain its own dict."""
    if isinstance(params, Mapping) and not any(isinstance(value, Mapping) for value in params.values()):
        for key, values in params.items():
            each = zip(chains, _draws_of_each(values, chains, f"parameter {key}", settings), strict=True)
            chains = [replace(chain, params={**chain.params, str(key): Values.of(own)}) for chain, own in each]
        return chains
    dicts: list[Any] = _in_chain_order(params, chains, "params") if isinstance(params, Mapping | list | tuple) else [0]
    if not all(isinstance(own, Mapping) for own in dicts):
        raise InputError("params must be a dict of (chain, draw, ...) arrays, or one dict for each chain")
    lists = ({key: [values] for key, values in own.items()} for own in dicts)
    return [with_params([chain], own, settings)[0] for chain, own in zip(chains, lists, strict=True)]

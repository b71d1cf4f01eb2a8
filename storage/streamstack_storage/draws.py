"""Check and copy what a sampler hands to a writer."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .chain import PARAMETER, POINTWISE
from .errors import InputError
from .layout import Layout

Arrays = dict[str, np.ndarray]

# A sampler's own diagnostics. A chain that began without them is continued without them.
DIAGNOSTICS = frozenset(PARAMETER + name for name in ("divergent__", "treedepth_hit__", "energy__"))


class Block(NamedTuple):
    """Several draws that a sampler yields at once.

    Parameters
    ----------
    log_lik : (draw, observation) array
    params : dict of (draw, ...) arrays, optional
    held_out : (draw, held-out observation) array, optional
    """

    log_lik: Any
    params: Mapping[str, Any] | None = None
    held_out: Any = None


def unpack(chain: str, item: Any) -> tuple[Any, Any, Any, bool]:
    """What a sampler yielded, as log-likelihood, parameters, held-out values, and whether it is one draw."""
    parts = item if isinstance(item, tuple) else (item,)
    if isinstance(item, Mapping) or (isinstance(item, list) and any(isinstance(part, Mapping) for part in item[:2])):
        raise InputError(f"{chain}: a sampler yields a tuple (log_lik, params), not a {type(item).__name__}")
    if not 1 <= len(parts) <= 3:
        raise InputError(f"{chain}: a sampler yields (log_lik, params), not a tuple of {len(parts)}")
    return *Block(*parts), not isinstance(item, Block)


def _numbers(chain: str, name: str, value: Any) -> np.ndarray:
    try:
        if hasattr(value, "detach"):  # a torch tensor, on any device
            value = value.detach().cpu()
            value = value.float() if "bfloat16" in str(value.dtype) else value
        array = np.asarray(value)
        array = array.astype(np.float32) if array.dtype.name == "bfloat16" else array
    except (ValueError, TypeError) as error:
        raise InputError(f"{chain}: {name} is not an array of numbers ({error})") from error
    if array.dtype.kind not in ("fiu" if name in POINTWISE else "fiubc") or np.ma.is_masked(value):
        found = "masked values" if np.ma.is_masked(value) else array.dtype
        raise InputError(f"{chain}: {name.removeprefix(PARAMETER)} must hold numbers, not {found}")
    if name in POINTWISE:
        narrow = array.dtype.kind == "f" and array.dtype.itemsize <= 4
        return array.astype(np.float32 if narrow else np.float64, copy=False)
    # A sampler that starts at `mu = 0` goes on with floats.
    plain = array.dtype.kind == "i" and not hasattr(value, "dtype") and not (abs(array) > 2**53).any()
    if array.dtype == np.clongdouble:
        return array.astype(np.complex128)
    return array.astype(np.float64) if plain or array.dtype == np.longdouble else array


def named_arrays(chain: str, log_lik: Any, params: Any, held_out: Any) -> Arrays:
    """NumPy arrays under the names that a record gives them. They may share memory with the caller's."""
    if params is not None and not isinstance(params, Mapping):
        raise InputError(f"{chain}: parameters must be a dict such as {{'mu': mu}}, not {type(params).__name__}")
    given = {"log_lik": log_lik, "held_out": held_out}
    arrays = {name: _numbers(chain, name, value) for name, value in given.items() if value is not None}
    for name, value in (params or {}).items():
        if not isinstance(name, str) or not name:
            raise InputError(f"{chain}: a parameter's name must be non-empty text, not {name!r}")
        arrays[PARAMETER + name] = _numbers(chain, PARAMETER + name, value)
    if not arrays:
        raise InputError(f"{chain}: a draw needs a log-likelihood or parameters")
    return arrays


def as_arrays(chain: str, log_lik: Any, params: Any, held_out: Any, one_draw: bool, bundled: bool = False) -> Arrays:
    """Named arrays whose first axis is the draw. In a bundle, the second is the chain."""
    arrays = named_arrays(chain, log_lik, params, held_out)
    for name, array in arrays.items():
        if name in POINTWISE and (array.ndim != (1 if one_draw else 2) + bundled or not array.shape[-1]):
            wanted = (
                "append takes one value an observation (flatten it, or use extend for several draws)"
                if one_draw
                else "extend takes a (draw, observation) array (use append for one draw)"
            )
            raise InputError(f"{chain}: {name} has shape {array.shape}, but {wanted}")
    if one_draw:
        return {name: array[np.newaxis] for name, array in arrays.items()}
    lengths = {name.removeprefix(PARAMETER): array.shape[:1] for name, array in arrays.items()}
    if len(set(lengths.values())) > 1 or () in lengths.values():
        found = ", ".join(f"{name} has {shape[0] if shape else 'no axis'}" for name, shape in lengths.items())
        raise InputError(f"{chain}: every array of a block needs the same number of draws, but {found}")
    return arrays


def layouts_for(arrays: Arrays, shard_bytes: int | None, members: int = 0) -> dict[str, Layout]:
    """Without `shard_bytes`, the layouts are those of format 1."""
    layouts = {
        name: Layout.for_observations(array.shape[-1], array.dtype)
        if name in POINTWISE
        else Layout.for_parameter(array.shape[2 if members else 1 :], array.dtype)
        for name, array in arrays.items()
    }
    layouts = {name: layout.of_bundle(members) if members else layout for name, layout in layouts.items()}
    return {name: layout.in_shards_of(shard_bytes) if shard_bytes else layout for name, layout in layouts.items()}


def check_casts(chain: str, arrays: Arrays, layouts: dict[str, Layout]) -> None:
    """Raises now what `conformed_copy` would about the values' types, so that a block is refused whole."""
    if any(array.dtype != layouts[name].dtype for name, array in arrays.items() if name in layouts):
        conformed_copy(chain, arrays, layouts)


def conformed_copy(chain: str, arrays: Arrays, layouts: dict[str, Layout]) -> Arrays:
    """A private (draw, value) copy of each array, if it matches the chain's earlier draws."""
    arrays = {name: array for name, array in arrays.items() if name in layouts or name not in DIAGNOSTICS}
    if arrays.keys() != layouts.keys():
        now, before = (sorted(name.removeprefix(PARAMETER) for name in names) for names in (arrays, layouts))
        raise InputError(f"{chain}: this draw has {now}, but the chain's earlier draws have {before}")
    copies = {}
    for name, array in arrays.items():
        layout = layouts[name]
        if array.shape[1:] != layout.shape:
            if name in POINTWISE:
                raise InputError(
                    f"{chain}: this draw's {name} has {array.shape[-1]} observations, "
                    f"but the chain has {layout.shape[-1]}; is it the same data?"
                )
            raise InputError(
                f"{chain}: {name.removeprefix(PARAMETER)} has shape {array.shape[2 if layout.members else 1 :]}, "
                f"but earlier draws have {layout.own_shape}"
            )
        if array.dtype == layout.dtype:
            copy = array.copy()
        else:
            with np.errstate(all="ignore"):
                copy = (array if "complex" in layout.dtype else array.real).astype(layout.dtype, order="C")
            if not np.array_equal(copy, array, equal_nan=True):
                raise InputError(
                    f"{chain}: {name.removeprefix(PARAMETER)} is stored as {layout.dtype}, which cannot hold "
                    f"these {array.dtype} values exactly; give every draw the same type"
                )
        copies[name] = copy.reshape(len(copy), layout.size)
    return copies

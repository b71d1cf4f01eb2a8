"""The parameters' dimension names and coordinates, as the store keeps them."""

from collections.abc import Mapping, Sequence
from typing import Any

from . import documents
from .chain import PARAMETER
from .errors import InputError


def _plain(value: Any) -> Any:
    """A coordinate as JSON can hold it."""
    if getattr(value, "dtype", None) is not None and value.dtype.kind in "fiub":
        value = value.item()
    is_number = isinstance(value, int) or (isinstance(value, float) and abs(value) < float("inf"))
    return value if is_number else str(value)


def plain_labels(dims: Mapping[str, Any], coords: Mapping[str, Any]) -> dict[str, Any]:
    try:
        return {
            "dims": {name: [own] if isinstance(own, str) else list(map(str, own)) for name, own in dims.items()},
            "coords": {str(dim): [_plain(value) for value in values] for dim, values in coords.items()},
        }
    except (AttributeError, TypeError) as error:
        raise InputError(
            'dims and coords are dicts of lists, as in dims={"theta": ["school"]}, coords={"school": ["a", "b"]}'
        ) from error


def encode_labels(dims: Mapping[str, Any], coords: Mapping[str, Any]) -> bytes:
    return documents.encode(documents.sealed(plain_labels(dims, coords)))


def dimension_names(shapes: Mapping[str, tuple[int, ...]], dims: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """Names for the axes of each array's draws. xarray needs one size for each name, so a user's may be passed over."""
    names = {"log_lik": ["observation"], "held_out": ["held_out_observation"]}
    sizes = {"draw": -1, "chain": -1, **{names[array][0]: shapes[array][0] for array in names if array in shapes}}
    for array, shape in shapes.items():
        if array.startswith(PARAMETER):
            parameter = array.removeprefix(PARAMETER)
            given = list(dims.get(parameter, ()))
            fits = len(given) == len(set(given)) == len(shape) and all(
                sizes.get(name, size) == size and PARAMETER + name not in shapes
                for name, size in zip(given, shape, strict=True)
            )
            names[array] = given if fits else [f"{parameter}_dim_{axis}" for axis in range(len(shape))]
            sizes.update(zip(names[array], shape, strict=True))
    return names

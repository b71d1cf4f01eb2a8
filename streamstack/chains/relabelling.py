"""What the user asks to have relabelled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import InputError


@dataclass(frozen=True)
class Relabelling:
    """`Result.relabel` describes the fields."""

    names: tuple[str, ...]
    by: str | None = None
    dim: Any = None

    @classmethod
    def of(cls, option: Any) -> "Relabelling":
        """From the parameters' names, or a dict of the arguments of `Result.relabel`."""
        if isinstance(option, cls):
            return option
        given = dict(option) if isinstance(option, Mapping) else {"names": option}
        if unknown := [key for key in given if key not in ("names", "by", "dim")]:
            raise InputError(f"relabel takes names, by and dim, not {unknown[0]!r}")
        names, by, dim = given.get("names"), given.get("by"), given.get("dim")
        names = [names] if isinstance(names, str) else names
        if not (isinstance(names, Sequence) and names and all(isinstance(name, str) for name in names)):
            raise InputError(f'relabel needs a list of parameters, such as ["mu", "sigma"], not {names!r}')
        if not isinstance(by, str | None):
            raise InputError(f'by must name the parameter that orders the components, such as "mu", not {by!r}')
        names = tuple(dict.fromkeys([*names, *([by] if by else [])]))
        if isinstance(dim, Mapping) and (odd := [name for name in dim if name not in names]):
            raise InputError(f"dim names {odd[0]!r}, which is not one of the parameters to relabel: {list(names)}")
        return cls(names, by, dim)

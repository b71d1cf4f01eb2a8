"""What every format is parsed into: sheets of named variables, with what the source itself says about them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Literal

from ..chains.choices import Role
from ..chains.settings import Settings
from ..errors import InputError

# A table's column has the kind of its first cell. "unfit" is anything that has no number for each draw.
Kind = Literal["whole", "fraction", "text", "unfit"]


@dataclass(frozen=True)
class Source:
    path: str
    settings: Settings
    memory: int
    # The order that each variable's dimensions had in the run's first source.
    dim_orders: dict[str, list[str]] = field(default_factory=dict)


class Section(StrEnum):
    """Where a source keeps a variable. ArviZ's other groups stand under their own names."""

    PLAIN = "posterior"
    LOG_LIK = "log_likelihood"
    ARRAY = "array"  # an array that was given by itself, without a name
    LOOSE = "loose"  # the only array of an .npz file, or one of emcee's blobs
    DATASET = "dataset"  # a variable of a lone xarray Dataset
    MATRIX = "matrix"  # a column of a frame in memory, which may be meant as a plain matrix
    INDEX = "row labels"
    PART = "parts of the blob"


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    values: Any  # sliceable, with a row for each draw
    section: str = Section.PLAIN
    kind: Kind = "fraction"
    # Its further dimensions, each with its coordinates or None. If it is ragged, they list its elements' indices.
    axes: Mapping[str, Any] = field(default_factory=dict)
    is_ragged: bool = False
    # If it is one column of a table: its position, and the words that its numbers stand for.
    column: int | None = None
    words: Sequence[str] = ()

    @property
    def size(self) -> int:
        return math.prod(self.values.shape[1:])

    @property
    def is_scalar(self) -> bool:
        return len(self.values.shape) < 2

    def word(self, value: float) -> str:
        return self.words[int(value)] if self.words and not math.isnan(value) else f"{value:.15g}"


@dataclass(eq=False)
class Sheet:
    """One chain, or a table that may hold several."""

    source: Source
    name: str
    variables: list[Variable]
    # What shows that it is exactly one chain, if anything does.
    chains_by: str | None = None
    # Its source's axes, if nothing vouches for their order; and the dimensions that were taken for them.
    assumed_axes: tuple[str, ...] = ()
    dims: tuple[str, ...] = ()
    table: Any = None
    # In Stan's own files, every column is a variable of the model, whatever its name or its values.
    is_stan: bool = False
    # Further fields of its chains, such as their kind.
    facts: Mapping[str, Any] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()
    # Each variable's role and the reason. Observations are scored in this order.
    roles: dict[Variable, tuple[Role, str]] = field(default_factory=dict)
    # The role that a variable may have instead, of which the user is told.
    doubts: dict[Variable, Role | None] = field(default_factory=dict)

    @property
    def free(self) -> list[Variable]:
        return [variable for variable in self.variables if variable not in self.roles]

    def of(self, *roles: Role) -> list[Variable]:
        return [variable for variable, (role, _) in self.roles.items() if role in roles]

    def give(self, variable: Variable, role: Role, why: str, otherwise: Role | None = None) -> None:
        name, is_label = variable.name, role in (Role.CHAIN, Role.DRAW, Role.REPEATS)
        if is_label and variable.column is None:
            raise InputError(f"{self.source.path}: {name} is no single column of a table, so it cannot give the {role}")
        if variable.kind in ("text", "unfit") and role not in (Role.IGNORE, Role.CHAIN, Role.DRAW):
            raise InputError(f'{self.source.path}: {name} must hold numbers, in a column or along a "draw" dimension')
        self.roles[variable], self.doubts[variable] = (role, why), otherwise

    def warn(self, remark: str) -> None:
        self.remarks += (f"{self.source.path}: {remark}",)

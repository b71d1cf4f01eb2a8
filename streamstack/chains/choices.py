"""What each variable of a source was taken for, and why."""

from dataclasses import dataclass
from enum import StrEnum


class Role(StrEnum):
    OBSERVATION = "observation"
    HELD_OUT = "held-out"
    CHAIN = "chain"
    DRAW = "draw"
    REPEATS = "repeats"
    PARAMETER = "parameter"
    IGNORE = "ignore"


@dataclass(frozen=True)
class Choice:
    variable: str
    role: Role
    why: str
    # How many values it has in each draw.
    size: int = 1

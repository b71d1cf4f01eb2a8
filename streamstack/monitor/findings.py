"""What the monitor finds, as values. `wording` turns them into sentences."""

from dataclasses import dataclass

from ..result.trust import Doubt

# Reasons for more draws. Each `excess` says how many times too large the thing is that the run waits to shrink.


@dataclass(frozen=True)
class TooFewDraws:
    excess: float
    draws: int
    after_burn_in: bool


@dataclass(frozen=True)
class Drifting:
    excess: float
    weight: float
    burn_in_is_cut: bool


@dataclass(frozen=True)
class Creeping:
    excess: float
    chains: tuple[str, ...]


@dataclass(frozen=True)
class StillGaining:
    excess: float
    gain: float


@dataclass(frozen=True)
class LowEss:
    excess: float
    ess: float


@dataclass(frozen=True)
class ImpreciseParameters:
    """The predictions have settled, and only the parameters need the draws."""

    excess: float
    doubt: Doubt


DrawsNeed = TooFewDraws | Drifting | Creeping | StillGaining | LowEss | ImpreciseParameters

# Reasons for `count` more chains.


@dataclass(frozen=True)
class FellBehind:
    """A chain that the stack cannot spare has stopped growing, so more draws in the others would not be scored."""

    count: int
    chain: str


@dataclass(frozen=True)
class TooFewChains:
    count: int
    scored: int
    idle: int


@dataclass(frozen=True)
class Singletons:
    count: int
    chains: tuple[str, ...]


@dataclass(frozen=True)
class SearchIncomplete:
    count: int
    modes: int
    seen_once: int
    best_seen: int


@dataclass(frozen=True)
class CannotContinue:
    count: int


ChainsNeed = FellBehind | TooFewChains | Singletons | SearchIncomplete | CannotContinue


@dataclass(frozen=True)
class FailingSampler:
    divergences: int
    draws: int


@dataclass(frozen=True)
class Unjudged:
    """No new judgement: `behind` of the `awaited` chains have yet to reach the target, or draws are too few."""

    behind: int
    awaited: int
    has_draws: bool

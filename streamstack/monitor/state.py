"""What goes into the monitor's step, and what comes out. All of it is immutable."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ..result.trust import Trust
from .figures import Figures
from .findings import ChainsNeed, DrawsNeed, FailingSampler, Unjudged
from .policy import Policy
from .stragglers import ChainState, Track

# Hopeless chains are stopped at the first look. Nothing else is made of so few draws.
FIRST_LOOK = 50
# The largest share of a budget of time that is not spent on sampling.
_MOST_KEPT = 0.4


@dataclass(frozen=True)
class Evidence:
    chains: tuple[ChainState, ...]
    # None until some chain can be scored. In the middle of a round they may be those of earlier draws.
    figures: Figures | None = None
    # Chains whose draws cannot be used.
    set_aside: tuple[str, ...] = ()
    stop_requested: bool = False
    # Chains that were started with these may be about to open.
    expects_latecomers: bool = False


@dataclass(frozen=True)
class Orders:
    # Shorter chains are left out of the stack.
    floor: int
    # Paced chains pause at this length. While new ones draw only enough for a first look, the next target waits.
    target: int | None = None
    next_target: int | None = None
    add_chains: int = 0
    # Every single chain that has been told to stop.
    stop_chains: tuple[str, ...] = ()
    stop_all: bool = False


@dataclass(frozen=True)
class Measures:
    """As the fields of `Decision`, at the last judgement."""

    draws_gain: float
    chain_gain: float
    drifting_weight: float
    new_mode_chance: float
    mode_share_covered: float


@dataclass(frozen=True)
class Verdict:
    status: str = "sampling"
    # What the last judgement found lacking, and the chains that it waits for: too short to count, or in a queue.
    draws: DrawsNeed | None = None
    chains: ChainsNeed | None = None
    coming: tuple[str, ...] = ()
    measures: Measures | None = None
    unjudged: Unjudged | None = None
    failing: FailingSampler | None = None
    # Only once the predictions have converged.
    trust: Trust | None = None
    draws_left: int | None = None
    seconds_left: float | None = None
    # What the verdict rests on.
    figures: Figures | None = field(default=None, compare=False)


@dataclass(frozen=True)
class State:
    """Times are seconds on any one clock that never jumps."""

    policy: Policy
    # The run starts the chains that the monitor asks for, and `paced` ones pause at the target.
    managed: bool
    paced: bool
    # A chain with this many draws has been looked at, even if it is left out later.
    first_floor: int
    started: float
    round_started: float
    orders: Orders
    verdict: Verdict = Verdict()
    has_started_chains: bool = False
    tracks: Mapping[str, Track] = field(default_factory=dict)
    # The chains that nobody waits for, and those of them that have fallen silent.
    late: frozenset[str] = frozenset()
    hung: frozenset[str] = frozenset()
    # For each kind of need for draws, the growth of the chains since its excess last shrank, and that excess.
    spent: Mapping[type, tuple[float, float]] = field(default_factory=dict)
    judged_length: int = 0
    # The time and the total when draws were first seen, and the total at the last step.
    first_seen: tuple[float, int] | None = None
    total_draws: int = 0
    # The part of a budget of time that is kept for working out the result.
    seconds_kept: float = 0.0

    @classmethod
    def opening(cls, policy: Policy, floor: int, now: float, managed: bool = False, paced: bool = False) -> "State":
        target = first_target(policy, floor)
        floor = min(floor, target)
        return cls(policy, managed, paced, floor, now, now, Orders(floor, target if paced else None))

    @property
    def inherited(self) -> bool:
        """The run has started no chain of its own yet: all are from an earlier one."""
        return self.managed and not self.has_started_chains

    def awaited(self, chains: tuple[ChainState, ...]) -> list[ChainState]:
        excused = self.late.union(self.orders.stop_chains)
        return [chain for chain in chains if chain.live and chain.name not in excused]

    def round_is_open(self, chains: tuple[ChainState, ...]) -> bool:
        return any(chain.draws < (self.orders.target or 0) for chain in self.awaited(chains))

    def is_out_of_time(self, now: float) -> bool:
        budget = self.policy.max_seconds
        return budget is not None and now - self.started >= budget - min(self.seconds_kept, _MOST_KEPT * budget)


def first_target(policy: Policy, floor: int) -> int:
    """How far a new chain draws before its first look."""
    target = max(floor, min(FIRST_LOOK, policy.min_draws))
    return min(target, policy.max_draws or target)

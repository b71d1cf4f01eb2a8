"""All that the monitor may ask about one stack. Each answer is worked out when it is first wanted."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from ..chains.settings import Settings
from ..result import trust
from ..result.components import NOTABLE_WEIGHT
from ..result.trust import Trust
from ..stats.diagnostics import stack_ess
from ..updater.record import Stack
from ..updater.stacker import restacked
from .census import Census, census_of
from .findings import FailingSampler
from .gains import Gains
from .policy import Policy

# Decisions rest on the default weights, whatever the user's own result does.
JUDGING: dict[str, Any] = {"cluster": False, "score": "fair", "method": "stacking"}
# A parameter that the policy names needs this many times `min_ess`.
_PRECISE = 4
# A few divergences spoil the estimates. With this share of them, the predictions may never settle either.
_FAILING_SHARE = 0.1


def is_judged_alike(settings: Settings) -> bool:
    return all(getattr(settings, name) == value for name, value in JUDGING.items())


class Figures(Gains):
    """`stack` has the default weights, and scores on half its draws too.

    `restack` is as `stacker.restacked`. `report` gives the stack whose estimates the user will see.
    """

    def __init__(
        self,
        stack: Stack,
        policy: Policy,
        restack: Callable[..., Stack] = restacked,
        report: Callable[[Stack], Stack] = lambda stack: stack,
    ) -> None:
        super().__init__(stack, policy)
        self.stack, self._restack, self._report = stack, restack, report

    @classmethod
    def of_any(cls, stack: Stack, policy: Policy) -> "Figures":
        """Of a stack that was made under any options."""
        restack: Callable[..., Stack] = partial(restacked, **JUDGING)
        return cls(restack(stack, stack.scoring.floor, earlier=True), policy, restack, lambda _: stack)

    def rescored(self, floor: int, limit: int | None = None) -> "Figures":
        """Without the chains below `floor`, and on at most `limit` draws."""
        return Figures(self._restack(self.stack, floor, limit, earlier=True), self._policy, self._restack, self._report)

    @cached_property
    def reported(self) -> Stack:
        return self._report(self.stack)

    @cached_property
    def ess(self) -> float:
        """The stack's, if point estimates are taken as exact. No draw would add to them."""
        weights = self.stack.weights * [not entry.is_point for entry in self.stack.entries]
        return stack_ess(weights, self.stack.chain_ess) if weights.any() else float("inf")

    @property
    def longest(self) -> int:
        return max(entry.chain.reached for entry in self.stack.entries)

    @property
    def set_aside(self) -> list[str]:
        return [entry.chain.name for entry in self.stack.entries if entry.fault]

    @cached_property
    def idle(self) -> list[str]:
        """The chains that are stuck, or repeat another."""
        return [entry.chain.name for entry in self.stack.entries if entry.is_stuck or entry.repeats]

    def census(self, first_floor: int) -> Census:
        entries = self.stack.entries
        if any(not (entry.length or entry.fault) and entry.chain.reached >= first_floor for entry in entries):
            entries = self._restack(self.stack, first_floor, score="all").entries
        elif len(self.stack.modes) == 1:
            return Census()
        return census_of(entries, self._policy.tolerance, self.stack.candidates.allocate)

    @property
    def notable_modes(self) -> list[list[str]]:
        modes = zip(self.stack.mode_names, self.stack.mode_weights, strict=True)
        return [names for names, weight in modes if weight >= NOTABLE_WEIGHT]

    @cached_property
    def failing(self) -> FailingSampler | None:
        near = trust.near_the_stack(self.stack)
        found = FailingSampler(sum(e.report.divergences or 0 for e in near), sum(e.chain.draws for e in near))
        return found if found.divergences > _FAILING_SHARE * found.draws else None

    @property
    def precise_ess(self) -> float:
        return _PRECISE * self._policy.min_ess

    @cached_property
    def named_parameters(self) -> Trust:
        names = self._policy.parameters
        return trust.parameter_trust(self.reported, self.precise_ess, names) if names else Trust([])

    @cached_property
    def trust(self) -> Trust:
        if self._policy.predictions_only:
            return Trust([])
        found = trust.parameter_trust(self.reported, self._policy.min_ess)
        doubts = [*trust.sampler_doubts(self.reported), *(found.doubts or self.named_parameters.doubts)]
        return replace(found, doubts=doubts)

"""From what a run still lacks to what its chains are told: go on, stop, or start more."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from ..updater.ladder import rung_at_most
from . import findings, needs
from .figures import Figures
from .policy import Policy
from .state import Orders, State, first_target
from .stragglers import ChainState

# Past this many chains, a hopeless one is replaced only while few good ones are left.
_CHAINS_WHEN_MANY_FAIL, _FEW_GOOD_CHAINS = 24, 4


def with_stops(orders: Orders, *names: str) -> Orders:
    return replace(orders, stop_chains=tuple(dict.fromkeys([*orders.stop_chains, *names])))


def _next_target(target: int, policy: Policy) -> int:
    grown = min(policy.min_draws, 2 * target) if target < policy.min_draws else rung_at_most(round(1.45 * target))
    return min(max(grown, target + 1), policy.max_draws or grown + 1)


@dataclass(frozen=True)
class Plan:
    """What can be done about these needs, with these chains and budgets."""

    state: State
    chains: tuple[ChainState, ...]
    figures: Figures
    draws_need: findings.DrawsNeed | None = None
    chains_need: findings.ChainsNeed | None = None

    @cached_property
    def _most_draws(self) -> float:
        return self.state.policy.max_draws or math.inf

    @cached_property
    def _scored(self) -> dict[str, ChainState]:
        names = set(self.figures.names)
        return {chain.name: chain for chain in self.chains if chain.name in names}

    @cached_property
    def coming(self) -> list[ChainState]:
        return [chain for chain in self.state.awaited(self.chains) if chain.name not in self._scored]

    @cached_property
    def _growing(self) -> list[ChainState]:
        return [c for c in self.state.awaited(self.chains) if c.name in self._scored and c.draws < self._most_draws]

    @property
    def _room(self) -> int:
        return max(0, self.state.policy.max_chains - len(self.chains))

    @property
    def _to_add(self) -> int:
        return min(max(0, self.chains_need.count - len(self.coming)), self._room) if self.chains_need else 0

    @property
    def _is_held_back(self) -> bool:
        return isinstance(self.chains_need, findings.FellBehind)

    def _draws_can_help(self) -> bool:
        if not self._is_held_back:
            return bool(self.draws_need and self._growing)
        # A slow chain that alone holds a mode is the one straggler worth waiting for, unless it hangs.
        slow = self.state.late.difference(self.state.orders.stop_chains, self.state.hung)
        return any(chain.live and chain.name in slow for chain in self._scored.values())

    def ending(self) -> str | None:
        """The status, if the run is over."""
        if self.coming or self._draws_can_help():  # a chain that is slow to warm up may be in another mode
            return None
        if not self.chains_need and isinstance(self.draws_need, findings.ImpreciseParameters | None):
            return "converged"
        if (
            self.draws_need
            and not self._is_held_back
            and max(c.draws for c in self._scored.values()) >= self._most_draws
        ):
            return "out_of_draws"
        if self._to_add:
            return None
        return "out_of_chains" if self.chains_need else "ended"

    def _done(self) -> list[str]:
        live = [chain for chain in self.chains if chain.live]
        stops = [] if self.state.paced else [chain for chain in live if chain.draws >= self._most_draws]
        if self.state.managed:
            stops += [chain for chain in live if chain.name in self.state.late and chain.name not in self._scored]
            stops += [chain for chain in live if chain.name in self.state.hung]
        scored = [chain for chain in live if chain.name in self._scored]
        is_needed = self.state.paced or self.draws_need or not scored
        if not (is_needed or needs.precise_parameters(self.figures, {c.name for c in scored}, self.state.policy)):
            stops += scored  # they have done their part, and may be holding up a queue
        return [chain.name for chain in stops]

    def _retired(self, useless: list[str]) -> tuple[list[str], int]:
        """The chains that are not worth more draws, and how many more to start for them."""
        growing = {chain.name for chain in self._growing}
        idle = [name for name in self.figures.idle if name in growing]
        useless = [name for name in useless if name in growing and name not in idle]
        wanted = max(
            _CHAINS_WHEN_MANY_FAIL - len(self.chains), _FEW_GOOD_CHAINS - (len(growing) - len(idle) - len(useless))
        )
        # Stuck chains and copies do not count as scored, so some may have been asked for already.
        return idle + useless, max(0, min(len(useless) + max(0, len(idle) - self._to_add), wanted))

    def orders(self, informed: bool) -> Orders:
        """Chains that are added get a first look before any chain draws on."""
        orders, policy = self.state.orders, self.state.policy
        retired, replacements = self._retired(
            self.figures.useless(only_hopeless=not informed) if self.draws_need else []
        )
        orders = replace(
            with_stops(orders, *self._done(), *retired), add_chains=min(self._room, self._to_add + replacements)
        )
        if orders.target is None:
            return orders
        grows = self._draws_can_help() and not self._is_held_back
        # Below the floor, new chains would never count.
        target = max(_next_target(orders.target, policy) if grows else orders.target, orders.floor)
        look = first_target(policy, self.state.first_floor)
        if orders.add_chains and target > look:
            return replace(orders, target=look, next_target=target)
        return replace(orders, target=target)

    def orders_after_first_look(self) -> Orders:
        """Replace the chains that are hopeless. Once there is none to replace, all go on to the target that waits."""
        retired, replacements = self._retired(self.figures.useless(only_hopeless=True))
        orders = replace(with_stops(self.state.orders, *retired), add_chains=min(self._room, replacements))
        return orders if orders.add_chains else replace(orders, target=orders.next_target, next_target=None)

    def draws_left(self, orders: Orders) -> int:
        """A rough guess, in all chains together. Against movement of any kind it is one doubling."""
        need, growth = self.draws_need, 2.0 if self.draws_need else 1.0
        if isinstance(need, findings.TooFewDraws | findings.LowEss | findings.ImpreciseParameters):
            growth = max(need.excess, self.state.policy.min_ess / self.figures.ess)
        needed = min(growth * min(chain.draws for chain in self._growing or self._scored.values()), self._most_draws)
        lengths = [chain.draws for chain in (*self._growing, *self.coming) if chain.name not in orders.stop_chains]
        return round(sum(max(0, needed - length) for length in lengths + [0] * orders.add_chains))

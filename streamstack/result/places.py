"""Where each chain lies in its parameters. That tells apart modes which predict alike, and says how they differ."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..chains.labels import element_names
from ..errors import InputError
from ..stats.diagnostics import mean_ess
from ..stats.matching import best_orders
from ..stats.modes import CONSTANTS
from ..updater.record import Stack
from ..updater.views import aligned_chains, shares_within
from .blocks import draw_blocks, one_element
from .derived import Derived

# Whole parameters are looked at, the smallest first, up to this many elements.
MOST_ELEMENTS = 1000
# The sds of an element and of its partner under a relabelling differ by no more than this factor.
_ALIKE_SD = 3
_MOST_CONFIRMED = 3
# A chain is compared in full with only this many groups, lest the time grow with the square of the chains.
_NEAREST = 8


@dataclass(frozen=True, eq=False)
class Moments:
    """Of each element."""

    mean: np.ndarray
    sd: np.ndarray

    def distance(self, other: "Moments") -> np.ndarray:
        """Above 1, an even mixture of two normals has two peaks."""
        rounding = 1e-12 * np.abs(self.mean) + 1e-300
        return np.nan_to_num(np.abs(self.mean - other.mean) / (self.sd + other.sd + rounding))

    def __getitem__(self, at: Any) -> "Moments":
        return Moments(self.mean[at], self.sd[at])


def mixed(parts: Sequence[Moments], weights: np.ndarray) -> Moments:
    means, weights = np.array([part.mean for part in parts]), weights / weights.sum()
    mean = weights @ means
    return Moments(mean, np.sqrt(weights @ (np.array([part.sd for part in parts]) ** 2 + (means - mean) ** 2)))


def _is_a_permutation(one: Moments, other: Moments) -> bool:
    rows, columns = one[:, None], other[None, :]
    alike = (rows.sd <= _ALIKE_SD * columns.sd) & (columns.sd <= _ALIKE_SD * rows.sd) | np.eye(len(one.sd), dtype=bool)
    costs = ~(alike & (rows.distance(columns) <= 1))
    return not costs[np.arange(len(costs)), best_orders(costs)].any()


class Places:
    """Chains are named by their position in the stack. It keeps no reference to the stack, whose cache holds it."""

    def __init__(self, stack: Stack) -> None:
        self._chains, clashing = aligned_chains(stack)
        self._memory, self._is_relabelled = stack.settings.memory, stack.is_relabelled
        self._pools, self._ess = stack.modes, stack.chain_ess
        self._moving = {at for at in self._chains if stack.entries[at].is_markov and not stack.entries[at].is_stuck}
        self._first = first = next(iter(self._chains.values()))
        self._known: dict[int, Moments] = {}
        self._settled: dict[tuple[int, int], bool] = {}
        shared = [
            name
            for name, values in first.params.items()
            if not (name.endswith("__") or name in clashing)
            and all(name in one.params and one.params[name].shape == values.shape for one in self._chains.values())
        ]
        by_size = sorted(shared, key=lambda name: first.params[name].size)
        sizes = np.cumsum([first.params[name].size for name in by_size])
        self.too_large = [name for name, size in zip(by_size, sizes, strict=True) if size > MOST_ELEMENTS]
        self._names = [name for name in shared if name not in self.too_large]
        self._elements = [(name, at) for name in self._names for at in range(first.params[name].size)]

    @cached_property
    def element_names(self) -> list[str]:
        labels = self._first.labels()
        return [one for name in self._names for one in element_names(name, self._first.params[name].shape, labels)]

    def of_chain(self, at: int) -> Moments:
        """NaN for elements that are not real numbers."""
        if at not in self._known:
            found = [np.empty((2, 0))]
            for values in (self._chains[at].params[name] for name in self._names):
                found.append(np.full((2, values.size), np.nan))
                if values.size and values.dtype.kind in "biuf":
                    with np.errstate(invalid="ignore", over="ignore"):
                        blocks = [
                            (len(block), Moments(block.mean(axis=0, dtype=float), block.std(axis=0, dtype=float)))
                            for _, block in draw_blocks(values, self._memory)
                        ]
                        whole = mixed([moments for _, moments in blocks], np.array([size for size, _ in blocks]))
                    found[-1] = np.where(np.isfinite(whole.sd), [whole.mean, whole.sd], np.nan)
            self._known[at] = Moments(*np.hstack(found))
        return self._known[at]

    def of_modes(self, stack: Stack, modes: Sequence[list[int]]) -> list[Moments]:
        return [mixed([self.of_chain(at) for at in members], shares_within(stack, members)) for members in modes]

    @cached_property
    def _families(self) -> list[np.ndarray]:
        """The elements that a relabelling could exchange: those of one parameter, or the scalars, which come last.

        Derived quantities are left out, so that deriving one never changes the modes.
        """
        families: dict[str | None, list[int]] = {}
        for element, (name, _) in enumerate(self._elements):
            if not isinstance(self._first.params[name].source, Derived):
                families.setdefault(name if self._first.params[name].size > 1 else None, []).append(element)
        return [np.array(family) for family in families.values()]

    def _differences(self, at: int, other_at: int) -> list[int]:
        """The elements in which two chains differ and that no relabelling reconciles, the clearest first."""
        one, other = self.of_chain(at), self.of_chain(other_at)
        distance, is_switched, found = one.distance(other), self._is_relabelled, list[int]()
        for family in (family for family in self._families if (distance[family] > 1).any()):
            if _is_a_permutation(one[family], other[family]):
                is_switched = True
            else:
                found += family[distance[family] > 1].tolist()
        if is_switched:  # a share, a contrast and an observation's label change with the labels
            follows = np.minimum(*(one.distance(Moments(total - other.mean, other.sd)) for total in (0, 1))) <= 1
            is_label = {name: self._first.params[name].dtype.kind in "biu" for name in self._names}
            found = [element for element in found if not (follows[element] or is_label[self._elements[element][0]])]
        return sorted(found, key=lambda element: -distance[element])

    def _has_settled(self, at: int, element: int) -> bool:
        """Slow chains lie apart too, but only because they have seen so little."""
        if (at, element) not in self._settled:
            name, position = self._elements[element]
            draws = one_element(self._chains[at].params[name], position, self._memory).astype(np.float64)
            self._settled[at, element] = bool(mean_ess(draws[:, None])[0] >= CONSTANTS.reliable_ess)
        return self._settled[at, element]

    def _sorted(self, at: int) -> np.ndarray:
        """Rows of means and sds, in an order that no relabelling changes."""
        own = self.of_chain(at)
        order = [element for family in self._families for element in family[own.mean[family].argsort()]]
        return np.array([own.mean[order], own.sd[order]])

    def _split(self, members: list[int]) -> list[list[int]]:
        """Each group is led by its best-sampled chain. A chain that has not settled leads none but the first."""
        if len(members) == 1:
            return [members]
        groups: dict[int, list[int]] = {}
        chains = sorted(members, key=lambda at: (at not in self._moving, -self._ess[at]))
        places, row_of = (
            Moments(*np.stack([self._sorted(at) for at in chains], 1)),
            {at: n for n, at in enumerate(chains)},
        )
        for at in chains:
            leaders = [row_of[leader] for leader in groups]
            far = np.log1p(places[leaders].distance(places[row_of[at]])).sum(axis=1)
            nearest = [chains[leaders[one]] for one in sorted(far.argsort(kind="stable")[:_NEAREST])]
            differences = {leader: self._differences(leader, at) for leader in nearest}
            unconfirmed = [
                leader
                for leader, elements in differences.items()
                if at not in self._moving
                or not any(
                    self._has_settled(at, e) and self._has_settled(leader, e) for e in elements[:_MOST_CONFIRMED]
                )
            ]
            groups.setdefault(min(unconfirmed, key=lambda leader: len(differences[leader]), default=at), []).append(at)
        return [sorted(group) for group in groups.values()]

    @cached_property
    def modes(self) -> list[list[int]]:
        try:
            return sorted((group for members in self._pools for group in self._split(members)), key=min)
        except (InputError, OSError):  # the check of the parameters says that they cannot be read
            return self._pools


_PLACES: "weakref.WeakKeyDictionary[Stack, Places]" = weakref.WeakKeyDictionary()


def places_of(stack: Stack) -> Places:
    if stack not in _PLACES:
        _PLACES[stack] = Places(stack)
    return _PLACES[stack]


def shown_modes(stack: Stack) -> list[list[int]]:
    """The modes that users see: those of the weights, split where chains predict alike but lie apart."""
    try:
        return stack.modes if stack.is_one_mode else places_of(stack).modes
    except (InputError, OSError):
        return stack.modes


def twins_of(stack: Stack, modes: Sequence[list[int]]) -> list[list[int]]:
    """Each set of `modes`, counted from 0, that predict alike and so have one weight between them."""
    sets = [[number for number, members in enumerate(modes) if members[0] in pool] for pool in stack.modes]
    return [numbers for numbers in sets if len(numbers) > 1]


def telling_elements(stack: Stack, one: list[int], other: list[int]) -> list[str]:
    """The elements whose draws lie apart in two modes, the clearest first."""
    places = places_of(stack)
    first, second = places.of_modes(stack, [one, other])
    distance = first.distance(second)
    return [places.element_names[at] for at in np.argsort(-distance, kind="stable") if distance[at] > 1]

"""A stack whose components carry the same labels in every draw. Draws are permuted as they are read."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..chains.chain import Chain
from ..chains.labels import axes_of
from ..chains.parameters import MissingParameter, Values
from ..chains.relabelling import Relabelling
from ..errors import InputError
from ..stats.matching import Reference, fit_reference
from .record import Stack
from .views import aligned_chains, with_chains

# A mode's reference rests on this many draws, taken in short runs from along each chain.
_REFERENCE_DRAWS, _RUNS_A_CHAIN = 512, 4
# Matching takes about this many arrays of a block's size.
_COPIES = 64
# The less usual reading of a square parameter must make its elements' log variance this much lower on average.
_CLEARLY_TIGHTER = 0.3

# For each parameter, the axes of one draw that are permuted. A scalar has none: it is the first of two shares.
Axes = Mapping[str, tuple[int, ...]]


def _given_axes(name: str, chain: Chain, dim: object) -> tuple[int, ...]:
    shape = chain.params[name].shape
    dims, found = [label for label, _ in axes_of(name, shape, chain.labels())], list[int]()
    for wanted in dim if isinstance(dim, list | tuple) else [dim]:
        if isinstance(wanted, numbers.Integral) and -len(shape) <= int(wanted) < len(shape):
            found.append(int(wanted) % len(shape))
        else:
            found += [axis for axis, label in enumerate(dims) if label == wanted]
    if not found or len(set(found)) > 2:
        raise InputError(
            f"dim={dim!r} names no component axis of {name}, whose axes are {dims}; give one or two of these, or "
            "their numbers from 0, or a dict with a value for each parameter"
        )
    return tuple(dict.fromkeys(found))


def _readings(name: str, chain: Chain, dim: object) -> list[tuple[int, ...]]:
    """The axes to permute. A square may be a transition matrix, or two components' means in a plane, and has both."""
    shape = chain.params[name].shape
    if not shape:
        return [()]
    is_stated = isinstance(dim, Mapping) and name in dim
    own = dim.get(name) if isinstance(dim, Mapping) else dim
    axes = (0,) if own is None else _given_axes(name, chain, own)
    alike = [axis for axis, side in enumerate(shape) if side == shape[axes[0]] and axis not in axes]
    return [axes] if is_stated or len(axes) > 1 or len(alike) != 1 else [axes, (*axes, *alike)]


def _component_count(chains: Sequence[Chain], axes: Axes) -> int:
    sides = {
        f"{name} has {chains[0].params[name].shape[a]}": chains[0].params[name].shape[a]
        for name in axes
        for a in axes[name]
    }
    if len(set(sides.values())) > 1:
        raise InputError(
            f"the parameters differ in their number of components: {', '.join(sides)}. Name the component axis with "
            "dim=, and leave out parameters that have none"
        )
    count = next(iter(sides.values()), 0)
    for name in (name for name in axes if not axes[name]):
        if count != 2 or not all(0 <= chain.params[name].read(slice(0, 1))[0] <= 1 for chain in chains):
            raise InputError(
                f"{name} is a single number, so it has no components; leave it out. Only the share of the first of "
                "two components can be relabelled, together with their other parameters"
            )
    return count


def _features(draws: Mapping[str, np.ndarray], axes: Axes) -> np.ndarray:
    """(draw, component, feature) values that belong to a component, whatever the order of the others."""
    found = []
    for name, own in axes.items():
        values = draws[name].real.astype(np.float64)
        if not own:
            values = np.column_stack([values, 1 - values])
        values = np.moveaxis(values, [axis + 1 for axis in own], range(1, len(own) + 1))
        if len(own) == 2:
            at = np.arange(values.shape[1])
            others = np.array([np.delete(at, one) for one in at])
            rows, columns = (np.sort(one[:, at[:, None], others], axis=2) for one in (values, values.swapaxes(1, 2)))
            values = np.concatenate([values[:, at, at][:, :, None], rows, columns], axis=2)
        found.append(values.reshape(*values.shape[:2], -1))
    return np.concatenate(found, axis=2)


def _permuted(values: np.ndarray, axes: tuple[int, ...], orders: np.ndarray) -> np.ndarray:
    if not axes:
        return np.where(orders[:, 0] == 0, values, 1 - values)
    for axis in axes:
        shape = [len(orders), *(-1 if other == axis else 1 for other in range(values.ndim - 1))]
        values = np.take_along_axis(values, orders.reshape(shape), axis + 1)
    return values


def _has_probabilities(values: np.ndarray, axes: tuple[int, ...]) -> bool:
    """As the rows or the columns of a transition matrix are, or their logarithms."""
    with np.errstate(over="ignore"):
        forms = (values, np.exp(values))
    return any(np.allclose(form.sum(axis=axis + 1), 1, atol=1e-3) for form in forms for axis in axes)


class _Matcher:
    """All the chains' relabelling. Nothing is read until some draw is asked for."""

    def __init__(
        self, chains: Mapping[int, Chain], modes: Sequence[list[int]], asked: Relabelling, memory: int
    ) -> None:
        """The first of `modes` sets the numbering."""
        self._chains, self._modes, self._by = chains, modes, asked.by
        first = next(iter(chains.values()))
        self._readings = {name: _readings(name, first, asked.dim) for name in asked.names}
        count = _component_count(list(chains.values()), {name: one[0] for name, one in self._readings.items()})
        if asked.by and first.params[asked.by].size != (count if first.params[asked.by].shape else 1):
            raise InputError(
                f"by={asked.by!r} needs one number for each component, but has shape {first.params[asked.by].shape}; "
                "derive such a parameter first, or leave out by"
            )
        width = sum(first.params[name].size for name in asked.names) + count**2
        self._step = max(8, memory // (8 * _COPIES * width))
        self._orders: dict[int, np.ndarray] = {}

    def _read(self, at: int, rows: slice) -> dict[str, np.ndarray]:
        return {name: self._chains[at].params[name].read(rows) for name in self._readings}

    def _some_draws(self, members: list[int]) -> dict[str, np.ndarray]:
        run = max(1, min(_REFERENCE_DRAWS, 4 * self._step) // (_RUNS_A_CHAIN * len(members)))
        blocks = [
            self._read(at, slice(start, start + run))
            for at in members
            for start in (np.arange(_RUNS_A_CHAIN)[::-1] * self._chains[at].draws // _RUNS_A_CHAIN).tolist()
        ]
        return {name: np.concatenate([block[name] for block in blocks]) for name in self._readings}

    def _log_variance(self, samples: Sequence[Mapping[str, np.ndarray]], axes: Axes) -> float:
        """Of the relabelled draws within their modes, summed over the elements."""
        total = 0.0
        for draws in samples:
            features = _features(draws, axes)
            orders = self._ordered(draws) if self._by else fit_reference(features).orders(features)
            for name, values in draws.items():
                values = np.nan_to_num(
                    _permuted(values.real.astype(np.float64), axes[name], orders), posinf=0, neginf=0
                )
                total += float(np.log(values.var(axis=0) + 1e-8 * values.var() + 1e-300).sum())
        return total / len(samples)

    @cached_property
    def axes(self) -> Axes:
        """A square is read as a transition matrix if it holds probabilities, unless the draws say otherwise."""
        axes = {name: readings[0] for name, readings in self._readings.items()}
        if not (squares := [name for name, readings in self._readings.items() if len(readings) > 1]):
            return axes
        # Modes that no chain shares show the switching only when they are taken together.
        shared = [members for members in self._modes[:4] if len(members) > 1]
        samples = [self._some_draws(members) for members in shared or [list(self._chains)]]
        for name in squares:
            axes[name] = self._readings[name][_has_probabilities(samples[0][name].real, self._readings[name][1])]
        for name in squares:
            other = {**axes, name: next(one for one in self._readings[name] if one != axes[name])}
            gain = self._log_variance(samples, axes) - self._log_variance(samples, other)
            axes = other if gain > _CLEARLY_TIGHTER * samples[0][name][0].size else axes
        return axes

    @cached_property
    def _references(self) -> dict[int, Reference]:
        """Each mode has its own, since its components may lie elsewhere. All are matched to the first."""
        fitted = [fit_reference(_features(self._some_draws(members), self.axes)) for members in self._modes]
        matched = [fitted[0], *(reference.matched_to(fitted[0]) for reference in fitted[1:])]
        return {at: reference for members, reference in zip(self._modes, matched, strict=True) for at in members}

    def _ordered(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        assert self._by
        return np.argsort(_features(draws, {self._by: self._readings[self._by][0]})[..., 0], axis=1, kind="stable")

    def orders(self, at: int) -> np.ndarray:
        """(draw, component): which of a draw's own components takes each place."""
        if at not in self._orders:
            blocks = []
            for start in range(0, self._chains[at].draws, self._step):
                draws = self._read(at, slice(start, start + self._step))
                found = self._ordered(draws) if self._by else self._references[at].orders(_features(draws, self.axes))
                blocks.append(found.astype(np.min_scalar_type(found.shape[1])))
            self._orders[at] = np.concatenate(blocks)
        return self._orders[at]


@dataclass(frozen=True, eq=False)
class _Relabelled:
    """One parameter of one chain, as a source of `Values`."""

    matcher: _Matcher
    at: int
    name: str
    values: Values

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.values.stop - self.values.start, *self.values.shape)

    def __getitem__(self, rows: slice) -> np.ndarray:
        values = self.values.read(rows)
        if not len(values):
            return values
        return _permuted(values, self.matcher.axes[self.name], self.matcher.orders(self.at)[rows])


def _check_held_alike(chains: Sequence[Chain], names: Sequence[str], clashing: set[str]) -> None:
    for name in names:
        for chain in chains:
            if name not in chain.params:
                raise MissingParameter(
                    f"{chain.name} has no parameter {name!r} to relabel; it has {list(chain.params) or 'none'}"
                )
            if name in clashing or chain.params[name].shape != chains[0].params[name].shape:
                raise InputError(f"{name} cannot be relabelled: its shape or coordinates differ between the chains")


def relabelled(stack: Stack, asked: Relabelling) -> Stack:
    chains, clashing = aligned_chains(stack)
    _check_held_alike(list(chains.values()), asked.names, clashing)
    modes = [stack.modes[mode] for mode in np.argsort(-stack.mode_weights.round(6), kind="stable")]
    matcher = _Matcher(chains, modes, asked, stack.settings.memory)

    def view(at: int, chain: Chain) -> Chain:
        new = {name: Values.of(_Relabelled(matcher, at, name, chain.params[name])) for name in asked.names}
        return replace(chain, params={**chain.params, **new})

    return replace(with_chains(stack, {at: view(at, chain) for at, chain in chains.items()}), is_relabelled=True)

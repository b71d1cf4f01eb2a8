"""Estimates and draws from weighted chains."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..chains.labels import aligned_parameters, element_names
from ..chains.parameters import MissingParameter
from ..chains.settings import DEFAULT_MEMORY
from ..errors import InputError
from ..stats import checks, resampling
from ..text.plain import listed
from ..text.table import Table
from . import blocks
from .across_modes import AcrossModes
from .components import LOW_ESS, Component, rhat_rule
from .errors_of_estimates import error_and_ess, rhat_and_ess
from .places import Moments
from .spool import MakeMatrix

_ACROSS_MODES = ("mcse_weights", "is_mixed", "swelling")
# Resampling beyond the draws that there are may fill 2 GiB. Choosing a draw takes as much memory as ten values.
_MOST_RESAMPLED_VALUES = 1 << 28
# Ranks and autocorrelations take about this many arrays of a block's size, and are quickest within the cache.
_COPIES_IN_A_SUMMARY, _LARGEST_SUMMARY_BLOCK = 20, 1 << 18


def quantile_levels(quantiles: Sequence[float]) -> list[float]:
    levels = checks.real_array(quantiles, "quantiles").ravel().tolist()
    if not all(0 <= level <= 1 for level in levels):
        raise InputError(f"quantiles must lie between 0 and 1, not {levels}")
    return levels


class _Rows(Mapping[str, dict[str, Any]]):
    """A summary's rows, made when asked for, since a dict for each element would take ten times the memory."""

    def __init__(self, elements: Sequence[str], columns: Mapping[str, np.ndarray]) -> None:
        self._at, self._columns = {name: at for at, name in enumerate(elements)}, columns

    def __getitem__(self, element: str) -> dict[str, Any]:
        return {column: float(figures[self._at[element]]) for column, figures in self._columns.items()}

    def __iter__(self) -> Iterator[str]:
        return iter(self._at)

    def __len__(self) -> int:
        return len(self._at)


# From the components and their (draw, column) values, each column's Monte Carlo error and ESS.
Errors = Callable[[Sequence[Component], Sequence[np.ndarray]], tuple[np.ndarray, np.ndarray]]


class Mixture:
    """Estimates use all draws of every chain that has weight."""

    def __init__(
        self,
        parts: Sequence[Component],
        errors: Errors = error_and_ess,
        memory: int = DEFAULT_MEMORY,
        least_ess: float = LOW_ESS,
    ) -> None:
        self._errors, self.memory, self._least_ess = errors, memory, least_ess
        chains, self._clashing = aligned_parameters([part.chain for part in parts])
        self.components = [replace(part, chain=chain) for part, chain in zip(parts, chains, strict=True)]

    def shared_parameters(self, names: Sequence[str] | str | None) -> tuple[list[str], list[str]]:
        """The parameters that all chains hold in one shape, and the others."""
        chains = [part.chain for part in self.components]
        every = list(dict.fromkeys(name for chain in chains for name in chain.params))
        if not every:
            raise InputError("these chains hold no parameters; pass them beside the log-likelihood, or as params=")
        shapes = {name: [c.params[name].shape if name in c.params else None for c in chains] for name in every}
        shared = [name for name in every if len(set(shapes[name])) == 1 and name not in self._clashing]
        if names is None:
            plain = [name for name in every if not name.endswith("__")] or every
            return [name for name in plain if name in shared], [name for name in plain if name not in shared]
        names = [names] if isinstance(names, str) else list(names)
        for name in names:
            if name not in every:
                raise MissingParameter(f"no chain has a parameter {name!r}; they have {every}")
            if name in self._clashing:
                raise MissingParameter(f"{name} does not have the same coordinates in every chain with weight")
            if name not in shared:
                holders = {
                    shape: [c.name for c, s in zip(chains, shapes[name], strict=True) if s == shape]
                    for shape in dict.fromkeys(shapes[name])
                }
                found = "; ".join(f"{listed(own)}: {'none' if s is None else s}" for s, own in holders.items())
                raise MissingParameter(f"{name} does not have one shape in every chain with weight ({found})")
        return names, []

    def expectation(self, function: Callable[[Mapping[str, np.ndarray]], Any]) -> Any:
        total: Any = 0.0
        for part in self.components:
            for rows, values in blocks.function_blocks(function, part.chain, self.memory):
                weights = part.weights()[rows]
                counted = slice(None) if weights.all() else weights > 0
                total = total + part.weight * np.tensordot(weights[counted], values[counted], 1)
        return total.item() if np.ndim(total) == 0 else total

    def summary(
        self, names: Sequence[str] | str | None, quantiles: Sequence[float], across: AcrossModes | None = None
    ) -> Table:
        """`across` is given where there are several modes."""
        quantiles = quantile_levels(quantiles)
        shared, others = self.shared_parameters(names)
        parts = self.components
        labels = parts[0].chain.labels()
        estimates = ["mean", "sd", *(f"q{100 * level:g}" for level in quantiles)]
        statistics = [*estimates, "mcse", "ess", "ess_tail", "rhat", *_ACROSS_MODES * bool(across)]
        elements: list[str] = []
        found = [np.empty((len(statistics), 0))]
        for name in shared:
            own = element_names(name, parts[0].chain.params[name].shape, labels)
            if blocks.common_type([part.chain.params[name] for part in parts]).kind == "c":
                own = [f"{element}.{side}" for side in ("real", "imag") for element in own]
            found.append(self._figures(name, np.empty((len(statistics), len(own))), quantiles, across))
            elements += own
        figures = dict(zip(statistics, np.hstack(found), strict=True))
        notes = (
            [f"Left out, as not every chain has them in one shape and with the same labels: {', '.join(others)}."]
            if others
            else []
        )
        kind, limit = rhat_rule(parts)
        markov = any(part.mode is not None for part in parts)
        failing = markov & ((figures["rhat"] > limit) | (figures["ess"] < self._least_ess))
        if doubtful := [elements[at] for at in np.flatnonzero(failing)]:
            notes.append(
                f"The estimates and Monte Carlo errors of {listed(doubtful)} cannot be trusted: {kind} is above "
                f"{limit}, or the ESS is below {self._least_ess:g}."
            )
        notes += across.notes(elements, figures["is_mixed"], figures["swelling"]) if across else ()
        columns = [*estimates, "mcse", *["mcse_weights"] * bool(across), "ess", *["ess_tail", "rhat"] * markov]
        formats = {"ess": ".0f", "ess_tail": ".0f", "rhat": ".2f", "mcse": ".2g", "mcse_weights": ".2g"}
        rows = _Rows(elements, {column: figures[column] for column in columns})
        return Table("parameter", rows, formats, notes, estimates)

    def _figures(
        self, name: str, figures: np.ndarray, quantiles: Sequence[float], across: AcrossModes | None
    ) -> np.ndarray:
        """Fills in one parameter's (statistic, element) figures."""
        parameter = [part.chain.params[name] for part in self.components]
        size, values = parameter[0].size, min(_LARGEST_SUMMARY_BLOCK, self.memory // (2 * 8 * _COPIES_IN_A_SUMMARY))
        width = max(1, values // sum(part.chain.draws for part in self.components))
        for start, draws in blocks.element_blocks(parameter, width, self.memory):
            for first, side in ((start, np.real), (size + start, np.imag))[: figures.shape[1] // size]:
                block = [side(one).astype(np.float64) for one in draws]
                rows = [self._statistics(block, quantiles), *(self._across(block, across) if across else ())]
                figures[:, first : first + block[0].shape[1]] = np.vstack(rows)
        return figures

    def _across(self, draws: list[np.ndarray], across: AcrossModes) -> list[np.ndarray]:
        """The rows that `_ACROSS_MODES` names."""
        moments = []
        with np.errstate(invalid="ignore", over="ignore"):
            for part, values in zip(self.components, draws, strict=True):
                mean = part.weights() @ values
                moments.append(Moments(mean, np.sqrt(part.weights() @ (values - mean) ** 2)))
            return [across.error_from_weights(moments), across.is_mixed(moments), across.swelling(moments)]

    def _statistics(self, draws: list[np.ndarray], quantiles: Sequence[float]) -> np.ndarray:
        weights = np.concatenate([part.weight * part.weights() for part in self.components])
        pooled = np.concatenate(draws)
        with np.errstate(invalid="ignore", divide="ignore"):
            # The weights sum to 1 only up to rounding, which would give a constant an sd.
            origin = np.nan_to_num(pooled[weights.argmax()], posinf=0.0, neginf=0.0)
            mean = origin + weights @ (pooled - origin)
            variance = weights @ (pooled - mean) ** 2
            error, ess = self._errors(self.components, draws)
            rhat, tail = rhat_and_ess(self.components, draws, ["tail"])
        return np.vstack(
            [mean, np.sqrt(variance), resampling.weighted_quantiles(pooled, weights, quantiles), error, ess, tail, rhat]
        )

    def picks(self, draws: int | None, seed: Any) -> tuple[list[np.ndarray], np.ndarray]:
        parts = self.components
        weights = np.array([part.weight for part in parts])
        if draws is None:  # as many as need no repeats
            draws = max(1, math.floor(min(part.chain.draws / part.weight for part in parts) + 1e-6))
        held = sum(part.chain.draws for part in parts)
        most = max(held, _MOST_RESAMPLED_VALUES // (10 + sum(one.size for one in parts[0].chain.params.values())))
        if checks.whole_number(draws, "draws", 1) > most:
            raise InputError(
                f"draws (--draws) may be at most {most:,} here, not {draws:,}; the chains hold {held:,} draws, "
                "so more would only repeat them"
            )
        rng = np.random.default_rng(seed)
        counts = resampling.allocate(weights, draws, rng)
        picks = [resampling.pick(p.chain.draws, n, p.draw_weights, rng) for p, n in zip(parts, counts, strict=True)]
        return picks, rng.permutation(draws)

    def gather(self, name: str, routes: blocks.Routes, make: MakeMatrix = np.empty) -> Any:
        """The chosen draws of a parameter, as a (draw, element) matrix."""
        return blocks.gather_parameter([part.chain.params[name] for part in self.components], routes, self.memory, make)

    def gather_log_lik(self, routes: blocks.Routes, make: MakeMatrix = np.empty) -> Any:
        return blocks.gather_log_lik([part.chain for part in self.components], routes, self.memory, make)

    def shape_of(self, name: str) -> tuple[int, ...]:
        return self.components[0].chain.params[name].shape

    def resample(self, draws: int | None, seed: Any, names: Sequence[str] | str | None) -> dict[str, np.ndarray]:
        shared, (picks, order) = self.shared_parameters(names)[0], self.picks(draws, seed)
        routes = routes_of(picks, order)
        return {name: self.gather(name, routes).reshape(len(order), *self.shape_of(name)) for name in shared}


def routes_of(picks: list[np.ndarray], order: np.ndarray) -> blocks.Routes:
    """Row i of the answer is the `order[i]`-th of all the picks."""
    rows = np.split(np.argsort(order), np.cumsum([len(pick) for pick in picks])[:-1])
    return list(zip(picks, rows, strict=True))

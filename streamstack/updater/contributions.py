"""What each mode adds to the stack's score, and whether that is more than noise."""

import math
import weakref
from dataclasses import dataclass

import numpy as np

from ..stats.modes import pool
from ..stats.psis import standard_error
from ..stats.solver import mixture_lpd
from ..stats.subsets import subset_fit
from .record import Stack
from .views import shares_within

# A gain is noise if it is slight or below two standard errors, and also below 4 nats. One observation alone can gain
# far more than that, and yet stay within one standard error.
_SLIGHT, _ERRORS, _LARGE = 0.1, 2.0, 4.0
_NO_WEIGHT = 1e-9


@dataclass(frozen=True)
class Gain:
    nats: float
    se: float

    @property
    def is_noise(self) -> bool:
        return self.nats < min(_LARGE, max(_SLIGHT, _ERRORS * self.se))


def gain_over(stack: Stack, pointwise: np.ndarray, baseline: np.ndarray | None) -> Gain:
    """`baseline` is None where it finds some observation impossible."""
    counts = stack.candidates.counts
    if baseline is None:
        return Gain(math.inf, math.nan)
    with np.errstate(invalid="ignore"):
        differences = pointwise - baseline
        terms = differences if counts is None else (differences * counts)[counts > 0]
    # Forecasts of several steps overlap, which leaves that many times fewer independent terms.
    return Gain(float(terms.sum()), standard_error(terms) * math.sqrt(stack.future.steps if stack.future else 1))


def mode_scores(stack: Stack, modes: list[list[int]]) -> np.ndarray:
    """(observation, mode) scores under the criterion."""
    candidates = stack.candidates
    column_of = {at: column for column, members in enumerate(candidates.members) for at in members}
    groups, shares = [sorted({column_of[at] for at in members}) for members in modes], np.zeros(len(candidates.members))
    for members in modes:
        np.add.at(shares, [column_of[at] for at in members], shares_within(stack, members))
    for group in groups:  # clustered chains of two modes may share a column
        shares[group] /= shares[group].sum()
    return pool(candidates.lpd, groups, shares, candidates.allocate)


@dataclass(frozen=True, eq=False)
class Contributions:
    """For each of the stack's own modes."""

    # Of the best stack of all modes over the best stack of the others. It is NaN for tied modes.
    gains: list[Gain]
    # Modes that can all be left out together, at no cost beyond noise.
    spare: list[bool]
    # Those of them that predict clearly worse than the rest. The others are as good an answer as any.
    idle: list[bool]


def tied_modes(stack: Stack) -> list[int]:
    """Those of the stack's own modes that its score cannot rank against each other."""
    fair = stack.fair
    found = [mode for mode, members in enumerate(fair.groups) if members[0] in fair.tied] if fair else []
    return found if len(found) > 1 else []


def _worked_out(stack: Stack) -> Contributions:
    lpd, counts, count = mode_scores(stack, stack.modes), stack.candidates.counts, len(stack.modes)

    def best(kept: list[int], start: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        fit, weights = subset_fit(lpd, counts, kept, start, allocate=stack.candidates.allocate), np.zeros(count)
        if fit is None:
            return weights, None
        weights[kept] = fit.weights
        return weights, mixture_lpd(lpd, weights)

    def without(
        mode: int, kept: list[int], weights: np.ndarray, pointwise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        return (weights, pointwise) if weights[mode] < _NO_WEIGHT else best([m for m in kept if m != mode], weights)

    kept = list(range(count))
    weights, pointwise = best(kept, stack.mode_weights)
    assert pointwise is not None  # the weights were fitted to these scores
    of_all = pointwise
    gains = [gain_over(stack, pointwise, without(mode, kept, weights, pointwise)[1]) for mode in kept]
    for mode in tied_modes(stack):
        gains[mode] = Gain(math.nan, math.nan)
    # Of two modes that stand in for each other, only one can go. So they are left out in turn, the lightest first.
    # The loss is counted from the stack of all, since many slight losses can add up to a large one.
    for mode in np.argsort(stack.mode_weights, kind="stable")[:-1].tolist():
        if gains[mode].is_noise:
            fewer, rest = without(mode, kept, weights, pointwise)
            if rest is not None and gain_over(stack, of_all, rest).is_noise:
                kept, weights, pointwise = [other for other in kept if other != mode], fewer, rest
    spare = [mode not in kept for mode in range(count)]
    idle = [spare[mode] and not gain_over(stack, pointwise, lpd[:, mode]).is_noise for mode in range(count)]
    return Contributions([Gain(max(gain.nats, 0.0), gain.se) for gain in gains], spare, idle)


_KNOWN: "weakref.WeakKeyDictionary[Stack, Contributions]" = weakref.WeakKeyDictionary()


def contributions(stack: Stack) -> Contributions:
    if stack not in _KNOWN:
        _KNOWN[stack] = _worked_out(stack)
    return _KNOWN[stack]


def idle_chains(stack: Stack) -> set[int]:
    return {at for members, idle in zip(stack.modes, contributions(stack).idle, strict=True) if idle for at in members}

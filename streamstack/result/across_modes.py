"""What an estimate over several modes needs beside it: the error from the weights, and a word where it misleads."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..text.plain import listed
from ..updater.contest import weight_noise
from ..updater.contributions import idle_chains
from ..updater.record import Stack
from ..updater.views import shares_within
from .places import Moments, mixed, places_of, twins_of

# Idle modes drive an sd that they make this many times larger.
_SWOLLEN = 1.25
_BY_MODE = 'summary(by="mode")'


def numbered(modes: Sequence[int]) -> str:
    """As in "modes 2, 3 and 5", from numbers that count from 0."""
    words = [str(mode + 1) for mode in modes]
    if len(words) == 1:
        return f"mode {words[0]}"
    return f"modes {listed(words, 8)}" if len(words) > 8 else f"modes {', '.join(words[:-1])} and {words[-1]}"


class AcrossModes:
    """Moments are given for each chain with weight, in their order."""

    def __init__(self, stack: Stack, modes: list[list[int]]) -> None:
        self._stack, self._modes = stack, modes
        self.chains = np.flatnonzero(stack.weights > 0)
        self._weights, mode_of = (
            stack.weights[self.chains],
            {at: k for k, members in enumerate(modes) for at in members},
        )
        self._mode = np.array([mode_of[at] for at in self.chains.tolist()])

    @cached_property
    def _noise(self) -> np.ndarray:
        """A matrix F such that F'F is the covariance of the weights over reruns."""
        stack, changes = self._stack, weight_noise(self._stack)
        if changes is None:
            return np.full((1, len(self.chains)), np.nan)
        rows = [changes / math.sqrt(len(changes))]
        # Modes that predict alike have the shares of the chains that happened to find them.
        for twins in twins_of(stack, self._modes):
            members = [at for mode in twins for at in self._modes[mode]]
            shares, found = shares_within(stack, members), np.zeros((len(members), len(stack.weights)))
            found[:, members] = shares[:, None] * (np.eye(len(members)) - shares)
            rows.append(found * stack.weights[members].sum() / math.sqrt(max(1e-12, 1 - shares @ shares)))
        return np.asarray(np.linalg.qr(np.vstack(rows)[:, self.chains], mode="r"))

    @cached_property
    def _is_idle(self) -> np.ndarray:
        return np.isin(self.chains, list(idle_chains(self._stack)))

    def _of(self, moments: Sequence[Moments], chosen: np.ndarray) -> Moments:
        return mixed([moments[at] for at in np.flatnonzero(chosen).tolist()], self._weights[chosen])

    def error_from_weights(self, moments: Sequence[Moments]) -> np.ndarray:
        means = np.array([one.mean for one in moments])
        return np.linalg.norm(self._noise @ (means - means[0]), axis=0)

    def is_mixed(self, moments: Sequence[Moments]) -> np.ndarray:
        """Where more of the variance lies between the modes than within them."""
        modes = [self._mode == mode for mode in np.unique(self._mode)]
        within = sum(self._weights[mode].sum() * self._of(moments, mode).sd ** 2 for mode in modes)
        whole = mixed(moments, self._weights)
        return whole.sd**2 > 2 * within + (1e-12 * whole.mean) ** 2

    def swelling(self, moments: Sequence[Moments]) -> np.ndarray:
        """How many times larger the idle modes make each sd, or 0 where that is slight."""
        whole = mixed(moments, self._weights)
        if not self._is_idle.any():
            return np.zeros(len(whole.sd))
        ratio = whole.sd / (self._of(moments, ~self._is_idle).sd + 1e-12 * np.abs(whole.mean) + 1e-300)
        return np.where(ratio > _SWOLLEN, ratio, 0.0)

    def about_idle_modes(self, elements: Sequence[str], swelling: np.ndarray) -> Iterator[str]:
        if not swelling.any():
            return
        worst = [elements[at] for at in np.argsort(-swelling, kind="stable")[: np.count_nonzero(swelling)]]
        idle, weight = np.unique(self._mode[self._is_idle]).tolist(), self._weights[self._is_idle].sum()
        verb, they = ("adds", "it swells") if len(idle) == 1 else ("add", "they swell")
        share = f"{weight:.1%} of the" if weight >= 5e-4 else "almost no"
        most = swelling.max()
        factor = f", by a factor of {'up to ' * (len(worst) > 1)}{most:,.{int(most < 10)}f}" * bool(most < 1e9)
        yield (
            f"{numbered(idle).capitalize()} {verb} nothing to the predictions beyond noise. Yet with {share} weight "
            f"{they} the sd of {listed(worst)}{factor}, and may move the means. Report "
            f"the other modes' estimates, from {_BY_MODE} or result.mode(k)."
        )

    def notes(self, elements: Sequence[str], is_mixed: np.ndarray, swelling: np.ndarray) -> Iterator[str]:
        if rows := [elements[at] for at in np.flatnonzero(is_mixed).tolist()]:
            subject = f"The row of {rows[0]} mixes" if len(rows) == 1 else f"The rows of {listed(rows)} mix"
            yield f"{subject} modes that lie apart, so a mean may lie where no draw does. See {_BY_MODE}."
        yield from self.about_idle_modes(elements, swelling)


def idle_warnings(stack: Stack, modes: list[list[int]]) -> list[str]:
    if len(stack.modes) == 1:
        return []
    try:
        across, places = AcrossModes(stack, modes), places_of(stack)
        if not places.element_names:
            return []
        swelling = across.swelling([places.of_chain(at) for at in across.chains.tolist()])
    except (InputError, OSError):  # the check of the parameters says that they cannot be read
        return []
    return list(across.about_idle_modes(places.element_names, swelling))

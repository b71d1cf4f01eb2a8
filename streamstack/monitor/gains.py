"""What a stack's modes add, and how its chains move. Gains and trends are in nats an observation."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..stats.rivals import chain_totals
from ..stats.solver import Fit, mixture_lpd, row_blocks, weighted_total
from ..stats.subsets import subset_fit
from ..updater.record import Stack
from ..updater.traces import FAR_ROAMING
from .findings import Creeping
from .policy import Policy

_MOST_OBSERVATIONS = 50_000
_NO_WEIGHT = 0.01
_DRIFT_Z = 3.0
# One wild draw can own a harmonic mean, so no observation may gain or lose more nats than this in it.
_MOST_GAIN = 1.0
# A warm-up must gain the tolerance in so many draws. On the networks of benchmarks/networks.py, it then ends where a
# doubling gains about 0.03 nats on new data.
_DRAWS_FOR_A_GAIN = 40
# Under `subsample`, a gain or a loss is taken to be this many standard errors larger than it seems.
_SUBSAMPLING_Z = 2.0
# A chain is climbing toward the rest if, at its recent rate, it would reach them in this many times its draws.
_CLIMB_HORIZON = 250
# A chain is clearly hopeless if it lies this many nats an observation below the rest, and would not reach them
# in this many times its draws even at the highest rate that its trace allows.
_HOPELESS_GAP, _HOPELESS_HORIZON = 0.1, 5
# A chain on a slope may still be moving if it could cover its gap in this many times its draws.
_CREEP_HORIZON = 25


def _sample(lpd: np.ndarray, counts: np.ndarray | None, is_sample: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """Observations, and how many each stands for, enough to judge gains per observation."""
    if is_sample or len(lpd) <= _MOST_OBSERVATIONS:
        return np.arange(len(lpd)), counts
    # One observation that hangs on a single chain can outweigh thousands, so it is likelier to be taken.
    stakes = np.ones(len(lpd))
    for rows in row_blocks(*lpd.shape):
        ordered = np.sort(np.maximum(lpd[rows], -1e300), axis=1)
        stakes[rows] += np.minimum(ordered[:, -1] - ordered[:, -min(2, lpd.shape[1])], 1e6)
    stakes = stakes if counts is None else stakes * counts
    chance = np.minimum(1, stakes * _MOST_OBSERVATIONS / stakes.sum())
    taken = np.flatnonzero(np.random.default_rng(0).random(len(lpd)) < chance)
    return taken, (1 if counts is None else counts[taken]) / chance[taken]


class Gains:
    """Modes are compared, so that a slow or stuck chain gains nothing. Chains are numbered among the scored."""

    def __init__(self, stack: Stack, policy: Policy) -> None:
        self._policy, self._is_loo = policy, stack.scoring.criterion == "loo"
        scoring, candidates, fair = stack.scoring, stack.candidates, stack.fair
        assert len(candidates.members) == len(scoring.scored)
        self.entries = [scoring.entries[index] for index in scoring.scored]
        self.names = [entry.chain.name for entry in self.entries]
        self.weights = stack.weights[scoring.scored]
        self._modes = fair.members if fair else [[chain] for chain in range(len(self.entries))]
        # The draws that the last doubling of a stored warm-up took, or 0.
        self.warm_up_draws = min((entry.chain.draws for entry in self.entries if entry.chain.earlier), default=0)
        self._tied = fair.tied if fair else []
        by_mode = fair.lpd if fair else candidates.lpd
        self._estimator = stack.subsampling.estimator if stack.subsampling else None
        self._rows, self._counts = _sample(by_mode, candidates.counts, self._estimator is not None)
        self._lpd, self._mode_lpd = candidates.lpd[self._rows], by_mode[self._rows]
        self._size = float(len(self._rows) if self._counts is None else self._counts.sum())
        self._mode_weights = np.array([self.weights[mode].sum() for mode in self._modes])
        # What the scores' Monte Carlo error could make a mode seem to add.
        self._flattery = fair.allowance / candidates.size if fair else 0.0
        self._found_modes = len(stack.modes)

    def _margin(self, pointwise: np.ndarray, other: np.ndarray | float = 0.0) -> float:
        """What subsampling may hide of the mean difference."""
        if self._estimator is None:
            return 0.0
        with np.errstate(invalid="ignore"):
            return _SUBSAMPLING_Z * float(np.nan_to_num(self._estimator.error(pointwise - other))) / self._size

    def _fit(self, modes: list[int], start: np.ndarray) -> Fit | None:
        return subset_fit(self._mode_lpd, self._counts, modes, start, enough=self._policy.tolerance / 100)

    @cached_property
    def _best(self) -> Fit:
        fit = self._fit(list(range(len(self._modes))), self._mode_weights)
        assert fit is not None  # the stack was made from these scores
        return fit

    @cached_property
    def _earlier(self) -> np.ndarray:
        return np.column_stack([entry.earlier.table[0, self._rows] for entry in self.entries if entry.earlier])

    @cached_property
    def draws_gain(self) -> float:
        """What the stack gained from the last doubling of the draws.

        Chains that are still warming up fit the training data ever better, and their mixture's score rises even as they
        overfit. So their draws are scored as one sample, which makes a harmonic mean of the chains' densities.
        """
        if self._is_loo and self.warm_up_draws:
            now, then = (-mixture_lpd(-np.maximum(lpd, -1e300), self.weights) for lpd in (self._lpd, self._earlier))
            now, then = np.clip(now - then, -_MOST_GAIN, _MOST_GAIN), np.zeros(len(now))
        else:
            now, then = (mixture_lpd(lpd, self.weights) for lpd in (self._lpd, self._earlier))
        gain = weighted_total(now, self._counts) - weighted_total(then, self._counts)
        return gain / self._size + self._margin(now, then)

    @property
    def least_gain(self) -> float:
        """What the last doubling must have gained for another to be worth its draws.

        A network's warm-up gains about as much at every doubling, while each costs twice the last. So its gain is
        judged against the draws that it took.
        """
        return self._policy.tolerance * max(1.0, self.warm_up_draws / _DRAWS_FOR_A_GAIN)

    def _loss_without_modes(self, lost: list[int]) -> float:
        # Dropping modes without refitting bounds the loss, and often settles it.
        kept = self._best.weights.copy()
        if not kept[lost].any():
            return 0.0
        kept[lost] = 0
        if not kept.any():
            return np.inf
        lpd = weighted_total(mixture_lpd(self._mode_lpd, kept / kept.sum()), self._counts)
        if (self._best.lpd - lpd) / self._size - self._flattery > self._policy.tolerance / 10:
            fit = self._fit([mode for mode in range(len(kept)) if mode not in lost], self._best.weights)
            lpd = fit.lpd if fit else -np.inf
            if fit:
                kept[np.setdiff1d(np.arange(len(kept)), lost)] = fit.weights
        loss = (self._best.lpd - lpd) / self._size - self._flattery
        if self._estimator:
            loss += self._margin(*(mixture_lpd(self._mode_lpd, one) for one in (self._best.weights, kept)))
        return max(0.0, loss)

    def loss_without(self, chains: Sequence[str]) -> float:
        left = (self.weights > 0) & ~np.isin(self.names, chains)
        lost = [number for number, mode in enumerate(self._modes) if not left[mode].any()]
        return self._loss_without_modes(lost) if lost else 0.0

    @cached_property
    def chain_gains(self) -> np.ndarray:
        """What each chain adds to all the others: nothing, unless it or its superchain is alone in its mode."""
        gains = np.zeros(len(self.entries))
        for number, mode in enumerate(self._modes):
            useful = [chain for chain in mode if self.weights[chain] > 0]
            if len({self.entries[chain].chain.start for chain in useful}) == 1:
                gains[useful] = self._loss_without_modes([number])
        return gains

    @property
    def singletons(self) -> tuple[str, ...]:
        """Chains that alone have found something useful."""
        return tuple(self.names[chain] for chain in np.flatnonzero(self.chain_gains > self._policy.tolerance))

    @property
    def chains_disagree(self) -> bool:
        """A chain that is stuck, or still on its way, shows no other mode."""
        arrived = ~self._drifting & [not (entry.is_stuck or entry.main_trace.burn_in) for entry in self.entries]
        moving = [number for number, mode in enumerate(self._modes) if arrived[mode].any()]
        worst = chain_totals(self._mode_lpd, self._counts)[moving].min(initial=np.inf)
        return self._found_modes > 1 and (self._best.lpd - worst) / self._size > self._policy.tolerance

    @cached_property
    def _observations(self) -> np.ndarray:
        """Those that each chain's trace sums over."""
        pairs = [(e.chain.log_lik, e.loo) if e.chain.log_lik else (e.chain.held_out, e.held_out) for e in self.entries]
        return np.array([matrix.observations - (scores.ignored if scores else 0) for matrix, scores in pairs if matrix])

    @cached_property
    def _trends(self) -> np.ndarray:
        """Rows of each chain's change between its halves, its standard error, and its gap below the weighted chains."""
        traces = [entry.main_trace for entry in self.entries]
        trends = np.array([[*trace.drift, trace.level] for trace in traces]).T / self._observations
        trends[2] = self.weights @ trends[2] - trends[2]
        return trends

    @cached_property
    def _drifting(self) -> np.ndarray:
        change, error, _ = self._trends
        return abs(change) > np.maximum(_DRIFT_Z * error, self._policy.drift_tolerance)

    @property
    def drifting_weight(self) -> float:
        return float(self.weights[self._drifting].sum())

    @property
    def drift(self) -> float:
        """How far the drifting chains have moved between their halves, by weight."""
        return float(self.weights[self._drifting] @ abs(self._trends[0, self._drifting]))

    @property
    def drifting_share(self) -> float:
        return float(self._drifting.mean())

    def _trends_of_modes(self, chains: list[int]) -> np.ndarray:
        """Rows of change and standard error. Chains that agree would move together, so they pool their evidence."""
        pooled, wanted = self._trends[:2].copy(), set(chains)
        for mode in self._modes:
            if members := [chain for chain in mode if chain in wanted]:
                change, error = pooled[:, members]
                pooled[:, members] = [[change.mean()], [np.linalg.norm(error) / len(members)]]
        return pooled[:, chains]

    @cached_property
    def creeping(self) -> Creeping | None:
        """Chains that lie on a slope below the best, may still be moving, and hold enough weight to distort the stack.

        Stacking gives a far-off chain a little weight wherever that widens the predictions, and a little weight far
        off swamps the stack's variance. A posterior's own draws lie half its spread below its peak, so chains that
        lower the stack's mean log-likelihood by as much again have doubled that variance.
        """
        moving = [chain for chain, entry in enumerate(self.entries) if entry.is_markov and not entry.is_stuck]
        if not moving:
            return None
        levels = (
            np.array([self.entries[chain].main_trace.total.mean() for chain in moving]) / self._observations[moving]
        )
        best = moving[int(levels.argmax())]
        change, error = self._trends_of_modes(moving)
        gap = (levels.max() - levels) * ~np.isin(moving, self._tied * (best in self._tied))
        traces = [self.entries[chain].main_trace for chain in moving]
        # A strong prior holds every chain on a slope. Down the best chain's hill, variance grows by twice the gap.
        variances = np.array([trace.total_variance for trace in traces]) / self._observations[moving]
        on_a_slope = (variances - variances[levels.argmax()] > gap) & [trace.roaming > FAR_ROAMING for trace in traces]
        may_arrive = 2 * _CREEP_HORIZON * (abs(change) + 2 * error) > gap
        pulls = np.where(on_a_slope & may_arrive, self.weights[moving] * gap, 0.0)
        limit = max(self._policy.tolerance, self.entries[best].main_trace.spread / 2 / self._observations[best])
        if pulls.sum() <= limit:
            return None
        names = [self.names[moving[place]] for place in np.argsort(-pulls) if pulls[place] >= pulls.max() / 10]
        return Creeping(float(pulls.sum() / limit), tuple(names))

    def useless(self, only_hopeless: bool) -> list[str]:
        """Chains that predict clearly worse than the stack, now and at half the draws, and are no longer improving."""
        change, error, gap = self._trends
        idle = np.zeros(len(self.entries), bool)
        for mode, weight in zip(self._modes, self._mode_weights, strict=True):
            idle[mode] = weight < _NO_WEIGHT
        idle &= np.isfinite(error) & ~(self._drifting & (change > 0))
        idle &= ~((change > 2 * error) & (2 * _CLIMB_HORIZON * change > gap))
        if only_hopeless:
            idle &= gap > np.maximum(_HOPELESS_GAP, 2 * _HOPELESS_HORIZON * (change + 2 * error))
        for lpd in (self._lpd, self._earlier) if idle.any() else ():
            mixture = mixture_lpd(lpd, self.weights)
            for chain in np.flatnonzero(idle):
                # The log score's slope toward a chain is 1 if it is as good as the stack.
                with np.errstate(invalid="ignore", over="ignore"):
                    ratios = np.exp(lpd[:, chain] - mixture)
                    slope = weighted_total(ratios, self._counts) / self._size + self._margin(ratios)
                idle[chain] = slope < np.exp(-self._policy.tolerance)
        found = [self.names[chain] for chain in np.flatnonzero(idle)]
        return found if self.loss_without(found) <= self._policy.tolerance else []

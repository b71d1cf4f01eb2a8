"""From chains to a record of scores and weights. Batch stacking and live updates both come through here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from ..chains.chain import Chain, check_same_observations, prepared, with_odd_ones_aside
from ..chains.matrices import Groups
from ..chains.sampled import sampled
from ..chains.sampler_report import SamplerReport, read_report
from ..chains.settings import DEFAULT_MIN_DRAWS, NO_HELD_OUT_SUBSAMPLE, Cuts, Settings
from ..errors import InputError
from ..stats import checks
from ..stats.solver import ImpossibleObservation, mixture_lpd
from . import fair, weighting
from .block_scores import Allocator, Scorer, columns
from .burn_in import BurnIn
from .cache import Cache
from .ladder import rung_at_most
from .record import Stack
from .relabelled import relabelled
from .scored_chain import Mended
from .scored_chains import NothingToScore, Scoring, score_chains
from .subsampling import FIRST_SIZE, Subsampler, Subsampling, next_size, settings_for
from .weighting import Candidates


@dataclass(frozen=True, eq=False)
class _Observations:
    """All the observations, or one sample of them, with what is remembered about them from update to update."""

    scorer: Scorer
    subsampler: Subsampler | None = None
    burn_in: BurnIn = field(default_factory=BurnIn)


class Stacker:
    def __init__(self, settings: Settings, client: Any = None, cache: Cache | None = None) -> None:
        self.settings = settings
        self.scorer = Scorer(settings.memory, client, cache, settings.progress)
        self._groups = None if settings.groups is None else Groups.from_labels(settings.groups)
        self._last_weights: dict[str, float] = {}
        self._client, self._all = client, _Observations(self.scorer)
        # By the number of observations and the sample's size.
        self._samples: dict[tuple[int, int], _Observations] = {}
        self._reports: dict[Any, SamplerReport] = {}

    def stack(
        self, chains: Sequence[Chain], floor: int | None = None, earlier: bool = False, cuts: Cuts | None = None
    ) -> Stack:
        """`floor` and `cuts` are the monitor's, where they take the place of `min_draws` and `discard`."""
        found = self._stack(chains, floor, earlier, cuts or self.settings.cuts)
        return relabelled(found, self.settings.relabel) if self.settings.relabel else found

    def _stack(self, chains: Sequence[Chain], floor: int | None, earlier: bool, cuts: Cuts) -> Stack:
        chains = [prepared(chain, self.settings, self._groups, cuts.fixed) for chain in with_odd_ones_aside(chains)]
        present = [chain for chain in chains if chain.is_present]
        check_same_observations(present)
        floor = floor or self.settings.min_draws or DEFAULT_MIN_DRAWS
        population = next((chain.log_lik.observations for chain in present if chain.log_lik), 0)
        automatic = self.settings.subsample == "auto"
        size = FIRST_SIZE if automatic else int(self.settings.subsample or population)
        # Every update starts from the first size, so that the sample depends on the draws, not on earlier updates.
        tried: dict[tuple[int, int], _Observations] = {}
        while size * (2 if automatic else 1) < population:
            key = population, size
            tried[key] = self._samples[key] = self._samples.get(key) or self._new_sample(population, size)
            found = self._stack_on(tried[key], chains, floor, earlier, cuts)
            if not (automatic and (size := next_size(size, found.weight_errors[1].max()) or 0)):
                self._samples = tried
                return found
        return self._stack_on(self._all, chains, floor, earlier, cuts)

    def _new_sample(self, population: int, size: int) -> _Observations:
        scorer = Scorer(self.settings.memory, self._client, self.scorer.cache, self.settings.progress)
        return _Observations(scorer, Subsampler(population, size, self.settings, self._client))

    def _stack_on(self, seen: _Observations, chains: list[Chain], floor: int, earlier: bool, cuts: Cuts) -> Stack:
        sample = seen.subsampler.sample if seen.subsampler else None
        chains, settings = sampled(chains, sample.positions) if sample else chains, settings_for(self.settings, sample)
        scoring = score_chains(seen.burn_in.cut_as_before(chains, cuts), settings, seen.scorer, floor, earlier)
        if moved := seen.burn_in.cut_again(chains, scoring, cuts):
            scoring = score_chains(moved, settings, seen.scorer, floor, earlier)
        if settings.subsample is not None and scoring.criterion != "loo":
            raise InputError(NO_HELD_OUT_SUBSAMPLE)
        self._read_reports(scoring)
        found = self._weigh(scoring, cuts, seen.scorer, seen.subsampler.plain if seen.subsampler else None)
        if seen.subsampler:
            controlled = seen.subsampler.controlled(found.entries, found.modes, found.mode_weights)
            if controlled is not found.subsampling:
                return self._weigh(scoring, cuts, seen.scorer, controlled)
        return found

    def restack(self, stack: Stack, floor: int | None = None, earlier: bool = False, limit: int | None = None) -> Stack:
        """The same chains again, scored on at most `limit` draws."""
        chains = [entry.chain for entry in stack.entries]
        for entry in stack.entries:
            own = {entry.length: entry.loo} if entry.loo and entry.length and not stack.settings.cluster else {}
            if entry.earlier and not entry.chain.earlier and own and stack.scoring.criterion == "loo":
                own[rung_at_most(entry.length // 2)] = entry.earlier
            self.scorer.recall(entry.chain.log_lik, entry.trace, own)
            self.scorer.recall(entry.chain.held_out, entry.held_out_trace, {})
        settings = settings_for(self.settings, stack.subsampling.sample if stack.subsampling else None)
        scoring = score_chains(chains, settings, self.scorer, floor or stack.scoring.floor, earlier, limit)
        for entry, before in zip(scoring.entries, stack.entries, strict=True):
            entry.report = before.report
            entry.mend(before.mended, self.scorer.allocate)
        found = self._weigh(scoring, stack.cuts, self.scorer, stack.subsampling)
        return replace(found, is_relabelled=stack.is_relabelled)

    def with_scores(self, stack: Stack, mended: Mapping[int, Mended]) -> Stack:
        """The chains at these positions get other scores, and all are weighed again."""
        entries, self.scorer.allocate = (
            [replace(entry) for entry in stack.entries],
            cast(Allocator, stack.candidates.allocate),
        )
        for at, scores in mended.items():
            entries[at].mend(scores, self.scorer.allocate)
        found = self._weigh(replace(stack.scoring, entries=entries), stack.cuts, self.scorer, None)
        return replace(found, is_relabelled=stack.is_relabelled, is_one_mode=stack.is_one_mode)

    def _read_reports(self, scoring: Scoring) -> None:
        """Only of chains that have changed."""
        reports = {}
        for entry in scoring.entries:
            chain, record = entry.chain, entry.chain.record
            key = (chain.name, chain.discarded, chain.draws, record and (record.id, record.opened))
            entry.report = reports[key] = self._reports.get(key) or read_report(chain)
        self._reports = reports

    def _candidates(self, scoring: Scoring, scorer: Scorer, subsampling: Subsampling | None) -> Candidates:
        entries = scoring.entries
        lpd = columns([scoring.under_criterion(entries[m[0]]) for m in scoring.members], 0, scorer.allocate)
        counts, unseen = self.settings.observation_weights, None
        if subsampling:
            counts = subsampling.estimator.counts
            unseen = np.array([sum(subsampling.unseen.get(at, 0.0) for at in group) for group in scoring.members])
        elif counts is not None:
            unit = "observations" if self._groups is None else "groups"
            unit = unit if scoring.criterion == "loo" else "held-out observations"
            counts = checks.non_negative_vector(counts, "observation_weights", len(lpd), unit)
        return Candidates(
            [entry.chain for entry in entries],
            scoring.members,
            lpd,
            counts,
            np.array([sum(entries[member].ess for member in members) for members in scoring.members]),
            {index: entry.trace for index, entry in enumerate(entries) if entry.trace},
            scorer.allocate,
            subsampling.sample.population / len(lpd) if subsampling else 1.0,
            unseen,
        )

    def _weigh(self, scoring: Scoring, cuts: Cuts, scorer: Scorer, subsampling: Subsampling | None) -> Stack:
        candidates = self._candidates(scoring, scorer, subsampling)
        fit, prior, modes = None, None, None
        last = candidates.gather(np.array([self._last_weights.get(chain.name, 0.0) for chain in candidates.chains]))
        start = last if last.any() else None
        try:
            if fair.applies(scoring, self.settings):
                modes, fit, prior = fair.weigh(scoring, candidates, self.settings, start)
                weights = modes.spread(fit.weights)
            elif self.settings.method == "stacking":
                fit, prior = weighting.stacking(candidates, self.settings, start)
                weights = fit.weights
            else:
                _refuse_impossible(candidates)
                weights = weighting.rival_weights(self.settings.method, scoring, candidates, self.settings)
        except ImpossibleObservation as error:
            raise self._impossible(error, scoring) from None
        spread = candidates.spread(weights)
        self._last_weights = {chain.name: weight for chain, weight in zip(candidates.chains, spread, strict=True)}
        cache = self.scorer.cache and replace(self.scorer.cache, writable=False)
        return Stack(scoring, candidates, self.settings, cache, spread, fit, prior, modes, cuts, subsampling)

    def _impossible(self, error: ImpossibleObservation, scoring: Scoring) -> InputError:
        first = scoring.entries[scoring.scored[0]].chain
        error = ImpossibleObservation(first.position_of(error.observation))
        message, names = str(error), first.observation_names
        if scoring.criterion == "held-out":
            message = f"held-out {message}"
        elif self._groups:
            message = f"group {self._groups.names[error.observation]} is impossible under every chain; check its data"
        elif names:
            message = f"{names[error.observation]}: {message}"
        waiting = any(
            not entry.length and not entry.fault and entry.chain.state == "running" for entry in scoring.entries
        )
        return NothingToScore(message) if waiting else InputError(message)


def restacked(
    stack: Stack,
    floor: int,
    limit: int | None = None,
    earlier: bool = False,
    client: Any = None,
    cache: Cache | None = None,
    **options: Any,
) -> Stack:
    """As `Stacker.restack`, with these options changed."""
    stacker = Stacker(replace(stack.settings, progress=False, **options), client, cache or stack.cache)
    return stacker.restack(stack, floor, earlier, limit)


def at_shorter_lengths(stack: Stack) -> dict[int, tuple[float, np.ndarray]]:
    """The score and the weights when chains are scored on all, half, a quarter ... of the common length."""
    if not stack.shorter:
        longest = int(stack.draws_scored.max())
        found = {longest: (stack.lpd, stack.weights)}
        length = rung_at_most(longest // 2)
        while length >= 25:
            shorter = restacked(stack, stack.scoring.floor, length)
            found[length] = (shorter.lpd, shorter.weights)
            length = rung_at_most(length // 2 + 1)
        stack.shorter.update(sorted(found.items()))
    return stack.shorter


def _refuse_impossible(candidates: Candidates) -> None:
    impossible = np.isneginf(mixture_lpd(candidates.lpd, np.ones(len(candidates.members))))
    if candidates.counts is not None:
        impossible &= candidates.counts > 0
    if impossible.any():
        raise ImpossibleObservation(int(impossible.argmax()))

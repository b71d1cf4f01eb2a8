"""Decide which chains are scored, on what and on how many draws, and gather their scores."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..chains.chain import LOG_APPROXIMATION, LOG_DENSITY, SPOT_CHECK, Chain
from ..chains.matrices import Matrix
from ..chains.settings import OnDemand, Settings
from ..errors import InputError
from ..stats import checks
from ..stats.modes import CONSTANTS
from ..stats.psis import log_correction, psis
from ..stats.solver import Allocate
from ..stats.summary import InvalidLogLikelihood
from ..text.plain import listed
from .block_scores import Efficiency, MatrixScores, Request, Scorer, Scores
from .grouping import Grouping
from .ladder import common_length, rung_at_most
from .scored_chain import ScoredChain
from .traces import FAR_ROAMING, repeats

# A chain whose log-likelihood has this share of a sound chain's variance does not really move.
_FROZEN = 1e-4


class NothingToScore(InputError):
    """No chain has usable draws. In a live run, that may only be so for now."""

    def __init__(self, message: str, set_aside: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.set_aside = set_aside


@dataclass(eq=False)
class Scoring:
    entries: list[ScoredChain]
    criterion: str
    floor: int
    # Positions in `entries` of the chains that compete together: one each, unless they are clustered.
    members: list[list[int]] = field(default_factory=list)

    @property
    def scored(self) -> list[int]:
        return [index for index, entry in enumerate(self.entries) if entry.length]

    def under_criterion(self, entry: ScoredChain) -> Scores:
        scores = entry.loo if self.criterion == "loo" else entry.held_out
        assert scores is not None
        return scores

    def modes(self, allocate: Allocate) -> list[list[int]]:
        """The positions of the scored chains, of whatever kind, in groups that sample the same mode."""
        scored = self.scored
        groups = Grouping([self.entries[index] for index in scored], allocate, only_markov=False).groups
        return [[scored[member] for member in sorted(group)] for group in groups]


def _choose_criterion(entries: list[ScoredChain], asked: str) -> str:
    chains = [entry.chain for entry in entries]
    obstacle = None
    for chain in chains:
        if chain.kind == "bootstrap":
            obstacle = f"{chain.name} holds bootstrap draws, not posterior draws, so PSIS-LOO does not apply"
        elif chain.kind == "point" or all(entry.is_point for entry in entries):
            obstacle = f"{chain.name} is a point estimate, so PSIS-LOO does not apply"
        elif chain.log_lik is None and SPOT_CHECK in chain.params:
            obstacle = f"{chain.name} stores parameters only; in Python, pass log_lik=sampler.on_demand()"
        elif chain.log_lik is None:
            obstacle = (
                f"{chain.name} has no log-likelihood: append one with each draw, name it with log_lik= "
                "(--log-lik), or compute it with log_lik=ss.OnDemand(...)"
            )
        if obstacle:
            break
    if asked != "held-out" and not obstacle:
        return "loo"
    lacking = next((chain.name for chain in chains if chain.held_out is None), None)
    if asked == "loo":
        raise InputError(f'{obstacle}; score on held-out data instead, with criterion="held-out"')
    if lacking and any(chain.kind == "bootstrap" and chain.held_out is None for chain in chains):
        raise InputError(
            f"{obstacle}. To stack on held-out data, run the bootstrap with held_out=, a function of theta"
        )
    if lacking:
        raise InputError(
            f"{obstacle or lacking + ' has no held-out log-likelihood'}. To stack on held-out data, give every chain "
            "its log-likelihood: append it as held_out, or pass held_out= (--held-out NAME)"
        )
    return "held-out"


def _assess_approximation(entry: ScoredChain, settings: Settings) -> None:
    chain = entry.chain
    if chain.kind != "approximate" or not {LOG_DENSITY, LOG_APPROXIMATION} <= chain.params.keys():
        return
    log_p, log_q = (chain.params[name].read().reshape(-1) for name in (LOG_DENSITY, LOG_APPROXIMATION))
    if np.isnan(log_p).all():  # Stan was told not to compute it
        return
    try:
        entry.log_ratios = log_correction(log_p, log_q, chain.draws)
    except InputError as error:
        if settings.correct and not chain.resampled:
            entry.fault = f"{error}, so it cannot be corrected; correct=False (--no-correct) stacks it as it is"
        return
    entry.importance = psis(entry.log_ratios)
    entry.corrected = settings.correct and not chain.resampled


def _set_lengths(scoring: Scoring, settings: Settings, limit: int | None) -> None:
    usable = [entry for entry in scoring.entries if entry.chain.draws and not entry.fault]
    points = [entry for entry in usable if entry.is_point and scoring.criterion == "held-out"]
    samples = [entry for entry in usable if entry not in points]
    longest = max((entry.chain.reached for entry in samples), default=0)
    # Where no chain has enough draws, the longer ones are better than no answer.
    floor = scoring.floor if longest >= scoring.floor else (longest + 1) // 2
    ready = [entry for entry in samples if entry.chain.reached >= floor]
    common = common_length([entry.chain.draws for entry in ready]) if ready else 0
    for entry in scoring.entries:
        entry.length = 0
    for entry in ready:
        entry.length = min(common if settings.score != "all" else entry.chain.draws, limit or longest)
    for entry in points:
        entry.length = entry.chain.draws
    if not scoring.scored:
        faults = {entry.chain.name: entry.fault for entry in scoring.entries if entry.fault}
        message = "; ".join(f"{name}: {fault}" for name, fault in list(faults.items())[:3])
        raise NothingToScore(f"every chain with draws is set aside: {message}", list(faults))


def _efficiency(settings: Settings, matrix: Matrix) -> Efficiency:
    if isinstance(settings.r_eff, str):
        return settings.r_eff
    return checks.relative_efficiencies(settings.r_eff, matrix.observations)


def _fault(known: MatrixScores, chain: Chain, stream: str, settings: Settings) -> str:
    assert known.invalid is not None
    at = chain.position_of(known.invalid.observation) if stream == "log_lik" else known.invalid.observation
    invalid = InvalidLogLikelihood(known.invalid.draw + chain.burn_in, at, known.invalid.value)
    if stream == "held_out":
        return str(invalid).replace("the log", "the held-out log")
    if settings.groups is not None:
        return str(invalid).replace("observation", "group")
    names = chain.observation_names
    is_read = not (chain.record or isinstance(settings.log_lik, OnDemand))
    remedy = '; failed_draws="drop" (--failed-draws drop) leaves out such draws' if is_read else ""
    return f"{invalid}{f', which is {names[invalid.observation]}' if names else ''}{remedy}"


def _score_once(scoring: Scoring, settings: Settings, scorer: Scorer, earlier: bool) -> bool:
    """False if a chain turned out invalid, which may change the common length."""
    requests: list[tuple[ScoredChain, str, Request]] = []
    live = [entry for entry in scoring.entries if entry.chain.draws and not entry.fault]
    has_held_out = all(entry.chain.held_out for entry in live)

    def counted(criterion: str, matrix: Matrix) -> np.ndarray | None:
        given = np.asarray(settings.observation_weights)  # weights that do not fit are refused later
        return given != 0 if criterion == scoring.criterion and given.shape == (matrix.observations,) else None

    for entry in live:
        chain = entry.chain
        lengths = [entry.length] if entry.length else []
        judged = [*lengths, rung_at_most(entry.length // 2)] if earlier and lengths and not chain.earlier else lengths
        if earlier and lengths and chain.earlier:
            is_loo = scoring.criterion == "loo"
            before = chain.earlier.log_lik if is_loo else chain.earlier.held_out
            assert before is not None
            r_eff = _efficiency(settings, before) if is_loo else None
            request = Request(before, [before.draws], r_eff, None, counted(scoring.criterion, before))
            requests.append((entry, "earlier", request))
        if chain.log_lik:
            applies = chain.kind in ("mcmc", "approximate") and not (entry.is_point and scoring.criterion != "loo")
            wanted = judged if scoring.criterion == "loo" else lengths if applies else []
            correction = entry.log_ratios if entry.corrected else None
            request = Request(
                chain.log_lik, wanted, _efficiency(settings, chain.log_lik), correction, counted("loo", chain.log_lik)
            )
            requests.append((entry, "log_lik", request))
        if chain.held_out and has_held_out:
            wanted = [*(judged if scoring.criterion == "held-out" else []), *([chain.draws] if lengths else [])]
            weights = entry.log_ratios if entry.corrected else None
            requests.append(
                (entry, "held_out", Request(chain.held_out, wanted, None, weights, counted("held-out", chain.held_out)))
            )
    sound = True
    for (entry, stream, request), known in zip(requests, scorer.score([r for *_, r in requests]), strict=True):
        if known.invalid:
            chain = (stream == "earlier" and entry.chain.earlier) or entry.chain
            entry.fault, sound = entry.fault or _fault(known, chain, stream, settings), False
        elif stream == "earlier":
            entry.earlier = known.scores[request.matrix.draws]
        elif stream == "log_lik":
            entry.trace, entry.loo = known.trace, known.scores.get(entry.length)
        else:
            entry.held_out_trace, entry.held_out = known.trace, known.scores.get(entry.length)
            entry.held_out_whole = known.scores.get(request.matrix.draws)
        is_criterion = (stream == "log_lik") == (scoring.criterion == "loo")
        if earlier and entry.length and is_criterion and not entry.chain.earlier:
            entry.earlier = known.scores.get(rung_at_most(entry.length // 2))
    return sound


def _shares(draws: list[int], total: int) -> list[int]:
    """Split `total` among chains as evenly as their lengths allow."""
    shares = [0] * len(draws)
    for left, member in zip(range(len(draws), 0, -1), np.argsort(draws, kind="stable"), strict=True):
        shares[member] = min(draws[member], total // left)
        total -= shares[member]
    return shares


def _pool_modes(scoring: Scoring, settings: Settings, scorer: Scorer, limit: int | None) -> None:
    """Score each group of mixing chains as one. Every group gets the same number of draws."""
    entries = scoring.entries
    if any(entry.corrected for entry in entries):
        raise InputError("cluster=True cannot pool corrected approximations; add correct=False (--no-correct)")
    scoring.members = scoring.modes(scorer.allocate)
    lengths = [[entries[member].chain.draws for member in group] for group in scoring.members]
    totals = [sum(draws) for draws in lengths]
    samples = [index for index, group in enumerate(scoring.members) if not all(entries[m].is_point for m in group)]
    common = common_length([totals[index] for index in samples]) if samples and settings.score != "all" else None
    for index in samples:
        totals[index] = min(common or totals[index], limit or totals[index])
    shares = [_shares(draws, total) for draws, total in zip(lengths, totals, strict=True)]
    streams = [("loo", "log_lik")] if all(entries[index].loo for index in scoring.scored) else []
    streams += [("held_out", "held_out")] if scoring.criterion == "held-out" else []
    groups = {
        (attribute, index): [(getattr(entries[m].chain, stream), n) for m, n in zip(group, shares[index], strict=True)]
        for attribute, stream in streams
        for index, group in enumerate(scoring.members)
    }
    efficiencies = [
        None if key[0] == "held_out" else _efficiency(settings, group[0][0]) for key, group in groups.items()
    ]
    for (attribute, index), scores in zip(groups, scorer.pool(list(groups.values()), efficiencies), strict=True):
        for member in scoring.members[index]:
            setattr(entries[member], attribute, scores)
            entries[member].length = totals[index]


def _mark_idle(entries: list[ScoredChain]) -> None:
    markov = {index: entry for index, entry in enumerate(entries) if entry.has_trace and entry.is_markov}
    for index, original in repeats({index: entry.main_trace for index, entry in markov.items()}).items():
        entries[index].repeats = entries[original].chain.name
    variances = [entry.main_trace.variance for entry in markov.values()]
    if variances and min(variances) < _FROZEN * max(variances):
        sound = [entry.main_trace for entry in markov.values() if entry.length and entry.ess >= CONSTANTS.reliable_ess]
        sound = [trace for trace in sound if trace.roaming < FAR_ROAMING]
        for entry in markov.values():
            own = entry.main_trace
            # A draw of that posterior, or even its peak, would lie within these bounds.
            near = [t for t in sound if abs(own.level - t.level) < t.spread + 10 * math.sqrt(t.spread)]
            entry.frozen = entry.chain.draws > 1 and any(own.variance < _FROZEN * trace.spread for trace in near)


def score_chains(
    chains: list[Chain], settings: Settings, scorer: Scorer, floor: int, earlier: bool = False, limit: int | None = None
) -> Scoring:
    """`earlier` also scores half the draws, for the monitor. `limit` caps the draws that are scored."""
    entries = [ScoredChain(chain, chain.fault) for chain in chains]
    for entry in entries:
        if entry.chain.state == "replaced":
            entry.fault = "its file was deleted, replaced or cut short"
        elif entry.chain.is_present:
            _assess_approximation(entry, settings)
    present = [entry for entry in entries if entry.chain.is_present]
    if not present:
        names = listed([chain.name for chain in chains], 5)
        after = f" after the first {most} are discarded" if (most := max(c.discarded for c in chains)) else ""
        raise NothingToScore(f"no chain has any draws{after} ({names})")
    coming = any(chain.state == "running" for chain in chains)
    if coming and all(entry.is_point and entry.chain.kind == "mcmc" and not entry.chain.held_out for entry in present):
        raise NothingToScore("no chain has more than one draw yet")
    scoring = Scoring(entries, _choose_criterion(present, settings.criterion), floor)
    sizes = [
        matrix.observations for entry in present for matrix in (entry.chain.log_lik, entry.chain.held_out) if matrix
    ]
    scorer.plan_memory(max(sizes), len(present))
    while True:
        _set_lengths(scoring, settings, limit)
        if _score_once(scoring, settings, scorer, earlier):
            break
    _mark_idle(entries)
    scoring.members = [[index] for index in scoring.scored]
    if settings.cluster:
        _pool_modes(scoring, settings, scorer, limit)
    return scoring

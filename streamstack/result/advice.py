"""A result's warnings: each says once, in plain words, what is wrong and what to do."""

import functools
from collections.abc import Iterator

import numpy as np

from ..chains.chain import Chain
from ..chains.settings import Settings
from ..stats.modes import CONSTANTS
from ..stats.pareto import K_LIMIT, k_threshold
from ..stats.rivals import FROM_LOG_DENSITY, FROM_LOG_LIK
from ..text.plain import listed
from ..updater.record import Stack
from ..updater.scored_chain import MOMENT_MATCHING
from ..updater.scored_chains import Scoring
from . import future, trust
from .across_modes import idle_warnings
from .components import NOTABLE_WEIGHT
from .observations import MOST_REFITS, k_limit, mode_k, notable_modes
from .places import shown_modes
from .subsample import subsample_warnings

_HIGH_RHAT = 1.1
_MOST_FAULTS = 4
# A loss of so few nats in all is not worth a warning.
_SLIGHT = 1.0


def _fate(chain: Chain) -> str:
    """A chain that fails as it is continued stays "stopped", so that the next run tries it again."""
    return "failed" if chain.record and chain.record.error else chain.state


def _about_chains(scoring: Scoring) -> Iterator[str]:
    entries = scoring.entries
    yield from dict.fromkeys(remark for entry in entries for remark in entry.chain.remarks)
    faults: dict[str, list[str]] = {}
    for entry in entries:
        if entry.fault:
            faults.setdefault(entry.fault, []).append(entry.chain.name)
    for fault, names in list(faults.items())[:_MOST_FAULTS]:
        verb = "is" if len(names) == 1 else "are"
        yield f"{listed(names)} {verb} set aside with weight 0: {fault}{'.' * (fault[-1] != '?')}"
    if others := [name for names in list(faults.values())[_MOST_FAULTS:] for name in names]:
        yield f"Also set aside with weight 0: {listed(others)}."
    for state, verb in (("failed", "failed"), ("dead", "died without closing")):
        if ended := [entry.chain for entry in entries if _fate(entry.chain) == state]:
            error = (ended[0].record and ended[0].record.error) or ""
            cause = f" ({error.strip().splitlines()[-1]})" if error.strip() else ""
            yield f"{listed([chain.name for chain in ended])} {verb}{cause}; committed draws are kept."
    if stale := [e.chain.name for e in entries if e.chain.record and e.chain.record.notes.get("unrepeatable")]:
        yield (
            f"The sampler no longer repeats the stored draws of {listed(stale)}, so fresh chains take over. If the "
            "data or model changed, use a new store: this one mixes old and new. If not, draw only from rng."
        )
    unscored = [entry for entry in entries if not entry.length and not entry.fault]
    if points := [entry.chain.name for entry in unscored if entry.is_point]:
        yield f'Weight 0 for {listed(points)}: one draw has no LOO score. A point estimate needs criterion="held-out".'
    short = [entry.chain for entry in unscored if not (entry.is_point or entry.is_stuck or entry.repeats)]
    if waiting := [chain.name for chain in short if chain.state == "running"]:
        yield f"Weight 0 for {listed(waiting)}, until {scoring.floor} draws can be scored (min_draws)."
    if left := [chain.name for chain in short if chain.state != "running"]:
        yield (
            f"{listed(left)} ended with fewer than {scoring.floor} draws (min_draws), and "
            f"{'is' if len(left) == 1 else 'are'} not in the stack."
        )


def _about_lengths(scoring: Scoring, settings: Settings) -> Iterator[str]:
    samples = [entry for entry in scoring.entries if entry.length and not entry.is_point]
    lengths = [entry.length for entry in samples]
    if not samples:
        return
    if max(entry.chain.draws for entry in samples) < scoring.floor:
        yield f"No chain has {scoring.floor} draws yet, so these weights are rough. Sample more before using them."
    if max(lengths) > 1.25 * min(lengths) and scoring.criterion == "loo":
        yield (
            f"Chains are scored on {min(lengths)} to {max(lengths)} draws. PSIS-LOO flatters short chains: use "
            'the default, score="fair".'
        )
    shortest = min(samples, key=lambda entry: entry.chain.draws).chain
    usual = np.median([entry.chain.draws for entry in samples])
    if settings.score != "all" and shortest.state != "running" and 4 * shortest.draws < usual:
        yield (
            f"{shortest.name} ended at {shortest.draws} draws, which holds every chain's score to {min(lengths)}. "
            f"To leave it out, set min_draws={shortest.reached + 1}."
        )


def _remedy_for_k(stack: Stack, high: np.ndarray, worst: float) -> str:
    tried = {
        method
        for entry in stack.entries
        if entry.mended
        for column, method in zip(entry.mended.columns, entry.mended.methods, strict=True)
        if column in high
    }
    if worst <= K_LIMIT:
        return "More draws may mend that."
    if len(tried) > 1:
        return "Neither refits nor moment matching mended that. Check them for outliers, and widen the model's tails."
    if tried == {MOMENT_MATCHING}:
        return "Moment matching did not mend that, so refit without them: ss.refit_loo(result, refit)."
    if tried:
        return "They lie too far out even for the draws of a refit. Try ss.moment_match(result, sampler)."
    return (
        "More draws would hardly help. Mend such scores with ss.moment_match(result, sampler), or refit without each "
        "observation: ss.refit_loo(result, refit)."
    ) + " Both need a result without subsample." * bool(stack.subsampling)


def _about_pareto_k(stack: Stack) -> Iterator[str]:
    if stack.criterion != "loo":
        return
    share, threshold = stack.unreliable_share, k_limit(stack)
    groups = stack.modes if stack.fair else [[at] for at in stack.scoring.scored]
    k = functools.reduce(np.maximum, (mode_k(stack, members) for members in notable_modes(stack, groups)))
    high = np.flatnonzero(k > threshold)
    if share > CONSTANTS.unreliable:
        few = f" {_remedy_for_k(stack, high, 1.0)}" * (0 < len(high) <= MOST_REFITS)
        is_tied = stack.fair and stack.fair.tied
        weights = "Chains that it cannot rank share their weight" if is_tied else "The weights often still serve"
        yield (
            f"{share:.0%} of Pareto k are above 0.7, so lpd_loo is unreliable and likely too high. {weights}; "
            f'to be sure, stream a held-out log-likelihood and use criterion="held-out".{few}'
        )
    elif len(high):
        yield (
            f"Pareto k is above {threshold:.2f} for {len(high)} {'sampled ' * bool(stack.subsampling)}"
            f"observation{'s' * (len(high) > 1)} ({listed([str(at) for at in stack.positions[high]])}, counting from "
            f"0), whose leave-one-out scores are uncertain{' and likely too high' * bool(k.max() > K_LIMIT)}. "
            f"{_remedy_for_k(stack, high, k.max())}"
        )


def _about_approximations(scoring: Scoring) -> Iterator[str]:
    approximations = [entry for entry in scoring.entries if entry.length and entry.chain.kind == "approximate"]
    if blind := [entry.chain.name for entry in approximations if not entry.importance]:
        yield (
            f'{listed(blind)}: no Pareto k for the approximation. Store finite "lp__" and "lp_approx__" with each draw.'
        )
    if resampled := [entry.chain.name for entry in approximations if entry.chain.resampled]:
        yield (
            f"{listed(resampled)}: Pathfinder has resampled these draws, so they are not corrected again and their "
            "approximation k is too low. Run it with psis_resample=false for a true k."
        )
    poor = [e for e in approximations if e.importance and e.importance.pareto_k > k_threshold(e.chain.draws)]
    if poor:
        remedy = (
            "The correction then rests on a few draws: use correct=False (--no-correct), or held-out data."
            if any(entry.corrected for entry in poor)
            else "PSIS-LOO takes them for posterior draws: check the weights on held-out data."
        )
        yield (
            f"{listed([e.chain.name for e in poor])}: far from the posterior, by the Pareto k of log p - log q. "
            f"{remedy}"
        )


def _about_options(scoring: Scoring, settings: Settings) -> Iterator[str]:
    if scoring.under_criterion(scoring.entries[scoring.scored[0]]).table.shape[1] == 1:
        yield "There is only one observation. Stacking needs each observation's log-likelihood, not their total."
    if settings.observation_weights is not None and settings.method in (*FROM_LOG_LIK, *FROM_LOG_DENSITY):
        yield f"observation_weights changes the scores, but not the weights of {settings.method}."
    if settings.groups is not None and scoring.criterion == "held-out":
        yield "groups applies to LOO alone: these weights are fitted to held-out observations one by one."


def _about_sampling(stack: Stack) -> Iterator[str]:
    entries, fair = stack.entries, stack.fair is not None
    remedy = "" if fair else ' Only stacking with score="fair" allows for that: here, the ESS is too high.'
    if stuck := [entry for entry in entries if entry.is_stuck and not entry.repeats]:
        since = max(entry.main_trace.stuck_since or 0 for entry in stuck)
        yield (
            f"{listed([entry.chain.name for entry in stuck])} {'is' if len(stuck) == 1 else 'are'} stuck: the "
            f"log-likelihood does not move{f' after draw {since}' * bool(since)}. The usual cause is a step size so "
            f"large that every proposal is rejected, or a bad start. A stuck chain adds nothing to the ESS.{remedy}"
        )
    if copies := [f"{entry.chain.name} repeats {entry.repeats}" for entry in entries if entry.repeats]:
        yield (
            f"{listed(copies)}, draw for draw. The usual cause is a repeated seed, or a file given twice. A copy adds "
            f"nothing to the ESS.{remedy}"
        )
    markov = [entry for entry in entries if entry.length and entry.is_markov and not entry.is_stuck]
    cuts = {e.chain.name: cut for e in markov if (cut := e.main_trace.burn_in)}
    if cuts and not stack.cuts.automatic:
        yield (
            f"The first draws of {listed(list(cuts))}, up to {max(cuts.values())} of them, look like burn-in, which "
            'spoils the scores and the estimates. Leave them out with discard="auto" (--discard auto).'
        )
    if hits := sum(entry.report.treedepth_hits or 0 for entry in markov):
        yield (
            f"{hits} of {sum(entry.chain.draws for entry in markov)} draws reached the maximum tree depth. That makes "
            "sampling slow rather than wrong. Raise max_treedepth, or reparameterize the model."
        )
    yield from (doubt.warning for doubt in trust.sampler_doubts(stack) if doubt.warning)


def _about_weights(stack: Stack) -> Iterator[str]:
    found = stack.sacrifice
    if found is None or stack.future or found.to_plain <= max(_SLIGHT, found.explained):
        return
    lead = f" Mode {found.best_mode + 1} alone scores {found.to_best_mode:.1f} nats higher than the stack."
    remedy = (
        "The prior holds the weights back: lower it."
        if stack.prior != Settings.prior
        else "Chains of one mode may differ after all, or be too short: sample longer, and see result.compare()."
    )
    yield (
        f"The weights give up {found.to_plain:.1f} nats against plain stacking, and Monte Carlo error explains only "
        f"{found.explained:.1f}.{lead * (found.to_best_mode > max(_SLIGHT, found.explained))} {remedy}"
    )


def _about_parameters(stack: Stack, min_ess: float) -> list[str]:
    found = trust.parameter_trust(stack, min_ess)
    warnings = [doubt.warning for doubt in found.doubts if doubt.warning]
    return [
        *warnings[:-1],
        *(last + found.sample_note for last in warnings[-1:]),
        *idle_warnings(stack, shown_modes(stack)),
    ]


def warnings_for(stack: Stack, min_ess: float, check_parameters: bool) -> list[str]:
    scoring, settings, weights, ess, fit = stack.scoring, stack.settings, stack.weights, stack.ess, stack.fit
    found = [
        *_about_options(scoring, settings),
        *subsample_warnings(stack),
        *_about_chains(scoring),
        *_about_sampling(stack),
        *(_about_parameters(stack, min_ess) if check_parameters else ()),
        *_about_lengths(scoring, settings),
        *_about_weights(stack),
        *_about_pareto_k(stack),
        *future.warnings_for(stack),
        *_about_approximations(scoring),
    ]
    carrying = [e for e, w in zip(scoring.entries, weights, strict=True) if w >= NOTABLE_WEIGHT and not e.is_point]
    # A chain whose warm-up the monitor ends is expected to move on, and the verdict says whether that still matters.
    if unmixed := [e.chain.name for e in carrying if e.main_trace.rhat > _HIGH_RHAT and not e.chain.earlier]:
        found.append(
            f"Split R-hat is above {_HIGH_RHAT} within {listed(unmixed)}: the log-likelihood is still moving. "
            "Sample longer."
        )
    if carrying and ess < min_ess:
        found.append(
            f"The stack's effective sample size is only {ess:.0f}, so its estimates and their Monte Carlo errors "
            "cannot be trusted. Sample longer."
        )
    if fit and not fit.converged:
        found.append(f"The weights did not converge: they may be {fit.gap:.2g} nats from the best. Try a larger prior.")
    return found

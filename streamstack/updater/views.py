"""Other views of a stack that need no new scores: with other parameters, or of one mode alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..chains.chain import Chain
from ..chains.labels import aligned_parameters
from ..stats.modes import pool
from ..stats.solver import Fit, mixture_lpd, weighted_total
from .fair import Modes
from .record import Stack


def _labels_after_alignment(first: Chain, own: Chain, clashing: set[str]) -> Mapping[str, Any]:
    """Those of the first chain, but for the parameters that could not be put in its order."""
    common, labels = first.labels(), own.labels()
    dims = {name: dims for name, dims in labels.get("dims", {}).items() if name in clashing}
    coords = {dim: at for dim, at in labels.get("coords", {}).items() if any(dim in axes for axes in dims.values())}
    return {"dims": {**common.get("dims", {}), **dims}, "coords": {**common.get("coords", {}), **coords}}


def aligned_chains(stack: Stack) -> tuple[dict[int, Chain], set[str]]:
    """The scored chains by position, with their elements in one order; and the parameters that cannot be."""
    given = [stack.entries[at].chain for at in stack.scoring.scored]
    chains, clashing = aligned_parameters(given)
    return {
        at: replace(chain, labels=partial(_labels_after_alignment, given[0], chain, clashing))
        for at, chain in zip(stack.scoring.scored, chains, strict=True)
    }, clashing


def with_chains(stack: Stack, chains: Mapping[int, Chain]) -> Stack:
    """The chains at these positions are replaced by others that have the same log-likelihood."""
    entries = [replace(entry, chain=chains.get(at, entry.chain)) for at, entry in enumerate(stack.entries)]
    candidates = replace(stack.candidates, chains=[entry.chain for entry in entries])
    return replace(stack, scoring=replace(stack.scoring, entries=entries), candidates=candidates)


def shares_within(stack: Stack, members: Sequence[int]) -> np.ndarray:
    """These chains' shares of their total weight. Where they have none, every draw counts alike."""
    weights = stack.weights[list(members)]
    weights = weights if weights.any() else stack.draws[list(members)]
    return weights / weights.sum()


def _as_one_mode(fair: Modes, kept: list[int], shares: np.ndarray, lpd: np.ndarray) -> Modes:
    shrinkage = replace(fair.shrinkage, strength=0.0, counts=fair.shrinkage.counts.sum(keepdims=True))
    members = [list(range(len(kept)))]
    return Modes(
        members, [], members, shares, lpd, shrinkage, np.ones(1), 0.0, fair.errors[kept], fair.flattery[kept], []
    )


def only(stack: Stack, members: Sequence[int]) -> Stack:
    """The scored chains at these rising positions as one mode, with the shares that they have in the stack."""
    place, old = {at: new for new, at in enumerate(members)}, stack.candidates
    kept = [column for column, group in enumerate(old.members) if any(at in place for at in group)]
    groups = [[place[at] for at in old.members[column] if at in place] for column in kept]
    scoring = replace(stack.scoring, entries=[stack.entries[at] for at in members], members=groups)
    future = stack.future and replace(stack.future, chains=[stack.future.chains[at] for at in members])
    weights, allocate = shares_within(stack, members), old.allocate
    candidates = replace(
        old,
        chains=[entry.chain for entry in scoring.entries],
        members=groups,
        lpd=pool(old.lpd, [[column] for column in kept], np.ones(len(old.members)), allocate),
        ess=old.ess[kept],
        traces={place[at]: trace for at, trace in old.traces.items() if at in place},
        unseen=None,
    )
    fair, fit = None, None
    # The default weights are not defined for chains that all find some observation impossible.
    if stack.fair and np.isfinite(weighted_total(mixture_lpd(candidates.lpd, weights), old.counts)):
        fair = _as_one_mode(stack.fair, kept, weights, pool(candidates.lpd, [list(place.values())], weights, allocate))
        fit = Fit(np.ones(1), weighted_total(fair.lpd[:, 0], old.counts), 0.0, True, 0)
    settings, subsampling = stack.settings, stack.subsampling
    if settings.log_mass is not None and not isinstance(settings.log_mass, Mapping):
        settings = replace(settings, log_mass=dict(zip(stack.names, settings.log_mass, strict=False)))
    if subsampling:  # the control variate stands in for the mixture of all modes
        subsampling = replace(subsampling, unseen={}, of_all_modes=False)
    found = Stack(
        scoring, candidates, settings, stack.cache, weights, fit, stack.prior, fair, stack.cuts, subsampling, {}, future
    )
    found = replace(found, is_one_mode=True, is_relabelled=stack.is_relabelled)
    if future:  # scores on fewer draws would need the refits again
        found.shorter[int(found.draws_scored.max())] = (found.lpd, weights)
    return found

"""Find chains that were joined in one matrix without labels, one after another or in turns."""

from collections.abc import Sequence

import numpy as np

from ...chains.chain import Chain
from ...chains.choices import Role
from ...errors import InputError
from .. import hints
from ..views import parted, with_remarks
from .rows import STEADY_ROWS

_WINDOW = 10
_MOST_CHAINS = 32
_CHEAP_TO_READ = 1 << 20


def _trace(chain: Chain) -> np.ndarray | None:
    """Some observations' log-likelihoods that move, each in units of its sd."""
    matrix, draws = chain.log_lik or chain.held_out, chain.draws
    if not matrix or draws < 2 * STEADY_ROWS or not (matrix.is_local or draws * matrix.observations <= _CHEAP_TO_READ):
        return None
    some = np.unique(np.linspace(0, matrix.observations - 1, 16).astype(int))
    values = matrix.take(slice(0, draws), some).astype(np.float64)
    values[~(np.abs(values) < 1e100)] = np.nan
    values = values[:, np.isnan(values).mean(axis=0) < 0.5]
    values = np.where(np.isnan(values), np.nanmedian(values, axis=0), values)
    moving = values.std(axis=0) > 1e-9 * np.abs(values).mean(axis=0)
    return (values - values.mean(axis=0))[:, moving] / values.std(axis=0)[moving] if moving.any() else None


def _lengths(trace: np.ndarray) -> list[int]:
    """The stretches between those jumps in the level that stand far above all other changes."""
    sums = np.vstack([0 * trace[:1], trace.cumsum(axis=0)])
    shifts = np.linalg.norm(sums[2 * _WINDOW :] - 2 * sums[_WINDOW:-_WINDOW] + sums[: -2 * _WINDOW], axis=1)
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(shifts, _WINDOW), 2 * _WINDOW + 1).max(axis=1)
    peaks = np.flatnonzero(shifts == nearby)
    peaks = peaks[peaks >= STEADY_ROWS - _WINDOW]  # earlier ones are burn-in
    peaks = peaks[np.argsort(-shifts[peaks])][: min(_MOST_CHAINS, len(peaks) // 2 + 1)]
    gaps = np.flatnonzero(shifts[peaks[:-1]] > 2.5 * shifts[peaks[1:]])
    steps, cuts = np.linalg.norm(np.diff(trace, axis=0), axis=1), []
    for peak in peaks[: gaps[-1] + 1] if len(gaps) else ():
        first = peak + _WINDOW - 4
        cuts.append(first + int(steps[first : first + 7].argmax()) + 1)
        if steps[cuts[-1] - 1] < 0.7 * shifts[peak] / _WINDOW:  # a drift, and no jump
            return [len(trace)]
    lengths = np.diff([0, *sorted(cuts), len(trace)]).tolist()
    return lengths if min(lengths) >= STEADY_ROWS else [len(trace)]


def _found(chain: Chain, is_alone: bool) -> list[Chain]:
    """A matrix that stands beside others is more likely one chain that has changed its mode."""
    if chain.kind != "mcmc" or (trace := _trace(chain)) is None:  # other draws jump for other reasons
        return [chain]
    draws, lengths, start = chain.draws, _lengths(trace), trace[:1000]
    counts = range(2, min(_MOST_CHAINS, draws // STEADY_ROWS) + 1)
    for count in counts:
        if is_alone and lengths[1:] and draws % count == 0 and not (np.cumsum(lengths) % (draws // count)).any():
            why = "its log-likelihood jumps just where equal chains would meet"
            return parted(chain, np.arange(draws) // (draws // count) + 1, why)
        if np.mean([start[first::count].var(axis=0) for first in range(count)]) < 0.1 * start.var(axis=0).mean():
            return parted(chain, np.arange(draws) % count + 1, "its rows take turns between levels")
    fact = f"The log-likelihood of {chain.name} jumps after draw {lengths[0]}, which need not be burn-in"
    options = hints.option("chains", lengths), hints.option("chains", 1)
    return with_remarks([chain], *[hints.doubt(fact, "several chains were joined", *options)] * (len(lengths) > 1))


def with_joined_chains_apart(chains: Sequence[Chain], stated: list[int]) -> list[Chain]:
    """`stated` is the `chains` option: how many chains each matrix without labels holds, or their lengths."""
    found, was_used = [], stated in ([], [1])
    for chain in chains:
        lengths = [chain.draws // stated[0]] * stated[0] if len(stated) == 1 and stated[0] <= chain.draws else stated
        if chain.record or not chain.draws or any(one.role == Role.CHAIN for one in chain.choices):
            found.append(chain)
        elif sum(lengths) == chain.draws:
            found += parted(chain, np.repeat(np.arange(len(lengths)) + 1, lengths), "chains says so", doubted=False)
            was_used = True
        else:
            found += _found(chain, len(chains) == 1)
    if not was_used:
        raise InputError("chains (--chains) parts a matrix that has no chain labels, but none has draws that fit it")
    return found

"""Expectations under the stack's leave-one-out predictive distributions."""

import math
import warnings
from typing import Any

import numpy as np

from ..chains.chain import Chain
from ..errors import InputError
from ..stats.pareto import K_LIMIT
from ..stats.psis import psis
from ..text.plain import listed
from ..updater.record import Stack
from ..updater.scored_chain import ScoredChain
from ..updater.views import aligned_chains
from .blocks import Function, block_values, in_steps
from .observations import Observations, mode_k, notable_modes
from .spool import MakeMatrix, spilling

# Smoothing takes about this many arrays of a block's size, beyond those that `block_values` leaves room for.
_COPIES = 2


def _values(function: Function, chain: Chain, seen: Observations, memory: int, make: MakeMatrix) -> tuple:
    """The function's values as a (draw, value) matrix, and the shape of one draw's."""
    matrix, shape = None, ()
    for rows, block in in_steps(function, chain, memory):
        if block.shape[1:2] == (seen.given,) and seen.given > len(seen.positions):
            block = block[:, seen.positions]
        if block.shape[1:2] != (len(seen.positions),) or block.dtype.kind not in "biuf":
            raise InputError(
                f"the function returned {block.dtype} values of shape {block.shape} for {len(block)} draws and "
                f"{seen.given} observations; it must return a (draw, observation) array of real numbers"
            )
        if matrix is None:
            matrix, shape = make((chain.draws, block[0].size), np.dtype(np.float64)), block.shape[1:]
        matrix[np.arange(rows.start, rows.stop), 0 : block[0].size] = block.reshape(len(block), -1)
    return matrix, shape


def _draw_weights(entry: ScoredChain, columns: np.ndarray, r_eff: Any) -> np.ndarray:
    """(draw, column) weights that leave each column out. NaN where some draw finds it impossible."""
    chain, (unique, back) = entry.chain.with_all_observations(), np.unique(columns, return_inverse=True)
    assert chain.log_lik is not None
    log_ratios = -chain.log_lik.take(slice(0, chain.draws), unique).astype(np.float64)
    possible = np.isfinite(log_ratios).all(axis=0)
    log_ratios = np.where(possible, log_ratios, 0.0)
    if entry.corrected and entry.log_ratios is not None:
        log_ratios += entry.log_ratios[:, None]
    if isinstance(r_eff, str):
        r_eff = min(1.0, max(1.0, entry.ess) / chain.draws)
    smoothed = psis(log_ratios, np.asarray(r_eff)[unique] if np.ndim(r_eff) else r_eff)
    return np.where(possible, np.exp(smoothed.log_weights), np.nan)[:, back]


def _of_chain(stack: Stack, entry: ScoredChain, chain: Chain, function: Function, seen: Observations) -> np.ndarray:
    memory = stack.settings.memory
    with spilling(memory // 4) as make:
        matrix, shape = _values(function, chain, seen, memory, make)
        columns = seen.groups.codes if seen.groups else np.arange(shape[0])
        found, inner = np.empty(shape), math.prod(shape[1:])
        width = max(1, block_values(memory) // (_COPIES * chain.draws * inner))
        for start in range(0, len(columns), width):
            span = slice(start, start + width)
            values = matrix[:, start * inner : span.stop * inner].reshape(chain.draws, -1, *shape[1:])
            found[span] = np.einsum("so,so...->o...", _draw_weights(entry, columns[span], stack.settings.r_eff), values)
    return found


def loo_expectation(stack: Stack, function: Function) -> np.ndarray:
    if not callable(function):
        raise InputError(f"loo_expectation takes a function of the parameters, not {type(function).__name__}")
    if not stack.has_loo:
        raise InputError("these chains have no leave-one-out scores, only held-out ones; use result.predict instead")
    seen, chains = Observations.of(stack), aligned_chains(stack)[0]
    weighted = np.flatnonzero(stack.weights).tolist()
    terms = (stack.weights[at] * _of_chain(stack, stack.entries[at], chains[at], function, seen) for at in weighted)
    found = np.asarray(sum(terms))
    mended = {column for at in weighted if (one := stack.entries[at].mended) for column in one.columns.tolist()}
    is_high = np.any([mode_k(stack, members) > K_LIMIT for members in notable_modes(stack, stack.modes)], axis=0)
    if doubtful := sorted(mended.union(stack.positions[is_high].tolist())):
        warnings.warn(
            f"{'only the scores were mended, so ' * bool(mended)}the expectations for "
            f"{listed([str(at) for at in doubtful])} (counting from 0) rest on importance sampling with a high Pareto "
            "k, and may lie too near the observed values",
            stacklevel=3,
        )
    return found

"""Pareto-smoothed importance sampling, and leave-one-out cross-validation with it."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..errors import InputError
from . import checks, pareto, uncompiled
from .efficiency import by_fourier_transform, relative_efficiency
from .summary import Summary
from .vector_math import allocating_kernel


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True, eq=False)
class Loo:
    """PSIS-LOO of one set of draws. Arrays have one entry an observation.

    `pareto_k` is NaN where no tail could be fitted and the ratios are nearly even, which is harmless.
    """

    elpd_i: np.ndarray
    pareto_k: np.ndarray
    mcse_i: np.ndarray
    p_loo_i: np.ndarray
    k_threshold: float

    @property
    def elpd(self) -> float:
        return float(self.elpd_i.sum())

    @property
    def se(self) -> float:
        return standard_error(self.elpd_i)

    @property
    def p_loo(self) -> float:
        return float(self.p_loo_i.sum())

    def __repr__(self) -> str:
        high = int((self.pareto_k > self.k_threshold).sum())
        return (
            f"Loo(elpd={self.elpd:.2f}, se={self.se:.2f}, p_loo={self.p_loo:.2f}; "
            f"{high} of {len(self.elpd_i)} Pareto k above {self.k_threshold:.2f})"
        )


def standard_error(pointwise: np.ndarray) -> float:
    """Of the sum over observations."""
    if len(pointwise) < 2 or not np.isfinite(pointwise).all():
        return math.nan
    return float(math.sqrt(len(pointwise) * pointwise.var(ddof=1)))


def psis_loo(
    log_lik: Any, r_eff: Any = 1.0, *, log_p: Any = None, log_q: Any = None, threads: int | None = None
) -> Loo:
    """Leave-one-out predictive densities from posterior draws, as R `loo` computes them.

    Parameters
    ----------
    log_lik : (draw, observation) array
    r_eff : float, (observation,) array or "auto"
        Effective draws for each draw. "auto" estimates it for each observation.
    log_p, log_q : (draw,) arrays, optional
        Log densities of the posterior and of the approximation that the draws came from.
    threads : int, optional
        All cores by default.
    """
    log_lik = checks.matrix(log_lik, "log_lik", "draw, observation")
    draws, observations = log_lik.shape
    if not (isinstance(r_eff, str) and r_eff == "auto"):
        r_eff = checks.relative_efficiencies(r_eff, observations)
    correction = None if log_p is None and log_q is None else log_correction(log_p, log_q, draws)
    threads = available_cores() if threads is None else checks.whole_number(threads, "threads", 1)

    scores, small = np.empty((4, observations)), uncompiled.is_small(log_lik.size)
    # Equal blocks, as many for each thread, so that none waits for the last.
    values = 1 << (20 if small or correction is not None else 22)  # NumPy makes several copies of a block
    rounds = math.ceil(observations / max(16, min(values >> 10, values // draws)) / threads)
    width = max(16, math.ceil(observations / (rounds * threads)))

    def score(first: int) -> None:
        columns = slice(first, first + width)
        efficiency = r_eff[columns] if isinstance(r_eff, np.ndarray) else r_eff
        scores[:, columns] = block_scores(log_lik[:, columns], efficiency, correction, first, small)[:4]

    starts = range(0, observations, width)
    if threads == 1 or len(starts) == 1:
        for first in starts:
            score(first)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(score, starts))
    elpd, k, mcse, lpd = scores
    with np.errstate(invalid="ignore"):
        return Loo(elpd, k, mcse, lpd - elpd, pareto.k_threshold(draws))


def log_correction(log_p: Any, log_q: Any, draws: int) -> np.ndarray:
    if log_p is None or log_q is None:
        raise InputError("correcting for an approximation needs both log_p and log_q")
    log_p, log_q = checks.real_array(log_p, "log_p"), checks.real_array(log_q, "log_q")
    if log_p.shape != (draws,) or log_q.shape != (draws,):
        raise InputError(f"log_p and log_q need one value for each of the {draws} draws")
    with np.errstate(invalid="ignore"):
        return _checked_ratios(log_p.astype(np.float64) - log_q, "log_p - log_q")


def block_scores(
    log_lik: np.ndarray,
    r_eff: float | str | np.ndarray,
    correction: np.ndarray | None,
    first_observation: int,
    small: bool,
    sketch: np.ndarray | None = None,
) -> np.ndarray:
    """Rows of elpd, Pareto k, Monte Carlo error, in-sample lpd and the three moments, from all of a block's draws.

    Adds to `sketch`.
    """
    draws, observations = log_lik.shape
    if isinstance(r_eff, str):
        r_eff = by_fourier_transform(log_lik) if small else relative_efficiency(log_lik)
    capacity = int(pareto.tail_length(draws, r_eff).max()) + 1 if correction is None else 1
    summary = Summary.empty(observations, small).absorb(log_lik, capacity, sketch, first_observation)
    scores = summary.scores(r_eff) if correction is None else _corrected_scores(log_lik, r_eff, correction, small)
    assert scores is not None  # a summary of one batch drops nothing above its cutoff
    return np.vstack([scores, summary.lpd(), summary.moments])


def _corrected_scores(
    log_lik: np.ndarray, r_eff: float | np.ndarray, correction: np.ndarray, small: bool
) -> np.ndarray:
    possible = np.isfinite(correction)[:, None]
    impossible = (np.isneginf(log_lik) & possible).any(axis=0)
    log_lik = np.where(np.isfinite(log_lik), log_lik, 0.0).astype(np.float64)
    log_weights, k = _smooth(correction[:, None] - log_lik, r_eff, small)
    elpd = logsumexp(log_weights + log_lik, axis=0)
    variance = ((np.exp(log_weights + log_lik - elpd) - np.exp(log_weights)) ** 2).sum(axis=0)
    scores = np.stack([elpd, k, np.sqrt(np.log1p(variance) / r_eff)])
    scores[:, impossible] = [[-np.inf], [np.inf], [np.nan]]
    return scores


@dataclass(frozen=True, eq=False)
class Psis:
    """Smoothed importance weights, normalized over draws, with their Pareto k and effective sample size."""

    log_weights: np.ndarray
    pareto_k: Any
    ess: Any

    def __repr__(self) -> str:
        return f"Psis(draws={len(self.log_weights)}, pareto_k={np.round(self.pareto_k, 2)}, ess={np.round(self.ess)})"


def psis(log_ratios: Any, r_eff: Any = 1.0) -> Psis:
    """Smooth any log importance ratios, column by column.

    Parameters
    ----------
    log_ratios : (draw,) or (draw, column) array
    r_eff : float or (column,) array
        Effective draws for each draw.

    Returns
    -------
    Psis
        `log_weights`, shaped like `log_ratios`, and each column's `pareto_k` and `ess`.
    """
    given = checks.real_array(log_ratios, "log_ratios")
    columns = checks.matrix(given[:, None] if given.ndim == 1 else given, "log_ratios", "draw, column")
    r_eff = checks.relative_efficiencies(r_eff, columns.shape[1])
    columns = _checked_ratios(columns.astype(np.float64), "log_ratios")
    log_weights, k = _smooth(columns, r_eff, uncompiled.is_small(columns.size))
    ess = r_eff / np.exp(2 * log_weights).sum(axis=0)
    return Psis(log_weights[:, 0], float(k[0]), float(ess[0])) if given.ndim == 1 else Psis(log_weights, k, ess)


def _checked_ratios(log_ratios: np.ndarray, name: str) -> np.ndarray:
    invalid = ~(log_ratios < np.inf)
    if invalid.any():
        raise InputError(f"{name} is NaN or +inf at draw {np.argwhere(invalid)[0][0]} (counting from 0)")
    if np.isneginf(log_ratios).all(axis=0).any():
        raise InputError(f"{name} is -inf at every draw")
    return log_ratios


def _smooth(log_ratios: np.ndarray, r_eff: float | np.ndarray, small: bool) -> tuple[np.ndarray, np.ndarray]:
    draws, columns = log_ratios.shape
    rows = np.ascontiguousarray((log_ratios - log_ratios.max(axis=0)).T)
    order = np.ascontiguousarray(np.argsort(rows, axis=1, kind="stable")[:, ::-1])
    k = np.empty(columns)
    lengths = np.full(columns, pareto.tail_length(draws, r_eff))
    if small:
        _smooth_rows_in_numpy(rows, order, lengths, k)
    else:
        _smooth_rows(rows, order, lengths, k, pareto.workspace(draws))
    rows -= logsumexp(rows, axis=1, keepdims=True)
    unfitted = np.isnan(k)
    k[unfitted] = pareto.with_unfitted_k(k[unfitted], 1 / np.exp(2 * rows[unfitted]).sum(axis=1), draws)
    return rows.T, k


def _smooth_rows_in_numpy(rows: np.ndarray, order: np.ndarray, lengths: np.ndarray, k: np.ndarray) -> None:
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        smoothed, k[alike] = uncompiled.smooth_tails(rows[alike[:, None], order[alike, : length + 1]], length)
        fitted = ~np.isnan(k[alike])
        with np.errstate(divide="ignore"):
            rows[alike[fitted, None], order[alike[fitted], :length]] = np.log(smoothed[fitted])


@allocating_kernel
def _smooth_rows(rows: np.ndarray, order: np.ndarray, lengths: np.ndarray, k: np.ndarray, work: np.ndarray) -> None:
    tail = np.empty(rows.shape[1])
    for row in range(len(rows)):
        length = lengths[row]
        for rank in range(min(length + 1, tail.size)):
            tail[rank] = rows[row, order[row, rank]]
        pareto.prepare(length, work)
        k[row] = pareto.smooth_tail(tail, length, work)
        if not math.isnan(k[row]):
            for rank in range(length):
                rows[row, order[row, rank]] = np.log(work[6, rank])

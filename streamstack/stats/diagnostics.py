"""Split R-hat and effective sample size (Vehtari et al. 2021), for the columns of one chain."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .ranks import normal_scores

# Geyer's sequence seldom needs more lags than this, and a long chain's first lags cost a fraction of all.
_FIRST_LAGS = 1024
_LAGS_A_WINDOW = 16


def halves(draws: np.ndarray) -> np.ndarray:
    half = len(draws) // 2
    return np.stack([draws[:half], draws[len(draws) - half :]])


def _rhat(chains: np.ndarray) -> np.ndarray:
    length = chains.shape[1]
    within = chains.var(axis=1, ddof=1).mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((length - 1) / length + chains.mean(axis=1).var(axis=0, ddof=1) / within)


def plain_split_rhat(draws: np.ndarray) -> np.ndarray:
    """Of each column of a (draw, column) array, without rank normalization."""
    return _rhat(halves(draws))


def _autocovariance(centred: np.ndarray, lags: int) -> np.ndarray:
    """Of each column of a (chain, draw, column) array at the first lags, as a mean over the chains."""
    count, length, _ = centred.shape
    if lags == length:
        size = fft.next_fast_len(2 * length, real=True)
        spectrum = fft.rfft(centred, size, axis=1)
        return fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=0), size, axis=0)[:length] / length
    # Windows that overlap by `lags` hold every pair of draws: those within an overlap twice, and the others once.
    step = math.ceil(length / math.ceil(length / ((_LAGS_A_WINDOW - 2) * lags)))
    padded = np.zeros((centred.shape[2], count, length + -length % step + lags))
    padded[:, :, :length] = np.moveaxis(centred, 2, 0)
    windows = sliding_window_view(padded, step + lags, axis=2)[:, :, ::step]
    return (_products_in_rows(windows, lags) - _products_in_rows(windows[..., step:], lags)) / (count * length)


def _products_in_rows(rows: np.ndarray, lags: int) -> np.ndarray:
    """(lag, column) sums of products, within the rows of a (column, chain, row, draw) array."""
    size = fft.next_fast_len(rows.shape[-1] + lags, real=True)
    parts = fft.rfft(rows, size).view(rows.dtype)
    power = np.einsum("ijkl,ijkl->il", parts, parts)
    return fft.irfft(power[:, ::2] + power[:, 1::2], size)[:, :lags].T


def effective_size(chains: np.ndarray) -> np.ndarray:
    """ESS of each column of a (chain, draw, column) array, by Geyer's initial monotone sequence.

    A constant column gives NaN.
    """
    if chains.shape[1] < 3:
        return np.full(chains.shape[2], np.nan)
    means = chains.mean(axis=1, keepdims=True)
    return np.where(np.ptp(chains, axis=(0, 1)) > 0, centred_effective_size(chains - means, means[:, 0]), np.nan)


def centred_effective_size(centred: np.ndarray, means: np.ndarray, lags: int = _FIRST_LAGS) -> np.ndarray:
    """The same, from chains less their (chain, column) means. `lags` are tried first, and do not change the answer."""
    count, length, columns = centred.shape
    lags = lags if 4 * lags < length else length
    covariance = _autocovariance(centred, lags)
    within = covariance[0] * length / (length - 1)
    pooled = covariance[0] + (means.var(axis=0, ddof=1) if count > 1 else 0.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        rho = 1 - (within - covariance) / pooled
    rho[0] = 1.0

    last = max(0, (lags - 4) // 2)
    even = rho[0 : 2 * last + 1 : 2]
    pairs = even + rho[1 : 2 * last + 2 : 2]
    ends = ~(pairs > 0)
    if lags < length and not ends.any(axis=0).all():
        return centred_effective_size(centred, means, 8 * lags)
    ends[-1] = True
    end, column = ends.argmax(axis=0), np.arange(columns)
    counted = np.where(np.arange(last + 1)[:, None] < end, np.minimum.accumulate(pairs), 0.0).sum(axis=0)
    remainder = np.where((even[end, column] > 0) | (pairs[end, column] >= 0), even[end, column], 0.0)
    time = np.where(end > 0, -1 + 2 * counted + remainder, 2.0)
    return count * length / np.maximum(time, 1 / np.log10(count * length))


def split_rhat(trace: np.ndarray) -> float:
    """The larger of the rank-normalized and folded split R-hat of one chain."""
    if len(trace) < 4 or np.ptp(trace) == 0:
        return np.nan
    folded = np.abs(trace - np.median(trace))
    return float(np.fmax(_rhat(normal_scores(halves(trace))), _rhat(normal_scores(halves(folded)))))


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """Of each column of a (draw, column) array, after splitting and rank normalization."""
    if len(draws) < 6:
        return np.full(draws.shape[1], np.nan)
    return effective_size(normal_scores(halves(draws)))


def mean_ess(draws: np.ndarray) -> np.ndarray:
    """ESS for the mean of each column of a (draw, column) array."""
    return effective_size(halves(draws))


def stack_ess(weights: np.ndarray, ess: np.ndarray) -> float:
    """The ESS of a weighted mixture of chains (Yao, Vehtari and Gelman 2022, section 2)."""
    used = weights > 0
    return float(1 / np.sum(weights[used] ** 2 / ess[used]))


def drift(draws: np.ndarray) -> np.ndarray:
    """For each column, how far the second half's mean lies above the first half's; and the standard errors of that.

    The error comes from the second half with its trend removed, so that neither an early transient
    nor a steady climb passes for noise.
    """
    if len(draws) < 16:
        return np.repeat([[0.0], [np.inf]], draws.shape[1], axis=1)
    early, late = halves(draws)
    time = np.arange(len(late)) - (len(late) - 1) / 2
    residuals = late - late.mean(axis=0) - np.outer(time, time @ late / (time @ time))
    ess = np.nan_to_num(effective_size(residuals[None]), nan=1.0)
    return np.array([late.mean(axis=0) - early.mean(axis=0), np.sqrt(2 * residuals.var(axis=0) / ess)])

"""Each observation's r_eff: the ESS of its likelihood over the number of draws, as in R `loo`."""

import math

import numpy as np

from . import vector_math
from .absorb import prefetch_tile, transpose
from .diagnostics import effective_size
from .summary import flat_view, new_tile
from .vector_math import finite_kernel, kernel, summing_kernel

# Geyer's sequence usually ends after a few lags. Past this many, a Fourier transform of all lags is quicker.
_MOST_LAGS = 512


@summing_kernel
def _least_and_total(values: np.ndarray) -> tuple[float, float]:
    least, total = values[0], 0.0
    for index in range(values.size):
        least = vector_math.minimum(values[index], least)
        total += values[index]
    return least, total


@finite_kernel
def _centre_likelihood(values: np.ndarray, least: float) -> None:
    """From log ratios, in place."""
    total = 0.0
    for index in range(values.size):
        values[index] = vector_math.exp(vector_math.maximum(least - values[index], -300.0))
        total += values[index]
    mean = total / values.size
    for index in range(values.size):
        values[index] -= mean


@finite_kernel
def _lagged_products(values: np.ndarray, lag: int) -> tuple[float, float]:
    """At this lag and the next."""
    early, late, later = values[: values.size - lag - 1], values[lag:], values[lag + 1 :]
    even, odd = values[early.size] * values[-1], 0.0
    for index in range(early.size):
        even += early[index] * late[index]
        odd += early[index] * later[index]
    return even, odd


@kernel
def autocorrelation_time(centred: np.ndarray, length: int, between: float, most_lags: int) -> float:
    """As `diagnostics.effective_size` finds it. NaN where that should be asked instead.

    `centred` holds chains of this length with zeros between them, and `between` is the variance of their means
    times the number of draws.
    """
    squares, first = _lagged_products(centred, 0)
    if squares < 1e-12 * centred.size:  # differences this small need the C library's exp
        return np.nan
    if first > squares * 0.1 ** (1 / most_lags):  # at this rate, the sequence would not end in time
        return np.nan
    bias, last = (squares / (length - 1) - between) / (squares + between), max(0, (length - 4) // 2)
    squares += between
    even, pair = 1.0, 1.0 + first / squares - bias
    step, counted, least = 0, 0.0, pair
    while pair > 0 and step < last:
        least = min(least, pair)
        counted += least
        step += 1
        if 2 * step > most_lags:
            return np.nan
        even, odd = _lagged_products(centred, 2 * step)
        even = even / squares - bias
        pair = even + odd / squares - bias
    return -1 + 2 * counted + (even if even > 0 or pair >= 0 else 0.0) if step else 2.0


@kernel
def _efficiencies(log_lik: np.ndarray, stride: int, draws: int, tile: np.ndarray, found: np.ndarray) -> None:
    for first in range(0, found.size, len(tile)):
        width = min(len(tile), found.size - first)
        transpose(log_lik[first:], stride, draws, width, tile)
        for column in range(width):
            values = tile[column, :draws]
            prefetch_tile(log_lik[first:], stride, draws, width, column, width)
            least, total = _least_and_total(values)
            if math.isfinite(total):
                _centre_likelihood(values, least)
                time = autocorrelation_time(values, draws, 0.0, _MOST_LAGS)
                if not math.isnan(time):
                    found[first + column] = 1 / max(time, 1 / math.log10(draws))


def by_fourier_transform(log_lik: np.ndarray) -> np.ndarray:
    log_lik = log_lik.astype(np.float64)
    with np.errstate(invalid="ignore"):
        likelihood = np.exp(log_lik - log_lik.max(axis=0))
    return np.nan_to_num(effective_size(likelihood[None]) / len(log_lik), nan=1.0)


def relative_efficiency(log_lik: np.ndarray) -> np.ndarray:
    """Of each column of a (draw, observation) array."""
    draws, observations = log_lik.shape
    found = np.full(observations, np.nan)
    if draws >= 3:
        dtype = np.dtype(np.float32 if log_lik.dtype == np.float32 else np.float64)
        _efficiencies(*flat_view(log_lik, dtype), draws, new_tile(draws, observations), found)
    if (left := np.isnan(found)).any():
        found[left] = by_fourier_transform(log_lik[:, left])
    return found

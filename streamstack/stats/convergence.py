"""R-hat, ESS and the error of a mean for several chains of one mode (Vehtari et al. 2021).

Each function takes one (draw, column) array for each chain, and gives one value for each column.
"""

from collections.abc import Sequence

import numpy as np

from .diagnostics import effective_size, halves
from .ranks import normal_scores

_FEWEST_DRAWS = 4


def _split(chains: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
    """The last draws of the longer chains as a (half chain, draw, column) array, and the draws that each stands for."""
    longest = max(map(len, chains))
    longer = [draws for draws in chains if 2 * len(draws) >= longest]
    length = min(map(len, longer))
    split = np.concatenate([halves(draws[len(draws) - length :]) for draws in longer])
    return split, sum(map(len, longer)) / (length * len(longer))


def _unknown(chains: Sequence[np.ndarray]) -> np.ndarray:
    return np.full(chains[0].shape[1], np.nan)


def _rhat_of_ranks(pooled: np.ndarray, lengths: np.ndarray, superchains: np.ndarray | None) -> np.ndarray:
    scores, firsts = normal_scores(pooled[None])[0], np.cumsum(lengths) - lengths
    means = np.add.reduceat(scores, firsts) / lengths[:, None]
    within = np.add.reduceat((scores - np.repeat(means, lengths, axis=0)) ** 2, firsts) / (lengths[:, None] - 1)
    if superchains is None:
        return np.sqrt(1 - np.mean(1 / lengths) + means.var(axis=0, ddof=1) / within.mean(axis=0))
    # Margossian et al. (2024), equations 6 to 8.
    groups = [superchains == label for label in np.unique(superchains)]
    between = np.var([means[group].mean(axis=0) for group in groups], axis=0, ddof=1)
    inside = np.mean([means[group].var(axis=0, ddof=1) + within[group].mean(axis=0) for group in groups], axis=0)
    return np.sqrt(1 + between / inside)


def rank_rhat(chains: Sequence[np.ndarray], superchains: Sequence[str] | None = None) -> np.ndarray:
    """The larger of the rank-normalized and the folded split R-hat, from all draws of chains of any lengths.

    It is the nested R-hat, if `superchains` labels the chains by their starting points and there are several of those.
    """
    kept = [at for at, draws in enumerate(chains) if len(draws) >= 2 * _FEWEST_DRAWS]
    if not kept:
        return _unknown(chains)
    parts = [half for at in kept for half in halves(chains[at])]
    labels = np.repeat([superchains[at] for at in kept], 2) if superchains else None
    labels = labels if labels is not None and (labels != labels[0]).any() else None
    pooled, lengths = np.concatenate(parts), np.array([len(part) for part in parts])
    with np.errstate(invalid="ignore", divide="ignore"):
        folded = np.abs(pooled - np.median(pooled, axis=0))
        rhat = np.fmax(_rhat_of_ranks(pooled, lengths, labels), _rhat_of_ranks(folded, lengths, labels))
        return np.where(np.ptp(pooled, axis=0) > 0, rhat, np.nan)


def bulk_ess(chains: Sequence[np.ndarray]) -> np.ndarray:
    if max(map(len, chains)) < 2 * _FEWEST_DRAWS:
        return _unknown(chains)
    split, scale = _split(chains)
    return scale * effective_size(normal_scores(split))


def tail_ess(chains: Sequence[np.ndarray]) -> np.ndarray:
    """The smaller ESS of the 5% and the 95% quantile."""
    if max(map(len, chains)) < 2 * _FEWEST_DRAWS:
        return _unknown(chains)
    split, scale = _split(chains)
    with np.errstate(invalid="ignore"):
        limits = np.quantile(split, [0.05, 0.95], axis=(0, 1))
    return scale * np.fmin(*(effective_size((split <= limit).astype(np.float64)) for limit in limits))


def variance_of_mean(shares: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Of `shares @ means`, from (chain, column) means and their variances as each chain itself estimates them.

    A slow chain understates its own. So where the means scatter clearly more than those variances allow, the
    scatter is used instead.
    """
    within, concentration = shares**2 @ variances, shares @ shares
    if concentration > 1 - 1e-9:
        return within
    between = shares**2 @ (means - shares @ means) ** 2 / (1 - concentration)
    return np.where(between > within * (1 + 2.5 * np.sqrt(2 / (1 / concentration - 1))), between, within)


def energy_fraction(energy: np.ndarray) -> float:
    """E-BFMI: how far a draw's energy moves, against the energy's whole spread (Betancourt 2016)."""
    return float(np.mean(np.diff(energy) ** 2) / energy.var()) if len(energy) > 1 and energy.var() > 0 else np.nan

"""An observation's leave-one-out density from the draws of a fit without it."""

import math

import numpy as np
from scipy.special import expit, logsumexp

from .psis import psis

# An estimate with at least this many effective draws is sound, whatever its Pareto k.
_AMPLE = 50
_LARGEST_ERROR = 0.5


def _bridged(left_out: np.ndarray, included: np.ndarray) -> tuple[float, float]:
    """The optimal bridge of Meng and Wong (1996), and its error. The two posteriors differ by just this likelihood."""
    from scipy.optimize import brentq

    both = np.maximum(np.concatenate([left_out, included]), -1e300) + math.log(len(included) / len(left_out))
    theirs, ours = both[: len(left_out)], both[len(left_out) :]

    def imbalance(elpd: float) -> float:
        return float(logsumexp(-np.logaddexp(0, elpd - theirs)) - logsumexp(-np.logaddexp(0, ours - elpd)))

    elpd = brentq(imbalance, min(theirs.max(), ours.min()) - 50, both.max() + 50)
    overlap = max(1e-300, float(expit(both - elpd) @ expit(elpd - both)))
    return elpd, math.sqrt(max(0.0, 1 / overlap - 1 / len(left_out) - 1 / len(included)))


def refitted_score(left_out: np.ndarray, included: np.ndarray | None) -> np.ndarray:
    """The elpd, Pareto k and Monte Carlo error, from the log-likelihood under draws without it, and with it.

    The mean likelihood under the refit rests on a few draws if the observation lies far out. The posterior's own draws
    cover that tail, and are then used too. Pareto k is 0, unless even so the score is uncertain.
    """
    elpd = float(logsumexp(left_out)) - math.log(len(left_out))
    if not np.isfinite(elpd):
        return np.array([elpd, 0.0, 0.0])
    shares = np.exp(left_out - elpd) / len(left_out)
    error = math.sqrt(max(0.0, shares @ shares - 1 / len(shares)))
    if error**2 * _AMPLE <= 1:
        return np.array([elpd, 0.0, error])
    if included is not None and np.isfinite(included).all():
        elpd, error = _bridged(left_out, included)
    k = 0.0 if error <= _LARGEST_ERROR else float(np.fmax(1.0, psis(left_out).pareto_k))
    return np.array([elpd, k, error])

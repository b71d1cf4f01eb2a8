"""Doubt the order of an array's axes, by its shape and by how its values vary along each."""

from collections.abc import Sequence

import numpy as np

from ...chains.chain import Chain
from ...chains.matrices import Matrix
from .. import hints
from ..sheets import Sheet

# An axis shorter than this is too short for its values to show that it holds draws.
_LONG = 20
_SMALL_ENOUGH_TO_READ = 1 << 20


def _runs(side: int, run: int, first: int = 0) -> np.ndarray:
    starts = np.linspace(first, side - run, 8).astype(int)
    return np.arange(first, side) if side - first <= 8 * run else (starts[:, None] + range(run)).ravel()


def _sample(matrices: Sequence[Matrix]) -> np.ndarray | None:
    """Runs of neighbours from all over the array, without its earlier draws, which may be burn-in."""
    draws, observations = matrices[0].draws, matrices[0].observations
    if not matrices[0].is_local and len(matrices) * draws * observations > _SMALL_ENOUGH_TO_READ:
        return None
    picks = np.ix_(_runs(draws, 8, draws // 2 if draws >= 128 else 0), _runs(observations, 8))
    whole = slice(0, draws), slice(0, observations)
    block = np.array([matrices[at].read(*whole)[picks] for at in _runs(len(matrices), 4)], np.float64)
    block = block[:, :, np.isfinite(block).any(axis=(0, 1))]
    return block if block.size and np.isfinite(block).all() and np.abs(block).max() < 1e100 else None


def _spread(block: np.ndarray, axis: int) -> float:
    return float(np.abs(block - block.mean(axis, keepdims=True)).mean())


def _autocorrelation(block: np.ndarray, axis: int) -> float:
    return 1 - float(np.mean(np.diff(block, axis=axis) ** 2) / (2 * block.var(axis).mean()))


def _dependence(block: np.ndarray, axis: int) -> float:
    """How much neighbours along this axis move together from draw to draw. Observations do, and chains do not."""
    moves = np.moveaxis(np.diff(block, axis=1), axis, 0)
    draws = 1 + (axis == 2)
    moves = moves / np.maximum(np.linalg.norm(moves, axis=draws, keepdims=True), 1e-300)
    return float(np.abs((moves[1:] * moves[:-1]).sum(draws)).mean())


def _holds_draws(block: np.ndarray, axis: int) -> bool:
    """Whether this axis behaves more like draws than the one that is taken for them."""
    own, taken = _spread(block, axis), _spread(block, 1)
    if min(own, taken) <= 1e-9 * np.abs(block).mean():
        return False
    drifts = _autocorrelation(block, 1)
    if taken > 3 * own:
        return drifts < 0.7  # burn-in spreads the draws too, but smoothly
    return own < 1.2 * taken and drifts < 0.2 and _autocorrelation(block, axis) > 0.5


def chains_hold_draws(matrices: Sequence[Matrix]) -> bool:
    """Whether the values show that the axis of the chains is that of the draws."""
    block = _sample(matrices) if len(matrices) >= _LONG and matrices[0].draws > 1 else None
    return block is not None and _holds_draws(block, 0)


def _suggested(matrices: Sequence[Matrix]) -> tuple[str, ...] | None:
    chains, draws, observations = len(matrices), matrices[0].draws, matrices[0].observations
    if draws < 2 or observations < 2:
        return None
    block = _sample(matrices)
    if draws <= 32 and chains >= max(50, 2 * draws):
        return ("draw", "chain", "observation")
    if block is not None and chains >= _LONG and _holds_draws(block, 0):
        return ("draw", "chain", "observation") if draws < observations else ("draw", "observation", "chain")
    unlike = block is not None and _spread(block, 2) > 1.5 * _spread(block, 1)
    varies_as_draws = block is not None and min(observations, block.shape[2]) >= _LONG and _holds_draws(block, 2)
    if varies_as_draws or (draws < _LONG and observations >= 50 and not unlike):
        return ("observation", "chain", "draw") if draws < chains else ("chain", "observation", "draw")
    if chains > observations:
        across, within, alike = 0.0, 0.0, False
        if block is not None and draws >= _LONG and block.shape[2] > 1:
            across, within = _dependence(block, 0), _dependence(block, 2)
            alike = _spread(block, 0) < 1.1 * _spread(block, 1)
        if across > within + 0.2 or (observations <= 16 and chains > 64 and within < across + 0.1 and not alike):
            return ("observation", "draw", "chain")
    return None


def doubts(sheet: Sheet, chains: Sequence[Chain]) -> list[str]:
    """A warning, if the axes of these chains of one source seem to be in another order than was assumed."""
    assumed, dims, settings = sheet.assumed_axes, sheet.dims, sheet.source.settings
    matrices = [chain.log_lik for chain in chains if chain.log_lik]
    stated = set(dims) & set(settings.roles) if dims else settings.axes
    if stated or not assumed or not matrices or (len(assumed) == 2 and len(matrices) > 1):
        return []
    order = [axis for axis in _suggested(matrices) or assumed if axis in assumed]
    moved = {at: axis for at, axis in enumerate(order) if axis != assumed[at]}
    if not moved or 0 < len(dims) <= max(moved):  # no one dimension holds all the observations
        return []
    shape = (len(matrices), matrices[0].draws, matrices[0].observations)[-len(assumed) :]
    options = [hints.option("axes", ",".join(one)) for one in (order, assumed)]
    if dims:
        options = [hints.option("roles", one) for one in ({dims[at]: moved[at] for at in moved}, {"draw": "draw"})]
    fact = f"{sheet.source.path} has shape {shape}, which is read as ({', '.join(assumed)})"
    return [hints.doubt(fact, "its axes are in another order, as they seem to be", *options)]

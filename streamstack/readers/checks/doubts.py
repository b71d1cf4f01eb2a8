"""Doubt that values are what they were taken for: log-likelihoods, and draws from after the warm-up."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ...chains.chain import LOG_DENSITY, Chain
from ...chains.choices import Role
from ...chains.matrices import Matrix
from ...errors import InputError
from ...text.plain import listed
from .. import hints
from ..names import mentions_warm_up
from ..sheets import Section, Sheet, Variable
from ..views import column_blocks, first_columns
from .rows import STEADY_ROWS


def _corner(matrix: Matrix) -> np.ndarray:
    return first_columns(matrix, slice(0, min(matrix.draws, 16)), min(matrix.width or 64, 64))


def _is_never_negative(matrix: Matrix) -> bool:
    """An ordinary chain shows otherwise in its first few values."""
    corner, blocks = _corner(matrix), column_blocks(matrix, slice(0, min(matrix.draws, 256)))
    return bool((corner > 0).any()) and not any((one < 0).any() for one in itertools.chain([corner], blocks))


def about_scale(chains: Sequence[Chain], stream: str) -> list[str]:
    matrices = {c.name: matrix for c in chains if (matrix := getattr(c, stream)) and c.draws and not c.record}
    suspects = [name for name, matrix in matrices.items() if _is_never_negative(matrix)]
    # Positive values beside negative ones show that this model's densities can exceed 1.
    if not suspects or any((_corner(matrices[name]) > 0).any() for name in matrices if name not in suspects):
        return []
    subject = "the log-likelihood" if stream == "log_lik" else "the held-out log-likelihood"
    subject += "" if len(suspects) == len(matrices) else f" in {listed(suspects)}"
    return [
        f"No value of {subject} is negative. Stacking needs the log-likelihood: negate a negative log-likelihood, "
        "divide a deviance by -2, or take logs of likelihoods. If every density is above 1, all is well."
    ]


def _signs_of_warm_up(chain: Chain) -> Iterator[tuple[int, str]]:
    for name, values in chain.params.items():
        if name == "stepsize__":
            # It changes in most draws of Stan's warm-up, and then settles for good. With jitter it never does.
            changes = np.flatnonzero(np.diff(values.read().ravel()) != 0) + 1
            if len(changes) > 2 and changes[-1] < min(2 * len(changes), chain.draws - STEADY_ROWS + 1):
                yield int(changes[-1]), f"The step size of {chain.name} still adapts in the first {changes[-1]} draws"
        elif mentions_warm_up(name) and not values.shape:
            rows = int(np.count_nonzero(flags := values.read()))
            if rows < chain.draws and (flags[:rows] == 1).all():
                yield rows, f"{name} marks the first {rows} draws of {chain.name}"


def about_warm_up(chains: Sequence[Chain], discarded: int) -> list[str]:
    rows, fact = max((sign for one in chains if not one.record for sign in _signs_of_warm_up(one)), default=(0, ""))
    return [hints.doubt(fact, "they are warm-up", hints.option("discard", rows))] * (rows > discarded)


@np.errstate(invalid="ignore", over="ignore")
def review_blobs(sheet: Sheet) -> None:
    """emcee stacks unnamed blobs into one array. Its log density is the log-likelihood's total plus the log prior."""
    named = {one.name: one for one in sheet.variables}
    blobs, density = named.get("blobs"), named.get(LOG_DENSITY)
    if not density or blobs not in sheet.of(Role.OBSERVATION) or sheet.source.settings.log_lik or not blobs:
        return
    draws = density.values.shape[0]
    last = slice(max(0, draws - max(32, min(256, (1 << 22) // blobs.size))), draws)

    def unexplained(variable: Variable) -> float:
        values = variable.values[last]
        rest = density.values[last] - np.nansum(values.reshape(len(values), variable.size), axis=1)
        return float(np.var(rest[np.isfinite(rest)])) if np.isfinite(rest).any() else 0.0

    parts, whole = [one for one in sheet.variables if one.section == Section.PART], hints.option("log_lik", "blobs")
    best = min(parts, key=unexplained, default=None)
    # The sum of a total and a log prior is the log density too, so two or three numbers prove nothing.
    if best and (blobs.size <= 3 or 2 * unexplained(blobs) > unexplained(best)):
        remedy = "have log_prob return the pointwise log-likelihood"
        remedy = remedy if best.is_scalar else f"name the log-likelihood, as in {hints.option('log_lik', best.name)}"
        fact = f"{sheet.source.path} may hold {len(parts)} blobs, which emcee saves without names; if so, {remedy}"
        raise InputError(hints.doubt(fact, f"all {blobs.size} values are observations", whole))
    if unexplained(blobs) > 9 * np.var(np.nan_to_num(density.values[last])):
        fact, remedy = "the sum of its blobs does not follow log_prob", "emcee's blobs_dtype to name each"
        sheet.warn(hints.doubt(fact, "they hold more than the log-likelihood", remedy, whole))

"""Values that were never computed: the padding of shorter chains, failed draws, and missing observations."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...chains.chain import Chain
from ...chains.matrices import ArrayMatrix, Groups, Matrix, SideBySide, Window
from ...chains.settings import Settings
from ...text.plain import listed
from .. import hints
from ..views import NAMES_OF, column_blocks, first_columns, selected, with_draws, with_remarks, without_observations

# So few columns of a padded row may hold labels, such as a counter, in place of NaN.
_LABELS = 3
# Unless asked to, we do not search a lazy array for failed draws if one column of chunks holds more values than this.
_CHEAP_TO_READ = 1 << 24


def _are_padding(block: np.ndarray) -> np.ndarray:
    missing = np.isnan(block)
    labels = ~missing & (np.floor(block) == block) & (block >= 0) & np.isfinite(block)
    return (missing | labels).all(axis=1) & (labels.sum(axis=1) <= _LABELS) & (missing.sum(axis=1) > labels.sum(axis=1))


def _rows_where(matrix: Matrix, draws: slice, test: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Which of these draws pass the test in all observations. In most chains, the first few rule them all out."""
    found = test(first_columns(matrix, draws))
    if found.any():
        first, last = np.flatnonzero(found)[[0, -1]].tolist()
        for block in column_blocks(matrix, slice(draws.start + first, draws.start + last + 1)):
            found[first : last + 1] &= test(block)
            if not found.any():
                break
    return found


def _parameters(chain: Chain) -> Matrix | None:
    """Where a function computes the log-likelihood from them. Whole numbers and diagnostics are not padded with NaN."""
    own = [one for name, one in chain.params.items() if one.size and one.dtype.kind == "f" and not name.endswith("__")]
    return SideBySide([Window(ArrayMatrix(one.source), one.start, one.stop) for one in own]) if own else None


def unpadded(chain: Chain) -> Chain:
    """Chains of unequal length are padded with draws that are all NaN. A stopped run's may be most of it."""
    matrix, end = None if chain.record else chain.log_lik or chain.held_out or _parameters(chain), chain.draws
    if not matrix or not end or not _rows_where(matrix, slice(end - 1, end), _are_padding)[0]:
        return chain
    while end > 256 and not matrix.is_local and _rows_where(matrix, slice(end // 2, end // 2 + 32), _are_padding).all():
        end //= 2
    real = np.flatnonzero(~_rows_where(matrix, slice(0, end), _are_padding))
    # An array in memory without one real draw is no padded chain: it is set aside, with a warning.
    return chain.window(0, int(real[-1]) + 1 if len(real) else chain.draws * matrix.is_local)


def failed_draws(matrix: Matrix, policy: str = "auto") -> np.ndarray:
    """Where Stan's generated quantities raise an error, it writes NaN for them all, and some versions write 0."""
    every = slice(0, matrix.draws)
    failed = _rows_where(matrix, every, lambda block: (np.isnan(block) | (block == 0)).all(axis=1))
    if failed.any():
        # Zeros are true if other draws come near them, as in a perfect fit, or have some too, as in a discrete model.
        others = np.abs(np.nan_to_num(first_columns(matrix, every), nan=1.0))[~failed]
        is_discrete = ((others == 0).any(axis=0) & others.any(axis=0)).any()
        if matrix.observations < 2 or is_discrete or (others.max(axis=1) < 1e-4).any():
            failed = _rows_where(matrix, every, lambda block: np.isnan(block).all(axis=1))
    for block in column_blocks(matrix, every) if policy == "drop" else ():
        failed |= (~(block < np.inf) & ~np.isnan(block).all(axis=0)).any(axis=1)
    return failed


def failure_remark(counts: str, policy: str = "auto") -> str:
    cause = "has a NaN or +inf, or is 0 throughout" if policy == "drop" else "is NaN or 0 throughout"
    return (
        f"Draws whose log-likelihood {cause} are left out, as failed: {counts}. Stan writes such rows after an error "
        "in generated quantities. If they are many, the rest may not represent the posterior."
    )


def without_failed_draws(chains: Sequence[Chain], policy: str) -> list[Chain]:
    kept, counts, keep = list(chains), [], hints.option("failed_draws", "keep")
    for at, chain in enumerate(chains):
        matrix = chain.log_lik or chain.held_out
        if policy == "keep" or chain.record or not matrix or not chain.draws:
            continue
        if policy == "drop" or matrix.is_local or matrix.draws * (matrix.width or 1) <= _CHEAP_TO_READ:
            failed = failed_draws(matrix, policy)
            failed |= failed_draws(chain.held_out, policy) if policy == "drop" and chain.held_out else False
            if failed.any() and not failed.all():
                kept[at] = with_draws(chain, np.flatnonzero(~failed))
                counts.append(f"{failed.sum()} of {chain.draws} in {chain.name}")
            elif failed.all() and (first_columns(matrix, slice(0, 1)) == 0).any():
                fault = f"its log-likelihood is 0 throughout, as Stan writes it after an error; {keep} stacks it"
                kept[at] = replace(chain, fault=fault)
    remark = failure_remark(listed(counts), policy) + f" {keep} keeps them." * (policy == "auto")
    if all(one.fault and not given.fault for one, given in zip(kept, chains, strict=True)):
        return with_remarks(chains, "The log-likelihood is 0 throughout, so the scores mean nothing. Was it computed?")
    return with_remarks(kept, *[remark] * bool(counts))


def _never_computed(matrices: Sequence[Matrix]) -> np.ndarray:
    """The observations that are NaN in every draw of every chain."""
    missing = np.concatenate([np.isnan(block[0]) for block in column_blocks(matrices[0], slice(0, 1))])
    for matrix in matrices:
        if missing.any():
            blocks = column_blocks(selected(matrix, np.flatnonzero(missing)), slice(0, matrix.draws))
            missing[missing.copy()] = np.concatenate([np.isnan(block).all(axis=0) for block in blocks])
    return missing


def _options_without(settings: Settings, missing: np.ndarray, stream: str) -> Settings:
    """Options with a value for each observation may cover the missing ones too, or only the others."""

    def kept(values: Any, dropped: np.ndarray) -> Any:
        covers = hasattr(values, "__len__") and np.shape(values) == dropped.shape
        return np.asarray(values)[~dropped] if covers else values

    if stream == "held_out":
        return replace(settings, observation_weights=kept(settings.observation_weights, missing))
    groups, weights = kept(settings.groups, missing), settings.observation_weights
    if groups is None:
        weights = kept(weights, missing)
    elif groups is not settings.groups and weights is not None:
        # Groups are numbered by first appearance, which may change, and one may be gone.
        codes = Groups.from_labels(settings.groups).codes
        if np.shape(weights) == (codes.max() + 1,):
            weights = np.asarray(weights)[list(dict.fromkeys(codes[~missing].tolist()))]
    return replace(settings, groups=groups, observation_weights=weights, r_eff=kept(settings.r_eff, missing))


def without_missing_observations(chains: Sequence[Chain], settings: Settings) -> tuple[list[Chain], Settings]:
    """The chains without the observations that are NaN throughout, and the options for those that remain."""
    chains = list(chains)
    for stream, noun in (("log_lik", "observation"), ("held_out", "held-out observation")):
        members = [index for index, chain in enumerate(chains) if chain.draws and getattr(chain, stream)]
        matrices = [getattr(chains[index], stream) for index in members]
        if len({matrix.observations for matrix in matrices}) != 1 or any(chain.record for chain in chains):
            continue
        missing = _never_computed(matrices)
        if not missing.any() or missing.all():
            continue
        dropped, names = np.flatnonzero(missing), getattr(chains[members[0]], NAMES_OF[stream])
        which = listed([names[at] if names else f"column {at}" for at in dropped.tolist()])
        which += "" if names else ", counting from 0"
        for index in members:
            chains[index] = without_observations(chains[index], stream, dropped)
        settings = _options_without(settings, missing, stream)
        subject = f"1 {noun} is" if len(dropped) == 1 else f"{len(dropped)} {noun}s are"
        remark = f"{subject} NaN in every draw, and left out ({which}). Results list the other {np.sum(~missing)}."
        chains = with_remarks(chains, remark)
    return chains, settings

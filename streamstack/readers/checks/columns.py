"""Find the columns of a log-likelihood that are no observations: counters, chain labels and totals."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...chains.chain import Chain
from ...chains.choices import Choice, Role
from ...chains.matrices import Matrix
from ...chains.settings import Settings
from ...text.plain import listed
from .. import hints
from ..views import NAMES_OF, parted, with_remarks, without_observations
from . import rows

_MOST_SUSPECTS = 8
# How far a total may lie from the sum of its parts, as a share of their size: by rounding, and by a log prior.
_ROUNDING, _PRIOR = 5e-3, 0.5
_DOES = {Role.CHAIN: "labels the chains", Role.DRAW: "counts the draws", Role.IGNORE: "is a total of others"}


def _column(matrix: Matrix, at: int) -> np.ndarray:
    return matrix.read(slice(0, matrix.draws), slice(at, at + 1))[:, 0].astype(np.float64)


def _first_draws(matrices: Sequence[Matrix]) -> np.ndarray:
    """Up to 16 from each of the first chains; fewer if the observations are very many."""
    budget = max(3, min(64, (1 << 17) // matrices[0].observations))
    some, every = matrices[: budget // 16 + 1], slice(0, matrices[0].observations)
    return np.vstack([one.read(slice(0, min(16, budget, one.draws)), every) for one in some], dtype=np.float64)


def _labels(matrices: Sequence[Matrix], block: np.ndarray) -> Iterator[tuple[int, Role]]:
    is_whole = rows.are_whole(block).all(axis=0)
    suspects = np.flatnonzero(is_whole & ~is_whole.all())
    # Labels are usually added at either end, or else they rise.
    distance, own = np.minimum(suspects, block.shape[1] - 1 - suspects), block[:16, suspects]
    unlikely = (distance > 2) & (own.max(axis=0) <= np.maximum(own.min(axis=0), 0))
    for at in sorted(suspects[np.lexsort((distance, unlikely))][:_MOST_SUSPECTS].tolist()):
        values = _column(matrices[0], at)
        if rows.labels_chains(values):
            yield at, Role.CHAIN
        elif rows.counts_rows(values) and rows.counts_rows(_column(matrices[-1], at)):
            yield at, Role.DRAW
        elif values.min() == values.max() >= 0 and len(matrices) > 1:
            labels = np.sort(np.concatenate([np.unique(_column(matrix, at)) for matrix in matrices]))
            yield from [(at, Role.CHAIN)] * (len(labels) == len(matrices) and bool((np.diff(labels) == 1).all()))


def _is_total(total: np.ndarray, parts: np.ndarray, tolerance: float) -> bool:
    """Whether it is their sum, to within a share of their size, and moves with it. Of two equal columns, neither is."""
    table = np.array([total, parts.sum(axis=1) - total, np.abs(parts).sum(axis=1)])
    total, error, size = table[:, np.isfinite(table).all(axis=0)]
    is_close = len(total) > 2 and (np.abs(error) <= tolerance * size).all() and error.std() < 0.25 * total.std()
    return bool(is_close and np.count_nonzero(parts[0]) > 1)


def _totals(block: np.ndarray, sizes: list[int], tolerance: float = _ROUNDING) -> Iterator[int]:
    """The variables of one value that are the sum of another variable, and the column that is the sum of all others."""
    spans = list(itertools.pairwise([0, *itertools.accumulate(sizes)])) if sum(sizes) == block.shape[1] else []
    pairs = [(at, slice(*parts)) for at, end in spans if end == at + 1 for parts in spans if parts[1] > parts[0] + 1]
    for at, parts in pairs if len(pairs) <= 64 else ():
        if _is_total(block[:, at], block[:, parts], tolerance):
            block[:, at] = 0
            yield at
    first = np.nan_to_num(block[0], posinf=0, neginf=0)
    nearest = np.argsort(np.where(first == 0, np.inf, np.abs(first.sum() - 2 * first)))[:3].tolist()
    # A negated total, or a deviance, is the largest value.
    scaled = [*((at, 1) for at in nearest), (int(first.argmax()), -1), (int(first.argmax()), -2)]
    yield from [at for at, by in scaled if _is_total(block[:, at] / by, np.delete(block, at, axis=1), tolerance)][:1]


def _are_in_proportion(block: np.ndarray, total: np.ndarray) -> bool:
    """Where all columns are multiples of one quantity, one may equal the sum of the rest by their scales alone."""
    rest = block - np.outer(total, total @ block / (total @ total))
    return bool(total.any() and (rest.std(axis=0) <= 0.01 * block.std(axis=0)).all())


def _without(chain: Chain, stream: str, strays: dict[int, Choice], may_part: bool) -> list[Chain]:
    matrix, names = getattr(chain, stream), getattr(chain, NAMES_OF[stream])
    choices = (*chain.choices, *(replace(one, role=Role.IGNORE) for one in strays.values()))
    chain = replace(without_observations(chain, stream, list(strays)), choices=choices)
    stem = names[0].partition("[")[0] if names else ""
    if names and all(name == f"{stem}[{at + 1}]" for at, name in enumerate(names)):  # they only gave positions
        chain = replace(chain, **{NAMES_OF[stream]: names[: -len(strays)]})
    for at, stray in sorted(strays.items(), key=lambda item: item[1].role != Role.CHAIN):
        if may_part and stray.role in (Role.CHAIN, Role.DRAW):
            runs = _column(matrix, at) if stray.role == Role.CHAIN else rows.runs_of(_column(matrix, at))
            if runs is not None and np.ptp(runs):
                return parted(chain, runs, f"the column {stray.variable} tells them apart")
    return [chain]


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def _reviewed(chains: list[Chain], stream: str, settings: Settings) -> list[list[Chain]]:
    """Chains with the same columns, each without its strays. A column is known by its name, or else its position."""
    matrices, names = [getattr(chain, stream) for chain in chains], getattr(chains[0], NAMES_OF[stream])
    keys, block, roles = names or range(matrices[0].observations), _first_draws(matrices), settings.roles
    stated = {at: roles[key] for at, key in enumerate(map(str, keys if roles else ())) if key in roles}
    found = {at: role for at, role in _labels(matrices, block) if at not in stated}
    strays = {at: Choice(str(keys[at]), one, "roles says so") for at, one in stated.items() if one != Role.OBSERVATION}
    block[np.isnan(block)] = block[:, [*found, *strays]] = 0
    sizes = [one.size for one in chains[0].choices if one.role == Role.OBSERVATION and settings.log_lik is None]
    totals = list(_totals(block, sizes))
    near = [] if totals or block.shape[1] <= _MOST_SUSPECTS else list(_totals(block, [], _PRIOR))
    found |= {at: Role.IGNORE for at in totals + near if at not in stated}
    remarks = []
    for at, role in found.items():
        key, verdict = str(keys[at]), (Role.IGNORE, f"it {_DOES[role]}", Role.OBSERVATION)
        if at in near:
            verdict = Role.OBSERVATION, "it is only near the total of the others, as a log density is", Role.IGNORE
        elif role == Role.IGNORE and _are_in_proportion(block, block[:, at]):
            verdict = Role.OBSERVATION, "it equals the sum of the others only as a multiple of each", Role.IGNORE
        else:
            strays[at] = Choice(key, role, f"it {_DOES[role]}")
        remark = hints.about_role(key, *verdict, None if names else f"column {at} (counting from 0)")
        remarks.append(f"In {listed([chain.name for chain in chains])}, {remark}")
    cleaned = [_without(chain, stream, strays, not settings.chains) if strays else [chain] for chain in chains]
    return [with_remarks(cleaned[0], *remarks), *cleaned[1:]]


def without_stray_columns(chains: Sequence[Chain], stream: str, settings: Settings) -> list[Chain]:
    """Chains whose columns are alike are judged together, so that they keep the same observations."""
    alike: dict[tuple[int, str | None], list[Chain]] = {}
    for chain in chains:
        matrix, names = getattr(chain, stream), getattr(chain, NAMES_OF[stream])
        if matrix and chain.draws > 2 and not chain.record:
            alike.setdefault((matrix.observations, next(iter(names or ()), None)), []).append(chain)
    cleaned: dict[Chain, list[Chain]] = {}
    for members in alike.values():
        cleaned |= zip(members, _reviewed(members, stream, settings), strict=True)
    return [part for chain in chains for part in cleaned.get(chain, [chain])]

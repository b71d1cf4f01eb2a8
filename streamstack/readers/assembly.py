"""Build chains from sheets, as the roles of their variables say."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..chains.chain import Chain
from ..chains.choices import Choice, Role
from ..chains.labels import as_words
from ..chains.matrices import ArrayMatrix, Matrix, SideBySide
from ..chains.parameters import Values
from ..errors import InputError
from . import axes, hints, long_form
from .checks import doubts, rows
from .roles import assign
from .sheets import Sheet, Variable
from .tables.columns import codes
from .views import first_columns, with_draws


class _ElementNames(Sequence[str]):
    """Names such as y[a,3], made only when asked for."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self._length, self._sides = sum(one.size for one in variables), []
        for one in variables:
            sides = zip(one.axes.values(), one.values.shape[1:], strict=True)
            self._sides.append((one.name, [range(side) if own is None else as_words(own) for own, side in sides]))

    def __len__(self) -> int:
        return self._length

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ElementNames) and self._sides == other._sides

    def __iter__(self) -> Iterator[str]:
        for name, sides in self._sides:
            for index in (",".join(map(str, index)) for index in itertools.product(*sides)):
                yield f"{name}[{index}]" if name and sides else name or index

    @functools.cached_property
    def _all(self) -> list[str]:
        return list(self)

    def __getitem__(self, index: Any) -> Any:
        return self._all[index]


def _matrix(variables: Sequence[Variable]) -> tuple[Matrix | None, Sequence[str] | None]:
    parts = [ArrayMatrix(one.values) for one in variables]
    names = _ElementNames(variables) if parts and all(one.axes or one.is_scalar for one in variables) else None
    return SideBySide(parts) if len(parts) > 1 else next(iter(parts), None), names


def whole_chain(sheet: Sheet) -> Chain:
    """All of a sheet's rows, as they stand."""
    if not (used := sheet.of(Role.OBSERVATION, Role.HELD_OUT, Role.PARAMETER)):
        raise InputError(f"{sheet.source.path} holds no draws")
    (log_lik, names), (held_out, held_names) = _matrix(sheet.of(Role.OBSERVATION)), _matrix(sheet.of(Role.HELD_OUT))
    params: dict[str, Values] = {}
    labels: dict[str, Any] = {"dims": {}, "coords": {}}
    for one in sheet.of(Role.PARAMETER):
        if one.is_ragged:
            params |= {name: Values.of(one.values[:, at]) for at, name in enumerate(_ElementNames([one]))}
        elif params.setdefault(one.name, Values.of(one.values)) and one.axes:
            labels["dims"][one.name] = list(one.axes)
            labels["coords"] |= {dim: own for dim, own in one.axes.items() if own is not None}
    choices = [Choice(one.name, role, why, one.size) for one, (role, why) in sheet.roles.items()]
    choices += [Choice("", Role.CHAIN, sheet.chains_by)] if sheet.chains_by else []
    doubted = [hints.about_role(one.name, *sheet.roles[one], other) for one, other in sheet.doubts.items() if other]
    remarks = (*sheet.remarks, *(f"{sheet.source.path}: {remark}" for remark in doubted))
    chain = Chain(sheet.name, used[0].values.shape[0], log_lik, held_out, params, remarks=remarks, **sheet.facts)
    chain = replace(chain, observation_names=names, held_out_names=held_names, labels=labels.copy, choices=(*choices,))
    is_transposed = axes.stated_order(sheet.source.settings.axes, 2)[0] == "observation"
    if log_lik and sheet.table is not None and sheet.assumed_axes and is_transposed:
        matrix = ArrayMatrix(sheet.of(Role.OBSERVATION)[0].values.T)
        return Chain(sheet.name, matrix.draws, matrix, remarks=chain.remarks, choices=chain.choices)
    return chain


def _rows_of_chains(chain: Chain, sheet: Sheet) -> dict[str, np.ndarray]:
    columns, matrix, every = sheet.of(Role.CHAIN), chain.log_lik or chain.held_out, slice(0, chain.draws)
    labels = np.array([one.values for one in columns]).reshape(len(columns), chain.draws)
    lacking = np.isnan(labels).any(axis=0)  # as in a row of padding
    if matrix and lacking.any() and (real := lacking & ~np.isnan(first_columns(matrix, every, 1)[:, 0])).any():
        raise InputError(f"{sheet.source.path}: the chain is missing in row {real.argmax() + 1} of the draws")
    if not columns or lacking.all():
        return {chain.name: np.arange(chain.draws)}
    present, found = np.flatnonzero(~lacking), {}
    numbers, firsts = codes(*labels[:, present])
    for number, first in enumerate(present[firsts]):
        name = "chain-" * (not columns[0].words) + "-".join(map(Variable.word, columns, labels[:, first]))
        found[chain.name + f":{name}" * (len(firsts) > 1) if chain.name else name] = present[numbers == number]
    return found


def _arranged(chain: Chain, sheet: Sheet) -> Iterator[Chain]:
    """A table's rows, parted into chains, put in order and repeated."""
    for name, own in _rows_of_chains(chain, sheet).items():
        for order in (one.values[own] for one in sheet.of(Role.DRAW)[:1]):
            if len(np.unique(order, equal_nan=False)) == len(own):
                own = own[np.argsort(order, kind="stable")]
            elif sheet.of(Role.CHAIN):
                raise InputError(
                    f"{sheet.source.path}: {name} has the same iteration twice. If two fits were joined, save them "
                    "apart; if the table is in long form, name its column of values with --log-lik NAME"
                )
        for repeats in sheet.of(Role.REPEATS)[:1]:
            if not rows.are_repeat_counts(repeats.values):
                raise InputError(f"{sheet.source.path}: {repeats.name} must hold whole numbers, to count repeats")
            own = np.repeat(own, repeats.values[own].astype(int))
        yield with_draws(chain, own, name)


def chains_of(sheets: Sequence[Sheet]) -> list[Chain]:
    chains: list[Chain] = []
    for sheet in sheets:
        remarks = sheet.remarks
        if wide := long_form.widened(assign(sheet), remarks):
            return chains_of(wide)
        rows.review(sheet)
        doubts.review_blobs(sheet)
        chain = whole_chain(sheet)
        chains += _arranged(chain, sheet) if sheet.of(Role.CHAIN, Role.DRAW, Role.REPEATS) else [chain]
    return chains

"""Tell by its values that a table's column labels the rows: it counts them, repeats them, or gives each one's chain."""

import numpy as np

from ...chains.choices import Role
from ...errors import InputError
from .. import hints, names
from ..sheets import Section, Sheet, Variable
from ..tables.columns import codes

# Fewer rows than this follow a pattern by chance.
_LEAST_ROWS = 8
# Stan's step size stays the same for at least so many draws, once it has adapted.
STEADY_ROWS = 20
_MOST_REPEATS = 10**8
# A counter serves several chains if it has fewer distinct numbers than this for each row.
_REPEATING = 0.6


def are_whole(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (np.floor(values) == values)


def are_repeat_counts(values: np.ndarray) -> bool:
    return bool(are_whole(values).all() and (values >= 0).all() and 0 < values.sum() <= _MOST_REPEATS)


def _restarts(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(len(values) > 2 and values[0] in values[1:] and np.mean(steps > 0) > 0.8 and steps.all())


def runs_of(counter: np.ndarray) -> np.ndarray | None:
    """Each row's chain, from 1, if a counter starts again, or gives most of its numbers to several rows in a row."""
    if (np.diff(counter) >= 0).all() and len(np.unique(counter)) < _REPEATING * len(counter):
        return np.arange(len(counter)) - np.searchsorted(counter, counter) + 1.0
    return np.cumsum(np.r_[True, np.diff(counter) < 0]) if _restarts(counter) else None


def counts_rows(values: np.ndarray) -> bool:
    """Iteration or row numbers: thinned, started again, repeated for each chain, or shuffled."""
    if len(values) < _LEAST_ROWS or not are_whole(values).all():
        return False
    steps = np.diff(values)
    if values.min() < 0:  # some samplers count their warm-up up to 0
        return bool(steps[0] > 0 and (steps == steps[0]).all())
    counts = np.unique(values, return_counts=True)[1]
    return len(counts) >= _LEAST_ROWS and bool((steps >= 0).all() or counts.min() == counts.max() or _restarts(values))


def _is_in_few_levels(values: np.ndarray) -> bool:
    counts = np.unique(values, return_counts=True)[1]
    return len(counts) > 1 and counts.min() >= max(_LEAST_ROWS, len(counts))


def labels_chains(values: np.ndarray, any_lengths: bool = True) -> bool:
    """The numbers from 0 or 1 up, in turns or in long blocks. A parameter's are hardly of one length."""
    levels, counts = np.unique(values, return_counts=True)
    if not _is_in_few_levels(values) or levels[0] not in (0, 1):
        return False
    turns = values[: len(levels) * counts.min()]  # until the shortest chain ends
    in_blocks = (np.diff(values) >= 0).all() and (any_lengths or len(set(counts)) == 1)
    return bool((np.diff(levels) == 1).all() and (in_blocks or np.array_equal(turns, np.resize(levels, len(turns)))))


def _refuse_a_second_header(sheet: Sheet) -> None:
    for matrix in (one.values for one in sheet.of(Role.OBSERVATION) if sheet.assumed_axes and not one.is_scalar):
        first = matrix[0][~np.isnan(matrix[0])]
        is_labels = len(set(first)) > 1 and are_whole(first).all() and first.min() >= 0
        if min(matrix.shape) >= 4 and is_labels and are_whole(matrix[-1]).mean() < 0.5:
            raise InputError(
                f"{sheet.source.path}: the first row of numbers holds labels, as when chains lie side by side under "
                "two header rows; save each chain in its own file, with one header row"
            )


def _review_weights(sheet: Sheet, column: Variable) -> None:
    name, values = column.name, np.asarray(column.values[:], np.float64)
    is_cobaya = any(one.name == "minuslogpost" for one in sheet.variables)
    if len(values) < 3 or not np.ptp(values) > 0:
        return
    if names.names_weights(name) and column.column is not None and are_repeat_counts(values) and values.max() > 1:
        sheet.give(column, Role.REPEATS, "it is named so, and holds whole numbers", Role.PARAMETER)
    elif names.names_importance_weights(name) or is_cobaya or abs(values.sum() - 1) < 1e-3:
        same = hints.option("roles", {name: Role.PARAMETER})
        sheet.warn(hints.doubt(f"{name} is not applied", "it weights the draws", "draws resampled by it", same))


def _find_chain_column(sheet: Sheet, columns: list[Variable]) -> None:
    """Beside a column of chains, another counts only if it tells apart fits whose iterations are the same."""
    keys, rows = [one.values for one in sheet.of(Role.CHAIN) + sheet.of(Role.DRAW)[:1]], len(sheet.table)
    distinct = len(codes(*keys)[1]) if sheet.of(Role.DRAW) else rows
    for column in (one for one in columns if not one.name.endswith("__") and _is_in_few_levels(one.values)):
        role, is_first = sheet.roles[column][0], not sheet.of(Role.CHAIN)
        if is_first and role == Role.PARAMETER and labels_chains(column.values, distinct < rows):
            return sheet.give(column, Role.CHAIN, "its values number blocks or turns of rows", role)
        if distinct < _REPEATING * rows and len(codes(*keys, column.values)[1]) == rows:
            return sheet.give(column, Role.CHAIN, "it tells apart the rows that have the same iteration", role)
        if is_first and names.may_name_a_chain(column.name):
            return sheet.give(column, Role.CHAIN, "its name suggests so, and it has few values", role)


def _find_runs(sheet: Sheet, columns: list[Variable]) -> None:
    orders, one_chain = sheet.of(Role.DRAW)[:1], hints.option("chains", 1)
    recurs = any(len(np.unique(one.values, equal_nan=False)) < len(one.values) for one in orders)
    if recurs and _restarts(orders[0].values):
        count = hints.option("chains", int(np.sum(orders[0].values == orders[0].values[0])))
        fact = f"{sheet.source.path} has the same iteration twice; if it holds several chains, add a column .chain"
        raise InputError(hints.doubt(fact, "they are equally long", count))
    for column in orders or columns:
        runs = runs_of(column.values) if counts_rows(column.values) else None
        why = "its row numbers start again or repeat"
        if column.name == "stepsize__":
            runs, why = np.cumsum(np.r_[True, np.diff(column.values) != 0]), "each keeps one step size"
            runs = runs if runs[-1] > 1 and np.bincount(runs)[1:].min() >= STEADY_ROWS else None
        elif runs is not None and not orders:
            sheet.give(column, Role.IGNORE, "it counts the rows")
        if runs is not None:
            sheet.roles[Variable("", runs)] = Role.CHAIN, why
            fact = f"it is read as {runs.max():.0f} chains, because {why}"
            return sheet.warn(hints.doubt(fact, "it is one", one_chain))
    if recurs:
        sheet.warn(hints.doubt("it has an iteration twice", "it holds several chains", "a column .chain", one_chain))


def _review_labels(sheet: Sheet, columns: list[Variable]) -> None:
    for column in columns:
        name = column.name
        if (names.may_name_a_counter(name) or names.names_a_row_label(name)) and counts_rows(column.values):
            role = Role.DRAW if names.names_a_draw(name) and not sheet.of(Role.DRAW) else Role.IGNORE
            sheet.give(column, role, "it counts the rows, as its name suggests")
    if not (sheet.chains_by or sheet.source.settings.chains):
        texts = [one for one, otherwise in sheet.doubts.items() if otherwise == Role.CHAIN]
        _find_chain_column(sheet, [one for one in columns if sheet.roles[one][0] == Role.PARAMETER] + texts)
        if not sheet.of(Role.CHAIN):
            _find_runs(sheet, columns)
    for column in (one for one in columns if sheet.roles[one][0] == Role.PARAMETER and counts_rows(one.values)):
        if np.mean(np.diff(column.values) == np.median(np.diff(column.values))) > 0.8:
            sheet.give(column, Role.IGNORE, "it counts the rows", Role.PARAMETER)


def review(sheet: Sheet) -> None:
    """Names such as step, state or weight may be a parameter's, and a label may have any name."""
    is_table, labels = sheet.table is not None and len(sheet.table) > 2 and not sheet.is_stan, []
    for one, (role, _) in list(sheet.roles.items()):
        name, is_open = one.name, role == Role.PARAMETER or one.section == Section.INDEX
        if not is_open or not one.is_scalar or name in sheet.source.settings.roles or sheet.is_stan:
            continue
        if names.names_weights(name) or names.names_importance_weights(name):
            _review_weights(sheet, one)
        elif is_table and names.may_name_repeats(name) and are_repeat_counts(one.values) and one.values.min() == 1:
            sheet.give(one, Role.PARAMETER, "it has no other role", Role.REPEATS)
        elif one.kind == "whole" or name == "stepsize__":
            labels.append(one)
    if is_table:
        _refuse_a_second_header(sheet)
        _review_labels(sheet, labels)

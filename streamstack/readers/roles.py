"""Give each variable its role, from the options, its name and what its source says of it. No value is read here."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from ..chains.choices import Role
from ..errors import InputError
from ..text.plain import listed
from . import hints, names
from .names import as_names
from .sheets import Section, Sheet, Variable
from .tables.columns import take_columns

_OWN_SECTIONS = (Section.PLAIN, Section.LOOSE, Section.DATASET, Section.MATRIX)


def assign(sheet: Sheet) -> Sheet:
    settings = sheet.source.settings
    for variable in sheet.variables:
        if variable.section == Section.ARRAY:
            sheet.give(variable, Role.OBSERVATION, "it is the array that was given")
        elif (stated := settings.roles.get(variable.name, Role.OBSERVATION)) != Role.OBSERVATION:
            sheet.give(variable, stated, "roles says so")
    if long_columns := melted(sheet):
        sheet.give(long_columns[1], Role.OBSERVATION, "it holds the values of a long table")
    if not sheet.of(Role.OBSERVATION):
        for name in as_names(settings.held_out):
            if not _take(sheet, name, Role.HELD_OUT, "held_out names it"):
                raise _not_found(sheet, name, "held_out")
        _take_log_lik(sheet)
    _take_labels(sheet)
    _doubt_dimensions(sheet)
    for variable in sheet.free:
        _take_remainder(sheet, variable)
    return sheet


def melted(sheet: Sheet) -> tuple[Variable, Variable] | None:
    """The columns of a long table that give each row's variable and its value."""
    columns = [one for one in sheet.variables if one.column is not None]
    naming = [one for one in columns if one.kind == "text" and names.names_the_variable(one.name)]
    values = [one for one in columns if naming and names.names_the_value(one.name)]
    is_wide = values and names.names_a_log_lik((one.name for one in sheet.variables), sheet.source.settings.log_lik)
    return (naming[0], values[0]) if values and not is_wide else None


def _join(sheet: Sheet, name: str, columns: Mapping[Variable, int | str], role: Role, why: str) -> None:
    """Make separate columns the elements of one variable, with these indices."""
    values = take_columns(sheet.table, np.array([one.column for one in columns]), sheet.source.memory)
    joined = Variable(name, values, axes={"column": list(columns.values())})
    sheet.variables = [joined, *(one for one in sheet.variables if one not in columns)]
    sheet.give(joined, role, why)


def _take(sheet: Sheet, name: str, role: Role, why: str) -> bool:
    """The variable of this name, or the columns that are numbered after it, such as log_lik_1."""
    found = sorted((one for one in sheet.free if one.name == name), key=lambda one: one.is_scalar)
    pattern = re.compile(re.escape(name) + r"_?([0-9]+)")
    matches = {one: pattern.fullmatch(one.name) for one in sheet.free if one.column is not None}
    parts = {one: int(match[1]) for one, match in matches.items() if match}
    if parts and all(one.is_scalar for one in found):
        _join(sheet, name, dict(sorted(parts.items(), key=lambda item: item[1])), role, why)
    elif found:
        sheet.give(found[0], role, why)
    for total in (one for one in found if one.column is not None and one not in sheet.roles):
        sheet.give(total, Role.IGNORE, "it is the total of its numbered parts")
    return bool(found or parts)


def _take_log_lik(sheet: Sheet) -> None:
    settings = sheet.source.settings
    for name in as_names(settings.log_lik):
        if not _take(sheet, name, Role.OBSERVATION, "log_lik names it") and not _take_unnamed_columns(sheet):
            raise _not_found(sheet, name, "log_lik")
    for rule in (_take_group, _take_usual_name, _take_unnamed_columns, _take_all_there_is):
        if settings.log_lik is None and not sheet.of(Role.OBSERVATION):
            rule(sheet)
    for variable in (one for one in sheet.free if one.name in settings.roles):
        sheet.give(variable, Role.OBSERVATION, "roles says so")
    if settings.log_lik is None:
        _doubt_the_choice(sheet)


def _take_group(sheet: Sheet) -> None:
    group, stated = [one for one in sheet.free if one.section == Section.LOG_LIK], sheet.source.settings.roles
    has_parts = not all(one.is_scalar for one in group)
    for one in group:
        if has_parts and one.is_scalar and names.names_a_total(one.name) and one.name not in stated:
            sheet.give(one, Role.IGNORE, "it is named as a total, and stands beside its parts", Role.OBSERVATION)
        else:
            sheet.give(one, Role.OBSERVATION, "it is in the log_likelihood group")


def _sizes(sheet: Sheet) -> dict[str, int]:
    """Of the numeric variables that have no role yet. Numbered columns count as one variable."""
    sizes, scored = Counter[str](), [one.name for one in sheet.of(Role.OBSERVATION)]
    for one in sheet.free:
        if one.kind in ("whole", "fraction") and one.section in (*_OWN_SECTIONS, Section.LOG_LIK, "sample_stats"):
            family = names.family_of(one.name)
            sizes[one.name if one.column is None or family in scored else family] += one.size
    return sizes


def _take_usual_name(sheet: Sheet) -> None:
    sizes = {name: size for name, size in _sizes(sheet).items() if names.names_the_log_lik(name)}
    for name in sorted(sizes, key=lambda name: (sizes[name] == 1, (*names.LOG_LIK_NAMES, name).index(name)))[:1]:
        _take(sheet, name, Role.OBSERVATION, "it has the usual name")


def _is_label(column: Variable) -> bool:
    tests = [names.names_a_chain, names.names_a_draw, names.names_a_row_label, names.names_a_total]
    tests += [names.names_a_replicate, names.may_name_a_counter, names.names_weights] * (column.kind == "whole")
    return column.kind == "text" or any(test(column.name) for test in tests)


def _take_unnamed_columns(sheet: Sheet) -> bool:
    """A table that is a plain matrix: its columns have numbers, a tool's default names or, in memory, any labels."""
    settings, columns = sheet.source.settings, [one for one in sheet.free if one.section != Section.INDEX]
    if sheet.table is None or sheet.is_stan or sheet.of(Role.OBSERVATION):
        return False
    rest = [one for one in columns if one.name in settings.roles or not _is_label(one)]
    numbers = {one: int(one.name) for one in columns if names.is_whole(one.name)}
    defaults = {one: int(number) for one in rest if (number := names.default_number(one.name))}
    is_matrix, why = any(one.section == Section.MATRIX for one in columns), "these columns have only numbers for names"
    # Beside other variables, V1 and V2 may as well be parameters.
    are_alone = all(one in defaults or one.kind == "whole" for one in rest)
    are_alone &= settings.log_lik is None and not sheet.of(Role.HELD_OUT)
    if (len(numbers) > 1 or 0 in numbers.values()) and not any(re.fullmatch(r"\d*\.\d+", one.name) for one in rest):
        from_zero = list(numbers.values()) == list(range(len(numbers)))
        chosen = {one: number + from_zero for one, number in numbers.items()}
    elif defaults and are_alone and len(set(defaults.values())) == len(defaults):
        chosen = defaults
    else:
        chosen, why = dict.fromkeys(rest if is_matrix else (), 0), "nothing is named log_lik, so all columns are taken"
        _doubt_names(sheet, list(chosen))
    if not chosen or not all(one.is_scalar for one in chosen):
        return False
    # A matrix in memory keeps the order and the labels of its columns.
    indices = {one: one.name for one in chosen} if is_matrix else dict(sorted(chosen.items(), key=lambda item: item[1]))
    _join(sheet, "" if is_matrix else [*as_names(settings.log_lik), "log_lik"][0], indices, Role.OBSERVATION, why)
    return True


def _take_all_there_is(sheet: Sheet) -> None:
    loose, dataset = ([one for one in sheet.free if one.section == own] for own in (Section.LOOSE, Section.DATASET))
    if len(loose) < 2 and not any(one.is_scalar for one in dataset):
        _doubt_names(sheet, loose + dataset)
        for variable in loose + dataset:
            sheet.give(variable, Role.OBSERVATION, "nothing is named log_lik, and there is nothing else")


def _doubt_names(sheet: Sheet, chosen: Sequence[Variable]) -> None:
    """About variables that are taken for want of a log_lik, although their names suggest something else."""
    stems = {one.name: re.sub(r"[\W_]*[0-9]+\W?$|\[.*\]$", "", one.name) for one in chosen}
    stem, count = [*Counter(stems.values()).most_common(1), ("", 0)][0]
    is_family = count > max(1, len(chosen) / 2) and stem not in stems
    odd = [name for name, own in stems.items() if (is_family and own != stem) or names.names_something_else(name)]
    if odd := [name for name in odd if name not in sheet.source.settings.roles]:
        other, same = (hints.option("roles", dict.fromkeys(odd, role)) for role in ("parameter", "observation"))
        other = other if len(odd) < len(stems) else "a source that has the log-likelihood too"
        fact = f"nothing is named log_lik, so all is taken for observations, even {listed(odd)}"
        sheet.warn(hints.doubt(fact, "those are parameters", other, same))


def _doubt_the_choice(sheet: Sheet) -> None:
    """Other variables may be log-likelihoods too, and some of a group's may not be those of the training data."""
    scored, observed = [one.name for one in sheet.of(Role.OBSERVATION) if one.name], sheet.facts.get("observed")
    likely = (own for own, size in _sizes(sheet).items() if names.may_name_a_log_lik(own, size))
    others = [name for name in likely if not names.names_a_total(name) and not names.names_unseen_data(name)]
    if not sheet.of(Role.OBSERVATION) and sheet.source.settings.held_out is None:
        raise _not_found(sheet, "log_lik", "log_lik", others)
    in_group = any(one.section == Section.LOG_LIK for one in sheet.roles)  # which was made from a variable log_lik
    others = [name for name in others if name not in scored and not (in_group and names.names_the_log_lik(name))]
    fitted = [name for name in scored if observed and name in observed]
    fitted = fitted or [name for name in scored if not names.names_something_else(name)]
    training = [name for name in fitted if not names.names_unseen_data(name)]
    for condition, choice in (
        (f"{listed(others)} is also the log-likelihood of the training data", scored + others),
        (f"the model was fitted to {listed(training)} alone, as the names or observed_data suggest", training),
    ):
        if scored and choice and choice != scored:
            options = hints.option("log_lik", choice), hints.option("log_lik", scored)
            sheet.warn(hints.doubt(f"what is scored is {listed(scored)}", condition, *options))


def _doubt_dimensions(sheet: Sheet) -> None:
    """An xarray object without a dimension called chain may have its chains along another."""
    dims = [dim for one in sheet.of(Role.OBSERVATION) if len(one.axes) > 1 for dim in one.axes]
    is_stated = any(str(dim).removesuffix("_") in sheet.source.settings.roles for dim in dims)
    if dims and sheet.dims[:1] == ("draw",) and not (sheet.chains_by or is_stated):
        dim = str(max(dims, key=names.may_name_a_chain))
        sheet.warn(hints.about_role(dim, Role.OBSERVATION, "there is no dimension called chain", Role.CHAIN))


def _not_found(sheet: Sheet, name: str, option: str, candidates: Sequence[str] = ()) -> InputError:
    present = [one.name for one in sheet.free if one.section in (*_OWN_SECTIONS, Section.LOG_LIK)]
    sizes, tip = _sizes(sheet), ""
    stem = max(sizes.keys() - present, key=sizes.__getitem__, default="")
    if candidates := list(candidates) or [own for own in sizes if names.family_of(own) == name]:
        tip = f". {hints.option(option, candidates)} takes {listed(candidates)}"
    elif sheet.dims and sheet.source.settings.log_lik is None and option == "log_lik":
        tip = ". It has no log_likelihood group; in PyMC, pm.compute_log_likelihood adds one"
    elif sizes.get(stem, 0) > 1:
        tip = f". {hints.option(option, stem)} takes all {sizes[stem]} columns of that name"
    elif "value" in sizes:
        tip = f". If this table is in long form, use {hints.option(option, 'value')}"
    present = [own for own in present if not own.endswith("__")]
    return hints.no_such_variable(sheet.source.path, name, present, f"--{option.replace('_', '-')}", tip)


def _take_labels(sheet: Sheet) -> None:
    """A model may have a parameter called chain or draw. It is one in Stan's files, and wherever it has fractions."""
    is_wide = not all(one.is_scalar for one in sheet.of(Role.OBSERVATION, Role.HELD_OUT))
    stated = sheet.source.settings.roles
    for role, usual in ((Role.CHAIN, names.CHAIN_COLUMNS), (Role.DRAW, names.DRAW_COLUMNS)):
        columns = [one for one in sheet.free if one.column is not None]
        for column in sorted(columns, key=lambda one: (*usual, one.name).index(one.name)):
            name, may_label = column.name, not sheet.is_stan and column.kind != "fraction"
            is_usual, may_part = name in usual and (may_label or not name.isalpha()), may_label and role == Role.CHAIN
            # Several fits may each number their chains from 1, so a column that is stated to part them is one more.
            is_taken = any(role == Role.DRAW or one.name not in stated for one in sheet.of(role))
            is_named = is_usual or (may_part and names.names_a_chain(name))
            if (is_named and not is_taken) or (may_part and is_wide and names.names_a_replicate(name)):
                sheet.give(column, role, "its name says so")
            elif is_usual:
                sheet.give(column, Role.IGNORE, f"another column gives the {role}")


def _take_remainder(sheet: Sheet, variable: Variable) -> None:
    if variable.section not in _OWN_SECTIONS:
        sheet.give(variable, Role.IGNORE, f"it is among the {variable.section}")
    elif variable.kind == "unfit":
        sheet.give(variable, Role.IGNORE, "it has no number for each draw")
    elif variable.kind == "text":
        otherwise = None if names.names_a_row_label(variable.name) else Role.CHAIN
        sheet.give(variable, Role.IGNORE, "it holds text", otherwise)
    else:
        sheet.give(variable, Role.PARAMETER, "it has no other role")


def doubts_about_files(unnamed: Mapping[str, bool]) -> list[str]:
    """A pattern may match files of other things than chains. Each path comes with whether its values have no name."""
    stems = {path: names.file_stem(path) for path in unnamed}
    some_are_named = any(map(names.mentions_a_log_lik, stems.values()))
    wholes = {match[1] for stem in stems.values() if (match := re.fullmatch(r"(.+)_(?:path|run)_[0-9]+", stem))}
    odd = [path for path, stem in stems.items() if names.mentions_other_draws(stem) or stem in wholes]
    for path, stem in ((path, stem) for path, stem in stems.items() if unnamed[path] and path not in odd):
        if names.mentions_other_values(stem) or (some_are_named and not names.mentions_a_log_lik(stem)):
            odd.append(path)
    remark = (
        f"Every file is read as chains, but by its name {listed(odd)} may hold warm-up, other quantities, or the other "
        "files' draws again. If so, name only the others. If not, rename it, or pass the files in a dict."
    )
    return [remark] if 0 < len(odd) < len(stems) else []

"""Turn a long table, which has a row for each observation of each draw, into one with a row for each draw."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..chains.choices import Role
from ..errors import InputError
from ..text.plain import listed
from . import hints
from .names import may_name_a_chain, names_a_draw
from .roles import melted
from .sheets import Section, Sheet, Variable
from .tables.columns import codes
from .tables.frames import from_columns


def _keys(path: str, varying: list[Variable], given: list[np.ndarray]) -> list[Variable]:
    """The fewest columns that tell the rows of a draw apart. `given` starts with each row's draw."""
    # A label recurs in every draw, which a computed quantity does not.
    labels = [one for one in varying if len(np.unique(one.values)) <= np.bincount(given[0]).max()]
    whole = [one for one in labels if not np.nan_to_num(one.values % 1).any()]
    for keys in ([], *([one] for one in whole + labels), whole, labels):
        if len(codes(*given, *(one.values for one in keys))[1]) == len(given[0]):
            return keys
    raise InputError(
        f"{path} has the same iteration twice. If it is in long form, with a row for each observation, "
        "it needs a column for the chain and one for the observation; if it joins two fits, save them apart"
    )


def widened(sheet: Sheet, remarks: tuple[str, ...] = ()) -> list[Sheet] | None:
    """None unless this is a long table. `remarks` are those of its parser, which still hold."""
    path, scored, chains = sheet.source.path, sheet.of(Role.OBSERVATION, Role.HELD_OUT), sheet.of(Role.CHAIN)
    if sheet.is_stan or not scored or any(one.column is None for one in scored) or not len(sheet.table):
        return None
    naming, table = list(melted(sheet) or ())[:1], [one for one in sheet.variables if one.column is not None]
    orders = sheet.of(Role.DRAW) or [one for one in table if names_a_draw(one.name) and not (one.values % 1).any()]
    if not orders and naming:
        raise InputError(f"{path} is in long form, but no column gives each row's draw; add one named .iteration")
    if not orders:
        if len(scored) == 1 and sheet.of(Role.PARAMETER):
            sheet.warn("if it is in long form, with a row for each observation, add a column .iteration.")
        return None
    draw, firsts = codes(*(one.values for one in (*chains, orders[0])))
    if len(firsts) == len(draw) and not naming:
        return None
    rest = [one for one in table if one not in (*scored, *chains, orders[0], *naming) and one.section != Section.INDEX]
    shared = [one for one in rest if np.array_equal(one.values, one.values[firsts][draw], equal_nan=True)]
    keys = _keys(path, [one for one in rest if one not in shared], [draw, *(one.values for one in naming)])
    element, elements = codes(*(one.values for one in naming + keys))
    if len(firsts) * len(elements) > 2 * len(draw):
        raise InputError(f"{path} is in long form, but most of its draws lack most of its observations")

    def columns() -> Iterator[tuple[str, np.ndarray]]:
        yield ".iteration", orders[0].values[firsts]
        for one in (*chains, *(one for one in shared if not one.words)):
            yield one.name, np.array([*map(one.word, one.values[firsts])], object) if one.words else one.values[firsts]
        rows = np.split(np.argsort(element, kind="stable"), np.cumsum(np.bincount(element))[:-1])
        for own in sorted(rows, key=lambda own: own[0]):
            index = [one.word(one.values[own[0]]) for one in keys if not np.isnan(one.values[own[0]])]
            for one in scored:
                name = naming[0].word(naming[0].values[own[0]]) if naming else one.name
                values = np.full(len(firsts), np.nan)
                values[draw[own]] = one.values[own]
                yield (f"{name}[{','.join(index)}]" if index else name), values

    if len(keys) > 1 and not naming:
        fact = f"{path} is in long form, and {listed([one.name for one in keys])} are read as the observation"
        key = max((one.name for one in keys), key=may_name_a_chain)
        remarks += (hints.doubt(fact, f"{key} is the chain", hints.option("roles", {key: Role.CHAIN})),)
    return [replace(wide, remarks=remarks, facts=sheet.facts) for wide in from_columns(sheet.source, columns())]

"""A wide table as text that fits a terminal of 80 columns, with nothing left out."""

import textwrap

from .table import Table

_WIDTH = 80
# These are what a reader looks for first, so they stay in the table.
_KEPT = ("mode", "chains", "weight", "weight se", "draws")


def _part(table: Table, columns: list[str]) -> str:
    return str(Table(table.title, {name: {c: row[c] for c in columns} for name, row in table.items()}, table.formats))


def _fits(text: str) -> bool:
    return max(map(len, text.splitlines())) <= _WIDTH


def fitted_text(table: Table) -> str:
    """Columns that read the same in every row become one sentence. What is still too wide continues below."""
    if _fits(whole := str(table)):
        return whole
    columns, shared = list(next(iter(table.values()))), []
    for column in [column for column in columns if column not in _KEPT and len(table) > 1]:
        alone = Table("", {str(at): {column: row[column]} for at, row in enumerate(table.values())}, table.formats)
        cells = {line.split(maxsplit=1)[1] for line in str(alone).splitlines()[1:]}
        if len(cells) == 1:
            columns.remove(column)
            shared.append(f"{column} {cells.pop()}".replace(" ", "\0"))
    blocks: list[list[str]] = [[]]
    for column in columns:
        if blocks[-1] and not _fits(_part(table, [*blocks[-1], column])):
            blocks.append([])
        blocks[-1].append(column)
    while len(blocks) > 1 and len(blocks[-2]) > len(blocks[-1]) + 2:  # leave no column alone
        if not _fits(_part(table, [blocks[-2][-1], *blocks[-1]])):
            break
        blocks[-1].insert(0, blocks[-2].pop())
    sentence = textwrap.wrap(f"In every {table.title}: {', '.join(shared)}.", _WIDTH, break_on_hyphens=False)
    lines = ["\n\n".join(_part(table, block) for block in blocks), *sentence * bool(shared), *table.notes]
    return "\n".join(lines).replace("\0", " ")

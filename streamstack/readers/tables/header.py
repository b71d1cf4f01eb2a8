"""Read a table's header: which line it is, what it calls each field, and whether chains lie side by side."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

from ...errors import InputError
from ..names import Names, default_number, is_whole, log_lik_finder, names_a_log_lik
from .dialect import Dialect, guess_delimiter, looks_numeric

# chain:1.mu and mu_chain1; the 1.mu and X1.mu of R's flattened arrays; the mu_x and mu.y of a merge.
_TAGS = (
    re.compile(r"[ _.:-]?chain[ _.:=-]?([0-9]+)[ _.:-]*", re.IGNORECASE),
    re.compile(r"^X?([0-9]+)[._](?=[^\W\d])"),
    re.compile(r"[._]([xy])$"),
)
_RENAMED_REPEAT = re.compile(r"(.+)[._]([1-9][0-9]*)")
_READR_POSITION = re.compile(r"(?<=.)\.\.\.[0-9]+$")

# For each field, its chain and its name within that chain.
Tagged = list[tuple[str, str] | None]


def _commented(comment: str, fields: int, log_lik: object) -> list[str] | None:
    """NumPy's `savetxt` puts # before the header, and a spreadsheet may call its first column #."""
    line = comment.lstrip('" \t#')
    header = Dialect(guess_delimiter(line)).cells(line, header=True)
    elements = [cell for cell in header if cell[-1:] in "0123456789]"]  # the bare word may be prose
    return header if len(header) == fields and names_a_log_lik(elements, log_lik) else None


def _is_numbered(header: list[str]) -> bool:
    """pandas labels a matrix's columns with whole numbers. No draw's log-likelihoods look like that."""
    numbers = [cell for cell in header if cell and not cell[0].isalpha() and looks_numeric(cell)]
    distinct = list(dict.fromkeys(cell for cell in numbers if is_whole(cell)))
    if len(distinct) < 2:
        return numbers == ["0"]
    # Chains side by side repeat the labels, perhaps as 0.1, 1.1, ...
    repeats = len(numbers) // len(distinct)
    renamed = [f"{cell}.{repeat}" for repeat in range(1, repeats) for cell in distinct]
    return numbers in (distinct * repeats, distinct + renamed)


def refuse_flattened_array(path: str, first: list[str]) -> None:
    """R names the columns of an array without names 1.1, 2.1, ..., which would pass for a draw."""
    if not re.fullmatch(r"[0-9]+\.[0-9]+", first[-1] if first else ""):
        return
    pairs = [tuple(cell.split(".")) for cell in first if cell and not cell[0].isalpha()]
    if all(len(pair) == 2 and "".join(pair).isdigit() for pair in pairs):
        sides = [len(set(side)) for side in zip(*pairs, strict=True)]
        if min(sides) > 1 and sides[0] * sides[1] == len(set(pairs)) == len(pairs):
            raise InputError(
                f"{path}: the first line (..., {', '.join(first[-2:])}) seems to number both chains and observations, "
                "as R does for an array, but does not say which is which; save each chain in its own file, or the "
                "array as .npy with --axes"
            )


def _is_labelled_draw(cells: list[str]) -> bool:
    """A row's name, and then log-likelihoods."""
    return len(cells) > 2 and not looks_numeric(cells[0]) and cells[1][:1] == "-" and all(map(looks_numeric, cells[1:]))


def read_header(first: list[str], second: list[str], comment: str, log_lik: object) -> tuple[list[str], bool]:
    """The fields' names, with "" for one that has none, and whether the first line is a draw."""
    if _is_labelled_draw(first) and _is_labelled_draw(second) and first != second:
        return ["", *map(str, range(len(first) - 1))], True
    if _is_numbered(first) or not all(map(looks_numeric, first)):
        return first, False
    if header := _commented(comment, len(first), log_lik):
        return header, True
    row_numbers = len(first) > 1 and (first[0], *second[:1]) in (("0", "1"), ("1", "2"))
    return [""] * row_numbers + [str(number) for number in range(len(first) - row_numbers)], True


def field_names(path: str, header: list[str], cells: list[str], line: int) -> Names:
    """The header as it applies to a row of these cells, with None for fields to skip."""
    names: Names = [name if name and not name.startswith("Unnamed: ") else None for name in header]
    if len(cells) == len(names) + 1 and cells[-1]:
        if looks_numeric(cells[0]) and not cells[0].isdigit():
            raise InputError(
                f"{path}, line {line}: {len(cells)} values under {len(names)} names, and the first is no row "
                "name; is a name missing, or are decimal commas unquoted?"
            )
        names.insert(0, None)  # R's row names
    if names[0] is None and cells and is_whole(cells[0]):
        names[0] = "Unnamed: 0"  # as pandas calls a column of row labels
    return names


def is_lone_cell(line: str) -> bool:
    bare = line.strip(' \t\r,;"')
    return not looks_numeric(bare) and not re.search(r"[\t,;|]", bare)


def is_title(line: str, below: str, log_lik: object) -> bool:
    """A spreadsheet's title: one cell of words, somewhere above the header."""
    if not is_lone_cell(line):
        return False
    header = Dialect(guess_delimiter(below)).cells(below, header=True)
    # A row of a long table names the log-likelihood too, beside numbers.
    if any(cell and looks_numeric(cell) for cell in header):
        return False
    unnamed = sum(default_number(cell) is not None for cell in header) > 1
    return unnamed or names_a_log_lik(header, log_lik)


def _by_tag(names: Names, tag: re.Pattern[str]) -> Tagged:
    matches = [tag.search(name) if name else None for name in names]
    return [m and (m[1], m.string[: m.start()] + m.string[m.end() :]) for m in matches]


def _by_repeats(names: Names, is_element: Callable[[str], bool]) -> Tagged:
    """R and pandas make a repeated name unique by adding a number to it."""
    present, seen = set(names), Counter[str]()
    tagged: Tagged = []
    for name in names:
        name = _READR_POSITION.sub("", name) if name and "..." in name else name
        match = _RENAMED_REPEAT.fullmatch(name or "")
        if name is None:
            tagged.append(None)
        elif match and match[1] in present and (is_element(match[1]) or not is_element(name)):
            tagged.append((str(int(match[2]) + 1), match[1]))
        else:
            seen[name] += 1
            tagged.append((str(seen[name]), name))
    return tagged


def chains_side_by_side(path: str, names: Names, log_lik: Any) -> dict[str, Names]:
    """Each chain's own view of the header. Empty for an ordinary table."""
    variable_of = log_lik_finder(log_lik)

    def is_element(name: str) -> bool:
        return variable_of(name) not in (None, name) or default_number(name) is not None

    for tag in (*_TAGS, None):
        tagged = _by_tag(names, tag) if tag else _by_repeats(names, is_element)
        if len({pair[0] for pair in tagged if pair}) < 2:
            continue
        elements = [pair for pair in tagged if pair and is_element(pair[1])]
        named = [pair for pair in elements if variable_of(pair[1])]
        elements = named or elements
        chains: dict[str, set[str]] = {}
        for chain, name in elements:
            chains.setdefault(chain, set()).add(name)
        if len(chains) < 2 or min(map(len, chains.values())) < 2:
            continue
        alike = len(set(map(frozenset, chains.values()))) == 1
        if named and not alike:
            raise InputError(
                f"{path} seems to hold chains side by side, but they name different observations; "
                "save each chain in its own file"
            )
        # Mere numbers, such as times 0, 0.1, ..., 1, 1.1, repeat for other reasons too.
        in_blocks = [chain for chain, _ in elements] == [chain for chain, own in chains.items() for _ in own]
        if alike and (named or tag or in_blocks):
            order = sorted(chains, key=lambda chain: (len(chain), chain))
            return {f"chain-{c}": [pair[1] if pair and pair[0] == c else None for pair in tagged] for c in order}
    return {}

"""Add the log-likelihood to a finished Stan fit that lacks it."""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ..errors import InputError
from ..readers.load import expand, is_path
from ..readers.names import as_names
from ..readers.tables import text
from ..report.files import replacing
from ..samplers.stan_output import Output
from ..samplers.stan_program import Data, Program, StanError, Workspace, is_row

_BYTES_A_CALL = 8 << 20
# The generated rows may be far wider than the fit's, so their size is learnt from a few.
_FIRST_ROWS = 16
_SEED = re.compile(r"#\s*seed\s*=\s*(\d+)")


def _whole_lines(path: str) -> Iterator[str]:
    """Stan ends every line, so a last one without an end was cut off."""
    with text.open_text(path) as stream:
        yield from (text.decode(line).rstrip("\r\n") for line in stream if line.endswith(b"\n"))


def _extended(path: str, program: Program, folder: Workspace, variables: list[str]) -> Iterator[str]:
    """The file's lines, with the comments in their places, so that it is read just as the fit would be."""
    lines, seed = _whole_lines(path), 1
    for header in lines:
        if is_row(header):
            break
        seed = int(found[1]) if (found := _SEED.match(header)) else seed  # random transformed data stay the same
        yield header
    else:
        raise InputError(f"{path} has no draws; is it a CSV file that Stan wrote?")
    names, most, waiting = [name.strip() for name in header.split(",")], _FIRST_ROWS, [header]
    while True:
        rows: list[str] = []
        for line in lines:
            waiting.append(line)
            rows += [line.replace(" ", "")] * is_row(line)
            if len(rows) == most:
                break
        if not rows:
            yield from waiting
            return
        added = folder.generate(program, "fit", Output([",".join(names), *rows]).unrounded(), seed, variables)
        if twice := sorted(set(names).intersection(added[0].split(","))):
            raise InputError(f"{path} already has {twice[0]}; leave that out of the program, or stack the file itself")
        values = iter(added if waiting[0] is header else added[1:])
        yield from (f"{line},{next(values)}" if is_row(line) else line for line in waiting)
        most, waiting = max(_FIRST_ROWS, _BYTES_A_CALL // (len(rows[0]) + len(added[1]))), []


def stan_log_lik(
    fits: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    program: Any,
    data: Mapping[str, Any] | str | os.PathLike[str] | None,
    folder: str | os.PathLike[str],
    variables: str | Sequence[str] = "log_lik",
) -> list[str]:
    """Copy the CSV files of a finished Stan fit, with the log-likelihood that a second program generates.

    Parameters
    ----------
    fits : path, pattern, or list of them
        The files that Stan wrote. They are not changed.
    program : path or cmdstanpy.CmdStanModel
        A Stan program with the model's data and parameters, and `log_lik` in its generated quantities.
    data : dict, path or None
        The data of the fit.
    folder : path
        Where the copies go, under the files' own names. It is made if need be, and earlier copies are replaced.
    variables : str or list of str
        The generated quantities that are added.

    Returns
    -------
    list of str
        The copies, for `stack`.
    """
    patterns: list[Any] = list(fits) if isinstance(fits, list | tuple) else [fits]
    if not patterns or not all(map(is_path, patterns)):
        raise InputError("fits must be the paths of Stan's CSV files; of a cmdstanpy fit, pass its runset.csv_files")
    paths = [path for one in map(os.path.expanduser, patterns) for path in expand(one) or [one]]
    paths = list(dict.fromkeys(map(os.path.abspath, paths)))
    if missing := [path for path in paths if not os.path.isfile(path)]:
        raise InputError(f"there is no file {missing[0]}")
    shared = os.path.commonpath([os.path.dirname(path) for path in paths])  # files of one name keep their folders
    copies = [os.path.join(os.path.expanduser(folder), os.path.relpath(p, shared).removesuffix(".gz")) for p in paths]
    if not set(map(os.path.realpath, paths)).isdisjoint(map(os.path.realpath, copies)):
        raise InputError(f"the copies would replace the fit's own files; name another folder than {folder}")
    values, generator = Data.of(data), Program.of(program)
    with contextlib.closing(Workspace(values)) as workspace:
        for path, copy in zip(paths, copies, strict=True):
            os.makedirs(os.path.dirname(copy) or ".", exist_ok=True)
            try:
                with replacing(copy) as partial, open(partial, "w", encoding="utf-8", newline="\n") as file:
                    file.writelines(f"{line}\n" for line in _extended(path, generator, workspace, as_names(variables)))
            except InputError:
                raise
            except (StanError, ValueError) as error:
                hint = " The program must declare the model's parameters, in the same order." * (
                    "Mismatch" in str(error)
                )
                raise InputError(f"the log-likelihood of {path} cannot be generated: {error}{hint}") from None
    return copies

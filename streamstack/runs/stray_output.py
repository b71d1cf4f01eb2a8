"""Notice a program that writes its draws where nobody reads them. It would never be paused, and fill the disk."""

import contextlib
import glob
import os
import re
import time
from collections.abc import Iterator

import psutil

from ..errors import InputError
from .processes import file_size

_HEAD_BYTES = 1 << 16
# Stan's first line, or a column of the pointwise log-likelihood under one of its usual names.
_HEADER = re.compile(rb'^(# stan_version|[^#\n]*?log_?lik\w*[.\[_]\d+\]?"?[,;\t])', re.MULTILINE | re.IGNORECASE)
_GROWING_SECONDS = 2.0
# A script may convert its own sampler's file to {output} in the end, so such a file is let grow this far.
_MOST_ROWS_OF_A_DESCENDANT = 100_000


def _rows(path: str) -> float:
    """Roughly, if it is a table of draws."""
    with contextlib.suppress(OSError), open(path, "rb") as file:
        if _HEADER.search(file.read(_HEAD_BYTES)):
            file.seek(max(0, file_size(path) - 16 * _HEAD_BYTES))
            tail = file.read(16 * _HEAD_BYTES)
            return tail.count(b"\n") * file_size(path) / len(tail)
    return 0


def _open_files(pid: int) -> Iterator[tuple[str, bool]]:
    """Each path, and whether the process itself holds it and not a descendant."""
    with contextlib.suppress(psutil.Error):
        own = psutil.Process(pid)
        for process in (own, *own.children(recursive=True)):
            yield from ((file.path, process is own) for file in process.open_files())


class StrayOutput:
    def __init__(self, output: str, log: str) -> None:
        self._output, self._log = os.path.realpath(output), os.path.realpath(log)
        self._first_seen: dict[str, tuple[float, int]] = {}

    def check(self, pid: int | None) -> None:
        """For a program that has given no sign of a draw. Without `pid`, it has ended."""
        beside = sorted(glob.glob(f"{glob.escape(self._output.removesuffix('.csv'))}_[0-9]*.csv"))
        for path in beside:
            if _rows(path):
                raise self._refusal(
                    path, " Stan does so with num_chains above 1; leave that out, and set --min-chains."
                )
        for path, is_own in _open_files(pid) if pid else ():
            since, size = self._first_seen.setdefault(path, (time.monotonic(), file_size(path)))
            has_grown = time.monotonic() >= since + _GROWING_SECONDS and file_size(path) > size
            if not has_grown or path.startswith(self._output):  # such as a file that is renamed once it is whole
                continue
            if _rows(path) > (0 if is_own and path != self._log else _MOST_ROWS_OF_A_DESCENDANT):
                raise self._refusal(path, " Give it that path, as in Stan's `output file={output}`.")

    @staticmethod
    def _refusal(path: str, remedy: str) -> InputError:
        return InputError(
            f"the program was stopped, since it writes its draws to {path} and not to {{output}}.{remedy}"
        )

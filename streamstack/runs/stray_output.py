"""Notice a program that writes its draws where nobody reads them. It would never be paused, and fill the disk."""

import contextlib
import glob
import re
import time
import warnings
from collections.abc import Iterator, Sequence

import psutil

from ..errors import InputError
from .processes import file_size

_HEAD_BYTES, _TAIL_BYTES = 1 << 16, 1 << 20
_CMDSTAN = b"# stan_version_major = "
_GROWING_SECONDS = 2.0
# A script may move or convert its file to {output} in the end, so that is let grow this far. CmdStan never does.
_MOST_ROWS = 100_000


def _head(path: str) -> bytes:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read(_HEAD_BYTES)
    return b""


def _rows(path: str) -> float:
    """Roughly."""
    with contextlib.suppress(OSError), open(path, "rb") as file:
        file.seek(max(0, file_size(path) - _TAIL_BYTES))
        tail = file.read(_TAIL_BYTES)
        return tail.count(b"\n") * file_size(path) / max(1, len(tail))
    return 0


def _open_files(family: Sequence[psutil.Process]) -> Iterator[tuple[str, bool]]:
    """Each path, and whether the program itself holds it and not a descendant."""
    for process in family:
        with contextlib.suppress(psutil.Error):
            yield from ((file.path, process is family[0]) for file in process.open_files())


def _refusal(path: str, remedy: str) -> InputError:
    return InputError(f"the program was stopped, since it writes its draws to {path} and not to {{output}}. {remedy}")


class StrayOutput:
    def __init__(self, variables: Sequence[str]) -> None:
        names = "|".join([r"log_?lik\w*", *map(re.escape, variables)])
        # A table of draws has Stan's comments, or a column of the pointwise log-likelihood.
        header = rf'^(# stan_version|[^#\n]*?({names})[.\[_]\d+\]?"?[,;\t])'
        self._header = re.compile(header.encode(), re.MULTILINE | re.IGNORECASE)
        self._first_seen: dict[str, tuple[float, int]] = {}
        self._has_warned = False

    def _has_grown(self, path: str) -> bool:
        since, size = self._first_seen.setdefault(path, (time.monotonic(), file_size(path)))
        return time.monotonic() >= since + _GROWING_SECONDS and file_size(path) > size

    def check(self, output: str, family: Sequence[psutil.Process]) -> None:
        """For a program that has given no sign of a draw."""
        for path in sorted(glob.glob(f"{glob.escape(output.removesuffix('.csv'))}_[0-9]*.csv")):
            if self._header.search(_head(path)):
                raise _refusal(path, "Stan does so with num_chains above 1; leave that out, and set --min-chains.")
        for path, is_own in _open_files(family):
            if not (self._has_grown(path) and self._header.search(head := _head(path))):
                continue
            if (is_own and head.startswith(_CMDSTAN)) or _rows(path) > _MOST_ROWS:
                raise _refusal(path, "Give it that path, as in Stan's `output file={output}`.")
            if not self._has_warned:
                self._has_warned = True
                text = f"the program writes its draws to {path}, and they are not seen until they are in {{output}}"
                warnings.warn(f"{text}. It is stopped if that file grows past {_MOST_ROWS:,} rows.", stacklevel=2)

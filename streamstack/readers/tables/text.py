"""A text file's bytes, whatever its compression, encoding and line ends, in blocks of whole lines."""

import gzip
import io
import mmap
import re
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from typing import IO, Any, cast

from ...errors import InputError

LONGEST_LINE = 128 << 20
LONGEST_BLANK = 128 << 20
MOST_COMMENTS = 100_000
_BLOCK = 1 << 22
# Spreadsheets write an empty row as its delimiters.
_BLANK = b'" \t\r\n,;\x1a'
_BLANKS = re.compile(b"[%s]*+" % _BLANK)


def _wide_encoding(head: bytes) -> str | None:
    if head.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return "utf-32"
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):
        return "utf-16"
    sides = {"utf-16-le": (head[0:16:2], head[1:16:2]), "utf-16-be": (head[1:16:2], head[0:16:2])}
    return next((name for name, (low, high) in sides.items() if len(head) >= 4 and all(low) and not any(high)), None)


def open_bytes(path: str) -> IO[bytes]:
    """The file's content, unzipped if its first bytes say that it is gzip."""
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if zipped else open(path, "rb")


def read(stream: IO[bytes], size: int, path: str) -> bytes:
    try:
        return stream.read(size)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip data is cut short or damaged ({error}); copy the file again") from error


def spool(parts: Iterable[bytes], memory: int) -> Any:
    """The parts as one buffer: in memory while it is small, else mapped from a temporary file."""
    with tempfile.SpooledTemporaryFile(max(1, memory // 2), prefix="streamstack-") as file:
        for part in parts:
            file.write(part)
        is_small = file.tell() <= memory // 2
        file.seek(0)
        return file.read() if is_small else mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def _parts(stream: IO[Any], path: str, size: int) -> Iterator[bytes]:
    """The rest of a stream. A tiny gzip file can hold blank lines almost without end."""
    blank = 0
    while found := read(stream, size, path):
        part = found.encode() if isinstance(found, str) else found
        blank = blank + len(part) if _BLANKS.fullmatch(part) else 0
        if blank > LONGEST_BLANK:
            raise InputError(f"{path} has over {LONGEST_BLANK >> 20} MiB of blank lines; is it a table of draws?")
        yield part


def open_text(path: str) -> IO[bytes]:
    """A seekable stream in which ASCII characters are single bytes and lines end in a line feed."""
    stream = open_bytes(path)
    try:
        head = read(stream, 1 << 20, path)
        stream.seek(0)
        encoding = _wide_encoding(head)
        if not encoding and b"\0" in head[:4096]:
            raise InputError(
                f"{path} is not a text table; stack also reads .npy, .npz, Parquet, netCDF and Zarr, and watch only CSV"
            )
        if not encoding and (b"\n" in head or b"\r" not in head[:-1]):
            stream.seek(3 if head.startswith(b"\xef\xbb\xbf") else 0)
            return stream
        converted = tempfile.TemporaryFile()  # noqa: SIM115
        with io.TextIOWrapper(stream, encoding or "utf-8-sig", errors="replace") as text:
            converted.writelines(_parts(text, path, _BLOCK))
        converted.seek(0)
        return converted
    except BaseException:
        stream.close()
        raise


def line_blocks(stream: IO[bytes], path: str, block: int = _BLOCK) -> Iterator[bytes]:
    """Whole lines, and last of all whatever follows the final line feed."""
    unfinished: list[bytes] = []
    held = 0
    for part in _parts(stream, path, block):
        end = part.rfind(b"\n") + 1
        if held + (part.find(b"\n") if end else len(part)) > LONGEST_LINE:
            raise InputError(f"{path} has a line of over {LONGEST_LINE >> 20} MiB; is it a table of draws?")
        if end:
            yield b"".join([*unfinished, memoryview(part)[:end]])
            unfinished, held = [], 0
        unfinished.append(part[end:])
        held += len(part) - end
    if held:
        yield b"".join(unfinished)


def past_blank_lines(block: bytes, start: int) -> int:
    """The start of the first line from `start` on that is not blank, or that has no line feed."""
    blanks = _BLANKS.match(block, start)
    return max(start, block.rfind(b"\n", start, blanks.end() if blanks else start) + 1)


def filled_lines(stream: IO[bytes], path: str, whole_only: bool = False) -> Iterator[tuple[int, int, str]]:
    """The number, offset and text of each line that is not blank."""
    offset, number = stream.tell(), 1
    for block in line_blocks(stream, path, 1 << 16):
        if whole_only and not block.endswith(b"\n"):
            return
        at = 0
        while at < len(block):
            start = past_blank_lines(block, at)
            number += block.count(b"\n", at, start)
            at = block.find(b"\n", start) + 1 or len(block)
            if block[start:at].strip(_BLANK):
                yield number, offset + start, decode(block[start:at].removesuffix(b"\n"))
                number += 1
        offset += len(block)


def check_comments(count: int, path: str) -> None:
    if count > MOST_COMMENTS:
        raise InputError(f"{path} has over {MOST_COMMENTS:,} comment lines in a row; is it a table of draws?")


def decode(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")

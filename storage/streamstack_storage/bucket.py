"""A store's files in an S3 bucket."""

import contextlib
import errno
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .backend import Backend, Part, Patcher
from .errors import InputError

# Older versions write without the conditions that make a lease safe, and say nothing.
_LEAST_VERSIONS = {"s3fs": (2024, 12), "botocore": (1, 35, 69)}
_MISSING, _CONFLICT, _CONDITION_FAILED, _PAST_THE_END, _NOT_IMPLEMENTED = 404, 409, 412, 416, 501
_CONFLICT_ATTEMPTS = 5


def _response(error: BaseException) -> dict[str, Any]:
    """S3's own answer. s3fs turns it into an errno, which tells neither a conflict nor an outage from a mistake."""
    response = getattr(error.__cause__, "response", None) or getattr(error, "response", None)
    return response if isinstance(response, dict) else {}


def _status(error: BaseException) -> int:
    return _response(error).get("ResponseMetadata", {}).get("HTTPStatusCode", 0)


@contextlib.contextmanager
def _plain_errors() -> Iterator[None]:
    """Every failure becomes an OSError, and one that may pass becomes a ConnectionError."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        import aiohttp
        from botocore import exceptions, parsers

        unanswered = (
            *(exceptions.ConnectionError, exceptions.HTTPClientError, exceptions.IncompleteReadError),
            *(parsers.ResponseParserError, aiohttp.ClientError, TimeoutError),
        )
        status = _status(error)
        if (
            isinstance(error, unanswered)
            or status in (408, _CONFLICT, 429)
            or (status >= 500 and status != _NOT_IMPLEMENTED)
        ):
            raise ConnectionError(f"S3 is not available ({error or type(error).__name__})") from error
        if isinstance(error, exceptions.BotoCoreError):
            raise OSError(errno.EIO, f"S3 cannot be used: {error}") from error
        raise


class BucketBackend(Backend):
    # An object cannot be extended, so each commit uploads an array's last file again.
    shard_bytes = 4 << 20

    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        super().__init__(url.rstrip("/"))
        self.options = dict(options)

    def fenced(self, confirm: Callable[[], None]) -> "BucketBackend":
        return _FencedBucket(self, confirm)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_files"}

    @cached_property
    def _files(self) -> Any:
        remedy = 'in the streamstack checkout run: pip install ".[s3]"'
        try:
            import botocore
            import s3fs
        except ImportError as error:
            raise InputError(f"{self.root} needs s3fs; {remedy}") from error
        for module in (s3fs, botocore):
            least = _LEAST_VERSIONS[module.__name__]
            if tuple(int(part) for part in module.__version__.split("+")[0].split(".") if part.isdigit()) < least:
                raise InputError(
                    f"{module.__name__} {module.__version__} cannot make the conditional writes that keep two writers "
                    f"apart; version {'.'.join(map(str, least))} can, so {remedy}"
                )
        # With more concurrency, s3fs asks for an object's size before each read, and may join parts of two versions.
        options = {**self.options, "use_listings_cache": False, "max_concurrency": 1}
        # The store waits out an outage itself, and says so. Layers of retries below it would only hide one for minutes.
        options["config_kwargs"] = {"retries": {"total_max_attempts": 2}, **(options.get("config_kwargs") or {})}
        files = s3fs.S3FileSystem(**options)
        files.retries = 1
        return files

    def _url(self, key: str) -> str:
        return f"{self.root}/{key}".rstrip("/")

    def _read(self, key: str, start: int | None = None, end: int | None = None) -> bytes | None:
        try:
            with _plain_errors():
                return self._files.cat_file(self._url(key), start=start, end=end)
        except FileNotFoundError:
            return None
        except OSError as error:
            if _status(error) == _PAST_THE_END:
                return b""
            raise

    def _read_into(self, key: str, offset: int, buffers: Sequence[np.ndarray]) -> int | None:
        content = self._read(key, offset, offset + sum(buffer.size for buffer in buffers))
        if content is None:
            return None
        rest = np.frombuffer(content, np.uint8)
        for buffer in buffers:
            buffer[: rest.size], rest = rest[: buffer.size], rest[buffer.size :]
        return len(content)

    def _write(self, key: str, parts: Sequence[Part], durable: bool) -> None:
        with _plain_errors():
            self._files.pipe_file(self._url(key), b"".join(parts))

    def _create(self, key: str, content: bytes, attempt: int = 1) -> bool:
        with _plain_errors():
            try:
                self._files.pipe_file(self._url(key), content, mode="create")
                return True
            except OSError as error:
                if _status(error) == _CONDITION_FAILED:
                    return False
                if _status(error) != _CONFLICT or attempt == _CONFLICT_ATTEMPTS:
                    raise
        # Another request for this key was under way. That one may have failed too, so Amazon says to ask again.
        time.sleep(0.05 * attempt)
        return self._create(key, content, attempt + 1)

    def patcher(self, key: str, new: bool) -> Patcher:
        image = bytearray(b"" if new else self.read(key) or b"")

        def patch(pieces: Iterable[tuple[int, Part]], size: int) -> None:
            image.extend(bytes(max(0, size - len(image))))
            for offset, content in pieces:
                image[offset : offset + len(content)] = content
            self._write(key, [memoryview(image)], True)

        return patch

    def _list(self, key: str) -> list[str]:
        try:
            with _plain_errors():
                paths = self._files.ls(self._url(key), detail=False)
        except FileNotFoundError:
            return []
        # s3fs lists a file as itself.
        inside = [path for path in paths if not path.endswith("/") and f"s3://{path}" != self._url(key)]
        return [path.rsplit("/", 1)[-1] for path in inside]

    def _keys_below(self, key: str) -> list[str]:
        with _plain_errors():
            paths = self._files.find(self._url(key))
        return [f"s3://{path}".removeprefix(f"{self.root}/") for path in paths]

    def _remove(self, key: str) -> None:
        # Not s3fs's `rm`, which would read brackets in the store's address as a pattern.
        for found in self._keys_below(key):
            with _plain_errors():
                self._files.rm_file(self._url(found))

    def move(self, key: str, target: str) -> None:
        for found in self._keys_below(key):
            with _plain_errors():
                self._files.cp_file(self._url(found), self._url(target + found.removeprefix(key)))
                self._files.rm_file(self._url(found))


class _FencedBucket(BucketBackend):
    def __init__(self, bucket: BucketBackend, confirm: Callable[[], None]) -> None:
        super().__init__(bucket.root, bucket.options)
        self.patience, self.shard_bytes, self.confirm = bucket.patience, bucket.shard_bytes, confirm
        # The ETag of each object that it has written, and whether the service compares them.
        self._versions: dict[str, str] = {}
        self._compares_versions = True

    def _write(self, key: str, parts: Sequence[Part], durable: bool) -> None:
        if not self._write_fenced(key, content := b"".join(parts)):
            super()._write(key, [content], durable)

    def _call(self, method: str, key: str, **arguments: Any) -> Any:
        bucket, name, _ = self._files.split_path(self._url(key))
        with _plain_errors():
            return self._files.call_s3(method, Bucket=bucket, Key=name, **arguments)

    def _version(self, key: str) -> str | None:
        try:
            return self._call("head_object", key)["ETag"]
        except FileNotFoundError:
            return None

    def _write_fenced(self, key: str, content: bytes) -> bool:
        """Replace only a version that stood while the lease was ours. False if the service cannot do that."""
        refused: set[str | None] = set()
        while self._compares_versions:
            if key not in self._versions:
                version = self._version(key)
                self.confirm()
            else:
                version = self._versions.pop(key)
            condition = {"IfMatch": version} if version else {"IfNoneMatch": "*"}
            try:
                self._versions[key] = self._call("put_object", key, Body=content, **condition)["ETag"]
                return True
            except OSError as error:
                # While the lease is ours, another version is a late write of the last holder, or our own first try.
                has_changed = _status(error) == _CONDITION_FAILED or bool(version and _status(error) == _MISSING)
                if not has_changed and _status(error) != _NOT_IMPLEMENTED:
                    raise
                self._compares_versions = has_changed and version not in refused
                refused.add(version)
        self.confirm()
        return False

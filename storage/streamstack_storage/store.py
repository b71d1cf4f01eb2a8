"""A store: a Zarr hierarchy with one group for each chain."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any
from urllib.parse import urlparse

import numpy as np

from .backend import Backend, LocalBackend
from .bucket import BucketBackend
from .chain import KINDS, PARAMETER
from .control import Orders
from .errors import InputError
from .files import StoreFiles
from .labels import plain_labels
from .memory import MemoryBackend

if TYPE_CHECKING:
    from .writer import ChainWriter


def _open_backend(location: str, options: Mapping[str, Any] | None) -> Backend:
    if location.startswith("s3://"):
        return BucketBackend(location, options or {})
    if location.startswith("file://"):
        from urllib.request import url2pathname

        return LocalBackend(url2pathname(urlparse(location).path))
    if "://" in location:
        raise InputError(f"{location}: a store is a folder or an s3:// address")
    if not location:
        raise InputError("a store needs a path, such as 'run.zarr'")
    return LocalBackend(location)


class Store:
    """Chains of draws in a folder or at an ``s3://`` address. It is made on the first write.

    Parameters
    ----------
    path : str or path
    storage_options : dict, optional
        They go to s3fs.
    """

    def __init__(self, path: "str | os.PathLike[str]", storage_options: Mapping[str, Any] | None = None) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"a store's location is a path or an s3:// address, not {type(path).__name__}")
        self._files = StoreFiles(_open_backend(os.fspath(path), storage_options))

    @property
    def path(self) -> str:
        return self._files.path

    def __repr__(self) -> str:
        return f"Store({self.path!r})"

    def writer(
        self,
        name: str,
        *,
        kind: str | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Iterable[Any]] | None = None,
        commit_seconds: float | None = None,
        buffer_bytes: int = 64 << 20,
    ) -> "ChainWriter":
        """Start a chain, or continue it after its last committed draw.

        Parameters
        ----------
        name : str
        kind : {"mcmc", "approximate", "point", "bootstrap"}, optional
            What the draws are. A new chain is "mcmc" by default.
        dims, coords : dict, optional
            Labels of the parameters, as in ArviZ.
        commit_seconds : float, optional
            A draw is committed about this long after it is appended. The default is 1. In a bucket, it grows from
            there to 30 over the first ten minutes.
        buffer_bytes : int
            `append` waits while this much is uncommitted.

        Returns
        -------
        ChainWriter
        """
        if kind not in (None, *KINDS):
            raise InputError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
        sizes = (buffer_bytes,) if commit_seconds is None else (commit_seconds, buffer_bytes)
        if not all(isinstance(size, Real) and size > 0 for size in sizes):
            raise InputError("commit_seconds and buffer_bytes must be positive numbers")
        labels = plain_labels(dims or {}, coords or {})
        writer = self._files.open_writer(name, kind, commit_seconds, int(max(2, min(buffer_bytes, 2**62))))
        try:
            writer.write_labels(**labels)
            orders = Orders(self._files.backend, name)
            orders.refresh()
            if orders.stop:
                warnings.warn(
                    f"{name} has been told to stop in {self.path}, so should_stop is already true; "
                    "to sample on, call store.clear_stop() or run `streamstack stop --clear`",
                    stacklevel=2,
                )
        except BaseException:
            writer.close()
            raise
        return writer

    def chains(self) -> list[str]:
        """The chains' names, in natural order."""
        return [chain.record.name for chain in self._files.snapshot()]

    def read(self, chain: str, name: str = "log_lik", draws: slice = slice(None)) -> np.ndarray:
        """Read a chain's committed draws of one variable.

        Parameters
        ----------
        chain : str
        name : str
            "log_lik", "held_out" or a parameter.
        draws : slice

        Returns
        -------
        (draw, ...) array
        """
        if not isinstance(draws, slice):
            raise InputError(f"draws must be a slice, such as slice(0, 100), not {draws!r}")
        stored = self._files.chain(chain) if isinstance(chain, str) else None
        stored = stored or next((one for one in self._files.snapshot() if one.record.name == chain), None)
        if stored is None:
            raise InputError(f"{self.path} has no chain {chain!r}; it has {self.chains()}")
        array = stored.array(name) or stored.array(PARAMETER + name)
        if array is None:
            held = [key.removeprefix(PARAMETER) for key in stored.record.arrays]
            raise InputError(f"{chain} has no draws of {name!r}; it has {held}")
        if draws.step not in (None, 1):
            return array.values()[draws]
        return array.values(draws)

    def request_stop(self, chains: Iterable[str] | None = None) -> None:
        """Make `should_stop` true for some chains, or for all.

        Parameters
        ----------
        chains : str or list of str, optional
            By default the whole run ends.
        """
        self._files.require()
        names = None if chains is None else [chains] if isinstance(chains, str) else list(chains)
        unknown = sorted(set(names or ()) - set(self.chains() if names else ()))
        if unknown:
            raise InputError(f"{self.path} has no chain {unknown[0]!r}; it has {self.chains()}")
        self._files.control.request_stop(names)

    def clear_stop(self) -> None:
        """Withdraw stop requests and the last decision, so that chains can sample on."""
        self._files.require()
        self._files.control.clear_stop()

    def verify(self) -> list[str]:
        """Read every record, chunk and checkpoint. Returns one message for each fault, so none for a whole store."""
        return self._files.faults()


def as_store(store: "Store | str | os.PathLike[str]") -> Store:
    return store if isinstance(store, Store) else Store(store)


def store_in_memory() -> Store:
    store = Store.__new__(Store)
    store._files = StoreFiles(MemoryBackend())  # noqa: SLF001
    return store


def files_of(store: Store) -> StoreFiles:
    """The package's own way into a store. It is not public."""
    return store._files  # noqa: SLF001

import math
import os
import signal
import warnings
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# A background job starts with Ctrl-C ignored, and the processes that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_xdist_setupnodes():
    """ArviZ writes a stamp at its first import of a day, and fails if two workers do that at once."""
    with warnings.catch_warnings(action="ignore"):
        import arviz  # noqa: F401


@pytest.fixture(params=["compiled", "numpy"])
def either_path(request, monkeypatch):
    """Small inputs would otherwise never meet the compiled kernels."""
    monkeypatch.setattr("streamstack.stats.uncompiled.SMALL", 0 if request.param == "compiled" else math.inf)


@pytest.fixture(params=["compiled", "numpy"])
def either_parser(request, monkeypatch):
    allowance = 0 if request.param == "compiled" else math.inf
    monkeypatch.setattr("streamstack.readers.tables.reader._allowance", allowance)


@pytest.fixture
def public_data():
    """The public data sets, which are not part of the repository."""
    folder = Path(os.environ.get("STREAMSTACK_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set STREAMSTACK_DATA to their folder")
    return folder


@pytest.fixture
def store(tmp_path):
    import streamstack as ss

    return ss.Store(tmp_path / "run.zarr")


@pytest.fixture
def reads(monkeypatch):
    """The (first, last) draws of every read of a stored log-likelihood in this process."""
    from streamstack.chains.matrices import StoredMatrix

    seen, read = [], StoredMatrix.read

    def counted(self, draws, observations):
        seen.append((draws.start, draws.stop))
        return read(self, draws, observations)

    monkeypatch.setattr(StoredMatrix, "read", counted)
    return seen


@pytest.fixture(scope="module")
def threads():
    """A Dask client whose worker lives in this process, so that a run costs no start of a process."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **options) as cluster, Client(cluster, set_as_default=False) as own:
        yield own

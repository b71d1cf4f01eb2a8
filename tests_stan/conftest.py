import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import streamstack as ss
from streamstack.samplers.stan_program import Program

signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def models(tmp_path_factory):
    """A folder with the compiled models. STREAMSTACK_STAN_MODELS names one that keeps them between runs."""
    folder = Path(os.environ.get("STREAMSTACK_STAN_MODELS") or tmp_path_factory.mktemp("stan models"))
    shutil.copytree(Path(__file__).parent / "models", folder, dirs_exist_ok=True)
    first, *others = sorted(folder.glob("*.stan"))
    with ThreadPoolExecutor(2) as threads:  # the same model twice at once, as the jobs of an array would
        assert len(set(threads.map(Program.of, [first, first]))) == 1
        list(threads.map(Program.of, others))
    return folder


@pytest.fixture
def store(tmp_path):
    return ss.Store(tmp_path / "run.zarr")

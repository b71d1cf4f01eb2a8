"""The two formats, and how other systems and tools see them."""

import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import streamstack as ss
from streamstack_storage.backend import LocalBackend
from streamstack_storage.layout import Layout
from streamstack_storage.names import portable_folder
from streamstack_storage.store import files_of
from support import bimodal, fill, python

REFERENCE = Path(__file__).parents[1] / "reference"
WINDOWS_DEVICES = {"con", "prn", "aux", "nul", *(f"{port}{digit}" for port in ("com", "lpt") for digit in range(10))}


def is_portable(segment):
    plain = re.fullmatch(r"[\w%+.-]*[\w%+-]", segment, re.ASCII)
    return bool(plain) and segment.split(".")[0].lower() not in WINDOWS_DEVICES and len(segment) <= 80


def test_a_new_store_is_safe_on_every_system(store):
    names = ["sigma", "Sigma", "SIGMA", "con", "NUL", "aux.x", "com1", "x", "x.", "x ", "Thumbs.db", "ZARR.json"]
    names += ["é", "É", "e\u0301", "a:b*?", "longna~1", "y" * 200, "y" * 199 + "Y"]
    for number, name in enumerate(names):
        with store.writer(name) as chain:
            chain.append([number], {name: float(index) for index, name in enumerate(names)} if not number else None)
    paths = [path.relative_to(store.path) for path in Path(store.path).rglob("*")]
    assert [path for path in paths if not is_portable(path.name)] == []
    assert len({str(path).lower() for path in paths}) == len(paths)
    assert sorted(store.chains()) == sorted(names)
    for number, name in enumerate(names):
        assert store.read(name).tolist() == [[number]] and store.read("sigma", name).tolist() == [number]


@given(st.sets(st.text("aAcCoOnN.~%4 1+", min_size=1, max_size=5), max_size=30))
def test_different_names_never_share_a_folder(names):
    folders = {portable_folder(name).lower() for name in names}
    assert len(folders) == len(names) and all(map(is_portable, folders))


def test_format_1_refuses_twins_where_case_is_ignored(old_store, monkeypatch):
    twins = {"sigma": 1.0, "Sigma": 2.0}
    if not files_of(old_store).backend.ignores_case():
        with old_store.writer("a") as chain:
            chain.append(None, twins)
        assert old_store.read("a", "Sigma").tolist() == [2.0]
        monkeypatch.setattr(LocalBackend, "ignores_case", lambda _: True)
        with pytest.raises(ss.InputError, match="Sigma and sigma would share a folder"):
            old_store.read("a", "sigma")
    with old_store.writer("b") as chain, pytest.raises(ss.InputError, match="would share a folder"):
        chain.append(None, twins)


@settings(max_examples=12)
@given(st.lists(st.integers(1, 700), min_size=1, max_size=3), st.sampled_from([3, 2500]), st.sampled_from([1, 5 << 20]))
def test_zarr_reads_chains_of_many_shards(tmp_path_factory, sizes, observations, shard_bytes):
    store, rng = ss.Store(tmp_path_factory.mktemp("store")), np.random.default_rng(sizes)
    files_of(store).backend.shard_bytes = shard_bytes
    log_lik, theta = rng.random((sum(sizes), observations)), rng.random((sum(sizes), 20, 10))
    with store.writer("a") as chain:
        for size in sizes:
            end = chain.draws + size
            chain.extend(log_lik[chain.draws : end], {"theta": theta[chain.draws : end]})
            chain.flush()
            group = zarr.open_group(store.path, mode="r")["chains/a"]
            assert np.array_equal(group["log_lik"][:], log_lik[:end]) and np.array_equal(store.read("a"), log_lik[:end])
    assert np.array_equal(group["params/theta"][:], theta) and store.verify() == []


def test_zarr_reads_every_type(any_store):
    params = {code: np.arange(6).reshape(3, 2).astype(code) for code in ("?", "i1", "u8", "f2", ">f4", "c8", "c16")}
    params = {f"x{number}": values for number, values in enumerate([*params.values(), np.zeros((3, 0))])}
    with any_store.writer("a") as chain:
        chain.extend(None, params)
    for name, values in params.items():
        found = zarr.open_array(f"{any_store.path}/chains/a/params/{name}", mode="r")[:]
        assert found.dtype.name == values.dtype.name and np.array_equal(found, values)
        assert np.array_equal(any_store.read("a", name), values)
    assert any_store.verify() == []


def test_xarray_opens_a_chain(any_store):
    xarray = pytest.importorskip("xarray")
    params = {"mu": 1.0, "theta": [1.0, 2.0], "odd": [1.0, 2.0, 3.0], "grid": np.eye(2)}
    for dims in ({"theta": ["school"], "odd": ["school"]}, None):  # a writer that goes on keeps the names
        with any_store.writer("a", dims=dims) as chain:
            chain.append([-1.0, -2.0, -3.0], params, held_out=[-4.0])
    tree = xarray.open_datatree(f"{any_store.path}/chains/a", engine="zarr", consolidated=False)
    assert tree["log_lik"].sizes == {"draw": 2, "observation": 3} and tree["held_out"].values.tolist() == [[-4], [-4]]
    assert tree["params/theta"].dims == ("draw", "school") and tree["params/odd"].dims == ("draw", "odd_dim_0")
    assert tree["params/grid"].sum() == 4


@pytest.mark.parametrize("observations", [100, 1000, 2100, 50_000, 1_000_000])
def test_a_chain_of_400_megabytes_needs_few_files(observations):
    layout = Layout.for_observations(observations, np.dtype(float)).in_shards_of(LocalBackend.shard_bytes)
    rows = range(50_000_000 // observations // layout.depth + 1)
    assert len({layout.file_name(row, column) for row in rows for column in range(layout.columns)}) <= 20


def test_a_newer_format_is_refused(store):
    fill(store, bimodal()[1])
    root = Path(store.path, "zarr.json")
    metadata = json.loads(root.read_text())
    metadata["attributes"]["streamstack"] = {"format": 4}
    root.write_text(json.dumps(metadata))
    for action in (lambda: ss.stack(store.path), lambda: store.writer("a")):
        with pytest.raises(ValueError, match=r"version 4.*upgrade streamstack"):
            action()


@pytest.mark.parametrize("version", [1, 2])
def test_a_reference_store_opens_whole_and_can_be_continued(tmp_path, version):
    store = ss.Store(shutil.copytree(REFERENCE / f"store-v{version}.zarr", tmp_path / "copy"))
    mu = np.linspace(0.5, 1.5, 60)
    assert store.verify() == [] and store.chains() == ["left", "right <b>"]
    assert np.array_equal(store.read("right <b>", "mu"), mu) and store.read("left").dtype == np.float32
    result = ss.stack(store, score="common")
    assert result.weights == pytest.approx([1 / 3, 2 / 3], abs=0.02) and np.isfinite(result.lpd_held_out)
    assert result.decision.status == "ended" and list(result.summary()) == ["mu", "pair[a]", "pair[b]"]
    store.clear_stop()
    with store.writer("left") as chain:
        chain.append(np.float32([0, 0, 0]), {"mu": 7.0, "pair": [1, 2]}, held_out=[0.0])
    assert store.read("left", "mu").tolist() == [*-mu, 7.0]


def test_the_first_release_and_this_one_take_turns_on_a_store(store, tmp_path, released):
    code = """
        import sys, numpy as np
        from streamstack_storage.store import Store
        store = Store(sys.argv[1])
        for name in ("Left.", *store.chains()[1:]):
            with store.writer(name) as chain:
                numbers = np.arange(chain.draws, chain.draws + 300) + 0.5
                chain.extend(numbers[:, None], {"Mu": numbers})
        print(store.verify(), [store.read(name, "Mu").sum().item() for name in store.chains()])
        try:
            Store(sys.argv[2]).chains()
        except ValueError as error:
            print(error)
    """
    new = fill(ss.Store(tmp_path / "new.zarr"), [np.ones((1, 1))])
    options = {"env": {**os.environ, "PYTHONPATH": str(released)}, "cwd": released}
    python(code, store.path, new.path, **options).communicate()
    for name in ("Left.", "Right"):
        with store.writer(name) as chain:
            numbers = np.arange(chain.draws, chain.draws + 300) + 0.5
            chain.extend(numbers[:, None], {"Mu": numbers})
    whole, refusal = python(code, store.path, new.path, **options).communicate()[0].splitlines()
    assert whole == f"[] {[900**2 / 2, 600**2 / 2]}" and "upgrade streamstack" in refusal
    assert np.array_equal(store.read("Left.")[:, 0], np.arange(900) + 0.5) and store.verify() == []


def test_a_chain_can_be_moved_into_a_store_of_the_other_format(old_store, tmp_path):
    new = fill(ss.Store(tmp_path / "new.zarr"), [np.ones((1, 1))])
    with old_store.writer("Left") as chain:
        chain.append([1.0])
    shutil.move(f"{old_store.path}/chains/Left", f"{new.path}/chains")
    with new.writer("Left") as chain:
        chain.append([2.0])
    assert new.read("Left").tolist() == [[1], [2]] and new.verify() == []

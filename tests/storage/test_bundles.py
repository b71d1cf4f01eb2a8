import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import zarr

import streamstack as ss
from streamstack_storage.repair import Repair
from streamstack_storage.store import files_of, store_in_memory

NAMES = ["a", "b", "c"]


def written(store, seed, observations=7, blocks=(3, 300, 1, 70)):
    rng, draws = np.random.default_rng(seed), sum(blocks)
    arrays = {
        "log_lik": rng.normal(size=(draws, 3, observations)).astype(np.float32),
        "params/mu": rng.normal(size=(draws, 3)),
        "params/z": rng.integers(9, size=(draws, 3, 5)),
        "params/L": rng.normal(size=(draws, 3, 2, 4)),
        "params/none": np.empty((draws, 3, 0)),
    }
    for end, count in zip(np.cumsum(blocks), blocks, strict=True):
        with files_of(store).open_writer("a..c", members=NAMES) as writer:
            writer.add({name: values[end - count : end] for name, values in arrays.items()})
    return arrays


@pytest.mark.parametrize("observations", [7, 5000])
@pytest.mark.parametrize("in_memory", [False, True])
def test_each_member_reads_as_a_chain_and_zarr_reads_the_whole(store, observations, in_memory):
    store = store_in_memory() if in_memory else store
    arrays = written(store, 0, observations)
    assert store.chains() == NAMES and store.verify() == []
    for name, values in arrays.items():
        for at, chain in enumerate(NAMES):
            np.testing.assert_array_equal(store.read(chain, name.removeprefix("params/")), values[:, at])
        if not in_memory:
            array = zarr.open_array(f"{store.path}/chains/a..c/{name}", mode="r")
            np.testing.assert_array_equal(array[:], values)
            assert array.metadata.dimension_names[:2] == ("draw", "chain")
    sent = pickle.loads(pickle.dumps(files_of(store).snapshot()[1].array("log_lik")))
    np.testing.assert_array_equal(sent.read(slice(250, 310), slice(3, None)), arrays["log_lik"][250:310, 1, 3:])


def test_only_a_bundle_raises_the_format_and_no_chain_is_stored_twice(store):
    def version():
        return json.loads(Path(store.path, "zarr.json").read_text())["attributes"]["streamstack"]["format"]

    store.writer("single").close()
    assert version() == 2
    written(store, 1)
    assert version() == 3
    with pytest.raises(ss.InputError, match="already has a chain b"):
        store.writer("b")
    with pytest.raises(ss.InputError, match="already has a chain single"):
        files_of(store).open_writer("d..single", members=["d", "single"])
    store.writer("single").close()


def test_damage_to_one_member_is_found_and_repaired(store):
    arrays = written(store, 2)
    layout = files_of(store).chain("a..c").record.arrays["log_lik"]
    with open(f"{store.path}/chains/a..c/log_lik/c.0.0.0", "r+b") as file:
        file.seek(layout.offset(1, 2) + 20)
        file.write(b"damage")
    Path(store.path, "zarr.json").write_text("")
    Repair(files_of(store)).carry_out()
    assert store.verify() == [] and files_of(store).version() == 3
    np.testing.assert_array_equal(store.read("c"), arrays["log_lik"][: layout.depth, 2])

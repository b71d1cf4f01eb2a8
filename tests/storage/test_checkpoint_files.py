import shutil
from pathlib import Path

import numpy as np
import pytest

import streamstack as ss
from streamstack.cli.main import main
from streamstack_storage.checkpoints import CheckpointFile
from streamstack_storage.store import files_of


def with_checkpoints(store, name="a", lengths=(100, 300, 600)):
    with files_of(store).open_writer(name) as writer:
        last = None
        for draws in lengths:
            writer.extend(-np.ones((draws - writer.draws, 2)))
            writer.flush()
            last = writer.write_checkpoint(CheckpointFile(draws, {"at": draws}, np.arange(5, dtype=np.uint8)), last)
    return files_of(store).chain(name).checkpoints


def test_the_last_two_are_kept(any_store):
    checkpoints = with_checkpoints(any_store)
    assert list(checkpoints.survey()) == [(3, 600), (2, 300)] and any_store.verify() == []
    assert checkpoints.read(3).content == {"at": 600} and checkpoints.read(3).payload.tolist() == [0, 1, 2, 3, 4]


def test_any_altered_byte_any_cut_and_another_chain_s_file_are_noticed(store):
    checkpoints = with_checkpoints(store)
    path = Path(store.path, checkpoints.key(3))
    whole, other = path.read_bytes(), Path(store.path, with_checkpoints(store, "b").key(3)).read_bytes()
    altered = [whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :] for place in range(len(whole))]
    for content in (*altered, *(whole[:length] for length in range(len(whole))), whole + b"\0", other):
        path.write_bytes(content)
        with pytest.raises(ss.CorruptStoreError, match="a checkpoint of a, is damaged"):
            checkpoints.read(3)


def test_verify_names_a_damaged_one_and_repair_moves_it_aside(store):
    checkpoints = with_checkpoints(store)
    Path(store.path, checkpoints.key(3)).write_bytes(b"")
    assert [checkpoints.key(3) in fault for fault in store.verify()] == [True]
    assert main(["repair", store.path, "--yes"]) == 0
    assert store.verify() == [] and checkpoints.numbers() == [2] and len(store.read("a")) == 600
    assert len(list(Path(store.path, "damaged").rglob("*.checkpoint"))) == 1


def test_a_repair_that_cuts_a_chain_takes_its_later_checkpoints_along(store, tmp_path):
    checkpoints = with_checkpoints(store, lengths=(300,))
    shutil.copytree(f"{store.path}/chains/a/log_lik", tmp_path / "older")
    with_checkpoints(store, lengths=(300, 600))
    shutil.copytree(tmp_path / "older", f"{store.path}/chains/a/log_lik", dirs_exist_ok=True)
    assert main(["repair", store.path, "--yes"]) == 0
    assert len(store.read("a")) == 300 and [draws for _, draws in checkpoints.survey()] == [300]

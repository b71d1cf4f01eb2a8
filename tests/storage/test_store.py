import os
import sys
import threading

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import streamstack as ss
from streamstack_storage import arrays
from streamstack_storage.backend import LocalBackend
from streamstack_storage.store import files_of
from support import python, states, wait_until


@settings(max_examples=12)
@given(st.lists(st.integers(0, 200), min_size=1, max_size=4), st.sampled_from([1, 7, 2500]), st.sampled_from("fd"))
def test_what_is_appended_is_read_back_by_us_and_by_zarr(tmp_path_factory, sizes, observations, dtype):
    store, rng = ss.Store(tmp_path_factory.mktemp("store")), np.random.default_rng(sizes)
    total = sum(sizes) + len(sizes)
    log_lik = rng.standard_normal((total, observations)).astype(dtype)
    params = {"a": rng.random(total), "b/c": rng.integers(9, size=(total, 2, 3)), "d": rng.random((total, 4)) < 0.5}
    done = 0
    for size in sizes:
        with store.writer("x") as chain:
            chain.extend(log_lik[done : done + size], {k: v[done : done + size] for k, v in params.items()})
            done += size + 1
            chain.append(log_lik[done - 1], {k: v[done - 1] for k, v in params.items()})
    for name, values in {"log_lik": log_lik, **params}.items():
        assert store.read("x", name).dtype == values.dtype and np.array_equal(store.read("x", name), values)
    group = zarr.open_group(store.path, mode="r")["chains/x"]
    assert np.array_equal(group["log_lik"][:], log_lik) and np.array_equal(group["params/b%2Fc"][:], params["b/c"])
    assert store.verify() == []


def test_readers_see_only_committed_draws(store):
    with store.writer("a", commit_seconds=1000) as chain:
        chain.append([1.0, 2.0])
        chain.flush()
        chain.append([3.0, 4.0])
        assert (chain.draws, len(store.read("a"))) == (2, 1)
    assert len(store.read("a")) == 2


def test_draws_are_committed_by_time_and_by_size(store):
    with (
        store.writer("slow", commit_seconds=0.05) as slow,
        store.writer("big", commit_seconds=1000, buffer_bytes=9000) as big,
    ):
        slow.append([1.0])
        big.append(np.zeros(1000))
        assert wait_until(lambda: [chain.record.draws for chain in files_of(store).snapshot()] == [1, 1])


def test_a_sampler_may_reuse_its_arrays_and_start_from_an_integer(store):
    log_lik = np.zeros(2)
    with store.writer("a") as chain:
        for mu in (0, 0.5):
            log_lik += 1
            chain.append(log_lik, {"mu": mu})
    assert store.read("a")[:, 0].tolist() == [1, 2] and store.read("a", "mu").tolist() == [0, 0.5]


@pytest.mark.parametrize(
    ("log_lik", "params", "message"),
    [
        (np.zeros(4), {"n": np.int64(1)}, "a: .* 4 observations, but the chain has 3"),
        (np.zeros((2, 3)), {"n": np.int64(1)}, "extend"),
        (np.zeros(3), {}, "earlier draws have"),
        (np.zeros(3), {"n": [1, 2]}, r"n has shape \(2,\)"),
        (np.zeros(3), {"n": 0.5}, "cannot hold"),
        (np.zeros(3), {"n": "one"}, "must hold numbers"),
        (np.zeros(3), [1], "must be a dict"),
    ],
)
def test_a_rejected_append_leaves_the_chain_whole(store, log_lik, params, message):
    with store.writer("a") as chain:
        chain.append(np.ones(3), {"n": np.int64(1)})
        with pytest.raises(ValueError, match=message):
            chain.append(log_lik, params)
        chain.append(np.ones(3), {"n": np.int64(2)})
    assert store.read("a", "n").tolist() == [1, 2] and store.read("a").shape == (2, 3)


def test_a_chain_that_began_without_sampler_diagnostics_goes_on_without_them(store):
    with store.writer("a") as chain:
        chain.append([0.0], {"mu": 0.0, "energy__": 5.0})
    with store.writer("a") as chain:
        chain.append([1.0], {"mu": 1.0, "energy__": 6.0, "divergent__": 0, "treedepth_hit__": 1})
        chain.extend([[2.0]], {"mu": np.float32([2]), "energy__": [7.0], "divergent__": [1]})
        with pytest.raises(ss.InputError, match="earlier draws have"):
            chain.append([3.0], {"mu": 3.0, "energy__": 8.0, "tau": 1.0})
    assert list(files_of(store).chain("a").parameters()) == ["mu", "energy__"]
    assert store.read("a", "mu").tolist() == [0, 1, 2] and store.read("a", "energy__").tolist() == [5, 6, 7]


@pytest.mark.parametrize("name", ["", "..", "../out", "/etc/x", "a/../../b", "a\\b", "a\nb", 3])
def test_a_name_cannot_lead_out_of_the_store(store, tmp_path, name):
    with pytest.raises(ValueError, match="name"):
        store.writer(name)
    assert list(tmp_path.iterdir()) == []


def test_odd_names_stay_text(store):
    names = ["<b>x</b>", ".hidden", "__x", "zarr.json", "ü" * 300, "a%20b", "a b", "chain-10", "chain-9"]
    for index, name in enumerate(names):
        with store.writer(name) as chain:
            chain.append([index])
    assert [store.read(name)[0, 0] for name in names] == list(range(len(names)))
    assert store.chains().index("chain-9") + 1 == store.chains().index("chain-10")


@pytest.mark.parametrize("content", ["notes.txt", "zarr.json"])
def test_a_folder_that_is_not_a_store_is_never_written_into(tmp_path, content):
    (tmp_path / content).write_text('{"zarr_format": 3, "node_type": "group"}')
    store = ss.Store(tmp_path)
    for action in (lambda: store.writer("a"), store.request_stop, ss.Updater(store).update, lambda: ss.watch(store)):
        with pytest.raises(ValueError, match="not a streamstack store"):
            action()
    assert os.listdir(tmp_path) == [content]


def test_an_empty_store_says_so(store):
    for action in (lambda: ss.stack(store), ss.Updater(store).update):
        with pytest.raises(ValueError, match=r"run\.zarr is empty"):
            action()
    assert not os.path.exists(store.path)


def test_a_stop_reaches_writers_and_can_be_withdrawn(store):
    with store.writer("a") as a, store.writer("b") as b:
        store.request_stop(["a"])
        wait_until(lambda: a.should_stop)
        assert not b.should_stop
        store.request_stop()
        b.record([1.0] for _ in iter(int, 1))
    assert states(store) == {"a": "stopped", "b": "stopped"}
    with pytest.warns(UserWarning, match="clear_stop"):
        store.writer("c").close()
    store.clear_stop()
    with store.writer("a") as a:
        assert not a.should_stop


def test_the_buffer_is_bounded_while_the_disk_is_slow(store, monkeypatch):
    disk, write = threading.Event(), LocalBackend.write
    with store.writer("a", buffer_bytes=80_000) as chain:
        monkeypatch.setattr(LocalBackend, "write", lambda *args, **kw: disk.wait() and write(*args, **kw))
        sampler = threading.Thread(target=lambda: [chain.append(np.zeros(1000)) for _ in range(100)])
        sampler.start()
        sampler.join(0.5)
        held = chain.draws
        disk.set()
        sampler.join()
    assert held <= 11 and len(store.read("a")) == 100


@pytest.mark.skipif(sys.platform != "linux", reason="other systems sync by other calls")
def test_data_reach_the_disk_before_the_record_that_counts_them(store, monkeypatch):
    events, fsync, replace = [], os.fsync, os.replace
    with store.writer("a") as chain:
        monkeypatch.setattr(os, "fsync", lambda fd: events.append(("sync", os.fstat(fd).st_ino)) or fsync(fd))
        monkeypatch.setattr(os, "replace", lambda a, b: events.append(("move", os.stat(a).st_ino)) or replace(a, b))
        chain.append([1.0])
        chain.flush()
        inode = {p: os.stat(f"{store.path}/chains/a/{p}").st_ino for p in ("log_lik/c.0.0", "log_lik", "zarr.json", "")}
        order = [
            ("sync", "log_lik/c.0.0"),
            ("sync", "log_lik"),
            ("sync", "zarr.json"),
            ("move", "zarr.json"),
        ]
        positions = [events.index((action, inode[path])) for action, path in order]
        assert positions == sorted(positions) and events[-1] == ("sync", inode[""])


def test_a_process_that_only_writes_loads_neither_numba_nor_dask(store):
    code = """
        import sys, streamstack as ss
        chain = ss.Store(sys.argv[1]).writer("a")
        chain.append([1.0])
        print(chain.should_stop, {"numba", "dask", "scipy"} & set(sys.modules))
    """
    assert python(code, store.path).communicate()[0] == "False set()\n"
    assert len(store.read("a")) == 1  # committed at exit, without a with block


@pytest.mark.parametrize("options", [{"dims": ["a"]}, {"coords": {"a": 3}}, {"commit_seconds": 0}])
def test_bad_writer_options_leave_no_chain(store, options):
    with pytest.raises(ss.InputError, match=next(iter(options))):
        store.writer("a", **options)
    assert store.chains() == []


def test_reused_buffers_overwrite_no_waiting_draw(store):
    draws = np.random.default_rng(0).standard_normal((400, 20_000))
    with store.writer("a", commit_seconds=0.001) as chain:
        for number, draw in enumerate(draws):
            chain.append(draw, {"number": float(number)})
            if number % 97 == 0:
                chain.flush()
    assert np.array_equal(store.read("a"), draws) and store.read("a", "number").tolist() == list(range(400))


def test_a_large_block_is_read_on_several_threads_and_its_first_fault_is_named(store, monkeypatch):
    monkeypatch.setattr(arrays, "_LARGE_BLOCK_BYTES", 1)
    log_lik = np.random.default_rng(0).standard_normal((450, 2500))
    with store.writer("a") as chain:
        chain.extend(log_lik)
    array = files_of(store).chain("a").array("log_lik")
    for draws, columns in [(slice(0, 450), slice(0, 2500)), (slice(70, 449), slice(3, 2100)), (slice(5, 6), slice(9))]:
        assert np.array_equal(array.read(draws, columns), log_lik[draws, columns])
    with open(f"{store.path}/{array.key(0)}", "r+b") as file:
        for row in (6, 3):
            file.seek(array.layout.offset(row, 0) + 100)
            file.write(b"damage")
    with pytest.raises(ss.CorruptStoreError, match="draws 192 to 255"):
        array.read()

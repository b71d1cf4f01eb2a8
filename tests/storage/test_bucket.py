"""Stores in a bucket, on an S3 server that runs on loopback."""

import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import streamstack as ss
from streamstack.cli.main import main
from streamstack_storage import locks, pace
from streamstack_storage.checkpoints import CheckpointFile
from streamstack_storage.store import files_of
from support import assert_same_result, bimodal, fill, states, wait_until

s3_server = pytest.importorskip("s3_server", reason="moto is not installed")


@pytest.fixture(scope="module")
def running_server():
    server = s3_server.S3Server()
    with pytest.MonkeyPatch.context() as patch:
        for name, value in server.environment.items():
            patch.setenv(name, value)
        yield server
    server.stop()


@pytest.fixture
def server(running_server):
    yield running_server
    running_server.interfere = None


@pytest.fixture
def bucket(server):
    """Botocore's own retries are off, so that each failure reaches the store's."""
    return ss.Store(*server.new_store(config_kwargs={"retries": {"total_max_attempts": 1}}))


def test_a_store_in_a_bucket(bucket, reads, capsys):
    mu, log_lik = (values[1:3] for values in bimodal(draws=300))
    ss.Updater(fill(bucket, log_lik[:, :60], mu=mu[:, :60])).update()
    fill(bucket, log_lik[:, 60:], mu=mu[:, 60:])
    reads.clear()
    assert_same_result(ss.Updater(bucket).update(), ss.stack(log_lik))
    assert set(reads) == {(60, 300)}
    sent_to_worker = pickle.loads(pickle.dumps(files_of(bucket).chain("chain-1").array("params/mu")))
    assert np.array_equal(sent_to_worker.values(), mu[1])
    assert main(["verify", bucket.path]) == 0 and "2 chains, 600 draws" in capsys.readouterr().out
    backend, key = files_of(bucket).backend, "chains/chain-1/log_lik/c.0.0"
    backend.write(key, backend.read(key)[: 260 * 60 * 8])
    with pytest.raises(ss.CorruptStoreError, match="chain-1, log_lik, draws 256 to 299"):
        bucket.read("chain-1")
    assert main(["repair", bucket.path, "--yes"]) == 0 and bucket.verify() == []
    assert np.array_equal(bucket.read("chain-1"), log_lik[1, :256])


def test_a_store_that_was_uploaded_can_be_continued_and_repaired(any_store, bucket):
    log_lik, backend = bimodal(draws=300)[1][:1], files_of(bucket).backend
    for path in Path(fill(any_store, log_lik[:, :100]).path).rglob("*"):
        if path.is_file():
            backend.write(path.relative_to(any_store.path).as_posix(), path.read_bytes())
    assert np.array_equal(fill(bucket, log_lik[:, 100:]).read("chain-0"), log_lik[0])
    backend.remove("chains/chain-0/log_lik/zarr.json")
    backend.remove("chains/chain-0/zarr.json")
    assert main(["repair", bucket.path, "--yes"]) == 0 and bucket.chains() == []
    assert "c.0.0" in backend.list(f"damaged/{backend.list('damaged')[0]}/chains/chain-0/log_lik")


def test_a_bucket_keeps_the_last_two_checkpoints(bucket):
    with files_of(bucket).open_writer("a") as writer:
        for number in range(3):
            writer.write_checkpoint(CheckpointFile(0, {}, np.full(3, number, np.uint8)), keep=number)
    checkpoints = files_of(bucket).chain("a").checkpoints
    assert [checkpoints.read(number).payload[0] for number in checkpoints.numbers()] == [2, 1] and not bucket.verify()


def test_a_bucket_has_one_writer_a_chain_and_passes_on_a_stop(bucket):
    with bucket.writer("a") as chain:
        with pytest.raises(ss.StoreBusyError, match=str(os.getpid())):
            bucket.writer("a")
        bucket.request_stop()
        assert chain.should_stop and states(bucket) == {"a": "running"}
    assert not locks.is_held(files_of(bucket).backend, "chain-a")


def test_a_conditional_write_that_meets_a_conflict_is_sent_again(bucket, server, caplog):
    refusals = [s3_server.refusal(409, "ConditionalRequestConflict")] * 2
    server.interfere = lambda request, _: refusals.pop() if refusals and "If-None-Match" in request.headers else None
    assert files_of(bucket).backend.create("key", b"ours") and not refusals and not caplog.text


def test_a_conditional_write_that_meets_its_own_first_attempt_has_won(server):
    lost = []

    def lose_the_answer(request, serve):
        if "If-None-Match" in request.headers and not lost:
            lost.append(serve())
            return s3_server.refusal(500, "InternalError")

    store, server.interfere = ss.Store(*server.new_store()), lose_the_answer
    with store.writer("a"):
        assert lost[0].status_code == 200 and files_of(store).backend.list("locks/chain-a.lease") == ["1"]


def test_a_conditional_write_that_comes_second_has_lost(bucket, server):
    backend = files_of(bucket).backend
    assert backend.create("key", b"theirs") and not backend.create("key", b"ours")
    # s3fs knows a 412 only by a field that this answer lacks.
    server.interfere = lambda request, _: request.method == "PUT" and s3_server.refusal(412, "PreconditionFailed")
    assert not backend.create("key", b"ours") and backend.read("key") == b"theirs"


def test_a_botocore_that_drops_the_condition_is_refused(bucket, monkeypatch):
    monkeypatch.setattr("botocore.__version__", "1.34.162")
    with pytest.raises(ss.InputError, match=r"botocore 1\.34\.162 cannot make the conditional writes"):
        bucket.writer("a")


def test_chains_and_their_monitor_outlive_an_outage(bucket, server, caplog):
    log_lik = bimodal()[1][0]
    with ThreadPoolExecutor() as pool:
        with bucket.writer("a", commit_seconds=0.01) as chain:
            watching = pool.submit(ss.watch, pickle.loads(pickle.dumps(bucket)), interval=0.01)
            wait_until(files_of(bucket).control.latest_decision)
            server.interfere = lambda *_: s3_server.refusal(503, "ServiceUnavailable")
            try:
                chain.record(log_lik)
                wait_until(lambda: "cannot commit a" in caplog.text and "cannot read" in caplog.text)
            finally:
                server.interfere = None
        assert watching.result().draws.tolist() == [200]
    assert np.array_equal(bucket.read("a"), log_lik)


def test_a_lease_is_not_taken_to_have_run_out_during_an_outage(bucket, server, monkeypatch):
    with bucket.writer("a"), monkeypatch.context() as later:
        later.setattr(locks.time, "time", lambda now=time.time: now() + 100)
        assert states(bucket) == {"a": "dead"}
        refusals = [s3_server.refusal(500, "InternalError")]
        server.interfere = lambda *_: refusals.pop() if refusals else None
        assert states(bucket) == {"a": "running"}


@pytest.mark.parametrize(("status", "code"), [(503, "ServiceUnavailable"), (403, "AccessDenied")])
def test_a_bucket_that_never_answered_is_not_waited_for(bucket, server, status, code):
    server.interfere = lambda *_: s3_server.refusal(status, code)
    with pytest.raises(OSError, match=code):
        bucket.chains()


def test_a_long_run_makes_few_requests(bucket, server, monkeypatch):
    clock, now = [0.0], time.monotonic
    with monkeypatch.context() as simulated:
        simulated.setattr(pace, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
        rhythm = pace.Pace(files_of(bucket).backend)
        periods = sum(rhythm.is_due() for clock[0] in np.arange(0, 3600, 0.1))
    with bucket.writer("a") as chain:
        for _ in range(2):
            monkeypatch.setattr(time, "monotonic", lambda skip=clock[0]: now() + skip)
            clock[0] += 100
            server.requests.clear()
            chain.record([([1.0], {"mu": 0.0, "sigma": 1.0})])
            chain.flush()
        assert periods < 200 and server.requests.total() <= 11 + 2  # the lease may be renewed meanwhile


def test_a_monitor_keeps_its_bundle_in_a_bucket_and_a_cluster_scores_it(bucket, threads):
    mu, log_lik = bimodal(draws=300)
    for block in (slice(0, 70), slice(70, 300)):
        with ss.Monitor(store=bucket, client=threads, discard=0) as monitor:
            monitor.extend(log_lik[:, block], {"mu": mu[:, block]})
    assert_same_result(monitor.result(), ss.stack(log_lik))
    assert bucket.verify() == [] and np.array_equal(bucket.read("chain-2", "mu"), mu[2])

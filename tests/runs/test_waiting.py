from streamstack.runs.progress import Seed
from streamstack.runs.waiting import WaitingChains
from streamstack_storage.store import files_of


def grow(store, name):
    with files_of(store).open_writer(name) as writer:
        writer.append([1.0])
        writer.end("stopped")


def test_only_the_chain_that_kills_its_worker_is_given_up(store):
    waiting, running, given_up = WaitingChains(store), {"a", "killer", "b"}, []
    for _ in range(10):
        if "killer" in running:  # before any of them gets further
            given_up += [name for name in sorted(running) if not waiting.add_after_death(name, Seed(1, 0))]
            running.clear()
        for name in running:
            grow(store, name)
        running = {name for name in running if len(store.read(name)) < 2}
        running |= {name for name, _ in waiting.take_due(2, running)}
    assert given_up == ["killer"] and not waiting.seeds and [len(store.read(name)) for name in "ab"] == [2, 2]

"""Take an adapter's chain through checkpoints, without a run around it."""

import numpy as np

from streamstack.runs.agreement import condensed, other_densities
from streamstack.runs.packing import Unpacker
from streamstack.runs.progress import Checkpoint, Progress, Seed

SEED = Seed(5, 1)


def saved(progress):
    file = progress.checkpoint()
    unpacker = Unpacker(file.payload)
    return Checkpoint(1, unpacker.state(file.content["state"]), **unpacker.state(file.content["chain"]))


def draws_of(sampler, steps, cuts=()):
    """The draws of so many steps, and a last checkpoint. After each step in `cuts`, the chain is started anew."""
    progress, blocks = Progress.from_seed(sampler, "a", SEED), []
    for step in range(1, steps + 1):
        assert progress.step()
        if block := progress.take(10**6):
            blocks.append({name: values.copy() for name, values in block.items()})
        if step in cuts:
            checkpoint = saved(progress)
            progress.close()
            progress = Progress.from_checkpoint(sampler, "a", SEED, checkpoint)
    last = saved(progress)
    progress.close()
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}, last


def assert_cuts_change_nothing(sampler, steps, cuts):
    whole, (cut, last) = draws_of(sampler, steps)[0], draws_of(sampler, steps, cuts)
    assert whole.keys() == cut.keys() and np.ptp(whole["log_lik"][:, 0]) > 0
    for name in whole:
        np.testing.assert_array_equal(cut[name], whole[name], err_msg=name)
    return last


def change(sampler, checkpoint):
    assert checkpoint.densities
    now = condensed(sampler.densities(SEED.generator(), checkpoint.state), sampler)
    return other_densities(now, checkpoint.densities, "it")

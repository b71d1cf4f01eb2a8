"""Run one chain as a job of a batch queue."""

import os
import sys
from collections.abc import Callable
from typing import Any

from streamstack_storage.store import Store, as_store, files_of

from ..runs.chain_task import CHECKPOINT_SECONDS
from ..runs.single_chain import run_single_chain
from ..stats import checks
from .options import suggests_options

_ENDINGS = {
    "stopped": "It has been told to stop. If you want more draws, run `streamstack stop --clear` first.",
    "ended": "Its sampler can give no more.",
    "out_of_draws": "That is its budget.",
    "out_of_time": "The time has run out; run this job again to go on.",
    "interrupted": "It was interrupted; run this job again to go on.",
}


@suggests_options
def run_chain(
    sampler: Callable[..., Any],
    store: Store | str | os.PathLike[str],
    index: int,
    *,
    seed: int | None = None,
    max_draws: int | None = None,
    max_seconds: float | None = None,
    checkpoint_seconds: float = CHECKPOINT_SECONDS,
) -> str:
    """Run one chain in this process, until a monitor or a budget stops it.

    It is safe to repeat: a later call goes on from the chain's checkpoint, and stores no draw twice. Ctrl-C, SIGTERM
    and SIGUSR1 save the chain and return.

    Parameters
    ----------
    sampler : callable
        As in `run`.
    store : Store or path
    index : int
        The chain is called `chain-INDEX`, and has the random stream that `run` gives the chain of that name.
    seed : int, optional
        The seed of the whole run, which is the same in all jobs.
    max_draws : int, optional
        The chain's greatest length, with the draws of earlier calls.
    max_seconds : float, optional
        The budget of wall time for this call.
    checkpoint_seconds : float
        The longest time between two checkpoints.

    Returns
    -------
    str
        Why it returned. After "out_of_time" and "interrupted", the job should be run again. After "stopped" (by a
        monitor or on request), "out_of_draws" and "ended" (the sampler gave no more), it is done.

    Examples
    --------
    >>> import numpy as np, streamstack as ss
    >>> def sampler(rng):
    ...     while True:
    ...         yield rng.normal(-1, 0.1, 20)
    >>> ss.run_chain(sampler, "jobs.zarr", 0, seed=1, max_draws=100)
    'out_of_draws'
    """
    store, index = as_store(store), checks.whole_number(index, "index", 0)
    status = run_single_chain(
        sampler,
        store,
        index,
        None if seed is None else checks.whole_number(seed, "seed", 0),
        None if max_draws is None else checks.whole_number(max_draws, "max_draws", 1),
        None if max_seconds is None else checks.number(max_seconds, "max_seconds", above=0),
        checks.number(checkpoint_seconds, "checkpoint_seconds", above=0),
    )
    stored = files_of(store).chain(f"chain-{index}")
    print(f"chain-{index} has {stored.record.draws if stored else 0} draws. {_ENDINGS[status]}", file=sys.stderr)
    return status

"""Monitor chains while they run."""

import glob
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from streamstack_storage.store import Store, as_store

from ..chains.matrices import digest
from ..chains.settings import Settings
from ..errors import InputError
from ..monitor.interrupts import termination_as_interrupt
from ..monitor.job_queue import JobQueue
from ..monitor.loop import MonitorLoop, Update
from ..monitor.policy import Policy, left_open
from ..monitor.source import ChainSource
from ..monitor.verdicts import remembered_policy
from ..readers import load
from ..report.terminal import LiveView
from ..result.result import Result
from ..runs.chain_task import CHECKPOINT_SECONDS
from ..runs.launchers import DaskLauncher
from ..samplers.on_demand import with_log_lik_of
from ..text.console import in_notebook, is_interactive
from .options import settings_in, suggests_options

Location = Store | str | os.PathLike[str]
OnUpdate = Callable[[Result], None] | None


def _monitor(
    store: Store,
    policy: Policy | None,
    feeder: ChainSource,
    client: Any,
    interval: float,
    on_update: OnUpdate,
    progress: bool | None,
    settings: Settings,
    queue: JobQueue | None = None,
) -> Result:
    view = LiveView(sys.stderr) if progress or (progress is None and is_interactive(sys.stderr)) else None

    def show(update: Update) -> None:
        if view:
            view.show(update)
        if on_update and update.result:
            on_update(update.result)

    result = None
    try:
        result = MonitorLoop(
            store, policy, feeder, client, interval, show if view or on_update else None, settings, queue
        ).run()
    finally:
        if view:
            view.close(result)
    if result.decision.status == "interrupted" and not (view and in_notebook(sys.stderr)):
        print(result, file=sys.stderr)
    return result


def watched_store(source: Any, store: Location | None, settings: Settings) -> tuple[Store, ChainSource]:
    """The store to watch, and what feeds it. Files are copied into a store beside them."""
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources or not all(isinstance(item, Store) or load.is_path(item) for item in sources):
        raise InputError("watch takes a store, or the paths or patterns of CSV files; stack takes finished arrays")
    given = [os.path.expanduser(item) for item in sources if load.is_path(item)]
    patterns = list(map(os.path.abspath, given))
    if len(sources) == 1 and (load.store_in(sources[0]) or not _names_files(given[0])):
        if store is not None:
            raise InputError("store= (--store) is for the copy of watched files, but the source is a store itself")
        return as_store(sources[0]), ChainSource()
    if len(patterns) < len(sources) or any(map(os.path.isdir, patterns)):
        raise InputError("watch takes one store, or any number of CSV files")
    from ..readers.follow import Follower

    variables = settings.log_lik, settings.held_out
    hidden = store is None
    if store is None:
        folder = os.path.dirname(patterns[0])
        while not os.path.isdir(folder):
            folder = os.path.dirname(folder)
        store = f"{folder}/.streamstack-{digest(*patterns, repr(variables))}.zarr"
    here = glob.escape(os.getcwd())  # its own name is no pattern
    patterns = [os.path.abspath(item) if os.path.exists(item) else os.path.join(here, item) for item in given]
    return as_store(store), Follower(as_store(store), patterns, *variables, mirror=hidden)


def _names_files(path: str) -> bool:
    return os.path.isfile(path) or path.endswith((".csv", ".tsv", ".txt", ".gz")) or any(c in path for c in "*?")


@suggests_options
def watch(
    source: Location | Sequence[str | os.PathLike[str]],
    policy: Policy | None = None,
    *,
    store: Location | None = None,
    expect: int | None = None,
    submit: str | Sequence[str] | None = None,
    client: Any = None,
    interval: float = 1.0,
    on_update: OnUpdate = None,
    method: str = Settings.method,
    score: str = Settings.score,
    prior: float | str = Settings.prior,
    min_draws: int | None = Settings.min_draws,
    discard: int | str = "auto",
    axes: Any = Settings.axes,
    log_lik: Any = Settings.log_lik,
    held_out: Any = Settings.held_out,
    criterion: str = Settings.criterion,
    cluster: bool = Settings.cluster,
    groups: ArrayLike | None = Settings.groups,
    observation_weights: ArrayLike | None = Settings.observation_weights,
    r_eff: ArrayLike | str = Settings.r_eff,
    log_mass: Any = Settings.log_mass,
    correct: bool = Settings.correct,
    seed: int = Settings.seed,
    subsample: int | str | None = Settings.subsample,
    relabel: Any = Settings.relabel,
    memory: int | str = Settings.memory,
    progress: bool | None = None,
) -> Result:
    """Follow chains that others run, until the policy stops them or they end.

    Ctrl-C returns the result so far, and leaves the chains running.

    Parameters
    ----------
    source : Store, path, or patterns
        A store, or the CSV files that Stan is writing.
    policy : Policy, optional
        When to stop.
    store : Store or path, optional
        Where the files' draws are copied to. By default it is a hidden folder beside them.
    expect : int, optional
        Wait for this many chains, since some may still be in a batch queue, and for those of `run_chain` that are
        between two jobs.
    submit : str or list of str, optional
        A command such as "sbatch job.sh {index}". It is run, without a shell, once for each chain that the monitor
        wants, and those chains are waited for.
    client : distributed.Client, optional
    interval : float
        Seconds between updates. Slow updates come less often, which leaves the processor to the chains.
    on_update : callable, optional
        It is called with the result of each update.
    discard : int or "auto"
        By default each chain's burn-in is found and left out. A number leaves out that many draws of every chain.
    progress : bool, optional
        Show the live view, as is the default on a terminal or in a notebook. The other arguments are those of `stack`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np, streamstack as ss
    >>> for seed in (1, 2):
    ...     with ss.Store("watched.zarr").writer(f"chain-{seed}") as chain:
    ...         chain.extend(np.random.default_rng(seed).normal(-1, 0.1, (400, 20)))
    >>> ss.watch("watched.zarr").decision.converged
    True
    """
    settings = settings_in(locals(), without=("progress",))
    watched, feeder = watched_store(source, store, settings)
    queue, policy = JobQueue(watched, expect, submit), remembered_policy(watched) if policy is None else policy
    return _monitor(watched, policy, feeder, client, interval, on_update, progress, settings, queue)


@suggests_options
def run(
    sampler: Callable[..., Any],
    store: Location,
    policy: Policy | None = None,
    seed: int | None = None,
    client: Any = None,
    *,
    workers: int | None = None,
    restart: bool = False,
    checkpoint_seconds: float = CHECKPOINT_SECONDS,
    interval: float = 1.0,
    on_update: OnUpdate = None,
    method: str = Settings.method,
    score: str = Settings.score,
    prior: float | str = Settings.prior,
    min_draws: int | None = Settings.min_draws,
    discard: int | str = "auto",
    axes: Any = Settings.axes,
    log_lik: Any = Settings.log_lik,
    held_out: Any = Settings.held_out,
    criterion: str = Settings.criterion,
    cluster: bool = Settings.cluster,
    groups: ArrayLike | None = Settings.groups,
    observation_weights: ArrayLike | None = Settings.observation_weights,
    r_eff: ArrayLike | str = Settings.r_eff,
    log_mass: Any = Settings.log_mass,
    correct: bool = Settings.correct,
    subsample: int | str | None = Settings.subsample,
    relabel: Any = Settings.relabel,
    memory: int | str = Settings.memory,
    progress: bool | None = None,
) -> Result:
    """Start, add and stop chains as the monitor says, and return their stack.

    Ctrl-C, SIGTERM and SIGUSR1 return the result so far. Running again on the same store carries on.

    Parameters
    ----------
    sampler : callable
        `sampler(rng)` is one chain. It yields `(log_lik, params)` or `(log_lik, params, held_out)` for each draw,
        where `log_lik` has shape (observation,) and `params` is a dict; or it yields a `Block` of draws.
        `sampler(rng, state)` keeps all that it needs in the dict `state`, which is saved in checkpoints and given back
        to a later run. It may yield None for a warm-up step.
    store : Store or path
    policy : Policy, optional
        When to stop.
    seed : int, optional
        Seeds the chains. A `subsample` is the one that `stack` takes at its default seed.
    client : distributed.Client, optional
        Where the chains run.
    workers : int, optional
        Without a client, the number of local processes. By default there is one for each core.
    restart : bool
        Start afresh, as is needed after a change of data or model. The old store is kept, as `run.old-1.zarr`.
    checkpoint_seconds : float
        The longest time between two checkpoints of a chain, and so the most work that a kill can waste.
    interval, on_update, discard, progress
        As in `watch`. The other arguments are those of `stack`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np, streamstack as ss
    >>> y = np.linspace(-2, 2, 100)
    >>> def sampler(rng):
    ...     while True:
    ...         mu = rng.normal(0, 0.1)
    ...         yield -0.5 * (y - mu) ** 2 - 0.919, {"mu": mu}
    >>> ss.run(sampler, "run.zarr", seed=1, workers=1).decision.converged
    True
    """
    settings, store = settings_in(locals(), without=("progress", "seed")), as_store(store)
    settings = with_log_lik_of(sampler, settings)
    policy = remembered_policy(store) if policy is None and not restart else policy
    launcher = DaskLauncher(sampler, store, seed, client, workers, settings.cuts.fixed, restart, checkpoint_seconds)
    if own := left_open(policy, launcher.policy_defaults):
        policy = replace(policy or Policy(), **own)
        settings = replace(settings, min_draws=settings.min_draws or own.get("min_draws"))
    with termination_as_interrupt():
        return _monitor(store, policy, launcher, None, interval, on_update, progress, settings)


@suggests_options
def follow_nutpie(
    sampler: Any,
    store: Location,
    policy: Policy | None = None,
    *,
    model: Any = None,
    log_lik: str | Sequence[str] | None = None,
    interval: float = 1.0,
    on_update: OnUpdate = None,
    method: str = Settings.method,
    score: str = Settings.score,
    prior: float | str = Settings.prior,
    min_draws: int | None = Settings.min_draws,
    discard: int | str = "auto",
    axes: Any = Settings.axes,
    held_out: Any = Settings.held_out,
    criterion: str = Settings.criterion,
    cluster: bool = Settings.cluster,
    groups: ArrayLike | None = Settings.groups,
    observation_weights: ArrayLike | None = Settings.observation_weights,
    r_eff: ArrayLike | str = Settings.r_eff,
    log_mass: Any = Settings.log_mass,
    correct: bool = Settings.correct,
    seed: int = Settings.seed,
    subsample: int | str | None = Settings.subsample,
    relabel: Any = Settings.relabel,
    memory: int | str = Settings.memory,
    progress: bool | None = None,
) -> Result:
    """Watch a running nutpie sampler, and abort it once no chain needs more draws.

    Parameters
    ----------
    sampler
        What `nutpie.sample(..., blocking=False)` returned.
    store : Store or path
        Where its draws are copied to.
    policy : Policy, optional
    model : pymc.Model, optional
        The model that the log-likelihood is computed from.
    log_lik : str or list of str, optional
        The variables that hold the log-likelihood. By default these are the model's observed variables, or without a
        model the variable "log_lik". The other arguments are those of `watch`.

    Returns
    -------
    Result
    """
    settings, store = settings_in(locals(), without=("progress", "log_lik")), as_store(store)
    from ..samplers.nutpie import NutpieFeed

    feeder = NutpieFeed(sampler, store, model, log_lik, interval)
    return _monitor(store, policy, feeder, None, interval, on_update, progress, settings)

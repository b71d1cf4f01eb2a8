"""Stack draws that are there already."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from streamstack_storage.store import files_of

from ..chains.settings import Settings
from ..monitor.verdicts import cuts_for, result_of, scoring_floor
from ..readers import load
from ..result.result import Result
from ..text.compiling import announce_compilation
from ..text.console import is_interactive
from ..text.table import Table
from ..updater.cache import Cache
from ..updater.stacker import Stacker
from .options import settings_in, suggests_options


@suggests_options
def stack(
    source: Any,
    method: str = Settings.method,
    score: str = Settings.score,
    *,
    params: Any = None,
    client: Any = None,
    prior: float | str = Settings.prior,
    min_draws: int | None = Settings.min_draws,
    discard: int | str | None = Settings.discard,
    axes: Any = Settings.axes,
    roles: Mapping[str, str] | None = Settings.roles,
    chains: int | Sequence[int] | None = Settings.chains,
    failed_draws: str = Settings.failed_draws,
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
    progress: bool = Settings.progress,
) -> Result:
    """Weight chains by their leave-one-out predictions. Nothing is written.

    Parameters
    ----------
    source
        A (chain, draw, observation) array of log-likelihoods, a list or dict of (draw, observation) arrays,
        a Store, one or more paths or patterns, or an ArviZ object.
    method : str
        "stacking", or one of its rivals.
    score : {"fair", "common", "all"}
        "fair" groups the chains into modes, so that none gains from being slow or stuck. The other two are the
        paper's plain stacking of single chains, scored on a common number of draws, or each on all of its own.
    params : dict or list, optional
        Parameters for a source that has none: a dict of (chain, draw, ...) arrays, or one dict for each chain.
    client : distributed.Client, optional
        Where the scores are computed. Local threads by default.
    prior : float or "cv"
        The weights' Dirichlet prior, 1 or more. "cv" chooses it by cross-validation.
    min_draws : int, optional
        Shorter chains get weight 0. The default is 50, or the minimum that a store's monitor last used.
    discard : int or "auto", optional
        How many of each chain's first draws to leave out. "auto" finds each chain's burn-in. By default none are
        left out, except those that a store's monitor last left out.
    axes : str or sequence of str, optional
        The order of the axes of arrays that do not name them, such as "draw,chain,observation" for arrays from R.
    roles : dict, optional
        What a column, variable or dimension is, where its name does not say: "observation", "chain", "draw",
        "repeats", "parameter" or "ignore". A column of an unnamed array is named by its position.
    chains : int or sequence of int, optional
        How many equally long chains a matrix holds, one after another; or their lengths.
    failed_draws : {"auto", "drop", "keep"}
        "auto" leaves out draws whose log-likelihood is NaN or 0 throughout, and "drop" also those with any NaN.
    log_lik, held_out : str, list of str or OnDemand, optional
        The variables that hold the log-likelihood of the training data, and of held-out data. `held_out` may
        also be a (chain, draw, held-out observation) array.
    criterion : {"auto", "loo", "held-out"}
        What the weights are fitted to. "auto" is leave-one-out wherever that applies.
    cluster : bool
        Pool the draws of chains that mix, and stack the pools.
    groups : (observation,) array, optional
        A label for each observation, to leave one group out at a time.
    observation_weights : (observation,) array, optional
        How many times each observation, or group, counts.
    r_eff : float, (observation,) array or "auto"
        Effective draws for each draw.
    log_mass : (chain,) array or dict, optional
        Each chain's log posterior mass, for `method="bma"`.
    correct : bool
        Correct approximations toward the posterior by importance sampling.
    seed : int
        Seeds "pseudo-bma+", "cv", `subsample` and `Result.validate`.
    subsample : int or "auto", optional
        Score only a random sample of this many observations, or groups. "auto" grows the sample until the weights
        are precise. `lpd_loo` is still for the whole data, and `Result.subsample` gives the errors.
    relabel : list of str or dict, optional
        The parameters whose components are to agree between draws, or a dict of the arguments of `Result.relabel`.
    memory : int or str
        Working memory, in bytes or as in "500MB".
    progress : bool
        Show progress on standard error.

    Returns
    -------
    Result

    Examples
    --------
    Two thirds of the data lie at +10, and each chain is stuck at one of the two modes.

    >>> import numpy as np, streamstack as ss
    >>> y = np.resize([-10, 10, 10], 90)
    >>> mu = np.random.default_rng(0).normal([[-10], [10]], 0.1, (2, 400))
    >>> log_lik = -np.log(np.pi * (1 + (y - mu[..., None]) ** 2))
    >>> ss.stack(log_lik, params={"mu": mu}).weights.round(2)
    array([0.33, 0.67])
    """
    return _stack(source, settings_in(locals()), params, client)


def _stack(source: Any, settings: Settings, params: Any, client: Any) -> Result:
    if settings.progress or is_interactive(sys.stderr):
        announce_compilation()
    chains, settings = load.load_run(source, settings, params)
    store = load.store_in(source)
    if store is None:
        return result_of(Stacker(settings, client).stack(chains))
    stacker = Stacker(settings, client, Cache(files_of(store).backend, writable=False))
    found = stacker.stack(chains, scoring_floor(store, settings), cuts=cuts_for(store, settings))
    return result_of(found, store, with_history=True)


@suggests_options
def compare(
    source: Any,
    *,
    params: Any = None,
    client: Any = None,
    method: str = Settings.method,
    score: str = Settings.score,
    prior: float | str = Settings.prior,
    min_draws: int | None = Settings.min_draws,
    discard: int | str | None = Settings.discard,
    axes: Any = Settings.axes,
    roles: Mapping[str, str] | None = Settings.roles,
    chains: int | Sequence[int] | None = Settings.chains,
    failed_draws: str = Settings.failed_draws,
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
    progress: bool = Settings.progress,
) -> Table:
    """Score every weighting method that applies to this source, on held-out data where there is some.

    Parameters
    ----------
    source
        As in `stack`, like every other argument.

    Returns
    -------
    Table
        A row for each method: its scores, its ESS and its (chain,) `weights`.

    Examples
    --------
    >>> import numpy as np, streamstack as ss
    >>> log_lik = np.random.default_rng(0).normal(-1, 0.1, (4, 100, 20))
    >>> ss.compare(log_lik)["uniform"]["weights"]
    array([0.25, 0.25, 0.25, 0.25])
    """
    return _stack(source, settings_in(locals()), params, client).compare()

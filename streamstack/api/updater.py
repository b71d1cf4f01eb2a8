"""Stack a growing store again and again."""

import os
from typing import Any

from numpy.typing import ArrayLike

from streamstack_storage.store import Store, as_store, files_of

from ..chains.settings import Settings
from ..monitor.verdicts import cuts_for, result_of, scoring_floor
from ..result.result import Result, stack_of
from ..updater.store_updater import StoreUpdater
from .options import settings_in, suggests_options


class Updater:
    """Stacks a growing store, and reads only the new draws at each update.

    Parameters
    ----------
    store : Store or path
    client : distributed.Client, optional
        Its workers read the store themselves. The other arguments are those of `stack`.

    Examples
    --------
    >>> import numpy as np, streamstack as ss
    >>> store = ss.Store("growing.zarr")
    >>> with store.writer("first") as chain:
    ...     chain.extend(np.random.default_rng(0).normal(-1, 0.1, (100, 20)))
    >>> ss.Updater(store).update().draws
    array([100])
    """

    @suggests_options
    def __init__(
        self,
        store: "Store | str | os.PathLike[str]",
        client: Any = None,
        *,
        method: str = Settings.method,
        score: str = Settings.score,
        prior: float | str = Settings.prior,
        min_draws: int | None = Settings.min_draws,
        discard: int | str | None = Settings.discard,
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
        progress: bool = Settings.progress,
    ) -> None:
        self._store, self._settings = as_store(store), settings_in(locals())
        self._updater = StoreUpdater(self._store, self._settings, client)
        self._last: tuple[Result, object] | None = None

    def update(self) -> Result:
        """The result on all committed draws."""
        floor, cuts = scoring_floor(self._store, self._settings), cuts_for(self._store, self._settings)
        stack = self._updater.update(files_of(self._store).snapshot(), floor, cuts=cuts)
        decision = files_of(self._store).standing_decision()
        if self._last is None or stack_of(self._last[0]) is not stack or self._last[1] != decision:
            self._last = result_of(stack, self._store), decision
        return self._last[0]

"""The monitor as an object, for a loop of the user's own."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from numpy.typing import ArrayLike

from streamstack_storage.chain import PARAMETER, POINTWISE
from streamstack_storage.draws import Arrays, named_arrays
from streamstack_storage.labels import plain_labels
from streamstack_storage.store import Store, as_store, store_in_memory

from ..chains.matrices import ArrayMatrix
from ..chains.settings import Settings
from ..errors import InputError
from ..monitor.blocks import BLOCK
from ..monitor.driven import DrivenMonitor
from ..monitor.policy import Policy
from ..readers.axes import USUAL, stated_order
from ..readers.checks.order import chains_hold_draws
from ..result.decision import Decision
from ..result.result import Result
from .options import settings_in, suggests_options

_SWAPPED = (
    "The block is read as (chain, draw, observation), but its first axis behaves like draws, as in the output of "
    'jax.lax.scan. If so, give the monitor axes="draw,chain,observation"; axes="chain,draw,observation" ends this '
    "warning."
)


class Monitor:
    """Judges the draws of many chains as your own loop makes them. Use it in a `with` block.

    Parameters
    ----------
    policy : Policy, optional
        When to stop.
    store : Store or path, optional
        Where the draws are kept. A later monitor on the same store goes on from them. By default they stay in memory.
    client : distributed.Client, optional
        Its workers read the store themselves, so it needs one.
    dims, coords : dict, optional
        Labels of the parameters, as in ArviZ.
    axes : {"chain,draw,observation", "draw,chain,observation"}, optional
        The order of the first two axes of all arrays. The other arguments are those of `watch`.

    Examples
    --------
    >>> import numpy as np, streamstack as ss
    >>> rng, y = np.random.default_rng(0), np.linspace(-2, 2, 100)
    >>> with ss.Monitor() as monitor:
    ...     while True:
    ...         mu = rng.normal(0, 0.1, (32, 50))
    ...         if monitor.extend(-0.5 * (y - mu[..., None]) ** 2 - 0.919, {"mu": mu}).action == "stop":
    ...             break
    >>> monitor.result().decision.converged
    True
    """

    @suggests_options
    def __init__(
        self,
        policy: Policy | None = None,
        store: "Store | str | os.PathLike[str] | None" = None,
        *,
        client: Any = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Iterable[Any]] | None = None,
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
        progress: bool = Settings.progress,
    ) -> None:
        settings = replace(settings_in(locals()), axes=None)
        if (order := stated_order(axes))[2] != USUAL[2]:
            raise InputError(f"the observations must be the last axis of a block, but axes is {axes!r}")
        if client is not None and store is None:
            raise InputError("a client's workers read the draws from a store; give the monitor one, with store=")
        self._order, self._may_be_swapped = order, axes is None
        kept, labels = store_in_memory() if store is None else as_store(store), plain_labels(dims or {}, coords or {})
        self._driven = DrivenMonitor(kept, policy, client, settings, labels)

    @property
    def draws(self) -> dict[str, int]:
        """Each chain's length, with the draws that the store held before."""
        return dict(self._driven.blocks.draws)

    def extend(
        self,
        log_lik: Any,
        params: Mapping[str, Any] | None = None,
        held_out: Any = None,
        *,
        chains: Sequence[int | str] | None = None,
        superchains: Sequence[int | str] | None = None,
    ) -> Decision:
        """Add a block of draws of all running chains, as NumPy, JAX or torch arrays, and say whether to go on.

        Parameters
        ----------
        log_lik : (chain, draw, observation) array or None
        params : dict of (chain, draw, ...) arrays, optional
        held_out : (chain, draw, held-out observation) array, optional
        chains : list of int or str, optional
            Which chain each row is; 3 stands for "chain-3". A new name starts a chain, and a chain that is left out
            ends. By default the rows are chain-0, chain-1 and so on, so further rows are new chains.
        superchains : list of int or str, optional
            A label for each row, the same for chains that began at the same point. They are then judged by nested
            R-hat. It is read from the first block of each chain.

        Returns
        -------
        Decision
            Its `action` is "continue", "add_chains" or "stop".
        """
        arrays = self._by_draw(named_arrays(BLOCK, log_lik, params, held_out))
        if self._may_be_swapped and (values := arrays.get("log_lik")) is not None and len(values):
            self._may_be_swapped = False
            if chains_hold_draws([ArrayMatrix(chain) for chain in values.swapaxes(0, 1)]):
                self._driven.remarks += (_SWAPPED,)
                warnings.warn(_SWAPPED, stacklevel=2)
        return self._driven.extend(arrays, chains, superchains)

    def _by_draw(self, arrays: Arrays) -> Arrays:
        """As (draw, chain, ...) arrays. Further axes of a log-likelihood are flattened."""
        first, leading = next((name, values.shape[:2]) for name, values in arrays.items())
        axes, chain_axis = ", ".join(self._order[:2]), self._order.index("chain")
        for name, values in arrays.items():
            shown, is_pointwise = name.removeprefix(PARAMETER), name in POINTWISE
            if (
                values.ndim < 2 + is_pointwise
                or not values.shape[chain_axis]
                or (is_pointwise and 0 in values.shape[2:])
            ):
                wanted = f"({axes}, {'observation' if is_pointwise else '...'})"
                raise InputError(f"{shown} has shape {values.shape}, but extend takes {wanted} arrays")
            if values.shape[:2] != leading:
                raise InputError(
                    f"{shown} has shape {values.shape}, but its first two axes ({axes}) must be those of "
                    f"{first.removeprefix(PARAMETER)}, which are {leading}"
                )
            if is_pointwise and values.ndim > 3:
                arrays[name] = values.reshape(*leading, math.prod(values.shape[2:]))
        return {name: values.swapaxes(0, 1 - chain_axis) for name, values in arrays.items()}

    def result(self) -> Result:
        """The stack of all draws so far, with its verdict. It can also be asked for after the monitor is closed."""
        return self._driven.result()

    def close(self) -> None:
        """Commit the last draws, and give up the store."""
        self._driven.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

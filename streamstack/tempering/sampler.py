"""Continuous tempering as a sampler for managed runs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamstack_storage.draws import Block

from ..errors import InputError
from ..runs.generators import continued, random_state
from ..runs.probes import Probed, off_zero
from ..runs.protocol import Densities, Report, RunningChain, State
from ..samplers.adapter import COMPILING, WARMING_UP, Adapter
from ..samplers.jax_tracing import forget_changed_arrays, on_arrays
from ..stats import checks
from . import inputs, kernels
from .adaptation import adapt
from .chains import Chains
from .kernels import SEGMENT, Iterations, Jumps, Ladder
from .model import Model
from .peaks import Search
from .session import Budget, Session, as_block
from .tuning import Tuning


def _densities(model: Model, position: np.ndarray) -> Densities:
    flats = position[np.newaxis]
    log_target = model.target_and_gradient(flats)[0].astype(position.dtype)
    return {"log_lik": np.ravel(model.described(flats)[1]), "posterior": log_target}  # type: ignore[arg-type]


class _Chain(Chains, RunningChain):
    """Its whole adaptation is its first step."""

    def __init__(
        self,
        model: Model,
        budget: Budget,
        search: Search,
        rng: np.random.Generator,
        saved: State | None,
        report: Report,
    ) -> None:
        super().__init__(model, kernels.tempering, 2, continued(rng, saved["rng"]) if saved else rng)
        self._budget, self._search, self._report = budget, search, report
        self._adapted: tuple[Tuning, tuple[Ladder, Jumps]] | None = None
        if saved:
            self.count, self._last = 1, [Iterations(*saved["last"])]
            self._adapted = Tuning(**saved["tuning"]), (Ladder(*saved["ladder"]), Jumps(*saved["jumps"]))

    def _adapt(self) -> None:
        session = Session(self, self._budget, [], False)
        session.pulse = lambda: self._report(WARMING_UP, None)
        adapted = adapt(session, self._search)
        if adapted.fault:
            raise RuntimeError(
                f"the budget ended before the tempering adaptation passed: {adapted.fault}. "
                "Raise max_adaptations and max_gradients, or choose a base that is nearer to the target."
            )
        self.keep_first()
        self._adapted = adapted.tuning, adapted.tables

    def step(self) -> Block | None:
        if self._adapted is None:
            self._adapt()
            return None
        run = self.run(SEGMENT, *self._adapted)
        if not run.kept.any():
            return None
        return as_block(
            *self.model.described(run.position[run.kept]), run.log_target[run.kept], run.divergent[run.kept]
        )

    def state(self) -> State:
        assert self._adapted
        tuning, (ladder, jumps) = self._adapted
        tables = {"tuning": vars(tuning), "ladder": tuple(ladder), "jumps": tuple(jumps)}
        return {"last": tuple(self._last[0]), "rng": random_state(self.rng), **tables}

    def densities(self) -> Densities:
        return _densities(self.model, self._last[0].position)


class _Tempering(Adapter, Probed):
    state_format = "tempering"

    def __init__(self, model: Model, budget: Budget, search: Search) -> None:
        import jax

        self._model, self._budget, self._search = model, budget, search
        self._doubles = bool(jax.config.jax_enable_x64)
        self.remarks = model.remarks

    def _own_model(self) -> Model:
        """The copy holds what is compiled, so the sampler itself can still be pickled."""
        import jax

        jax.config.update("jax_enable_x64", self._doubles)
        self.refresh()
        return replace(self._model)

    def refresh(self) -> None:
        forget_changed_arrays(self._model)

    def own_settings(self) -> dict[str, Any]:
        return {"jax_enable_x64": self._doubles}

    def probe_point(self, rng: np.random.Generator) -> np.ndarray:
        return off_zero(self._model.start, rng)

    def density_function(self) -> Callable[[Any], Densities]:
        return on_arrays(self._model.log_lik_and_target, self._doubles)

    def start(self, rng: np.random.Generator, state: State | None, report: Report) -> RunningChain:
        report(COMPILING, None)
        return _Chain(self._own_model(), self._budget, self._search, rng, state, report)

    def densities(self, rng: np.random.Generator, state: State) -> Densities:
        return _densities(self._own_model(), Iterations(*state["last"]).position)


def tempering_sampler(
    log_target: Callable[..., Any],
    log_base: Callable[[Any], Any] | None = None,
    *,
    init: Any = None,
    model_args: Sequence[Any] | None = None,
    model_kwargs: Mapping[str, Any] | None = None,
    log_lik: Callable[[Any], Any] | str | Sequence[str] | None = None,
    searches: int | None = None,
    starts: Any = None,
    max_adaptations: int = 10,
    max_gradients: int = 2_500_000,
) -> _Tempering:
    """A sampler whose every chain adapts its own tempering, and then yields draws of the whole target.

    A chain fails, with the reason, if its adaptation does not pass within the budgets.

    Parameters
    ----------
    log_target, log_base, init, model_args, model_kwargs, log_lik, searches, starts
        As in `continuous_tempering`. A run scores its chains, so a log density needs `log_lik`.
    max_adaptations, max_gradients : int
        The budgets of one chain's adaptation.

    Returns
    -------
    sampler
        For `run`, or for `ChainWriter.record`.
    """
    # A session spends half of its budget on adapting.
    budget = Budget(1, max_adaptations, 2 * checks.whole_number(max_gradients, "max_gradients", 1))
    if log_lik is None and model_args is None and model_kwargs is None:
        raise InputError("tempering_sampler needs log_lik, a function that gives each observation's log-likelihood")
    model = inputs.model_of({"log_target": log_target, "log_base": log_base}, init, log_lik, model_args, model_kwargs)
    return _Tempering(model, budget, inputs.search_of(model, searches, starts))

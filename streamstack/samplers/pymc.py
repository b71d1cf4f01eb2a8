"""PyMC: a sampler for `run`. Each process compiles the model once, and its chains take turns with the result."""

import contextlib
import inspect
import io
import pickle
import threading
import types
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import cloudpickle
import numpy as np

from streamstack_storage.store import Store

from ..chains.chain import LOG_DENSITY
from ..errors import InputError, require
from ..runs.probes import Probed, off_zero
from ..runs.protocol import Densities, Report, RunningChain, State
from ..runs.reruns import KnowsItsModel
from ..stats import checks
from .adapter import COMPILING, StepCounter, simple_options, warned
from .on_demand import MayStoreParametersOnly, Selection
from .pymc_model import DrawFunction, Likelihood, model_labels, model_or_context, step_diagnostics
from .pymc_posterior import PymcPosterior
from .pymc_rerun import check_model
from .pymc_selection import pymc_selection
from .pymc_steps import restore_step, step_state

# PyTensor does not compile safely in two threads at once.
_COMPILING = threading.Lock()
# A step is told its number of draws, which a managed chain does not know.
_OPEN_ENDED = 1_000_000
_MODELS_KEPT = 4
_COMPILED: dict[str, "_Compiled"] = {}


def _completed(given: Any, model: Any, nuts_options: dict[str, Any]) -> Any:
    """One step of all free variables: those that the user's steps leave out get their own, as in `pm.sample`."""
    pm = require("pymc", "pymc")
    steps = list(given) if isinstance(given, list | tuple) else [given]
    covered = {variable.name for step in steps for variable in step.vars}
    left = [variable for variable in model.free_RVs if model.rvs_to_values[variable].name not in covered]
    gibbs = {pm.Bernoulli: pm.BinaryGibbsMetropolis, pm.Categorical: pm.CategoricalGibbsMetropolis}
    for variable in (variable for variable in left if not variable.dtype.startswith("float")):
        method = next((step for kind, step in gibbs.items() if isinstance(variable.owner.op, kind)), pm.Metropolis)
        steps.append(method([variable]))
    if continuous := [variable for variable in left if variable.dtype.startswith("float")]:
        steps.append(pm.NUTS(continuous, **nuts_options))
    return steps[0] if len(steps) == 1 else pm.step_methods.CompoundStep(steps)


def _copy_of(step: Any) -> Any:
    """A step with tuning of its own, which shares the original's model and compiled functions."""
    from pytensor.compile import Function
    from pytensor.graph import Variable

    kinds = (Function, Variable, require("pymc", "pymc").Model, types.FunctionType)
    shared: list[Any] = []

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if not isinstance(value, kinds):
                return None
            shared.append(value)
            return len(shared) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return shared[index]

    # Steps are made to be pickled, since that is how `pm.sample` sends them to its processes.
    Writer(buffer := io.BytesIO()).dump(step)
    return Reader(io.BytesIO(buffer.getvalue())).load()


@contextlib.contextmanager
def _reusing_gradient(model: Any, compiled: "_Compiled") -> Iterator[None]:
    """`pm.init_nuts` asks the model for a gradient, and has no argument that would take one."""
    compile_gradient = model.logp_dlogp_function

    def once(*args: Any, **kwargs: Any) -> Any:
        compiled.gradient = compiled.gradient or compile_gradient(*args, **kwargs)
        return compiled.gradient

    model.logp_dlogp_function = once
    try:
        yield
    finally:
        del model.logp_dlogp_function


class _Compiled:
    def __init__(self, draw: DrawFunction) -> None:
        self.draw = draw
        # The first chain makes one of these: the gradient where NUTS samples all variables, and otherwise the step.
        self.step = self.gradient = None
        # A compiled function keeps its inputs and outputs in itself, so it serves one chain at a time.
        self.in_use = threading.Lock()
        # Chains that warmed up side by side would all give their first draws late.
        self.warming_up = threading.Lock()

    def densities(self, point: dict[str, np.ndarray]) -> Densities:
        with self.in_use:
            log_lik, params = self.draw(point)
            return {"log_lik": log_lik, "posterior": np.array(params[LOG_DENSITY])}


class _Chain(RunningChain):
    def __init__(
        self,
        sampler: "_Sampler",
        compiled: _Compiled,
        point: Any,
        step: Any,
        counter: StepCounter,
        turn: contextlib.ExitStack,
    ) -> None:
        """Closing `turn` lets the next chain warm up."""
        self._sampler = sampler
        self._compiled, self._point, self._step, self._counter, self._turn = compiled, point, step, counter, turn

    def step(self) -> tuple[np.ndarray | None, dict[str, np.ndarray]] | None:
        with self._compiled.in_use:
            self._point, stats = self._step.step(self._point)
            if not self._counter.warm_up_left:
                log_lik, params = self._compiled.draw(self._point, lean=not self._sampler.stores_log_lik)
                return self._sampler.stored(log_lik, params | step_diagnostics(stats))
        self._counter.count_warm_up()
        if not self._counter.warm_up_left:
            self._step.stop_tuning()
            self._turn.close()
        return None

    def state(self) -> State:
        return {"point": dict(self._point), "step": step_state(self._step), **self._counter.state()}

    def densities(self) -> Densities:
        return self._compiled.densities(self._point)

    def close(self) -> None:
        self._turn.close()


class _Sampler(MayStoreParametersOnly, KnowsItsModel, Probed):
    # As under `pm.sample`. Importing PyMC anew can take longer than a warm-up.
    runs_in_forks = True
    state_format = "pymc"

    def __init__(
        self, model: Any, likelihood: Likelihood, tune: int, init: Any, step: Any, options: dict[str, Any]
    ) -> None:
        self._model, self._likelihood, self._tune = model, likelihood, tune
        self._init, self._step, self._options = init, step, options
        self.remarks = likelihood.remarks
        self.refresh()

    def __getstate__(self) -> dict[str, Any]:
        # A run pickles its sampler once. Before the next run, `pm.set_data` may have changed the model.
        return {**vars(self), "_token": uuid.uuid4().hex}

    def check_store(self, store: Store) -> str | None:
        return check_model(store, self._model, self._likelihood, "chain", restarts=True)

    def refresh(self) -> None:
        self._token = uuid.uuid4().hex
        self.dims, self.coords = model_labels(self._model)

    def probe_point(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        with _COMPILING:
            return {name: off_zero(values, rng) for name, values in self._model.initial_point(0).items()}

    def density_function(self) -> Callable[[Any], Densities]:
        with _COMPILING, self._model:
            return self._compiled().densities

    def _compiled(self) -> _Compiled:
        if self._token not in _COMPILED:
            _COMPILED[self._token] = _Compiled(DrawFunction(self._model, self._likelihood))
            if len(_COMPILED) > _MODELS_KEPT:
                del _COMPILED[next(iter(_COMPILED))]
        return _COMPILED[self._token]

    def _start(self, compiled: _Compiled, start: Any, seed: int) -> tuple[Any, Any]:
        """A chain's first point, and its own step method."""
        pm = require("pymc", "pymc")
        if self._step or self._model.discrete_value_vars:
            compiled.step = compiled.step or _completed(self._step() if self._step else [], self._model, self._options)
            first_point = pm.initial_point.make_initial_point_fn(model=self._model, overrides=start, jitter_rvs=set())
            return first_point(seed), _copy_of(compiled.step)
        quiet = {"quiet": True} if "quiet" in inspect.signature(pm.init_nuts).parameters else {}
        with _reusing_gradient(self._model, compiled):
            points, step = pm.init_nuts(
                init="jitter+adapt_diag", random_seed=seed, initvals=start, progressbar=False, **quiet | self._options
            )
        return points[0], step

    def start(self, rng: np.random.Generator, state: State | None, report: Report) -> RunningChain:
        start = self._init(rng) if self._init else None
        seed, counter = int(rng.integers(2**30)), StepCounter(self._tune, state, report)
        report(COMPILING, None)
        with _COMPILING, self._model:
            compiled = self._compiled()
        with contextlib.ExitStack() as turn:
            if counter.warm_up_left:
                if compiled.warming_up.locked():
                    counter.count_warm_up(0)
                turn.enter_context(compiled.warming_up)
            with _COMPILING, compiled.in_use, self._model:
                point, step = self._start(compiled, start, seed)
            if hasattr(step, "setup_chain"):  # PyMC 6
                step.setup_chain(rng, self._tune, _OPEN_ENDED)
            else:
                step.set_rng(rng)
            if not counter.warm_up_left:  # before any state is restored, since some methods then drop a part of theirs
                step.stop_tuning()
            if state:
                restore_step(step, state["step"])
            return _Chain(self, compiled, state["point"] if state else point, step, counter, turn.pop_all())

    def posterior(self) -> PymcPosterior:
        with _COMPILING, self._model:
            return PymcPosterior(self._model, self._likelihood)

    def selection(self) -> Selection:
        self.refresh()
        point = self.probe_point(np.random.default_rng(0))
        with _COMPILING:
            with self._model, (compiled := self._compiled()).in_use:
                whole, params = compiled.draw(point)
            return pymc_selection(self._model, self._likelihood, whole, params)

    def settings(self) -> dict[str, Any]:
        return {"tune": self._tune, **simple_options(self._options)}

    def densities(self, rng: np.random.Generator, state: State) -> Densities:
        if odd := sorted({variable.name for variable in self._model.value_vars} ^ state["point"].keys()):
            raise InputError(f"only one of the two has the variable {odd[0]}")
        return self.density_function()(state["point"])


def pymc_sampler(
    model: Any = None,
    *,
    tune: int = 1000,
    init: Callable[[np.random.Generator], Mapping[str, Any]] | None = None,
    step: Callable[[], Any] | None = None,
    log_lik: str | Sequence[str] | None = None,
    store_log_lik: bool = True,
    **nuts_options: Any,
) -> _Sampler:
    """A sampler from a PyMC model.

    Parameters
    ----------
    model : pymc.Model, optional
        By default, the model in context.
    tune : int
        Warm-up draws.
    init : callable, optional
        `init(rng)` gives a dict of a chain's starting values.
    step : callable, optional
        `step()` makes a step method other than NUTS.
    log_lik : str or list of str, optional
        The observed variables, potentials and deterministics whose terms are the (observation,) log-likelihood. By
        default these are all the observed variables.
    store_log_lik : bool
        If False, draws hold parameters only. `run` then computes the log-likelihood on demand, and the sampler's
        `on_demand()` gives the same function for other calls.
    **nuts_options
        They go to `pymc.NUTS`.

    Returns
    -------
    sampler
        For `run`, or for `ChainWriter.record`.
    """
    model = model_or_context(model)
    likelihood = Likelihood.of(model, log_lik)
    warned(likelihood.remarks)
    sampler = _Sampler(model, likelihood, checks.whole_number(tune, "tune", 0), init, step, nuts_options)
    sampler.set_storing(store_log_lik)
    return sampler

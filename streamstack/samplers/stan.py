"""CmdStan's NUTS. One call warms a chain up, and each later one goes on from its last draw, step size and metric."""

import contextlib
import functools
import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from streamstack_storage.draws import Block

from ..errors import InputError
from ..runs.fingerprints import file_digest
from ..runs.processes import last_printed
from ..runs.protocol import Densities, Report, RunningChain, State
from ..stats import checks
from .adapter import WARMING_UP, Adapter, single_number_remarks, warned
from .stan_output import Output, Roles
from .stan_program import Data, Program, StanError, Workspace, table_lines

# Stan draws random transformed data from its seed, so that is the same in every call. Their streams differ by `id`.
_SEED = 1
_STEP_SECONDS = 0.2
_TRIALS_OF_A_START = 5
# One draw that stays at the initial values, with the model's densities there.
_STANDSTILL = "sample num_warmup=0 num_samples=1 adapt engaged=0 algorithm=hmc engine=nuts max_depth=1 stepsize=1e-300"


@dataclass(frozen=True)
class _Options:
    warmup: int
    adapt_delta: float
    max_treedepth: int
    metric: str
    segment: int


@dataclass(frozen=True)
class _Position:
    """Where a chain stands between two calls. The texts are JSON, and None before the warm-up."""

    calls: int = 0
    point: str | None = None
    tuning: str | None = None


@functools.cache
def _shared_threads(jobs: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(jobs, "streamstack-stan")


class _Stan(Adapter):
    state_format = "stan"

    def __init__(
        self, model: Program, generator: Program | None, data: Data, init: Any, options: _Options, jobs: int | None
    ) -> None:
        self.model, self.generator, self.data, self.init = model, generator, data, init
        self.options, self.jobs = options, jobs
        self.roles = Roles([], [])

    def find_variables(self, log_lik: Any, held_out: Any) -> None:
        """From one draw, which also shows a mistake in the data before any chain starts."""
        with contextlib.closing(Workspace(self.data)) as folder:
            for trial in range(1, _TRIALS_OF_A_START + 1):
                start = self.first_values(folder, np.random.default_rng(trial))
                try:
                    _, arrays = self.draw(folder, "trial", [*_STANDSTILL.split(), start, f"id={trial}"])
                    break
                except StanError as error:
                    if trial == _TRIALS_OF_A_START or "nitializ" not in str(error):
                        raise InputError(f"the Stan model cannot be run: {error}") from None
        self.roles = Roles.among(arrays, log_lik, held_out)
        shapes = {name: values.shape[1:] for name, values in self.roles.parameters(arrays).items()}
        self.dims = {name: [f"{name}_dim_{axis}" for axis in range(len(shape))] for name, shape in shapes.items()}
        self.coords = {
            dim: list(range(1, size + 1))
            for name in shapes
            for dim, size in zip(self.dims[name], shapes[name], strict=True)
        }
        others = [name for name in shapes if re.match(r"log_?lik", name)] if log_lik is None else []
        self.remarks = (
            *single_number_remarks([name for name in self.roles.log_lik if arrays[name].ndim == 1]),
            *(
                f"Only log_lik is scored, and {name} is taken for a parameter. If it holds further observations, name "
                "both with log_lik= (--log-lik); to keep it so, name log_lik alone."
                for name in others
            ),
        )

    def first_values(self, folder: Workspace, rng: np.random.Generator) -> str:
        init = self.init(rng) if callable(self.init) else self.init
        if isinstance(init, float):
            return f"init={init!r}"
        init = init if isinstance(init, Data) else Data.of(init)
        return f"init={folder.write(f'first{init.suffix}', init.content)}"

    def draw(
        self, folder: Workspace, name: str, method: list[str], refresh: int = 0
    ) -> tuple[Output, dict[str, np.ndarray]]:
        """The model's own output, and all variables. The model's values stand where the generator repeats a name."""
        lines = table_lines(folder.run(self.model, name, method, _SEED, refresh))
        generated = Output(folder.generate(self.generator, name, lines, _SEED)).arrays() if self.generator else {}
        own = (output := Output(lines)).arrays()
        return output, generated | own | {name: generated[name] for name in self.roles.names if name in generated}

    def densities_at(self, folder: Workspace, point: str | None) -> Densities:
        if point is None:
            return {}
        _, arrays = self.draw(folder, "still", [*_STANDSTILL.split(), f"init={folder.write('still.json', point)}"])
        return {"lp__": arrays["lp__"], **self.roles.pointwise(arrays)}

    def densities(self, rng: np.random.Generator, state: State) -> Densities:
        with contextlib.closing(Workspace(self.data)) as folder:
            return self.densities_at(folder, state["point"])

    def settings(self) -> dict[str, Any]:
        return asdict(self.options)

    def definition(self) -> Any:
        digests = [file_digest(program.executable) for program in (self.model, self.generator) if program]
        return digests, self.data, self.init, self.options, self.roles

    def start(self, rng: np.random.Generator, state: State | None, report: Report) -> RunningChain:
        return _Chain(self, rng, _Position(**state or {}), report)


class _Chain(RunningChain):
    """Stan is called in a thread, so that a step is short and a stop is seen at once."""

    def __init__(self, sampler: _Stan, rng: np.random.Generator, position: _Position, report: Report) -> None:
        self._sampler, self._rng, self._position, self._report = sampler, rng, position, report
        self._key, self._folder = int(rng.integers(2**63)), Workspace(sampler.data)
        self._threads = _shared_threads(sampler.jobs) if sampler.jobs else ThreadPoolExecutor(1, "streamstack-stan")
        self._call: Future[tuple[_Position, Block | None]] | None = None
        self._share_warmed: float | None = None
        self._evaluated: tuple[_Position, Densities] = _Position(), {}

    def _arguments(self, position: _Position, *nuts: str) -> list[str]:
        options = self._sampler.options
        stream = np.random.default_rng([self._key, position.calls]).integers(1, 2**31 - 1)
        kernel = ["algorithm=hmc", "engine=nuts", f"max_depth={options.max_treedepth}", f"metric={options.metric}"]
        return [*kernel, *nuts, f"id={stream}"]

    def _warm_up(self, position: _Position) -> tuple[_Position, None]:
        sampler, options = self._sampler, self._sampler.options
        method = ["sample", f"num_warmup={options.warmup}", "num_samples=1", "adapt", f"delta={options.adapt_delta!r}"]
        method += ["save_metric=1", *self._arguments(position), sampler.first_values(self._folder, self._rng)]
        output, _ = sampler.draw(self._folder, "warm-up", method, refresh=max(1, options.warmup // 50))
        with open(self._folder.path("warm-up_metric.json")) as tuning:
            return _Position(1, output.last_point(sampler.roles.names), tuning.read()), None

    def _sample(self, position: _Position) -> tuple[_Position, Block]:
        sampler, folder, options = self._sampler, self._folder, self._sampler.options
        assert position.point and position.tuning
        adapted = json.loads(position.tuning)
        tuning = [f"stepsize={adapted['stepsize']!r}"]
        if options.metric != "unit_e":  # Stan cannot read its own file, which also names the metric
            metric = json.dumps({"inv_metric": adapted["inv_metric"]})
            tuning.append(f"metric_file={folder.write('metric.json', metric)}")
        method = ["sample", "num_warmup=0", f"num_samples={options.segment}", "adapt", "engaged=0"]
        method += [*self._arguments(position, *tuning), f"init={folder.write('last.json', position.point)}"]
        output, arrays = sampler.draw(folder, "draws", method)
        moved = replace(position, calls=position.calls + 1, point=output.last_point(sampler.roles.names))
        return moved, sampler.roles.block(arrays, options.max_treedepth)

    def _report_warm_up(self) -> None:
        log = self._folder.path("warm-up.log")
        done = re.findall(r"Iteration: *(\d+) /", last_printed(log)) if os.path.exists(log) else []
        share = min(1.0, int(done[-1]) / self._sampler.options.warmup) if done else 0.0
        if share != self._share_warmed:
            self._share_warmed = share
            self._report(WARMING_UP, share)

    def step(self) -> Block | None:
        position = self._position
        if self._call is None:
            self._call = self._threads.submit(self._sample if position.calls else self._warm_up, position)
        if not wait([self._call], _STEP_SECONDS).done:
            if not position.calls:
                self._report_warm_up()
            return None
        call, self._call = self._call, None
        self._position, block = call.result()
        return block

    def state(self) -> State:
        return asdict(self._position)

    def densities(self) -> Densities:
        if self._evaluated[0] != self._position:
            self._evaluated = self._position, self._sampler.densities_at(self._folder, self._position.point)
        return self._evaluated[1]

    def close(self) -> None:
        self._folder.close()
        if self._call:
            self._call.cancel()
        if not self._sampler.jobs:
            self._threads.shutdown()


def stan_sampler(
    model: Any,
    data: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    *,
    warmup: int = 1000,
    init: float | Mapping[str, Any] | str | os.PathLike[str] | Callable[[np.random.Generator], Any] = 2.0,
    adapt_delta: float = 0.8,
    max_treedepth: int = 10,
    metric: str = "diag_e",
    log_lik: str | Sequence[str] | None = None,
    held_out: str | Sequence[str] | None = None,
    log_lik_program: Any = None,
    segment: int = 50,
    jobs: int | None = None,
) -> _Stan:
    """A sampler from a Stan model, which CmdStan compiles and samples with NUTS.

    Parameters
    ----------
    model : path or cmdstanpy.CmdStanModel
        A .stan file, or an executable that CmdStan has made of one.
    data : dict or path, optional
        The values, or a JSON or R dump file.
    warmup : int
    init : float, dict, path or callable
        A number is the radius of random starts on the unconstrained scale. A function of a random generator returns a
        dict of initial values for each chain.
    adapt_delta, max_treedepth, metric
        As in Stan. The metric is "diag_e", "dense_e" or "unit_e".
    log_lik, held_out : str or list of str, optional
        The variables that hold the pointwise log-likelihood, by default "log_lik", and that of held-out data.
    log_lik_program : path or cmdstanpy.CmdStanModel, optional
        A second program with the same data and parameters, whose generated quantities hold those variables.
    segment : int
        Draws in each call of Stan, and so between two points at which a chain can be saved.
    jobs : int, optional
        The most chains that one worker process lets Stan run at a time. By default all of them run.

    Returns
    -------
    sampler
        For `run`, `run_chain` or `ChainWriter.record`.
    """
    if checks.number(adapt_delta, "adapt_delta", above=0) >= 1:
        raise InputError(f"adapt_delta must be below 1, not {adapt_delta!r}")
    checks.choice(metric, "metric", ("diag_e", "dense_e", "unit_e"))
    options = _Options(
        checks.whole_number(warmup, "warmup", 1),
        float(adapt_delta),
        checks.whole_number(max_treedepth, "max_treedepth", 1),
        metric,
        checks.whole_number(segment, "segment", 1),
    )
    jobs = None if jobs is None else checks.whole_number(jobs, "jobs", 1)
    if isinstance(init, Mapping | str | os.PathLike):
        start: Any = Data.of(init)
    else:
        start = init if callable(init) else float(checks.number(init, "init", least=0))
    values, generator = Data.of(data), None if log_lik_program is None else Program.of(log_lik_program)
    sampler = _Stan(Program.of(model), generator, values, start, options, jobs)
    sampler.find_variables(log_lik, held_out)
    warned(sampler.remarks)
    return sampler

"""nutpie: copy a running sampler's draws into a store, and abort it when the monitor is done with it."""

import contextlib
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamstack_storage.chain import StoredChain
from streamstack_storage.store import Store, files_of
from streamstack_storage.writer import ManagedWriter

from ..errors import InputError, require
from ..monitor.source import ChainSource
from ..readers.hints import no_such_variable
from ..readers.inference_data import groups_of
from ..result.decision import Decision
from ..runs.reruns import chains_with_draws, doubt
from .adapter import warned
from .hamiltonian import diagnostics
from .pymc_model import DrawFunction, Likelihood
from .pymc_rerun import check_model

_FIRST_COPY = 1000


class NutpieFeed(ChainSource):
    def __init__(self, sampler: Any, store: Store, model: Any, log_lik: Any, interval: float) -> None:
        require("nutpie", "nutpie")
        if not hasattr(sampler, "inspect"):
            raise InputError("pass a running sampler, as nutpie.sample(..., blocking=False) returns")
        self._sampler, self._store, self._interval = sampler, store, interval
        self._draw = None
        self._remarks: list[str] = []
        if model is None:
            self._names = [log_lik or "log_lik"] if isinstance(log_lik, str | None) else list(log_lik)
            if chains_with_draws(store):
                self._remarks += warned([doubt(store, "that needs model=", restarts=False)])
        else:
            # Programs may pass this name, which is the default without a model, for a model that lacks it.
            usual = isinstance(log_lik, str) and log_lik == "log_lik" and log_lik not in model.named_vars
            likelihood = Likelihood.of(model, None if usual else log_lik)
            self._names, self._remarks = likelihood.names, list(warned(likelihood.remarks))
            self._draw = DrawFunction(model, likelihood, constrained=True)
            self._remarks += warned(filter(None, [check_model(store, model, likelihood, "chain")]))
        self._writers: list[ManagedWriter] = []
        self._taken: set[str] = set()
        self._next_look = 0.0
        self._done = False

    def begin(self, snapshot: Sequence[StoredChain], previous: Decision) -> None:
        self._taken = {chain.record.name for chain in snapshot}
        self._store.clear_stop()

    def poll(self) -> None:
        if self._done or time.monotonic() < self._next_look:
            return
        began, finished = time.monotonic(), False
        with contextlib.suppress(TimeoutError):  # a busy nutpie may raise this in place of an answer
            finished = self._sampler.is_finished
        caught_up = self._copy(groups_of(self._sampler.inspect()))
        if finished and caught_up:
            self._close()
        # Each look copies the whole trace, so looks thin out as it grows.
        self._next_look = time.monotonic() + max(self._interval, 4 * (time.monotonic() - began))

    def _copy(self, groups: dict[str, Any]) -> bool:
        """False if draws are left for the next look."""
        posterior = groups.get("posterior")
        if posterior is None or not posterior.sizes.get("draw"):
            return True
        for name in self._names:
            if self._draw is None and name not in posterior:
                raise no_such_variable("the nutpie trace", name, list(posterior.data_vars), "model=, or log_lik=")
        variables = {str(name): array for name, array in posterior.data_vars.items() if name not in self._names}
        if not self._writers:
            self._open(posterior, variables)
        stats = groups["sample_stats"]
        density = stats["logp"].values
        reported = (
            stats[name].values if name in stats else None for name in ("diverging", "maxdepth_reached", "energy")
        )
        extras = {"lp__": density, **diagnostics(*reported)}
        caught_up = True
        for index, writer in enumerate(self._writers):
            available = int(np.append(np.isnan(density[index]), True).argmax())  # chains are padded with NaN
            # A fast sampler may be far ahead of what the monitor needs, so a chain at most doubles in one look.
            length = min(available, max(_FIRST_COPY, 2 * writer.draws))
            new = slice(writer.draws, length)
            if length <= writer.draws or writer.should_stop:
                continue
            params = {name: array.values[index, new] for name, array in variables.items()}
            count = length - writer.draws
            if self._draw:
                log_lik = np.array([self._draw({k: v[row] for k, v in params.items()})[0] for row in range(count)])
            else:
                log_lik = np.hstack([posterior[name].values[index, new].reshape(count, -1) for name in self._names])
            writer.extend(log_lik, params | {name: values[index, new] for name, values in extras.items()})
            writer.flush()
            caught_up &= length == available
        return caught_up

    def _open(self, posterior: Any, variables: dict[str, Any]) -> None:
        dims = {name: array.dims[2:] for name, array in variables.items()}
        coords = {dim: posterior[dim].values for own in dims.values() for dim in own}
        names = (f"chain-{number}" for number in range(len(self._taken) + posterior.sizes["chain"]))
        for name in [name for name in names if name not in self._taken][: posterior.sizes["chain"]]:
            self._writers.append(files_of(self._store).open_writer(name))
            self._writers[-1].write_labels(dims, coords)
            self._writers[-1].add({}, {"remarks": self._remarks})

    def obey(self, decision: Decision) -> None:
        # nutpie cannot stop one chain, so it runs until none is wanted.
        if decision.action == "stop" or (self._writers and all(w.name in decision.stop_chains for w in self._writers)):
            self._abort()

    def _abort(self) -> None:
        if not self._done:
            self._sampler.abort()
            self._close("stopped")

    def _close(self, state: str = "finished") -> None:
        self._done = True
        for writer in self._writers:
            writer.end(state)

    def finish(self) -> None:
        self._close("stopped")

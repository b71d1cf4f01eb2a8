"""`streamstack demo`: the Cauchy mixture of Yao, Vehtari and Gelman (2022), section 3."""

import contextlib
import importlib
import sys
import tempfile
import threading
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..errors import InputError

_BUDGET = 20_000


def _log_lik(y: np.ndarray, mu: Any) -> np.ndarray:
    return -np.log(np.pi * (1 + (y - mu) ** 2))


def _metropolis(y: np.ndarray, held_out: np.ndarray) -> Callable[[np.random.Generator], Iterator[Any]]:
    log_lik = _log_lik

    def sampler(rng: np.random.Generator) -> Iterator[Any]:
        mu = rng.uniform(-20, 20)
        current = log_lik(y, mu)
        for sweep in range(sys.maxsize):
            for _ in range(50):  # thinned hard, so that there is time to watch
                proposal = mu + rng.normal(0, 0.5)
                proposed = log_lik(y, proposal)
                if np.log(rng.random()) < proposed.sum() - current.sum():
                    mu, current = proposal, proposed
            if sweep >= 20:
                yield current, {"mu": mu, "lp__": current.sum()}, log_lik(held_out, mu)

    return sampler


def _exact_bayes(y: np.ndarray, held_out: np.ndarray) -> tuple[float, float]:
    """By quadrature: the held-out log score, and the posterior probability that mu > 0."""
    grid = np.linspace(-20, 20, 4001)[:, None]
    log_posterior = _log_lik(y, grid).sum(axis=1)
    posterior = np.exp(log_posterior - log_posterior.max())
    posterior /= posterior.sum()
    return float(np.log(posterior @ np.exp(_log_lik(held_out, grid))).sum()), float(posterior[grid[:, 0] > 0].sum())


def _compile() -> None:
    importlib.import_module("streamstack.api.batch").stack(np.random.default_rng(0).normal(size=(2, 50, 4)))


def demo(arguments: Namespace) -> int:
    from streamstack_storage.store import Store

    from ..chains.settings import Settings
    from ..monitor.loop import MonitorLoop
    from ..monitor.policy import Policy
    from ..report.terminal import LiveView
    from ..runs.launchers import DaskLauncher
    from ..text.table import Table

    if arguments.seed < 0:
        raise InputError("the seed must not be negative")
    rng = np.random.default_rng(arguments.seed)
    y, held_out = (rng.choice([-10.0, 10.0], size) + rng.standard_cauchy(size) for size in (100, 1000))
    print(
        "Half the data lie near -10 and half near +10, but the model is a single Cauchy(mu, 1).\n"
        f"Each Metropolis chain sticks in one of two modes. Budget: {_BUDGET:,} draws a chain.\n"
        "The first run compiles the kernels, which takes a few seconds.\n",
        flush=True,
    )
    # Dask's modules import each other, which fails if two threads begin at once.
    for module in ("dask.threaded", "distributed", "streamstack.api.batch"):
        importlib.import_module(module)
    compiling = threading.Thread(target=_compile, daemon=True)
    compiling.start()  # while the worker processes start
    with contextlib.ExitStack() as cleanup:
        folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="streamstack-", ignore_cleanup_errors=True))
        store = Store(arguments.store or folder)
        if store.chains():
            raise InputError(f"{store.path} already holds chains; name a new store for the demo")
        view = LiveView(sys.stdout)
        cleanup.callback(view.close)
        launcher = DaskLauncher(_metropolis(y, held_out), store, arguments.seed, None, 2, 0)
        result = MonitorLoop(store, Policy(max_draws=_BUDGET), launcher, None, 0.4, view.show, Settings()).run()
        view.close()
        print(result)
        methods = result.compare()
        positive = np.array(
            [
                np.mean(store.read(name, "mu") > 0) if draws else 0
                for name, draws in zip(result.chains, result.draws, strict=True)
            ]
        )
    scores = {
        name: (methods[name]["lpd_held_out"], methods[name]["weights"] @ positive) for name in ("stacking", "uniform")
    }
    scores["exact Bayes"] = _exact_bayes(y, held_out)
    rows = {
        name: {"P(mu > 0)": share, "held-out lpd an observation": lpd / len(held_out)}
        for name, (lpd, share) in scores.items()
    }
    print(
        f"\nThe chains stopped at {result.draws.max()} of {_BUDGET:,} draws. On {len(held_out):,} new points "
        "(higher is better):\n"
    )
    print(Table("weights", rows, dict.fromkeys(rows["stacking"], ".3f")))
    return 130 if result.decision.status == "interrupted" else 0

"""Managed runs of quick synthetic chains in one process: through the real store and loop, or by the rule alone."""

import os
import tempfile

import numpy as np
from scipy.signal import lfilter

import streamstack as ss
from streamstack.chains.chain import Chain
from streamstack.chains.matrices import ArrayMatrix
from streamstack.chains.parameters import Values
from streamstack.chains.settings import DEFAULT_MIN_DRAWS, Settings
from streamstack.monitor import rule, verdicts, wording
from streamstack.monitor.figures import Figures
from streamstack.monitor.loop import MonitorLoop
from streamstack.monitor.source import ChainSource
from streamstack.monitor.state import Evidence, State
from streamstack.monitor.stragglers import ChainState
from streamstack.result.result import Result
from streamstack.updater.stacker import Stacker

LONGEST = 4000


def autoregressive(rng, draws, correlation):
    """A stationary standard normal series."""
    noise = rng.standard_normal(draws) * np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], noise, zi=[correlation * rng.standard_normal()])[0]


def cauchy(y, mu):
    return -np.log(np.pi * (1 + (y - mu[:, None]) ** 2))


def normal(y, mu):
    return -0.5 * (y - mu[:, None]) ** 2 - 0.5 * np.log(2 * np.pi)


class _Synthetic(ChainSource):
    managed = paced = True
    latecomer_seconds = 0.0

    def __init__(self, store, new_path, log_lik):
        self._store, self._new_path, self._log_lik = store, new_path, log_lik
        self._started, self._live = 0, {}

    def pending(self):
        return set(self._live)

    def obey(self, decision):
        for _ in range(decision.add_chains):
            name = f"chain-{self._started}"
            self._live[name] = (self._store.writer(name), self._new_path())
            self._started += 1
        for name, (writer, path) in list(self._live.items()):
            if decision.action == "stop" or name in decision.stop_chains:
                self._live.pop(name)[0].close()
            else:
                mu = path[writer.draws : decision.target_draws]
                writer.extend(self._log_lik(mu), {"mu": mu})
                writer.flush()

    def finish(self):
        for writer, _ in self._live.values():
            writer.close()


def replay(new_path, log_lik, policy=None):
    return replay_with_summary(new_path, log_lik, policy)[:2]


def replay_with_summary(new_path, log_lik, policy=None):
    """`new_path()` gives one chain's values of mu. Returns the result, each chain's last mu, and mu's summary."""
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as folder:
        store = ss.Store(folder)
        policy = policy or ss.Policy(max_draws=LONGEST)
        result = MonitorLoop(
            store, policy, _Synthetic(store, new_path, log_lik), None, 1.0, None, Settings(discard="auto")
        ).run()
        return result, np.array([store.read(name, "mu")[-1] for name in result.chains]), result.summary()["mu"]


def in_memory(new_chain, policy=None):
    """The rule alone, on chains in memory. `new_chain(number)` gives a function from a length to that many first draws,
    as the log-likelihood and a dict of parameters. Returns the result.
    """
    state = State.opening(policy or ss.Policy(), DEFAULT_MIN_DRAWS, 0.0, managed=True, paced=True)
    stacker, makers, chains = Stacker(Settings(discard="auto")), [], {}
    while True:
        figures = (
            Figures(stacker.stack(list(chains.values()), state.orders.floor, earlier=True), state.policy)
            if chains
            else None
        )
        evidence = Evidence(
            tuple(ChainState(c.name, c.draws, c.name not in state.orders.stop_chains) for c in chains.values()), figures
        )
        state, orders, verdict = rule.step(state, evidence, 0.0)
        if orders.stop_all:
            return Result(verdict.figures.stack, wording.decision_of(state), _judge=verdicts.Judge(state.policy))
        makers += [new_chain(len(makers) + more) for more in range(orders.add_chains)]
        for number, make in enumerate(makers):
            name = f"chain-{number}"
            if name not in orders.stop_chains and (name not in chains or chains[name].draws < orders.target):
                log_lik, params = make(orders.target)
                values = {key: Values.of(value) for key, value in params.items()}
                chains[name] = Chain(name, len(log_lik), ArrayMatrix(log_lik), None, values, state="running")
                chains[name].log_lik.key = name  # so that a chain which has not grown is not scored again


def modes(seed, chances, policy=None):
    """Equal shares of the data lie at each mode; a chain lands in one with these chances.

    Returns the result, and whether each mode ended up with weight.
    """
    rng = np.random.default_rng([1, seed])
    centres = 10.0 * np.arange(len(chances))
    y = np.resize(centres, 120) + rng.standard_cauchy(120)
    result, last = replay(
        lambda: rng.choice(centres, p=chances) + 0.2 * autoregressive(rng, LONGEST, 0.3),
        lambda mu: cauchy(y, mu),
        policy,
    )
    return result, np.array([result.weights[abs(last - centre) < 3].sum() > 0.05 for centre in centres])


def well_mixed(seed, correlation=0.0):
    rng = np.random.default_rng([2, seed])
    y = rng.standard_normal(100)
    return replay(lambda: y.mean() + 0.1 * autoregressive(rng, LONGEST, correlation), lambda mu: normal(y, mu))[0]


def troubled(seed, kinds=("burn-in", "drift", "slow", "stuck", "healthy"), most_draws=1600):
    """A normal mean, with each kind of chain in a random share.

    Burn-in starts 10 to 40 posterior sds out, and closes in with a time constant of 30 to 3,000 draws. Drift moves one
    sd in 30 to 1,000 draws. Slow chains have autocorrelation 0.95 to 0.999. Returns the result, and the stack's errors:
    of the mean in posterior sds, and of the sd as a ratio.
    """
    rng = np.random.default_rng([3, seed])
    y, time = rng.standard_normal(100), np.arange(LONGEST)
    shares, side = rng.dirichlet(np.full(len(kinds), 0.5)), rng.uniform()
    decay, speed, slowness = np.exp(rng.uniform(np.log([30, 30, 20]), np.log([3000, 1000, 1000])))

    def new_path():
        kind, sign = rng.choice(kinds, p=shares), 1 if rng.uniform() < side else -1
        z = autoregressive(rng, LONGEST, {"slow": 1 - 1 / slowness, "stuck": 1}.get(kind, 0.3))
        z += sign * {"burn-in": rng.uniform(10, 40) * np.exp(-time / decay), "drift": time / speed}.get(kind, 0)
        return y.mean() + 0.1 * z

    result, _, row = replay_with_summary(new_path, lambda mu: normal(y, mu), ss.Policy(max_draws=most_draws))
    return result, abs(row["mean"] - y.mean()) / 0.1, row["sd"] / 0.1

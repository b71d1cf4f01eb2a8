"""What NumPyro and BlackJAX share: chains advance in segments of one jitted scan, compiled once in each process."""

import functools
import threading
import uuid
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamstack_storage.draws import Block

from ..errors import require
from ..runs.protocol import Densities, Report, RunningChain, State, UnfitState
from ..stats import checks
from .adapter import COMPILING, Adapter, StepCounter

# NumPyro traces models through one global stack of handlers.
TRACING = threading.Lock()


@dataclass(frozen=True)
class Kernel:
    """A chain as pure functions of its `carry`, a tree of arrays. All but `start` are compiled."""

    # From a random generator to the first carry.
    start: Callable[[np.random.Generator], Any]
    # From a carry to the next, and (log_lik, params, held_out).
    step: Callable[[Any], Any]
    position: Callable[[Any], Any]
    densities: Callable[[Any], dict[str, Any]]
    # `warm_up(carry, first, last)` makes these warm-up steps. Without it, `step` tunes itself.
    warm_up: Callable[[Any, int, int], Any] | None = None


@dataclass
class _Compiled:
    kernel: Kernel
    segment: Callable[[Any], Any]
    densities: Callable[[Any], dict[str, Any]]
    warm_up: Callable[[Any, int, int], Any] | None
    # Any position, for its structure.
    example: Any = None

    def densities_at(self, position: Any) -> Densities:
        with TRACING:
            found = self.densities(position)
        return {name: np.asarray(values) for name, values in found.items()}


@functools.lru_cache(maxsize=8)
def _compiled(sampler: "SegmentedSampler") -> _Compiled:
    import jax

    jax.config.update("jax_enable_x64", sampler.doubles)
    kernel = sampler.build()
    segment = jax.jit(lambda carry: jax.lax.scan(lambda carry, _: kernel.step(carry), carry, length=sampler.segment))
    return _Compiled(kernel, segment, jax.jit(kernel.densities), kernel.warm_up and jax.jit(kernel.warm_up))


def _is_key(leaf: Any) -> bool:
    import jax

    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def arrays_of(tree: Any) -> dict[str, np.ndarray]:
    """Each leaf, under its path."""
    import jax

    return {
        jax.tree_util.keystr(path): np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
        for path, leaf in jax.tree_util.tree_leaves_with_path(tree)
    }


def tree_like(template: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The tree that `arrays_of` was given, whose structure `template` has."""
    import jax

    expected = {name: (array.shape, array.dtype) for name, array in arrays_of(template).items()}
    found = {name: (array.shape, array.dtype) for name, array in arrays.items()}
    if odd := sorted(name for name in {*expected, *found} if expected.get(name) != found.get(name)):
        raise UnfitState(f"its state differs from theirs in the presence, shape or type of {odd[0]}")

    def leaf_like(path: Any, leaf: Any) -> Any:
        array = arrays[jax.tree_util.keystr(path)]
        if _is_key(leaf):
            return jax.random.wrap_key_data(array, impl=jax.random.key_impl(leaf))
        return jax.numpy.asarray(array)

    return jax.tree_util.tree_map_with_path(leaf_like, template)


class _Chain(RunningChain):
    def __init__(self, sampler: "SegmentedSampler", rng: np.random.Generator, saved: State | None, report: Report):
        report(COMPILING, None)
        self._segment, self._counter = sampler.segment, StepCounter(sampler.warmup, saved, report)
        with TRACING:
            self._compiled = _compiled(sampler)
            self._carry = self._compiled.kernel.start(rng)
        if saved:
            self._carry = tree_like(self._carry, saved["carry"])

    def step(self) -> Block | None:
        import jax

        first, skipped = self._counter.warm_up_done, min(self._segment, self._counter.warm_up_left)
        with TRACING:
            if skipped and self._compiled.warm_up:
                self._carry, draws = self._compiled.warm_up(self._carry, first, first + skipped), None
            else:
                self._carry, draws = self._compiled.segment(self._carry)
        jax.block_until_ready(self._carry)  # or the warm-up would be queued whole, and could not be stopped
        self._counter.count_warm_up(skipped)
        if draws is None or skipped == self._segment:
            return None
        return Block(*jax.tree.map(lambda values: np.asarray(values)[skipped:], draws))

    def state(self) -> State:
        position = arrays_of(self._compiled.kernel.position(self._carry))
        return {"carry": arrays_of(self._carry), "position": position, **self._counter.state()}

    def densities(self) -> Densities:
        return self._compiled.densities_at(self._compiled.kernel.position(self._carry))


class SegmentedSampler(Adapter):
    def __init__(self, segment: int, warmup: int, extra: str) -> None:
        self.segment, self.warmup = checks.whole_number(segment, "segment", 1), warmup
        self.doubles = bool(require("jax", extra).config.jax_enable_x64)
        self._token = uuid.uuid4().hex

    # Each chain gets its own copy of the sampler; equal copies share what was compiled.
    def __hash__(self) -> int:
        return hash(self._token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SegmentedSampler) and self._token == other._token

    @abstractmethod
    def build(self) -> Kernel: ...

    def start(self, rng: np.random.Generator, state: State | None, report: Report) -> RunningChain:
        return _Chain(self, rng, state, report)

    def settings(self) -> dict[str, Any]:
        return {"warmup": self.warmup}

    def densities(self, rng: np.random.Generator, state: State) -> Densities:
        with TRACING:
            compiled = _compiled(self)
            if compiled.example is None:
                compiled.example = compiled.kernel.position(compiled.kernel.start(rng))
        return compiled.densities_at(tree_like(compiled.example, state["position"]))


def jax_key(rng: np.random.Generator) -> Any:
    import jax

    return jax.random.fold_in(jax.random.PRNGKey(int(rng.integers(2**31))), int(rng.integers(2**31)))

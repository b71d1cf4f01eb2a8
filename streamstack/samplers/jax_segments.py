"""What NumPyro and BlackJAX share: chains advance in segments of one jitted scan, compiled once in each process."""

import contextlib
import copy
import hashlib
import uuid
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from streamstack_storage.draws import Block

from ..errors import InputError, require
from ..runs.probes import Probed
from ..runs.protocol import Densities, Report, RunningChain, State, Streams, UnfitState
from ..stats import checks
from .adapter import COMPILING, StepCounter
from .jax_selection import jax_selection
from .jax_tracing import forget_changed_arrays, is_key, on_arrays, program_text, tracing
from .on_demand import MayStoreParametersOnly, Selection

KEY_KIND = "threefry2x32"  # whatever kind is the default
_MODELS_KEPT = 8
_COMPILED: dict[tuple[str, bool], "_Compiled"] = {}


@dataclass(frozen=True)
class Kernel:
    """A chain as pure functions of its `carry`, a tree of arrays. All but `start` are compiled."""

    # From a random generator to the first carry.
    start: Callable[[np.random.Generator], Any]
    # From a carry to the next, and the draw (log_lik, params, held_out) with the gradients that it took.
    step: Callable[[Any], Any]
    position: Callable[[Any], Any]
    densities: Callable[[Any], dict[str, Any]]
    # `warm_up(carry, first, last)` makes these steps, and counts their gradients. Without it, `step` tunes itself.
    warm_up: Callable[[Any, int, int], Any] | None = None
    # What a draw stores of a position.
    parameters: Callable[[Any], Any] = lambda position: position
    # The first carries of many chains, stacked. It is for libraries whose `start` is slow, and may give up with None.
    start_many: Callable[[list[np.random.Generator]], Any] = lambda rngs: None


def _vectorized(kernel: Kernel) -> Kernel:
    """The kernel of a stack of carries. Its position, by which a later run checks the model, is the first chain's."""
    import jax

    return replace(
        kernel,
        step=jax.vmap(kernel.step),
        warm_up=kernel.warm_up and jax.vmap(kernel.warm_up, (0, None, None)),
        position=lambda carries: kernel.position(jax.tree.map(lambda leaf: leaf[0], carries)),
    )


def _first_carries(kernel: Kernel, rngs: list[np.random.Generator]) -> Any:
    import jax

    if (carries := kernel.start_many(copy.deepcopy(rngs))) is not None:
        return carries
    each = [kernel.start(rng) for rng in rngs]
    arrays = list(map(arrays_of, each))  # JAX is slow to stack hundreds of its own arrays
    return jax.tree_util.tree_map_with_path(
        partial(_leaf_from, {path: np.stack([one[path] for one in arrays]) for path in arrays[0]}), each[0]
    )


class _Compiled:
    def __init__(self, kernel: Kernel, segment: int, doubles: bool) -> None:
        import jax

        self.kernel, self.doubles, self._length = kernel, doubles, segment
        self.segment = jax.jit(lambda carry: jax.lax.scan(lambda carry, _: kernel.step(carry), carry, length=segment))
        self.densities, self.warm_up = on_arrays(kernel.densities, doubles), kernel.warm_up and jax.jit(kernel.warm_up)
        self._program: bytes | None = None

    @cached_property
    def vectorized(self) -> "_Compiled":
        return _Compiled(_vectorized(self.kernel), self._length, self.doubles)

    def has_present_data(self, carry: Any) -> bool:
        """A compiled function holds the data as they were, though the user's arrays may since have changed."""
        kernel = self.kernel
        text = program_text(lambda at: (kernel.densities(at), kernel.parameters(at)), kernel.position(carry))
        program = hashlib.sha256(text.encode()).digest()
        self._program = self._program or program
        return self._program == program


def arrays_of(tree: Any) -> dict[str, np.ndarray]:
    """Each leaf, under its path."""
    import jax

    return {
        jax.tree_util.keystr(path): np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        for path, leaf in jax.tree_util.tree_leaves_with_path(tree)
    }


def tree_like(template: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The tree that `arrays_of` was given, whose structure `template` has."""
    import jax

    expected = {name: (array.shape, array.dtype) for name, array in arrays_of(template).items()}
    found = {name: (array.shape, array.dtype) for name, array in arrays.items()}
    if odd := sorted(name for name in {*expected, *found} if expected.get(name) != found.get(name)):
        raise UnfitState(f"its state differs from theirs in the presence, shape or type of {odd[0]}")
    return jax.tree_util.tree_map_with_path(partial(_leaf_from, arrays), template)


def _leaf_from(arrays: dict[str, np.ndarray], path: Any, template: Any) -> Any:
    import jax

    array = arrays[jax.tree_util.keystr(path)]
    if is_key(template):
        return jax.random.wrap_key_data(array, impl=jax.random.key_impl(template))
    return jax.numpy.asarray(array)


class _Chain(RunningChain):
    """One chain, or many as one. `start` gives the compiled functions and the first carry."""

    def __init__(self, sampler: "SegmentedSampler", start: Callable[[], Any], saved: State | None, report: Report):
        report(COMPILING, None)
        self._segment, self._counter = sampler.segment, StepCounter(sampler.warmup, saved, report)
        with sampler.tracing():
            self._compiled, self._carry = start()
            if saved:
                self._carry = tree_like(self._carry, saved["carry"])

    def step(self) -> Block | None:
        import jax

        first, skipped = self._counter.warm_up_done, min(self._segment, self._counter.warm_up_left)
        compiled = self._compiled
        with tracing(compiled.doubles):
            if skipped and compiled.warm_up:
                (self._carry, gradients), draws = compiled.warm_up(self._carry, first, first + skipped), None
            else:
                self._carry, (draws, gradients) = compiled.segment(self._carry)
        jax.block_until_ready(self._carry)  # or the warm-up would be queued whole, and could not be stopped
        self._counter.count_warm_up(skipped)
        self.cost += float(np.asarray(gradients).mean()) * (1 if draws is None else len(gradients))
        if draws is None or skipped == self._segment:
            return None
        return Block(*jax.tree.map(lambda values: np.asarray(values)[skipped:], draws))

    def state(self) -> State:
        position = arrays_of(self._compiled.kernel.position(self._carry))
        return {"carry": arrays_of(self._carry), "position": position, **self._counter.state()}

    def densities(self) -> Densities:
        return self._compiled.densities(self._compiled.kernel.position(self._carry))


class SegmentedSampler(MayStoreParametersOnly, Probed):
    # The kernel's own steps in each of `Kernel.step`.
    thin = 1

    def __init__(self, segment: int, warmup: int, extra: str) -> None:
        self.segment, self.warmup = checks.whole_number(segment, "segment", 1), warmup
        self.doubles = bool(require("jax", extra).config.jax_enable_x64)
        self._token, self._is_copy = uuid.uuid4().hex, False

    def __getstate__(self) -> dict[str, Any]:
        # A run pickles its sampler once, and its chains' copies share what is compiled. The next run's data may differ.
        return {**vars(self), "doubles": self._has_doubles(), "_token": uuid.uuid4().hex, "_is_copy": True}

    def _has_doubles(self) -> bool:
        import jax

        return self.doubles or bool(jax.config.jax_enable_x64)

    def refresh(self) -> None:
        with self.tracing():
            forget_changed_arrays(self)

    def own_settings(self) -> dict[str, Any]:
        return {"jax_enable_x64": self._has_doubles()}

    def tracing(self) -> contextlib.AbstractContextManager[None]:
        return tracing(self._has_doubles())

    def on_arrays(self, function: Callable[[Any], dict[str, Any]]) -> Callable[[Any], Densities]:
        return on_arrays(function, self._has_doubles())

    def selection_of(self, log_lik: Callable[[dict[str, Any]], Any], point: dict[str, Any]) -> Selection:
        return jax_selection(log_lik, point, self._has_doubles())

    def started(self, rng: np.random.Generator) -> tuple[_Compiled, Any]:
        """The compiled functions for the present data, and a chain's first carry. Call it while `tracing`."""
        import jax

        if not self._is_copy:
            self.refresh()
        key, unused = (self._token, self._has_doubles()), rng.bit_generator.state
        if compiled := _COMPILED.get(key):
            if compiled.has_present_data(carry := compiled.kernel.start(rng)):
                return compiled, carry
            rng.bit_generator.state = unused
            jax.clear_caches()  # any function that the user has compiled holds the old data too
        compiled = _COMPILED[key] = _Compiled(self.build(), max(1, self.segment // self.thin), key[1])
        if len(_COMPILED) > _MODELS_KEPT:
            del _COMPILED[next(iter(_COMPILED))]
        compiled.has_present_data(carry := compiled.kernel.start(rng))
        return compiled, carry

    @abstractmethod
    def build(self) -> Kernel: ...

    def start(self, rng: np.random.Generator, state: State | None, report: Report) -> RunningChain:
        return _Chain(self, partial(self.started, rng), state, report)

    def set_vectorized(self, vectorized: Any, superchain_size: Any) -> None:
        if not isinstance(vectorized, bool | np.bool_):
            raise InputError(f"vectorized must be True or False, not {vectorized!r}; Policy(min_chains=) sets how many")
        self.vectorized = bool(vectorized)
        self.superchain_size = checks.whole_number(superchain_size, "superchain_size", 1)
        if self.superchain_size > 1 and not vectorized:
            raise InputError("superchain_size needs vectorized=True")

    def _started_together(self, streams: Sequence[Streams]) -> tuple[_Compiled, Any]:
        import jax

        compiled = self.started(copy.deepcopy(streams[0][0]))[0]
        carries = _first_carries(compiled.kernel, [own for own, _ in streams])
        if self.superchain_size > 1:
            if not any(map(is_key, jax.tree.leaves(carries))):
                raise InputError("this kernel's state has no JAX key, so its chains cannot share a starting point")
            shared = _first_carries(compiled.kernel, [leader for _, leader in streams])
            carries = jax.tree.map(lambda own, leaders: own if is_key(own) else leaders, carries, shared)
        return compiled.vectorized, carries

    def start_together(self, streams: Sequence[Streams], state: State | None, report: Report) -> RunningChain:
        return _Chain(self, partial(self._started_together, streams), state, report)

    def settings(self) -> dict[str, Any]:
        return {"warmup": self.warmup}

    def densities(self, rng: np.random.Generator, state: State) -> Densities:
        with self.tracing():
            compiled, carry = self.started(rng)
            return compiled.densities(tree_like(compiled.kernel.position(carry), state["position"]))


def jax_key(rng: np.random.Generator) -> Any:
    import jax

    first = jax.random.key(int(rng.integers(2**31)), impl=KEY_KIND)
    return jax.random.fold_in(first, int(rng.integers(2**31)))

"""BlackJAX: window adaptation, and then NUTS or HMC."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..errors import InputError, require
from ..runs.probes import off_zero
from ..runs.protocol import Densities
from ..stats import checks
from .adapter import simple_options
from .blackjax_warm_up import OPTIONS, WindowAdaptation
from .hamiltonian import diagnostics, filled_tree
from .jax_posteriors import blackjax_posterior
from .jax_segments import Kernel, SegmentedSampler, jax_key
from .on_demand import Selection


def named_leaves(position: Any) -> Iterator[tuple[str, Any]]:
    """A nested position, as Flax makes, gives names such as "layer.kernel"."""
    import jax

    for path, values in jax.tree_util.tree_leaves_with_path(position):
        parts = [str(getattr(key, "key", getattr(key, "name", getattr(key, "idx", key)))) for key in path]
        yield ".".join(parts) or "position", values


def _named_arguments(function: Callable[..., Any]) -> dict[str, Any]:
    """Each argument that can be given by name, with its default."""
    arguments = inspect.signature(function).parameters.values()
    return {one.name: one.default for one in arguments if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)}


def _routed(algorithm: str, options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of the warm-up, and those of the tuned kernel with their defaults."""
    import blackjax

    of_kernel = _named_arguments(getattr(blackjax, algorithm).differentiable)
    # The adaptation builds a kernel of its own, and passes what it does not know to each step of that.
    of_warm_up = {name: one for name, one in _named_arguments(blackjax.window_adaptation).items() if name in OPTIONS}
    of_warm_up |= _named_arguments(getattr(blackjax, algorithm).build_kernel())
    known = of_warm_up | of_kernel
    for name in ("step_size", "inverse_mass_matrix"):
        if name in options:
            start = f"; initial_{name} sets where it starts" if f"initial_{name}" in known else ""
            raise InputError(f"the warm-up tunes {name}, so it cannot be given{start}")
    usable = known.keys() - {"algorithm", "rng_key", "state", "logdensity_fn", "step_size", "inverse_mass_matrix"}
    if unknown := sorted(options.keys() - usable):
        raise InputError(
            f"neither blackjax.{algorithm} nor blackjax.window_adaptation has the option {unknown[0]}; "
            f"their options are {', '.join(sorted(usable))}"
        )
    chosen = {name: options.get(name, default) for name, default in of_kernel.items() if name in usable}
    if missing := [name for name, value in chosen.items() if value is inspect.Parameter.empty]:
        raise InputError(f"blackjax.{algorithm} needs the option {missing[0]}; pass it to blackjax_sampler")
    return {name: value for name, value in options.items() if name in of_warm_up}, chosen


class _BlackJax(SegmentedSampler):
    state_format = "blackjax"

    def __init__(self, functions: Any, warmup: int, algorithm: Any, options: dict[str, Any], segment: int) -> None:
        super().__init__(segment, checks.whole_number(warmup, "warmup", 1), "blackjax")
        self._functions, self._algorithm = functions, algorithm
        self._warm_up_options, self._kernel_options = _routed(algorithm, options)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "algorithm": self._algorithm, **simple_options(self._warm_up_options)}

    def _densities(self, position: Any) -> dict[str, Any]:
        import jax.numpy as jnp

        log_density, log_lik, _, held_out = self._functions
        found = {"log_lik": jnp.ravel(log_lik(position)), "posterior": log_density(position)}
        return found if held_out is None else {**found, "held_out": jnp.ravel(held_out(position))}

    def probe_point(self, rng: np.random.Generator) -> Any:
        import jax

        with self.tracing():
            return jax.tree.map(lambda values: off_zero(np.asarray(values, float), rng), self._functions[2](rng))

    def density_function(self) -> Callable[[Any], Densities]:
        return self.on_arrays(self._densities)

    def posterior(self) -> Any:
        log_density, log_lik, init, _ = self._functions
        example = init(np.random.default_rng(0))
        return blackjax_posterior(self, log_density, log_lik, example, list(dict(named_leaves(example))))

    def selection(self) -> Selection:
        import jax

        self.refresh()
        example = self.probe_point(np.random.default_rng(0))
        structure, point = jax.tree.structure(example), dict(named_leaves(example))

        def log_lik(leaves: dict[str, Any]) -> Any:
            return jax.numpy.ravel(self._functions[1](jax.tree.unflatten(structure, [leaves[name] for name in point])))

        return self.selection_of(log_lik, point)

    def build(self) -> Kernel:
        import blackjax
        import jax
        import jax.numpy as jnp

        log_density, log_lik, init, held_out = self._functions
        algorithm = getattr(blackjax, self._algorithm)
        adaptation = WindowAdaptation(algorithm, log_density, self.warmup, self._warm_up_options)

        @jax.jit
        def first_carry(key: Any, position: Any) -> Any:
            carry = key, algorithm.init(position, log_density), adaptation.first(position)
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), carry)  # no weak types

        def warm_up(carry: Any, first: Any, last: Any) -> Any:
            key, state, tuning = carry
            later, own = jax.random.split(key)
            return jnp.where(last == self.warmup, later, key), *adaptation.advance(own, state, tuning, first, last)

        def step(carry: Any) -> Any:
            key, state, tuning = carry
            key, own = jax.random.split(key)
            tuned = tuning.step_size, tuning.metric.inverse_mass_matrix
            state, info = algorithm(log_density, *tuned, **self._kernel_options).step(own, state)
            position = state.position
            params = {**dict(named_leaves(position)), "lp__": state.logdensity}
            depth = self._kernel_options.get("max_num_doublings")
            hit = None if depth is None else filled_tree(info.num_integration_steps, depth)
            params |= diagnostics(info.is_divergent, hit, info.energy)
            extra = None if held_out is None else jnp.ravel(held_out(position))
            return (key, state, tuning), (*self.stored(jnp.ravel(log_lik(position)), params), extra)

        def start(rng: np.random.Generator) -> Any:
            return first_carry(jax_key(rng), jax.tree.map(lambda values: jnp.asarray(values, float), init(rng)))

        return Kernel(start, step, lambda carry: carry[1].position, self._densities, warm_up)


def blackjax_sampler(
    log_density: Callable[[Any], Any],
    log_lik: Callable[[Any], Any],
    init: Callable[[np.random.Generator], Any],
    *,
    warmup: int = 1000,
    algorithm: str = "nuts",
    held_out: Callable[[Any], Any] | None = None,
    segment: int = 50,
    store_log_lik: bool = True,
    vectorized: bool = False,
    superchain_size: int = 1,
    **options: Any,
) -> _BlackJax:
    """A sampler that runs BlackJAX's window adaptation, and then NUTS or HMC.

    Parameters
    ----------
    log_density : callable
        The log posterior density of a position.
    log_lik, held_out : callable
        Each gives an (observation,) array for a position. `held_out` is optional.
    init : callable
        `init(rng)` gives a chain's starting position.
    warmup : int
    algorithm : {"nuts", "hmc"}
    segment : int
        Draws, or warm-up steps, in each compiled call.
    store_log_lik : bool
        If False, draws hold parameters only. `run` then computes the log-likelihood on demand, and the sampler's
        `on_demand()` gives the same function for other calls.
    vectorized : bool
        Under `run`, the chains that start together advance as one array. `Policy(min_chains=...)` sets their number.
    superchain_size : int
        So many vectorized chains share each starting point, and are judged by nested R-hat.
    **options
        Each goes to `blackjax.window_adaptation`, to the algorithm, or to both, as their signatures say.

    Returns
    -------
    sampler
        For `run`, or for `ChainWriter.record`.
    """
    require("blackjax", "blackjax")
    checks.choice(algorithm, "algorithm", ("nuts", "hmc"))
    if not callable(log_lik):
        raise InputError("log_lik must be a function of a position; if it is not to be stored, add store_log_lik=False")
    sampler = _BlackJax((log_density, log_lik, init, held_out), warmup, algorithm, options, segment)
    sampler.set_storing(store_log_lik)
    sampler.set_vectorized(vectorized, superchain_size)
    return sampler

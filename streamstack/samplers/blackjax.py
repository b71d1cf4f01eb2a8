"""BlackJAX: an optimizer if there is one, a warm-up, and then the draws."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..errors import InputError, require
from ..runs.probes import off_zero
from ..runs.protocol import Densities
from ..stats import checks
from ..updater.burn_in import HALF_IS_WARM_UP_NOTE
from .adapter import simple_options
from .blackjax_moves import ALGORITHMS, Hamiltonian, Moves
from .jax_model import JaxModel
from .jax_posteriors import blackjax_posterior
from .jax_segments import Kernel, SegmentedSampler, jax_key
from .on_demand import Selection

_THIN_WITHOUT_REJECTIONS = 50
# Under warmup="auto", the gain of the last doubling tells whether the chains still climb. A single network's chain
# wanders by tenths of a nat, so the test of drift is left to catch only the grossest.
_POLICY_OF_WARM_UP = {"drift_tolerance": 0.5, "min_draws": 100}


def named_leaves(position: Any) -> Iterator[tuple[str, Any]]:
    """A nested position, as Flax makes, gives names such as "layer.kernel"."""
    import jax

    for path, values in jax.tree_util.tree_leaves_with_path(position):
        parts = [str(getattr(key, "key", getattr(key, "name", getattr(key, "idx", key)))) for key in path]
        yield ".".join(parts) or "position", values


def _of_floats(position: Any) -> Any:
    import jax

    return jax.tree.map(lambda values: jax.numpy.asarray(values, float), position)


def _firm(tree: Any) -> Any:
    """Without weak types, which would have each function compiled twice."""
    import jax

    return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, jax.numpy.result_type(leaf)), tree)


def _optimized(optimizer: Any, moves: Moves, key: Any, climb: Any, steps: Any) -> tuple[Any, Any]:
    """The key, and the position with the optimizer's state, after so many steps up the log density."""
    import jax

    model, size = moves.model, moves.batch_size

    def step(_: Any, carry: Any) -> Any:
        (key, own), (position, state) = jax.random.split(carry[0]), carry[1]
        loss = jax.grad(lambda at: -(model.estimate(at, model.batch(own, size)) if size else model.log_density(at)))
        updates, state = optimizer.update(loss(position), state, position)
        return key, (jax.tree.map(jax.numpy.add, position, updates), state)

    return jax.lax.fori_loop(0, steps, step, (key, climb))


class _BlackJax(SegmentedSampler):
    state_format = "blackjax"

    def __init__(
        self, moves: Moves, init: Any, segment: int, thin: int, warmup: int | None, optimizer: Any, climb: int
    ) -> None:
        """`climb` counts the optimizer's steps, which come before the kernel's `warmup`. That is None if automatic."""
        super().__init__(segment, climb + (warmup or 0), "blackjax")
        self._moves, self._model, self._init, self.thin = moves, moves.model, init, thin
        self._optimizer, self._climb = optimizer, climb
        if warmup is None:
            self.choices, self.policy_defaults = {HALF_IS_WARM_UP_NOTE: True}, _POLICY_OF_WARM_UP

    def settings(self) -> dict[str, Any]:
        own = {"thin": self.thin > 1 and self.thin, "optimizer_steps": self._climb, **self.choices}
        given = {name: value for name, value in own.items() if value}
        return {
            **super().settings(),
            "algorithm": self._moves.algorithm,
            **simple_options(self._moves.options),
            **given,
        }

    def _densities(self, position: Any) -> dict[str, Any]:
        found = {"log_lik": self._model.log_lik(position), "posterior": self._model.log_density(position)}
        held_out = self._model.held_out_log_lik(position)
        return found if held_out is None else {**found, "held_out": held_out}

    def probe_point(self, rng: np.random.Generator) -> Any:
        import jax

        with self.tracing():
            return jax.tree.map(lambda values: off_zero(np.asarray(values, float), rng), self._init(rng))

    def density_function(self) -> Callable[[Any], Densities]:
        return self.on_arrays(self._densities)

    def posterior(self) -> Any:
        model, example = self._model, self._init(np.random.default_rng(0))
        return blackjax_posterior(self, model.log_density, model.log_lik, example, list(dict(named_leaves(example))))

    def selection(self) -> Selection:
        import jax

        self.refresh()
        example = self.probe_point(np.random.default_rng(0))
        structure, point = jax.tree.structure(example), dict(named_leaves(example))

        def log_lik(leaves: dict[str, Any]) -> Any:
            return self._model.log_lik(jax.tree.unflatten(structure, [leaves[name] for name in point]))

        return self.selection_of(log_lik, point)

    def build(self) -> Kernel:
        """A carry holds the key, the kernel's state and its tuning, and then the optimizer's position and state."""
        import jax
        import jax.numpy as jnp

        model, moves, optimizer, climb = self._model, copy.copy(self._moves), self._optimizer, self._climb
        moves.prepare(_of_floats(self._init(np.random.default_rng(0))), self.warmup - climb)

        def state_at(key: Any, position: Any) -> Any:
            return _firm(moves.state_at(jax.random.fold_in(key, 2), position))

        @jax.jit
        def first_carry(key: Any, position: Any) -> Any:
            climbing = [(position, optimizer.init(position))] if climb else []
            return _firm((key, state_at(key, position), moves.first_tuning(position), *climbing))

        def warm_up(carry: Any, first: Any, last: Any) -> Any:
            key, state, tuning, *climbing = carry
            climbed = jnp.minimum(last, climb) - jnp.minimum(first, climb)
            if climb:
                key, climbing[0] = _optimized(optimizer, moves, key, climbing[0], climbed)
                state = jax.lax.cond(climbed > 0, lambda: state_at(key, climbing[0][0]), lambda: state)
            first, last = jnp.maximum(first - climb, 0), jnp.maximum(last - climb, 0)
            key, state, tuning, gradients = moves.warm_up(key, state, tuning, first, last)
            return (key, state, tuning, *climbing), (climbed + gradients) * moves.gradient_cost

        def step(carry: Any) -> Any:
            def move(walk: Any, _: None) -> Any:
                key, own = jax.random.split(walk[0])
                state, tuning, reported, gradients = moves.step(own, *walk[1:])
                return (key, state, tuning), (reported, gradients)

            (key, state, tuning), (reported, gradients) = jax.lax.scan(move, carry[:3], length=self.thin)
            position = moves.position(state)
            params = {**dict(named_leaves(position)), "lp__": moves.log_density(state)}
            params |= {name: each[-1] if name == "energy__" else each.max() for name, each in reported.items()}
            draw = *self.stored(model.log_lik(position), params), model.held_out_log_lik(position)
            return (key, state, tuning, *carry[3:]), (draw, gradients.sum() * moves.gradient_cost)

        return Kernel(
            lambda rng: first_carry(jax_key(rng), _of_floats(self._init(rng))),
            step,
            lambda carry: moves.position(carry[1]),
            self._densities,
            warm_up,
        )


def _warm_up_steps(moves: Moves, warmup: Any) -> int | None:
    if not (isinstance(warmup, str) and warmup == "auto"):
        return checks.whole_number(warmup, 'warmup, unless "auto",', int(isinstance(moves, Hamiltonian)))
    if isinstance(moves, Hamiltonian):
        raise InputError(f"the window adaptation of {moves.algorithm} needs its length beforehand; give it as warmup")
    return None


def blackjax_sampler(
    log_density: Callable[[Any], Any] | None = None,
    log_lik: Callable[..., Any] | None = None,
    init: Callable[[np.random.Generator], Any] | None = None,
    *,
    log_prior: Callable[[Any], Any] | None = None,
    data: Any = None,
    warmup: int | str = 1000,
    algorithm: str = "nuts",
    optimizer: Any = None,
    optimizer_steps: int | None = None,
    thin: int | None = None,
    held_out: Any = None,
    segment: int = 50,
    store_log_lik: bool = True,
    vectorized: bool = False,
    superchain_size: int = 1,
    **options: Any,
) -> _BlackJax:
    """A sampler that runs one of BlackJAX's kernels, from a random start or from where an optimizer takes that.

    Parameters
    ----------
    log_density : callable
        The log posterior density of a position.
    log_lik, held_out : callable
        Each gives an (observation,) array for a position. `held_out` is optional.
    init : callable
        `init(rng)` gives a chain's starting position.
    log_prior, data : optional
        In place of `log_density`: the log prior density of a position, and an array, tuple or dict of arrays with a
        row for each observation. `log_lik(position, rows)` then gets some of the rows, and `held_out` may be others.
    warmup : int or "auto"
        With "auto", the monitor ends the warm-up. Its steps are stored too, the first half of each chain is left out,
        and the chains go on until doubling them gains too little for its cost. That is not for NUTS and HMC.
    algorithm : {"nuts", "hmc", "mclmc", "sgld", "sghmc", "sgnht"}
    optimizer : optax.GradientTransformation, optional
        Before the warm-up, it climbs the log density for `optimizer_steps` steps, by default 1,000.
    thin : int, optional
        Steps for each draw. The default is 1 for NUTS and HMC, and 50 for the others.
    segment : int
        Steps in each compiled call.
    store_log_lik : bool
        If False, draws hold parameters only. `run` then computes the log-likelihood on demand, and the sampler's
        `on_demand()` gives the same function for other calls.
    vectorized : bool
        Under `run`, the chains that start together advance as one array. `Policy(min_chains=...)` sets their number.
    superchain_size : int
        So many vectorized chains share each starting point, and are judged by nested R-hat.
    **options
        For NUTS and HMC, each goes to `blackjax.window_adaptation`, to the algorithm, or to both, as their signatures
        say. mclmc takes `L`, and `desired_energy_var` or `step_size`. The stochastic-gradient kernels need `step_size`
        and `batch_size`, and take `temperature` and their own options.

    Returns
    -------
    sampler
        For `run`, or for `ChainWriter.record`.
    """
    require("blackjax", "blackjax")
    checks.choice(algorithm, "algorithm", tuple(ALGORITHMS))
    moves = ALGORITHMS[algorithm](algorithm, JaxModel.of(log_density, log_prior, log_lik, held_out, data), options)
    if not callable(init):
        raise InputError("init must be a function of a random generator, which gives a starting position")
    if (optimizer, optimizer_steps) != (None, None) and not hasattr(optimizer, "update"):
        raise InputError(f"optimizer must be one of Optax, such as optax.adam(0.01), not {optimizer!r}")
    climb = checks.whole_number(1000 if optimizer_steps is None else optimizer_steps, "optimizer_steps", 0)
    usual_thin = 1 if isinstance(moves, Hamiltonian) else _THIN_WITHOUT_REJECTIONS
    thin = usual_thin if thin is None else checks.whole_number(thin, "thin", 1)
    steps = _warm_up_steps(moves, warmup)
    sampler = _BlackJax(moves, init, segment, thin, steps, optimizer, 0 if optimizer is None else climb)
    sampler.set_storing(store_log_lik)
    sampler.set_vectorized(vectorized, superchain_size)
    return sampler

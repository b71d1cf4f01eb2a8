"""BlackJAX's kernels behind one face: Hamiltonian, microcanonical Langevin, and stochastic-gradient."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from ..errors import InputError
from ..stats import checks
from .blackjax_warm_up import OPTIONS, WindowAdaptation
from .hamiltonian import diagnostics, filled_tree
from .jax_model import JaxModel

# As in BlackJAX's own tuning of mclmc: its aim, how far from that a step still tells much, and what a failed step
# leaves of the step size.
_ENERGY_VARIANCE, _TRUST, _AFTER_FAILURE = 5e-4, 1.5, 0.8
# The step size and the metric remember at least so many steps, and later this share of all, so their changes die away.
_STEP_MEMORY, _METRIC_MEMORY, _SHARE_REMEMBERED = 75, 500, 0.1
_FIRST_STEP_SIZE = 0.005
# One wild step may shrink the step size only so far, since a long memory is slow to undo that.
_MOST_EXCESS = 1e4


def _named_arguments(function: Callable[..., Any]) -> dict[str, Any]:
    """Each argument that can be given by name, with its default."""
    arguments = inspect.signature(function).parameters.values()
    return {one.name: one.default for one in arguments if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)}


class Moves(ABC):
    """Pure functions of a kernel's state and its tuning."""

    # The rows in a stochastic gradient.
    batch_size: int | None = None
    # Those that a chain cannot change on its way.
    options: dict[str, Any]

    def __init__(self, algorithm: str, model: JaxModel, options: dict[str, Any]) -> None:
        self.algorithm, self.model = algorithm, model

    @property
    def gradient_cost(self) -> float:
        """In gradients of all the data."""
        return self.batch_size / self.model.rows if self.batch_size else 1.0

    @abstractmethod
    def prepare(self, example: Any, warmup: int) -> None:
        """Call it before the rest, which it readies for the data as they now are."""

    @abstractmethod
    def state_at(self, key: Any, position: Any) -> Any: ...

    @abstractmethod
    def first_tuning(self, position: Any) -> Any: ...

    @abstractmethod
    def position(self, state: Any) -> Any: ...

    @abstractmethod
    def warm_up(self, key: Any, state: Any, tuning: Any, first: Any, last: Any) -> tuple[Any, Any, Any, Any]:
        """The key, state and tuning after the steps from `first` up to `last`, and the gradients that they took."""

    @abstractmethod
    def step(self, key: Any, state: Any, tuning: Any) -> tuple[Any, Any, dict[str, Any], Any]:
        """The next state and tuning, the kernel's diagnostics, and the gradients that it took."""

    def log_density(self, state: Any) -> Any:
        return state.logdensity


class Hamiltonian(Moves):
    def __init__(self, algorithm: str, model: JaxModel, options: dict[str, Any]) -> None:
        import blackjax

        super().__init__(algorithm, model, options)
        of_kernel = _named_arguments(getattr(blackjax, algorithm).differentiable)
        # The adaptation builds a kernel of its own, and passes what it does not know to each step of that.
        of_warm_up = {
            name: one for name, one in _named_arguments(blackjax.window_adaptation).items() if name in OPTIONS
        }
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
        self._of_kernel = {name: options.get(name, default) for name, default in of_kernel.items() if name in usable}
        if missing := [name for name, value in self._of_kernel.items() if value is inspect.Parameter.empty]:
            raise InputError(f"blackjax.{algorithm} needs the option {missing[0]}; pass it to blackjax_sampler")
        self.options = {name: value for name, value in options.items() if name in of_warm_up}

    def prepare(self, example: Any, warmup: int) -> None:
        import blackjax

        self._library, self._steps = getattr(blackjax, self.algorithm), warmup
        self._adaptation = WindowAdaptation(self._library, self.model.log_density, warmup, self.options)

    @property
    def gradient_cost(self) -> float:
        """Another integrator takes an unknown number of gradients in each of its steps."""
        return 0.0 if "integrator" in self.options else 1.0

    def state_at(self, key: Any, position: Any) -> Any:
        return self._library.init(position, self.model.log_density)

    def first_tuning(self, position: Any) -> Any:
        return self._adaptation.first(position)

    def position(self, state: Any) -> Any:
        return state.position

    def warm_up(self, key: Any, state: Any, tuning: Any, first: Any, last: Any) -> tuple[Any, Any, Any, Any]:
        import jax

        later, own = jax.random.split(key)
        return jax.numpy.where(last == self._steps, later, key), *self._adaptation.advance(
            own, state, tuning, first, last
        )

    def step(self, key: Any, state: Any, tuning: Any) -> tuple[Any, Any, dict[str, Any], Any]:
        tuned = tuning.step_size, tuning.metric.inverse_mass_matrix
        state, info = self._library(self.model.log_density, *tuned, **self._of_kernel).step(key, state)
        depth = self._of_kernel.get("max_num_doublings")
        hit = None if depth is None else filled_tree(info.num_integration_steps, depth)
        return state, tuning, diagnostics(info.is_divergent, hit, info.energy), info.num_integration_steps


class _Tuning(NamedTuple):
    step_size: Any
    # Of mclmc: its steps so far, the weight of those that the step size rests on, and each gradient's mean square.
    steps: Any = None
    evidence: Any = None
    squares: Any = None


class _Langevin(Moves):
    """A kernel without rejections. Its state holds the position as one vector, which is faster than a tree."""

    _gradients: int

    def _checked(self, options: dict[str, Any], known: list[str]) -> dict[str, Any]:
        if unknown := sorted(options.keys() - known):
            raise InputError(f"{self.algorithm} has no option {unknown[0]}; its options are {', '.join(sorted(known))}")
        for name, value in options.items():
            if name in ("batch_size", "num_integration_steps"):
                checks.whole_number(value, name, 1)
            else:
                checks.number(value, name, **{"least" if name in ("beta", "temperature") else "above": 0})
        return options

    def prepare(self, example: Any, warmup: int) -> None:
        from jax.flatten_util import ravel_pytree

        self._tree = ravel_pytree(example)[1]

    def first_tuning(self, position: Any) -> _Tuning:
        return _Tuning(float(self.options.get("step_size", _FIRST_STEP_SIZE)))

    def position(self, state: Any) -> Any:
        return self._tree(getattr(state, "position", state))

    @abstractmethod
    def _move(self, key: Any, state: Any, tuning: _Tuning) -> tuple[Any, _Tuning, dict[str, Any]]:
        """The next state, its tuning, and the diagnostics."""

    def warm_up(self, key: Any, state: Any, tuning: Any, first: Any, last: Any) -> tuple[Any, Any, Any, Any]:
        import jax

        def step(_: Any, carry: Any) -> Any:
            key, own = jax.random.split(carry[0])
            return key, *self._move(own, *carry[1:])[:2]

        return *jax.lax.fori_loop(first, last, step, (key, state, tuning)), self._gradients * (last - first)

    def step(self, key: Any, state: Any, tuning: Any) -> tuple[Any, Any, dict[str, Any], Any]:
        return *self._move(key, state, tuning), self._gradients


class Microcanonical(_Langevin):
    """Its tuning goes on after the warm-up, since a network's posterior grows stiffer long after it predicts well."""

    # Those of BlackJAX's default integrator.
    _gradients = 2

    def __init__(self, algorithm: str, model: JaxModel, options: dict[str, Any]) -> None:
        super().__init__(algorithm, model, options)
        self.options = self._checked(options, ["L", "step_size", "desired_energy_var"])
        if {"step_size", "desired_energy_var"} <= options.keys():
            raise InputError("desired_energy_var is the aim by which step_size is tuned; give one of them")

    def _log_density(self, vector: Any) -> Any:
        return self.model.log_density(self._tree(vector))

    def state_at(self, key: Any, position: Any) -> Any:
        import blackjax
        from jax.flatten_util import ravel_pytree

        if len(vector := ravel_pytree(position)[0]) < 2:
            raise InputError('mclmc needs a position of at least two numbers; use algorithm="nuts"')
        return blackjax.mclmc.init(vector, self._log_density, key)

    def first_tuning(self, position: Any) -> _Tuning:
        from jax.flatten_util import ravel_pytree

        return super().first_tuning(position)._replace(steps=0.0, evidence=0.0, squares=0 * ravel_pytree(position)[0])

    def _move(self, key: Any, state: Any, tuning: _Tuning) -> tuple[Any, _Tuning, dict[str, Any]]:
        import blackjax
        import jax
        import jax.numpy as jnp

        def rescaled(state: Any, by: Any) -> Any:
            return state._replace(position=state.position * by, logdensity_grad=state.logdensity_grad / by)

        # The inverse mass of RMSprop. That of the posterior's variances makes a network's chains unstable.
        inverse_mass = (tuning.squares + 1) ** -0.5
        scales = jnp.sqrt(inverse_mass / inverse_mass.mean())
        length = self.options.get("L") or jnp.maximum(len(scales) ** 0.5, 2 * tuning.step_size)
        kernel = blackjax.mclmc(lambda vector: self._log_density(vector * scales), length, tuning.step_size)
        moved, info = kernel.step(key, rescaled(state, 1 / scales))
        is_sound = jnp.isfinite(info.energy_change) & getattr(info, "nonans", True)
        turned = state._replace(momentum=-state.momentum)
        state = jax.tree.map(lambda new, old: jnp.where(is_sound, new, old), rescaled(moved, scales), turned)
        if "step_size" not in self.options:
            tuning = self._tuned(tuning, state.logdensity_grad, jnp.where(is_sound, info.energy_change, 0), is_sound)
        return state, tuning, diagnostics(~is_sound, None, None)

    def _tuned(self, tuning: _Tuning, gradient: Any, energy_change: Any, is_sound: Any) -> _Tuning:
        import jax.numpy as jnp

        remembered = _SHARE_REMEMBERED * tuning.steps
        aim = len(gradient) * self.options.get("desired_energy_var", _ENERGY_VARIANCE)
        excess = jnp.clip(energy_change**2 / aim, 1e-8, _MOST_EXCESS)
        weight = jnp.exp(-0.5 * (jnp.log(excess) / (6 * _TRUST)) ** 2)
        kept = tuning.evidence * (1 - 1 / jnp.maximum(_STEP_MEMORY, remembered))
        # The energy's variance grows as the sixth power of the step size.
        factor = jnp.where(is_sound, ((kept + weight * excess) / (kept + weight)) ** (-1 / 6), _AFTER_FAILURE)
        change = (jnp.minimum(gradient**2, 1e30) - tuning.squares) / jnp.maximum(_METRIC_MEMORY, remembered)
        return _Tuning(tuning.step_size * factor, tuning.steps + 1, kept + weight, tuning.squares + change)


class StochasticGradient(_Langevin):
    def __init__(self, algorithm: str, model: JaxModel, options: dict[str, Any]) -> None:
        import blackjax

        super().__init__(algorithm, model, options)
        defaults = _named_arguments(getattr(blackjax, algorithm).differentiable)
        del defaults["grad_estimator"]
        self.options = self._checked(options, ["step_size", "batch_size", "temperature", *defaults])
        if model.data is None:
            raise InputError(
                f"{algorithm} takes batches of rows, so it needs log_prior and data in place of log_density"
            )
        if missing := [name for name in ("step_size", "batch_size") if name not in options]:
            raise InputError(f"{algorithm} needs the option {missing[0]}; pass it to blackjax_sampler")
        self._of_kernel = {name: options.get(name, default) for name, default in defaults.items()}
        self.batch_size, self._gradients = options["batch_size"], self._of_kernel.get("num_integration_steps", 1)

    def _kernel(self) -> Any:
        import blackjax
        import jax

        gradient = jax.grad(lambda vector, rows: self.model.estimate(self._tree(vector), rows))
        return getattr(blackjax, self.algorithm)(gradient, **self._of_kernel)

    def state_at(self, key: Any, position: Any) -> Any:
        from jax.flatten_util import ravel_pytree

        return self._kernel().init(ravel_pytree(position)[0], key)

    def _move(self, key: Any, state: Any, tuning: _Tuning) -> tuple[Any, _Tuning, dict[str, Any]]:
        import jax

        key, other = jax.random.split(key)
        rows, temperature = self.model.batch(other, self.options["batch_size"]), self.options.get("temperature", 1.0)
        return self._kernel().step(key, state, rows, tuning.step_size, temperature), tuning, {}

    def log_density(self, state: Any) -> Any:
        return self.model.log_density(self.position(state))


ALGORITHMS: dict[str, Callable[[str, JaxModel, dict[str, Any]], Moves]] = {
    **dict.fromkeys(("nuts", "hmc"), Hamiltonian),
    "mclmc": Microcanonical,
    **dict.fromkeys(("sgld", "sghmc", "sgnht"), StochasticGradient),
}

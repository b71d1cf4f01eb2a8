"""BlackJAX's window adaptation, put together from its parts so that it can be paused between any two steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

# The options of `blackjax.window_adaptation` that are followed here, and those that change no draw.
OPTIONS = {
    *("is_mass_matrix_diagonal", "initial_inverse_mass_matrix", "imm_shrinkage_to_previous"),
    *("initial_step_size", "target_acceptance_rate", "integrator", "progress_bar", "adaptation_info_fn"),
}


class Tuning(NamedTuple):
    step_size: Any
    # The states of BlackJAX's two adaptations. The second holds the inverse mass matrix.
    averaging: Any
    metric: Any


class WindowAdaptation:
    def __init__(self, algorithm: Any, log_density: Callable[[Any], Any], steps: int, options: dict[str, Any]) -> None:
        import blackjax
        from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
        from blackjax.adaptation.step_size import dual_averaging_adaptation
        from blackjax.adaptation.window_adaptation import build_schedule

        blackjax.window_adaptation(algorithm, log_density, **options)  # it checks the options

        def given(*names: str) -> list[Any]:
            return [options[name] for name in names if name in options]

        self._log_density, self._schedule = log_density, build_schedule(steps)
        self._kernel = algorithm.build_kernel(*given("integrator"))
        self._of_kernel = {name: value for name, value in options.items() if name not in OPTIONS}
        self._first_step_size = options.get("initial_step_size", 1.0)
        self._first_metric = given("initial_inverse_mass_matrix")
        self._new_averaging, self._average, self._averaged = dual_averaging_adaptation(
            options.get("target_acceptance_rate", 0.8)
        )
        self._new_metric, self._add_to_metric, self._close_window = mass_matrix_adaptation(
            options.get("is_mass_matrix_diagonal", True), *given("imm_shrinkage_to_previous")
        )

    def first(self, position: Any) -> Tuning:
        import jax

        metric = self._new_metric(sum(leaf.size for leaf in jax.tree.leaves(position)), *self._first_metric)
        return Tuning(self._first_step_size, self._new_averaging(self._first_step_size), metric)

    def _learn(self, tuning: Tuning, index: Any, position: Any, acceptance: Any) -> Tuning:
        import jax
        import jax.numpy as jnp

        def after_window(tuning: Tuning) -> Tuning:
            averaging = self._new_averaging(self._averaged(tuning.averaging))
            return Tuning(jnp.exp(averaging.log_step_size), averaging, self._close_window(tuning.metric))

        def in_window(tuning: Tuning, is_slow: bool) -> Tuning:
            averaging = self._average(tuning.averaging, acceptance)
            metric = self._add_to_metric(tuning.metric, position) if is_slow else tuning.metric
            return Tuning(jnp.exp(averaging.log_step_size), averaging, metric)

        stage, ends_window = self._schedule[index]
        tuning = jax.lax.switch(stage, (lambda one: in_window(one, False), lambda one: in_window(one, True)), tuning)
        return jax.lax.cond(ends_window, after_window, lambda one: one, tuning)

    def advance(self, key: Any, state: Any, tuning: Tuning, first: Any, last: Any) -> tuple[Any, Tuning, Any]:
        """Make the steps from `first` up to `last`, and count their gradients. `key` is the whole warm-up's."""
        import jax
        import jax.numpy as jnp

        keys = jax.random.split(key, len(self._schedule))

        def step(index: Any, carry: tuple[Any, Tuning, Any]) -> tuple[Any, Tuning, Any]:
            state, tuning, count = carry
            tuned = tuning.step_size, tuning.metric.inverse_mass_matrix
            state, info = self._kernel(keys[index], state, self._log_density, *tuned, **self._of_kernel)
            return (
                state,
                self._learn(tuning, index, state.position, info.acceptance_rate),
                count + info.num_integration_steps,
            )

        state, tuning, count = jax.lax.fori_loop(first, last, step, (state, tuning, 0))
        step_size = jnp.where(last == len(self._schedule), self._averaged(tuning.averaging), tuning.step_size)
        return state, tuning._replace(step_size=step_size), count

"""The end of a warm-up, by its predictions of validation rows.

The warm-up is cut into windows, each as long as all before it. Evenly spaced positions of a window form an ensemble.
The warm-up ends with the first window whose ensemble does not clearly beat that of the window before.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

FIRST_WINDOW, _POSITIONS = 1000, 20
# A clear gain is above the policy's default tolerance, in nats an observation, and above so many standard errors.
_TOLERANCE, _ERRORS = 0.01, 2


class Windows(NamedTuple):
    # For each validation row, the log of the summed densities in the last window, and so far in the present one.
    earlier: Any
    present: Any
    is_warm: Any


def first_windows(rows: int) -> Windows:
    import jax.numpy as jnp

    return Windows(jnp.full(rows, -jnp.inf), jnp.full(rows, -jnp.inf), jnp.array(False))


def _is_gain(earlier: Any, later: Any) -> Any:
    """Rows that were impossible, as all are before the first window, count only by becoming possible."""
    import jax.numpy as jnp

    gains = jnp.where(jnp.isfinite(later - earlier), later - earlier, 0)
    is_clear = gains.mean() > jnp.maximum(_TOLERANCE, _ERRORS * gains.std() / len(gains) ** 0.5)
    return is_clear | (jnp.isfinite(later).sum() > jnp.isfinite(earlier).sum())


def after_step(windows: Windows, index: Any, log_lik: Callable[[], Any]) -> Windows:
    """`index` counts the steps from 0, and `log_lik()` scores the validation rows at the present position."""
    import jax
    import jax.numpy as jnp

    doublings = 32 - jax.lax.clz(jnp.int32(index // FIRST_WINDOW))
    end, length = FIRST_WINDOW << doublings, FIRST_WINDOW << jnp.maximum(doublings - 1, 0)

    def scored() -> Windows:
        sums = jnp.logaddexp(windows.present, log_lik()).astype(windows.present.dtype)
        closed = Windows(sums, jnp.full_like(sums, -jnp.inf), ~_is_gain(windows.earlier, sums))
        return jax.lax.cond(index + 1 == end, lambda: closed, lambda: windows._replace(present=sums))

    return jax.lax.cond((index + 1) % (length // _POSITIONS) == 0, scored, lambda: windows)

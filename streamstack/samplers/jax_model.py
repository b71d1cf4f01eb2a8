"""A posterior as JAX functions of a position, and the same on a part of its data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError


def _row_count(data: Any, name: str) -> int:
    import jax

    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(data)}
    if len(counts) != 1 or counts & {(), (0,)}:
        found = [np.shape(leaf) for leaf in jax.tree.leaves(data)[:4]]
        raise InputError(
            f"{name} must be an array, or a tuple or dict of arrays, with a row for each observation; it holds the "
            f"shapes {found}"
        )
    return counts.pop()[0]


@dataclass(frozen=True, eq=False)
class JaxModel:
    """With `data`, the density is the prior's, and the log-likelihood takes some rows of the data too."""

    density: Callable[[Any], Any]
    terms: Callable[..., Any]
    held_out: Any
    data: Any = None

    @classmethod
    def of(cls, log_density: Any, log_prior: Any, log_lik: Any, held_out: Any, data: Any) -> "JaxModel":
        import jax

        if not callable(log_lik):
            raise InputError(
                "log_lik must be a function of a position; if it is not to be stored, add store_log_lik=False"
            )
        given, other = (log_density, log_prior) if data is None else (log_prior, log_density)
        if not callable(given) or other is not None:
            raise InputError("give either the function log_density, or both the function log_prior and data")
        if data is None:
            if not (held_out is None or callable(held_out)):
                raise InputError("held_out must be a function of a position, unless the model is given its data")
            return cls(log_density, log_lik, held_out)
        _row_count(data, "data")
        if not (held_out is None or callable(held_out)):
            _row_count(held_out, "held_out")
            held_out = jax.tree.map(np.asarray, held_out)
        return cls(log_prior, log_lik, held_out, jax.tree.map(np.asarray, data))

    @property
    def rows(self) -> int:
        return _row_count(self.data, "data")

    def on(self, rows: Any) -> "JaxModel":
        """The model of these rows alone."""
        import jax

        return replace(self, data=jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[rows], self.data))

    def log_lik(self, position: Any) -> Any:
        import jax.numpy as jnp

        if self.data is None:
            return jnp.ravel(self.terms(position))
        terms = jnp.asarray(self.terms(position, self.data))
        if terms.size != self.rows:
            raise InputError(
                f"log_lik(position, rows) must give one value for each row, but {self.rows} rows gave shape "
                f"{terms.shape}; look for a column that was broadcast against a vector, or sum each row's values"
            )
        return jnp.ravel(terms)

    def log_density(self, position: Any) -> Any:
        return self.density(position) + (0 if self.data is None else self.log_lik(position).sum())

    def estimate(self, position: Any, rows: Any) -> Any:
        """Of the log density, from a random batch of rows."""
        return self.density(position) + self.rows * self.on(rows).log_lik(position).mean()

    def batch(self, key: Any, size: int) -> Any:
        import jax

        return jax.random.randint(key, (size,), 0, self.rows)

    def held_out_log_lik(self, position: Any) -> Any:
        import jax.numpy as jnp

        if self.held_out is None:
            return None
        if callable(self.held_out):
            return jnp.ravel(self.held_out(position))
        return replace(self, data=self.held_out).log_lik(position)

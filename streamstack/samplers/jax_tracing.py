"""Trace a JAX model with its own precision, and with its data as they now are."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..runs.fingerprints import arrays_held
from ..runs.protocol import Densities

# NumPyro traces models through one global stack of handlers.
TRACING = threading.RLock()


def forget_changed_arrays(model: Any) -> None:
    """While anything compiled holds the 32-bit copy of a NumPy array, JAX uses it again, though the array changes."""
    import jax

    for array in arrays_held(model):
        if array.dtype in (np.float64, np.int64) and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            with np.errstate(all="ignore"):
                seen = np.asarray(jax.numpy.asarray(array))
                if not np.array_equal(seen, array.astype(seen.dtype), equal_nan=True):
                    jax.clear_caches()


@contextlib.contextmanager
def tracing(doubles: bool) -> Iterator[None]:
    """With this precision in this thread, whatever the process has or another run sets."""
    import jax
    import jax.experimental

    precision = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64  # before JAX 0.8
    with TRACING, precision(doubles):
        yield


def on_arrays(function: Callable[[Any], dict[str, Any]], doubles: bool) -> Callable[[Any], Densities]:
    """The function, compiled for the data as they now are, and giving NumPy arrays."""
    import jax

    compiled = jax.jit(lambda point: function(point))  # JAX keeps its traces by function, so this is a new one

    def evaluate(point: Any) -> Densities:
        with tracing(doubles):
            return {name: np.asarray(values) for name, values in compiled(point).items()}

    return evaluate


def program_text(function: Callable[[Any], Any], argument: Any) -> str:
    """The program that JAX now traces, data included. The same function is another model once its data change."""
    import jax

    lowered = jax.jit(lambda argument: function(argument)).lower(argument)
    return lowered.as_text() + str(lowered.out_tree)

"""Trace a JAX model with its own precision, and with its data as they now are."""

import contextlib
import hashlib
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


def _constants(program: Any) -> Iterator[Any]:
    """The arrays in a jaxpr and in those that it calls."""
    yield from getattr(program, "consts", ())
    program = getattr(program, "jaxpr", program)
    atoms = (*program.outvars, *(atom for equation in program.eqns for atom in equation.invars))
    yield from (atom.val for atom in atoms if hasattr(atom, "val"))
    for option in (option for equation in program.eqns for option in equation.params.values()):
        for inner in option if isinstance(option, tuple) else (option,):
            yield from _constants(inner) if hasattr(inner, "eqns") else ()


def is_key(leaf: Any) -> bool:
    import jax

    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def program_text(function: Callable[[Any], Any], argument: Any) -> str:
    """The program that JAX now traces, data included. The same function is another model once its data change."""
    import jax

    traced, data = jax.jit(lambda argument: function(argument)).trace(argument), hashlib.sha256()
    for constant in _constants(traced.jaxpr):  # recent versions of JAX leave them out of the text
        data.update(np.asarray(jax.random.key_data(constant) if is_key(constant) else constant).tobytes())
    lowered = traced.lower()
    return lowered.as_text() + str(lowered.out_tree) + data.hexdigest()

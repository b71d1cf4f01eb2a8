"""The variables that a model reads from the user's own modules.

A function of the main script is pickled with the variables that it reads. A function of another module is pickled by
name, and a worker imports that module anew. It would miss `config.SIGMA = 5`, and make unseeded data a second time.
"""

import contextlib
import functools
import pickle
import sys
import types
from dataclasses import dataclass
from typing import Any

import numpy as np

from .fingerprints import value_digest, variables_read
from .probes import OtherModelError

# A module may load large data for the very reason that they need then not be sent with each task.
_MOST_BYTES = 64 << 20


@dataclass(frozen=True)
class Variable:
    module: str
    # Its name, after those of any classes that hold it.
    path: tuple[str, ...]
    digest: str
    # None if it is too large to send.
    value: bytes | None


def capture(model: Any) -> list[Variable]:
    import cloudpickle

    variables = []
    for (module, path), value in variables_read(model).items():
        is_defined_there = getattr(value, "__name__", None) == path[-1] if callable(value) else False
        if module == "__main__" or is_defined_there or isinstance(value, types.ModuleType | np.memmap):
            continue
        with contextlib.suppress(Exception):  # a worker keeps its own lock, file or connection
            sent = cloudpickle.dumps(value)
            variables.append(Variable(module, path, value_digest(value), sent if len(sent) <= _MOST_BYTES else None))
    return variables


def _is_present(variable: Variable, holder: Any) -> bool:
    try:
        return value_digest(getattr(holder, variable.path[-1])) == variable.digest
    except Exception:
        return False


def restore(variables: list[Variable]) -> None:
    """After the model has been loaded. A module that this did not import has travelled inside the model."""
    for variable in variables:
        try:
            holder = functools.reduce(getattr, variable.path[:-1], sys.modules[variable.module])
        except (KeyError, AttributeError):
            continue
        if _is_present(variable, holder):
            continue
        if variable.value is None:
            raise OtherModelError(
                f"{'.'.join((variable.module, *variable.path))} has another value in a worker, which imports its "
                "module anew, and it is too large to be sent unasked. Make the module give the same value at every "
                "import, or pass the value to your function as an argument."
            )
        setattr(holder, variable.path[-1], pickle.loads(variable.value))

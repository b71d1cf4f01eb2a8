"""A sampler or a function on its way to a worker, with all that makes it the same model there.

Everything travels in the one pickle, and loading that is all a task has to do. So it does not matter when a worker
joined the cluster, or what it ran before.
"""

import os
import pickle
import threading
import uuid
from dataclasses import dataclass
from typing import Any

from . import library_settings, module_values
from .probes import Probe, Probed

_IMPORT = uuid.uuid4().hex
_ARRIVING = threading.Lock()
# The shipment that this process was last set up for.
_set_up_for: str | None = None


def _this_process() -> tuple[str, int]:
    return _IMPORT, os.getpid()


@dataclass(frozen=True)
class Shipment:
    """Pickled and loaded, it gives the value itself, or raises OtherModelError."""

    value: bytes
    settings: list[library_settings.Captured]
    variables: list[module_values.Variable]
    probe: Probe | None
    origin: tuple[str, int]
    name: str

    @classmethod
    def of(cls, value: Any) -> "Shipment":
        import cloudpickle

        is_probed = isinstance(value, Probed)
        # Reading Pyro's param store frees its tensors of references that cannot be pickled.
        settings = library_settings.capture(value.own_settings() if is_probed else {})
        # Before the probe, in which a model may open files or use up random numbers.
        sent, variables = cloudpickle.dumps(value), module_values.capture(value)
        return cls(sent, settings, variables, Probe.of(value) if is_probed else None, _this_process(), uuid.uuid4().hex)

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, (vars(self),)

    def set_up_process(self) -> None:
        if self.origin != _this_process():
            library_settings.restore(self.settings)  # first, since JAX cuts arrays to 32 bits as it loads them
            pickle.loads(self.value)  # it imports the model's libraries and modules, which may change settings
            library_settings.restore(self.settings)
            module_values.restore(self.variables)
        if self.probe:
            self.probe.check(pickle.loads(self.value))  # on a copy, so that a process's first chain is like the rest


@dataclass(frozen=True)
class SentFunction:
    """Stands in for a function, where something else is pickled that holds it."""

    pickled: bytes

    def __call__(self, *arguments: Any) -> Any:
        return pickle.loads(self.pickled)(*arguments)


def _arrive(fields: dict[str, Any]) -> Any:
    global _set_up_for
    shipment = Shipment(**fields)
    with _ARRIVING:
        # Only once, since a running chain may have changed a setting for itself.
        if _set_up_for != shipment.name:
            _set_up_for = None
            shipment.set_up_process()
            _set_up_for = shipment.name
        value = pickle.loads(shipment.value)
    if shipment.probe:
        value.remarks = (*value.remarks, *shipment.probe.remarks)
    return value

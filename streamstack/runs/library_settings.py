"""Settings that live in a process and change what a model computes. Pickling the model does not carry them.

The choice of devices is not among them, since a worker may have other hardware.
"""

import importlib
import pickle
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

_UNKNOWN = object()


@dataclass(frozen=True)
class _Setting:
    library: str
    # Both take the library's module.
    read: Callable[[Any], Any]
    write: Callable[[Any, Any], object]
    default: Any = _UNKNOWN


def _of_jax(name: str, default: Any) -> _Setting:
    def read(jax: Any) -> Any:
        value = getattr(jax.config, name)
        return getattr(value, "value", value)  # some are enums in later versions

    return _Setting("jax", read, lambda jax, value: jax.config.update(name, value), default)


def _of_pytensor(name: str, default: Any) -> _Setting:
    return _Setting(
        "pytensor", lambda pt: getattr(pt.config, name), lambda pt, value: setattr(pt.config, name, value), default
    )


def _validates(library: Any) -> bool:
    """Neither NumPyro nor PyTorch tells whether its distributions check their arguments."""
    try:
        library.distributions.Normal(0.0, -1.0)
    except ValueError:
        return True
    return False


def _pyro_params(pyro: Any) -> Any:
    state = pyro.get_param_store().get_state()
    return state if state["params"] else None


_JAX = {
    "jax_enable_x64": False,
    "jax_default_matmul_precision": None,
    "jax_numpy_dtype_promotion": "standard",
    "jax_numpy_rank_promotion": "allow",
    "jax_default_prng_impl": "threefry2x32",
    "jax_threefry_partitionable": True,
}
_PYTENSOR = {"floatX": "float64", "mode": "Mode", "cast_policy": _UNKNOWN}  # that default depends on the version
_SETTINGS = {
    **{name: _of_jax(name, default) for name, default in _JAX.items()},
    **{name: _of_pytensor(name, default) for name, default in _PYTENSOR.items()},
    "numpyro validation": _Setting("numpyro", _validates, lambda numpyro, on: numpyro.enable_validation(on), True),
    "torch dtype": _Setting(
        "torch",
        lambda torch: str(torch.get_default_dtype()).removeprefix("torch."),
        lambda torch, name: torch.set_default_dtype(getattr(torch, name)),
        "float32",
    ),
    "torch matmul": _Setting(
        "torch",
        lambda torch: torch.get_float32_matmul_precision(),
        lambda torch, precision: torch.set_float32_matmul_precision(precision),
        "highest",
    ),
    "torch validation": _Setting(
        "torch", _validates, lambda torch, on: torch.distributions.Distribution.set_default_validate_args(on), True
    ),
    "pyro settings": _Setting("pyro", lambda pyro: pyro.settings.get(), lambda pyro, own: pyro.settings.set(**own)),
    "pyro params": _Setting(
        "pyro", _pyro_params, lambda pyro, state: state and pyro.get_param_store().set_state(state), None
    ),
}


@dataclass(frozen=True)
class Captured:
    name: str
    # Pickled, since loading it may import the library.
    value: bytes
    is_changed: bool


def capture(overrides: Mapping[str, Any]) -> list[Captured]:
    """The settings of the libraries that this process has imported."""
    import cloudpickle

    captured = []
    for name, setting in _SETTINGS.items():
        if (library := sys.modules.get(setting.library)) is None:
            continue
        try:
            value = overrides[name] if name in overrides else setting.read(library)
        except (AttributeError, RuntimeError):  # this version lacks it, or it was set through another interface
            continue
        is_changed = setting.default is not _UNKNOWN and value != setting.default
        captured.append(Captured(name, cloudpickle.dumps(value), is_changed))
    return captured


def restore(captured: list[Captured]) -> None:
    """A library takes seconds to import, so one that is not yet loaded is left alone if it had its defaults."""
    for one in captured:
        setting = _SETTINGS[one.name]
        if one.is_changed or setting.library in sys.modules:
            try:
                library = importlib.import_module(setting.library)
            except ImportError:  # then the model cannot be using it
                continue
            setting.write(library, pickle.loads(one.value))

"""From parsed flags to the library's options."""

import contextlib
import dataclasses
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from ..chains.settings import Settings
from ..errors import InputError
from ..monitor.policy import Policy
from ..readers import side_files


def _given(arguments: Namespace, fields_of: Any) -> dict[str, Any]:
    values = {field.name: getattr(arguments, field.name, None) for field in dataclasses.fields(fields_of)}
    return {name: value for name, value in values.items() if value is not None}


def policy_from(arguments: Namespace) -> Policy:
    return Policy(**_given(arguments, Policy))


def options_from(arguments: Namespace) -> dict[str, Any]:
    options = _given(arguments, Settings)
    for name in ("log_lik", "held_out"):
        if len(options.get(name, ())) == 1:
            options[name] = options[name][0]
    for name in ("observation_weights", "log_mass"):
        if name in options:
            options[name] = side_files.read_numbers(options[name])
    if options.get("r_eff", "auto") != "auto":
        try:
            options["r_eff"] = float(options["r_eff"])
        except ValueError:
            options["r_eff"] = side_files.read_numbers(options["r_eff"])
    if "roles" in options:
        options["roles"] = dict(options["roles"])
    if "groups" in options:
        options["groups"] = side_files.read_labels(options["groups"])
    names = [name.strip() for given in options.get("relabel", ()) for name in given.split(",")]
    by, dim = (getattr(arguments, name, None) for name in ("relabel_by", "relabel_dim"))
    if names:
        options["relabel"] = {"names": names, "by": by, "dim": int(dim) if dim and dim.isdecimal() else dim}
    elif by or dim:
        raise InputError("--relabel-by and --relabel-dim need --relabel")
    return options


@contextlib.contextmanager
def client_from(arguments: Namespace) -> Iterator[Any]:
    if arguments.scheduler is None:
        yield None
        return
    from distributed import Client

    try:
        client = Client(arguments.scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {arguments.scheduler} ({error})") from error
    with client:
        yield client

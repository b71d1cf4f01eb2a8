"""The flags that have CmdStan sample a model, or generate the log-likelihood of its finished fit."""

import contextlib
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from ..errors import InputError

_SAMPLER_FLAGS = ("warmup", "init", "adapt_delta", "max_treedepth", "log_lik_program")


def refuse_stray_flags(arguments: Namespace) -> None:
    for name in ("data", *_SAMPLER_FLAGS):
        if getattr(arguments, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} needs --stan; a command takes its own arguments after --")


def sampler_from(arguments: Namespace) -> Any:
    from ..samplers.stan import stan_sampler

    if arguments.command:
        raise InputError("give either --stan or a command, and not both")
    options = {name: getattr(arguments, name) for name in (*_SAMPLER_FLAGS, "log_lik", "held_out", "jobs")}
    with contextlib.suppress(ValueError, TypeError):  # or it names a file
        options["init"] = float(options["init"])
    return stan_sampler(arguments.stan, arguments.data, **{k: v for k, v in options.items() if v is not None})


@contextlib.contextmanager
def with_generated_log_lik(arguments: Namespace) -> Iterator[Namespace]:
    """For the commands that read finished files."""
    if "paths" not in arguments or "log_lik_program" not in arguments:
        yield arguments
    elif arguments.log_lik_program is None:
        if arguments.data:
            raise InputError("--data needs --log-lik-program")
        yield arguments
    else:
        from ..api.stan_fits import stan_log_lik

        with tempfile.TemporaryDirectory(prefix="streamstack-", ignore_cleanup_errors=True) as folder:
            paths = stan_log_lik(arguments.paths, arguments.log_lik_program, arguments.data, folder)
            yield Namespace(**{**vars(arguments), "paths": paths})

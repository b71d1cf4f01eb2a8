"""The entry point: exit 0 on success, 1 if a run's chains or a check failed, 2 on bad input, 130 on Ctrl-C."""

import importlib
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any

from .arguments import build_parser

_MODULES = {
    "demo": "demo",
    "inspect": "inspection",
    "watch": "live",
    "run": "live",
    "status": "stores",
    "stop": "stores",
    "repair": "stores",
    "verify": "stores",
}


def _interrupt(*_: Any) -> None:
    handler = signal.getsignal(signal.SIGINT)
    (handler if callable(handler) else signal.default_int_handler)(signal.SIGINT, None)


def _complain(message: object) -> None:
    from ..text.plain import printable

    print(f"streamstack: {printable(str(message))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    from ..errors import InputError, MissingExtraError, SamplerError
    from .stan import with_generated_log_lik

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if threading.current_thread() is threading.main_thread():
        # A batch scheduler's signal, a closed terminal and Windows' Ctrl-Break end a run as Ctrl-C does.
        for name in ("SIGTERM", "SIGUSR1", "SIGHUP", "SIGBREAK"):
            if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
                signal.signal(getattr(signal, name), _interrupt)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _complain(f"warning: {message}")
            module = importlib.import_module(f".{_MODULES.get(arguments.name, 'batch')}", __package__)
            with with_generated_log_lik(arguments) as prepared:
                status = getattr(module, arguments.name.replace("-", "_"))(prepared) or 0
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # as when piped into head
        return 0
    except (InputError, MissingExtraError, OSError) as error:
        _complain(error)
        return 2
    except SamplerError as error:
        _complain(error)
        return 1
    except KeyboardInterrupt:
        _complain("interrupted")
        return 130

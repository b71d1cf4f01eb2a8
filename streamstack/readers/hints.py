"""Options as messages spell them, for Python and for the command line, and the errors that other modules catch."""

import json
import shlex
from collections.abc import Sequence
from typing import Any

from ..chains.choices import Role
from ..errors import InputError
from ..text.plain import listed

_MEANINGS = {
    Role.OBSERVATION: "an observation",
    Role.CHAIN: "the chain",
    Role.REPEATS: "each row's number of repeats",
    Role.PARAMETER: "a parameter",
    Role.IGNORE: "none",
}


def option(name: str, value: Any) -> str:
    """As in log_lik=["a", "b"] (--log-lik a --log-lik b)."""
    flag, words = f"--{name.replace('_', '-')}", value if isinstance(value, list) else [value]
    if name == "roles":
        flag, words = "--role", [f"{key}={role}" for key, role in value.items()]
    elif name == "chains":
        words = [",".join(map(str, words))]
    flags = " ".join(f"{flag}{'=' if word.startswith('-') else ' '}{shlex.quote(word)}" for word in map(str, words))
    return f"{name}={json.dumps(value, ensure_ascii=False)} ({flags})"


def doubt(fact: str, condition: str, other: str, same: str | None = None) -> str:
    """How a source was read, with the option for the other reading, and the one that confirms this one."""
    return f"{fact}. If {condition}, use {other}{f'; {same} ends this warning' if same else ''}."


def about_role(name: str, role: Role, why: str, otherwise: Role, shown: str | None = None) -> str:
    taken = "left out" if role == Role.IGNORE else f"read as {_MEANINGS[role]}"
    other, same = (option("roles", {name: one}) for one in (otherwise, role))
    return doubt(f"{shown or name} is {taken}, because {why}", f"it is {_MEANINGS[otherwise]}", other, same)


class MissingVariable(InputError):
    pass


class NotDraws(MissingVariable):
    """A file that a sampler writes beside its draws. An `expected` one is passed over without a warning."""

    def __init__(self, message: str, expected: bool = False) -> None:
        super().__init__(message)
        self.expected = expected


def no_such_variable(path: str, name: str, present: Sequence[str], flag: str, tip: str = "") -> InputError:
    return MissingVariable(
        f"{path} has no log-likelihood named {name} (it has {listed(list(present), 8) or 'no variables'}); "
        f"name it with {flag} NAME, or save the pointwise log-likelihood with the draws{tip}"
    )

"""The draws of one call of Stan, as a block for the store and as the start of the next call."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamstack_storage.draws import Block

from ..errors import InputError, require
from ..readers.names import as_names
from .hamiltonian import diagnostics

# How far a sum of numbers with six digits may be off, for each unit of their sizes.
_ROUNDING = 2e-5


def _with_exact_sums(values: np.ndarray, axis: int) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        total, size, squares = (terms.sum(axis, keepdims=True) for terms in (values, abs(values), values**2))
        if (abs(total - 1) <= _ROUNDING).all() and (values >= 0).all():
            return values / total
        if (abs(total) <= _ROUNDING * size).all():
            return values - total / values.shape[axis]
        return values / np.sqrt(squares) if (abs(squares - 1) <= _ROUNDING).all() else values


class Output:
    def __init__(self, lines: list[str]) -> None:
        self._stanio, self._names = require("stanio", "stan"), lines[0].split(",")
        self._variables = self._stanio.parse_header(lines[0])
        self._rows = np.loadtxt(lines[1:], delimiter=",", ndmin=2)

    def arrays(self) -> dict[str, np.ndarray]:
        """(draw, ...) arrays. As in Stan's files, the parts of tuples and of complex numbers are separate scalars."""
        found = {}
        for name, variable in self._variables.items():
            if variable.type.name == "SCALAR":
                found[name] = variable.extract_reshape(self._rows)
            else:
                found |= {self._names[column]: self._rows[:, column] for column in variable.columns()}
        return found

    def unrounded(self) -> list[str]:
        """The lines, with the sums restored that Stan demands to eight digits, and that its files have rounded away.

        They are those of simplexes, vectors that sum to zero, unit vectors and Cholesky factors of correlations. No
        value moves by more than rounding, so a variable that has such a sum by chance takes no harm.
        """
        rows = self._rows.copy()
        for variable in self._variables.values():
            if variable.type.name == "SCALAR" and variable.dimensions:
                columns = variable.extract_reshape(np.arange(rows.shape[1]))
                for axis in (-1, -2)[: columns.ndim]:
                    rows[:, columns] = _with_exact_sums(rows[:, columns], axis)
        return [",".join(self._names), *(",".join(map(repr, row)) for row in rows.tolist())]

    def last_point(self, without: list[str]) -> str:
        """As initial values. Stan takes its parameters from them, and ignores the rest."""
        kept = {name: one for name, one in self._variables.items() if name not in without and not name.endswith("__")}
        return self._stanio.dump_stan_json(self._stanio.stan_variables(kept, self._rows[-1]))


@dataclass(frozen=True)
class Roles:
    """The variables that hold the log-likelihood of the observations, and of held-out ones."""

    log_lik: list[str]
    held_out: list[str]

    @classmethod
    def among(cls, arrays: dict[str, np.ndarray], log_lik: Any, held_out: Any) -> "Roles":
        roles = cls(list(as_names(log_lik) or ["log_lik"]), list(as_names(held_out) or ()))
        known = ", ".join([name for name in arrays if not name.endswith("__")][:20])
        for name in roles.names:
            if name not in arrays:
                raise InputError(
                    f"the Stan model has no variable {name}, but {known}. Name the pointwise log-likelihood with "
                    "log_lik= (--log-lik), or give a second program that generates it as log_lik_program= "
                    "(--log-lik-program)"
                )
            if roles.names.count(name) > 1:
                raise InputError(f"{name} is named twice, which would count its observations twice")
        return roles

    @property
    def names(self) -> list[str]:
        return [*self.log_lik, *self.held_out]

    def parameters(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: values for name, values in arrays.items() if name not in self.names and not name.endswith("__")}

    def pointwise(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        chosen = {role: names for role, names in vars(self).items() if names}
        return {role: np.hstack([arrays[n].reshape(len(arrays[n]), -1) for n in chosen[role]]) for role in chosen}

    def block(self, arrays: dict[str, np.ndarray], max_treedepth: int) -> Block:
        reported = diagnostics(arrays["divergent__"], arrays["treedepth__"] >= max_treedepth, arrays["energy__"])
        pointwise, params = self.pointwise(arrays), {**self.parameters(arrays), "lp__": arrays["lp__"], **reported}
        return Block(pointwise["log_lik"], params, pointwise.get("held_out"))

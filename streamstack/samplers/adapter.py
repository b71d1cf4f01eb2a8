"""What the samplers that we make of other libraries share."""

import warnings
from collections.abc import Iterable
from typing import Any

from ..errors import InputError
from ..runs.protocol import Report, Sampler, State

COMPILING, WARMING_UP = "compiling", "warming up"
_REPORTS_OF_WARM_UP = 50


class Adapter(Sampler):
    """A sampler that has the user's model, and so can evaluate it at a saved state."""

    knows_likelihood = knows_prior = True


class StepCounter:
    """Counts a chain's warm-up steps and reports how far they have come. After them, it counts for the thinning."""

    def __init__(self, warmup: int, saved: State | None, report: Report) -> None:
        self._warmup, self._report = warmup, report
        self.warm_up_done: int = saved["warm_up"] if saved else 0
        self._since_draw: int = saved["since_draw"] if saved else 0
        self._next_report = 0.0

    @property
    def warm_up_left(self) -> int:
        return self._warmup - self.warm_up_done

    def count_warm_up(self, steps: int = 1) -> None:
        self.warm_up_done += steps
        if self.warm_up_left and self.warm_up_done >= self._next_report:
            self._next_report = self.warm_up_done + self._warmup / _REPORTS_OF_WARM_UP
            self._report(WARMING_UP, self.warm_up_done / self._warmup)

    def count(self, thin: int = 1) -> bool:
        """Count a step, and say whether it gives a draw."""
        if self.warm_up_left:
            self.count_warm_up()
            return False
        self._since_draw = (self._since_draw + 1) % thin
        return not self._since_draw

    def state(self) -> State:
        return {"warm_up": self.warm_up_done, "since_draw": self._since_draw}


def simple_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those that can be compared between runs."""
    return {name: value for name, value in options.items() if type(value) in (bool, int, float, str)}


def warned(remarks: Iterable[str]) -> tuple[str, ...]:
    """Warn at once too, before a long run is spent on the wrong log-likelihood. The caller is a public function."""
    remarks = tuple(remarks)
    for remark in remarks:
        warnings.warn(remark, stacklevel=3)
    return remarks


def chosen_names(log_lik: Any, known: Iterable[str], kinds: str) -> list[str]:
    """The names that a `log_lik` option gives, each of which must be one of the model's `kinds`."""
    known = list(known)
    given = list(log_lik) if isinstance(log_lik, list | tuple) else [log_lik]
    names = [getattr(one, "name", one) for one in given]
    hint = "; to store no log-likelihood, pass store_log_lik=False" if log_lik is False or not names else ""
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"log_lik must be the name of one of the model's {kinds}, or a list of such names{hint}")
    for name in names:
        if name not in known:
            raise InputError(f"log_lik names {name!r}, which is not one of the model's {kinds}: {', '.join(known)}")
        if names.count(name) > 1:
            raise InputError(f"log_lik names {name!r} twice, which would count its observations twice")
    return names


def scale_remark(term: str) -> str:
    return (
        f"The model scales the {term}, but its log-likelihood is stored unscaled. If the scales count repeated "
        "observations, pass them as observation_weights=. Otherwise the leave-one-out scores are not exact, so prefer "
        "held-out data."
    )


def single_number_remarks(names: list[str]) -> list[str]:
    """On terms of the log-likelihood that may be sums. A model with many of them has one for each observation."""
    return [
        f"{name} is a single number, so it counts as one observation. If it is a sum over observations, give the "
        "model its terms instead."
        for name in (names if len(names) < 5 else ())
    ]

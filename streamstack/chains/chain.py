"""A chain as the updater sees it, whatever it was read from."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamstack_storage.bundles import SUPERCHAIN_NOTE
from streamstack_storage.chain import Record, StoredChain

from ..errors import InputError
from .choices import Choice, Role
from .matrices import ArrayMatrix, Groups, Matrix, StoredMatrix, Summed, Window, digest
from .parameters import Computed, Values
from .settings import OnDemand, Settings

LOG_DENSITY = "lp__"
LOG_APPROXIMATION = "lp_approx__"
# The log-likelihood of a few observations, which an adapter keeps with each draw if it stores no other.
SPOT_CHECK = "spot_check__"
_NAME_IN_SAMPLER = "To choose among a model's variables, name them to its sampler, as in pymc_sampler(log_lik=...)."


@dataclass(frozen=True, eq=False)
class Chain:
    name: str
    draws: int
    log_lik: Matrix | None = None
    held_out: Matrix | None = None
    params: Mapping[str, Values] = field(default_factory=dict)
    kind: str = "mcmc"
    state: str = "finished"
    # The observations' names, where the source has them.
    observation_names: Sequence[str] | None = None
    held_out_names: Sequence[str] | None = None
    # Gives {"dims": ..., "coords": ...} for the parameters.
    labels: Callable[[], Mapping[str, Any]] = dict
    # What the reader of this chain wants the user to know.
    remarks: tuple[str, ...] = ()
    # An approximation whose draws were already resampled toward the posterior.
    resampled: bool = False
    record: Record | None = None
    # The first draws that are left out: all of them, and those of them that were found to be burn-in.
    discarded: int = 0
    burn_in: int = 0
    # If its first half is its warm-up, the draws that it would have kept at half its length.
    earlier: "Chain | None" = None
    # Under `subsample`, `log_lik` holds only the observations at these positions of `whole_log_lik`.
    sample: np.ndarray | None = None
    whole_log_lik: Matrix | None = None
    # Why its draws cannot be stacked with the others'.
    fault: str | None = None
    # What its reader took each variable for.
    choices: tuple[Choice, ...] = ()
    # The data that it was fitted to, where its source carries them.
    observed: Mapping[str, Any] = field(default_factory=dict)

    @property
    def start(self) -> str:
        """It is the same for the chains of a superchain, which began at one point, and differs for all others."""
        superchain = self.record and self.record.notes.get(SUPERCHAIN_NOTE)
        return f"superchain {superchain}" if superchain else self.name

    def variables(self, *roles: Role) -> list[str]:
        """The names of the source's variables that have these roles. An unnamed array or matrix has none."""
        return [choice.variable for choice in self.choices if choice.role in roles and choice.variable]

    @property
    def is_present(self) -> bool:
        return self.draws > 0 and self.state != "replaced" and not self.fault

    def with_all_observations(self) -> "Chain":
        return (
            self if self.sample is None else replace(self, log_lik=self.whole_log_lik, sample=None, whole_log_lik=None)
        )

    def position_of(self, column: int) -> int:
        """Which of all the observations a column of `log_lik` is."""
        return column if self.sample is None else int(self.sample[column])

    @property
    def reached(self) -> int:
        """The chain's length with its burn-in, as the monitor counts it when it paces and ranks chains."""
        return self.draws + self.burn_in

    def without_burn_in(self, draws: int) -> "Chain":
        return replace(self.window(draws, self.draws), burn_in=draws) if draws else self

    def window(self, start: int, stop: int) -> "Chain":
        """The chain with only these draws."""
        if (start, stop) == (0, self.draws):
            return self
        return replace(
            self,
            draws=max(0, stop - start),
            discarded=self.discarded + min(start, self.draws),
            log_lik=self.log_lik and Window(self.log_lik, start, stop),
            whole_log_lik=self.whole_log_lik and Window(self.whole_log_lik, start, stop),
            held_out=self.held_out and Window(self.held_out, start, stop),
            params={name: Values(v.source, v.start + start, v.start + stop) for name, v in self.params.items()},
        )


def from_store(stored: StoredChain) -> Chain:
    record = stored.record
    counters = record.notes.get("counters", ())
    log_lik, held_out = (
        StoredMatrix(array, record, name) if (array := stored.array(name)) else None for name in ("log_lik", "held_out")
    )
    return Chain(
        record.name,
        record.draws,
        log_lik,
        held_out,
        {name: Values.of(array) for name, array in stored.parameters().items() if name not in counters},
        record.kind,
        record.state,
        labels=stored.labels,
        remarks=tuple(record.notes.get("remarks", ())),
        resampled=record.notes.get("resampled", False),
        record=record,
        choices=tuple(Choice(name, Role(role), *rest) for name, role, *rest in record.notes.get("choices", ())),
    )


def _chosen_matrix(chain: Chain, stream: str, choice: Any) -> Matrix | None:
    """The matrix that the `log_lik` or `held_out` option picks, where the source has not picked it already."""
    if isinstance(choice, OnDemand):
        return Computed(chain.name, chain.draws, chain.params, choice, chain.record, stream)
    if isinstance(choice, list | tuple) and len(choice) == 1 and isinstance(choice[0], str):
        choice = choice[0]
    if isinstance(choice, str) and choice in chain.params and (chain.record or not getattr(chain, stream)):
        values = chain.params[choice]
        if chain.record:
            return StoredMatrix(values.source, chain.record, f"parameter{digest(choice)}")
        return Window(ArrayMatrix(values.source), values.start, values.stop)
    if chain.record and isinstance(choice, str) and choice not in (stream, *chain.record.notes.get(stream, ())):
        raise InputError(
            f"{chain.name} has no variable {choice!r}; it has {list(chain.params) or 'none'}. {_NAME_IN_SAMPLER}"
        )
    several = isinstance(choice, list | tuple) and all(isinstance(name, str) for name in choice)
    if chain.record and several and set(choice) != set(chain.record.notes.get(stream, ())):
        raise InputError(f"{stream}= takes one variable of a stored chain, not {list(choice)}. {_NAME_IN_SAMPLER}")
    return getattr(chain, stream)


def prepared(chain: Chain, settings: Settings, groups: Groups | None, discard: int) -> Chain:
    """The chain as the options ask to see it."""
    if not chain.draws or chain.fault:
        return chain
    if chain.record and settings.axes is not None:
        raise InputError("axes (--axes) is for arrays; a store knows the order of its own axes")
    log_lik = _chosen_matrix(chain, "log_lik", settings.log_lik)
    if log_lik and groups:
        if len(groups.codes) != log_lik.observations:
            raise InputError(
                f"groups has {len(groups.codes)} labels, but {chain.name} has {log_lik.observations} observations"
            )
        log_lik = Summed(log_lik, groups)
    chain = replace(
        chain,
        log_lik=log_lik,
        held_out=_chosen_matrix(chain, "held_out", settings.held_out),
        kind="approximate" if chain.kind == "mcmc" and LOG_APPROXIMATION in chain.params else chain.kind,
    )
    return chain if chain.kind == "point" else chain.window(discard, chain.draws)


_OBSERVATIONS: dict[str, Callable[[Chain], Any]] = {
    "observations": lambda chain: chain.log_lik and chain.log_lik.observations,
    "held-out observations": lambda chain: chain.held_out and chain.held_out.observations,
    "": lambda chain: chain.record and chain.record.notes.get("observations"),  # their names
}


class DifferentObservations(InputError):
    """Some chains were fitted to other data than the rest."""


def _odd_ones(chains: Sequence[Chain]) -> Iterator[tuple[str, str, int]]:
    """Each chain that differs from most in its observations, with the complaint, and how many chains agree."""
    for noun, of in _OBSERVATIONS.items():
        found = {chain.name: value for chain in chains if (value := of(chain))}
        for usual, count in Counter(map(str, found.values())).most_common(1):
            peer = next(name for name in found if str(found[name]) == usual)
            for name in (name for name in found if str(found[name]) != usual):
                what = (
                    f"has {found[name]} {noun} but {peer} has {usual}"
                    if noun
                    else f"and {peer} name different observations"
                )
                yield name, f"{name} {what}; were both fitted to the same data?", count


def with_odd_ones_aside(chains: Sequence[Chain]) -> list[Chain]:
    """A store's chains cannot be left out by hand as files can, so those that a majority contradicts are set aside."""
    stored = [chain for chain in chains if chain.record and (chain.is_present or chain.state == "running")]
    odd = {name: why for name, why, count in _odd_ones([c for c in stored if c.is_present]) if 2 * count > len(stored)}
    return [replace(chain, fault=odd[chain.name]) if chain.name in odd else chain for chain in chains]


def check_same_observations(chains: Sequence[Chain]) -> None:
    for _, complaint, _ in _odd_ones(chains):
        raise DifferentObservations(complaint)

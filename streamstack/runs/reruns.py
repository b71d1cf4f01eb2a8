"""Tell whether a sampler is the one that made a store's draws.

Where the model can be evaluated at a checkpoint, that settles it. Of other samplers, no single sign proves a change.
Code changes with a harmless edit, a seed's draws with the processor, and chains lie apart when they find a new mode.
So their stores are refused on two signs, and one sign gives a warning.
"""

import json
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from math import inf
from typing import Any

from streamstack_storage.chain import StoredChain
from streamstack_storage.draws import Arrays
from streamstack_storage.store import Store, files_of

from ..errors import InputError
from . import agreement, trials
from .fingerprints import Fingerprint, fingerprint
from .processes import file_size
from .protocol import Sampler
from .restart import remedy

_RECORD = "runs/sampler.json"
_TRIAL_DRAWS = 200
_TRIAL_CHAINS = 4
# How long further chains of a changed sampler are replayed, and how long an unchanged one's warm-up is awaited.
_REPLAY_SECONDS = 10.0
_UNCHANGED_SECONDS = 60.0

# Calls a function of `trials` on the workers, with the sampler and each tuple of arguments. It waits so many seconds.
Trial = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]], float], list[Any]]


class ChangeError(InputError):
    """The data or the model is not that of the store."""


class TrialFailed(Exception):
    """The message says why the sampler gave no draws to compare."""

    @classmethod
    def by(cls, error: Exception) -> "TrialFailed":
        return cls(f"the sampler failed with {type(error).__name__}: {error}".splitlines()[0])


def read_record(store: Store, key: str) -> Any:
    try:
        return json.loads(files_of(store).backend.read(key) or b"null")
    except ValueError:
        return None


def write_record(store: Store, key: str, content: Any) -> None:
    files_of(store).backend.write(key, json.dumps(content).encode())


def refusal(store: Store, sign: str, record: str | None = None, restarts: bool = True) -> InputError:
    """Where the sign may be a harmless edit, `record` is the file that remembers the earlier state."""
    way_on = f" If the posterior is still the same, delete {store.path}/{record} to carry on." if record else ""
    return ChangeError(
        f"the data or the model {'may have' if record else 'has'} changed since {store.path} was sampled: {sign}. "
        f"To sample the present one, {remedy(store, restarts)}.{way_on}"
    )


def doubt(store: Store, finding: str, urgent: bool = False, restarts: bool = True) -> str:
    """A warning for the result. An `urgent` one is also given at once, since a run may last for days."""
    text = (
        f"It cannot be told whether the stored draws are of the present data and model: {finding}. If either has "
        f"changed, this result is wrong. In that case, {remedy(store, restarts)}."
    )
    if urgent:
        warnings.warn(text, stacklevel=2)
    return text


def _changed_in_warm_up(store: Store, restarts: bool) -> str:
    """There is no draw that could be of another model, nor one that could show whether the model has changed."""
    text = (
        "The sampler's code, values or files have changed since its chains began their warm-up, and they go on from "
        f"where they were. If the data or the model has changed, {remedy(store, restarts)}."
    )
    warnings.warn(text, stacklevel=2)
    return text


def chains_with_draws(store: Store) -> list[StoredChain]:
    return [chain for chain in files_of(store).snapshot() if chain.record.draws and chain.record.state != "replaced"]


class KnowsItsModel(ABC):
    """A sampler that can compute its model's densities at stored draws, which settles the question."""

    @abstractmethod
    def check_store(self, store: Store) -> str | None:
        """As `SamplerCheck.run`."""


@dataclass
class SamplerCheck:
    store: Store
    sampler: Sampler
    trial: Trial
    # The one chain that a job runs. Other jobs' samplers may differ, as in their starts, so it has a record of its own.
    chain: str | None = None
    # The sampler was edited, and has so far repeated its draws. If it later fails to, the edit is the cause.
    must_repeat: bool = False
    # The path and the size of each file that the sampler names.
    _files: dict[str, tuple[str, int]] = field(default_factory=dict)

    def run(self) -> str | None:
        """Raises InputError if the data or the model has changed. Returns a warning if that cannot be told."""
        written = [chain for chain in files_of(self.store).written() if chain.record.state != "replaced"]
        drawn = [chain for chain in written if chain.record.draws]
        saved = [chain for chain in written if "ticket" in chain.record.notes and chain.checkpoints.numbers()]
        self._check_storing([chain for chain in drawn if "ticket" in chain.record.notes])
        if self.chain:
            others = [chain for chain in saved if chain.record.draws]
            drawn, saved = ([one for one in chains if one.record.name == self.chain] for chains in (drawn, saved))
            if not (drawn or saved):
                return self._judge_newcomer(others[:_TRIAL_CHAINS])
        try:
            return self._judge(drawn, saved)
        except ChangeError:
            if drawn or any(chain.record.state != "failed" for chain in saved):
                raise
        return self._start_afresh(saved)

    def _check_storing(self, chains: list[StoredChain]) -> None:
        for record in (chain.record for chain in chains if self.sampler.stores_log_lik is not None):
            if (stored := "log_lik" in record.arrays) != self.sampler.stores_log_lik:
                raise InputError(
                    f"{record.name} of {self.store.path} stores {'its' if stored else 'no'} log-likelihood, so it can "
                    f"go on only with store_log_lik={stored}. Otherwise, {remedy(self.store, not self.chain)}."
                )

    @property
    def _record(self) -> str:
        return f"runs/sampler-{self.chain}.json" if self.chain else _RECORD

    def _refusal(self, sign: str, record: str | None = None) -> InputError:
        return refusal(self.store, sign, record, restarts=not self.chain)

    def _doubt(self, finding: str, urgent: bool = False) -> str:
        return doubt(self.store, finding, urgent, restarts=not self.chain)

    def _remembered(self, key: str) -> Fingerprint | None:
        try:
            return Fingerprint(**read_record(self.store, key))
        except TypeError:
            return None

    def _judge_newcomer(self, others: list[StoredChain]) -> str | None:
        """A queued job reads its script and its data when it starts, which may be after an edit."""
        if self._agrees_with_checkpoints(others) and self.sampler.knows_prior:
            return None
        warning, first, now = self._judge([], []), self._remembered(_RECORD), self._remembered(self._record)
        if not (first and chains_with_draws(self.store)):
            write_record(self.store, _RECORD, now and asdict(now))
        elif now and now.differs_from(first):
            return self._doubt("the sampler's code, values or files are not the same in all jobs", urgent=True)
        return warning

    def forget_logs(self) -> None:
        """A file that grows while the sampler runs is taken for its log, and is not compared again."""
        if grown := {key for key, (path, size) in self._files.items() if file_size(path) > size}:
            self._files = {key: file for key, file in self._files.items() if key not in grown}
            if isinstance(record := read_record(self.store, self._record), dict) and "files" in record:
                record["files"] = {key: digest for key, digest in record["files"].items() if key not in grown}
                write_record(self.store, self._record, record)

    def _start_afresh(self, failed: list[StoredChain]) -> str | None:
        """All chains failed in their warm-up, and the sampler has since been mended."""
        for chain in failed:
            chain.checkpoints.clear()
        return self._judge([], [])

    def _judge(self, drawn: list[StoredChain], saved: list[StoredChain]) -> str | None:
        try:
            agrees = self._agrees_with_checkpoints([chain for chain in saved if chain.record.draws or not drawn])
        except TrialFailed as error:
            return self._doubt(str(error))
        if agrees and self.sampler.knows_prior:
            return None
        if isinstance(self.sampler, KnowsItsModel):
            return self.sampler.check_store(self.store)
        paths: dict[str, str] = {}
        now = fingerprint(self.sampler.definition(), self.sampler.state_is_users, paths)
        self._files = {key: (path, file_size(path)) for key, path in paths.items() if not path.endswith(".py")}
        before = self._remembered(self._record)
        self._differs = bool(now and before and now.differs_from(before))
        self._is_edited = bool(now and before and now.is_edit_of(before))
        self._is_unchanged = bool(now and before) and not self._differs
        # Other data show in the first draw, but another prior may show only in a few of a Metropolis sampler's.
        self._may_hide = not (now and before and now.computes_like(before))
        if saved and not drawn and self._differs:
            if all(chain.record.state == "failed" for chain in saved):
                return self._start_afresh(saved)
            write_record(self.store, self._record, now and asdict(now))
            return _changed_in_warm_up(self.store, not self.chain) if self._is_edited else None
        try:
            warning = self._compare(drawn) if drawn and not (agrees and self._is_unchanged) else None
        except TrialFailed as error:
            warning = self._doubt(str(error), self._differs)
        if not (drawn or saved) or not (warning or before):
            write_record(self.store, self._record, now and asdict(now))
        return warning

    def _agrees_with_checkpoints(self, saved: list[StoredChain]) -> bool:
        if not (saved and self.sampler.knows_likelihood):
            return False
        (found,) = self.trial(trials.evaluate, [(saved,)], inf)
        if found.has_failed:
            raise ChangeError(
                f"the model cannot be evaluated where {self.store.path} was saved ({found.change}). "
                f"If it or the data has changed, {remedy(self.store, not self.chain)}."
            )
        if found.change:
            raise self._refusal(found.change)
        return found.agrees

    def _replays(
        self, chains: Sequence[StoredChain], most: int, most_from_checkpoint: int, seconds: float = inf
    ) -> list[trials.Replay]:
        replays = self.trial(trials.replay, [(chain, most, most_from_checkpoint) for chain in chains], seconds)
        if not all(replay.draws for replay in replays):
            raise TrialFailed("the sampler gave no draw")
        return replays

    def _repeatable_draws(self, chain: StoredChain) -> int:
        """A chain that was resumed went on with another random stream."""
        reopened = [int(length) for length, _ in chain.record.openings if length] if self.sampler.resumes else []
        return min([chain.record.draws, agreement.draws_that_fit(chain), *reopened])

    def _compare(self, chains: list[StoredChain]) -> str | None:
        seeded = [chain for chain in chains if "ticket" in chain.record.notes]
        if not seeded:
            return self._doubt("ss.run did not make the stored chains, so it cannot repeat them")
        seeded.sort(key=lambda chain: -min(chain.record.draws, _TRIAL_DRAWS))
        if self.sampler.state_format and len(seeded) > 1:
            seeded.insert(0, seeded.pop(*self.trial(trials.quickest_to_replay, [(seeded,)], inf)))
        deadline, repeated = time.monotonic() + _REPLAY_SECONDS, 0
        for chain in seeded:
            count = self._repeatable_draws(chain)
            most, seconds = (min(count, _TRIAL_DRAWS), _UNCHANGED_SECONDS) if self._is_unchanged else (count, inf)
            (new,) = self._replays([chain], most, count if self._may_hide else 1, seconds)
            old = agreement.stored_draws(chain, slice(new.first, new.first + agreement.length(new.draws)))
            if sign := agreement.other_size(new.draws, old):
                raise self._refusal(sign)
            if not agreement.repeats(new.draws, old):
                return self._explain(chain, new, old, seeded)
            repeated += agreement.length(new.draws)
            if self._is_unchanged or (new.first and not self._may_hide) or time.monotonic() > deadline:
                break
        self.must_repeat = self._is_edited
        total = sum(chain.record.draws for chain in chains)
        if self._differs and repeated < total:
            finding = f"the sampler's code or values have changed, though it repeats the {repeated} of {total} draws"
            return self._doubt(f"{finding} that were checked")
        return None

    def _explain(self, chain: StoredChain, new: trials.Replay, old: Arrays, seeded: list[StoredChain]) -> str:
        """`chain` gave other draws than the stored ones. Is that a change, or chance?"""
        name, is_random = chain.record.name, "the sampler does not draw from rng alone, so it cannot repeat them"
        if new.first and self._is_unchanged and not agreement.repeats(self._replays([chain], 1, 1)[0].draws, new.draws):
            return self._doubt(is_random)  # longer replays could give one sign at most
        others = [other for other in seeded if other is not chain][: _TRIAL_CHAINS - 1]
        count = min(_TRIAL_DRAWS, agreement.draws_that_fit(chain))
        again = [replay.draws for replay in self._replays([chain, *others], count, count)]
        is_repeatable = agreement.repeats(again[0], new.draws)
        are_apart = agreement.lie_apart(again, agreement.sample_draws(seeded, last=new.first > 0))
        other_draws = f"the {'checkpoint' if new.first else 'seed'} of {name} now gives other draws"
        apart = "new chains are unlike any stored chain"
        if is_repeatable and agreement.densities_alone_differ(new.draws, old):
            raise self._refusal(f"draw {new.first + 1} of {name} now has another log-likelihood or log density")
        if is_repeatable and are_apart:
            raise self._refusal(f"{other_draws}, and {apart}")
        if (is_repeatable and self._is_edited) or (are_apart and self._differs):
            sign = f"the sampler's code, values or files differ, and {apart if are_apart else other_draws}"
            raise self._refusal(sign, self._record)
        if is_repeatable:
            finding = f"{other_draws}, as it also may on another machine or with other versions of libraries"
            finding += ", or if the sampler keeps something outside of its state" * (new.first > 0)
        else:
            finding = is_random + ", and its code or values have changed" * self._differs + f", and {apart}" * are_apart
        return self._doubt(finding, is_repeatable or are_apart or self._differs)

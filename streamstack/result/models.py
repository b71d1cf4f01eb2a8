"""Compare models of the same observations by their stacks' leave-one-out scores."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..errors import InputError
from ..stats.psis import standard_error
from ..stats.solver import stacking_weights, weighted_total
from ..text.plain import listed
from ..text.table import Table
from ..updater.record import Stack
from .observations import Observations, k_limit, mode_k, notable_modes

_SAME_DATA = "models can be compared only on the same observations"
_FORMATS = {"lpd_loo": ".2f", "difference": ".2f", "se": ".2f", "weight": ".3f"}


def _names(stack: Stack) -> list[str] | None:
    names = stack.entries[stack.scoring.scored[0]].chain.observation_names
    return None if names is None else list(names)


def _stored_names(stack: Stack) -> object:
    record = stack.entries[stack.scoring.scored[0]].chain.record
    return record and record.notes.get("observations")


def _order(name: str, stack: Stack, first_name: str, first: Stack) -> np.ndarray | slice:
    """Where this model has each of the first one's observations."""
    ours, theirs, pair = Observations.of(stack), Observations.of(first), f"{name} and {first_name}"
    if len(ours.positions) != len(theirs.positions):
        raise InputError(
            f"{name} has {len(ours.positions)} observations but {first_name} has {len(theirs.positions)}; {_SAME_DATA}"
        )
    codes = [one.groups.codes if one.groups else np.arange(len(one.positions)) for one in (ours, theirs)]
    if not np.array_equal(codes[0], codes[1]):
        raise InputError(f"{pair} leave out different groups of observations; give both the same groups")
    if not np.array_equal(stack.positions, first.positions):
        raise InputError(f"{pair} were scored on different subsamples; give both the same subsample and seed")
    names, wanted, stored = _names(stack), _names(first), (_stored_names(stack), _stored_names(first))
    if all(stored) and stored[0] != stored[1]:
        raise InputError(f"{pair} name different observations; {_SAME_DATA}")
    if ours.given == theirs.given and not np.array_equal(ours.positions, theirs.positions):
        raise InputError(f"{pair} lack different observations, whose log-likelihood is NaN; {_SAME_DATA}")
    if not names or not wanted or names == wanted:
        return slice(None)
    # Two models may call the outcome by different names, but the labels in brackets are the data's.
    if set(names) != set(wanted):
        names, wanted = ([label.partition("[")[2] or label for label in one] for one in (names, wanted))
    counts = [{f"{number}]" for number in range(start, start + len(names))} for start in (0, 1)]
    if names == wanted or (set(names) != set(wanted) and (set(names) in counts or set(wanted) in counts)):
        return slice(None)
    position = {label: at for at, label in enumerate(names)}
    if len(position) < len(names) or position.keys() != set(wanted):
        odd = next((at for at, label in enumerate(names) if label not in set(wanted)), 0)
        raise InputError(
            f"{name} has the observation {(_names(stack) or names)[odd]}, which {first_name} lacks; {_SAME_DATA}"
        )
    if ours.groups or stack.subsampling:
        raise InputError(f"{pair} hold their observations in different orders; leave out groups and subsample")
    return np.array([position[label] for label in wanted])


def _given_weights(stack: Stack) -> np.ndarray:
    if stack.subsampling:
        return stack.subsampling.weights
    return np.ones(len(stack.elpd_i)) if stack.loo_counts is None else stack.loo_counts


def _notes(stacks: Mapping[str, Stack]) -> Iterator[str]:
    yield "Differences are from the best model. One within about two of its standard errors may be chance."
    for name, stack in stacks.items():
        high = np.any([mode_k(stack, mode) > k_limit(stack) for mode in notable_modes(stack, stack.modes)], axis=0)
        if count := np.count_nonzero(high):
            yield (
                f"{name}: Pareto k is high for {count} observation{'s' * int(count > 1)}, so its lpd_loo may be too "
                "high. Mend the result with ss.moment_match or ss.refit_loo, and compare again."
            )
    if several := [name for name, stack in stacks.items() if len(list(notable_modes(stack, stack.modes))) > 1]:
        yield f"The scores of {listed(several)} are those of stacks of several modes, and not of the exact posterior."
    if next(iter(stacks.values())).subsampling:
        yield "The scores rest on a subsample, and se includes the error from that."


def compare_stacks(stacks: Mapping[str, Stack]) -> Table:
    (first_name, first), columns = next(iter(stacks.items())), []
    for name, stack in stacks.items():
        pointwise = stack.loo_of(stack.weights)
        if pointwise is None:
            raise InputError(f"{name} has no leave-one-out scores, only held-out ones; compare its lpd_held_out")
        order = _order(name, stack, first_name, first)
        if not np.allclose(_given_weights(stack)[order], _given_weights(first)):
            raise InputError(f"{name} and {first_name} have different observation_weights; give both the same")
        columns.append(pointwise[order])
    lpd, counts = np.column_stack(columns), first.loo_counts
    if first.subsampling:  # each model has a control variate of its own, which suits no other
        counts = first.subsampling.sample.expansions * first.subsampling.weights
    totals = np.array([weighted_total(column, counts) for column in columns])
    weights, best, rows = stacking_weights(lpd, 1.0, observation_weights=counts).weights, totals.argmax(), {}
    for at in np.argsort(-totals, kind="stable"):
        with np.errstate(invalid="ignore"):
            differences = lpd[:, at] - lpd[:, best]
            terms = differences if counts is None else (differences * counts)[counts > 0]
        rows[list(stacks)[at]] = {
            "lpd_loo": float(totals[at]),
            "difference": float(terms.sum()),
            "se": standard_error(terms),
            "weight": float(weights[at]),
        }
    return Table("model", rows, _FORMATS, list(_notes(stacks)))

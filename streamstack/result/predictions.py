"""Stacked predictions at new inputs, from a user's function, a block of draws and inputs at a time."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..chains.labels import element_name
from ..chains.parameters import Params
from ..errors import InputError
from ..stats import checks
from ..stats.resampling import weighted_quantiles
from ..text.table import Table
from . import ensemble
from .mixture import Mixture, quantile_levels
from .outcomes import as_array, outcome_of

# The most values in a block of parameters or of predictions.
_BLOCK = 1 << 21
# A function's own working memory, such as a network's activations, grows with its inputs.
_MOST_INPUTS = 2048
_ROWS_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class Predictions:
    """The stacked predictive distribution at each input.

    Attributes
    ----------
    mean, sd : (input, ...) array
        Exact, given the chains' draws. They are NaN or infinite where the outcome's distribution has none.
    quantiles : dict of (input, ...) arrays
        By level, so `quantiles[0.05]` and `quantiles[0.95]` bound a 90% interval. They are those of one simulated
        outcome for each of the chains' draws.
    log_density : (input,) array or None
        Of each observed outcome.
    draws : (draw, input, ...) array
        Equally weighted. Each rests on one draw of the parameters, at every input.
    """

    mean: np.ndarray
    sd: np.ndarray
    quantiles: dict[float, np.ndarray]
    log_density: np.ndarray | None
    draws: np.ndarray

    def _table(self) -> Table:
        columns = {"mean": self.mean, "sd": self.sd, **{f"q{100 * at:g}": q for at, q in self.quantiles.items()}}
        notes = [f"({self.mean.size - _ROWS_SHOWN:,} more)"] * (self.mean.size > _ROWS_SHOWN)
        if self.log_density is not None:
            notes.append(f"The log densities of the observed outcomes sum to {self.log_density.sum():.2f}.")
        rows = {
            element_name("", self.mean.shape, {}, at): {name: float(one.flat[at]) for name, one in columns.items()}
            for at in range(min(self.mean.size, _ROWS_SHOWN))
        }
        return Table("input", rows, {}, notes, list(columns))

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()


@dataclass(frozen=True, eq=False)
class _Draws:
    """Some posterior draws."""

    # What the user's function gets, and how many draws that holds: None for a module.
    argument: Any
    count: int | None
    weights: np.ndarray
    # How many of the predictive draws rest on each.
    repeats: np.ndarray


def _count(inputs: Any) -> int:
    if isinstance(inputs, Mapping | tuple):
        counts = {_count(part) for part in (inputs.values() if isinstance(inputs, Mapping) else inputs)}
        if len(counts) != 1:
            raise InputError(f"the arrays in inputs must have one row for each input, but have {sorted(counts)} rows")
        return counts.pop()
    shape = [len(inputs)] if isinstance(inputs, list | range) else list(getattr(inputs, "shape", []))
    if not shape or not shape[0]:
        raise InputError("inputs must be an array or a data frame with at least one row, or a dict or tuple of them")
    return int(shape[0])


def _rows(inputs: Any, span: slice) -> Any:
    if isinstance(inputs, Mapping):
        return {name: _rows(part, span) for name, part in inputs.items()}
    if isinstance(inputs, tuple):
        return tuple(_rows(part, span) for part in inputs)
    if isinstance(inputs, list | range):
        return np.asarray(inputs[span])
    return getattr(inputs, "iloc", inputs)[span]


def _of_parameters(
    mixture: Mixture, draws: int, rng: np.random.Generator
) -> tuple[Callable[[], Iterator[_Draws]], int]:
    """A function that goes through all draws, and their number."""
    parts = mixture.components
    picks = mixture.picks(draws, rng)[0] if draws else [np.empty(0, int)] * len(parts)
    sizes = [max(1, sum(values.size for values in part.chain.params.values())) for part in parts]

    def blocks() -> Iterator[_Draws]:
        for part, pick, size in zip(parts, picks, sizes, strict=True):
            chain, step = part.chain, max(1, _BLOCK // size)
            weights, repeats = part.weight * part.weights(), np.bincount(pick, minlength=chain.draws)
            for start in range(0, chain.draws, step):
                rows = slice(start, min(start + step, chain.draws))
                yield _Draws(Params(chain.name, chain.params, rows), rows.stop - start, weights[rows], repeats[rows])

    total = sum(part.chain.draws for part in parts)
    # Few parameters are read once, and kept for all blocks of inputs.
    return (list(blocks()).__iter__ if total * max(sizes) <= 4 * _BLOCK else blocks), total


def _of_modules(mixture: Mixture, module: Any, draws: int, seed: int) -> tuple[Callable[[], Iterator[_Draws]], int]:
    if not hasattr(module, "state_dict"):
        raise InputError(f"module must be a torch.nn.Module, not {type(module).__name__}")
    checks.whole_number(draws, "with module=, draws", 1)

    def blocks() -> Iterator[_Draws]:
        for weight, member in ensemble.members(mixture, module, draws, seed):
            yield _Draws(member, None, np.array([weight]), np.array([round(weight * draws)]))

    return blocks, draws


def _at_inputs(
    blocks: Iterator[_Draws],
    function: Callable[[Any, Any], Any],
    inputs: Any,
    observed: np.ndarray | None,
    levels: list[float],
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """The predictions at a few inputs. In each array the inputs are the second axis."""
    means: list[np.ndarray] = []
    weights, simulated, draws, count = [], [], [], _count(inputs)
    variance: Any = 0.0
    log_density = np.full(count, -np.inf)
    for block in blocks:
        outcome, counted = outcome_of(function(block.argument, inputs), block.count, count), block.weights > 0
        shape, values = outcome.mean.shape, outcome.simulate(rng)
        if means and shape[1:] != means[0].shape[1:]:
            raise InputError(f"the function's values must have one shape, not {means[0].shape[1:]} and {shape[1:]}")
        weights.append(block.weights[counted])
        means.append(outcome.mean[counted])
        simulated.append(values[counted])
        variance = variance + np.tensordot(weights[-1], np.broadcast_to(outcome.variance, shape)[counted], 1)
        for repeat in range(max(1, block.repeats.max())):
            draws.append((outcome.simulate(rng) if repeat else values)[block.repeats > repeat])
        if observed is not None and counted.any():
            if observed.shape[1:] != shape[2:]:
                raise InputError(
                    f"each observed outcome has shape {observed.shape[1:]}, but each prediction has shape {shape[2:]}"
                )
            terms = outcome.log_densities(observed).reshape(*shape[:2], -1).sum(axis=2)[counted]
            log_density = np.logaddexp(log_density, logsumexp(terms + np.log(weights[-1])[:, None], axis=0))
    every, centres, values = np.concatenate(weights), np.concatenate(means), np.concatenate(simulated)
    with np.errstate(invalid="ignore"):
        mean = np.tensordot(every, centres, 1)
        sd = np.sqrt(variance + np.tensordot(every, (centres - mean) ** 2, 1))
    quantiles = weighted_quantiles(values.reshape(len(values), -1), every, levels).reshape(len(levels), *mean.shape)
    found = {"mean": mean[None], "sd": sd[None], "log_density": log_density[None]}
    return {**found, "quantiles": quantiles, "draws": np.concatenate(draws)}


def predict(
    mixture: Mixture,
    function: Callable[[Any, Any], Any],
    inputs: Any,
    observed: Any,
    quantiles: Sequence[float],
    draws: int,
    seed: Any,
    module: Any,
) -> Predictions:
    if not callable(function):
        raise InputError("the first argument must be a function(params, inputs), which is passed uncalled")
    levels, count, rng = quantile_levels(quantiles), _count(inputs), np.random.default_rng(seed)
    draws = checks.whole_number(draws, "draws", 0)
    if observed is not None and (observed := as_array(observed)).shape[:1] != (count,):
        raise InputError(f"observed needs one row for each of the {count} inputs, but has shape {observed.shape}")
    if module is None:
        blocks, total = _of_parameters(mixture, draws, rng)
    else:
        blocks, total = _of_modules(mixture, module, draws, int(rng.integers(2**63)))
    whole: dict[str, np.ndarray] = {}
    # A few inputs show how large a prediction is.
    start, width, order = 0, 3, rng.permutation(draws)
    while start < count:
        span = slice(start, count if start + width + 1 >= count else start + width)  # squeeze() breaks a lone input
        found = _at_inputs(
            blocks(), function, _rows(inputs, span), None if observed is None else observed[span], levels, rng
        )
        found["draws"] = found["draws"][order]
        whole = whole or {key: np.empty((len(one), count, *one.shape[2:]), one.dtype) for key, one in found.items()}
        for key, values in found.items():
            whole[key][:, span] = values
        size = max(total, draws) * max(1, math.prod(found["mean"].shape[2:]))
        start, width = span.stop, min(_MOST_INPUTS, max(2, _BLOCK // size))
    log_density = None if observed is None else whole["log_density"][0]
    by_level = dict(zip(levels, whole["quantiles"], strict=True))
    return Predictions(whole["mean"][0], whole["sd"][0], by_level, log_density, whole["draws"])

"""Stacked predictions at new inputs, from a user's function, a block of draws and inputs at a time."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..chains import loaders
from ..chains.labels import element_name
from ..chains.parameters import Params
from ..errors import InputError
from ..stats import checks
from ..stats.resampling import weighted_quantiles
from ..text.table import Table
from . import ensemble
from .mixture import Mixture, quantile_levels
from .outcomes import Outcome, as_array, outcome_of, scoring

# The most values in a block of parameters or of predictions.
_BLOCK = 1 << 21
# A function's own working memory, such as a network's activations, grows with its inputs.
_MOST_INPUTS = 2048
_ROWS_SHOWN = 20
# Of the expected calibration error, as is usual.
_BINS = 15
# From some inputs and their observed outcomes to the predictions there.
_AtInputs = Callable[[Any, np.ndarray | None], dict[str, np.ndarray]]


@dataclass(frozen=True, eq=False, repr=False)
class Predictions:
    """The stacked predictive distribution at each input.

    Attributes
    ----------
    mean, sd : (input, ...) array
        Exact, given the chains' draws, or with `module=` the chosen networks. They are NaN or infinite where the
        outcome's distribution has none.
    quantiles : dict of (input, ...) arrays
        By level, so `quantiles[0.05]` and `quantiles[0.95]` bound a 90% interval. They are those of one simulated
        outcome for each of the chains' draws.
    log_density : (input,) array or None
        Of each observed outcome.
    draws : (draw, input, ...) array
        Equally weighted. Each rests on one draw of the parameters, at every input.
    observed : (input, ...) array or None
        The outcomes that were given, or that a loader held.
    probabilities : (input, class) array or None
        If the outcomes are classes.
    log_loss, accuracy, calibration_error : float or None
        These need the observed outcomes, and the last two need classes.
    """

    mean: np.ndarray
    sd: np.ndarray
    quantiles: dict[float, np.ndarray]
    log_density: np.ndarray | None
    draws: np.ndarray
    observed: np.ndarray | None = None
    probabilities: np.ndarray | None = None

    @property
    def log_loss(self) -> float | None:
        """The mean negative log density of the observed outcomes."""
        return None if self.log_density is None else -float(self.log_density.mean())

    @property
    def accuracy(self) -> float | None:
        """The share of inputs whose likeliest class is the observed one."""
        if self.probabilities is None or self.observed is None:
            return None
        return float((self.probabilities.argmax(axis=1) == self.observed.ravel()).mean())

    @property
    def calibration_error(self) -> float | None:
        """How far the likeliest class's probability lies from its frequency, on average over 15 bins of equal width."""
        if self.probabilities is None or self.observed is None:
            return None
        confidence, is_right = (
            self.probabilities.max(axis=1),
            self.probabilities.argmax(axis=1) == self.observed.ravel(),
        )
        bins = np.clip(np.ceil(confidence * _BINS), 1, _BINS).astype(np.int64)
        return float(abs(np.bincount(bins, confidence - is_right)).sum() / len(bins))

    def _table(self) -> Table:
        columns = {"mean": self.mean, "sd": self.sd, **{f"q{100 * at:g}": q for at, q in self.quantiles.items()}}
        if self.probabilities is not None:
            columns = {"class": self.probabilities.argmax(axis=1), "probability": self.probabilities.max(axis=1)}
        first = next(iter(columns.values()))
        notes = [f"({first.size - _ROWS_SHOWN:,} more)"] * (first.size > _ROWS_SHOWN)
        if self.accuracy is not None:
            notes.append(
                f"Accuracy {self.accuracy:.1%}, log loss {self.log_loss:.4f}, "
                f"calibration error {self.calibration_error:.4f}."
            )
        elif self.log_density is not None:
            notes.append(f"The log densities of the observed outcomes sum to {self.log_density.sum():.2f}.")
        rows = {
            element_name("", first.shape, {}, at): {name: float(one.flat[at]) for name, one in columns.items()}
            for at in range(min(first.size, _ROWS_SHOWN))
        }
        return Table("input", rows, {"class": ".0f"}, notes, list(columns) * (self.probabilities is None))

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
    size = sum(map(math.prod, ensemble.shapes_of(module).values()))
    checks.whole_number(draws, "with module=, draws", 1)

    def blocks() -> Iterator[_Draws]:
        for weight, member in ensemble.members(mixture, module, draws, seed):
            yield _Draws(member, None, np.array([weight]), np.array([round(weight * draws)]))

    return (list(blocks()).__iter__ if draws * size <= 4 * _BLOCK else blocks), draws


def _at_inputs(
    blocks: Iterator[_Draws],
    function: Callable[[Any, Any], Any],
    inputs: Any,
    observed: np.ndarray | None,
    is_optional: bool,
    levels: list[float],
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """The predictions at a few inputs. In each array the inputs are the second axis."""
    means: list[np.ndarray] = []
    weights, simulated, draws, count = [], [], [], _count(inputs)
    variance: Any = 0.0
    classes: dict[str, Any] = {}
    log_density = np.full(count, -np.inf)
    for block in blocks:
        outcome, counted = outcome_of(function(block.argument, inputs), block.count, count), block.weights > 0
        if is_optional and type(outcome) is Outcome:
            observed = None
        if observed is not None:
            outcome = scoring(outcome, observed)
        shape, values = outcome.mean.shape, outcome.simulate(rng)
        if means and shape[1:] != means[0].shape[1:]:
            raise InputError(f"the function's values must have one shape, not {means[0].shape[1:]} and {shape[1:]}")
        weights.append(block.weights[counted])
        means.append(outcome.mean[counted])
        simulated.append(values[counted])
        variance = variance + np.tensordot(weights[-1], np.broadcast_to(outcome.variance, shape)[counted], 1)
        if outcome.probabilities is not None:
            chances = np.tensordot(weights[-1], outcome.probabilities[counted], 1)[None]
            classes["probabilities"] = classes.get("probabilities", 0.0) + chances
        for repeat in range(max(1, block.repeats.max())):
            draws.append((outcome.simulate(rng) if repeat else values)[block.repeats > repeat])
        if observed is not None and counted.any():
            terms = outcome.log_densities(observed).reshape(*shape[:2], -1).sum(axis=2)[counted]
            log_density = np.logaddexp(log_density, logsumexp(terms + np.log(weights[-1])[:, None], axis=0))
    every, centres, values = np.concatenate(weights), np.concatenate(means), np.concatenate(simulated)
    with np.errstate(invalid="ignore"):
        mean = np.tensordot(every, centres, 1)
        sd = np.sqrt(variance + np.tensordot(every, (centres - mean) ** 2, 1))
    quantiles = weighted_quantiles(values.reshape(len(values), -1), every, levels).reshape(len(levels), *mean.shape)
    found = {"mean": mean[None], "sd": sd[None], **({} if observed is None else {"log_density": log_density[None]})}
    return {**found, **classes, "quantiles": quantiles, "draws": np.concatenate(draws)}


def _in_blocks(at_inputs: _AtInputs, inputs: Any, observed: np.ndarray | None, rows: int) -> dict[str, np.ndarray]:
    """`rows` is how many values are held at once for each value of a prediction."""
    whole: dict[str, np.ndarray] = {}
    # A few inputs show how large a prediction is.
    start, width, count = 0, 3, _count(inputs)
    while start < count:
        span = slice(start, count if start + width + 1 >= count else start + width)  # squeeze() breaks a lone input
        found = at_inputs(_rows(inputs, span), None if observed is None else observed[span])
        whole = whole or {key: np.empty((len(one), count, *one.shape[2:]), one.dtype) for key, one in found.items()}
        for key, values in found.items():
            whole[key][:, span] = values
        size = rows * max(1, *(math.prod(one.shape[2:]) for one in found.values()))
        start, width = span.stop, min(_MOST_INPUTS, max(2, _BLOCK // size))
    return whole


def _batches(loader: Any) -> Iterator[tuple[Any, np.ndarray | None]]:
    """Each batch's inputs, and its observed outcomes if it is a pair."""
    ordered = loaders.in_order(loader)
    for batch in loader if ordered is None else ordered:
        parts = tuple(batch) if isinstance(batch, list | tuple) else (batch,)
        if len(parts) == 2:
            yield tuple(parts[0]) if isinstance(parts[0], list) else parts[0], _labels(parts[1])
        else:
            yield parts[0] if len(parts) == 1 else parts, None


def _labels(outcomes: Any) -> np.ndarray:
    """Integers stay integers."""
    is_exact = hasattr(outcomes, "is_floating_point") and not outcomes.is_floating_point()
    return outcomes.cpu().numpy() if is_exact else as_array(outcomes)


def _of_loader(at_inputs: _AtInputs, loader: Any, rows: int) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    found = [(_in_blocks(at_inputs, inputs, own, rows), own) for inputs, own in _batches(loader)]
    if not found:
        raise InputError("the loader gave no batch, so there is no input to predict at")
    whole = {key: np.concatenate([part[key] for part, _ in found], axis=1) for key in found[0][0]}
    observed = [own for _, own in found if own is not None]
    return whole, np.concatenate(observed) if observed else None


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
    levels, rng = quantile_levels(quantiles), np.random.default_rng(seed)
    draws, is_loader = checks.whole_number(draws, "draws", 0), hasattr(inputs, "batch_sampler")
    if is_loader and observed is not None:
        raise InputError(
            "a loader gives the observed outcomes itself, in batches (inputs, outcomes); leave out observed"
        )
    count = None if is_loader else _count(inputs)
    if observed is not None and (observed := _labels(observed)).shape[:1] != (count,):
        raise InputError(f"observed needs one row for each of the {count} inputs, but has shape {observed.shape}")
    if module is None:
        blocks, total = _of_parameters(mixture, draws, rng)
    else:
        # A number picks the networks that `export` does with it.
        own_seed = seed if isinstance(seed, int | np.integer) else rng.integers(2**63)
        blocks, total = _of_modules(mixture, module, draws, int(own_seed))
    order = rng.permutation(draws)

    def at_inputs(some: Any, outcomes: np.ndarray | None) -> dict[str, np.ndarray]:
        # A loader's outcomes come unasked, so real numbers among them need not be scored.
        is_optional = is_loader and outcomes is not None and outcomes.dtype.kind == "f"
        try:
            found = _at_inputs(blocks(), function, some, outcomes, is_optional, levels, rng)
        except TypeError as error:
            if f"'{Params.__name__}' object is not callable" not in str(error):
                raise
            raise InputError("the function gets parameters; for it to get a network, pass module=Network()") from error
        return {**found, "draws": found["draws"][order]}

    if is_loader:
        whole, observed = _of_loader(at_inputs, inputs, max(total, draws))
        if observed is not None and "log_density" not in whole:
            # Labels may be floats, as for a binary cross-entropy. Only all of them together show that.
            with contextlib.suppress(InputError):
                classes = scoring(Outcome(whole["mean"]), observed)
                whole |= {
                    "probabilities": np.asarray(classes.probabilities),
                    "log_density": classes.log_densities(observed),
                }
    else:
        whole = _in_blocks(at_inputs, inputs, observed, max(total, draws))
    by_level = dict(zip(levels, whole["quantiles"], strict=True))
    log_density, chances = (whole[key][0] if key in whole else None for key in ("log_density", "probabilities"))
    return Predictions(whole["mean"][0], whole["sd"][0], by_level, log_density, whole["draws"], observed, chances)

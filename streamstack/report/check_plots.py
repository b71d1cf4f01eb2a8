"""Plots that check a result: how well it is calibrated, and where its modes lie."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..chains.labels import element_names
from ..errors import InputError, require
from ..result.estimates import mixture_of
from ..result.places import places_of, telling_elements
from ..result.result import Result, modes_of, stack_of
from ..stats import checks, resampling
from .drawing import add_legend, as_text, colors_of, element_draws, prepared_axes

_LEVEL, _SIMULATIONS, _GRID = 0.95, 2000, 100
_DEFAULT_ELEMENTS, _MOST_ELEMENTS = 3, 10
_POINTS, _FEWEST_POINTS_A_MODE = 2000, 100
_OTHERS = ("0.75", "others")


def _uniform_band(count: int, grid: np.ndarray) -> np.ndarray:
    """A half-width that the distribution function of so many uniform values stays within, at all points at once."""
    cells = np.random.default_rng(0).multinomial(count, np.diff(grid), _SIMULATIONS)
    sd = np.sqrt(grid * (1 - grid) / count)
    worst = (np.abs(cells.cumsum(axis=1)[:, :-1] / count - grid[1:-1]) / sd[1:-1]).max(axis=1)
    return np.quantile(worst, _LEVEL) * sd


def plot_loo_pit(result: Result, function: Any, ax: Any = None) -> Any:
    """Plot how far the leave-one-out probability integral transforms are from uniform.

    Parameters
    ----------
    result : Result
    function : callable or (observation,) array
        As in `Result.loo_expectation`: it gives each draw's probability of an outcome no greater than the observed
        one, as a (draw, observation) array. The LOO-PIT values themselves will do too.
    ax : matplotlib.axes.Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The curve is their distribution function less the uniform one. It stays in the band if the stack is calibrated.
    """
    pit = (result.loo_expectation(function) if callable(function) else checks.real_array(function, "function")).ravel()
    pit = pit[~np.isnan(pit)]
    if not len(pit) or pit.min() < -1e-6 or pit.max() > 1 + 1e-6:
        raise InputError(
            "LOO-PIT values must lie between 0 and 1; the function must return the outcomes' distribution function "
            "at the observed values, as scipy.stats.norm.cdf(y, mean, sd) does"
        )
    ax, grid = prepared_axes(ax), np.linspace(0, 1, _GRID + 1)
    below = np.searchsorted(np.sort(pit.clip(0, 1)), grid, side="right") / len(pit)
    width = _uniform_band(len(pit), grid)
    band = ax.fill_between(grid, -width, width, color="0.88", linewidth=0)
    ax.axhline(0, color="0.6", linewidth=0.8)
    (curve,) = ax.plot(grid, below - grid, color="C0", linewidth=1.6)
    ax.set(xlabel="LOO-PIT", ylabel="share below, less uniform", xlim=(0, 1))
    add_legend(ax, [(curve, "stack"), (band, f"{_LEVEL:.0%} band if calibrated")])
    return ax


def telling_first(result: Result) -> list[str]:
    """The elements of the small parameters. Those that tell the heaviest modes apart come first."""
    stack, modes = stack_of(result), modes_of(result)
    mixture_of(result).shared_parameters(None)
    heaviest, *others = sorted(modes, key=lambda members: -stack.weights[members].sum())[:4]
    telling = itertools.chain(*itertools.zip_longest(*(telling_elements(stack, heaviest, other) for other in others)))
    return list(dict.fromkeys(filter(None, [*telling, *places_of(stack).element_names])))


def _elements(result: Result, names: Sequence[str] | str | None) -> list[str]:
    if names is None:
        found = telling_first(result)[:_DEFAULT_ELEMENTS]
    else:
        first, found = mixture_of(result).components[0].chain, []
        for name in [names] if isinstance(names, str) else names:
            is_whole = name in first.params
            found += element_names(name, first.params[name].shape, first.labels()) if is_whole else [name]
    if not 2 <= len(found) <= _MOST_ELEMENTS:
        raise InputError(
            f'plot_pairs needs 2 to {_MOST_ELEMENTS} scalars or elements, such as ["mu[0]", "sigma"], not '
            f"{len(found)}; plot_density shows a single one"
        )
    return found


def _clouds(result: Result, elements: list[str]) -> list[tuple[str, str, np.ndarray]]:
    """Each heavy mode's colour, label and (element, point) draws, then the others'. Each gets enough to be seen."""
    stack, modes, parts = stack_of(result), result.modes, mixture_of(result).components
    weights, rng = [stack.weights[members].sum() for members in modes_of(result)], np.random.default_rng(0)
    keys = {mode: (color, f"mode {mode + 1} ({weights[mode]:.2f})") for mode, color in colors_of(weights).items()}
    key_of = {name: key for mode, key in keys.items() for name in modes[mode]}
    draws, clouds = [element_draws(result, name) for name in elements], []
    for key in [*keys.values(), _OTHERS]:
        own = [at for at, part in enumerate(parts) if key_of.get(part.chain.name, _OTHERS) == key]
        weight, points = sum(parts[at].weight for at in own), []
        for at in own:
            part = parts[at]
            count = int(np.ceil(max(_POINTS * weight, _FEWEST_POINTS_A_MODE) * part.weight / weight))
            picks = resampling.pick(part.chain.draws, min(count, part.chain.draws), part.draw_weights, rng)
            points.append([chains[at][picks] for chains in draws])
        clouds += [(*key, np.hstack(points))] if own else []
    return clouds


def _scatter(ax: Any, clouds: list[tuple[str, str, np.ndarray]], x: int, y: int) -> None:
    for color, _, points in sorted(clouds, key=lambda cloud: (cloud[:2] != _OTHERS, -cloud[2].shape[1])):
        ax.scatter(points[x], points[y], s=7, color=color, alpha=0.4, linewidths=0)
    ax.ticklabel_format(useOffset=False)


def plot_pairs(result: Result, names: Sequence[str] | str | None = None, ax: Any = None) -> Any:
    """Plot the draws of pairs of parameters, coloured by mode. The legend gives each mode's weight.

    Parameters
    ----------
    result : Result
    names : list of str, optional
        Parameters, or elements named as in the summary. By default, the three that best tell the modes apart.
    ax : matplotlib.axes.Axes, optional
        For a single pair. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes, or a square array of them
        A single pair has one axes. More have a panel for each pair, on and below the array's diagonal.
    """
    if not isinstance(result, Result):
        raise InputError("plot_pairs takes the result of run or stack")
    elements = _elements(result, names)[: 2 if ax is not None and names is None else None]
    if ax is not None and len(elements) > 2:
        raise InputError(f"one axes holds one pair, but names gives {len(elements)} elements; leave out ax")
    clouds, side, line = _clouds(result, elements), len(elements) - 1, require("matplotlib.lines", "plot").Line2D
    entries = [(line([], [], color=color, marker="o", linestyle=""), label) for color, label, _ in clouds]
    if side == 1:
        _scatter(ax := prepared_axes(ax, (5.6, 4)), clouds, 0, 1)
        ax.set(xlabel=as_text(elements[0]), ylabel=as_text(elements[1]))
        add_legend(ax, entries)
        return ax
    options = {"sharex": "col", "sharey": "row", "layout": "constrained", "figsize": (2.6 * side + 1, 2.3 * side + 0.6)}
    axes = require("matplotlib.pyplot", "plot").subplots(side, side, **options)[1]
    for (row, column), panel in np.ndenumerate(axes):
        if column > row:
            panel.set_axis_off()
            continue
        _scatter(prepared_axes(panel), clouds, column, row + 1)
        panel.set(xlabel=as_text(elements[column]), ylabel=as_text(elements[row + 1]))
        panel.label_outer()
    add_legend(axes[0, -1], entries, headroom=False)
    return axes

"""Matplotlib plots of a result. Each draws on `ax`, or on a new figure, and returns the axes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..errors import InputError
from ..result.estimates import Estimates, mixture_of
from ..result.observations import mode_k
from ..result.overview import MOST_CHAINS
from ..result.result import Result, history_of, modes_of, stack_of
from ..stats import checks
from ..stats.pareto import k_threshold
from ..stats.resampling import weighted_quantiles
from ..updater.stacker import at_shorter_lengths
from .drawing import add_legend, as_text, colors_of, element_draws, prepared_axes

_MOST_POINTS = 2000


@dataclass(frozen=True)
class _Series:
    """Chains that are drawn as one. A light one has no label."""

    chains: list[str]
    color: str = "0.8"
    label: str | None = None


def goes_by_mode(result: Estimates) -> bool:
    return isinstance(result, Result) and len(result.chains) > MOST_CHAINS


def _series(result: Estimates) -> list[_Series]:
    """Each of a few chains, or each heavy mode of many. Chains that share a mode's weight share colour and label."""
    if isinstance(result, Result):
        weights, modes = dict(zip(result.chains, result.weights, strict=True)), result.modes
        shares_keys = goes_by_mode(result) or bool(stack_of(result).fair and any(len(mode) > 1 for mode in modes))
    else:
        weights = {part.chain.name: part.weight for part in mixture_of(result).components}
        modes, shares_keys = [list(weights)], False
    keyed = modes if shares_keys else [[name] for mode in modes for name in mode]
    colors = colors_of([sum(weights[name] for name in names) for names in keyed])
    found = [
        _Series(keyed[at], color, f"mode {at + 1}" if shares_keys else keyed[at][0]) for at, color in colors.items()
    ]
    labelled = {name for one in found for name in one.chains}
    found.append(_Series([name for name in weights if name not in labelled]))
    if goes_by_mode(result):
        return [one for one in found if one.chains]
    return [replace(one, chains=[name]) for one in found for name in one.chains]


def _draws_axis(ax: Any, lengths: Sequence[float]) -> None:
    ax.set_xscale("log")
    lengths = lengths[:: -math.ceil(len(lengths) / 7)]
    ax.set_xticks(lengths, [f"{length:.0f}" for length in lengths])
    ax.minorticks_off()
    ax.set_xlabel("draws scored a chain")


def plot_weights(result: Result, ax: Any = None) -> Any:
    """The weights over the monitor's time; for a run that had no monitor, over the draws scored.

    Parameters
    ----------
    result : Result
    ax : matplotlib.axes.Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = prepared_axes(ax)
    past = [decision for decision in history_of(result) if decision.weights]
    if len(past) > 1:
        past = past[:: -(-len(past) // _MOST_POINTS)][:-1] + past[-1:]
        # Chains draw on for a moment after the last decision.
        past[-1] = replace(past[-1], weights=dict(zip(result.chains, result.weights, strict=True)))
        seconds = np.array([decision.time - past[0].time for decision in past])
        unit, scale = (
            ("hours", 3600) if seconds[-1] > 7200 else ("minutes", 60) if seconds[-1] > 180 else ("seconds", 1)
        )
        x, weights = (seconds / scale, np.array([[d.weights.get(name, 0.0) for name in result.chains] for d in past]))
        ax.set_xlabel(f"{unit} since the first update")
    else:
        x, weights = (
            np.array(list(at_shorter_lengths(stack_of(result))), float),
            np.array([w for _, w in at_shorter_lengths(stack_of(result)).values()]),
        )
        _draws_axis(ax, x.tolist())
        if len(x) == 1:
            x, weights = x * [0.9, 1.1], np.repeat(weights, 2, axis=0)
    series, by_name = _series(result), dict(zip(result.chains, weights.T, strict=True))
    heights = [sum(by_name[name] for name in one.chains) for one in series]
    bands = ax.stackplot(x, heights, colors=[one.color for one in series], edgecolor="white", linewidth=0.4)
    ax.set(ylabel="weight", yticks=np.linspace(0, 1, 6), ylim=(0, 1), xlim=(x[0], x[-1]))
    ax.spines["left"].set_bounds(0, 1)
    add_legend(ax, [(band, one.label or "others") for band, one in zip(bands, series, strict=True)])
    return ax


def plot_lpd(result: Result, against: str = "chains", ax: Any = None) -> Any:
    """Plot the stack's log score against the number of chains or of draws.

    Parameters
    ----------
    result : Result
    against : {"chains", "draws"}
    ax : matplotlib.axes.Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
    """
    checks.choice(against, "against", ("chains", "draws"))
    ax = prepared_axes(ax)
    if against == "chains":
        scores = result.lpd_by_chains()
        ax.plot(np.arange(1, len(scores) + 1), scores, marker="o", markersize=4)
        ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        ax.set_xlabel(f"{'modes' if stack_of(result).settings.cluster else 'chains'} stacked")
    else:
        by_draws = result.lpd_by_draws()
        ax.plot(list(by_draws), list(by_draws.values()), marker="o", markersize=4)
        _draws_axis(ax, list(by_draws))
    # Noise far below what the monitor cares about should look flat.
    low, high = ax.get_ylim()
    margin = max(0.0, 0.02 * stack_of(result).candidates.size - (high - low)) / 2
    ax.set_ylim(low - margin, high + margin)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_ylabel({"loo": "lpd_loo", "leave-future-out": "lpd_lfo"}.get(result.criterion, "held-out lpd"))
    return ax


def plot_pareto_k(result: Result, ax: Any = None) -> Any:
    """Each observation's Pareto k in the heaviest chains. Of many observations, the highest k in each stretch.

    Of many chains, it shows the mean over each heavy mode's chains.

    Parameters
    ----------
    result : Result
    ax : matplotlib.axes.Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not stack_of(result).has_loo:
        raise InputError("these chains have no Pareto k, as they are scored on held-out data alone")
    stack, ax, entries, limit = stack_of(result), prepared_axes(ax), [], 0.7
    if goes_by_mode(result):
        groups = {f"mode {number}": members for number, members in enumerate(modes_of(result), 1)}
    else:
        groups = {result.chains[at]: [at] for members in modes_of(result) for at in members}
    for group, color in colors_of([stack.weights[members].sum() for members in groups.values()]).items():
        label, members = list(groups.items())[group]
        entry = stack.entries[members[0]]
        assert entry.loo is not None
        k = entry.loo.table[1] if len(members) == 1 else mode_k(stack, members)
        limit = min(limit, k_threshold(entry.length))
        starts = np.arange(0, len(k), -(-len(k) // _MOST_POINTS))
        highest = np.minimum(np.fmax.reduceat(k, starts), 3.0)
        at = starts if entry.chain.sample is None else entry.chain.sample[starts]
        entries.append((ax.scatter(at, highest, s=7, color=color, alpha=0.7, linewidths=0), label))
    entries.append((ax.axhline(limit, color="black", linestyle="--", linewidth=1), f"limit {limit:.2f}"))
    thinned = len(starts) < len(k)
    ax.ticklabel_format(axis="x", scilimits=(0, 5))
    ax.set_xlabel("observation" + " (only the subsample is shown)" * bool(stack_of(result).subsampling))
    ax.set(ylabel=f"{'highest ' * thinned}Pareto k{' (cut at 3)' * bool(ax.get_ylim()[1] >= 3)}")
    add_legend(ax, entries)
    return ax


def plot_density(result: Estimates, name: str, ax: Any = None) -> Any:
    """Plot a parameter's stacked density, over each chain's own, or over each mode's if the chains are many.

    Parameters
    ----------
    result : Result, or a bootstrap's result
    name : str
        A scalar, or an element named as in the summary, such as "theta[2]".
    ax : matplotlib.axes.Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
    """
    parts, draws = mixture_of(result).components, element_draws(result, name)
    pooled, weights = np.concatenate(draws), np.concatenate([part.weight * part.weights() for part in parts])
    finite = np.isfinite(pooled)
    if not finite.any():
        raise InputError(f"{name} has no finite draws to plot")
    # Chains without weight may be far away; they are shown only as far as the stack reaches.
    low, high = weighted_quantiles(pooled[finite, None], weights[finite], [0.001, 0.999])[:, 0]
    margin = 0.15 * (high - low) or 0.5
    edges = np.linspace(low - margin, high + margin, 1025)
    grid, step = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    ax, stacked, entries = prepared_axes(ax), np.zeros(len(grid)), []
    own: dict[str, tuple[float, np.ndarray]] = {}
    for part, values in zip(parts, draws, strict=True):
        kept = np.isfinite(values)
        if not kept.any():
            continue
        # Each chain has its own bandwidth: one for the whole mixture would smear the modes.
        spread = min(values[kept].std(), np.subtract(*np.quantile(values[kept], [0.75, 0.25])) / 1.34)
        counts = np.histogram(values[kept], edges, weights=part.weights()[kept])[0] / step
        density = gaussian_filter1d(counts, np.clip(0.9 * spread * kept.sum() ** -0.2 / step, 1, 200), mode="constant")
        stacked += part.weight * density
        own[part.chain.name] = part.weight, density
    for one in _series(result):
        if pairs := [own[name] for name in one.chains if name in own]:
            shares, densities = zip(*pairs, strict=True)
            (line,) = ax.plot(grid, np.average(densities, 0, shares), color=one.color, linewidth=0.9, alpha=0.8)
            entries += [(line, one.label)] if one.label else []
    ax.fill_between(grid, stacked, color="black", alpha=0.15, linewidth=0)
    entries.insert(0, (ax.plot(grid, stacked, color="black", linewidth=1.6)[0], "stacked"))
    ax.set(xlabel=as_text(name), ylabel="density", xlim=(edges[0], edges[-1]))
    ax.set_ylim(0, min(ax.get_ylim()[1], 4 * stacked.max()))
    ax.ticklabel_format(axis="x", useOffset=False)
    add_legend(ax, entries)
    return ax

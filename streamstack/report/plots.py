"""Matplotlib plots of a result. Each draws on `ax`, or on a new figure, and returns the axes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..errors import InputError
from ..result.estimates import Estimates, mixture_of
from ..result.result import Result, history_of, modes_of, stack_of
from ..stats import checks
from ..stats.pareto import k_threshold
from ..stats.resampling import weighted_quantiles
from ..updater.stacker import at_shorter_lengths
from .drawing import add_legend, as_text, colors_of, element_draws, prepared_axes

_MOST_POINTS = 2000


def _keys(result: Estimates) -> dict[str, tuple[str, str]]:
    """The colour and the legend's label of each chain that gets one. Chains that share a mode's weight share both."""
    if not isinstance(result, Result):
        parts = mixture_of(result).components
        return {
            parts[at].chain.name: (c, parts[at].chain.name) for at, c in colors_of([p.weight for p in parts]).items()
        }
    modes, names = modes_of(result), result.chains
    if not stack_of(result).fair or all(len(mode) == 1 for mode in modes):
        return {names[at]: (color, names[at]) for at, color in colors_of(result.weights).items()}
    colors = colors_of([result.weights[members].sum() for members in modes]).items()
    return {names[at]: (color, f"mode {mode + 1}") for mode, color in colors for at in modes[mode]}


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
    order = [chain for mode in modes_of(result) for chain in mode]
    order += [chain for chain in range(len(result.chains)) if chain not in order]
    keys = _keys(result)
    colors, labels = zip(*(keys.get(result.chains[chain], ("0.8", None)) for chain in order), strict=True)
    bands = list(
        zip(ax.stackplot(x, weights.T[order], colors=colors, edgecolor="white", linewidth=0.4), labels, strict=True)
    )
    others = [(band, "others") for band, label in bands if label is None]
    ax.set(ylabel="weight", yticks=np.linspace(0, 1, 6), ylim=(0, 1), xlim=(x[0], x[-1]))
    ax.spines["left"].set_bounds(0, 1)
    add_legend(ax, [(band, label) for band, label in bands if label is not None] + others)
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
    ax, entries, limit = prepared_axes(ax), [], 0.7
    for chain, color in colors_of(result.weights).items():
        entry = stack_of(result).entries[chain]
        if not entry.length or entry.loo is None:
            continue
        k, limit = entry.loo.table[1], min(limit, k_threshold(entry.length))
        starts = np.arange(0, len(k), -(-len(k) // _MOST_POINTS))
        highest = np.minimum(np.fmax.reduceat(k, starts), 3.0)
        at = starts if entry.chain.sample is None else entry.chain.sample[starts]
        entries.append((ax.scatter(at, highest, s=7, color=color, alpha=0.7, linewidths=0), entry.chain.name))
    entries.append((ax.axhline(limit, color="black", linestyle="--", linewidth=1), f"limit {limit:.2f}"))
    thinned = len(starts) < len(k)
    ax.ticklabel_format(axis="x", scilimits=(0, 5))
    ax.set_xlabel("observation" + " (only the subsample is shown)" * bool(stack_of(result).subsampling))
    ax.set(ylabel=f"{'highest ' * thinned}Pareto k{' (cut at 3)' * bool(ax.get_ylim()[1] >= 3)}")
    add_legend(ax, entries)
    return ax


def plot_density(result: Estimates, name: str, ax: Any = None) -> Any:
    """Plot a parameter's stacked density, over each chain's own.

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
    keys = _keys(result)
    for part, values in zip(parts, draws, strict=True):
        kept = np.isfinite(values)
        if not kept.any():
            continue
        # Each chain has its own bandwidth: one for the whole mixture would smear the modes.
        spread = min(values[kept].std(), np.subtract(*np.quantile(values[kept], [0.75, 0.25])) / 1.34)
        counts = np.histogram(values[kept], edges, weights=part.weights()[kept])[0] / step
        density = gaussian_filter1d(counts, np.clip(0.9 * spread * kept.sum() ** -0.2 / step, 1, 200), mode="constant")
        stacked += part.weight * density
        color, label = keys.get(part.chain.name, (None, ""))
        (line,) = ax.plot(grid, density, color=color or "0.8", linewidth=0.9, alpha=0.8)
        entries += [(line, label)] if color else []
    ax.fill_between(grid, stacked, color="black", alpha=0.15, linewidth=0)
    entries.insert(0, (ax.plot(grid, stacked, color="black", linewidth=1.6)[0], "stacked"))
    ax.set(xlabel=as_text(name), ylabel="density", xlim=(edges[0], edges[-1]))
    ax.set_ylim(0, min(ax.get_ylim()[1], 4 * stacked.max()))
    ax.ticklabel_format(axis="x", useOffset=False)
    add_legend(ax, entries)
    return ax

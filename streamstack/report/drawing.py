"""What all plots share: axes, colours, legends, and the draws of one element."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..chains.labels import element_position
from ..errors import require
from ..result.blocks import one_element
from ..result.components import NOTABLE_WEIGHT
from ..result.estimates import Estimates, mixture_of
from ..result.overview import heaviest
from ..text.plain import printable

_LABELLED = 10
_LEGEND_ROWS = 6
# A legend may take this much of its axes' width and height.
_LEGEND_ROOM = (0.8, 0.6)


def prepared_axes(ax: Any, size: tuple[float, float] = (7, 3.6)) -> Any:
    ax = ax or require("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def as_text(name: str) -> str:
    """Matplotlib would read dollar signs as mathematics."""
    name = printable(name)
    return (name if len(name) <= 28 else f"{name[:13]}…{name[-14:]}").replace("$", r"\$")


def colors_of(weights: Sequence[float] | np.ndarray) -> dict[int, str]:
    """The heaviest chains, or modes, get a colour each. Of many, those with next to no weight get none."""
    least = NOTABLE_WEIGHT * max(weights) if len(weights) > _LABELLED else 0.0
    shown = sorted(at for at in heaviest(list(weights), _LABELLED) if weights[at] >= least)
    return {at: f"C{rank}" for rank, at in enumerate(shown)}


def _legend(ax: Any, entries: Sequence[tuple[Any, str]], columns: int, size: str, title: str | None) -> Any:
    options = {"framealpha": 0.85, "edgecolor": "none", "handlelength": 1.2, "columnspacing": 1, "labelspacing": 0.3}
    handles = [handle for handle, _ in entries]
    legend = ax.legend(handles, ["x"] * len(entries), loc="upper right", ncols=columns, fontsize=size, **options)
    legend.set_title(title, prop={"size": size})
    for label, (_, name) in zip(legend.get_texts(), entries, strict=True):
        label.set_text(as_text(name))  # set afterwards, since a leading underscore would hide an entry
    legend.set_in_layout(False)
    return legend


def add_legend(ax: Any, entries: Sequence[tuple[Any, str]], headroom: bool = True) -> None:
    """Inside the axes, so that it covers no neighbour. In small axes the type shrinks, and then the last entries go.

    With `headroom` the y axis grows, so that it covers no data either.
    """
    entries = list({name: (handle, name) for handle, name in entries}.values())
    count, room = len(entries), ax.get_window_extent().size * _LEGEND_ROOM
    rows = (1, 2, 3, _LEGEND_ROWS) if headroom else (_LEGEND_ROWS,)
    layouts = [(count, -(-count // most), size) for size in ("small", "x-small") for most in rows]
    for shown, columns, size in [*layouts, *((shown, 1, "xx-small") for shown in range(count, 0, -1))]:
        legend = _legend(ax, entries[:shown], columns, size, f"{shown} of {count}" if shown < count else None)
        if ((extent := legend.get_window_extent().size) <= room).all():
            break
    if headroom:
        low, high = ax.get_ylim()
        ax.set_ylim(low, low + (high - low) / max(0.25, 0.96 - extent[1] / ax.get_window_extent().height))


def element_draws(result: Estimates, name: str) -> list[np.ndarray]:
    """Each weighted chain's draws of a scalar, or of an element named as in the summary."""
    parts = mixture_of(result).components
    variable = name if name in parts[0].chain.params else name.partition("[")[0]
    mixture_of(result).shared_parameters([variable])
    index = element_position(name, variable, parts[0].chain.params[variable].shape, parts[0].chain.labels())
    memory = mixture_of(result).memory
    return [one_element(part.chain.params[variable], index, memory).real.astype(np.float64) for part in parts]

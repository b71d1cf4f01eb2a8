"""One self-contained HTML page: the verdict first, then the evidence."""

import base64
import contextlib
import io
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

from ..chains.labels import element_names
from ..errors import InputError, require
from ..result import describe
from ..result.decision import Decision
from ..result.estimates import mixture_of
from ..result.mode_tables import main_modes, mode_table
from ..result.overview import MOST_CHAINS, overview
from ..result.result import Result, is_for_predictions_only, is_live, modes_of, stack_of, summary_of_modes
from ..result.subsample import subsample_lines
from ..text.table import Table, table_html
from . import check_plots, plots
from .files import replacing

_MOST_DENSITIES = 4
_MOST_SUMMARY_ROWS = 50
_ALLOWED = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

_VERDICTS = {
    "sampling": ("open", "Still sampling", "Leave the chains running."),
    "needs_chains": ("open", "More chains needed", "Start more chains, from dispersed points."),
    "out_of_chains": ("bad", "Not converged: out of chains", "Run again with a larger max_chains."),
    "out_of_draws": ("bad", "Not converged: out of draws", "Run again with a larger max_draws."),
    "out_of_time": ("bad", "Not converged: out of time", "Run again on the same store, with more time."),
    "stopped": ("bad", "Stopped before convergence", "Run again on the same store to carry on."),
    "interrupted": ("bad", "Interrupted before convergence", "Run again on the same store to carry on."),
    "stalled": ("bad", "Not converged: more draws do not help", "Improve the sampler, or reparameterize the model."),
    "unchecked": ("bad", "Not checked", "Stack the draws again, once they can be read."),
    "ended": ("bad", "Not converged: more draws needed", "Run the chains longer, or discard their early draws."),
}

# By whether the parameters' estimates can be trusted.
_CONVERGED = {
    True: (
        "good",
        "Predictions converged, estimates trusted",
        "Stop sampling, and use the stacked draws: streamstack export writes them.",
    ),
    False: (
        "bad",
        "Predictions converged, but do not trust the estimates",
        "Use the stack for predictions only. Mend what is named here before you report a parameter.",
    ),
    None: ("open", "Predictions converged", "Stop sampling, and use the weights for predictions."),
}

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2430; background: #fff }
body { margin: 0 auto; max-width: 62rem; padding: 1rem }
header { border-left: .5rem solid var(--tone); background: #f5f7fa; padding: .25rem 1.25rem; margin: 1rem 0 }
.good { --tone: #1a7f4b } .open { --tone: #2563b8 } .bad { --tone: #b45309 }
h1 { color: var(--tone); margin: .6rem 0 } h2 { margin: 2rem 0 .5rem; font-size: 1.2rem }
p, li { overflow-wrap: anywhere } .table { overflow-x: auto } .table p, figcaption { color: #566070; font-size: .9rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .92rem }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #dde2e9; white-space: nowrap }
th:first-child { text-align: left; padding-left: 0 } tbody th { font-weight: normal }
td.names { white-space: normal; min-width: 8rem }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 1rem }
figure { margin: 0 } img { width: 100%; height: auto }
"""


def _figure(caption: str, draw: Callable[[Any], Any]) -> str:
    figure = require("matplotlib.figure", "plot").Figure(figsize=(5.6, 3.2), layout="constrained")
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        draw(figure.subplots())
        figure.savefig(image, format="png", dpi=150)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<figure><img alt="{escape(caption)}" src="{source}"><figcaption>{escape(caption)}</figcaption></figure>'


def _section(title: str, content: str, kind: str = "table") -> str:
    return f'<h2>{title}</h2><div class="{kind}">{content}</div>'


def _folded(chains: Table) -> str:
    """A table of many chains is shown when the reader asks."""
    if len(chains) <= MOST_CHAINS:
        return table_html(chains)
    return f"<details><summary>Each of the {len(chains):,} chains</summary>{table_html(chains)}</details>"


def _by_mode(chains: Table) -> str:
    return (table_html(overview(chains, "open the table below")) if len(chains) > MOST_CHAINS else "") + _folded(chains)


def _parameter_sections(result: Result, names: Sequence[str] | None) -> Iterator[str]:
    if is_for_predictions_only(result) and not names:
        return
    first = mixture_of(result).components[0].chain
    shown: list[str] = []
    elements: list[str] = []
    with contextlib.suppress(InputError):  # chains need not hold parameters
        for name in mixture_of(result).shared_parameters(None)[0]:
            own = (
                element_names(name, first.params[name].shape, first.labels())
                if first.params[name].size <= _MOST_SUMMARY_ROWS
                else []
            )
            if own and len(elements) + len(own) <= _MOST_SUMMARY_ROWS:
                shown.append(name)
                elements += own
    figures, has_modes = [], len(modes_of(result)) > 1
    if has_modes and elements:
        elements = [*dict.fromkeys([*(one for one in check_plots.telling_first(result) if one in elements), *elements])]
    if has_modes and len(pair := (names if names and len(names) > 1 else elements)[:2]) == 2:
        caption = f"{pair[0]} and {pair[1]}: the draws by mode, with each mode's weight."
        figures.append(_figure(caption, lambda ax: check_plots.plot_pairs(result, pair, ax)))
    for element in names or elements[: _MOST_DENSITIES - len(figures)]:
        try:
            caption = (
                f"{element}: the stacked density, over each {'mode' if plots.goes_by_mode(result) else 'chain'}'s own."
            )
            figures.append(_figure(caption, lambda ax, element=element: plots.plot_density(result, element, ax)))  # type: ignore[misc]
        except InputError:
            if names:
                raise
    if shown and has_modes:
        by_mode = summary_of_modes(result, main_modes(stack_of(result), modes_of(result)), shown)
        yield _section("Parameters by mode", table_html(by_mode))
    if shown:
        yield _section("Parameters over all modes" if has_modes else "Parameters", table_html(result.summary(shown)))
    if figures:
        yield _section("Densities", "".join(figures), "plots")


def _verdict(result: Result, decision: Decision) -> str:
    tone, title, advice = _VERDICTS.get(decision.status, ("open", decision.status, ""))
    if decision.converged:
        tone, title, advice = _CONVERGED[decision.parameters_trusted]
    if decision.add_chains and decision.status != "ended":
        advice = f"Start {decision.add_chains} more chain{'s' * (decision.add_chains > 1)}, from dispersed points."
    stack = stack_of(result)
    cautions = "".join(f"<li>{escape(warning)}</li>" for warning in result.warnings)
    return (
        f'<header class="{tone}"><h1>{escape(title)}</h1><p>{escape(decision.reason + describe.outlook(decision))}</p>'
        f"<p><strong>Next:</strong> {escape(advice)}</p>"
        f"<p>{escape(describe.mode_line(stack, modes_of(result)))}</p><p>{escape(describe.score_line(stack))}. "
        f"{escape(' '.join([*subsample_lines(stack), *describe.mended_lines(stack)]))}</p></header>"
        + (_section("Warnings", f"<ul>{cautions}</ul>", "") if cautions else "")
    )


def render(result: Result, names: Sequence[str] | None = None, refresh: bool = False) -> str:
    figures = [
        _figure(
            "The weights. Each band is a "
            + ("mode." if plots.goes_by_mode(result) else "chain, and the chains of one mode lie side by side."),
            lambda ax: plots.plot_weights(result, ax),
        ),
        _figure(
            "The stack's score as chains are added. Flat at the right means that new chains found nothing new.",
            lambda ax: plots.plot_lpd(result, "chains", ax),
        ),
        _figure(
            "The stack's score as draws are added. Only a rise calls for more draws.",
            lambda ax: plots.plot_lpd(result, "draws", ax),
        ),
    ]
    if stack_of(result).future:
        del figures[2]  # scores on fewer draws would need the refits again
    shows_loo = stack_of(result).has_loo and not stack_of(result).future
    if shows_loo:
        figures.append(
            _figure(
                "Pareto k. Above the limit, an observation's score is uncertain.",
                lambda ax: plots.plot_pareto_k(result, ax),
            )
        )
    body = [
        _verdict(result, result.decision),
        _section("Modes", table_html(mode_table(stack_of(result), modes_of(result), not is_live(result), MOST_CHAINS))),
        *_parameter_sections(result, names),
        _section("Chains", _by_mode(result.chain_table())),
        _section("Convergence", "".join(figures), "plots"),
        _section("Other weights", table_html(result.compare())),
        _section("Pareto k", _folded(result.pareto_table())) if shows_loo else "",
    ]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_ALLOWED}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        + '<meta http-equiv="refresh" content="10">' * refresh
        + f"<title>streamstack report</title><style>{_STYLE}</style></head><body>{''.join(body)}</body></html>\n"
    )


def check_report_path(path: str) -> None:
    require("matplotlib", "plot")
    if Path(path).suffix.lower() not in (".html", ".htm") or os.path.isdir(path):
        raise InputError(f"{path}: a report needs a file name that ends in .html")


def write_report(
    result: Result, path: "str | os.PathLike[str]", names: Sequence[str] | None = None, *, refresh: bool = False
) -> None:
    """Write a self-contained HTML report.

    Parameters
    ----------
    result : Result
    path : str or path
    names : list of str, optional
        The parameters whose densities are plotted.
    refresh : bool
        Make a browser reload the page every ten seconds.
    """
    check_report_path(os.fspath(path))
    with replacing(os.fspath(path)) as temporary:
        Path(temporary).write_text(render(result, names, refresh), encoding="utf-8", errors="replace")

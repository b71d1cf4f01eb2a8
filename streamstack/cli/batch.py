"""The commands for finished draws: stack, compare, compare-models, export, report and psis."""

import os
from argparse import Namespace
from typing import Any

from ..api import batch, models
from ..chains.settings import parse_memory
from ..errors import InputError
from ..readers import load, side_files
from ..result import describe
from ..result.estimates import mixture_of
from ..result.mode_tables import main_modes, mode_table
from ..result.overview import MOST_CHAINS
from ..result.result import Result, modes_of, stack_of, summary_of_modes
from ..stats.psis import psis as smooth
from ..text.compiling import announce_compilation
from ..text.plain import print_json
from ..text.table import Table
from .options import client_from, options_from


def _result(arguments: Namespace, paths: list[str] | None = None) -> Result:
    announce_compilation()
    with client_from(arguments) as client:
        result = batch.stack(paths or arguments.paths, client=client, progress=True, **options_from(arguments))
    return result if getattr(arguments, "mode", None) is None else result.mode(arguments.mode)


def _validation(result: Result) -> tuple[Any, str]:
    found = result.validate()
    bounds = zip(result.chains, result.weights.tolist(), found.lower.tolist(), found.upper.tolist(), strict=True)
    rows = {name: {"weight": weight, "5%": lower, "95%": upper} for name, weight, lower, upper in bounds}
    note = (
        f"On observations left out of their fit the weights score {found.lpd_cv:.2f}: optimism {found.optimism:.2f} "
        "nats."
    )
    return vars(found), str(Table("chain", rows, dict.fromkeys(("weight", "5%", "95%"), ".3f"), [note]))


def _hierarchical(result: Result, arguments: Namespace) -> tuple[Any, str]:
    from ..result.hierarchical import hierarchical_stacking

    features = side_files.read_features(arguments.features, arguments.discrete or ())
    fit = hierarchical_stacking(result, *features, seed=arguments.seed or 0)
    weights = fit.weights
    if arguments.predict:
        weights = fit.weights_at(*side_files.read_features(arguments.predict, list(features[0]), list(features[1])))
    rows = {str(row): dict(zip(result.chains, values, strict=True)) for row, values in enumerate(weights.tolist())}
    notes = [f"hierarchical stacking: lpd_loo {fit.lpd_loo:.2f}", *(f"Warning: {text}" for text in fit.warnings)]
    table = Table("input" if arguments.predict else "observation", rows, dict.fromkeys(result.chains, ".3f"), notes)
    return {"weights": weights, "lpd_loo": fit.lpd_loo, "warnings": fit.warnings}, repr(table)


def stack(arguments: Namespace) -> None:
    if (arguments.predict or arguments.discrete) and not arguments.features:
        raise InputError("--predict and --discrete need --features")
    if arguments.log_mass and arguments.method != "bma":
        raise InputError("--log-mass needs --method bma")
    result = _result(arguments)
    extras = {}
    modes = modes_of(result)
    if arguments.modes or (arguments.summary and len(modes) > 1):
        table = mode_table(stack_of(result), modes, most=None if arguments.modes or arguments.json else MOST_CHAINS)
        extras["mode_table"] = (table, str(table))
    if arguments.summary and len(modes) > 1:
        table = summary_of_modes(result, range(len(modes)) if arguments.json else main_modes(stack_of(result), modes))
        extras["summary_by_mode"] = (table, str(table))
    if arguments.summary:
        summary = result.summary()
        extras["summary"] = (summary, "Over all modes:\n" * (len(modes) > 1) + str(summary))
    if arguments.validate:
        extras["validation"] = _validation(result)
    if arguments.features:
        extras["hierarchical"] = _hierarchical(result, arguments)
    if arguments.json:
        print_json(result.to_dict() | {name: data for name, (data, _) in extras.items()})
    else:
        opening = describe.as_text(stack_of(result), modes, result.decision, result.warnings, arguments.by_chain)
        print(opening, *(text for _, text in extras.values()), sep="\n\n")


def compare(arguments: Namespace) -> None:
    result = _result(arguments)
    table = result.compare()
    if arguments.json:
        print_json({"chains": result.chains, "methods": table, "notes": table.notes, "warnings": result.warnings})
    else:
        print(table)


def _named_paths(words: list[str]) -> dict[str, list[str]]:
    """A path without a name is a model of its own. One name may be given several paths."""
    named: dict[str, list[str]] = {}
    for word in words:
        name, sign, path = word.partition("=")
        if not (sign and name and path) or os.path.exists(word):
            name, path = word, word
        named.setdefault(name, []).append(path)
    return named


def compare_models(arguments: Namespace) -> None:
    named, results = _named_paths(arguments.paths), {}
    if len(named) < 2:
        raise InputError("compare-models needs two or more models, as in: simple=simple.zarr 'rich=rich/*.csv'")
    for name, paths in named.items():
        try:
            results[name] = _result(arguments, paths)
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
    table = models.compare_models(results)
    if arguments.json:
        print_json({"models": table, "notes": table.notes})
    else:
        print(table)


def export(arguments: Namespace) -> None:
    from ..bootstrap.results import stored_refits
    from ..report.export import check_export_path, export

    check_export_path(arguments.output.rstrip("/"), arguments.force)
    store = load.store_in(arguments.paths)
    result = (
        store and not arguments.held_out and not arguments.relabel and arguments.mode is None and stored_refits(store)
    ) or _result(arguments)
    if arguments.memory:  # a bootstrap's result has no settings of its own
        mixture_of(result).memory = parse_memory(arguments.memory)
    choices = arguments.draws, arguments.seed or 0, arguments.param, arguments.force
    export(result, arguments.output, *choices, with_log_lik=arguments.with_log_lik)
    print(f"Wrote {arguments.output}")


def report(arguments: Namespace) -> None:
    from ..report.page import check_report_path, write_report

    check_report_path(arguments.output)
    write_report(_result(arguments), arguments.output, arguments.param)
    print(f"Wrote {arguments.output}")


def psis(arguments: Namespace) -> None:
    announce_compilation()
    smoothed = smooth(side_files.read_numbers(arguments.file), arguments.r_eff)
    if arguments.json:
        print_json(vars(smoothed))
    else:
        print(f"{len(smoothed.log_weights)} draws: Pareto k {smoothed.pareto_k:.2f}, ESS {smoothed.ess:.0f}")

"""Lists the public interface. Run with a release on the path, it prints that release's reference file."""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import sys
import tempfile

import numpy as np

import streamstack as ss
import streamstack.bootstrap
import streamstack.diagnostics
import streamstack.tempering
from streamstack.cli.arguments import build_parser
from streamstack.cli.main import main
from support import Y, bimodal, fill

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
# The first release took these through **options.
_OPTIONS = (
    "method score prior min_draws criterion cluster r_eff log_lik held_out discard groups observation_weights "
    "log_mass correct seed memory progress"
)
_HIDDEN = dict.fromkeys(("stack", "run", "watch", "Updater", "follow_nutpie"), _OPTIONS)
_HIDDEN["compare"] = f"{_OPTIONS} params client"


def _arguments(name, function):
    yield name
    try:
        parameters = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    except (TypeError, ValueError):
        return
    for position, one in enumerate(parameters):
        if one.kind in _POSITIONAL:
            yield f"{name}({one.name} at {position})"
        if one.kind is one.VAR_KEYWORD and name in _HIDDEN:
            yield from (f"{name}(optional {option})" for option in _HIDDEN[name].split())
        elif one.kind in (one.VAR_KEYWORD, one.VAR_POSITIONAL):
            yield f"{name}({one.kind.name})"
        else:
            yield f"{name}({one.name})"
            if one.default is not one.empty:
                yield f"{name}(optional {one.name})"


def _members(name, kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for member in {*dir(kind), *fields} - set(dir(BaseException)):
        if not member.startswith("_"):
            value = getattr(kind, member, None)
            yield from _arguments(f"{name}.{member}", value if inspect.isroutine(value) else None)


def _annotated_calls():
    tempering = (ss.tempering.continuous_tempering, ss.tempering.divide_and_conquer, ss.tempering.marginal_density)
    return (
        ss.hierarchical_stacking,
        ss.Result.predict,
        ss.diagnostics.vsbc,
        ss.diagnostics.covariate_imbalance,
        *tempering,
    )


def _names(folder):
    for module in (ss, ss.bootstrap, ss.diagnostics, ss.tempering):
        for name in module.__all__:
            value = getattr(module, name)
            yield from _arguments(name, None if name == "Result" else value)  # users never construct one
            if inspect.isclass(value):
                yield from _members(name, value)
                yield from (f"{name} is a {base.__name__}" for base in value.__mro__ if issubclass(base, Exception))
    mu, log_lik = bimodal()
    result = ss.stack(log_lik)
    with ss.Store(f"{folder}/names.zarr").writer("chain") as writer:
        returned = {"Store.writer": writer, "compare": result.compare(), "Result.validate": result.validate(2, 2)}
    returned |= {"psis_loo": ss.psis_loo(log_lik[0]), "psis": ss.psis(log_lik[0])}
    returned["Result.subsample"] = ss.stack(log_lik, subsample=30).subsample
    returned["Result.lfo"] = ss.leave_future_out(log_lik, first=50).lfo
    returned["Result.summary"] = ss.stack(log_lik, params={"mu": mu}).summary()
    returned["stacking_weights"] = ss.stacking_weights(result.elpd_i)
    for name, value in returned.items():
        yield from _members(f"{name}()", type(value))
    for name, kind in (
        ("bayesbag", ss.bootstrap.bagging.BayesBagResult),
        ("posterior_bootstrap", ss.bootstrap.posterior.BootstrapResult),
        ("sparsity_path", ss.bootstrap.logistic.SparsityPath),
        ("bagged_model_probabilities", ss.bootstrap.model_choice.ModelProbabilities),
        *((call.__name__, inspect.signature(call).return_annotation) for call in _annotated_calls()),
    ):
        yield from _members(f"{name}()", kind)


def _flags(name, parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, own in action.choices.items():
                yield from _flags(f"{name} {command}", own)
            continue
        for flag in action.option_strings or [action.metavar]:
            yield f"{name} {flag} (nargs {action.nargs})"
            yield from (f"{name} {flag} {choice}" for choice in action.choices or ())


def _keys(name, value):
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{name}.{key}"
            yield from _keys(f"{name}.{key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from _keys(f"{name}[]", item)


def _commands(folder):
    mu, log_lik = bimodal()
    store = fill(ss.Store(f"{folder}/run.zarr"), log_lik, mu=mu, lp__=log_lik.sum(axis=2)).path
    np.savetxt(f"{folder}/ratios", Y)
    for name, arguments in {
        "watch": ["watch", store, "--json"],
        "stack": ["stack", store, "--json", "--summary", "--validate"],
        "compare": ["compare", store, "--json"],
        "status": ["status", store, "--json"],
        "verify": ["verify", store, "--json"],
        "stack of a subsample": ["stack", store, "--json", "--subsample", "30"],
        "psis": ["psis", f"{folder}/ratios", "--json"],
        "stop": ["stop", store],
        "bad input": ["stack", f"{folder}/missing.csv"],
        "failed chains": ["run", "--store", f"{folder}/failed.zarr", "--max-chains", "2", "--", sys.executable, "-Z"],
    }.items():
        with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
            status = main(arguments)
        yield f"{name} exits with {status}"
        if "--json" in arguments:
            yield from _keys(f"{name} --json: ", json.loads(printed.getvalue().splitlines()[-1]))


def surface():
    with tempfile.TemporaryDirectory() as folder:
        return sorted({*_names(folder), *_flags("streamstack", build_parser()), *_commands(folder)})


if __name__ == "__main__":
    print(json.dumps(surface(), indent=0))

"""Read whatever the user gave as checked chains, with their observations in one order."""

import glob
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamstack_storage.names import natural_order
from streamstack_storage.store import Store, files_of

from ..chains.chain import Chain, from_store
from ..chains.matrices import ArrayMatrix
from ..chains.parameters import Values
from ..chains.settings import Settings
from ..errors import InputError
from ..result.estimates import Estimates, mixture_of
from ..text.plain import listed
from ..text.progress import Progress
from . import arrays, assembly, axes, formats, inference_data, roles
from .checks import agreement, columns, doubts, joins, missing, order
from .hints import NotDraws
from .names import LOG_LIK_NAMES, file_stem, is_whole
from .sheets import Source
from .tables import frames
from .views import NAMES_OF, with_remarks


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def expand(pattern: str) -> list[str]:
    """The files that a pattern matches, in natural order. An existing path is never taken for a pattern."""
    if "://" in pattern:
        return [pattern]
    pattern = os.path.expanduser(pattern)
    return [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern, recursive=True), key=natural_order)


def store_in(source: Any) -> Store | None:
    """The store that this source names, if it names just one."""
    if isinstance(source, list | tuple) and len(source) == 1:
        source = source[0]
    if isinstance(source, Store):
        return source
    if not is_path(source):
        return None
    path = os.path.expanduser(os.fspath(source))
    if "://" in path:
        return Store(path)
    node = formats.zarr_node(path) if os.path.isdir(path) else {}
    return Store(path) if node is None or "streamstack" in node.get("attributes", ()) else None


def store_chains(store: Store) -> list[Chain]:
    if glob.glob("*.csv*", root_dir=store.path) and not os.path.exists(f"{store.path}/zarr.json"):
        raise InputError(f"{store.path} is not a streamstack store; to stack its files, name them: {store.path}/*.csv")
    files_of(store).require()
    chains = [from_store(chain) for chain in files_of(store).snapshot()]
    if not chains:
        raise InputError(f"{store.path} is empty: no chain has written to it yet")
    return chains


def _chains_of_result(result: Estimates, name: str | None) -> list[Chain]:
    """Beside other results, a bootstrap's refits are one chain. They have equal weight, so each gives as many draws."""
    chains = [part.chain for part in mixture_of(result).components]
    if name is None or all(chain.kind == "mcmc" for chain in chains):
        return chains
    rows = slice(0, min(chain.draws for chain in chains))
    params = {key: Values.of(np.concatenate([c.params[key].read(rows) for c in chains])) for key in chains[0].params}
    held_out = [one.read(rows, slice(0, one.observations)) for chain in chains if (one := chain.held_out)]
    matrix = ArrayMatrix(np.concatenate(held_out)) if held_out else None
    return [Chain(name, len(chains) * rows.stop, None, matrix, params, "bootstrap")]


def _source_names(sources: Sequence[Any]) -> list[str]:
    """File stems, or as much of the path as tells equal stems apart."""
    paths = [s.path if isinstance(s, Store) else s if is_path(s) else f"fit-{i}" for i, s in enumerate(sources)]
    if repeated := [path for path, count in Counter(map(os.path.realpath, paths)).items() if count > 1]:
        raise InputError(f"{repeated[0]} is given twice; name each file once")
    stems = [file_stem(path) for path in paths]
    if len(set(stems)) == len(stems):
        return stems
    root = os.path.commonpath([os.path.abspath(path) for path in paths])
    return [os.path.relpath(path, root) for path in paths]


def _is_fit(source: Any, settings: Settings) -> bool:
    """A fit names its chains. Anything else is named after its place in a list or dict."""
    if isinstance(source, Estimates):
        return all(part.chain.kind == "mcmc" for part in mixture_of(source).components)
    is_stored = is_path(source) or isinstance(source, Store)
    return is_stored or inference_data.is_labelled(source) or frames.is_frame_of_draws(source, settings)


def _named_sources(given: Any, settings: Settings) -> dict[str, Any]:
    """The items of a list or dict, with patterns expanded."""
    items, sources = arrays.by_name(given, "the log-likelihood"), list[Any]()
    for item in items.values():
        if not (found := expand(os.fspath(item)) if is_path(item) else [item]):
            raise InputError(f"{os.fspath(item)} does not exist, and matches no file")
        sources += found
    if not isinstance(given, Mapping):
        are_fits = all(_is_fit(source, settings) for source in sources)
        return dict(zip(_source_names(sources), sources, strict=True)) if are_fits else arrays.by_name(sources, "")
    if len(sources) != len(items):
        raise InputError("each value of a dict of sources must be one file, not a pattern that matches several")
    for name in (name for name in LOG_LIK_NAMES if name in items and len(items) > 1):
        if not _is_fit(items[name], settings):
            raise InputError(f"a dict's keys name chains, not variables; pass its {name}, and the rest as params=")
    return dict(zip(items, sources, strict=True))


def _with_each_remark_once(chains: list[Chain], paths: set[str]) -> list[Chain]:
    """Files of one run mostly get the same remarks, each after its own path."""
    said: dict[str, list[str]] = {}
    for remark in dict.fromkeys(remark for chain in chains if not chain.record for remark in chain.remarks):
        path, _, rest = remark.partition(": ")
        said.setdefault(rest if path in paths else remark, []).extend([path] if path in paths else [])
    remarks = (f"{listed(own)}: {remark}" if own else remark for remark, own in said.items())
    return with_remarks([chain if chain.record else replace(chain, remarks=()) for chain in chains], *remarks)


def _read(given: Any, settings: Settings) -> tuple[list[Chain], list[str]]:
    """All sources' chains, under their full names; and one doubt about axes, as arrays are mostly saved alike."""
    is_alone = inference_data.is_labelled(given) or not isinstance(given, Mapping | list | tuple)
    sources = _named_sources([given] if is_alone else given, settings)
    files = [one for one in sources.values() if is_path(one) and os.path.isfile(one)]
    shared = Source("", settings, settings.memory // 4 // max(1, len(sources)))
    chains, strays, about_axes, unnamed, unused = [], [], list[str](), {}, set(settings.roles)
    with Progress("reading", sum(map(os.path.getsize, files)), settings.progress) as progress:
        for name, one in sources.items():
            is_whole_run = is_alone or _is_fit(one, settings)
            if store := store_in(one):
                own = store_chains(store)
            elif isinstance(one, Estimates):
                own = _chains_of_result(one, None if is_alone else name)
            else:
                path = one if is_path(one) else "the source" if is_alone else name
                try:
                    sheets = formats.parse(one, replace(shared, path=path), 3 if is_alone else 2, progress)
                except NotDraws as error:
                    strays.append(error)
                    continue
                unused -= unused if sheets[0].dims else {each.name for sheet in sheets for each in sheet.variables}
                own = assembly.chains_of(sheets)
                about_axes = about_axes or order.doubts(sheets[0], own)
                unnamed[path] = bool(sheets[0].assumed_axes) and not sheets[0].dims
                unused -= {*(own[0].observation_names or ()), *(own[0].held_out_names or ())} if unused else set()
            for chain in own:
                parts = [name] * (len(sources) > 1 or not is_whole_run) + [chain.name] * (is_whole_run or len(own) > 1)
                chains.append(replace(chain, name=":".join(filter(None, parts)) or name))
    if not chains:
        raise strays[0] if strays else InputError("there are no chains to stack")
    if unused := {name for name in unused if not is_whole(name) and name != agreement.OBSERVED}:
        raise InputError(f"roles (--role) names {min(unused)}, which no source has; see streamstack inspect")
    remarks = [f"{error}. It is left out." for error in strays if not error.expected]
    if len(files) == len(sources) and not isinstance(given, Mapping):
        remarks += roles.doubts_about_files(unnamed)
    return with_remarks(_with_each_remark_once(chains, set(unnamed)), *remarks, *about_axes), about_axes


def load_chains(source: Any, settings: Settings, params: Any) -> list[Chain]:
    """Whatever held the chains, they go through the same checks here."""
    axes.stated_order(settings.axes, 2)
    chains, about_axes = _read(list(source) if hasattr(source, "__next__") else source, settings)  # such as Path.glob
    chains = arrays.with_params(arrays.with_held_out(chains, settings), {} if params is None else params, settings)
    if not isinstance(source, Estimates):  # a result's chains were checked, or never read
        chains = list(map(missing.unpadded, chains))
        chains = chains if agreement.OBSERVED in settings.roles else agreement.matched_by_data(chains)
        for stream in NAMES_OF:
            chains = agreement.aligned(columns.without_stray_columns(chains, stream, settings), stream)
            chains = with_remarks(chains, *doubts.about_scale(chains, stream))
        chains = chains if about_axes else joins.with_joined_chains_apart(chains, settings.chains)
        chains = missing.without_failed_draws(chains, settings.failed_draws)
        chains = with_remarks(chains, *doubts.about_warm_up(chains, settings.cuts.fixed))
    if repeated := [name for name, count in Counter(chain.name for chain in chains).items() if count > 1]:
        raise InputError(f"two chains are named {repeated[0]}; give each its own name")
    if all(chain.fault for chain in chains):
        raise InputError(f"every chain is set aside: {chains[0].name}: {chains[0].fault}")
    return chains


def load_run(source: Any, settings: Settings, params: Any) -> tuple[list[Chain], Settings]:
    """The chains without any observation that is NaN throughout, and the settings for the others."""
    return missing.without_missing_observations(load_chains(source, settings, params), settings)

"""ArviZ's InferenceData and xarray's DataTree, read lazily, from memory, netCDF or Zarr."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..chains.chain import LOG_DENSITY
from ..errors import InputError, require
from . import axes
from .names import MAX_DEPTH_NAMES, as_names
from .sheets import Section, Sheet, Source, Variable

_GROUPS = (Section.LOG_LIK, Section.PLAIN, Section.DATASET, "sample_stats")
# Our names for statistics, and those that PyMC, nutpie, NumPyro, BlackJAX and Stan's interfaces give them.
_STATISTICS = {LOG_DENSITY: ("lp",), "energy__": ("energy", "energy__")}
_DIVERGENCES = ("diverging", "divergent", "is_divergent", "divergent__")
_DEPTH_HITS = ("reached_max_treedepth", "reached_max_tree_depth", "maxdepth_reached", "treedepth_hit__")
_DEPTHS = ("tree_depth", "treedepth", "depth", "treedepth__")
# Stan, PyMC, nutpie, NumPyro and BlackJAX all have this default.
_USUAL_MAX_DEPTH = 10


def is_labelled(source: Any) -> bool:
    """Without importing ArviZ or xarray."""
    kinds = {base.__name__ for base in type(source).__mro__}
    return bool(kinds & {"InferenceData", "DataTree", "Dataset"}) and not hasattr(source, "shape")


def groups_of(source: Any) -> dict[str, Any]:
    if hasattr(source, "children"):
        groups = {name: node.to_dataset() for name, node in source.children.items()}
        return groups or {source.name if source.name in _GROUPS else Section.DATASET: source.to_dataset()}
    if hasattr(source, "data_vars"):
        return {Section.DATASET: source}  # one group alone does not say which it is
    return {name: source[name] for name in source.groups()}


def parse_file(source: Source, engine: str) -> list[Sheet]:
    xarray, path = require("xarray", "xarray"), source.path
    if engine == "h5netcdf":
        require("h5netcdf", "xarray")
    options = {"consolidated": False} if engine == "zarr" else {}
    try:
        with warnings.catch_warnings(action="ignore"):
            open_file = xarray.open_dataset if engine == "scipy" else xarray.open_datatree  # netCDF 3 has no groups
            groups = groups_of(open_file(path, engine=engine, chunks=None, cache=False, **options))
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} cannot be read as ArviZ data: it may be cut short or damaged ({error})") from error
    return parse_groups(source, groups)


class _Flag:
    """1 where a statistic reaches `least`. PyMC gives a column for each of several NUTS steps, and any one counts."""

    def __init__(self, values: Any, least: float) -> None:
        self._values, self._least, self.shape = values, least, values.shape[:1]

    def __getitem__(self, draws: slice) -> np.ndarray:
        reached = self._values[draws] >= self._least
        return reached.any(axis=tuple(range(1, reached.ndim))).astype(np.float64)


def _flags(groups: Mapping[str, Any]) -> Mapping[str, tuple[tuple[str, ...], float]]:
    """For each diagnostic flag, the statistics that may give it, and the value from which it is raised."""
    stats = groups.get("sample_stats", {})
    flags: dict[str, tuple[tuple[str, ...], float]]
    flags = {"divergent__": (_DIVERGENCES, 0.5), "treedepth_hit__": (_DEPTH_HITS, 0.5)}
    if marks := tuple(name for name in ("tune", "tuning") if name in stats and stats[name].any()):
        flags["warm_up__"] = marks, 0.5
    depths = next((stats[name] for name in _DEPTHS if name in stats and stats[name].size), None)
    if depths is None or any(name in stats for name in _DEPTH_HITS):
        return flags
    # ArviZ may give a limit for each chain. If none is recorded, trees that end at the default have met it.
    stated = {str(one) for g in groups.values() for name in MAX_DEPTH_NAMES for one in np.ravel(g.attrs.get(name, ()))}
    if len(stated) == 1 and min(stated).isdigit():
        return flags | {"treedepth_hit__": (_DEPTHS, int(min(stated)))}
    return flags | {"treedepth_hit__": (_DEPTHS, _USUAL_MAX_DEPTH)} if depths.max() == _USUAL_MAX_DEPTH else flags


def _diagnostics(variables: list[Variable], flags: Mapping[str, Any]) -> Iterator[Variable]:
    stats = {one.name: one.values for one in variables if one.section == "sample_stats" and one.kind != "unfit"}
    for name, known in _STATISTICS.items():
        yield from [Variable(name, stats[own]) for own in known if own in stats and len(stats[own].shape) == 1][:1]
    for name, (known, least) in flags.items():
        yield from [Variable(name, _Flag(stats[own], least)) for own in known if own in stats][:1]


def _coordinates(group: Any, dim: str) -> np.ndarray:
    return group[dim].values if dim in group.dims else np.zeros(1, int)


def _with_the_same_draws(source: Source, groups: Mapping[str, Any]) -> dict[str, Any]:
    """The groups that hold draws. Statistics of more draws than the log-likelihood's are cut down, or left out."""
    path, asked = source.path, as_names(source.settings.log_lik)
    found = {name: axes.with_usual_dims(groups[name], source.settings.roles) for name in _GROUPS if name in groups}
    if not (found := {name: group for name, group in found.items() if "draw" in group.dims}):
        raise InputError(f'{path} holds no draws: nothing in it has a "draw" dimension')
    first = next((name for name in found if any(own in found[name] for own in asked)), next(iter(found)))
    wanted = {dim: _coordinates(found[first], dim) for dim in ("chain", "draw")}
    for name, group in list(found.items()):
        odd = {dim: own for dim, own in wanted.items() if not np.array_equal(_coordinates(group, dim), own)}
        if odd and name == Section.PLAIN:
            raise InputError(f"{path}: {name} and {first} have different {min(odd)}s; select the same in both")
        if not all(dim in group.indexes and np.isin(own, group[dim]).all() for dim, own in odd.items()):
            del found[name]
        elif odd:
            found[name] = group.drop_duplicates(list(odd)).sel(odd)
    return found


def parse_groups(source: Source, groups: Mapping[str, Any]) -> list[Sheet]:
    def inner_dims(array: Any) -> list[str]:
        dims = [dim for dim in array.dims if dim not in ("chain", "draw")]
        return known if set(known := source.dim_orders.setdefault(array.name, dims)) == set(dims) else dims

    drawn = _with_the_same_draws(source, groups)
    first, flags = next(iter(drawn.values())), _flags({**groups, **drawn})
    leading = [dim for dim in ("chain", "draw") if dim in first.dims]
    data = getattr(groups.get("observed_data"), "data_vars", {})
    facts = {"observed": {str(name): array.transpose(*inner_dims(array), ...) for name, array in data.items()}}
    # A sampler's own converter names the dimensions rightly, while from_dict names them by their position.
    is_converted = any("inference_library" in group.attrs for group in drawn.values())
    assumed, dims = () if is_converted else (*leading, "observation"), axes.dims_of(first)
    names = [one if isinstance(one, str) else f"chain-{one}" for one in _coordinates(first, "chain").tolist()]
    chains_by = "its dimension is named chain" if len(names) > 1 or is_converted else None
    sheets = [Sheet(source, name, [], chains_by, assumed, dims, facts=facts) for name in names]
    for section, group in drawn.items():
        for name, array in group.data_vars.items():
            coords = {dim: array[dim].values if dim in array.coords else None for dim in inner_dims(array)}
            fits = {*leading} <= {*array.dims} and array.dtype.kind in "fiubc" and all(map(array.sizes.get, coords))
            order = [array.dims.index(dim) for dim in (*leading, *coords) if fits]
            for at, sheet in enumerate(sheets):
                values = axes.ChainOf(array.variable, order, (at,) * ("chain" in leading)) if fits else array
                sheet.variables.append(Variable(str(name), values, section, "fraction" if fits else "unfit", coords))
    for sheet in sheets:
        sheet.variables += list(_diagnostics(sheet.variables, flags))
    return sheets

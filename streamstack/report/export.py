"""The stacked draws as netCDF, Zarr or CSV, and ensembles of networks for PyTorch and JAX."""

import csv
import os
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..chains.labels import element_names
from ..errors import InputError, require
from ..result import ensemble
from ..result.estimates import Estimates, mixture_of
from ..result.mixture import Mixture, routes_of
from ..result.spool import MakeMatrix, spilling
from ..result.trees import LOG_LIK, Names, stacked_tree
from .files import check_destination, replacing

_ENSEMBLES = (".pt", ".npz")
_FORMATS = (".nc", ".zarr", ".csv", *_ENSEMBLES)
_MEMBERS = 100


def check_export_path(path: str, overwrite: bool) -> str:
    """The format's suffix, if the path may be written."""
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(f"{path}: the name must end in {', '.join(_FORMATS)}, which chooses the format")
    check_destination(path)
    if os.path.isdir(path) and not (suffix == ".zarr" and os.path.isdir(f"{path}/stacking")):
        raise InputError(f"{path} is a folder, and no earlier export; it is left untouched")
    if os.path.exists(path) and not overwrite:
        raise InputError(f"{path} exists; name another file, or replace it with overwrite=True (--force)")
    return suffix


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell


def _cells(matrix: Any, row: int) -> list[Any]:
    values = matrix[row : row + 1, :][0]
    if np.iscomplexobj(values):
        return [*values.real.tolist(), *values.imag.tolist()]
    return (values.astype(np.int8) if values.dtype == bool else values).tolist()


def _write_csv(
    mixture: Mixture, path: str, draws: int | None, seed: Any, names: Names, with_log_lik: bool, make: MakeMatrix
) -> None:
    picks, order = mixture.picks(draws, seed)
    routes, labels = routes_of(picks, order), mixture.components[0].chain.labels()
    shared = mixture.shared_parameters(names)[0]
    variables = {name: (mixture.gather(name, routes, make), mixture.shape_of(name)) for name in shared}
    if with_log_lik:
        matrix = mixture.gather_log_lik(routes, make)
        variables[LOG_LIK] = matrix, matrix.shape[1:]
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        header = (
            _as_text(element + side)
            for name, (matrix, shape) in variables.items()
            for side in ((".real", ".imag") if matrix.dtype.kind == "c" else ("",))
            for element in element_names(name, shape, labels)
        )
        writer.writerow([".chain", ".iteration", ".draw", *header])
        for row in range(len(order)):
            writer.writerow(
                [1, row + 1, row + 1, *(cell for one, _ in variables.values() for cell in _cells(one, row))]
            )


def _write_tree(tree: Any, path: str, suffix: str) -> None:
    import dask

    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings():  # one block at a time, in this process
        if suffix == ".nc":
            require("h5netcdf", "xarray")
            tree.to_netcdf(path, engine="h5netcdf")
        else:
            warnings.filterwarnings("ignore", module="zarr")  # on the standing of string types in the spec
            tree.to_zarr(path, consolidated=False)


def _write_ensemble(members: list[tuple[float, dict[str, np.ndarray]]], path: str, suffix: str) -> None:
    weights, networks = np.array([weight for weight, _ in members]), [arrays for _, arrays in members]
    if suffix == ".pt":
        torch = require("torch", "torch")
        state_dicts = [{name: torch.tensor(one) for name, one in arrays.items()} for arrays in networks]
        torch.save({"weights": weights.tolist(), "state_dicts": state_dicts}, path)
        return
    with zipfile.ZipFile(path, "w") as archive:  # np.savez would take a parameter named "file" for its own argument
        for name in ("weights__", *networks[0]):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                values = np.stack([arrays[name] for arrays in networks]) if name in networks[0] else weights
                np.lib.format.write_array(file, values, allow_pickle=False)


def export(
    result: Estimates,
    path: "str | os.PathLike[str]",
    draws: int | None = None,
    seed: Any = 0,
    names: Sequence[str] | None = None,
    overwrite: bool = False,
    *,
    with_log_lik: bool = False,
    module: Any = None,
) -> None:
    """Write resampled draws to a .nc, .zarr or .csv path, or a weighted ensemble of networks to a .pt or .npz path.

    A .pt file holds the lists "state_dicts" and "weights". A .npz file holds a (member, ...) array for each parameter,
    and the members' weights as "weights__".

    Parameters
    ----------
    result : Result, or a bootstrap's result
    path : str or path
        Its ending chooses the format.
    draws, seed, names
        As in `Result.resample`. An ensemble has at most `draws` members, and by default 100.
    overwrite : bool
        Replace the output if it exists.
    with_log_lik : bool
        Also write each draw's pointwise log-likelihood.
    module : torch.nn.Module, optional
        One of the kind that was sampled. An ensemble needs it if its thinned weights were written by your own loop.
    """
    path = os.fspath(path).rstrip("/")
    suffix = check_export_path(path, overwrite)
    mixture, names = mixture_of(result), [names] if isinstance(names, str) else names
    if suffix in _ENSEMBLES:
        if with_log_lik:
            raise InputError(f"{path} holds networks only; with_log_lik is for .nc, .zarr and .csv")
        if module is not None and names is not None:
            raise InputError("module and names both choose the arrays to write; give one of them")
        shapes = ensemble.stored_shapes(mixture, names) if module is None else ensemble.shapes_of(module)
        members = list(ensemble.member_arrays(mixture, shapes, _MEMBERS if draws is None else draws, seed))
        with replacing(path) as temporary:
            return _write_ensemble(members, temporary, suffix)
    if module is not None:
        raise InputError(f"module is for an ensemble, whose name ends in .pt or .npz, and not for {path}")
    if names is None and ensemble.hides_network(mixture.components[0].chain):
        warnings.warn(
            f"{path} holds only {ensemble.NORM}, and not the network. To keep the network, sample with weights_every, "
            "and export to a name that ends in .pt.",
            stacklevel=2,
        )
    # Draws that do not fit wait beside the output, since the usual temporary folder may itself lie in memory.
    with replacing(path) as temporary, spilling(mixture.memory // 4, os.path.dirname(temporary)) as make:
        if suffix == ".csv":
            _write_csv(mixture, temporary, draws, seed, names, with_log_lik, make)
        else:
            _write_tree(stacked_tree(mixture, draws, seed, names, with_log_lik, make), temporary, suffix)

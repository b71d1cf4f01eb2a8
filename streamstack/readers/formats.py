"""Tell a source's format, by its type or its first bytes. Parse it, or else say how to convert it."""

import json
import os
import re
import zipfile
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..text.progress import Progress
from . import arrays, emcee_backend, inference_data, numpy_files
from .sheets import Sheet, Source
from .tables import csv_files, frames, text

_ZIP, _HDF5, _ARROW = b"PK\x03\x04", b"\x89HDF", (b"PAR1", b"ARROW1", b"\xff\xff\xff\xff")
_R_TABLE = 'write.csv(posterior::as_draws_df(fit), "draws.csv")'
_R_MATRIX = 'For a plain (draw, observation) matrix, write.csv(fit, "draws.csv") is enough'
_SPREADSHEET = (
    "a spreadsheet. Save its sheet as CSV, or in Python run: pandas.read_excel({path}).to_csv('draws.csv', index=False)"
)
_PICKLE = (
    "a Python pickle, which is not opened because it could run any code. If you trust it, in Python run: "
    "fit = pickle.load(open({path}, 'rb')); then ss.stack(fit), fit.to_netcdf('fit.nc') or numpy.save('fit.npy', fit)"
)
_RDS = f"an R .rds file. In R, run: fit <- readRDS({{path}}); {_R_TABLE}. {_R_MATRIX}"
_RDATA = f"an R .RData file. In R, run: fit <- get(load({{path}})[1]); {_R_TABLE}. {_R_MATRIX}"
_BY_CONTENT = (
    (rb"RD[ABX][23]\n", _RDATA),
    (rb"X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\n[23]\n[0-9]+\n", _RDS),
    (
        rb"MATLAB 7\.3",
        "a MATLAB .mat file. In MATLAB, run: load({path}); writematrix(log_lik, 'draws.csv'), "
        "with a row for each draw and a file for each chain",
    ),
    (
        rb"MATLAB [0-9]",
        "a MATLAB .mat file. In Python, run: numpy.save('draws.npy', scipy.io.loadmat({path})['log_lik']); "
        "then state the array's order with --axes",
    ),
    (rb"\xd0\xcf\x11\xe0", _SPREADSHEET),
    (rb"\x80[\2-\5]", _PICKLE),
    (
        rb'(?:\xef\xbb\xbf)?\s*(?:\{\s*"|\[\s*[\[{])',
        "JSON. If ArviZ wrote it, in Python run: arviz.from_json({path}).to_netcdf('fit.nc'). "
        "If it is a nested list, run: numpy.save('draws.npy', json.load(open({path})))",
    ),
)
_OTHER_COMPRESSION = rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd"
_BY_SUFFIX = {".rds": _RDS, ".rdata": _RDATA, ".rda": _RDATA, ".pkl": _PICKLE, ".pickle": _PICKLE, ".joblib": _PICKLE}


def zarr_node(path: str) -> dict[str, Any] | None:
    try:
        return dict(json.loads(Path(path, "zarr.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        kinds = {".zarray": "array", ".zgroup": "group"}
        return next(({"node_type": kind} for name, kind in kinds.items() if Path(path, name).exists()), None)


def parse(given: Any, source: Source, dimensions: int, progress: Progress) -> list[Sheet]:
    """An array in memory must have this many dimensions."""
    if frames.is_frame(given):
        return frames.parse_frame(given, source)
    if inference_data.is_labelled(given):
        return inference_data.parse_groups(source, inference_data.groups_of(given))
    if not isinstance(given, str):
        return arrays.parse_array(given, source, dimensions)
    if os.path.isdir(given) and (zarr_node(given) or {}).get("node_type") == "array":
        import zarr

        return arrays.parse_array(zarr.open_array(given, mode="r"), source)
    try:
        return inference_data.parse_file(source, "zarr") if os.path.isdir(given) else _parse_file(source, progress)
    except OSError as error:
        raise InputError(f"{given} cannot be read: {error.strerror or error}") from error


def _parse_file(source: Source, progress: Progress) -> list[Sheet]:
    path = source.path
    with text.open_bytes(path) as stream:
        head, zipped = text.read(stream, 64, path), hasattr(stream, "fileobj")
    if head.startswith(b"\x93NUMPY"):
        return numpy_files.parse_npy(source, zipped)
    _refuse_other_format(path, head)
    if head.startswith((_ZIP, _HDF5, *_ARROW)) and zipped:
        raise InputError(f"{path} is compressed twice; gunzip it first")
    if head.startswith(_ZIP):
        return numpy_files.parse_npz(source)
    if head.startswith(_ARROW) and b"\0" in head:
        return frames.parse_arrow(source, head)
    if head.startswith(_HDF5):
        return emcee_backend.parse_backend(source) or inference_data.parse_file(source, "h5netcdf")
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return inference_data.parse_file(source, "scipy")
    return csv_files.parse_csv(source, progress)


def _in_zip(path: str) -> str | None:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile:
        return None
    if any(name.startswith("xl/") or name == "content.xml" for name in names):
        return _SPREADSHEET
    if any(name.endswith("data.pkl") for name in names):
        return "a PyTorch pickle. If you trust it, in Python run: numpy.save('draws.npy', torch.load({path}))"
    return None


def _refuse_other_format(path: str, head: bytes) -> None:
    """`head` is the start of the file's content, after gzip."""
    found = next((advice for pattern, advice in _BY_CONTENT if re.match(pattern, head)), None)
    found = found or (_in_zip(path) if head.startswith(_ZIP) else None)
    by_suffix = _BY_SUFFIX.get(Path(path).suffix.lower())
    if re.match(_OTHER_COMPRESSION, head):
        found = by_suffix or "compressed with bzip2, xz or Zstandard. Unpack it first; only gzip is read as it is"
    elif by_suffix is _PICKLE and not head.startswith((b"\x93NUMPY", _ZIP, _HDF5)):
        found = _PICKLE  # the oldest protocols have no mark
    if found:
        raise InputError(f"{path} is {found.format(path=json.dumps(path, ensure_ascii=False))}")

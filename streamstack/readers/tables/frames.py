"""pandas and Polars frames, Arrow tables, Parquet and Feather files and record arrays, as named columns."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...chains.labels import as_words
from ...chains.settings import OnDemand, Settings
from ...errors import InputError, require
from ..names import Names, as_names, mentions_a_log_lik, names_a_chain, names_a_draw, names_a_log_lik, names_unseen_data
from ..sheets import Sheet, Source
from .columns import Table, may_be_text, pointwise_test, spool
from .dialect import CellError, as_numbers, coded

NamedColumns = Iterable[tuple[str, np.ndarray]]
_VALUES_AT_A_TIME = 1 << 21


def is_frame(source: Any) -> bool:
    if isinstance(source, np.ndarray):
        return source.ndim == 1 and source.dtype.names is not None
    is_array_or_lazy = hasattr(source, "dims") or hasattr(source, "dask")
    return hasattr(source, "columns") and hasattr(source, "shape") and not is_array_or_lazy


def _joined(levels: list[Any], label: tuple[Any, ...]) -> str:
    """One name for a label of several levels, such as ("log_lik", 3)."""
    words = zip(levels, as_words(label), strict=True)
    parts = [f"chain{word}" if names_a_chain(level) and word.isdigit() else word for level, word in words if word]
    indexed = len(parts) > 1 and parts[0].isidentifier() and "chain" not in "".join(parts).lower()
    return f"{parts[0]}[{','.join(parts[1:])}]" if indexed else ".".join(parts)


def _labels(frame: Any) -> list[str]:
    if isinstance(frame, np.ndarray):
        return list(frame.dtype.names or ())
    if getattr(frame.columns, "nlevels", 1) > 1:
        return [_joined(frame.columns.names, label) for label in frame.columns]
    return as_words(frame.column_names if hasattr(frame, "column_names") else frame.columns)


def is_frame_of_draws(source: Any, settings: Settings) -> bool:
    """A frame whose labels say which columns are the log-likelihood. Any other may be a plain matrix."""
    if not is_frame(source):
        return False
    labels, held = _labels(source), as_names(settings.held_out)
    named = names_a_log_lik(labels, settings.log_lik) or bool(held and names_a_log_lik(labels, held))
    kinds = {(mentions_a_log_lik(label), names_unseen_data(label)) for label in labels}
    is_mixed = len(kinds) > 1 and any(mentions for mentions, _ in kinds)
    return named or is_mixed or isinstance(settings.log_lik, OnDemand)


def _columns(frame: Any, is_matrix: bool = False) -> NamedColumns:
    labels = _labels(frame)
    if not hasattr(frame, "iloc"):
        arrow = hasattr(frame, "column_names")
        yield from ((name, np.asarray(frame[at if arrow else name])) for at, name in enumerate(labels))
        return
    for level, name in enumerate(frame.index.names):
        values = np.asarray(frame.index.get_level_values(level))
        # A matrix's index is never an observation, whatever its name.
        if name is not None and (not is_matrix or names_a_chain(name) or names_a_draw(name)):
            name = str(name)
        else:
            is_key = level == 0 and name is None and frame.index.nlevels == 2  # as pandas.concat makes it
            has_chain = any(map(names_a_chain, [*labels, *frame.index.names]))
            name = "chain" if is_key and not has_chain else f"Unnamed: {level}"
        if name not in labels:
            yield name, values
    yield from ((name, np.asarray(column)) for name, (_, column) in zip(labels, frame.items(), strict=True))


def _is_one_block_of_floats(frame: Any) -> bool:
    """A pandas frame that needs no copy, and whose index says nothing."""
    if not hasattr(frame, "iloc") or list(frame.index.names) != [None] or not frame.index.is_unique:
        return False
    return set(frame.dtypes) in ({np.dtype("f8")}, {np.dtype("f4")})


def _flattened(path: str, columns: NamedColumns) -> NamedColumns:
    """A column that holds a list in each row becomes a column for each element."""
    for name, values in columns:
        if values.dtype == object and len(values) and isinstance(values[0], list | np.ndarray):
            try:
                values = np.array(values.tolist(), np.float64)
            except (TypeError, ValueError):
                raise InputError(
                    f"{path}: the lists in the column {name} must be equally long, and hold numbers"
                ) from None
        for index in np.ndindex(values.shape[1:]):
            label = f"{name}[{','.join(str(at + 1) for at in index)}]" if index else name
            yield label, values[(slice(None), *index)]


def from_columns(source: Source, named: NamedColumns, is_matrix: bool = False) -> list[Sheet]:
    """From each column's name and its (row,) values, which may be numbers or words."""
    header: Names = []
    words: dict[int, dict[str, int]] = {}
    is_pointwise = pointwise_test(source.settings)

    def numbers(name: str, values: np.ndarray) -> np.ndarray:
        header.append(name)
        try:
            return as_numbers(values)[None]
        except CellError as error:
            if may_be_text(name, str(values[0]), is_pointwise):
                return coded(map(str, values), words.setdefault(len(header) - 1, {}))[None]
            fault = f"row {error.args[0] + 1} is {str(values[error.args[0]])[:40]!r}"
            raise InputError(f"{source.path}: the column {name} must hold numbers, but {fault}") from None

    columns = itertools.starmap(numbers, named)
    if (first := next(columns, None)) is None:
        raise InputError(f"{source.path} has no columns")
    values = spool(itertools.chain([first], columns), first.shape[1] or 1, source.memory).T
    values = values if first.size else np.empty((0, len(header)))
    return Table(source, header, values, {at: list(own) for at, own in words.items()}, is_matrix).sheets()


def parse_frame(frame: Any, source: Source, in_memory: bool = True) -> list[Sheet]:
    is_matrix = in_memory and not is_frame_of_draws(frame, source.settings)
    if _is_one_block_of_floats(frame):
        return Table(source, list(_labels(frame)), frame.to_numpy(), {}, is_matrix).sheets()
    return from_columns(source, _flattened(source.path, _columns(frame, is_matrix)), is_matrix)


def parse_arrow(source: Source, head: bytes) -> list[Sheet]:
    """A Parquet file, a Feather (Arrow IPC) file, or an Arrow stream."""
    arrow, path = require("pyarrow", "parquet"), source.path
    try:
        with arrow.memory_map(path) as mapped:
            if head.startswith(b"PAR1"):
                file = require("pyarrow.parquet", "parquet").ParquetFile(mapped)
                names, step = file.schema_arrow.names, max(1, _VALUES_AT_A_TIME // max(1, file.metadata.num_rows))
                tables: Any = (file.read(names[at : at + step], use_threads=False) for at in range(0, len(names), step))
            else:
                ipc = require("pyarrow.ipc", "parquet")
                tables = [(ipc.open_file if head.startswith(b"ARROW1") else ipc.open_stream)(mapped).read_all()]
            columns = itertools.chain.from_iterable(map(_columns, tables))
            return from_columns(source, _flattened(path, columns))
    except arrow.ArrowException as error:
        raise InputError(f"{path} cannot be read as Parquet or Arrow: it may be cut short ({error})") from error

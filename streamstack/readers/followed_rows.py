"""The rows of a growing file as arrays for a store, checked as a finished file's are. Stored draws stay as they are."""

import re
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

from streamstack_storage.chain import PARAMETER

from ..chains.chain import Chain
from ..chains.choices import Role
from ..chains.matrices import ArrayMatrix
from ..chains.settings import Settings
from ..errors import InputError
from . import assembly, long_form
from .checks import columns, doubts, missing
from .checks.rows import review
from .roles import assign, melted
from .sheets import Sheet, Source
from .tables.reader import TableReader

_ROWS = 16
_REMEDY = " watch copies the file as it is; `streamstack stack` mends this, and takes the options named here."


class FollowedRows:
    def __init__(self, path: str, log_lik: Any, held_out: Any, notes: Mapping[str, Any]) -> None:
        self.source = Source(path, Settings(log_lik=log_lik, held_out=held_out), 1 << 30)
        self._refusal = InputError(f"{path} is not one growing chain; use `streamstack stack` once it is finished")
        # "doubts" are the warnings about the first draws, and None until there are enough of them.
        self._notes = {key: notes.get(key, new) for key, new in (("doubts", None), ("counters", []), ("failed", 0))}
        self._first: list[np.ndarray] = []
        self._chain_labels: set[tuple[float, ...]] = set()

    def _sheet(self, reader: TableReader, rows: np.ndarray) -> Sheet:
        sheet, *others = reader.sheets(self.source, rows)
        sheet.name, sheet.remarks = self.source.path, ()
        optimizer_path = reader.run.kind == "point" and reader.run.expected_draws is None
        if optimizer_path or others or melted(sheet) or long_form.widened(assign(sheet)):
            raise self._refusal
        return sheet

    def start(self, reader: TableReader) -> Chain:
        """The chain of one row, whose values are the positions of its fields. It shows where each variable lies."""
        halves = [0.5 * bool(re.search(r"[.,][0-9]*[1-9]", cell)) for cell in reader.first_cells]  # they keep its kinds
        sheet = self._sheet(reader, np.arange(len(reader.names))[None] + np.resize(halves, len(reader.names)))
        self._header, self._labels = assembly.whole_chain(sheet), [int(one.values[0]) for one in sheet.of(Role.CHAIN)]
        matrices = {stream: matrix for stream in ("log_lik", "held_out") if (matrix := getattr(self._header, stream))}
        found = {stream: one.read(slice(0, 1), slice(0, one.observations)) for stream, one in matrices.items()}
        found |= {PARAMETER + name: values.read() for name, values in self._header.params.items()}
        self._fields = {name: values[0].astype(int) for name, values in found.items()}
        return self._header

    def arrays(self, reader: TableReader, rows: np.ndarray) -> dict[str, np.ndarray]:
        self._chain_labels.update(map(tuple, rows[:, self._labels].tolist()) if self._labels else ())
        if len(self._chain_labels) > 1:
            raise self._refusal
        if len(rows) and "log_lik" in self._fields:
            failed = missing.failed_draws(ArrayMatrix(rows[:, self._fields["log_lik"]]))
            rows, self._notes["failed"] = rows[~failed], self._notes["failed"] + int(failed.sum())
        if self._notes["doubts"] is None:
            self._first += list(rows[: _ROWS - len(self._first)].copy())
            if len(self._first) == _ROWS:
                self._check(self._sheet(reader, np.array(self._first)))
        arrays = {name: rows[:, fields] for name, fields in self._fields.items()}
        flags = reader.run.flags({name.removeprefix(PARAMETER): values for name, values in arrays.items()})
        return arrays | {PARAMETER + name: values for name, values in flags.items()} if len(rows) else {}

    def _check(self, sheet: Sheet) -> None:
        review(sheet)
        chain, settings = assembly.whole_chain(sheet), self.source.settings
        cleaned = columns.without_stray_columns([chain], "log_lik", settings)[0]
        said = *cleaned.remarks, *missing.without_missing_observations([chain], settings)[0][0].remarks
        found = [remark for remark in said if remark not in self._header.remarks]
        self._notes["counters"] = [one.name for one in sheet.of(Role.DRAW, Role.IGNORE)]
        self._notes["doubts"] = [*(one + _REMEDY for one in found), *doubts.about_scale([chain], "log_lik")]

    def notes(self, reader: TableReader) -> dict[str, Any]:
        failed = [missing.failure_remark(f"{count} in {self.source.path}")] if (count := self._notes["failed"]) else []
        named = [one + _REMEDY * ("roles=" in one) for one in self._header.remarks]
        remarks = dict.fromkeys([*reader.remarks, *named, *(self._notes["doubts"] or ()), *failed])
        choices = [astuple(one) for one in self._header.choices if one.role != Role.PARAMETER]
        return self._notes | {"remarks": list(remarks), "choices": choices, "resampled": reader.run.resampled}

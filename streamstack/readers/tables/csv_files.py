"""Finished CSV files."""

from collections.abc import Iterator
from typing import IO

import numpy as np

from ...text.progress import Progress
from ..hints import NotDraws
from ..sheets import Sheet, Source
from . import coda, text
from .columns import spool
from .reader import TableReader, WarmUpMisjudged


def _counted(reader: TableReader, stream: IO[bytes], progress: Progress) -> Iterator[np.ndarray]:
    done = 0
    for block in reader.blocks(stream, final=True):
        reached = getattr(stream, "fileobj", stream).tell()  # of a gzip file, the compressed bytes
        progress.advance(reached - done)
        done = reached
        yield block


def parse_csv(source: Source, progress: Progress) -> list[Sheet]:
    path = source.path
    if coda.is_index(path):
        raise NotDraws(f"{path} is a CODA index; name the chain files beside it, such as CODAchain*.txt", expected=True)
    if sheets := coda.parse_chain(source):
        return sheets
    with text.open_text(path) as stream:
        reader = TableReader.open(stream, path, source.settings, growing=False)
        assert reader is not None
        try:
            table = spool(_counted(reader, stream, progress), len(reader.names), source.memory)
        except WarmUpMisjudged as error:
            reader.start_again(error.warm_up)
            table = spool(reader.blocks(stream, final=True), len(reader.names), source.memory)
    sheets = reader.sheets(source, table[-1:] if reader.run.kind == "point" else table)  # without the optimizer's path
    if not len(table):
        sheets[0].warn(f"it has no draws{f', only {rows} rows of warm-up' if (rows := reader.position.rows) else ''}.")
    return sheets

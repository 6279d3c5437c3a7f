"""Tables in Parquet files."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from primer_ray.readers.gauges.table import BLOCK_CELLS, Block, Table, as_text
from primer_ray.readers.gauges.text import Opener
from primer_ray.readers.gauges.vocabulary import tidy

# A reader holds a page of each column it reads, so a wide table is read a strip of columns at a time.
_STRIP = 256
_SAMPLE_ROWS = 20
_BUFFER_BYTES = 1 << 16


def _plain(cells: pa.Array) -> pa.Array:
    return cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells


def _joined(columns: list[pa.Array]) -> pa.Array:
    numeric = all(pa.types.is_floating(c.type) or pa.types.is_integer(c.type) for c in columns)
    kind = pa.float64() if numeric else pa.string()
    return pa.concat_arrays([column.cast(kind, safe=False) for column in columns])


def _strips(columns: list[int]) -> list[list[int]]:
    return [columns[first : first + _STRIP] for first in range(0, len(columns), _STRIP)] or [[]]


def _blocks(opener: Opener, keys: list[int], values: list[int]) -> Iterator[Block]:
    with opener() as stream:
        file = pq.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        names = file.schema_arrow.names
        for strip in _strips(values):
            wanted, line = [names[column] for column in dict.fromkeys(keys + strip)], 1
            for batch in file.iter_batches(BLOCK_CELLS // len(wanted), columns=wanted, use_threads=False):
                cells = {column: _plain(batch[names[column]]) for column in keys + strip}
                amounts = _joined([cells[column] for column in strip]) if strip else pa.array([], pa.string())
                yield Block(line + np.arange(len(batch)), {key: cells[key] for key in keys}, strip, amounts)
                line += len(batch)


def _shown(cells: pa.Array) -> list[str]:
    opaque = pa.types.is_nested(cells.type) or pa.types.is_binary(cells.type)  # such as a geometry
    return ["(not text)"] * len(cells) if opaque else as_text(cells)


def open_parquet(name: str, opener: Opener) -> list[Table]:
    """The table in a Parquet file; none if it has no rows."""
    with opener() as stream:
        file = pq.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        if not file.metadata.num_rows:
            return []
        names, columns = file.schema_arrow.names, []
        for strip in _strips(list(range(len(names)))):
            batches = file.iter_batches(_SAMPLE_ROWS, columns=[names[i] for i in strip], use_threads=False)
            columns += [_shown(_plain(cells)) for cells in next(batches).columns]
        units = [(field.metadata or {}).get(b"units", b"").decode(errors="replace") for field in file.schema_arrow]
    sample, subheads = [list(row) for row in zip(*columns, strict=True)], [units] * any(units)
    return [Table(name, [tidy(name) for name in names], [], subheads, sample, partial(_blocks, opener), [])]

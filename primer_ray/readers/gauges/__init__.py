"""Gauge tables, long or wide, in text, Excel or Parquet.

A file becomes a `Table` of cells (`files`), whose columns are given their meaning (`layout`, `conventions`).
Its readings then stream to local disk (`reading`, `collection`), from where a record reads them by time.
"""

import posixpath
import re
from collections.abc import Iterator

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.gauges.collection import Collection
from primer_ray.readers.gauges.files import open_tables
from primer_ray.readers.gauges.header import find_readings
from primer_ray.readers.gauges.layout import Layout, lay_out
from primer_ray.readers.gauges.reading import TableReading
from primer_ray.readers.gauges.stations import Register, is_station_list, read_stations
from primer_ray.readers.gauges.table import Table
from primer_ray.readers.gauges.times import settle_order
from primer_ray.readers.record import GaugeRecord

__all__ = ["is_station_list", "open_table", "read_stations"]

_WANTED = "a date column and a rain or station column, and readings under it"


def _laid_out(source: Source, files: list[str], register: Register) -> Iterator[tuple[Table, Layout]]:
    """Each table of rain, opened only when its turn comes: there may be thousands."""
    for url in files:
        tables, faults = open_tables(url, find_readings, _WANTED, source.encoding, source.sheet), []
        for table in tables:
            try:
                layout = lay_out(table, source, lambda name: register.look_up(name) is not None)
            except InputError as fault:
                if table.sheet is None:
                    raise
                faults.append(fault)  # a sheet of notes or of stations, unless all sheets fail
            else:
                yield table, layout
        if len(faults) == len(tables):
            raise faults[0]


def _label(table: Table, folder: str) -> str:
    """A name for a station that has none: its file's, without what all files share."""
    return re.sub(r"(\.[a-zA-Z]\w{1,6})+(?=\[|\]|$)", "", table.name.removeprefix(folder))


def open_table(source: Source, files: list[str]) -> GaugeRecord:
    """Read tables of rain as one record. Coordinates that are given nowhere are NaN."""
    collection = Collection(source)
    tables = _laid_out(source, files, collection.register)
    order = source.date_order or settle_order((t, layout.times) for t, layout in tables if not layout.date_order)
    folder = posixpath.dirname(files[0]) + "/"
    while folder and not all(url.startswith(folder) for url in files):
        folder = "".join(folder[:-1].rpartition("/")[:2])
    variable = ""
    for table, layout in _laid_out(source, files, collection.register):
        TableReading(table, layout, source, _label(table, folder), collection).run(
            source.date_order or layout.date_order or order
        )
        if table.sheet:
            collection.notes.append(f"Read the sheet {table.sheet}; set `sheet` to choose one.")
        variable = variable or (
            table.names[layout.values[0]] if len(layout.values) == 1 and not layout.wide else "rain"
        )
    return collection.record(variable)

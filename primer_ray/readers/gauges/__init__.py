"""Rain gauges: tables in text, Excel or Parquet, and stations in NetCDF.

A file becomes a `Table` of cells (`files`), whose columns are given their meaning (`layout`, `times`, `flags`,
`conventions`). Its readings then stream to local disk (`reading`, `collection`), from where a record reads them by
time (`record`, or `loggers` for running totals and uneven rows).

To read something new:

- A weather service's table: add a row to `agencies.AGENCIES`, with its columns, units, times and flags.
- Another word for a column: add it to its pattern in `vocabulary`; for units or a window, in `readers.labels`.
- Fixed-width text: add a row to `fixed_width.FORMATS`.
- Another file format: write a function that returns its `Table`s, as `parquet.open_parquet` does, and call it
  from `files.open_tables`. Everything after that is shared.

Then add a small example to `CASES` in tests/readers/gauges/test_agencies.py, or to `FORMS` in test_layouts.py.
"""

import posixpath
import re
from collections.abc import Iterator

from primer_ray.config import Source
from primer_ray.data.manifest import some_of
from primer_ray.errors import InputError
from primer_ray.readers.gauges import vocabulary as names
from primer_ray.readers.gauges.collection import Collection
from primer_ray.readers.gauges.files import open_tables
from primer_ray.readers.gauges.header import find_readings
from primer_ray.readers.gauges.layout import Layout, NoRainError, lay_out
from primer_ray.readers.gauges.reading import TableReading
from primer_ray.readers.gauges.stations import Register, is_station_list, read_stations
from primer_ray.readers.gauges.table import Table
from primer_ray.readers.gauges.times import settle_order
from primer_ray.readers.record import GaugeRecord

__all__ = ["is_station_list", "open_table", "read_stations"]

_WANTED = "a date column and a rain or station column, and readings under it"


def _require_sheets_of_rain(laid_out: list[tuple[Table, Layout]]) -> None:
    """Beside a sheet that is titled as rain, one with some other title is likely of another quantity."""
    titled = [table for table, _ in laid_out if names.RAIN.fullmatch(names.words(table.sheet or ""))]
    for table, layout in laid_out if titled else []:
        if table not in titled and not layout.named_as_rain and re.search(r"[^\W\d]", table.sheet or ""):
            raise InputError(f"{table.name} may not hold rain, as {titled[0].sheet!r} does. Set `sheet`.")


def _laid_out(source: Source, files: list[str], register: Register, notes: list[str]) -> Iterator[tuple[Table, Layout]]:
    """Each table of rain, opened only when its turn comes: there may be thousands."""
    for url in files:
        laid_out, faults = [], []
        for table in open_tables(url, find_readings, _WANTED, source.encoding, source.sheet):
            try:
                laid_out.append((table, lay_out(table, source, lambda name: register.look_up(name) is not None)))
            except InputError as fault:
                if table.sheet is None and not isinstance(fault, NoRainError):
                    raise
                faults.append(fault)  # a sheet of notes, of stations or of other weather, unless all sheets fail
                if isinstance(fault, NoRainError):
                    notes.append(f"Passed over {table.sheet or table.name}, which is not rain.")
        if not laid_out:
            raise faults[0]
        _require_sheets_of_rain(laid_out)
        yield from laid_out


def _label(table: Table, folder: str) -> str:
    """A name for a station that has none: its file's, without what all files share."""
    return re.sub(r"(\.[a-zA-Z]\w{1,6})+(?=\[|\]|$)", "", table.name.removeprefix(folder))


def open_table(source: Source, files: list[str]) -> GaugeRecord:
    """Read tables of rain as one record.

    Args:
        source: What the user stated of them.
        files: Their paths or URLs.

    Returns:
        The record. Coordinates that are given nowhere are NaN.

    Example:
        >>> record = open_table(Source(path="rain.csv", stations="list.csv"), ["rain.csv"])  # doctest: +SKIP
        >>> record.read(0, 7)  # the first seven steps, (step, station), in mm  # doctest: +SKIP
    """
    collection = Collection(source)
    tables = _laid_out(source, files, collection.register, [])
    order = source.date_order or settle_order((t, layout.times) for t, layout in tables if not layout.date_order)
    folder = posixpath.dirname(files[0]) + "/"
    while folder and not all(url.startswith(folder) for url in files):
        folder = "".join(folder[:-1].rpartition("/")[:2])
    variables, rainless = [], []
    for table, layout in _laid_out(source, files, collection.register, collection.notes):
        reading = TableReading(table, layout, source, _label(table, folder), collection)
        try:
            reading.run(source.date_order or layout.date_order or order)
        except NoRainError as fault:  # of a network's files, some are of stations that measure no rain
            rainless.append((table.name, fault))
            continue
        if table.sheet:
            collection.notes.append(f"Read the sheet {table.sheet}; set `sheet` to choose one.")
        variables.append(table.names[layout.values[0]] if len(layout.values) == 1 and not layout.wide else "rain")
    if not variables:
        raise rainless[0][1]
    if rainless:
        collection.notes.append(f"Passed over {some_of(name for name, _ in rainless)}, with no row of rain.")
    return collection.record(variables[0])

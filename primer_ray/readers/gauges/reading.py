"""The cells of one table of rain, passed block by block to a collection."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.gauges import vocabulary as names
from primer_ray.readers.gauges.collection import Collection
from primer_ray.readers.gauges.conventions import settle, units_in
from primer_ray.readers.gauges.layout import Layout
from primer_ray.readers.gauges.numbers import Amounts, Unreadable, read_degrees
from primer_ray.readers.gauges.stations import listed_above, read_id, read_role, stated_above
from primer_ray.readers.gauges.table import Block, Table, distinct, encode
from primer_ray.readers.gauges.times import Calendar, Times
from primer_ray.readers.gauges.vocabulary import tidy, words
from primer_ray.readers.grids.units import parse_unit

_PLACE: dict[str, Callable[[str], Any]] = {"lat": read_degrees, "lon": read_degrees, "role": read_role}


def _rows_where(block: Block, wanted: np.ndarray) -> Block:
    keys = {column: cells.filter(wanted) for column, cells in block.keys.items()}
    return Block(block.lines[wanted], keys, block.columns, block.values.filter(np.tile(wanted, len(block.columns))))


class TableReading:
    """Args:
    label: What to call the station if the table holds one and does not name it.
    """

    def __init__(self, table: Table, layout: Layout, source: Source, label: str, collection: Collection) -> None:
        self._table, self._layout, self._source, self._label, self._collection = (
            table,
            layout,
            source,
            label,
            collection,
        )
        self._amounts = Amounts(source.decimal, source.missing)
        self._above = listed_above(table.preamble)
        self._positions: dict[tuple, int] = {}
        self._elements: set[str] = set()
        self._units: set[str] = set()
        self._n_void = 0

    def _described(self, texts: dict[str, str]) -> dict[str, Any]:
        try:
            return {part: read(texts[part]) for part, read in _PLACE.items() if part in texts}
        except ValueError as error:
            raise InputError(f"{self._table.name}, around the header: {error}") from error

    def _column_station(self, column: int) -> int:
        if (column,) not in self._positions:
            table, patterns = self._table, {"lat": names.LAT, "lon": names.LON, "role": names.ROLE}
            rows = {words(next(filter(None, row), "")): row for row in table.subheads}
            texts = {
                part: row[column]
                for key, row in rows.items()
                for part, pattern in patterns.items()
                if pattern.fullmatch(key)
            }
            self._positions[column,] = self._collection.station(table.names[column], **self._described(texts))
        return self._positions[column,]

    def _row_stations(self, block: Block) -> np.ndarray:
        about, table = self._layout.about, self._table
        stated = {} if "station" in about else stated_above(table.preamble)
        name = stated.get("station") or self._collection.register.named_in(self._label) or self._label
        columns = {part: about[part] for part in ("station", *_PLACE) if part in about}
        combined = np.zeros(len(block.lines), np.int64)
        for column in columns.values():
            codes, kinds = encode(block.keys[column])
            combined = pd.factorize(combined * len(kinds) + codes)[0]
        # Each station is read from its first row, and only in the first block that has it.
        rows = np.unique(combined, return_index=True)[1]
        cells = [block.keys[column].take(rows).cast(pa.string()).to_pylist() for column in columns.values()]
        identities = list(zip(*cells, strict=True)) or [()]
        for row, identity in zip(rows, identities, strict=True):
            if identity not in self._positions:
                facts: dict[str, Any] = {"station": name} | self._described(stated)
                for (part, column), text in zip(columns.items(), identity, strict=True):
                    try:
                        facts[part] = _PLACE.get(part, read_id)(tidy(text or ""))
                    except ValueError as error:
                        raise table.fault(block.lines[row], column, error) from error
                station = facts.pop("station")
                facts = {**self._above.get(station, {}), **facts}
                self._positions[identity] = self._collection.station(station, **facts)
        return np.array([self._positions[identity] for identity in identities])[combined]

    def _matching(self, block: Block, part: str, test: Callable[[str], object]) -> np.ndarray:
        texts, codes = distinct(block.keys[self._layout.about[part]])
        return np.array([bool(test(text)) for text in texts])[codes]

    def _is_rain(self, element: str) -> bool:
        variable = self._source.variable
        if variable and words(variable) not in self._table.keys:
            return words(element) == words(variable)
        if names.RAIN.fullmatch(words(element)):
            self._elements.add(element)
        if len(self._elements) > 1:
            choice = " or ".join(map(repr, sorted(self._elements)))
            raise InputError(f"{self._table.name} holds several kinds of rain. Set `variable` to {choice}.")
        return element in self._elements

    def _values(self, block: Block) -> np.ndarray:
        rows, agency = len(block.lines), self._layout.agency
        try:
            values = self._amounts.read(block.values)
            if np.isinf(values).any():
                raise Unreadable(int(np.isinf(values).argmax()), "infinity is not an amount of rain. Correct it.")
        except Unreadable as error:
            column, row = divmod(error.position, rows)
            raise self._table.fault(block.lines[row], block.columns[column], error) from error
        values = values.reshape(-1, rows)
        if agency and agency.trace is not None:
            self._amounts.marks["trace"] += int((values == agency.trace).sum())
            values[values == agency.trace] = 0
        if agency and agency.void and "void" in self._layout.about:
            void = self._matching(block, "void", re.compile(agency.void[1]).fullmatch)
            self._n_void += int((void & ~np.isnan(values)).sum())
            values[:, void] = np.nan
        return values

    def _begin(self, times: Times) -> None:
        """Settle the table's conventions, once its first block has shown what its cells say of them."""
        self._zoned = not np.isnan(times.offset).any()
        settled = settle(self._table, self._layout, self._source, self._zoned)
        in_cells = min(self._units | self._amounts.suffixes, default=None)
        self._settled = settled.model_copy(update={"units": settled.units or in_cells})
        self._collection.begin(self._table.name, self._settled, self._zoned)

    def _require_one_convention(self, block: Block, times: Times) -> None:
        name = self._table.name
        if (np.isnan(times.offset) == self._zoned).any():
            raise InputError(f"{name}: only some times have an offset from UTC. Give it for all, or for none.")
        expected = parse_unit(self._settled.units or "mm", name)
        for units in self._amounts.suffixes | (set() if self._source.units else self._units):
            if parse_unit(units, f"{name}, a cell from line {block.lines[0]} on") != expected:
                raise InputError(
                    f"{name}: some values are in {units}, and the table is in {self._settled.units or 'mm'}. "
                    "Convert them to one unit, and set `units` to it."
                )

    def _add(self, block: Block, times: Times, values: np.ndarray) -> None:
        if self._layout.wide:
            stations = np.array([self._column_station(column) for column in block.columns])[:, None]
        else:
            stations = self._row_stations(block)
        seconds = times.day + times.clock - np.nan_to_num(times.offset).astype(np.int64)
        if not times.exists.all():
            # Days that do not exist are filled with zeros, or with codes like 99.9.
            if (wet := (values > 0) & (values < 99) & ~times.exists).any():
                column, row = np.argwhere(wet)[0]
                cause = "rain on a day that this month does not have. Correct the row."
                raise self._table.fault(block.lines[row], block.columns[column], cause)
            seconds, stations = (np.broadcast_to(array, values.shape)[times.exists] for array in (seconds, stations))
            values = values[times.exists]
        self._collection.add(seconds, times.clock, stations, values)

    def _report(self) -> None:
        table, layout, notes = self._table, self._layout, self._collection.notes
        notes += table.notes
        if layout.agency:
            used = ", ".join(f"{key} {getattr(self._settled, key)}" for key in layout.agency.settings)
            notes.append(f"Read as {layout.agency.name} data" + (f": {used}." if used else "."))
        if self._n_void:
            notes.append(f"{table.name}: dropped {self._n_void:,} readings flagged as wrong or as not of one interval.")
        if layout.ignored:
            notes.append(f"Not read as stations: {', '.join(layout.ignored[:8])}.")
        if self._amounts.marks.pop("trace", 0):
            notes.append("Traces count as 0 mm.")
        self._collection.no_readings.update(self._amounts.marks)

    def run(self, order: str) -> None:
        table, layout = self._table, self._layout
        calendar, begun = Calendar(table, layout.times, order), False
        for block in table.blocks([*layout.times.parts.values(), *layout.about.values()], layout.values):
            if "element" in layout.about:
                block = _rows_where(block, self._matching(block, "element", self._is_rain))
            if not len(block.lines):
                continue
            times, values = calendar.read(block), self._values(block)
            if "units" in layout.about:
                self._units |= {
                    units_in(text) or text for text in distinct(block.keys[layout.about["units"]])[0] if text
                }
            if not begun:
                self._begin(times)
                begun = True
            self._require_one_convention(block, times)
            self._add(block, times, values)
        if not begun:
            raise InputError(f"{table.name} has no row of rain. Set `variable` to the element that is rain.")
        self._report()

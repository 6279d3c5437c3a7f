"""The cells of one table of rain, passed block by block to a collection."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from primer_ray.config import Source
from primer_ray.config.section import duration
from primer_ray.data.manifest import some_of
from primer_ray.errors import InputError
from primer_ray.readers.gauges import vocabulary as names
from primer_ray.readers.gauges.collection import Collection
from primer_ray.readers.gauges.conventions import require_own_spacing, settle
from primer_ray.readers.gauges.dates import DAY_SECONDS
from primer_ray.readers.gauges.flags import find_flags, unexplained
from primer_ray.readers.gauges.layout import Layout, NoRainError
from primer_ray.readers.gauges.numbers import Amounts, Unreadable
from primer_ray.readers.gauges.places import Site, SiteError
from primer_ray.readers.gauges.stations import listed_above, read_id, site_from_labels, sites_in, stated_above
from primer_ray.readers.gauges.table import Block, Table, as_text, distinct, encode
from primer_ray.readers.gauges.times import Calendar, Times, whole_number
from primer_ray.readers.gauges.vocabulary import words
from primer_ray.readers.grids.units import parse_unit
from primer_ray.readers.labels import is_no_amount, units_in


def _blanks(cells: pa.Array) -> np.ndarray:
    if not pa.types.is_string(cells.type):
        return cells.is_null().to_numpy(zero_copy_only=False)
    return pc.utf8_length(pc.utf8_trim_whitespace(cells.fill_null(""))).to_numpy() == 0


class TableReading:
    """One pass over a table of rain.

    Args:
        table: The table.
        layout: The meaning of its columns.
        source: What the user stated.
        label: What to call the station if the table holds one and does not name it.
        collection: Where the readings go.
    """

    def __init__(self, table: Table, layout: Layout, source: Source, label: str, collection: Collection) -> None:
        self._table, self._layout, self._source = table, layout, source
        self._label, self._collection = label, collection
        self._amounts = Amounts(source.decimal, source.missing)
        self._flags = find_flags(table, layout, source.flagged)
        self._above = listed_above(table.preamble)
        self._positions: dict[tuple, int] = {}
        self._elements: dict[str, bool] = {}
        self._latest: dict[tuple[str, ...], np.ndarray] = {}
        self._units: set[str] = set()
        self._unexplained: dict[int, set[str]] = {}
        self._usual_length: float | None = None

    def _column_stations(self, block: Block) -> np.ndarray:
        """In a wide table, the station of each column, with what the rows under the header say of it."""
        table = self._table
        labels = [next(filter(None, row), "") for row in table.subheads]
        for column in block.columns:
            if (column,) not in self._positions:
                site = site_from_labels(labels, [row[column] for row in table.subheads], self._source.crs)
                self._positions[column,] = self._collection.station(table.names[column], site)
        return np.array([[self._positions[column,]] for column in block.columns])

    def _row_stations(self, block: Block) -> np.ndarray:
        """In any other table, the station of each row."""
        table, station, crs = self._table, self._layout.about.get("station"), self._source.crs
        columns = [*self._layout.site.values(), *([] if station is None else [station])]
        combined = np.zeros(len(block.lines), np.int64)
        for column in columns:
            codes, kinds = encode(block.keys[column])
            combined = pd.factorize(combined * len(kinds) + codes)[0]
        # Each station is read from its first row, and only in the first block that has it.
        rows = np.unique(combined, return_index=True)[1]
        cells = [block.keys[column].take(rows).cast(pa.string()).to_pylist() for column in columns]
        identities = list(zip(*cells, strict=True)) or [()]
        new = {row: identity for row, identity in zip(rows, identities, strict=True) if identity not in self._positions}
        if new:
            firsts = block.rows(np.isin(np.arange(len(combined)), list(new)))
            if station is None:
                name, above = stated_above(table.preamble, crs)
                ids = [name or self._collection.register.named_in(self._label) or self._label] * len(new)
            else:
                kinds_of_id, codes = table.parse(firsts, station, read_id)
                ids, above = [kinds_of_id[code] for code in codes], Site()
            sites = sites_in(table, firsts, self._layout.site, crs)
            for identity, name, site in zip(new.values(), ids, sites, strict=True):
                self._positions[identity] = self._collection.station(
                    name, site.completed_by(self._above.get(name, above))
                )
        return np.array([self._positions[identity] for identity in identities])[combined]

    def _matching(self, block: Block, column: int, test: Callable[[str], bool]) -> np.ndarray:
        texts, codes = distinct(block.keys[column])
        return np.array([test(text) for text in texts])[codes]

    def _is_rain(self, element: str) -> bool:
        variable = words(self._source.variable or "")
        if variable and variable not in self._table.keys:
            is_rain = words(element) == variable
        else:
            is_rain = bool(names.RAIN.fullmatch(words(element))) and not is_no_amount(element)
        self._elements[element] = is_rain
        if len({words(kind) for kind, rain in self._elements.items() if rain}) > 1:
            choice = " or ".join(sorted(repr(kind) for kind, rain in self._elements.items() if rain))
            raise InputError(f"{self._table.name} holds several kinds of rain. Set `variable` to {choice}.")
        return is_rain

    def _flagged(self, block: Block, values: np.ndarray) -> np.ndarray:
        flagged = np.zeros(values.shape, bool)
        for flag in self._flags:
            for i, rain in enumerate(block.columns):
                if (column := flag.columns.get(rain)) is not None:
                    flagged[i] |= self._matching(block, column, flag.voids)
                    if not flag.explained:
                        codes = {code for code in distinct(block.keys[column])[0] if not flag.voids(code)}
                        self._unexplained.setdefault(column, set()).update(sorted(codes)[:10])
        return flagged

    def _too_long(self, lengths: np.ndarray) -> np.ndarray:
        """Which rows are totals of several intervals, by the seconds from their start to their end."""
        if self._usual_length is None:
            self._usual_length = float(np.median(np.nan_to_num(lengths)))
        interval = self._settled.interval
        longest = max(self._usual_length, duration(interval).total_seconds() if interval and interval != "month" else 0)
        if interval == "month" or longest > DAY_SECONDS:  # months and dekads differ in length
            return np.zeros(len(lengths), bool)
        return lengths > longest + 3600  # the clocks may have changed

    def _revisions(self, block: Block) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
        """For each row, its station and date, and the revision of each of its cells: 0 for a blank."""
        about, cells = self._layout.about, block.keys
        identity = [about["station"], *self._layout.times.parts.values()]
        rows = zip(*(as_text(cells[column]) for column in identity), strict=True)
        levels, codes = self._table.parse(block, about["revision"], whole_number)
        filled = ~_blanks(block.values).reshape(-1, len(block.lines))
        return zip(rows, (filled * np.array(levels)[codes]).T, strict=True)

    def _find_latest_revisions(self, keys: list[int]) -> None:
        for block in self._table.blocks(keys, self._layout.values):
            for row, levels in self._revisions(block):
                self._latest[row] = np.maximum(self._latest.get(row, 0), levels)
        name = self._table.names[self._layout.about["revision"]]
        self._collection.notes.append(f"Where a reading is given twice, that with the higher {name} holds.")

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
        if self._latest:
            values[np.array([levels < self._latest[row] for row, levels in self._revisions(block)]).T] = np.nan
        return values

    def _begin(self, times: Times) -> None:
        """Settle the table's conventions, once its first block has shown what its cells say of them."""
        self._zoned = not np.isnan(times.offset).any()
        in_cells = min(self._units | self._amounts.suffixes, default=None)
        self._settled = settle(self._table, self._layout, self._source, self._zoned, in_cells)
        if not self._layout.wide:
            rain = self._table.names[self._layout.values[0]]
            require_own_spacing(self._table.name, rain, self._settled, times.day + times.clock)
        self._collection.named_as_rain &= self._layout.named_as_rain
        self._collection.uneven |= bool(self._layout.agency and self._layout.agency.uneven)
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

    def _add(self, block: Block, times: Times, values: np.ndarray, too_long: np.ndarray | bool) -> None:
        try:
            stations = self._column_stations(block) if self._layout.wide else self._row_stations(block)
        except SiteError as error:
            raise InputError(f"{self._table.name}, around the header: {error}") from error
        seconds = times.day + times.clock - np.nan_to_num(times.offset).astype(np.int64)
        if (agency := self._layout.agency) and agency.ahead_until and not self._source.timezone:
            date, hours = agency.ahead_until
            seconds = seconds - 3600 * hours * (seconds < np.datetime64(date, "s").astype(np.int64))
        blank = _blanks(block.values).reshape(values.shape) if self._source.absent == "dry" else np.array(False)
        cells = [seconds, stations, values, self._flagged(block, values) | too_long, blank]
        if not times.exists.all():
            # Days that do not exist are filled with zeros, or with codes like 99.9.
            if (wet := (values > 0) & (values < 99) & ~times.exists).any():
                column, row = np.argwhere(wet)[0]
                cause = "rain on a day that this month does not have. Correct the row."
                raise self._table.fault(block.lines[row], block.columns[column], cause)
            cells = [np.broadcast_to(array, values.shape)[times.exists] for array in cells]
        self._collection.add(cells[0], times.clock, *cells[1:])

    def _report(self) -> None:
        table, layout, notes = self._table, self._layout, self._collection.notes
        notes += table.notes
        if layout.agency:
            used = ", ".join(f"{key} {getattr(self._settled, key)}" for key in layout.agency.settings)
            notes.append(f"Read as {layout.agency.name} data" + (f": {used}." if used else "."))
        for column, codes in self._unexplained.items():
            if len(codes) > 1:
                notes.append(unexplained(table.names[column], some_of(sorted(codes - {""}))))
        if not layout.wide and not layout.site.keys() & {"lat", "y"} and names.are_projected(table.keys):
            notes.append("Its eastings and northings were not used; set `crs` to their projection.")
        if others := [repr(element) for element, is_rain in self._elements.items() if not is_rain]:
            notes.append(f"Passed over the rows of {some_of(sorted(others))}, which are not rain.")
        if layout.ignored:
            notes.append(f"Not read as stations: {', '.join(layout.ignored[:8])}.")
        if self._amounts.marks.pop("trace", 0):
            notes.append("Traces count as 0 mm.")
        self._collection.no_readings.update(self._amounts.marks)

    def run(self, order: str) -> None:
        """Pass every reading on. `order` is that of day, month and year, where a date leaves it open."""
        table, layout = self._table, self._layout
        calendar, begun = Calendar(table, layout.times, order, self._source.start), False
        keys = [*layout.times.parts.values(), *layout.about.values(), *layout.site.values()]
        keys += [column for flag in self._flags for column in flag.columns.values()]
        keys += [] if layout.times.end is None else [layout.times.end]
        if "revision" in layout.about:
            self._find_latest_revisions(keys)
        for block in table.blocks(keys, layout.values):
            if "element" in layout.about:
                block = block.rows(self._matching(block, layout.about["element"], self._is_rain))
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
            self._add(block, times, values, layout.times.end is not None and self._too_long(calendar.lengths(block)))
        if not begun:
            raise NoRainError(
                f"{table.name} has no row of rain, only of {some_of(map(repr, self._elements))}. "
                "If one of these is rain, set `variable` to it."
            )
        self._collection.notes += calendar.notes
        self._report()

"""Finding the header among title rows, and the rows of data under it."""

import contextlib
import re
from collections.abc import Callable
from typing import NamedTuple

from primer_ray.readers.gauges import vocabulary as names
from primer_ray.readers.gauges.dates import month_number, readings
from primer_ray.readers.gauges.numbers import is_amount
from primer_ray.readers.gauges.vocabulary import find, words

# Rows of units, names or coordinates that may lie between a header and its data.
_MAX_SUBHEADS = 8
# Where a table says when and where: at its left edge or, rarely, its right.
_EDGE_COLUMNS = 16

# A table with months across is made by hand, and has few lines above it.
_MAX_TITLE_ROWS = 40

_UNITS_OF_PLACE = re.compile(r"(deg[a-z]*\b|decimal|dd|north|n|m|wgs84| )*")
_GHCN_COLUMNS = ["ID", "DATE", "ELEMENT", "DATA_VALUE", "M_FLAG", "Q_FLAG", "S_FLAG", "OBS_TIME"]


class Header(NamedTuple):
    """The names, and the positions among the first rows of the header and of the first row of data."""

    names: list[str]
    row: int
    data: int


Rows = list[list[str]]
Finder = Callable[[Rows], Header | None]


def _edges(row: list[str]) -> list[int]:
    return sorted({*range(len(row))[:_EDGE_COLUMNS], *range(len(row))[-_EDGE_COLUMNS:]})


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _header(rows: Rows, row: int, data: int) -> Header:
    cells = list(rows[row])
    while not cells[-1]:
        cells.pop()
    return Header([cells[0].lstrip("# "), *cells[1:]], row, data)


def is_spelled_date(text: str) -> bool:
    """A date that no station number or spreadsheet's count of days could be."""
    return bool(readings(text)) and not re.fullmatch(r"\d{5,6}([.,]\d+)?", text)


def months_across(cells: list[str]) -> dict[int, int]:
    """The month of each column that is named as one, if each of the twelve has one such column."""
    if not 12 <= sum(len(cell) > 2 and cell[0].isalpha() for cell in cells[:100]) < 60:
        return {}
    months = {}
    for column, cell in enumerate(cells[:100]):
        # `Jan`, `Januar (mm)` or `rain_jan`, but not `Jan Smuts`.
        rest = [word for word in words(cell).split() if not find([word], names.RAIN, names.VALUE)]
        with contextlib.suppress(ValueError):
            if len(rest) == 1 and rest[0].isalpha():
                months[column] = month_number(rest[0])
    return months if sorted(months.values()) == list(range(1, 13)) else {}


def _first_dated(rows: Rows, row: int) -> int | None:
    """The first row soon after this one that has a date under what this one calls a date."""
    keys = {column: words(rows[row][column]) for column in _edges(rows[row])}
    dates = [column for column, key in keys.items() if find([key], *names.DATE)]
    years = [column for column, key in keys.items() if names.YEAR.fullmatch(key)]
    for below in range(row + 1, min(row + 2 + _MAX_SUBHEADS, len(rows))):
        cells = dict(enumerate(rows[below]))
        if any(readings(cells.get(column, "")) for column in dates) or any(
            re.fullmatch(r"(\d\d){1,2}(\.0+)?", cells.get(column, "")) for column in years
        ):
            return below
    return None


def _is_subhead(row: list[str]) -> bool:
    """A row of units, or of one fact about each station."""
    label = words(next(filter(None, row), ""))
    described = find([label], names.LAT, names.LON, names.EASTING, names.NORTHING, names.ROLE, names.UNITS, names.ASIDE)
    if described and not find([words(row[column]) for column in _edges(row)], *names.DATE, names.YEAR):
        return True
    cells = {cell.strip("()[]") for cell in row[1:]} - {"", "-"}
    return bool(cells) and cells <= {"mm", "in", "inch", "inches"}


def _first_data(rows: Rows, row: int, dated: int) -> int:
    """A row of numbers is data even if its date is faulty, so that it is refused and not passed over."""
    for between in range(row + 1, dated):
        cells = rows[between]
        about_stations = find([words(cells[0])], *names.STATION) or cells[0].startswith("#")
        if any(map(is_amount, cells[1:])) and not _is_subhead(cells) and not about_stations:
            return between
    return dated


def _by_names(rows: Rows) -> Header | None:
    def dated_from(row: int) -> int | None:
        return _first_dated(rows, row) if _filled(rows[row]) > 1 and not _is_subhead(rows[row]) else None

    for row in range(len(rows)):
        if dated_from(row) is not None:
            # A line like `Date,2021-05-09` may lie above the header, and a second language below it.
            rivals = [i for i in range(row, min(row + _MAX_SUBHEADS, len(rows))) if dated_from(i) is not None]
            best = max(rivals, key=lambda i: (_filled(rows[i]), not any(map(is_spelled_date, rows[i][1:2]))))
            return _header(rows, best, _first_data(rows, best, dated_from(best) or best))
    return None


def _by_dates_across(rows: Rows) -> Header | None:
    for row, cells in enumerate(rows[:-1]):
        labels = [words(cell) for cell in cells[:_EDGE_COLUMNS]]
        if find(labels, *names.STATION) and sum(is_spelled_date(cell) for cell in cells[:_EDGE_COLUMNS]) > 1:
            return _header(rows, row, row + 1)
    return None


def _by_months_across(rows: Rows) -> Header | None:
    row = next((i for i, cells in enumerate(rows[:-1][:_MAX_TITLE_ROWS]) if months_across(cells)), None)
    data = None if row is None else next((i for i in range(row + 1, len(rows)) if not _is_subhead(rows[i])), None)
    return None if row is None or data is None else _header(rows, row, data)


def _by_coordinates(rows: Rows) -> Header | None:
    """The layout of the Climate Data Tools: a row of ids, rows of coordinates and heights, then dates."""
    labels = [words(cells[0]) for cells in rows]
    for row in range(len(rows) - 3):
        if (
            find(labels[row + 1 : row + 3], names.LAT)
            and find(labels[row + 1 : row + 3], names.LON)
            and len(rows[row]) == len(rows[row + 1]) > 1
        ):
            data = next((i for i in range(row + 3, len(rows)) if not _is_subhead(rows[i])), len(rows) - 1)
            if re.fullmatch(r"\d{6,12}", rows[data][0]) and all(map(is_amount, filter(None, rows[row + 1][1:3]))):
                return _header(rows, row, data)
    return None


def _by_dates_down(rows: Rows) -> Header | None:
    for data, cells in enumerate(rows):
        after = rows[min(data + 1, len(rows) - 1)]
        dated = (is_spelled_date(a) and is_spelled_date(b) for a, b in zip(cells[:3], after, strict=False))
        if _filled(cells) > 1 and any(dated) and any(is_amount(cell) for cell in cells[:_EDGE_COLUMNS] + after):
            above = [i for i in range(data) if any(rows[i][1:]) and not _is_subhead(rows[i])]
            if not above:
                return None
            nearest = above[-_MAX_SUBHEADS:]
            labelled = [i for i in nearest if find([words(rows[i][0])], *names.STATION[:3])]
            worded = [i for i in nearest if not re.search(r"\d[-/.]\d", rows[i][0])]
            row = (labelled or worded or nearest)[-1]
            return _header(rows, row, _first_data(rows, row, data))
    return None


def find_readings(rows: Rows) -> Header | None:
    """The header of a table of rain."""
    if rows and re.fullmatch(r"[A-Z]{2}\w{9},\d{8},[A-Z0-9]{4},-?\d+(,\w*){4}", ",".join(rows[0])):
        return Header(_GHCN_COLUMNS, 0, 0)  # GHCN-Daily's files by year and by station have no header
    return (
        _by_dates_across(rows)
        or _by_months_across(rows)
        or _by_names(rows)
        or _by_dates_down(rows)
        or _by_coordinates(rows)
    )


def find_stations(rows: Rows) -> Header | None:
    """The header of a list of stations."""
    for north, east in ((names.LAT, names.LON), (names.NORTHING, names.EASTING)):
        for row, cells in enumerate(rows[:-1]):
            keys = [words(cell) for cell in cells[:100]]
            if (column := names.first(keys, north)) is not None and find(keys, east):
                below = rows[row + 1]
                of_units = len(below) > column and _UNITS_OF_PLACE.fullmatch(words(below[column]))
                has_id = any(below[i] for i in find(keys[: len(below)], *names.STATION))
                return _header(rows, row, row + 1 + bool(of_units and not has_id))
    return None

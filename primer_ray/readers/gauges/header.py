"""Finding the header among title rows, and the rows of data under it."""

import re
from collections.abc import Callable
from typing import NamedTuple

from primer_ray.readers.gauges import vocabulary as names
from primer_ray.readers.gauges.dates import readings
from primer_ray.readers.gauges.numbers import is_amount
from primer_ray.readers.gauges.vocabulary import find, words

# Rows of units, names or coordinates that may lie between a header and its data.
_MAX_SUBHEADS = 8
# Where a table says when and where: at its left edge or, rarely, its right.
_EDGE_COLUMNS = 16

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


def _first_dated(rows: Rows, row: int) -> int | None:
    """The first row soon after this one that has a date under what this one calls a date."""
    keys = {column: words(rows[row][column]) for column in _edges(rows[row])}
    dates = [column for column, key in keys.items() if find([key], *names.DATE)]
    years = [column for column, key in keys.items() if names.YEAR.fullmatch(key)]
    for below in range(row + 1, min(row + 2 + _MAX_SUBHEADS, len(rows))):
        cells = dict(enumerate(rows[below]))
        if any(readings(cells.get(column, "")) for column in dates) or any(
            re.fullmatch(r"\d{4}(\.0+)?", cells.get(column, "")) for column in years
        ):
            return below
    return None


def _is_subhead(row: list[str]) -> bool:
    """A row of units, or of one fact about each station."""
    label = words(next(filter(None, row), ""))
    described = find([label], names.LAT, names.LON, names.ROLE, names.UNITS, names.ASIDE)
    if described and not find([words(row[column]) for column in _edges(row)], *names.DATE, names.YEAR):
        return True
    return any(row[1:]) and {cell.strip("()[]") for cell in row[1:]} <= {"", "mm", "in", "inch", "inches"}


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
    return _by_dates_across(rows) or _by_names(rows) or _by_dates_down(rows)


def find_stations(rows: Rows) -> Header | None:
    """The header of a list of stations."""
    for row, cells in enumerate(rows[:-1]):
        keys = [words(cell) for cell in cells[:100]]
        lat = names.first(keys, names.LAT)
        if lat is not None and find(keys, names.LON):
            below = rows[row + 1]
            of_units = len(below) > lat and re.fullmatch(r"(deg\w*|decimal|dd|n|north|wgs84| )*", words(below[lat]))
            has_id = any(below[i] for i in find(keys[: len(below)], *names.STATION))
            return _header(rows, row, row + 1 + bool(of_units and not has_id))
    return None

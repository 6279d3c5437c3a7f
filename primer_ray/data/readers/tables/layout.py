"""What each column of a table of rain is for."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from primer_ray.config import Source
from primer_ray.data.readers.tables import vocabulary as names
from primer_ray.data.readers.tables.agencies import Agency, recognise
from primer_ray.data.readers.tables.numbers import is_amount, is_blank
from primer_ray.data.readers.tables.table import Table
from primer_ray.data.readers.tables.times import TimeColumns, time_columns
from primer_ray.data.readers.tables.vocabulary import find, first
from primer_ray.errors import InputError

_DESCRIPTIONS = {"lat": names.LAT, "lon": names.LON, "role": names.ROLE, "units": names.UNITS}


@dataclass(frozen=True)
class Layout:
    """Attributes:
    values: The columns that hold rain.
    wide: Each of them is a station, named by its header.
    about: Where they exist, the columns `station`, `lat`, `lon`, `role`, `units`, `element` and `void`.
    ignored: The names of columns that might have been stations.
    """

    times: TimeColumns
    values: list[int]
    wide: bool
    about: dict[str, int]
    agency: Agency | None
    ignored: list[str]


def station_column(table: Table, stated: str | None) -> int | None:
    if stated:
        return table.column(stated, "station_column")
    return next((column for column in find(table.keys, *names.STATION) if table.seen(column)), None)


def _is_text(table: Table, column: int) -> bool:
    cells = table.seen(column)
    return not any(map(is_amount, cells)) and not all(map(is_blank, cells))


def _is_station(table: Table, column: int, stated: str | None) -> bool:
    """`Station 1` heads the rain of one station, and an `id` that counts the rows is none."""
    cells = table.seen(column)
    counts_rows = len(cells) > 12 and cells == [str(i + int(cells[0] == "1")) for i in range(len(cells))]
    return bool(stated) or not (counts_rows and names.STATION[2].fullmatch(table.keys[column]))


def _one_rain_column(table: Table, candidates: list[int]) -> int:
    for pattern in (names.RAIN, names.VALUE):
        named = [column for column in candidates if pattern.fullmatch(table.keys[column])]
        if len(named) == 1:
            return named[0]
        if named:
            choice = " or ".join(repr(table.names[column]) for column in named[:6])
            raise InputError(f"{table.name}: several columns may hold the rain. Set `variable` to {choice}.")
    raise InputError(f"{table.name}: no column is named as rain, among {table.listing()}. Set `variable`.")


def _names_stations(table: Table, candidates: list[int]) -> bool:
    """Whether these columns, in a table with no station column, are stations and not variables of one station."""
    keys = [table.keys[column] for column in candidates]
    rain, other = find(keys, names.RAIN, names.VALUE), find(keys, names.OTHER_WEATHER)
    if len(keys) == 1 or len(rain) == len(keys):
        units_apart = {re.sub(r" ?\b(mm|in|inch|inches)\b", "", key) for key in keys}
        return not rain or (
            len(units_apart) > 1
            and len({key.split()[0] for key in keys}) in (1, len(keys))
            and _labelled(keys)
        )
    return (not rain and not other) or len(keys) > 20 * len(rain + other) + 20


def _labelled(keys: list[str]) -> bool:
    """Each name has a word of its own beside the word for rain: `rain Taipei`, `rain Hualien`."""
    return all(any(not find([word], names.RAIN, names.VALUE) for word in key.split()) for key in keys)


def _refuse_odd_stations(table: Table, columns: list[int], listed: bool) -> None:
    headers = [table.names[column] for column in columns]
    name, count = Counter(headers).most_common(1)[0]
    if count > 1:
        raise InputError(f"{table.name}: {count} columns are named {name!r}. Give each station its own id.")
    hours = [re.fullmatch(r"(?:h|hr|hour)? ?(\d\d?)(?::?00)?h?", header.lower()) for header in headers]
    if not listed and len(hours) == 24 and all(hours):
        raise InputError(
            f"{table.name}: the 24 columns look like hours. Write a row for each hour; "
            "if they are stations, list them in `stations`."
        )


def lay_out(table: Table, source: Source, is_listed: Callable[[str], bool]) -> Layout:
    """Args:
    is_listed: Whether a name is in the user's list of stations.
    """
    if not table.sample:
        raise InputError(f"{table.name} has a header and no readings. Export it again.")
    agency = recognise(table)
    station = station_column(table, source.station_column)
    times = time_columns(table, source.time_column, station is not None)
    if station is not None and (
        station in times.related or not _is_station(table, station, source.station_column)
    ):
        station = None
    found = {part: first(table.keys, pattern) for part, pattern in _DESCRIPTIONS.items()}
    found |= {"station": station, "element": first(table.keys, names.ELEMENT)}
    found["void"] = agency.column(table, agency.void[0]) if agency and agency.void else None
    about = {part: column for part, column in found.items() if column is not None}

    taken = {*about.values(), *times.related, *find(table.keys, *names.STATION)}
    free = [column for column in range(len(table.names)) if column not in taken]
    listed = {column for column in free if station is None and is_listed(table.names[column])}
    candidates = [
        column
        for column in free
        if column in listed
        or (
            table.keys[column]
            and not names.ASIDE.fullmatch(table.keys[column])
            and not _is_text(table, column)
        )
    ]
    if listed or (
        station is None
        and candidates
        and not (agency or source.variable or times.days_across or "element" in about)
        and _names_stations(table, candidates)
    ):
        _refuse_odd_stations(table, candidates, bool(listed))
        ignored = [table.names[column] for column in sorted({*free} - {*candidates}) if table.names[column]]
        return Layout(
            times, candidates, True, {part: about[part] for part in about.keys() & {"units"}}, None, ignored
        )
    if times.dates_across or times.days_across:
        values = list(times.dates_across or times.days_across)
    elif source.variable and not ("element" in about and names.words(source.variable) not in table.keys):
        values = [table.column(source.variable, "variable")]
    elif agency:
        values = [column for column in [agency.column(table, agency.rain)] if column is not None]
    else:
        values = [_one_rain_column(table, candidates)]
    if names.RAIN.fullmatch(table.keys[values[0]]) and not times.days_across:
        about.pop("element", None)
    return Layout(times, values, False, about, agency, [])

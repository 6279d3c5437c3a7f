"""What each column of a table of rain is for."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.gauges import vocabulary as names
from primer_ray.readers.gauges.agencies import Agency, recognise
from primer_ray.readers.gauges.header import is_spelled_date
from primer_ray.readers.gauges.numbers import is_amount, is_blank
from primer_ray.readers.gauges.table import Table
from primer_ray.readers.gauges.times import TimeColumns, time_columns
from primer_ray.readers.gauges.vocabulary import find, first

_UNIT = re.compile("in|inch|inches|cm|total|sum|max|rate|daily|hourly")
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

    @property
    def date_order(self) -> str | None:
        return self.agency.settings.get("date_order") if self.agency else None


def station_columns(table: Table) -> list[int]:
    """The columns that may hold ids, the likeliest first."""
    named = ((column, table.seen(column)) for column in find(table.keys, *names.STATION))
    # In a wide table, `station` may label the header row, and have the dates under it.
    return [i for i, ids in named if ids and (ids[0].isdigit() or not all(map(is_spelled_date, ids)))]


def _is_text(table: Table, column: int) -> bool:
    cells = table.seen(column)
    return not any(map(is_amount, cells)) and not all(map(is_blank, cells))


def _counts_rows(table: Table, column: int) -> bool:
    """An `id` of 1, 2, 3 numbers the rows, unless they are of one time or have no dates."""
    cells = table.seen(column)
    counting = len(cells) > 1 and cells == [str(i + (cells[0] == "1")) for i in range(len(cells))]
    if not counting or not names.STATION[2].fullmatch(table.keys[column]):
        return False
    date = time_columns(table, None, has_station=True).parts.get("date")
    return date is not None and len(set(table.seen(date)[:2])) > 1


def _station_of_readings(table: Table, stated: str | None) -> int | None:
    if stated:
        return table.column(stated, "station_column")
    return next((column for column in station_columns(table) if not _counts_rows(table, column)), None)


def _one_rain_column(table: Table, candidates: list[int]) -> int:
    for pattern in (names.RAIN, names.VALUE):
        named = [column for column in candidates if pattern.fullmatch(table.keys[column])]
        if len(named) == 1:
            return named[0]
        if named:
            choice = " or ".join(repr(table.names[column]) for column in named[:6])
            raise InputError(f"{table.name}: several columns may hold the rain. Set `variable` to {choice}.")
    raise InputError(f"{table.name}: no column is named as rain, among {table.listing()}. Set `variable`.")


def _are_stations(keys: list[str]) -> bool:
    """Whether the columns of a table without a station column are stations, or variables of one station."""
    rain, other = find(keys, names.RAIN, names.VALUE), find(keys, names.OTHER_WEATHER)
    if len(keys) > 3:
        rain = [i for i in rain if keys[i] != "p"]  # of stations that are named by letters
    if len(rain) < len(keys):
        # Among many stations, a few may happen to be called `Rain Creek` or `Wind Gap`.
        return not rain + other or len(keys) > 10 * len(rain + other) + 10
    # `rain Taipei, rain Hualien` are stations; `rain mm, rain in` and `rain, precipitation` are not.
    own = [[word for word in key.split() if not find([word], names.RAIN, names.VALUE, _UNIT)] for key in keys]
    return len(keys) > 1 and all(own)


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


def _about(table: Table, station: int | None, agency: Agency | None) -> dict[str, int]:
    found = {part: first(table.keys, pattern) for part, pattern in _DESCRIPTIONS.items()}
    found |= {"station": station, "element": first(table.keys, names.ELEMENT)}
    found["void"] = agency.column(table, agency.void[0]) if agency and agency.void else None
    return {part: column for part, column in found.items() if column is not None}


def _may_be_rain(table: Table, column: int) -> bool:
    key = table.keys[column]
    return bool(key) and not names.ASIDE.fullmatch(key) and not _is_text(table, column)


def lay_out(table: Table, source: Source, is_listed: Callable[[str], bool]) -> Layout:
    """Tell long from wide, and find the rain. `is_listed` says whether a name is in the list of stations."""
    if not table.sample:
        raise InputError(f"{table.name} has a header and no readings. Export it again.")
    agency, station = recognise(table), _station_of_readings(table, source.station_column)
    listed = {i for i, name in enumerate(table.names) if station is None and is_listed(name)}
    # A listed station is a station, even if it is called `Hour` or `Long`.
    unlisted = replace(table, names=["" if i in listed else name for i, name in enumerate(table.names)])
    times = time_columns(unlisted, source.time_column, station is not None)
    about = _about(unlisted, station, agency)
    taken = {*about.values(), *times.related, *find(unlisted.keys, *names.STATION)}
    free = [column for column in range(len(table.names)) if column not in taken]
    candidates = [column for column in free if column in listed or _may_be_rain(table, column)]

    one_variable = station is not None or agency or source.variable or times.days_across or "element" in about
    if listed - taken or (not one_variable and _are_stations([table.keys[column] for column in candidates])):
        _refuse_odd_stations(table, candidates, bool(listed))
        ignored = [table.names[column] for column in sorted({*free} - {*candidates}) if table.seen(column)]
        return Layout(times, candidates, True, {part: about[part] for part in {"units"} & {*about}}, None, ignored)
    if times.dates_across or times.days_across:
        return Layout(times, list(times.dates_across or times.days_across), False, about, agency, [])
    if source.variable and ("element" not in about or names.words(source.variable) in table.keys):
        rain = table.column(source.variable, "variable")
    else:
        rain = (agency and agency.column(table, agency.rain)) or _one_rain_column(table, candidates)
    if names.RAIN.fullmatch(table.keys[rain]):
        about.pop("element", None)
    return Layout(times, [rain], False, about, agency, [])

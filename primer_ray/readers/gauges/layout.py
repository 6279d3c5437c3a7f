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
from primer_ray.readers.gauges.places import site_parts
from primer_ray.readers.gauges.table import Table
from primer_ray.readers.gauges.times import TimeColumns, time_columns
from primer_ray.readers.gauges.vocabulary import find, first, words
from primer_ray.readers.labels import AMBIGUOUS_NAMES, is_no_amount

_UNIT = re.compile(
    "in|inch|inches|cm|total|sum|max|rate|daily|hourly|amount|acc|acc?um[a-z]*|cum[a-z]*|[0-9]+(h|hr|min)"
)


class NoRainError(InputError):
    """A sound table of something else. Beside tables of rain, it is passed over."""


@dataclass(frozen=True)
class Layout:
    """The meaning of a table's columns.

    Attributes:
        times: Where it keeps its times.
        values: The columns that hold rain.
        wide: Each of them is a station, named by its header.
        about: Where they exist, the columns `station`, `units`, `element` and `revision`.
        site: The columns that say where the station is, as `places.site_parts` finds them.
        agency: The service that wrote it.
        ignored: The names of columns that might have been stations.
        named_as_rain: The user, the agency, an element or the names of `values` say that they are rain.
    """

    times: TimeColumns
    values: list[int]
    wide: bool
    about: dict[str, int]
    site: dict[str, int]
    agency: Agency | None
    ignored: list[str]
    named_as_rain: bool

    @property
    def date_order(self) -> str | None:
        """The agency's order of day, month and year."""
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


def _holds_the_dates(table: Table, column: int) -> bool:
    """In the layout of the Climate Data Tools, `ID` labels the header row, and dates like 20200131 run under it."""
    labels = [words(row[column]) for row in table.subheads]
    return column == 0 and bool(find(labels, names.LAT, names.NORTHING))


def _station_of_readings(table: Table, stated: str | None) -> int | None:
    if stated:
        return table.column(stated, "station_column")
    columns = (column for column in station_columns(table) if not _holds_the_dates(table, column))
    return next((column for column in columns if not _counts_rows(table, column)), None)


def _one_rain_column(table: Table, candidates: list[int]) -> int:
    unnamed = [column for column in candidates if not names.OTHER_QUANTITY.fullmatch(table.keys[column])]
    for pattern, columns in ((names.RAIN, candidates), (names.VALUE, unnamed)):
        named = [column for column in columns if pattern.fullmatch(table.keys[column])]
        if len(named) == 1:
            return named[0]
        if named:
            choice = " or ".join(repr(table.names[column]) for column in named[:6])
            raise InputError(
                f"{table.name}: several columns may hold the rain. Set `variable` to {choice}; "
                "or, if each is a station, list them in `stations`."
            )
    odd = next((table.names[i] for i in find(table.keys, names.RAIN) if is_no_amount(table.label(i))), None)
    aside = f"; {odd!r} is not an amount, by its name or units" * bool(odd)
    raise InputError(f"{table.name}: no column is named as rain, among {table.listing()}{aside}. Set `variable`.")


def _are_stations(keys: list[str]) -> bool:
    """Whether the columns of a table without a station column are stations, or variables of one station."""
    rain, other = find(keys, names.RAIN, names.VALUE), find(keys, names.OTHER_WEATHER)
    if len(keys) > 3:
        rain = [i for i in rain if keys[i] != "p"]  # of stations that are named by letters
    # What is left of each name without the words for rain and its units.
    own = [[word for word in key.split() if not find([word], names.RAIN, names.VALUE, _UNIT)] for key in keys]
    if len(rain) < len(keys):
        # Among many stations, a few may happen to be called `Rain Creek` or `Wind Gap`; but not just `rain`.
        few = len(keys) > 10 * len(rain + other) + 10 and all(own[i] for i in find(keys, names.RAIN))
        return not rain + other or few
    # `rain Taipei, rain Hualien` are stations; `rain mm, rain in` and `rain, precipitation` are not.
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


def _element_column(table: Table, times: TimeColumns) -> int | None:
    """The column that says which quantity each row holds: by its name, or by its cells if values need a name."""
    if (named := first(table.keys, names.ELEMENT)) is not None or not (times.across or find(table.keys, names.VALUE)):
        return named
    for column in find(table.keys, names.MAYBE_ELEMENT):
        if find([words(cell) for cell in set(table.seen(column))], names.RAIN, names.OTHER_WEATHER):
            return column
    return None


def _about(table: Table, times: TimeColumns, station: int | None, agency: Agency | None) -> dict[str, int]:
    found = {"station": station, "units": first(table.keys, names.UNITS), "element": _element_column(table, times)}
    if agency and agency.revision and station is not None:
        found["revision"] = agency.column(table, agency.revision)
    return {part: column for part, column in found.items() if column is not None}


def _refuse_other_quantity(table: Table) -> None:
    """Refuse values that nothing calls rain, under a title that calls them something else."""
    titles = [words(title) for title in table.titles]
    if not find(titles, names.RAIN) and (other := first(titles, names.OTHER_QUANTITY)) is not None:
        title = table.titles[other].strip(' \t,;|"')[:60]
        raise NoRainError(
            f"{table.name} does not hold rain, by its title {title!r}. If it does, say so by setting `units`."
        )


def _may_be_rain(table: Table, column: int) -> bool:
    key = table.keys[column]
    return bool(key) and not names.ASIDE.fullmatch(key) and not _is_text(table, column)


def lay_out(table: Table, source: Source, is_listed: Callable[[str], bool]) -> Layout:
    """Tell long from wide, and find the rain.

    Args:
        table: The table.
        source: What the user stated.
        is_listed: Says whether a name is in the user's list of stations.
    """
    if not table.sample:
        raise InputError(f"{table.name} has a header and no readings. Export it again.")
    if table.subheads and all(re.fullmatch(r"(19|20)\d\d[01]\d[1-6]", cell) for cell in table.seen(0)):
        raise InputError(f"{table.name} holds sums over ten or five days, which are not read. Give daily readings.")
    agency, station = recognise(table), _station_of_readings(table, source.station_column)
    listed = {i for i, name in enumerate(table.names) if station is None and is_listed(name)}
    # A listed station is a station, even if it is called `Hour` or `Long`.
    unlisted = replace(table, names=["" if i in listed else name for i, name in enumerate(table.names)])
    times = time_columns(unlisted, source.time_column, station is not None)
    about, site = _about(unlisted, times, station, agency), site_parts(unlisted.keys, source.crs)
    if not site.keys() & {"lat", "y"}:  # away from coordinates, a `height` may be that of the rain
        site.pop("elevation", None)
    # In a wide table, `Z` or `Altura` is a station.
    placing = [column for part, column in site.items() if part != "elevation"]
    taken = {*about.values(), *placing, *times.related, *find(unlisted.keys, *names.STATION)}
    free = [column for column in range(len(table.names)) if column not in taken]
    candidates = [column for column in free if column in listed or _may_be_rain(table, column)]
    no_amounts = {column for column in set(candidates) - listed if is_no_amount(table.label(column))}
    candidates = [column for column in candidates if column not in no_amounts]

    by_time = times.days_across or times.months_across
    one_variable = station is not None or agency or source.variable or by_time or "element" in about
    one_variable = one_variable or len(no_amounts) > len(candidates) / 10  # weather, and not stations
    wide = bool(listed - taken) or (not one_variable and _are_stations([table.keys[i] for i in candidates]))
    ignored = []
    if wide and not times.months_across:
        others = set(find(unlisted.keys, names.OTHER_WEATHER)) if listed - taken else set()
        values = [column for column in candidates if column not in others]
        _refuse_odd_stations(table, values, bool(listed))
        ignored = [
            table.names[column] or f"column {column + 1}"
            for column in sorted({*free} - {*values})
            if table.seen(column)
        ]
        about, site, agency = {part: about[part] for part in {"units"} & {*about}}, {}, None
    elif times.across:
        wide, values = False, times.across
    elif source.variable and ("element" not in about or words(source.variable) in table.keys):
        values = [table.column(source.variable, "variable")]
    else:
        values = [(agency and agency.column(table, agency.rain)) or _one_rain_column(table, candidates)]

    in_names = all(names.RAIN.fullmatch(table.keys[column]) for column in values)
    if in_names and not times.across:
        about.pop("element", None)
    ambiguous = all(table.keys[column] in AMBIGUOUS_NAMES for column in values)
    named_as_rain = bool((in_names and not ambiguous) or agency or source.variable or "element" in about)
    if not named_as_rain and not source.units:
        _refuse_other_quantity(table)
    return Layout(times, values, wide, about, site, agency, ignored, named_as_rain)

"""What a table's own labels say of its units and times, under what its agency and its user say."""

import re

import numpy as np

from primer_ray.config import Source
from primer_ray.config.source import time_zone
from primer_ray.data.intervals import DAY, HOUR, SECOND, spell, usual
from primer_ray.errors import InputError
from primer_ray.readers.gauges import vocabulary as names
from primer_ray.readers.gauges.dates import NAMED_ZONE, ZONE_NAMES, readings
from primer_ray.readers.gauges.layout import Layout
from primer_ray.readers.gauges.table import Table
from primer_ray.readers.gauges.vocabulary import words
from primer_ray.readers.grids.units import parse_unit
from primer_ray.readers.labels import is_rate, named_length, units_in

_AMERICAN = re.compile(r"\b(fahrenheit|inches|in ?hg)\b|\b(temp\w*|tmax|tmin|dew ?point)\b.* (deg ?)?f$")
_ZONE_COLUMN = re.compile("tz|tz cd|time ?zone")
_LOCAL = re.compile(rf"\b(local|locale|lt|{ZONE_NAMES})\b")
_GHCN_STATION = re.compile(r"[A-Z]{2}[A-Z0-9]\d{8}|US1[A-Z]{4}\d{4}")
# Hotter than any air in °C; and below what a kelvin, or in whole numbers a code, may be.
_TOO_HOT, _KELVINS, _CODES = 55, 200, 500
_DAY_MINUTES = 24 * 60


def _header_units(table: Table, layout: Layout) -> str | None:
    def labelled(column: int) -> str | None:
        name = table.names[column]
        if layout.wide and not re.search(r"(?i:mm|inch)|\bin\b|_in$|\bcm\b", name):
            name = ""  # `Gary IN` and `Tor (M)` are places
        return next(filter(None, map(units_in, [name, *(row[column] for row in table.subheads)])), None)

    found = {labelled(column) for column in layout.values}
    if len({parse_unit(units or "mm", table.name) for units in found}) > 1:
        raise InputError(f"{table.name}: its columns are in different units. Convert them to one, and set `units`.")
    return max(found, key=lambda units: units or "")


def _preamble_units(table: Table, layout: Layout) -> str | None:
    rain = re.escape(table.keys[layout.values[0]])
    about = re.compile(rf"units?\b.*|(?:.* )?(?:{rain}|values?|amounts?)(?: .*)?|{names.RAIN.pattern}")
    lines = [re.sub(r"(?i)\b(yy)*mm(dd)\b|hh:?mm|(?-i:\bMM\b|\bIN\b)", "", line) for line in table.preamble]
    # In a legend of many columns, only the rain's own line counts.
    lines = [line for line in lines if words(line.partition(":")[0]) == table.keys[layout.values[0]]] or lines
    found = {units_in(line.rstrip(",;\t ")) for line in lines if about.fullmatch(words(line))} - {None}
    if len({parse_unit(str(units), table.name) for units in found}) > 1:
        raise InputError(f"{table.name}: the lines above the header name several units. Set `units`.")
    return min(found, key=str, default=None)


def _is_not_celsius(table: Table, column: int) -> bool:
    """Whether a column of temperatures has the size of degrees Fahrenheit, or of tenths of a degree."""
    numbers = [float(cell) for cell in table.seen(column) if re.fullmatch(r"-?\d+(\.\d+)?", cell)]
    ceiling = _CODES if all(map(float.is_integer, numbers)) else _KELVINS
    return sum(_TOO_HOT < number < ceiling for number in numbers) > max(2, len(numbers) / 4)


def _sign_of_other_units(table: Table, layout: Layout) -> str | None:
    """What speaks against mm, for a table that gives no units."""
    if re.search(r"\b(inches|tenths|hundredths)\b", words(table.titles[-1])):
        return f"is under the name {table.titles[-1]!r}"
    if layout.wide:
        return None
    if other := next((name for name in table.names if _AMERICAN.search(words(name))), None):
        return f"stands beside {other!r}"
    for column in names.find(table.keys, names.TEMPERATURE):
        if not names.ASIDE.fullmatch(table.keys[column]) and _is_not_celsius(table, column):
            return f"stands beside {table.names[column]!r}, which looks like °F or tenths of a degree"
    ids = table.seen(layout.about["station"]) if "station" in layout.about else []
    whole = all(re.fullmatch(r"\D*|-?\d+(\.0)?", cell) for cell in table.seen(layout.values[0]))
    return "is in whole numbers at a GHCN station" if ids and _GHCN_STATION.fullmatch(ids[0]) and whole else None


def require_no_rate(place: str, label: str) -> None:
    """Before mm is assumed: refuse values that are called a rate."""
    if is_rate(label):
        raise InputError(f"{place}: {label!r} is a rate, and does not say of what. Set `units`, like mm/h.")


def _require_no_sign_of_other_units(table: Table, layout: Layout) -> None:
    rain = "the rain" if layout.wide else table.names[layout.values[0]]
    require_no_rate(table.name, rain)
    if sign := _sign_of_other_units(table, layout):
        raise InputError(f"{table.name}: {rain!r} has no units, and {sign}. Set `units` to inch or mm, or 0.1mm.")


def _labelled_day(table: Table) -> str | None:
    """The hour in UTC at which days start, from a line like Met Éireann's `date: - 09 to 09 utc`."""
    found = (
        re.fullmatch(r"date (\d\d)(?: ?00)? ?(?:utc)? to \1(?: ?00)? ?utc", words(line)) for line in table.preamble
    )
    return next((f"{match[1]}:00" for match in found if match), None)


def _labelled_zone(table: Table, labels: list[str]) -> str | None:
    stated = (re.search(r"(?i)time ?_?zone\W*?[:=,;\t]\W*?([\w/+:-]+)", line) for line in table.preamble)
    zone = next((match[1] for match in stated if match), None)
    if (column := names.first(table.keys, _ZONE_COLUMN)) is not None:
        zone = " and ".join(sorted(set(table.seen(column)))[:3]) or zone
    for label in labels:
        if match := re.search(r"(?i)(?<![a-z])(utc|gmt)(?![a-z])( ?[+-] ?\d\d?(:?\d\d)?)?", label):
            return match[0]
        if local := _LOCAL.search(words(label)):
            zone = zone or local[0]
    if zone is not None:
        try:
            time_zone(zone if re.search(r"/|\d|utc|gmt", zone.lower()) else "local")
        except ValueError as error:
            raise InputError(
                f"{table.name} has times in {zone!r}. Set `timezone`, like UTC-9 or Asia/Taipei."
            ) from error
    return zone


def _labelled_stamp(labels: list[str]) -> str | None:
    for stamp, pattern in (("start", names.STARTS), ("end", names.ENDS)):
        if any(pattern.fullmatch(words(label)) for label in labels):
            return stamp
    return None


def _labelled_interval(table: Table, layout: Layout) -> str | None:
    """The time between a column of starts and one of ends. Dates alone do not say if the end is included."""
    if layout.times.end is None:
        return None
    lengths = set()
    for row in table.sample:
        starts, ends = readings(row[layout.times.parts["date"]]), readings(row[layout.times.end])
        pairs = [(starts[order], ends[order]) for order in starts.keys() & ends.keys()]
        spans = [end.day + end.clock - start.day - start.clock for start, end in pairs if start.clock or end.clock]
        if seconds := min((span for span in spans if span > 0), default=0):  # of the ways to read its dates
            minutes = round(seconds / 60)
            minutes += minutes % 5 == 4 and minutes > 5  # 00:00 to 00:59 is an hour
            lengths.add(round(minutes / _DAY_MINUTES) * _DAY_MINUTES if minutes >= _DAY_MINUTES - 60 else minutes)
    if len({minutes for minutes in lengths if minutes < _DAY_MINUTES}) > 1:
        raise InputError(f"{table.name}: its rows cover different lengths of time. Sum them into one interval.")
    return f"{min(lengths)}min" if lengths and 0 < min(lengths) <= _DAY_MINUTES else None


def require_own_spacing(place: str, label: str, settled: Source, seconds: np.ndarray) -> None:
    """Refuse values named like `rain_24h` whose stamps, in `seconds`, are some other time apart."""
    window, gaps = named_length(label), np.diff(np.unique(seconds))
    if not window or len(gaps) < 3 or settled.interval or settled.absent == "dry" or "/" in (settled.units or ""):
        return
    # On daily rows, `rain 9h` is when the gauge was read.
    apart = usual(gaps * SECOND)
    misfits = window > apart + HOUR if apart >= DAY - HOUR else (window > apart or HOUR <= window < apart)
    if misfits:
        named = f"{window // HOUR} hours" if window > HOUR and not window % HOUR else spell(window)
        raise InputError(
            f"{place}: {label!r} is named as a total over {named}, and its times are {spell(apart)} apart. "
            "Keep times that do not overlap, and set `interval` to what one value covers."
        )


def settle(table: Table, layout: Layout, source: Source, zoned: bool, in_cells: str | None) -> Source:
    """The source, with the keys that the user left out filled in where the table or its agency settles them.

    Args:
        table: The table.
        layout: The meaning of its columns.
        source: What the user stated.
        zoned: The stamps carry their own offsets from UTC.
        in_cells: The units that its cells give, if any.
    """
    agency = layout.agency
    if agency:
        unstated = [f"`{key}` ({why})" for key, why in agency.asks.items() if getattr(source, key) is None]
        if unstated:
            raise InputError(f"{table.name} is {agency.name} data. Set {' and '.join(unstated)}.")
        defaults = {key: value for key, value in agency.settings.items() if getattr(source, key) is None}
        source = source.model_copy(update=defaults)
    columns = [layout.times.parts[part] for part in ("date", "clock") if part in layout.times.parts]
    labels = [row[column] for row in (table.names, *table.subheads) for column in columns]
    # Such counts have the size of a spreadsheet's, which are days since 1899.
    if counted := next((label for label in labels if re.search(r"\bsince (?!1899)\d{4}", words(label))), None):
        raise InputError(f"{table.name}: {counted!r} counts time from a date. Write dates, like 2019-08-24.")
    named = (NAMED_ZONE.search(cell.lower()) for column in columns for cell in table.seen(column))
    labels += sorted({match[1] for match in named if match})
    units = source.units or _header_units(table, layout) or _preamble_units(table, layout) or in_cells
    if not units:
        _require_no_sign_of_other_units(table, layout)
    if not source.timezone and not source.day_starts and (hour := _labelled_day(table)):
        source = source.model_copy(update={"timezone": "UTC", "day_starts": hour})
    return source.model_copy(
        update={
            "units": units,
            "interval": source.interval or _labelled_interval(table, layout),
            "stamp": source.stamp or _labelled_stamp(labels),
            "timezone": source.timezone or (None if zoned else _labelled_zone(table, labels)),
        }
    )

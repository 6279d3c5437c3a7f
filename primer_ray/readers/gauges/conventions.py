"""What a table's own labels say of its units and times, under what its agency and its user say."""

import re

import numpy as np

from primer_ray.config import Source
from primer_ray.config.source import time_zone
from primer_ray.data.intervals import DAY, HOUR, SECOND, spell, usual
from primer_ray.errors import InputError
from primer_ray.readers.gauges import vocabulary as names
from primer_ray.readers.gauges.dates import readings
from primer_ray.readers.gauges.layout import Layout
from primer_ray.readers.gauges.table import Table
from primer_ray.readers.gauges.times import Times
from primer_ray.readers.gauges.vocabulary import words
from primer_ray.readers.grids.units import parse_unit

_TENTHS = re.compile(
    r"(?<!\d)(?:0[., ]?1|1/10|tenths?(?: of(?: an?)?)?) ?(?:mm|millim)"
    r"|mm ?(?:/|x ?)10\b(?! ?min)|\btenths?\b(?!.*inch)"
)
_HUNDREDTHS = re.compile(r"(?:0[.,]01|1/100|hundredths?(?: of(?: an?)?)?) ?in")
_UNIT = re.compile(
    r"(?<![a-z/-])(mm|cm|millimet(?:er|re)s?|inch(?:es)?|in(?=[)\]]|$|/| h\b| hr\b)|(?<=[(\[])m(?=[)\]]))"
    r"(?:(?:/| per | )(\d* ?(?:h|hr|hour|d|day|min|s))(?:-1)?)?(?![a-z]|[/-][a-z]{2})"
)
_AMERICAN = re.compile(r"\b(fahrenheit|inches|in ?hg)\b|\b(temp\w*|tmax|tmin|dew ?point)\b.* (deg ?)?f$")
_ZONE_COLUMN = re.compile("tz|tz cd|time ?zone")
_LOCAL = re.compile(r"\b(local|locale|lst|ldt|lt|[a-z]{1,2}[sd]t(?<!last)(?<!fcst)|ces?t|mes?z|ees?t)\b")


def units_in(label: str) -> str | None:
    """The units in a label like `Rain (0.1 mm)` or `prcp_in`."""
    # Names run their words together: `PrecipitationSumInches`, `rainmm`.
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-zM])", " ", label).lower().replace("_", " ")
    text = re.sub(r"(?<=[a-z])(?=inches$)|(?:(?<=rain)|(?<=fall)|(?<=precip)|(?<=prcp))(?=(?:mm|in|inch)$)", " ", text)
    if _TENTHS.search(text):
        return "0.1 mm"
    if _HUNDREDTHS.search(text):
        return "0.01 inch"
    match = _UNIT.search(text)
    return match and match[1] + (f"/{match[2]}" if match[2] else "")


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


def _require_no_sign_of_other_units(table: Table, layout: Layout) -> None:
    """Before mm is assumed: refuse a column called a rate, and rain among columns in American units."""
    rain = table.names[layout.values[0]]
    if not layout.wide and re.search(r"\b(rate|intensi\w+)\b", words(rain)):
        raise InputError(f"{table.name}: {rain!r} is a rate, and does not say of what. Set `units`, like mm/h.")
    beside = (name for name in table.names if _AMERICAN.search(words(name)))
    if not layout.wide and (other := next(beside, None)):
        raise InputError(
            f"{table.name}: {rain!r} has no units, and stands beside {other!r}. Set `units` to inch or mm."
        )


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
    edges = [i for edge in (names.STARTS, names.ENDS) for i in layout.times.related if edge.fullmatch(table.keys[i])]
    if len(edges) != 2 or layout.times.parts.get("date") != edges[0]:
        return None
    lengths = set()
    for row in table.sample:
        starts, ends = (readings(row[column]) for column in edges)
        for order in sorted(starts.keys() & ends.keys())[:1]:
            start, end = starts[order], ends[order]
            if start.day == end.day and start.clock < end.clock:
                lengths.add(round((end.clock - start.clock) / 60))
    if len(lengths) > 1:
        raise InputError(f"{table.name}: its rows cover different lengths of time. Sum them into one interval.")
    return next((f"{minutes}min" for minutes in lengths if minutes), None)


def require_own_spacing(table: Table, layout: Layout, settled: Source, times: Times) -> None:
    """Refuse a column like `rain_24h` on rows that are some other number of hours apart."""
    window = re.search(r"\b(\d+) ?(?:h|hrs?|hours?|horas?)\b", table.keys[layout.values[0]])
    gaps = np.diff(np.unique(times.day + times.clock))
    if not window or layout.wide or settled.interval or len(gaps) < 3 or "/" in (settled.units or ""):
        return
    # On daily rows, `rain 9h` is when the gauge was read.
    if (apart := usual(gaps * SECOND)) < DAY - HOUR and apart != int(window[1]) * HOUR:
        raise InputError(
            f"{table.name}: {table.names[layout.values[0]]!r} is named as a total over {window[1]} hours, and its "
            f"rows are {spell(apart)} apart. Keep rows that do not overlap, and set `interval` to what one covers."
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

"""What weather services leave unsaid in their files, and state in their documentation."""

import re
from dataclasses import dataclass, field

from primer_ray.readers.gauges.table import Table


@dataclass(frozen=True)
class Agency:
    """One service's kind of table.

    Attributes:
        name: For messages.
        columns: Patterns that each match a column's name, as `vocabulary.words` writes it.
        rain: The pattern of the rain column.
        settings: What the keys of the source are, unless the user states them.
        asks: For each key that the user must state, why.
        cell: A pattern that some cell of the first row matches.
        opening: The names of its first columns, where their order tells it from another kind.
        trace: The number that stands for a trace.
        void: A column, and the pattern of its cells that make the row's reading useless. Where a row is a
            month, `{day}` in the column stands for the day.
        revision: A column of numbers. Of the readings for one station and day, that with the highest holds.
        uneven: Its rows come at uneven times, and are summed into steps.
        ahead_until: A date, and the hours by which stamps before it are ahead of the `timezone`.
    """

    name: str
    columns: tuple[str, ...]
    rain: str
    settings: dict[str, str]
    asks: dict[str, str] = field(default_factory=dict)
    cell: str = ".*"
    opening: tuple[str, ...] = ()
    trace: float | None = None
    void: tuple[str, str] | None = None
    revision: str | None = None
    uneven: bool = False
    ahead_until: tuple[str, int] | None = None

    def column(self, table: Table, pattern: str) -> int | None:
        """The first column whose name matches."""
        return next((i for i, key in enumerate(table.keys) if re.fullmatch(pattern, key)), None)

    def wrote(self, table: Table) -> bool:
        """Whether the table is of this kind."""
        named = all(self.column(table, pattern) is not None for pattern in (*self.columns, self.rain))
        named = named and tuple(table.keys[: len(self.opening)]) == self.opening
        return named and any(re.fullmatch(self.cell, cell, re.IGNORECASE) for cell in table.sample[0])


def _ending(interval: str, units: str = "mm") -> dict[str, str]:
    return {"units": units, "interval": interval, "stamp": "end", "timezone": "UTC"}


def _days(starts: str, stamp: str = "start", units: str = "mm") -> dict[str, str]:
    """Days from `starts` UTC, dated by the day on which they start or end."""
    return {"units": units, "interval": "1d", "stamp": stamp, "timezone": "UTC", "day_starts": starts}


_LOCAL = {"timezone": "its times are local; give standard time as an offset, like UTC-9"}
_GHCN_ID = r"(GHCND:)?[A-Z]{2}[0-9A-Z][0-9A-Za-z-]{8}"
_GHCN_FAILED = ("prcp attributes|attributes", r"[^,]*,[A-Z],.*")
_GHCN_UNITS = {"units": "it comes in inch, mm or 0.1mm, as chosen when ordering, and does not say which"}
_LOCAL_HOURS = {"units": "mm", "interval": "1h", "stamp": "end"}
_TENTHS = {"units": "0.1 mm", "interval": "1d"}
_DWD = ("stations id", "mess datum")
_SWISS = ("station abbr", "reference timestamp")
_DAY_FIRST = {"date_order": "dmy"}
_OVERSEAS = r"9[78]\d{6}"

# The first that fits is taken.
AGENCIES = (
    Agency(
        "GSOD",
        ("station", "frshtt"),
        "prcp",
        _days("00:00", units="inch"),
        void=("prcp attributes", "[A-CEHI]"),
    ),
    Agency("GHCN-Daily", ("element", "q flag"), "data value", _TENTHS, _LOCAL, _GHCN_ID, void=("q flag", "[A-Z]")),
    Agency("GHCN-Daily", ("station", "date"), "prcp", {}, _GHCN_UNITS | _LOCAL, _GHCN_ID, void=_GHCN_FAILED),
    Agency("GHCN-Daily", ("date", "datatype"), "value", {}, _GHCN_UNITS | _LOCAL, _GHCN_ID, void=_GHCN_FAILED),
    Agency("GHCN-Daily", ("element", "qflag1"), "value1", _TENTHS, _LOCAL, _GHCN_ID, void=("qflag{day}", "[A-Z]")),
    Agency("ECA&D", ("souid", "date"), "rr", _TENTHS, void=("q rr", "[19]")),
    Agency("USGS", ("agency cd", "site no"), r"(.* )?00045( 0000[06])?", {"units": "inch"}),
    Agency("KNMI hourly", ("stn", "yyyymmdd", "hh?"), "rh", _ending("1h", "0.1 mm"), trace=-1),
    Agency("KNMI daily", ("stn", "yyyymmdd"), "rh", _days("00:00", units="0.1 mm"), trace=-1),
    Agency("KNMI rain station", ("stn", "yyyymmdd"), "rd", _days("08:00", "end", "0.1 mm")),
    Agency(
        "INMET hourly",
        ("hora (utc|medicao)",),
        "precipita.*o total hor.*|chuva mm",
        _ending("1h") | _DAY_FIRST,
    ),
    Agency("INMET daily", ("data medicao",), "precipitacao total diario.*", _days("12:00", "end")),
    # CEMADEN's gauges report every ten minutes in rain, and otherwise about hourly.
    Agency("CEMADEN", ("cod ?estacao", "data ?hora", "uf"), "valor ?medida", _ending("1h"), uneven=True),
    Agency(
        "ANA HidroWeb",
        ("estacao ?codigo", "data"),
        "chuva01",
        {"units": "mm"} | _DAY_FIRST,
        void=("chuva0?{day} ?status", "[34]"),
        revision="nivel ?consistencia",
    ),
    # Gauges read by hand, whose `ind` marks totals of several days. At the synoptic stations, whose rain comes later
    # in the row or by the hour, 2 and 3 are traces.
    Agency(
        "Met Éireann rainfall station",
        (),
        "rain",
        {"units": "mm"},
        cell=r"\d\d?-[a-z]{3}-\d{2,4}|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}",
        opening=("date", "ind", "rain"),
        void=("ind", "[23679]"),
    ),
    # DWD reads its gauges ten minutes before the hour that it files them under.
    Agency("DWD hourly", _DWD, "r1", _ending("1h")),
    Agency("DWD 10-minute", _DWD, "rws 10", _ending("10min"), ahead_until=("2000-01-01", 1)),
    Agency("DWD daily", _DWD, "rsk?", _days("06:00")),
    Agency(
        "Météo-France overseas hourly",
        ("num poste",),
        "rr1",
        _LOCAL_HOURS,
        _LOCAL,
        _OVERSEAS,
    ),
    Agency(
        "Météo-France overseas daily",
        ("num poste", "aaaammjj"),
        "rr",
        {"units": "mm"},
        _LOCAL | {"day_starts": "its rain day differs by territory"},
        _OVERSEAS,
    ),
    Agency("Météo-France hourly", ("num poste",), "rr1", _ending("1h")),
    Agency("Météo-France 6-minute", ("num poste", "aaaammjjhhmn"), "rr", _ending("6min")),
    Agency("Météo-France daily", ("num poste", "aaaammjj"), "rr", _days("06:00")),
    Agency("MeteoSwiss 10-minute", _SWISS, "rre150z0", _ending("10min") | _DAY_FIRST),
    Agency("MeteoSwiss hourly", _SWISS, "rre150h0", _ending("1h") | _DAY_FIRST),
    Agency("MeteoSwiss daily", _SWISS, "rre150d0", _days("06:00") | _DAY_FIRST),
    Agency(
        "Bureau of Meteorology daily",
        ("bureau of meteorology station number", "day"),
        "rainfall amount millimetres",
        {"units": "mm", "interval": "1d", "stamp": "end", "day_starts": "09:00"},
        {"timezone": "its days end at 09:00 local time; give a zone, like Australia/Sydney"},
        void=("period over which rainfall was measured days", r"(?![01](\.0)?$).+"),
    ),
    Agency(
        "ECCC daily",
        ("total precip flag",),
        "total precip mm",
        _days("06:00"),
        void=("total precip flag", "[ACFL]"),
    ),
    Agency("ECCC hourly", ("date time lst",), "precip amount mm", _LOCAL_HOURS, _LOCAL),
    Agency("ECCC hourly", ("date time utc",), "precip amount mm", _ending("1h")),
)

# NCEI's files for whole stations are in tenths, and differ from ordered ones by where the name is.
_GHCN_ARCHIVE = Agency(
    "GHCN-Daily",
    ("prcp attributes",),
    "prcp",
    _TENTHS,
    _LOCAL,
    _GHCN_ID,
    opening=("station", "date", "latitude", "longitude", "elevation", "name"),
    void=_GHCN_FAILED,
)


def recognise(table: Table) -> Agency | None:
    """The service whose kind of table this is, if any."""
    if len(table.names) > 1000:  # a column for each station, which no service writes
        return None
    if _GHCN_ARCHIVE.wrote(table) and all(map(str.isdigit, table.seen(table.keys.index("prcp")))):
        return _GHCN_ARCHIVE
    return next((agency for agency in AGENCIES if agency.wrote(table)), None)

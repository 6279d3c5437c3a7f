"""Lists of stations: in a file of their own, or written above a table of rain."""

import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.gauges import vocabulary as names
from primer_ray.readers.gauges.files import open_tables
from primer_ray.readers.gauges.header import find_stations
from primer_ray.readers.gauges.layout import lay_out, station_columns
from primer_ray.readers.gauges.numbers import read_degrees, read_height
from primer_ray.readers.gauges.table import Table
from primer_ray.readers.gauges.vocabulary import find, first, words

ROLES = ("test", "train", "assimilate")
COLUMNS = ["station", "lat", "lon", "role", "elevation"]

_DECORATION = re.compile(r"(?i)^(rain(fall)?|precip[a-z]*|prcp)[ _]|[ _]+[(\[]?(mm|in|inch|inches)[)\]]?$|\(mm\)$")
_WANTED = "the columns station, lat and lon, and rows under it"


def read_role(text: str) -> str:
    if text and text.lower() not in ROLES:
        raise ValueError(f"{text[:40]!r} is not a role. Write test, train or assimilate, or leave it blank.")
    return text.lower() or "assimilate"


def read_id(text: str) -> str:
    if not text:
        raise ValueError("the station is blank. Give every row its station.")
    return text


def _listed(table: Table, with_roles: bool) -> pd.DataFrame:
    found = {"lat": first(table.keys, names.LAT), "lon": first(table.keys, names.LON)}
    if None in found.values():
        raise InputError(f"{table.name} has no header with {_WANTED}. Add them.")
    found |= {"role": first(table.keys, names.ROLE), "station": next(iter(station_columns(table)), None)}
    if found["station"] is None:
        described = {*found.values(), *find(table.keys, names.ASIDE, *names.ELEVATION)}
        others = [column for column in range(len(table.keys)) if column not in described]
        if len(others) != 1:
            raise InputError(f"{table.name}: no column holds ids, among {table.listing()}. Name it `station`.")
        found["station"] = others[0]
    found["role"] = found["role"] if with_roles else None
    columns = {part: column for part, column in found.items() if column is not None}
    readers: dict[str, Callable[[str], Any]]
    readers = {"station": read_id, "lat": read_degrees, "lon": read_degrees, "role": read_role}
    if (height := first(table.keys, *names.ELEVATION)) is not None and height != columns["station"]:
        columns["elevation"] = height
        label = " ".join(row[height] for row in (table.names, *table.subheads))
        readers["elevation"] = partial(read_height, label=label, latitude="".join(table.seen(columns["lat"])))
    frames = []
    for block in table.blocks(list(columns.values()), []):
        parsed = {part: table.parse(block, column, readers[part]) for part, column in columns.items()}
        frames.append(
            pd.DataFrame({part: np.array(kinds)[codes] for part, (kinds, codes) in parsed.items()}, block.lines)
        )
    if not frames:
        raise InputError(f"{table.name} lists no station. Add a row for each.")
    stations = pd.concat(frames).reindex(columns=COLUMNS)
    stations = stations.assign(role=stations["role"] if "role" in columns else "").drop_duplicates(COLUMNS[:4])
    again = stations[stations["station"].duplicated()]
    if len(again):
        cause = f"{again['station'].iloc[0]!r} is listed again with another place or role. Keep one row."
        raise table.fault(again.index[0], columns["station"], cause)
    return stations.reset_index(drop=True)


def read_stations(url: str, encoding: str | None = None, with_roles: bool = True) -> pd.DataFrame:
    """A list of stations: `station` (text), `lat`, `lon`, `role` (blank if not given) and `elevation` (m, or NaN)."""
    return _listed(min(open_tables(url, find_stations, _WANTED, encoding, None), key=_holds_readings), with_roles)


def _holds_readings(table: Table) -> bool:
    """A list may give each station's opening date or mean rain, but it has one row for each station."""
    try:
        layout = lay_out(table, Source(path=table.name), lambda _: False)
    except InputError:
        return False
    station = layout.about.get("station")
    if station is None or layout.times.dates_across:
        return True
    dated = find([table.keys[column] for column in layout.times.parts.values()], *names.DATE[:2], names.YEAR)
    return bool(dated) or len(set(table.seen(station))) < len(table.sample)


def is_station_list(url: str) -> bool:
    """Whether a file holds coordinates and no readings."""
    try:
        tables = open_tables(url, find_stations, _WANTED, None, None)
    except InputError:
        return False
    return all(find(table.keys, names.LAT) and not _holds_readings(table) for table in tables)


def _loosely(station: str) -> str:
    """An id without what spreadsheets change: letter case and leading zeros."""
    return re.sub(r"^0+(?=\d+$)|(?<=\d)\.0$", "", station.casefold().removeprefix("ghcnd:"))


class Register:
    """The user's list of stations, if there is one, and the ids in it that other spellings stand for."""

    def __init__(self, stations: pd.DataFrame | None) -> None:
        rows = [] if stations is None else stations.itertuples(index=False)
        self.rows = {row.station: row for row in rows}
        self._loose: dict[str, list[str]] = {}
        for station in self.rows:
            self._loose.setdefault(_loosely(station), []).append(station)

    def look_up(self, name: str) -> str | None:
        """The listed id that a cell or a header, such as `A12 (mm)`, stands for."""
        bare = _DECORATION.sub("", name)
        for spelling in (name, bare) if self.rows else ():
            if spelling in self.rows:
                return spelling
            if len(alike := self._loose.get(_loosely(spelling), [])) == 1:
                return alike[0]
        return None

    def named_in(self, path: str) -> str | None:
        """The listed id that is part of a file's name, as A12 is of `rain_A12_2020`."""
        parts = re.split(r"([_/ .-])", path)
        pieces = ("".join(parts[i:j]) for i in range(0, len(parts), 2) for j in range(i + 1, len(parts) + 1, 2))
        found = {station for piece in pieces if (station := self.look_up(piece))}
        longest = {station for station in found if not any(station != other and station in other for other in found)}
        return longest.pop() if len(longest) == 1 else None


def stated_above(preamble: Iterable[str]) -> dict[str, str]:
    """The `station`, `lat` and `lon` in lines like `LATITUDE:;-18,97`."""
    pairs = [match for line in preamble if (match := re.match(r'[#\s"]*([^:;,=\t"]+)[":;,=\s]+([^;\t"]*)', line))]
    keys = [words(pair[1]) for pair in pairs]
    found = {
        "station": first(keys, *names.STATION),
        "lat": first(keys, names.LAT),
        "lon": first(keys, names.LON),
    }
    return {part: names.tidy(pairs[i][2].rstrip(",")) for part, i in found.items() if i is not None}


def listed_above(preamble: list[str]) -> dict[str, dict[str, float]]:
    """Latitude and longitude by station, from KNMI's `# STN LON(east) LAT(north)` block."""
    if not any(re.search(r"STN\s+LON\(east\)\s+LAT\(north\)", line) for line in preamble):
        return {}
    rows = (re.match(r"[#\s]*(\d+):?\s+(-?\d+\.\d+)\s+(-?\d+\.\d+)", line) for line in preamble)
    return {row[1]: {"lat": float(row[3]), "lon": float(row[2])} for row in rows if row}

"""Lists of stations: in a file of their own, or written above a table of rain."""

import re
from collections.abc import Iterable, Iterator

import pandas as pd

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.gauges import vocabulary as names
from primer_ray.readers.gauges.files import open_tables
from primer_ray.readers.gauges.header import find_stations
from primer_ray.readers.gauges.layout import lay_out, station_columns
from primer_ray.readers.gauges.numbers import read_height
from primer_ray.readers.gauges.places import Site, SiteError, read_site, site_parts
from primer_ray.readers.gauges.table import Block, Table, as_text
from primer_ray.readers.gauges.vocabulary import find, first, words

# What a header may add to a station's id.
_RAIN = "(rain(fall)?|precip[a-z]*|prcp)"
_DECORATION = re.compile(rf"(?i)^{_RAIN}[ _]|[ _]{_RAIN}$|[ _]+[(\[]?(mm|in|inch|inches)[)\]]?$|\(mm\)$")
_NEXT_PAIR = re.compile(r'(?i)(?<=\w)[°\s,;|"]+(?=(?:lat|lon|elev|alt)[a-z]*(?: ?\(\w+\))? ?[:=])')
_WANTED = "the columns station, lat and lon, and rows under it"


def read_id(text: str) -> str:
    """A station's id, which stays text."""
    if not text:
        raise ValueError("the station is blank. Give every row its station.")
    return text


def _id_column(table: Table, described: set[int]) -> int:
    if named := station_columns(table):
        return named[0]
    others = sorted(set(range(len(table.keys))) - described - set(find(table.keys, names.ASIDE)))
    if len(others) != 1:
        raise InputError(f"{table.name}: no column holds ids, among {table.listing()}. Name it `station`.")
    return others[0]


def _listed(table: Table, crs: str | None, with_roles: bool) -> pd.DataFrame:
    columns = site_parts(table.keys, crs)
    if not columns.keys() >= {"lat", "lon"} and not columns.keys() >= {"x", "y"}:
        remedy = "Set `crs` to their projection, like EPSG:32633 for UTM 33 north, or give" if with_roles else "Give"
        if names.are_projected(table.keys):
            raise InputError(f"{table.name} has eastings and northings. {remedy} the columns station, lat and lon.")
        raise InputError(f"{table.name} has no header with {_WANTED}. Add them.")
    station = _id_column(table, set(columns.values()))
    columns = {part: column for part, column in columns.items() if with_roles or part != "role"}
    sites: dict[str, Site] = {}
    for block in table.blocks([station, *columns.values()], []):
        ids, codes = table.parse(block, station, read_id)
        for line, code, site in zip(block.lines, codes, sites_in(table, block, columns, crs), strict=True):
            known = sites.setdefault(ids[code], site)
            if repr(known[:3]) != repr(site[:3]):  # as text, in which NaN equals NaN
                raise table.fault(
                    line, station, f"{ids[code]!r} is listed again with another place or role. Keep one row."
                )
    if not sites:
        raise InputError(f"{table.name} lists no station. Add a row for each.")
    return pd.DataFrame([(name, *site) for name, site in sites.items()], columns=["station", *Site._fields])


def sites_in(table: Table, block: Block, columns: dict[str, int], crs: str | None) -> Iterator[Site]:
    """The site that each row of a block gives, in the columns that `site_parts` found."""
    cells = {part: as_text(block.keys[column]) for part, column in columns.items()}
    height_label = table.label(columns["elevation"]) if "elevation" in columns else ""
    for row, line in enumerate(block.lines):
        try:
            yield read_site({part: texts[row] for part, texts in cells.items()}, crs, height_label)
        except SiteError as error:
            raise table.fault(line, columns[error.part], error) from error


def read_stations(
    url: str, encoding: str | None = None, crs: str | None = None, with_roles: bool = True
) -> pd.DataFrame:
    """Read a list of stations.

    Args:
        url: A table in text, a workbook or Parquet.
        encoding: Of text; found from the file if not given.
        crs: The projection of its coordinates, if they are not degrees.
        with_roles: False for sites that are no source's stations, and so have neither roles nor a `crs`.

    Returns:
        `station` (text, unique), `lat`, `lon`, `role` (blank if not given) and `elevation` (metres, or NaN).
    """
    tables = open_tables(url, find_stations, _WANTED, encoding, None)
    return _listed(min(tables, key=_holds_readings), crs, with_roles)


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
    placed = all(find(table.keys, names.LAT) or names.are_projected(table.keys) for table in tables)
    return placed and not any(map(_holds_readings, tables))


def _loosely(station: str) -> str:
    """An id without what spreadsheets change: letter case and leading zeros."""
    return re.sub(r"^0+(?=\d+$)|(?<=\d)\.0$", "", station.casefold().removeprefix("ghcnd:"))


class Register:
    """The user's list of stations, if there is one, and the ids in it that other spellings stand for."""

    def __init__(self, stations: pd.DataFrame | None) -> None:
        rows = [] if stations is None else stations.itertuples(index=False)
        self.sites = {station: Site(*facts) for station, *facts in rows}
        self._loose: dict[str, list[str]] = {}
        for station in self.sites:
            self._loose.setdefault(_loosely(station), []).append(station)

    def look_up(self, name: str) -> str | None:
        """The listed id that a cell or a header, such as `A12 (mm)`, stands for."""
        bare = _DECORATION.sub("", name)
        for spelling in (name, bare) if self.sites else ():
            if spelling in self.sites:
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


def site_from_labels(labels: list[str], texts: list[str], crs: str | None) -> Site:
    """The site in texts that each have a label, as the lines above a header and the rows under it do."""
    if not labels:
        return Site()
    parts = site_parts([words(label) for label in labels], crs)
    height_label = labels[parts["elevation"]] if "elevation" in parts else ""
    return read_site({part: texts[i] for part, i in parts.items()}, crs, height_label)


def stated_above(preamble: Iterable[str], crs: str | None) -> tuple[str | None, Site]:
    """The station's id and site, from lines like `LATITUDE:;-18,97` or `Lat: 53.4, Lon: -6.2`."""
    pieces = (piece for line in preamble for piece in _NEXT_PAIR.split(line))
    pairs = [match for piece in pieces if (match := re.match(r'[#\s"]*([^:;,=|\t"]+)[":;,=|\s]+([^;|\t"]*)', piece))]
    labels, texts = [pair[1] for pair in pairs], [names.tidy(pair[2].rstrip(", ")) for pair in pairs]
    station = first([words(label) for label in labels], *names.STATION)
    return None if station is None else texts[station], site_from_labels(labels, texts, crs)


def listed_above(preamble: list[str]) -> dict[str, Site]:
    """The sites in KNMI's block `# STN LON(east) LAT(north) ALT(m)`, by station."""
    if not any(re.search(r"STN\s+LON\(east\)\s+LAT\(north\)", line) for line in preamble):
        return {}
    rows = (re.match(r"[#\s]*(\d+):?\s+(-?\d+\.\d+)\s+(-?\d+\.\d+)\s*(\S*)", line) for line in preamble)
    return {row[1]: Site(float(row[3]), float(row[2]), "", read_height(row[4])) for row in rows if row}

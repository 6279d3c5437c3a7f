"""Where a station is, from the cells that say so: in degrees, or in a projection such as UTM."""

import math
import re
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from primer_ray.errors import InputError
from primer_ray.readers.gauges import vocabulary as names
from primer_ray.readers.gauges.numbers import read_degrees, read_distance, read_height

if TYPE_CHECKING:
    from pyproj import Transformer

ROLES = ("test", "train", "assimilate")
_PARTS = {
    "lat": (names.LAT,),
    "lon": (names.LON,),
    "y": (names.NORTHING,),
    "x": (names.EASTING,),
    "role": (names.ROLE,),
    "elevation": names.ELEVATION,
}


class Site(NamedTuple):
    """What is known of a station besides its id: degrees north and east, its role, and metres above the sea."""

    lat: float = math.nan
    lon: float = math.nan
    role: str = ""
    elevation: float = math.nan

    @property
    def is_placed(self) -> bool:
        return not math.isnan(self.lat + self.lon)

    def completed_by(self, other: "Site") -> "Site":
        """This, with what it lacks taken from the other."""
        lat, lon = self[:2] if self.is_placed else other[:2]
        return Site(
            lat, lon, self.role or other.role, other.elevation if math.isnan(self.elevation) else self.elevation
        )


class SiteError(ValueError):
    """A cell that cannot be read, with the `part` of the site that it should give."""

    def __init__(self, part: str, cause: object) -> None:
        super().__init__(cause)
        self.part = part


def site_parts(keys: list[str], crs: str | None) -> dict[str, int]:
    """The position among these labels of `lat` and `lon` (or else, with a `crs`, `y` and `x`), `role`, `elevation`."""
    found = {part: i for part, patterns in _PARTS.items() if (i := names.first(keys, *patterns)) is not None}
    projected = crs and not {"lat", "lon"} <= found.keys()
    return {part: i for part, i in found.items() if projected or part not in ("x", "y")}


def read_role(text: str) -> str:
    """A role. In a column of roles, blank is `assimilate`."""
    if text and text.lower() not in ROLES:
        raise ValueError(f"{text[:40]!r} is not a role. Write test, train or assimilate, or leave it blank.")
    return text.lower() or "assimilate"


@cache
def _to_degrees(crs: str) -> "Transformer":
    import pyproj

    try:
        return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"{crs!r} is not a known projection. Set `crs` to a code like EPSG:32633.") from error


def _coordinates(cells: Mapping[str, str], crs: str | None) -> tuple[float, float]:
    projected = {"y", "x"} <= cells.keys()
    parts = ("y", "x") if projected else ("lat", "lon")
    # Northings and eastings are often put under the names of latitude and longitude.
    projected = projected or bool(crs and re.match(r"-?(\d{4}|\d+(\D\d{3}){2}$)", cells.get("lat", "")))
    transformer = _to_degrees(crs) if crs and projected else None
    in_metres = bool(transformer and transformer.source_crs and transformer.source_crs.is_projected)
    numbers = []
    for part in parts:
        try:
            numbers.append((read_distance if in_metres else read_degrees)(cells.get(part, "")))
        except ValueError as error:
            raise SiteError(part, error) from error
    if transformer is None or math.isnan(sum(numbers)):
        return numbers[0], numbers[1]
    lon, lat = transformer.transform(numbers[1], numbers[0])
    if not math.isfinite(lat + lon):
        raise SiteError(parts[1], f"{numbers[1]:g}, {numbers[0]:g} is no place in {crs}. Check the row, and `crs`.")
    return round(lat, 7), round(lon, 7)  # a centimetre: finer digits differ between versions of PROJ


def read_site(cells: Mapping[str, str], crs: str | None, height_label: str = "") -> Site:
    """A site from its cells.

    Args:
        cells: The text of each part that `site_parts` found.
        crs: The projection of coordinates that are not degrees.
        height_label: What the elevation is labelled, which may say feet.
    """
    try:
        role = read_role(cells["role"]) if "role" in cells else ""
    except ValueError as error:
        raise SiteError("role", error) from error
    height = read_height(cells.get("elevation", ""), height_label, cells.get("lat") or cells.get("y", ""))
    return Site(*_coordinates(cells, crs), role, height)

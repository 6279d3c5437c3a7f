"""Where the cells of a gridded file lie: on axes of latitude and longitude, or in a map projection."""

import functools
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyproj

from primer_ray.data.mesh import Mesh
from primer_ray.data.regrid import ascending
from primer_ray.errors import InputError

_SAME_PLACE = 1.5e-3  # degrees; GRIB 1 rounds its coordinates to a thousandth


@dataclass(frozen=True, eq=False)
class Axes:
    """A grid whose rows follow parallels, with its axes in the file's order. It answers what a `Mesh` answers."""

    lat: np.ndarray
    lon: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lat), len(self.lon)

    def centres(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Latitudes and longitudes that broadcast to (row, column)."""
        return self.lat[rows, None], self.lon[None, columns]

    def order(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows from south to north, and the columns from west to east."""
        return ascending(self.lat, self.lon)[:2]

    def span(self) -> tuple[np.ndarray, np.ndarray]:
        """The axes, ascending."""
        return ascending(self.lat, self.lon)[2:]

    def matches(self, other: object) -> bool:
        """Whether the other is the same grid, in any order."""
        return isinstance(other, Axes) and all(
            one.shape == two.shape and np.allclose(one, two, rtol=0, atol=_SAME_PLACE)
            for one, two in zip(self.span(), other.span(), strict=True)
        )


Cells: TypeAlias = Axes | Mesh


def read_crs(text: str, place: str) -> pyproj.CRS:
    """A projection from an EPSG code, a PROJ string or WKT."""
    try:
        return pyproj.CRS.from_user_input(text.encode(errors="replace").decode())  # remarks come in any encoding
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"{place}: {text[:80]!r} is no known projection. State `crs`, like EPSG:32633.") from error


def is_plain_degrees(crs: pyproj.CRS) -> bool:
    """Whether coordinates are true latitudes and longitudes, and not those around a rotated pole."""
    return crs.is_geographic and not crs.is_derived and "ob_tran" not in crs.srs


@functools.lru_cache(maxsize=8)
def _to_degrees(wkt: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(wkt, "EPSG:4326", always_xy=True)


def to_degrees(crs: pyproj.CRS, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The latitudes and longitudes of places in a projection; infinite where they lie off the Earth."""
    lon, lat = _to_degrees(crs.to_wkt()).transform(x, y)
    return lat, lon


def from_degrees(crs: pyproj.CRS, lat: float, lon: float) -> tuple[float, float]:
    """The x and y of a place."""
    return _to_degrees(crs.to_wkt()).transform(lon, lat, direction="INVERSE")


@dataclass(frozen=True)
class _Projected:
    """The centres of cells in a projection. `shear` is what a row adds to x, and a column to y."""

    wkt: str
    x: np.ndarray
    y: np.ndarray
    shear: tuple[float, float]

    def __call__(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.x[columns] + self.shear[0] * rows[:, None], self.y[rows, None] + self.shear[1] * columns
        lon, lat = _to_degrees(self.wkt).transform(x, y)
        on_earth = np.isfinite(lon) & (np.abs(lat) <= 90)
        return np.where(on_earth, lat, np.nan), np.where(on_earth, lon, np.nan)


def checked_mesh(mesh: Mesh, place: str) -> Mesh:
    """Refuse a mesh whose cells have no size or no place."""
    if min(mesh.shape) < 2:
        raise InputError(f"{place} has one row or column of a {mesh.name} grid. Download a larger area.")
    if np.isnan(mesh.landmarks).all():
        raise InputError(f"{place}: the cells of its {mesh.name} grid lie off the Earth. State its true `crs`.")
    return mesh


def in_projection(
    crs: pyproj.CRS, x: np.ndarray, y: np.ndarray, place: str, shear: tuple[float, float] = (0, 0)
) -> Cells:
    """The grid with these centres of columns and rows, which are in the projection's own units."""
    if is_plain_degrees(crs) and not any(shear):
        if np.abs(y).max() > 90.001 or np.abs(x).max() > 720:
            raise InputError(f"{place}: its coordinates are not degrees. State its projection as `crs`.")
        return Axes(y.round(8), x.round(8))
    name = crs.coordinate_operation.method_name if crs.coordinate_operation and not crs.is_bound else "projected"
    name = "rotated" if crs.is_geographic else name
    return checked_mesh(Mesh((len(y), len(x)), _Projected(crs.to_wkt(), x, y, shear), name), place)

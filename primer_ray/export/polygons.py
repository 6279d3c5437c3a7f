"""Reading the outlines of catchments from GeoJSON, a GeoPackage or a shapefile, into longitude and latitude."""

import logging
import warnings
from collections import Counter
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from primer_ray.data.cf import WGS84
from primer_ray.data.manifest import some_of
from primer_ray.errors import InputError
from primer_ray.store import storage

logger = logging.getLogger(__name__)

# Outlines traced from a terrain grid often touch or cross themselves at a corner. Mending that hardly moves the area;
# where mending moves it by more than this share, it is not clear which land was meant.
_MOST_MENDED = 0.01
# A side that is straight on a map is curved in degrees, so it is cut until an outline has at least this many sides.
_SIDES = 200


def _only_layer(url: str, source: str | bytes) -> int:
    """The number of the file's one layer of polygons. Its name would not do: GDAL makes one up for bytes."""
    layers = {
        number: name
        for number, (name, kind) in enumerate(pyogrio.list_layers(source))
        if kind and "Point" not in kind and "Line" not in kind
    }
    if not layers:
        raise InputError(f"{url} holds no polygon. Export the outlines as polygons, or give points with --points.")
    if len(layers) > 1:
        raise InputError(f"{url} has several layers of polygons: {some_of(layers.values())}. Choose one with --layer.")
    return next(iter(layers))


def _in_degrees(shape: shapely.Geometry | None, transformer: pyproj.Transformer) -> shapely.Geometry | None:
    def moved(points: np.ndarray) -> np.ndarray:
        lon, lat = transformer.transform(*points.T)
        return np.c_[np.unwrap(lon, period=360), lat]  # in one piece, even across 180°

    if shape is None or not shape.length > 0:
        return shape
    with np.errstate(invalid="ignore"):  # a position off the map becomes infinite, and is refused later
        return shapely.transform(shapely.segmentize(shape, shape.length / _SIDES), moved)


def _read_features(url: str, layer: str | None) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each feature's shape in degrees (None if it has none), and each property's values."""
    if not storage.exists(url):
        raise InputError(f"{url}: there is no such file. Check the path.")
    path = storage.local_path(url)
    source = str(path) if path else storage.read_bytes(url)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Non closed ring")  # it is closed below
            chosen = layer or _only_layer(url, source)
            about, _, geometry, values = pyogrio.raw.read(source, layer=chosen, force_2d=True)
    except (DataSourceError, DataLayerError) as error:
        cause = str(error).partition(";")[0].rstrip(".")
        remedy = "Check --layer" if layer else "Give GeoJSON, a GeoPackage, or a shapefile with all its files"
        raise InputError(f"Cannot read {url}: {cause}. {remedy}.") from error
    if geometry is None or not len(geometry):
        raise InputError(f"{url} holds no polygon. Export the outlines as polygons.")
    shapes = shapely.from_wkb(geometry, on_invalid="fix")
    crs = pyproj.CRS(about["crs"] or WGS84)
    if not crs.equals(WGS84, ignore_axis_order=True):
        try:
            transformer = pyproj.Transformer.from_crs(crs, WGS84, always_xy=True)
        except pyproj.exceptions.ProjError as error:
            raise InputError(f"{url}: {crs.name!r} is no place on the Earth. Save it with its true CRS.") from error
        shapes = np.array([_in_degrees(shape, transformer) for shape in shapes])
    return shapes, dict(zip(about["fields"], values, strict=True))


def _require_degrees(url: str, names: list[str], shapes: np.ndarray) -> None:
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    if len(faulty := np.unique(owners[~(np.abs(points) <= [360, 90]).all(1)])):
        raise InputError(
            f"{url}: these are not in degrees of longitude, then latitude: {some_of(names[one] for one in faulty)}. "
            "Save the file with its true CRS (a shapefile's is in its .prj file), or in WGS 84 (EPSG:4326)."
        )


def _polygons_of(shape: shapely.Geometry | None) -> list[shapely.Polygon]:
    parts = shapely.get_parts(shapely.get_parts(shape))
    return [part for part in parts if isinstance(part, shapely.Polygon) and not part.is_empty]


def _mended(polygons: list[shapely.Polygon]) -> np.ndarray:
    return shapely.make_valid(np.array(polygons, object), method="structure", keep_collapsed=False)


def _as_name(value: Any) -> str:
    if np.ndim(value) or pd.isna(value):  # a list is no name
        return ""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _names(url: str, count: int, properties: dict[str, np.ndarray], key: str | None) -> list[str]:
    wanted = key or "name"
    # Shapefiles often have their properties in capitals.
    found = [wanted] if wanted in properties else [name for name in properties if name.lower() == wanted.lower()]
    if not found and key is None and count == 1:
        return [PurePosixPath(url).stem]
    if not found and key is None and not properties:
        return [str(number) for number in range(1, count + 1)]
    if not found:
        known = ", ".join(properties) or "none"
        raise InputError(f"{url} has no property {wanted!r}. Name its polygons with --name; its properties: {known}.")
    names = [_as_name(value) for value in properties[found[0]]]
    remedy = "Give each a name of its own, or choose another property with --name."
    if unnamed := [f"number {number}" for number, name in enumerate(names, 1) if not name]:
        raise InputError(f"{url}: these polygons have no {found[0]!r}: {some_of(unnamed)}. {remedy}")
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(f"{url}: several polygons are named {some_of(repeated)}. {remedy}")
    return names


def read_areas(url: str, key: str | None = None, layer: str | None = None) -> dict[str, shapely.Geometry]:
    """Read each feature of a file as one area.

    Args:
        url: GeoJSON, a GeoPackage or a shapefile, in any CRS that it states.
        key: The property that names the areas, if it is not `name`.
        layer: The layer to read, if the file has several of polygons.

    Returns:
        Valid outlines in degrees of WGS 84, by name, in the file's order.
    """
    shapes, properties = _read_features(url, layer)
    names = _names(url, len(shapes), properties, key)
    _require_degrees(url, names, shapes)
    areas, empty, tangled, mended = {}, [], [], []
    for name, shape in zip(names, shapes, strict=True):
        polygons = _polygons_of(shape)
        parts = _mended(polygons)
        areas[name], enclosed = shapely.union_all(parts), shapely.area(parts).sum()
        flaws = [shapely.is_valid_reason(polygon) for polygon in polygons if not polygon.is_valid]
        if not enclosed > 0:
            empty.append(name)
        elif abs(sum(polygon.area for polygon in polygons) / enclosed - 1) > _MOST_MENDED:
            tangled.append(f"{name} ({flaws[0]})")
        elif flaws:
            mended.append(name)
    faults = [f"these are not polygons, or enclose no area: {some_of(empty)}"] * bool(empty)
    faults += [f"these outlines cross themselves: {some_of(tangled)}"] * bool(tangled)
    if faults:
        raise InputError(f"{url}: {'; '.join(faults)}. Mend them in a GIS, or remove them.")
    if mended:
        logger.warning("%s: mended outlines that touch themselves: %s.", url, some_of(mended))
    return areas


def read_as_one_area(url: str) -> shapely.Geometry:
    """All the polygons of a file together, mended however they cross. Its other shapes are passed over."""
    shapes, _ = _read_features(url, None)
    _require_degrees(url, [f"number {number + 1}" for number in range(len(shapes))], shapes)
    area = shapely.union_all(_mended([polygon for shape in shapes for polygon in _polygons_of(shape)]))
    if area.is_empty:
        raise InputError(f"{url} holds no polygon. Export the catchment's outline as a polygon.")
    return area

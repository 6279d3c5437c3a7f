"""Reading static fields: maps with no time axis, such as terrain, in one file or in tiles."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.grids import cf
from primer_ray.readers.grids.containers import File
from primer_ray.readers.grids.datasets import open_dataset
from primer_ray.readers.grids.fields import missing_codes, same_cells
from primer_ray.readers.grids.netcdf import Loader

_ELEVATION_WORDS = (
    r"elev\w*|alti\w*|alt|height|hgt|hsurf|oro|orog\w*|topo\w*|terrain|relief|z|d[est]m|\w+dem|dgm|mnt|mde"
    r"|srtm\w*|etopo|gebco|gmted|gtopo|geopotential"
)
# A map made from the terrain, or the height of something else.
_NOT_ELEVATION_WORDS = r"slope|aspect|hillshade|std|deviation|roughness|distance|canopy|tree|error|mask|anisotropy"
_RAIN_WORDS = r"prec\w*|rain\w*|prcp|ppt|chirps?|imerg|gpm|trmm|gsmap|persiann|cmorph|mswep|tamsat|qpe"
_DATE = r"(?<!\d)(19|20)\d\d[-_.]?(0[1-9]|1[0-2])"
_STANDARD_GRAVITY = 9.80665  # m/s², by which geopotential becomes height
_METRES = {
    r"|m|met(er|re)s?|gpm|m ?(a\.?s\.?l\.?|above .*)": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"ft|f(oo|ee)t|us survey f(oo|ee)t": 0.3048,
    r"m2 ?(s-2|/s2)": 1 / _STANDARD_GRAVITY,
}
# Codes for no value that maps often carry without declaring them.
_USUAL_FILLS = (-9999, -32767, -32768, -99999)
_UNDECLARED_FILL = 1e15
_ELEVATIONS = (-11_100, 8_900)  # metres: from the deepest trench to the highest summit


@dataclass(frozen=True)
class Tile:
    """One file of a map. `load` gives the values at (rows, columns) of its axes, in the file's units."""

    name: str
    variable: str
    description: str
    units: str
    lat: np.ndarray
    lon: np.ndarray
    load: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class StaticMap:
    """A source with no time axis, opened. Elevation is read in metres, and all else as it stands."""

    tiles: tuple[Tile, ...]
    native_units: str
    is_elevation: bool
    missing: tuple[float, ...]
    kind = "static"

    @property
    def variable(self) -> str:
        return self.tiles[0].variable

    @property
    def notes(self) -> list[str]:
        if self.is_elevation:
            return ["It has no time axis, and is taken as the height of the ground, in metres."]
        return ["It has no time axis, so it is a static field and not rain. If it is terrain, name it `elevation`."]

    def read(self, tile: Tile, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Part of a tile, (row, column), NaN where missing."""
        values = tile.load(np.zeros(1, int), rows, columns)[0]
        coded = np.isin(values, np.array([*self.missing, *_USUAL_FILLS], np.float32))
        values[coded | (np.abs(values) > _UNDECLARED_FILL)] = np.nan
        if not self.is_elevation:
            return values
        values *= _to_metres(self.native_units, tile.name)
        if (odd := values[(values < _ELEVATIONS[0]) | (values > _ELEVATIONS[1])]).size:
            raise InputError(
                f"{tile.name}: {tile.variable} reaches {odd[0]:g} m, which no ground does. State its `units`, "
                "such as ft, or its code for no value as `missing`."
            )
        return values


def _says(text: str, words: str) -> bool:
    return any(re.fullmatch(words, word) for word in re.findall("[a-z]+", text.lower()))


def _is_elevation(text: str) -> bool:
    return _says(text, _ELEVATION_WORDS) and not _says(text, _NOT_ELEVATION_WORDS)


def _to_metres(units: str, place: str) -> float:
    plain = re.sub(r"[*^]", "", units.lower()).strip()
    for pattern, factor in _METRES.items():
        if re.fullmatch(pattern, plain):
            return factor
    raise InputError(f"{place}: {units!r} is not a unit of height. State `units`: m or ft.")


def _description(variable: xr.DataArray) -> str:
    return " ".join([str(variable.name), cf.attribute(variable, "standard_name"), cf.attribute(variable, "long_name")])


def _maps(dataset: xr.Dataset, source: Source) -> list[str]:
    """The variables that could be the map. Terrain may have one time, as ERA5's geopotential does."""
    found = []
    for name in [source.variable] if source.variable else map(str, dataset.data_vars):
        if name not in dataset.variables or cf.is_coordinate(dataset, name):
            continue
        variable = dataset[name]
        timeless = source.kind or _is_elevation(_description(variable)) or not any(cf.time_variables(dataset, variable))
        if timeless and variable.dtype.kind in "fiub" and sum(size > 1 for size in variable.shape) == 2:
            found.append(name)
    return [name for name in found if _is_elevation(_description(dataset[name]))] or found


def _tile(file: File, source: Source) -> Tile | None:
    """None if the file holds rain, stations or a series of anything."""
    if file.format == "grib":
        return None
    with open_dataset(file) as dataset:
        if not source.kind and cf.rain_variable(dataset, None, file.name) and not source.variable:
            return None
        if not (names := _maps(dataset, source)):
            return None
        variable = dataset[names[0]]
        if not source.kind and names[0] == cf.rain_variable(dataset[names[:1]], None, file.name):
            return None
        if any(dataset.sizes[dim] > 1 for dim in cf.time_dimensions(dataset) & set(variable.dims)):
            return None
        if not (source.kind or source.variable) and any(dataset.sizes[dim] > 1 for dim in cf.time_dimensions(dataset)):
            return None
        if len(names) > 1:
            raise InputError(f"{file.name} has no time axis, and holds the maps {', '.join(names)}. State `variable`.")
        (lat_dim, lat), (lon_dim, lon) = (
            cf.axis(dataset, variable, one, file.name) for one in ("latitude", "longitude")
        )
        if lat_dim == lon_dim:
            return None
        load = Loader(file, names[0], {}, lat_dim, lon_dim)
        return Tile(file.name, names[0], _description(variable), cf.attribute(variable, "units"), lat, lon, load)


def _may_be_rain(tile: Tile, source: Source) -> bool:
    stem = os.path.basename(tile.name)
    in_rain_units = re.match(r"mm|kg ?/? ?m|in(ch|$)", (source.units or tile.units).lower())
    timed = source.interval or source.stamp or source.accumulation
    return bool(in_rain_units or timed or re.search(_DATE, stem) or _says(f"{stem} {tile.description}", _RAIN_WORDS))


def open_static(source: Source, files: list[File], name: str = "") -> StaticMap | None:
    """The source as a static field; None if it is none, or may be rain that lacks its time.

    Args:
        name: What the config calls the source. It marks terrain in a file that does not say what it holds.
    """
    first = _tile(files[0], source)
    if first is None and source.kind != "static":
        return None
    tiles = [first, *(_tile(file, source) for file in files[1:])]
    maps = tuple(tile for tile in tiles if tile)
    if len(maps) < len(tiles):
        if source.kind != "static":
            return None
        raise InputError(
            f"{files[tiles.index(None)].name} holds no single map of latitude and longitude. Check `variable`, "
            "or save one map, with no time axis, as NetCDF or GeoTIFF."
        )
    about = f"{name} {os.path.basename(maps[0].name)} {maps[0].description}"
    is_elevation = _is_elevation(about) and not _says(about, _RAIN_WORDS)
    if not (source.kind or is_elevation) and _may_be_rain(maps[0], source):
        return None
    for tile in maps[1:]:
        if (tile.variable, tile.units) != (maps[0].variable, maps[0].units) or same_cells(tile, maps[0]):
            raise InputError(
                f"{maps[0].name} and {tile.name} have no time axis, and are not tiles of one map. Make each a "
                "source of its own; or, if they hold rain, give them their times."
            )
    return StaticMap(maps, source.units or maps[0].units, is_elevation, missing_codes(source, maps[0].name))

"""Reading static fields: maps with no time axis, such as terrain, in one file or in tiles."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.grids import cf, geotiff, netcdf, radar
from primer_ray.readers.grids.cells import Cells
from primer_ray.readers.grids.containers import File
from primer_ray.readers.grids.coordinates import find_cells, is_coordinate
from primer_ray.readers.grids.datasets import open_dataset
from primer_ray.readers.grids.fields import BLOCK_VALUES, UNDECLARED_FILL, missing_codes

_ELEVATION_WORDS = (
    r"elev(ation)?|alt(itude)?|hgt|hsurf|oro(g|graphy)?|topo(graphy)?|terrain|relief|geopotential"
    r"|(nasa|fab|cop|g|merit)?dem|d[st]m|dgm|mnt|mde|srtm(gl)?|etopo|gebco|gmted|gtopo"
)
# These count only as a whole name or in a phrase: 00z is a time, and waves have a height too.
_ELEVATION_PHRASES = r"^(z|height)([ .]|$)|(?<!sea.)(surface|ground).height|height.above.(mean.)?sea"
# A map made from the terrain, or the height of something else.
_NOT_ELEVATION_WORDS = (
    r"slope|aspect|wave|water|hillshade|std|deviation|roughness|distance|canopy|tree|error|mask|anisotropy"
)
_RAIN_WORDS = (
    r"prec(ip\w*)?|rain(fall)?|prcp|ppt|chirps?|imerg|gpm|trmm|gsmap|persiann|cmorph|mswep|tamsat|qp[ef]|radar|radolan"
)
_STANDARD_GRAVITY = 9.80665  # m/s², by which geopotential becomes height
_METRES = {
    r"|m|met(er|re)s?|gpm|m ?(a\.?s\.?l\.?|above .*)": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"ft|f(oo|ee)t|us survey f(oo|ee)t": 0.3048,
    r"m2 ?(s-2|/s2)": 1 / _STANDARD_GRAVITY,
}
# Codes for no value that maps often carry without declaring them.
_USUAL_FILLS = (-9999, -32767, -32768, -99999)
_FEWEST_AMOUNTS, _LEAST_DRY_SHARE = 20, 0.1  # in a map that says nothing of itself, before it is suspected of rain
_ELEVATIONS = (-11_100, 8_900)  # metres: from the deepest trench to the highest summit


@dataclass(frozen=True)
class Tile:
    """One file of a map. `load` reads the field at `place`, as that of `Fields` does."""

    file: File
    variable: str
    description: str
    units: str
    cells: Cells
    load: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    place: int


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
        return [
            "It has no time axis, so it is taken as a static field. If it is terrain, name the source `elevation`; "
            "if it is rain, state its `units`, `start` and `interval`."
        ]

    def span(self) -> tuple[np.ndarray, np.ndarray]:
        """The latitudes and the longitudes of all tiles' rows and columns."""
        lats, lons = zip(*(tile.cells.span() for tile in self.tiles), strict=True)
        return np.concatenate(lats), np.concatenate(lons)

    def blocks(self, tile: Tile, rows: np.ndarray, columns: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Part of a tile, a few rows at a time: those rows, and their values."""
        if rows.size and columns.size:
            for part in np.array_split(rows, min(len(rows), math.ceil(rows.size * columns.size / BLOCK_VALUES))):
                yield part, self._read(tile, part, columns)

    def summary(self) -> dict[str, Any]:
        """What `primer inspect` shows. The values are in metres for elevation, and else in the file's units."""
        low, high, total, known = np.inf, -np.inf, 0.0, 0
        for tile in self.tiles:
            for _, values in self.blocks(tile, *map(np.arange, tile.cells.shape)):
                values = values[np.isfinite(values)]
                low, high = values.min(initial=low), values.max(initial=high)
                total, known = total + float(values.sum(dtype=float)), known + values.size
        if not known:
            raise InputError(f"{self.tiles[0].file.name}: every value is missing. Check `variable` and `missing`.")
        lat, lon = self.span()
        n_sites = sum(math.prod(tile.cells.shape) for tile in self.tiles)
        figures = {"lat_min": lat.min(), "lat_max": lat.max(), "lon_min": ((lon + 180) % 360 - 180).min()}
        figures |= {"lon_max": ((lon + 180) % 360 - 180).max(), "min": low, "mean": total / known, "max": high}
        return {
            "kind": self.kind,
            "variable": self.variable,
            "native_units": self.native_units,
            "is_elevation": self.is_elevation,
            "n_sites": n_sites,
            **{key: float(f"{value:.7g}") for key, value in figures.items()},
            "n_missing": n_sites - known,
            "notes": self.notes,
        }

    def _read(self, tile: Tile, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Part of a tile, (row, column), NaN where missing."""
        values = tile.load(np.array([tile.place]), rows, columns)[0]
        coded = np.isin(values, np.array([*self.missing, *_USUAL_FILLS], np.float32))
        values[coded | (np.abs(values) > UNDECLARED_FILL)] = np.nan
        if not self.is_elevation:
            return values
        values *= _to_metres(self.native_units, tile.file.name)
        if (odd := values[(values < _ELEVATIONS[0]) | (values > _ELEVATIONS[1])]).size:
            raise InputError(
                f"{tile.file.name}: {tile.variable} reaches {odd[0]:g} m, which no ground does. State its `units`, "
                "such as ft, or its code for no value as `missing`."
            )
        return values


def _says(text: str, words: str) -> bool:
    return any(re.fullmatch(words, word) for word in re.findall("[a-z]+", text.lower()))


def _is_elevation(text: str) -> bool:
    named = re.search(_ELEVATION_PHRASES, text.lower()) or _says(text, _ELEVATION_WORDS)
    return bool(named) and not _says(text, _NOT_ELEVATION_WORDS)


def _holds_elevation(tile: Tile, name: str) -> bool:
    """By what the file says of it, else by the source's name, else by the file's."""
    for text in (tile.description, name, tile.file.stem):
        if _says(text, _RAIN_WORDS) or _says(text, _NOT_ELEVATION_WORDS):
            return False
        if _is_elevation(text):
            return True
    return False


def _to_metres(units: str, place: str) -> float:
    plain = re.sub(r"[*^]", "", units.lower()).strip()
    for pattern, factor in _METRES.items():
        if re.fullmatch(pattern, plain):
            return factor
    raise InputError(f"{place}: {units!r} is not a unit of height. State `units`: m or ft.")


def _description(variable: xr.DataArray) -> str:
    """What the file says that a variable is; blank if it is only GDAL's `Band1`."""
    text = " ".join([str(variable.name), cf.attribute(variable, "standard_name"), cf.attribute(variable, "long_name")])
    return re.sub(r"(GDAL )?Band( Number )?\d+", "", text).strip()


def _maps(dataset: xr.Dataset, source: Source) -> list[str]:
    """The variables that could be the map. Terrain may have one time, as ERA5's geopotential does."""
    found, time_dims = [], cf.time_dimensions(dataset)
    for name in [source.variable] if source.variable else map(str, dataset.data_vars):
        if name not in dataset.variables or is_coordinate(name):
            continue
        variable = dataset[name]
        timed = any(cf.time_variables(dataset, variable)) or time_dims & set(variable.dims)
        timeless = source.kind or _is_elevation(_description(variable)) or not timed
        long_dims = {dim for dim, size in variable.sizes.items() if size > 1}
        if timeless and variable.dtype.kind in "fiub" and len(long_dims) == 2 and not long_dims & time_dims:
            found.append(name)
    return [name for name in found if _is_elevation(_description(dataset[name]))] or found


def _netcdf_tile(file: File, source: Source) -> Tile | None:
    with open_dataset(file) as dataset:
        names = _maps(dataset, source)
        if names and not source.kind:
            rivals = dataset[names] if source.variable else dataset
            is_series = any(size > 1 and dim in cf.time_dimensions(dataset) for dim, size in rivals.sizes.items())
            if is_series or cf.rain_variable(rivals, None, file.name):
                return None
        if not names:
            return None
        variable = dataset[names[0]]
        try:
            lat_dim, lon_dim, cells = find_cells(file, dataset, variable, source.crs)
        except InputError:
            if source.kind or _is_elevation(_description(variable)):
                raise
            return None  # a table of stations, or whatever else the readers of rain will name
        if lat_dim == lon_dim:
            return None
        if len(names) > 1:
            raise InputError(f"{file.name} has no time axis, and holds the maps {', '.join(names)}. State `variable`.")
        load = netcdf.Loader(file, names[0], {}, lat_dim, lon_dim)
        return Tile(file, names[0], _description(variable), cf.attribute(variable, "units"), cells, load, 0)


def _geotiff_tile(file: File, source: Source) -> Tile | None:
    with geotiff.open_raster(file) as raster:
        names = geotiff.band_variables(raster)
        bands = [band for band, name in enumerate(names) if source.variable in (None, name, str(band + 1))]
        if len(bands) != 1:
            return None
        band, cells = bands[0], geotiff.raster_cells(raster, source.crs, file.name)
        description, units = raster.descriptions[band] or "", geotiff.band_units(raster, band)
        return Tile(file, names[band], description, units, cells, geotiff.Loader(file), band)


def _tile(file: File, source: Source) -> Tile | None:
    """None if the file holds rain, stations or a series of anything."""
    if file.format == "tiff":
        return _geotiff_tile(file, source)
    return _netcdf_tile(file, source) if file.is_dataset and not radar.is_composite(file) else None


def _looks_like_rain(tile: Tile) -> bool:
    """Whether the middle rows are dry in places, and elsewhere hold many fractions, as no mask or class does."""
    n_rows, n_columns = tile.cells.shape
    count = min(n_rows, max(1, BLOCK_VALUES // n_columns))
    values = tile.load(np.array([tile.place]), (n_rows - count) // 2 + np.arange(count), np.arange(n_columns))
    values = values[(values >= 0) & (values < UNDECLARED_FILL)]
    return len(np.unique(values[values % 1 > 0])) > _FEWEST_AMOUNTS and (values == 0).mean() > _LEAST_DRY_SHARE


def _is_stated_as_rain(tile: Tile, source: Source) -> bool:
    in_rain_units = re.match(r"[\d. ]*(mm|kg ?/? ?m|in(ch|$))", (source.units or tile.units).lower())
    return bool(in_rain_units or source.interval or source.stamp or source.accumulation or source.start)


def _may_be_rain(tile: Tile, source: Source) -> bool:
    about = f"{tile.file.stem} {tile.description}"
    if source.units or geotiff.times_in(about)[0] or _says(about, _RAIN_WORDS):
        return True
    return not (tile.description or tile.units) and _looks_like_rain(tile)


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
    is_elevation = _holds_elevation(maps[0], name)
    if not source.kind and (
        _is_stated_as_rain(maps[0], source) or (not is_elevation and _may_be_rain(maps[0], source))
    ):
        return None
    for tile in maps[1:]:
        if (tile.variable, tile.units) != (maps[0].variable, maps[0].units) or tile.cells.matches(maps[0].cells):
            raise InputError(
                f"{maps[0].file.name} and {tile.file.name} have no time axis, and are not tiles of one map. Make each "
                "a source of its own; or, if they hold rain, give them their times."
            )
    return StaticMap(maps, source.units or maps[0].units, is_elevation, missing_codes(source, maps[0].file.name))

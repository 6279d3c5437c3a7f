"""Finding the cells of a NetCDF variable: plain axes, two-dimensional coordinates, or a CF grid mapping."""

import functools
import json
import re
from dataclasses import dataclass

import numpy as np
import pyproj
import xarray as xr

from primer_ray.errors import InputError
from primer_ray.readers.grids.cells import Axes, Cells, Mesh, checked_mesh, in_projection, is_plain_degrees, read_crs
from primer_ray.readers.grids.cf import attribute, named
from primer_ray.readers.grids.containers import File
from primer_ray.readers.grids.datasets import open_dataset
from primer_ray.readers.grids.fields import check_size

# For each true coordinate: its names, its units, and the most that it can be.
_DEGREES = {
    "latitude": (r"lat|lats|latitude|nav_lat|xlat(_m)?|(grid)?lat_\d+", r"degrees?_?n(orth)?", 90.001),
    "longitude": (r"lon|lons|long|longitude|nav_lon|xlong(_m)?|(grid)?lon_\d+", r"degrees?_?e(ast)?", 720),
}
# For each axis of a projection: its names and its standard names.
_PROJECTED = {
    "y": (r"n?y\d?|yc|northing|rlat|lat|latitude", r"projection_y(_angular)?_coordinate|grid_latitude"),
    "x": (r"n?x\d?|xc|easting|rlon|lon|longitude", r"projection_x(_angular)?_coordinate|grid_longitude"),
}
_METRES = {r"m|met(er|re)s?": 1.0, r"km|kilomet(er|re)s?": 1000.0}
# Where tools write a whole projection, as WKT, a PROJ string or an EPSG code.
_CRS_ATTRIBUTES = (
    "crs_wkt",
    "spatial_ref",
    "esri_pe_string",
    "proj4",
    "proj4_params",
    "proj4string",
    "gdal_projection",
)
_EARTH_SIZES = ("earth_radius", "semi_major_axis", "semi_minor_axis")


def is_coordinate(name: str) -> bool:
    """Whether a variable gives positions or their bounds, and is no field."""
    return bool(re.fullmatch("|".join([*(names for names, _, _ in _DEGREES.values()), ".*_bo?u?nds"]), name.lower()))


def decimals(values: np.ndarray) -> np.ndarray:
    """Through text, so that a float32 22.05 becomes 22.05 and not 22.049999237."""
    return values.astype(str).astype(float)


def _in_degrees(dataset: xr.Dataset, field: xr.DataArray, which: str) -> list[xr.DataArray]:
    """The variables that may hold the field's true latitudes, or longitudes."""
    names, units, _ = _DEGREES[which]
    found = named(dataset, names, which)
    found += [str(name) for name in dataset.variables if re.fullmatch(units, attribute(dataset[name], "units"))]
    return [
        dataset[name]
        for name in found
        if 1 <= dataset[name].ndim <= 3
        and set(dataset[name].dims) <= set(field.dims)
        and not re.match("grid_|projection_", attribute(dataset[name], "standard_name"))
        and "rotated" not in attribute(dataset[name], "long_name").lower()
        and attribute(dataset[name], "units") not in ("m", "km")
    ]


def _plane(variable: xr.DataArray | xr.Variable) -> np.ndarray:
    """WRF repeats its coordinates at every time."""
    return (variable[0] if variable.ndim == 3 else variable).to_numpy()


def _axis(candidates: list[xr.DataArray], which: str, place: str) -> tuple[xr.DataArray, str, np.ndarray] | None:
    """The first that varies along one dimension alone: the variable, that dimension and its values."""
    for variable in candidates:
        check_size(place, int(np.prod(variable.shape[-2:])))
        plane = _plane(variable)
        for position, dim in enumerate(variable.dims[-2:]):
            lines = np.moveaxis(plane, position, -1).reshape(-1, variable.sizes[dim])
            values = decimals(lines[0])
            steady = np.allclose(lines, lines[0], rtol=0, atol=1e-4) and len(np.unique(values)) == len(values)
            if steady and np.abs(values).max() <= _DEGREES[which][2]:
                return variable, str(dim), values
    return None


@dataclass(frozen=True)
class _Listed:
    """Reads the centres of cells from the two variables that list them all."""

    file: File
    lat: str
    lon: str

    def __call__(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with open_dataset(self.file) as dataset:
            box = ..., slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
            chosen = np.ix_(rows - rows.min(), columns - columns.min())
            lat, lon = (_plane(dataset.variables[name][box])[chosen].astype(float) for name in (self.lat, self.lon))
        placed = (np.abs(lat) <= 90) & (np.abs(lon) <= 720)
        return np.where(placed, lat, np.nan), np.where(placed, lon, np.nan)


def grid_mapping(dataset: xr.Dataset, field: xr.DataArray) -> dict:
    """The attributes that describe the field's projection; empty if there are none."""
    own = attribute(field, "grid_mapping").split(":")[0]
    holders = [dataset[own]] if own in dataset.variables else [dataset[name] for name in dataset.variables]
    for holder in (*holders, field, dataset):
        if {"grid_mapping_name", *_CRS_ATTRIBUTES} & set(holder.attrs):
            return {key: np.asarray(value).tolist() for key, value in holder.attrs.items()}
    return {}


@functools.lru_cache(maxsize=8)
def _from_cf(attributes: str) -> pyproj.CRS:
    """Kept for the next file: pyproj takes most of a second to look up a datum."""
    return pyproj.CRS.from_cf(json.loads(attributes))


def _projection(mapping: dict, metres: float, place: str) -> pyproj.CRS:
    """`metres` is the axes' unit, which by CF is that of the false origin too."""
    if text := next((mapping[key] for key in _CRS_ATTRIBUTES if key in mapping), None):
        return read_crs(str(text), place)
    try:
        mapping |= {key: metres * float(mapping[key]) for key in ("false_easting", "false_northing") if key in mapping}
        mapping |= {key: 1000 * mapping[key] for key in _EARTH_SIZES if float(mapping.get(key, 1e6)) < 1e4}  # in km
        return _from_cf(json.dumps(mapping, default=str))
    except (pyproj.exceptions.CRSError, KeyError, ValueError) as error:
        raise InputError(
            f"{place}: its grid mapping {mapping['grid_mapping_name']!r} is unknown or incomplete ({error}). "
            "State `crs`, like EPSG:32633."
        ) from error


def _projected_axis(dataset: xr.Dataset, field: xr.DataArray, letter: str) -> xr.DataArray | None:
    found = named(dataset, "", _PROJECTED[letter][1]) + named(dataset, _PROJECTED[letter][0])
    found += [str(name) for name in dataset.variables if attribute(dataset[name], "axis").lower() == letter]
    return next(
        (dataset[name] for name in found if dataset[name].ndim == 1 and dataset[name].dims[0] in field.dims), None
    )


def projection_of(x: xr.DataArray, mapping: dict, stated: str | None, place: str) -> tuple[pyproj.CRS, float]:
    """The projection that is `stated` or else in the grid mapping, and what turns `x` into its own units."""
    units = attribute(x, "units").lower()
    metres = next((size for pattern, size in _METRES.items() if re.fullmatch(pattern, units)), None)
    if units.startswith("rad"):  # the angles at which a geostationary satellite looks
        metres = mapping.get("perspective_point_height")
    crs = read_crs(stated, place) if stated else _projection(mapping, metres or 1, place)
    if metres and crs.is_geographic:
        raise InputError(f"{place}: {x.name} is in {units}, and its projection in degrees. State its true `crs`.")
    return crs, metres / crs.axis_info[0].unit_conversion_factor if metres else 1


def _in_mapping(x: xr.DataArray, y: xr.DataArray, mapping: dict, stated: str | None, place: str) -> Cells:
    crs, scale = projection_of(x, mapping, stated, place)
    if is_plain_degrees(crs) and not mapping.get("grid_mapping_name", "").startswith("rotated"):
        in_projection(crs, x.to_numpy(), y.to_numpy(), place)
        return Axes(decimals(y.to_numpy()), decimals(x.to_numpy()))
    return in_projection(crs, scale * decimals(x.to_numpy()), scale * decimals(y.to_numpy()), place)


def _are_true_degrees(lat: xr.DataArray, field: xr.DataArray, mapping: dict, place: str) -> bool:
    """Axes named lat and lon may be those of a rotated pole; and a regridded file may keep its old mapping."""
    rotated = mapping.get("grid_mapping_name") == "rotated_latitude_longitude" and attribute(field, "grid_mapping")
    if not rotated or attribute(lat, "standard_name") == "latitude":
        return True
    if attribute(lat, "units") == "degrees":
        return False
    raise InputError(
        f"{place}: {field.name} names a rotated pole, and {lat.name} does not say whether it is rotated. If it is "
        "not, state `crs: EPSG:4326`; if it is, give it the standard_name grid_latitude."
    )


def find_cells(file: File, dataset: xr.Dataset, field: xr.DataArray, crs: str | None) -> tuple[str, str, Cells]:
    """The dimensions of a field's rows and columns, and where its cells lie. `crs` overrules the file."""
    place, mapping = file.name, grid_mapping(dataset, field)
    y, x = (_projected_axis(dataset, field, letter) for letter in "yx")
    if not (crs and x is not None and y is not None):
        lats, lons = (_in_degrees(dataset, field, which) for which in _DEGREES)
        lat, lon = _axis(lats, "latitude", place), _axis(lons, "longitude", place)
        if lat and lon and _are_true_degrees(lat[0], field, mapping, place):
            return lat[1], lon[1], Axes(lat[2], lon[2])
        for north, east in ((one, other) for one in lats for other in lons if one.ndim > 1 and one.dims == other.dims):
            rows, columns = north.shape[-2:]
            mesh = Mesh((rows, columns), _Listed(file, str(north.name), str(east.name)), "curvilinear")
            return str(north.dims[-2]), str(north.dims[-1]), checked_mesh(mesh, place)
    if x is None or y is None or not (crs or mapping):
        raise InputError(
            f"{place}: {field.name} has no latitude axis and longitude axis in degrees, and no axes in a projection "
            "that it names. If it has axes x and y, state their `crs`, like EPSG:32633."
        )
    return str(y.dims[0]), str(x.dims[0]), _in_mapping(x, y, mapping, crs, place)

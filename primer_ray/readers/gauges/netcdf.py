"""Stations in NetCDF or Zarr: the CF `timeSeries` forms, orthogonal, incomplete or ragged."""

import re
from collections.abc import Iterator

import numpy as np
import xarray as xr

from primer_ray.config import Source
from primer_ray.data.intervals import spell, usual
from primer_ray.errors import InputError
from primer_ray.readers.gauges import vocabulary as names
from primer_ray.readers.gauges.collection import Collection
from primer_ray.readers.gauges.numbers import read_height
from primer_ray.readers.gauges.places import Site, read_role
from primer_ray.readers.grids import cf
from primer_ray.readers.grids.containers import gridded_files
from primer_ray.readers.grids.datasets import open_dataset
from primer_ray.readers.record import GaugeRecord

_BLOCK_VALUES = 1_000_000
MAX_STATIONS = 1_000_000
_ABOVE_THE_SEA = ("altitude", "surface_altitude", "height_above_mean_sea_level")


def _coordinate(dataset: xr.Dataset, standard_name: str, pattern: re.Pattern[str]) -> xr.DataArray | None:
    for name, variable in dataset.variables.items():
        if pattern.fullmatch(names.words(str(name))) or variable.attrs.get("standard_name") == standard_name:
            return dataset[name]
    return None


def _places(dataset: xr.Dataset) -> tuple[xr.DataArray | None, xr.DataArray | None]:
    return _coordinate(dataset, "latitude", names.LAT), _coordinate(dataset, "longitude", names.LON)


def _with_attribute(dataset: xr.Dataset, name: str) -> xr.DataArray | None:
    return next((dataset[key] for key, variable in dataset.variables.items() if name in variable.attrs), None)


def _ids(dataset: xr.Dataset) -> xr.DataArray | None:
    keys = [str(name) for name in dataset.variables]
    marked = [key for key in keys if dataset[key].attrs.get("cf_role") == "timeseries_id"]
    named = [keys[i] for i in names.find([names.words(key) for key in keys], *names.STATION)]
    return next((dataset[key] for key in marked + named if dataset[key].ndim <= 1), None)


def holds_stations(dataset: xr.Dataset) -> bool:
    """Whether latitude and longitude run along one dimension, or none, and not along one each."""
    lat, lon = _places(dataset)
    if lat is not None and lon is not None:
        return lat.dims == lon.dims and lat.ndim <= 1
    declared = cf.attribute(dataset, "featureType").lower() == "timeseries"
    return declared or any(names.find([names.words(str(dim))], *names.STATION) for dim in dataset.dims)


def _texts(variable: xr.DataArray) -> list[str]:
    cells = np.ravel(variable.to_numpy()).tolist()
    plain = (f"{cell:.15g}" if isinstance(cell, float) else cell for cell in cells)
    return [names.tidy(cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)) for cell in plain]


def _heights(dataset: xr.Dataset, like: xr.DataArray) -> list[float]:
    """Each station's height in metres. CF's `height` is above the ground, and so is not taken."""
    for name, variable in dataset.variables.items():
        standard_name = variable.attrs.get("standard_name", "")
        named = names.find([names.words(str(name))], *names.ELEVATION) and standard_name != "height"
        if (named or standard_name in _ABOVE_THE_SEA) and variable.dims == like.dims:
            label = f"{name} {variable.attrs.get('units', '')}"
            return [read_height(text, label) for text in _texts(dataset[name])]
    return [np.nan] * like.size


def _stations(name: str, dataset: xr.Dataset, collection: Collection) -> xr.DataArray:
    """The position in the record of each of the file's stations."""
    (lat, lon), ids = _places(dataset), _ids(dataset)
    like = ids if lat is None else lat
    if like is None or like.size > MAX_STATIONS:
        raise InputError(f"{name} must give ids or coordinates, for up to {MAX_STATIONS:,} stations. Add them.")
    # Through text, so that a float32 22.1 stays on its cell's edge.
    north, east = (
        np.full(like.size, np.nan) if axis is None else np.ravel(axis).astype(str).astype(float) for axis in (lat, lon)
    )
    if ids is not None and ids.size == like.size:
        labels = _texts(ids)
    else:  # a position in the file would name different stations in different files
        labels = [f"{y:g},{x:g}" for y, x in zip(north, east, strict=True)]
    try:
        roles = list(map(read_role, _texts(dataset["role"]))) if "role" in dataset else [""] * like.size
    except ValueError as error:
        raise InputError(f"{name}, variable role: {error}") from error
    sites = map(Site, north, east, roles, _heights(dataset, like))
    positions = [collection.station(label, site) for label, site in zip(labels, sites, strict=True)]
    return xr.DataArray(np.reshape(positions, like.shape), dims=like.dims)


def _rain(name: str, dataset: xr.Dataset, stated: str | None) -> xr.DataArray:
    # Ragged arrays and single stations have one dimension, where the search for rain expects two.
    found = cf.rain_variable(dataset.expand_dims("any"), stated, name)
    if found is None:
        raise InputError(f"{name}: no rain among {', '.join(map(str, dataset.data_vars))}. Set `variable`.")
    return dataset[found]


def _times(
    name: str, dataset: xr.Dataset, rain: xr.DataArray, source: Source
) -> tuple[xr.DataArray, xr.DataArray, Source]:
    """The stamps as numbers, the variable whose units they are in, and the source with what bounds settle."""
    along = [
        dataset[key]
        for key, variable in dataset.variables.items()
        if variable.dims and set(variable.dims) <= set(rain.dims)
    ]
    times = [variable for variable in along if " since " in cf.attribute(variable, "units")]
    if not times:
        raise InputError(f"{name}: {rain.name} has no time axis. Add one, in units like 'hours since 2000-01-01'.")
    time = min(times, key=lambda variable: (variable.name != "time", variable.name not in rain.dims))
    cf.check_zone(time, source, name)
    bounds = cf.bounds(dataset, str(time.name))
    if bounds is None or source.stamp:
        return time, time, source
    some = bounds[:10_000].to_numpy().reshape(-1, 2)
    edges = cf.decode_times(xr.DataArray(some[np.isfinite(some).all(axis=1)]), time, name).to_numpy()
    length = usual(edges[:, 1] - edges[:, 0])
    interval = "month" if np.timedelta64(28, "D") <= length <= np.timedelta64(31, "D") else spell(length)
    return (
        bounds[..., 0],
        time,
        source.model_copy(update={"stamp": "start", "interval": source.interval or interval}),
    )


def _slabs(rain: xr.DataArray) -> Iterator[dict]:
    """Pieces along the first dimension, which is how the file lies on disk."""
    size = max(1, _BLOCK_VALUES * rain.shape[0] // max(rain.size, 1))
    return ({rain.dims[0]: slice(first, first + size)} for first in range(0, rain.shape[0], size))


def _owners(dataset: xr.Dataset, rain: xr.DataArray, stations: xr.DataArray, slab: dict) -> xr.DataArray:
    """The station of each reading in a slab."""
    if set(stations.dims) <= set(rain.dims):
        return stations.isel(slab, missing_dims="ignore")
    index = _with_attribute(dataset, "instance_dimension")
    counts = _with_attribute(dataset, "sample_dimension")
    if index is not None:
        which = index.isel(slab).to_numpy().astype(int)
    elif counts is not None:
        readings = range(rain.size)[slab[rain.dims[0]]]
        which = np.searchsorted(np.cumsum(counts.to_numpy()), np.arange(readings.start, readings.stop), "right")
    else:
        which = np.zeros(rain.isel(slab).shape, int)
    return xr.DataArray(stations.to_numpy()[which], dims=rain.dims)


def _collect(name: str, dataset: xr.Dataset, source: Source, collection: Collection) -> str:
    rain = _rain(name, dataset, source.variable)
    stamps, time, source = _times(name, dataset, rain, source)
    stations = _stations(name, dataset, collection)
    ragged = any(_with_attribute(dataset, key) is not None for key in ("instance_dimension", "sample_dimension"))
    extra = [str(dim) for dim in rain.dims if dim not in (*time.dims, *stations.dims) and rain.sizes[dim] > 1]
    if extra or not (ragged or stations.size == 1 or set(stations.dims) <= set(rain.dims)):
        raise InputError(f"{name}: {rain.name} has the dimensions {rain.dims}. Reduce it to time and station.")
    # CF times are UTC; a stated time zone says that the writer ignored that.
    settled = {
        "units": source.units or cf.attribute(rain, "units") or None,
        "timezone": source.timezone or "UTC",
    }
    collection.begin(name, source.model_copy(update=settled), zoned=False)
    for slab in _slabs(rain):
        values = rain.isel(slab).variable.load()
        numbers = stamps.isel(slab, missing_dims="ignore").variable.load()
        known = np.isfinite(numbers.data)  # the incomplete form pads short series
        distinct, codes = np.unique(numbers.data[known], return_inverse=True)
        seconds = np.zeros(numbers.shape, np.int64)
        seconds[known] = cf.decode_times(xr.DataArray(distinct, name=time.name), time, name).data.astype(np.int64)[
            codes
        ]
        parts = (
            numbers.copy(data=known),
            numbers.copy(data=seconds),
            _owners(dataset, rain, stations, slab).variable,
        )
        known, seconds, owners = (part.set_dims(dict(values.sizes)).data for part in parts)
        amounts = np.where(np.isinf(values.data), np.nan, values.data)[known]
        collection.add(seconds[known], seconds[known] % 86_400, owners[known], amounts)
    return str(rain.name)


def open_station_netcdf(source: Source, files: list[str]) -> GaugeRecord:
    """Read files of stations as one record."""
    collection, variable = Collection(source), ""
    for url in files:
        members = gridded_files(url)
        if not members:
            raise InputError(f"{url} is not NetCDF or Zarr. Give tables a source of their own.")
        for file in members:
            with open_dataset(file) as dataset:
                variable = _collect(file.name, dataset, source, collection)
    return collection.record(variable)

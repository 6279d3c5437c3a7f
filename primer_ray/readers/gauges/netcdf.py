"""Stations in NetCDF or Zarr: the CF `timeSeries` forms, orthogonal, incomplete or ragged."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from primer_ray.config import Source
from primer_ray.config.section import duration
from primer_ray.data.intervals import DAY, HOUR, spell, usual
from primer_ray.errors import InputError
from primer_ray.readers.gauges import vocabulary as names
from primer_ray.readers.gauges.ancillary import flag_variables, texts_of
from primer_ray.readers.gauges.collection import Collection
from primer_ray.readers.gauges.conventions import require_no_rate, require_own_spacing
from primer_ray.readers.gauges.dates import DAY_SECONDS
from primer_ray.readers.gauges.flags import unexplained
from primer_ray.readers.gauges.numbers import read_height
from primer_ray.readers.gauges.places import Site, read_role
from primer_ray.readers.grids import cf
from primer_ray.readers.grids.cells import to_degrees
from primer_ray.readers.grids.containers import gridded_files
from primer_ray.readers.grids.coordinates import decimals, grid_mapping, projection_of
from primer_ray.readers.grids.datasets import open_dataset
from primer_ray.readers.labels import AMBIGUOUS_NAMES, units_in
from primer_ray.readers.record import GaugeRecord

_BLOCK_VALUES = 1_000_000
MAX_STATIONS = 1_000_000
_ABOVE_THE_SEA = ("altitude", "surface_altitude", "height_above_mean_sea_level")
# The first bounds show what a value usually covers. If more than this share differ, the rows are uneven.
_BOUNDS_SAMPLED, _ODD_BOUNDS = 10_000, 0.02


def _coordinate(dataset: xr.Dataset, standard_name: str, pattern: re.Pattern[str]) -> xr.DataArray | None:
    for name in dataset.variables:
        standard = re.fullmatch(standard_name, cf.attribute(dataset[name], "standard_name"))
        if standard or pattern.fullmatch(names.words(str(name))):
            return dataset[name]
    return None


def _degrees(dataset: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The variables that are named as latitude and longitude."""
    lat, lon = _coordinate(dataset, "latitude", names.LAT), _coordinate(dataset, "longitude", names.LON)
    return None if lat is None or lon is None else (lat, lon)


def _projected(dataset: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The variables that are named as a northing and an easting, if they run along one dimension or none."""
    y = _coordinate(dataset, "projection_y_coordinate|grid_latitude", names.NORTHING)
    x = _coordinate(dataset, "projection_x_coordinate|grid_longitude", names.EASTING)
    return None if y is None or x is None or y.dims != x.dims or y.ndim > 1 else (y, x)


def _are_true_degrees(north: xr.DataArray) -> bool:
    """Northings and rotated latitudes are often put under the name of latitude, and latitudes under `y`."""
    standard_name, units = cf.attribute(north, "standard_name"), cf.attribute(north, "units")
    if standard_name.startswith(("grid_", "projection_")) or units in ("m", "km"):
        return False
    named = standard_name == "latitude" or names.LAT.fullmatch(names.words(str(north.name)))
    size = np.abs(north.to_numpy().astype(float))
    in_metres = ((size > 1000) & (size < 1e8) & (size.round() != 9999)).mean() > 0.5  # codes are not
    return bool(named or re.fullmatch("degrees?_?n(orth)?", units.lower())) and not in_metres


def _places(
    name: str, dataset: xr.Dataset, rain: xr.DataArray, source: Source
) -> tuple[xr.DataArray, np.ndarray] | None:
    """Each station's latitude, along its dimension, and its longitude; None if the file gives none that can be used."""
    pairs = [pair for pair in (_degrees(dataset), _projected(dataset)) if pair]
    if not pairs:
        return None
    north, east = pairs[0]
    lat, lon = (decimals(np.ravel(axis)) for axis in (north, east))
    if not _are_true_degrees(north):
        mapping = grid_mapping(dataset, rain)
        if not (source.crs or mapping):
            if source.stations:
                return None
            raise InputError(
                f"{name}: {east.name} and {north.name} are not latitude and longitude, and it names no projection. "
                "Set `crs`, like EPSG:32633."
            )
        crs, scale = projection_of(east, mapping, source.crs, name)
        given = np.isfinite(lat + lon)
        lat, lon = (np.where(given, axis, np.nan).round(7) for axis in to_degrees(crs, scale * lon, scale * lat))
        if (given & ~(np.abs(lat) <= 90)).any():
            raise InputError(f"{name}: some stations lie off the Earth in its projection. Set its true `crs`.")
    return xr.DataArray(lat.reshape(north.shape), dims=north.dims), lon


def _with_attribute(dataset: xr.Dataset, name: str) -> xr.DataArray | None:
    return next((dataset[key] for key, variable in dataset.variables.items() if name in variable.attrs), None)


def _ids(dataset: xr.Dataset) -> xr.DataArray | None:
    keys = [str(name) for name in dataset.variables]
    marked = [key for key in keys if dataset[key].attrs.get("cf_role") == "timeseries_id"]
    named = [keys[i] for i in names.find([names.words(key) for key in keys], *names.STATION)]
    return next((dataset[key] for key in marked + named if dataset[key].ndim <= 1), None)


def holds_stations(dataset: xr.Dataset) -> bool:
    """Whether latitude and longitude run along one dimension, or none, and not along one each."""
    if degrees := _degrees(dataset):
        return degrees[0].dims == degrees[1].dims and degrees[0].ndim <= 1
    if (projected := _projected(dataset)) and projected[0].ndim:
        return True
    declared = cf.attribute(dataset, "featureType").lower() == "timeseries"
    return declared or any(names.find([names.words(str(dim))], *names.STATION) for dim in dataset.dims)


def _heights(dataset: xr.Dataset, like: xr.DataArray) -> list[float]:
    """Each station's height in metres. CF's `height` is above the ground, and so is not taken."""
    for name, variable in dataset.variables.items():
        standard_name = variable.attrs.get("standard_name", "")
        named = names.find([names.words(str(name))], *names.ELEVATION) and standard_name != "height"
        if (named or standard_name in _ABOVE_THE_SEA) and variable.dims == like.dims:
            label = f"{name} {variable.attrs.get('units', '')}"
            return [read_height(text, label) for text in texts_of(variable.to_numpy())]
    return [np.nan] * like.size


def _stations(name: str, dataset: xr.Dataset, rain: xr.DataArray, source: Source, into: Collection) -> xr.DataArray:
    """The position in the record of each of the file's stations."""
    places, ids = _places(name, dataset, rain, source), _ids(dataset)
    like = places[0] if places else ids
    if like is None or like.size > MAX_STATIONS:
        raise InputError(f"{name} must give ids or coordinates, for up to {MAX_STATIONS:,} stations. Add them.")
    north, east = (np.ravel(places[0]), places[1]) if places else np.full((2, like.size), np.nan)
    if ids is not None and ids.size == like.size:
        labels = texts_of(ids.to_numpy())
    else:  # a position in the file would name different stations in different files
        labels = [f"{y:g},{x:g}" for y, x in zip(north, east, strict=True)]
    try:
        roles = list(map(read_role, texts_of(dataset["role"].to_numpy()))) if "role" in dataset else [""] * like.size
    except ValueError as error:
        raise InputError(f"{name}, variable role: {error}") from error
    sites = map(Site, north, east, roles, _heights(dataset, like))
    positions = [into.station(label, site) for label, site in zip(labels, sites, strict=True)]
    return xr.DataArray(np.reshape(positions, like.shape), dims=like.dims)


def _rain(name: str, dataset: xr.Dataset, stated: str | None) -> xr.DataArray:
    # Ragged arrays and single stations have one dimension, where the search for rain expects two.
    found = cf.rain_variable(dataset.expand_dims("any"), stated, name)
    if found is None:
        held = ", ".join(
            f"{key} ({about})" if (about := cf.attribute(one, "long_name")) else str(key)
            for key, one in dataset.data_vars.items()
        )
        raise InputError(f"{name}: no rain among {held[:300]}. Set `variable`, or use another file.")
    if found not in dataset.variables:
        raise InputError(f"{name}: a sum of variables is read only from a grid. Set `variable` to one.")
    return dataset[found]


@dataclass(frozen=True)
class _Times:
    """When a file's readings are.

    Attributes:
        time: The time variable, whose units the numbers here are in.
        stamps: The stamp of each reading.
        settled: The keys of the source that the bounds settle.
        bounds, longest: If there are bounds: those, and the most that one interval spans.
    """

    time: xr.DataArray
    stamps: xr.DataArray
    settled: dict[str, str]
    bounds: xr.DataArray | None = None
    longest: float = np.inf

    def seconds(self, slab: dict, place: str) -> tuple[xr.Variable, xr.Variable]:
        """Which readings of a slab have a time, as the incomplete form pads short series; and it, since 1970."""
        numbers = self.stamps.isel(slab, missing_dims="ignore").variable.load()
        known = np.isfinite(numbers.data)
        distinct, codes = np.unique(numbers.data[known], return_inverse=True)
        decoded = cf.decode_times(xr.DataArray(distinct, name=self.time.name), self.time, place)
        seconds = np.zeros(numbers.shape, np.int64)
        seconds[known] = decoded.data.astype(np.int64)[codes]
        return numbers.copy(data=known), numbers.copy(data=seconds)

    def too_long(self, slab: dict) -> xr.Variable:
        """Which readings of a slab are totals of several intervals, by their bounds."""
        if self.bounds is None:
            return xr.Variable((), False)
        pairs = self.bounds.isel(slab, missing_dims="ignore").variable.load()
        return pairs[..., 1] - pairs[..., 0] > self.longest


def _within_bounds(name: str, time: xr.DataArray, bounds: xr.DataArray, source: Source) -> _Times:
    if source.accumulation in ("daily", "start"):
        return _Times(time, time, {}) if source.stamp else _Times(time, bounds[..., 1], {"stamp": "end"})
    some = bounds[:_BOUNDS_SAMPLED].to_numpy().reshape(-1, 2)
    some = some[np.isfinite(some).all(axis=1) & (some[:, 0] < some[:, 1])]
    if not len(some):
        return _Times(time, time, {})
    if len(np.unique(some[:, 0])) < len(np.unique(some[:, 1])) / 2 and not source.stamp:
        raise InputError(
            f"{name}: the bounds of {time.name} share their starts, as running totals do. Set `accumulation` to "
            "start (never reset) or daily."
        )
    lengths = np.diff(cf.decode_times(xr.DataArray(some, name=time.name), time, name).to_numpy())[:, 0]
    length = usual(lengths)
    if length < DAY and (lengths != length).mean() > _ODD_BOUNDS and not source.interval:
        raise InputError(
            f"{name}: its values cover from {spell(lengths.min())} to {spell(lengths.max())}. Set `interval` to the "
            "longest usual time, to sum them into steps of that length."
        )
    interval = source.interval or ("month" if 28 * DAY <= length <= 31 * DAY else spell(length))
    longest = np.inf
    if interval != "month" and length:
        allowed = max(length, np.timedelta64(duration(interval), "s"))
        allowed += HOUR if allowed >= DAY else allowed // 10  # for summer time, or for times rounded in the file
        longest = float(np.median(np.diff(some[lengths == length])) * (allowed / length))
    if source.stamp:
        return _Times(time, time, {}, bounds, longest)
    return _Times(time, bounds[..., 0], {"stamp": "start", "interval": interval}, bounds, longest)


def _times(name: str, dataset: xr.Dataset, rain: xr.DataArray, source: Source) -> _Times:
    along = [
        dataset[key]
        for key, variable in dataset.variables.items()
        if variable.dims and set(variable.dims) <= set(rain.dims)
    ]
    times = [variable for variable in along if " since " in cf.attribute(variable, "units")]
    if not times:
        raise InputError(f"{name}: {rain.name} has no time axis. Add one, in units like 'hours since 2000-01-01'.")
    time = min(times, key=lambda variable: (variable.name != "time", variable.name not in rain.dims))
    cf.check_zone(dataset, time, source, name)
    bounds = cf.bounds(dataset, str(time.name))
    return _Times(time, time, {}) if bounds is None else _within_bounds(name, time, bounds, source)


def _units(name: str, rain: xr.DataArray) -> str | None:
    """From the variable's attributes, or else from its names."""
    in_names = (units_in(label) for label in (str(rain.name), cf.attribute(rain, "long_name")))
    units = cf.attribute(rain, "units") or cf.attribute(rain, "unit") or next(filter(None, in_names), None)
    if not units:
        require_no_rate(name, f"{cf.label(rain)} {cf.attribute(rain, 'standard_name')}".strip())
    return units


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
    times, stations = _times(name, dataset, rain, source), _stations(name, dataset, rain, source, collection)
    ragged = any(_with_attribute(dataset, key) is not None for key in ("instance_dimension", "sample_dimension"))
    extra = [str(dim) for dim in rain.dims if dim not in (*times.time.dims, *stations.dims) and rain.sizes[dim] > 1]
    if extra or not (ragged or stations.size == 1 or set(stations.dims) <= set(rain.dims)):
        raise InputError(f"{name}: {rain.name} has the dimensions {rain.dims}. Reduce it to time and station.")
    # CF times are UTC; a stated time zone says that the writer ignored that.
    units = source.units or _units(name, rain)
    source = source.model_copy(update={"units": units, "timezone": source.timezone or "UTC", **times.settled})
    collection.begin(name, source, zoned=False)
    collection.named_as_rain &= bool(units or source.variable) or str(rain.name).lower() not in AMBIGUOUS_NAMES
    flags = flag_variables(dataset, rain, source.flagged, name)
    collection.notes += [unexplained(str(flag.variable.name)) for flag in flags if not flag.explained]
    for slab in _slabs(rain):
        values, flagged = rain.isel(slab).variable.load(), times.too_long(slab)
        for flag in flags:
            flagged = flagged | flag.voids(slab)
        parts = (*times.seconds(slab, name), _owners(dataset, rain, stations, slab).variable, flagged)
        known, seconds, owners, bad = (part.set_dims(dict(values.sizes)).data for part in parts)
        amounts, seconds = np.where(np.isinf(values.data), np.nan, values.data)[known], seconds[known]
        require_own_spacing(name, cf.label(rain), source, seconds)
        collection.add(seconds, seconds % DAY_SECONDS, owners[known], amounts, bad[known])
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

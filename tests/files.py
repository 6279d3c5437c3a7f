"""Small files in the conventions of real products. Rain is always given in mm, as (step, lat, lon)."""

import eccodes
import h5py
import numpy as np
import pandas as pd
import rasterio
import xarray as xr

from primer_ray.config import Config, Source
from primer_ray.readers import open_source

LAT, LON = np.array([10.0, 10.25, 10.5]), np.array([20.0, 20.25, 20.5, 20.75])
START = np.datetime64("2020-01-01T00:00", "s")
HOUR = np.timedelta64(3600, "s")


def showers(steps, rows=3, columns=4, seed=0):
    random = np.random.default_rng(seed)
    shape = steps, rows, columns
    return (random.gamma(1, 3, shape) * (random.random(shape) < 0.6)).round(2).astype(np.float32)


def hours(count, first=0, step=1):
    return START + HOUR * (first + step * np.arange(count))


def read(path, **keys):
    record = open_source(Source(path=str(path), **keys))
    return record, record.read(0, len(record.starts))


def cf_grid(rain, step=1, first=0, lat=LAT, lon=LON, units="mm", bounds=True):
    starts = hours(len(rain), first, step)
    dataset = xr.Dataset(
        {"precipitation": (("time", "lat", "lon"), rain, {"units": units})},
        {"time": starts, "lat": lat, "lon": lon},
    )
    dataset["time"].encoding["units"] = "minutes since 2000-01-01"
    if bounds:
        dataset["time_bnds"] = ("time", "nv"), np.c_[starts, starts + step * HOUR]
        dataset["time"].attrs["bounds"] = "time_bnds"
    return dataset


def era5(rain, stamps, time="valid_time", lat=LAT, lon=LON):
    """In metres, with latitudes that descend."""
    tp = (time, "latitude", "longitude"), rain[:, ::-1] / 1000, {"units": "m"}
    return xr.Dataset({"tp": tp}, {time: stamps, "latitude": lat[::-1], "longitude": lon})


def save(dataset, path, **options):
    dataset.to_netcdf(path, **options)
    return path


def write_imerg(path, rain, start, variable="precipitation", epoch="1980-01-06"):
    """One half hour: a rate, as (time, lon, lat), in the group Grid, on a calendar called julian."""
    stop = start + np.timedelta64(1799, "s")
    with h5py.File(path, "w") as root:
        header = f"AlgorithmID=3IMERGHH;\nStartGranuleDateTime={start}.000Z;\nStopGranuleDateTime={stop}.999Z;"
        root.attrs["FileHeader"] = np.bytes_(header)
        grid = root.create_group("Grid")
        grid["time"] = [(start - np.datetime64(epoch, "s")).astype(np.int32)]
        grid["time"].attrs.update(units=f"seconds since {epoch} 00:00:00 UTC", calendar="julian")
        grid["lon"], grid["lat"] = LON.astype(np.float32), LAT.astype(np.float32)
        for name, values in {variable: 2 * rain, "precipitationQualityIndex": 0 * rain}.items():
            grid[name] = np.nan_to_num(values.T[None], nan=-9999.9).astype(np.float32)
            grid[name].attrs.update(units="mm/hr", _FillValue=np.float32(-9999.9))
            for position, axis in enumerate(("time", "lon", "lat")):
                grid[axis].make_scale(axis)
                grid[name].dims[position].attach_scale(grid[axis])
    return path


def grib(values, window, init=START, edition=1, lat=LAT, lon=LON, **keys):
    """One message of total precipitation, north row first. `window` is (from, to) in hours, or one step."""
    handle = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
    moment = pd.Timestamp(init)
    settings = {
        "dataDate": int(f"{moment:%Y%m%d}"),
        "dataTime": int(f"{moment:%H%M}"),
        "Ni": len(lon),
        "Nj": len(lat),
        "latitudeOfFirstGridPointInDegrees": float(lat[-1]),
        "latitudeOfLastGridPointInDegrees": float(lat[0]),
        "longitudeOfFirstGridPointInDegrees": float(lon[0]),
        "longitudeOfLastGridPointInDegrees": float(lon[-1]),
        "bitsPerValue": 24,
        "stepType": "accum" if isinstance(window, tuple) else "instant",
        **(keys if "centre" in keys else {"paramId": 228, "marsClass": "od", **keys}),
        "stepRange": "{}-{}".format(*window) if isinstance(window, tuple) else str(window),
    }
    if np.isnan(values).any():
        settings["bitmapPresent"] = 1
    for key, value in settings.items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_values(handle, np.nan_to_num(values[::-1], nan=9999).ravel().astype(float))
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return message


def gfs(values, window, **keys):
    return grib(values, window, edition=2, **{"centre": 7, "parameterCategory": 1, "parameterNumber": 8, **keys})


def member(values, window, number, init=START, **place):
    """One message of an ensemble in GRIB 2, in mm; number 0 is the control."""
    keys = {"productDefinitionTemplateNumber": 11, "perturbationNumber": number}
    return gfs(values, window, init=init, centre="ecmf", **place, **keys, typeOfEnsembleForecast=3 if number else 1)


def cf_forecast(rain, step=24, every=24, dim="member", labels=None):
    """Amounts (run, lead, member, lat, lon), with bounds."""
    ends = step * np.arange(1, rain.shape[1] + 1)
    dataset = xr.Dataset(
        {
            "precipitation": (("init_time", "lead_time", dim, "lat", "lon"), rain, {"units": "mm"}),
            "lead_time_bnds": (("lead_time", "nv"), np.c_[ends - step, ends]),
        },
        {"init_time": hours(len(rain), step=every), "lead_time": ("lead_time", ends, {"units": "hours"})},
    )
    return dataset.assign_coords({"lat": LAT, "lon": LON, dim: np.arange(rain.shape[2]) if labels is None else labels})


def write(path, *messages):
    path.write_bytes(b"".join(messages))
    return path


def write_ifs(path, rain, step, init=START):
    totals = enumerate(rain.cumsum(axis=0) / 1000, 1)
    return write(path, *(grib(total, (0, step * lead), init) for lead, total in totals))


def write_geotiff(path, values, west=19.875, north=10.625, size=0.25, crs="EPSG:4326", names=(), **profile):
    """Bands (band, row, column) whose first row is the southernmost. By default the cells are those of LAT and LON."""
    count, height, width = values.shape
    transform = rasterio.Affine(size, 0, west, 0, -size, north)
    with rasterio.open(path, "w", "GTiff", width, height, count, crs, transform, values.dtype, **profile) as raster:
        raster.write(values[:, ::-1])
        if names:
            raster.descriptions = tuple(names)
    return path


def write_gauges(folder, rain, times, lat=LAT, lon=LON):
    """A wide table with a station in every cell, and its station list. Returns the keys of the source."""
    north, east = (axis.ravel() for axis in np.meshgrid(lat, lon, indexing="ij"))
    stations = pd.DataFrame({"station": [f"S{n}" for n in range(north.size)], "lat": north, "lon": east})
    stations.to_csv(folder / "stations.csv", index=False)
    table = pd.DataFrame(rain.reshape(len(rain), -1), pd.Index(times, name="time"), stations["station"])
    table.to_csv(folder / "gauges.csv")
    return {
        "path": str(folder / "gauges.csv"),
        "stations": str(folder / "stations.csv"),
        "units": "mm",
        "stamp": "start",
    }


def config_of(folder, sources, **keys):
    """A source is given by its keys, its path, or a dataset to save."""
    stated = {}
    for name, source in sources.items():
        given = save(source, folder / f"{name}.nc") if isinstance(source, xr.Dataset) else source
        stated[name] = given if isinstance(given, dict) else {"path": str(given)}
    return Config.model_validate({"output": str(folder / "run"), "sources": stated, **keys})

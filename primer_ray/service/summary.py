"""An ensemble as an answer: statistics in JSON, or every member in NetCDF."""

import tempfile
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from primer_ray.data import cf
from primer_ray.service.schemas import Options, PointSummary, Summary
from primer_ray.store.ensembles import FORMAT_VERSION

_DECIMALS = 4  # far finer than any gauge reads, and a quarter of the text of a whole float


def _nested(values: np.ndarray) -> list[Any]:
    return values.astype(float).round(_DECIMALS).tolist()


def _label(level: float) -> str:
    return np.format_float_positional(level, trim="-")


def _times(ensemble: xr.Dataset) -> dict[str, Any]:
    if "lead_time" in ensemble.coords:
        return {
            "init_time": np.datetime_as_string(ensemble["init_time"].values, "s", "UTC").tolist(),
            "lead_time": (ensemble["lead_time"].values / np.timedelta64(1, "h")).tolist(),
        }
    return {"time": np.asarray(np.datetime_as_string(ensemble["time"].values, "s", "UTC")).tolist()}


def _statistics(rain: xr.DataArray, options: Options) -> dict[str, Any]:
    """The fields of `MemberStatistics`."""
    rain = rain.transpose("member", ...)
    members = rain.values
    mean = members.mean(axis=0)
    quantiles = zip(options.quantiles, np.quantile(members, options.quantiles, axis=0), strict=True)
    return {
        "dims": [str(name) for name in rain.dims[1:]],
        "mean": _nested(mean),
        "spread": _nested(members.std(axis=0, ddof=1) if len(members) > 1 else np.full_like(mean, np.nan)),
        "quantiles": {_label(level): _nested(values) for level, values in quantiles},
        "exceedance": {
            _label(level): _nested(np.where(np.isnan(mean), np.nan, (members > level).mean(axis=0)))
            for level in options.thresholds
        },
    }


def as_json(ensemble: xr.Dataset, options: Options, interval: str, notes: list[str]) -> bytes:
    """A `Summary` of the members in each cell, and at the points if there are any."""
    points = None
    if "point_precipitation" in ensemble:
        points = PointSummary(
            station=ensemble["point"].values.tolist(),
            lat=ensemble["point_lat"].values.tolist(),
            lon=ensemble["point_lon"].values.tolist(),
            **_statistics(ensemble["point_precipitation"], options),
        )
    summary = Summary(
        lat=ensemble["lat"].values.tolist(),
        lon=ensemble["lon"].values.tolist(),
        **_times(ensemble),
        **_statistics(ensemble["precipitation"], options),
        interval=interval,
        units="mm",
        members=ensemble.sizes["member"],
        seed=options.seed,
        points=points,
        notes=notes,
    )
    return summary.model_dump_json(exclude_none=True).encode()


def as_netcdf(ensemble: xr.Dataset, step: np.timedelta64, notes: list[str]) -> bytes:
    """Every member, in the layout of an ensemble store."""
    dataset = cf.frame(ensemble.coords, step)
    dataset.attrs |= {"title": "PRIMER ensemble", "history": "drawn by primer serve", "format_version": FORMAT_VERSION}
    for name, rain in ensemble.data_vars.items():
        dataset[name] = rain.dims, rain.values, rain.attrs | cf.placement(rain.dims)
    for name, repeated in cf.repeated_attributes(dataset.coords).items():
        dataset[name].attrs |= repeated
    # Both lines leave the rain as the only data that xarray sees, so that `xarray.open_dataarray` opens the file.
    dataset = dataset.assign_coords(crs=dataset["crs"].variable.set_dims("crs"))
    dataset.attrs["coordinates"] = " ".join(str(name) for name in dataset.coords if "bnds" in dataset[name].dims)
    if notes:
        dataset.attrs["comment"] = "\n".join(notes)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "members.nc")
        with netCDF4.Dataset(path, "w") as file:
            cf.write_netcdf(file, dataset)
        return path.read_bytes()

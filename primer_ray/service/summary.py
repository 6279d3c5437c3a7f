"""An ensemble as an answer: maps in JSON, or every member in NetCDF."""

import tempfile
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from primer_ray.data import cf
from primer_ray.service.schemas import Options, Summary
from primer_ray.store.ensembles import FORMAT_VERSION


def _nested(field: np.ndarray) -> list[Any]:
    return field.astype(float).round(4).tolist()


def _label(level: float) -> str:
    return np.format_float_positional(level, trim="-")


def _times(ensemble: xr.DataArray) -> dict[str, Any]:
    if "lead_time" in ensemble.coords:
        return {
            "init_time": np.datetime_as_string(ensemble["init_time"].values, "s", "UTC").tolist(),
            "lead_time": (ensemble["lead_time"].values / np.timedelta64(1, "h")).tolist(),
        }
    return {"time": np.asarray(np.datetime_as_string(ensemble["time"].values, "s", "UTC")).tolist()}


def as_json(ensemble: xr.DataArray, options: Options, interval: str, notes: list[str]) -> bytes:
    ensemble = ensemble.transpose("member", ...)
    members = ensemble.values
    mean = members.mean(axis=0)
    quantiles = np.quantile(members, options.quantiles, axis=0)
    summary = Summary(
        dims=[str(name) for name in ensemble.dims[1:]],
        lat=ensemble["lat"].values.tolist(),
        lon=ensemble["lon"].values.tolist(),
        **_times(ensemble),
        interval=interval,
        units="mm",
        members=len(members),
        seed=options.seed,
        mean=_nested(mean),
        spread=_nested(members.std(axis=0, ddof=1) if len(members) > 1 else np.full_like(mean, np.nan)),
        quantiles={_label(level): _nested(field) for level, field in zip(options.quantiles, quantiles, strict=True)},
        exceedance={
            _label(level): _nested(np.where(np.isnan(mean), np.nan, (members > level).mean(axis=0)))
            for level in options.thresholds
        },
        notes=notes,
    )
    return summary.model_dump_json(exclude_none=True).encode()


def as_netcdf(ensemble: xr.DataArray, step: np.timedelta64, notes: list[str]) -> bytes:
    dataset = cf.frame(ensemble.coords, step).assign_attrs(format_version=FORMAT_VERSION)
    dataset["precipitation"] = ensemble.dims, ensemble.values, ensemble.attrs | cf.placement(ensemble.dims)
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

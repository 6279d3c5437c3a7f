"""The coordinates and attributes of an ensemble, the same in memory and on disk."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from primer_ray.model.metadata import ModelMetadata
from primer_ray.store.ensembles import FORMAT_VERSION

RAIN = {
    "standard_name": "lwe_thickness_of_precipitation_amount",
    "long_name": "rain in the interval",
    "units": "mm",
}
_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "time": {"standard_name": "time", "long_name": "start of the interval, UTC"},
    "init_time": {"standard_name": "forecast_reference_time"},
    "lead_time": {"standard_name": "forecast_period", "long_name": "end of the interval"},
    "member": {"standard_name": "realization"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
}


def coordinates(metadata: ModelMetadata, events: dict[str, np.ndarray], members: int) -> dict[str, xr.Variable]:
    """In the order of the dimensions. `events` is `time`, or `init_time` and `lead_time`, or empty."""
    axes = events | {"member": np.arange(members), "lat": metadata.domain.lat, "lon": metadata.domain.lon}
    return {name: xr.Variable(name, values, _ATTRIBUTES[name]) for name, values in axes.items()}


def framed(coords: Mapping[Any, Any], step: np.timedelta64) -> xr.Dataset:
    """These coordinates with the bounds of each interval, and the attributes that every ensemble file has."""
    frame = xr.Dataset(coords=coords, attrs={"Conventions": "CF-1.11", "format_version": FORMAT_VERSION})
    if "time" in coords:
        frame.coords["time_bnds"] = ("time", "bnds"), np.stack([frame["time"], frame["time"] + step], 1)
        frame["time"].encoding = {"units": "seconds since 1970-01-01", "bounds": "time_bnds"}
    if "lead_time" in coords:
        ends = frame["lead_time"]
        frame.coords["lead_time_bnds"] = ("lead_time", "bnds"), np.stack([ends - step, ends], 1)
    return frame

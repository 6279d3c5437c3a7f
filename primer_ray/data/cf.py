"""How ensembles describe themselves under the CF conventions, the same in Zarr stores, exports and the service.

The rules are those of the NetCDF Climate and Forecast (CF) Metadata Conventions, version 1.11
(https://cfconventions.org), whose sections the comments cite. Times are turned into numbers here, and not left to
xarray, which chooses units for each variable apart: bounds must be in the units of their coordinate (7.1).
"""

from collections.abc import Collection, Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pyproj
import xarray as xr

if TYPE_CHECKING:
    import netCDF4

CONVENTIONS = "CF-1.11"
WGS84 = "EPSG:4326"

RAIN = {
    "standard_name": "lwe_thickness_of_precipitation_amount",
    "long_name": "rain in the interval",
    "units": "mm",
}
COORDINATES: dict[Hashable, dict[str, str]] = {
    "time": {"standard_name": "time", "long_name": "start of the interval, UTC", "axis": "T"},
    "init_time": {"standard_name": "forecast_reference_time", "long_name": "start of the forecast, UTC"},
    "lead_time": {"standard_name": "forecast_period", "long_name": "end of the interval"},
    "valid_time": {"standard_name": "time", "long_name": "end of the interval, UTC"},
    "member": {"standard_name": "realization", "long_name": "number of the member", "units": "1"},
    "lat": {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
    "lon": {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
    "point": {"long_name": "name of the point"},
    "point_lat": {"standard_name": "latitude", "units": "degrees_north"},
    "point_lon": {"standard_name": "longitude", "units": "degrees_east"},
}

_INSTANT = {
    "units": "seconds since 1970-01-01",
    "calendar": "proleptic_gregorian",
    "units_metadata": "leap_seconds: none",
}
# `dtype` makes xarray read a duration as one.
_DURATION = {"units": "seconds", "dtype": "timedelta64[s]"}


def _in_seconds(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """A coordinate with its CF attributes, and as whole seconds if it holds times."""
    values, attributes = variable.values, variable.attrs | COORDINATES.get(name, {})
    if values.dtype.kind in "Mm":
        attributes |= _INSTANT if values.dtype.kind == "M" else _DURATION
        values = values.astype(f"{values.dtype.kind}8[s]").astype(np.int64)
    return xr.Variable(variable.dims, values, attributes, {"_FillValue": None})  # none may be missing (2.5.1)


def frame(coords: Mapping[Any, Any], step: np.timedelta64) -> xr.Dataset:
    """All that a file of rain holds except the rain, ready to be written.

    Args:
        coords: Any of `COORDINATES`, as xarray takes them. `time` is each interval's start, `lead_time` its end.
        step: The length of an interval.

    Returns:
        These coordinates with times as numbers, the bounds of each interval, a forecast's `valid_time`, and `crs`,
        which says that positions are in WGS 84.
    """
    given = xr.Dataset(coords=coords)
    if "lead_time" in given.dims:
        given.coords["valid_time"] = given["init_time"] + given["lead_time"]
    found = xr.Dataset(coords={name: _in_seconds(name, variable) for name, variable in given.variables.items()})
    seconds = int(step // np.timedelta64(1, "s"))
    for name, offsets in {"time": [0, seconds], "lead_time": [-seconds, 0], "valid_time": [-seconds, 0]}.items():
        if name in found.coords:
            found.coords[f"{name}_bnds"] = (*found[name].dims, "bnds"), found[name].values[..., None] + offsets
            found[name].attrs["bounds"] = f"{name}_bnds"
    found["crs"] = (), np.int32(0), {"long_name": "coordinate reference system"} | pyproj.CRS(WGS84).to_cf()
    return found.assign_attrs(Conventions=CONVENTIONS)


def repeated_attributes(names: Collection[Hashable]) -> dict[str, dict[str, str]]:
    """Attributes to set on a frame's variables once it is written, so that xarray reads lead times' bounds as such.

    Bounds inherit the units of their coordinate, and may repeat them (7.1). xarray passes them on for instants but
    not for durations, and strips repeated ones as it writes.
    """
    return {"lead_time_bnds": _DURATION} if "lead_time_bnds" in names else {}


def placement(dims: Collection[Hashable]) -> dict[str, str]:
    """The attributes that tie a variable on these dimensions to its frame: where it lies, and what it is a sum over."""
    found = {"grid_mapping": "crs"}
    if summed := [name for name in ("time", "lead_time") if name in dims]:
        found["cell_methods"] = f"{summed[0]}: sum"
    if auxiliary := ["valid_time"] * ("lead_time" in dims) + ["point_lat", "point_lon"] * ("point" in dims):
        found["coordinates"] = " ".join(auxiliary)
    return found


def write_netcdf(file: "netCDF4.Dataset", dataset: xr.Dataset) -> None:
    """Put a frame, and any variables that were added to it, into an open NetCDF file just as they are."""
    file.setncatts(dataset.attrs)
    for dimension, size in dataset.sizes.items():
        # Time is the record dimension, along which tools such as ncrcat join files.
        file.createDimension(str(dimension), None if dimension in ("time", "init_time") else size)
    for name, variable in dataset.variables.items():
        is_text, is_rain = variable.dtype.kind in "OUT", name in dataset.data_vars and variable.ndim > 0
        stored = file.createVariable(
            str(name),
            str if is_text else variable.dtype,
            tuple(map(str, variable.dims)),
            compression="zlib" if is_rain else None,
            complevel=1,
            chunksizes=variable.shape if name in dataset.coords else None,
            fill_value=np.nan if is_rain else None,
        )
        stored.setncatts(variable.attrs)
        stored[...] = variable.values.astype(object) if is_text else variable.values

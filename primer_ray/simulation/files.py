"""A simulated region as the files that a user would bring: CF NetCDF, CSV and a config."""

import numpy as np
import pandas as pd
import xarray as xr

from primer_ray.simulation import instruments
from primer_ray.simulation.regions import START, Region
from primer_ray.simulation.weather import draw_weather

CONFIG = "primer.yaml"

_ATTRIBUTES = {
    "precipitation": {
        "standard_name": "lwe_thickness_of_precipitation_amount",
        "long_name": "simulated precipitation in each interval",
        "units": "mm",
    },
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "time": {"standard_name": "time", "long_name": "start of the interval", "bounds": "time_bnds"},
    "init_time": {"standard_name": "forecast_reference_time"},
    "member": {"standard_name": "realization"},
    "lead_time": {
        "standard_name": "forecast_period",
        "long_name": "end of the interval",
        "units": "hours",
        "bounds": "lead_time_bnds",
    },
}


def _netcdf(rain: xr.DataArray, step: np.timedelta64, title: str) -> bytes:
    dataset = rain.round(2).astype(np.float32).to_dataset(name="precipitation")
    if "time" in dataset.dims:
        axis, bounds = "time", [dataset["time"].values, dataset["time"].values + step]
    else:
        ends, hour = dataset["lead_time"].values, np.timedelta64(1, "h")
        axis, bounds = "lead_time", [(ends - step) / hour, ends / hour]
        dataset["lead_time"] = ends / hour
    for name, variable in dataset.variables.items():
        variable.attrs = dict(_ATTRIBUTES[str(name)])
        variable.encoding = {"_FillValue": None}
        if variable.dtype.kind == "M":
            variable.encoding["units"] = f"hours since {START}"
    dataset[f"{axis}_bnds"] = (axis, "bnds"), np.stack(bounds, axis=1)
    dataset["precipitation"].attrs["cell_methods"] = f"{axis}: sum"
    dataset.attrs = {
        "Conventions": "CF-1.10",
        "title": title,
        "source": "PRIMER simulation; not real weather",
    }
    # NetCDF 3 records no date or library version, so equal values give equal bytes.
    return bytes(dataset.to_netcdf(engine="scipy"))


def _csv(table: pd.DataFrame) -> bytes:
    return table.to_csv(index=False, lineterminator="\n").encode()


def _config(region: Region) -> bytes:
    domain = region.domain
    north = round(domain.south + domain.rows * domain.resolution, 8)
    east = round(domain.west + domain.columns * domain.resolution, 8)
    stamps = np.datetime_as_string(region.times, "D" if region.interval == "1d" else "m")
    train, validate, test = (f"[{part[0]}, {part[-1]}]" for part in np.split(stamps, np.cumsum(region.periods[:2])))
    forecast = "  forecast: {path: inputs/simulated_forecast.nc}  # corrected, never trained on\n"
    if region.archive:
        forecast = "  forecast: {path: inputs/simulated_forecast.nc, train: true}  # an archive: its past runs train\n"
    radar = "  radar: {path: inputs/simulated_radar.nc}  # fine: it teaches the model texture, and judges it\n"
    return f"""\
# A simulated region: none of this rain fell. For your own data, start from `primer init FILE...`.
simulated: true  # the report says so
output: .  # paths are relative to this file

domain:  # cell edges, in degrees
  lat: [{domain.south}, {north}]
  lon: [{domain.west}, {east}]
  resolution: {domain.resolution}
interval: {region.interval}

sources:
  satellite: {{path: inputs/simulated_satellite.nc}}  # too dry, noisy, blind to the mountains
  reanalysis: {{path: inputs/simulated_reanalysis.nc}}  # coarse, smooth, displaced
{radar if region.radar else ""}\
{forecast if region.lead_steps else ""}\
  gauges:
    path: inputs/simulated_gauges.csv
    stations: inputs/simulated_stations.csv  # those with the role `test` are used for scoring alone
    units: mm
    timezone: UTC
    stamp: start

periods:  # both ends are included
  train: {train}
  validate: {validate}
  test: {test}

{region.study}""".encode()


def region_files(region: Region, seed: int) -> dict[str, bytes]:
    """The content of each file, by its path in the region's folder."""
    sky, network, *streams = np.random.default_rng(seed).spawn(6)
    weather = draw_weather(region, sky)
    products = {"satellite": instruments.satellite, "reanalysis": instruments.reanalysis}
    if region.lead_steps:
        products["forecast"] = instruments.forecasts
    if region.radar:
        products["radar"] = instruments.radar
    files = {
        f"inputs/simulated_{name}.nc": _netcdf(observe(weather, random), region.step, f"Simulated {name}")
        for (name, observe), random in zip(products.items(), streams, strict=False)
    }
    stations, readings = instruments.gauges(weather, network)
    return files | {
        "inputs/simulated_gauges.csv": _csv(readings.reset_index(names="time")),
        "inputs/simulated_stations.csv": _csv(stations),
        CONFIG: _config(region),
    }

"""What a satellite, a radar, a reanalysis, gauges and a forecast model make of the true rain, each with its faults."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from primer_ray.data.domain import Domain
from primer_ray.simulation.regions import Region
from primer_ray.simulation.weather import Weather

# Model cells over satellite cells, as ERA5's 0.25° over IMERG's 0.1°.
_COARSER = 2.5
_FOOTPRINT = 2  # radar cells along the side of a satellite's
_ROLES = ("test", "assimilate", "train", "assimilate", "assimilate")
_OUTAGES_PER_STEP = 0.004
_OUTAGE_STEPS = 5


def _on_model_grid(rain: np.ndarray, domain: Domain, shift: tuple[float, float] = (0, 0)) -> xr.DataArray:
    """Fields (time, lat, lon), smoothed, moved north and east by `shift` cells, and read on coarser cells."""
    rows, columns = ((np.arange(np.ceil(size / _COARSER)) + 0.5) * _COARSER for size in domain.shape)
    points = np.meshgrid(rows - 0.5 - shift[0], columns - 0.5 - shift[1], indexing="ij")
    smooth = ndimage.gaussian_filter(rain, _COARSER / 2, axes=(1, 2))
    return xr.DataArray(
        np.stack([ndimage.map_coordinates(field, points, order=1, mode="nearest") for field in smooth]),
        dims=("time", "lat", "lon"),
        coords={
            "lat": np.round(domain.south + rows * domain.resolution, 8),
            "lon": np.round(domain.west + columns * domain.resolution, 8),
        },
    )


def _on_domain(rain: np.ndarray, region: Region) -> xr.DataArray:
    return xr.DataArray(rain, {"time": region.times, "lat": region.domain.lat, "lon": region.domain.lon})


def satellite(weather: Weather, random: np.random.Generator) -> xr.DataArray:
    """Too dry, noisy, and blind to orography. It is on the domain's cells or, beside a radar, on blocks of them."""
    rain = weather.guess(0.85, random)
    rain *= 0.7 * random.lognormal(0, 0.2, rain.shape)
    found = _on_domain(rain, weather.region)
    return found.coarsen(lat=_FOOTPRINT, lon=_FOOTPRINT).reduce(np.mean) if weather.region.radar else found


def radar(weather: Weather, random: np.random.Generator) -> xr.DataArray:
    """The true pattern on the domain's cells, with a calibration that is off by another factor in each step."""
    rain = weather.truth
    return _on_domain(random.lognormal(0, 0.1, (len(rain), 1, 1)) * rain, weather.region)


def reanalysis(weather: Weather, random: np.random.Generator) -> xr.DataArray:
    """Coarse and smooth, so it drizzles and has no peaks; its rain falls too far to the north-east."""
    rain = 1.15 * weather.guess(0.8, random) * np.sqrt(weather.orography)
    return _on_model_grid(rain, weather.region.domain, shift=(1, 1.5)).assign_coords(time=weather.region.times)


def forecasts(weather: Weather, random: np.random.Generator) -> xr.DataArray:
    """Coarse and too wet, with skill that fades with lead time, (init_time, lead_time[, member], lat, lon).

    The runs follow one another from the validation period on, or from the first step if they are an archive.
    """
    region = weather.region
    leads = np.arange(1, region.lead_steps + 1)
    starts = np.arange(0 if region.archive else region.periods[0], len(region.times) - len(leads) + 1, len(leads))
    skill = 0.88 ** leads[:, None, None]
    runs = np.stack([weather.scenarios(skill, region.members, random, slice(at, at + len(leads))) for at in starts])
    coarse = _on_model_grid((1.3 * runs * np.sqrt(weather.orography)).reshape(-1, *region.domain.shape), region.domain)
    axes = {"init_time": region.times[starts], "lead_time": leads * region.step, "member": np.arange(region.members)}
    cells = {axis: coarse[axis].to_numpy() for axis in ("lat", "lon")}
    forecast = xr.DataArray(coarse.to_numpy().reshape(*runs.shape[:3], *coarse.shape[1:]), axes | cells)
    return forecast if region.members > 1 else forecast.squeeze("member", drop=True)


def gauges(weather: Weather, random: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The station list, and readings (time, station) with scatter about their cell's rain, and outages."""
    domain, count = weather.region.domain, weather.region.gauges
    rows, columns = np.divmod(random.choice(domain.rows * domain.columns, count, replace=False), domain.columns)
    north, east = random.uniform(-0.45, 0.45, (2, count)) * domain.resolution
    stations = pd.DataFrame(
        {
            "station": [f"SIM{number:05}" for number in range(1, count + 1)],
            "lat": np.round(domain.lat[rows] + north, 4),
            "lon": np.round(domain.lon[columns] + east, 4),
            "role": np.resize(_ROLES, count),
        }
    )
    readings = weather.truth[:, rows, columns]
    scatter = 0.2
    readings *= random.lognormal(-(scatter**2) / 2, scatter, readings.shape)
    failures = random.random(readings.shape) < _OUTAGES_PER_STEP
    readings[ndimage.maximum_filter1d(failures, _OUTAGE_STEPS, axis=0)] = np.nan
    return stations, pd.DataFrame(readings.round(1), weather.region.times, stations["station"])

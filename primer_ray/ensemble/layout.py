"""The coordinates and attributes of an ensemble, the same in memory and on disk."""

from typing import Any

import numpy as np
import xarray as xr

from primer_ray.training.card import Card

FORMAT_VERSION = 1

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


def coordinates(card: Card, events: dict[str, np.ndarray], members: int) -> dict[str, xr.Variable]:
    """In the order of the dimensions. `events` is `time`, or `init_time` and `lead_time`, or empty."""
    axes = events | {"member": np.arange(members), "lat": card.domain.lat, "lon": card.domain.lon}
    return {name: xr.Variable(name, values, _ATTRIBUTES[name]) for name, values in axes.items()}

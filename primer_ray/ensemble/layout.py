"""The coordinates and attributes of an ensemble, the same in memory and on disk."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from primer_ray.data import cf
from primer_ray.model.metadata import ModelMetadata
from primer_ray.store.ensembles import FORMAT_VERSION


def coordinates(metadata: ModelMetadata, events: dict[str, np.ndarray], members: int) -> dict[str, xr.Variable]:
    """In the order of the dimensions. `events` is `time`, or `init_time` and `lead_time`, or empty."""
    axes = events | {"member": np.arange(members), "lat": metadata.domain.lat, "lon": metadata.domain.lon}
    return {name: xr.Variable(name, values, cf.COORDINATES[name]) for name, values in axes.items()}


def point_coordinates(points: pd.DataFrame) -> dict[str, xr.Variable]:
    """From a table of `station`, `lat` and `lon`."""
    columns = {
        "point": points["station"].to_numpy(object),
        "point_lat": points["lat"].to_numpy(float),
        "point_lon": points["lon"].to_numpy(float),
    }
    return {name: xr.Variable("point", values, cf.COORDINATES[name]) for name, values in columns.items()}


def framed(coords: Mapping[Any, Any], step: np.timedelta64) -> xr.Dataset:
    """All that an ensemble's store holds except the rain, ready to be written."""
    return cf.frame(coords, step).assign_attrs(format_version=FORMAT_VERSION)

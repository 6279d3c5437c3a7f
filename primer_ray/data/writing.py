"""Empty Zarr stores in the prepared layout, which tasks then fill, whole chunks at a time."""

import hashlib
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import zarr

from primer_ray.config.section import duration
from primer_ray.data.manifest import Manifest
from primer_ray.store import storage
from primer_ray.store.ledger import ledger_url

# 1 MB of float32: training reads steps at random, and pays for a whole chunk each time.
CHUNK_VALUES = 250_000

_UNITS = {"lat": "degrees_north", "lon": "degrees_east"}


def series_url(output: str, name: str) -> str:
    return storage.join(output, "prepared", f"{name}.zarr")


def time_axis(layout: Manifest) -> tuple[np.ndarray, np.timedelta64]:
    """The start of every step, and the length of one."""
    interval = np.timedelta64(duration(layout.interval), "s")
    return np.datetime64(layout.start, "s") + interval * np.arange(layout.steps), interval


def field_digests(values: np.ndarray) -> np.ndarray:
    """A 64-bit digest of each step of (step, ...); zero if all its values are missing."""
    digests = [hashlib.sha256(one.tobytes()).digest()[:8] if np.isfinite(one).any() else bytes(8) for one in values]
    return np.frombuffer(b"".join(digests), ">u8").astype(np.uint64)


def _write_coordinate(group: zarr.Group, name: str, values: np.ndarray) -> None:
    attributes: dict[str, Any] = {"units": _UNITS[name]} if name in _UNITS else {}
    dtype: Any = values.dtype
    if values.dtype.kind == "M":
        attributes = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
        values, dtype = values.astype("datetime64[s]").astype(np.int64), np.int64
    elif values.dtype.kind == "m":
        attributes = {"units": "seconds", "dtype": "timedelta64[s]"}
        values, dtype = values.astype("timedelta64[s]").astype(np.int64), np.int64
    elif values.dtype.kind in "OUT":
        dtype = str
    array = group.create_array(name, shape=values.shape, dtype=dtype, dimension_names=[name], attributes=attributes)
    array[:] = values


def _create_group(url: str, coords: dict[str, np.ndarray]) -> zarr.Group:
    for array in ("precipitation", "values"):  # first, so that no ledger outlives a part of its store
        storage.remove(ledger_url(url, array))
    storage.remove(url)
    group = zarr.open_group(url, mode="a")
    for name, values in coords.items():
        _write_coordinate(group, name, np.asarray(values))
    return group


def consolidate(url: str) -> None:
    with warnings.catch_warnings():  # xarray warns without this index; Zarr warns that it is not yet standard
        warnings.simplefilter("ignore")
        zarr.consolidate_metadata(url)


def create_store(url: str, coords: dict[str, np.ndarray], chunks: tuple[int, ...]) -> zarr.Array:
    """Replace the store at `url` by one that is all missing, and return its `precipitation`."""
    array = _create_group(url, coords).create_array(
        "precipitation",
        shape=tuple(len(values) for values in coords.values()),
        chunks=chunks,
        dtype="float32",
        fill_value=np.nan,
        dimension_names=list(coords),
        attributes={"units": "mm", "standard_name": "lwe_thickness_of_precipitation_amount"},
    )
    consolidate(url)
    return array


def lengthen(url: str, axis: str, times: np.ndarray, arrays: Sequence[str] = ("precipitation",)) -> None:
    """Put a store on these times along its first dimension. What it gains is missing. It is safe to repeat."""
    for name in (*arrays, axis):
        array = zarr.open_array(url, path=name, mode="r+")
        if array.shape[0] != len(times):
            array.resize((len(times), *array.shape[1:]))
    array[:] = times.astype("datetime64[s]").astype(np.int64)
    consolidate(url)


def write_static(url: str, lat: np.ndarray, lon: np.ndarray, values: np.ndarray, is_elevation: bool) -> None:
    """Replace the store at `url` by a static field, (lat, lon)."""
    _create_group(url, {"lat": lat, "lon": lon}).create_array(
        "values",
        data=values,
        fill_value=np.nan,
        dimension_names=["lat", "lon"],
        attributes={"is_elevation": is_elevation},
    )
    consolidate(url)


def create_series(url: str, layout: Manifest, coords: dict[str, np.ndarray]) -> zarr.Array:
    """A store of (time, *coords) on the layout's time axis, chunked in time alone."""
    sites = [len(values) for values in coords.values()]
    steps = min(layout.steps, max(1, CHUNK_VALUES // math.prod(sites)))
    return create_store(url, {"time": time_axis(layout)[0], **coords}, (steps, *sites))

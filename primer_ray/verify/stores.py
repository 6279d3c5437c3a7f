"""Reading an ensemble store of the documented layout, whoever wrote it."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from primer_ray.data.domain import edges, holding
from primer_ray.data.intervals import spell
from primer_ray.data.regrid import spacing
from primer_ray.errors import InputError
from primer_ray.store import storage
from primer_ray.store.ensembles import FORMAT_VERSION
from primer_ray.verify.cases import Cases, blocks
from primer_ray.verify.sites import Sites

_FIELD = ("member", "lat", "lon")
_LAYOUTS = (("time", *_FIELD), ("init_time", "lead_time", *_FIELD), _FIELD)
_MILLIMETRES = ("mm", "millimeter", "millimeters", "millimetre", "millimetres", "kg m-2", "mm per interval")


def read_cases(rain: xr.DataArray, cases: Cases) -> np.ndarray:
    """Load (case, ...) from an array on `time`, or on `init_time` and `lead_time`, that holds these cases."""
    if "time" in rain.dims:
        return rain.sel(time=cases.start).to_numpy()
    values = np.empty((len(cases), *rain.shape[2:]), np.float32)
    for start in np.unique(cases.init_time):
        own = cases.init_time == start
        values[own] = rain.sel(init_time=start, lead_time=cases.lead[own]).to_numpy()
    return values


def cell_edges(lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Halfway between the centres, along each axis. A single row or column is taken to be of square cells."""
    tall, wide = np.nan_to_num(spacing(lat, lon), nan=0.1)
    return edges(lat, tall), edges(lon, wide)


def _open(url: str) -> xr.Dataset:
    if not storage.exists(url):
        raise InputError(f"{url}: there is no such store. Check the path, or run `primer generate`.")
    if not any(storage.exists(storage.join(url, name)) for name in ("zarr.json", ".zgroup")):
        raise InputError(
            f"{url} has no zarr.json at its root: it is unfinished, or not a Zarr store. "
            "Run `primer generate` to finish it."
        )
    try:
        return xr.open_zarr(url, chunks=None, consolidated=False, decode_timedelta=True)
    except (ValueError, KeyError, TypeError, OSError) as error:
        raise InputError(f"{url} cannot be opened ({error}). Delete it and write it again.") from error


def _checked_rain(url: str, dataset: xr.Dataset) -> xr.DataArray:
    storage.require_format(url, dataset.attrs.get("format_version", FORMAT_VERSION), FORMAT_VERSION)
    dimensions = set(dataset["precipitation"].dims) if "precipitation" in dataset else set()
    layout = next((layout for layout in _LAYOUTS if set(layout) == dimensions), None)
    if layout is None:
        layouts = " or ".join(f"({', '.join(layout)})" for layout in _LAYOUTS)
        raise InputError(f"{url} is not an ensemble store. It needs `precipitation` on {layouts}.")
    rain = dataset["precipitation"].transpose(*layout)
    if (units := rain.attrs.get("units", "mm")) not in _MILLIMETRES:
        raise InputError(f"{url}: `precipitation` is in {units!r}. Write it in 'mm', as sums over each interval.")
    for axis, kinds in {"time": "M", "init_time": "M", "lead_time": "m", "lat": "fi", "lon": "fi"}.items():
        if axis not in layout:
            continue
        if axis not in rain.coords or rain[axis].dtype.kind not in kinds or not rain.indexes[axis].is_unique:
            raise InputError(f"{url}: `{axis}` is absent, repeats a value or has no CF units. Write it again.")
        if axis in ("lat", "lon") and not rain.indexes[axis].is_monotonic_increasing:
            raise InputError(f"{url}: `{axis}` does not ascend. Sort the store along it.")
    return rain


class Store:
    """One store, opened. Values are read only when asked for.

    Attributes:
        cases: All that it holds; None for draws from a prior, which have no time.
    """

    def __init__(self, url: str, interval: np.timedelta64 | None = None) -> None:
        """`interval` is what the caller expects; it is needed only if the store states none."""
        dataset = _open(url)
        self.url = url
        self.attributes: dict[str, Any] = dataset.attrs
        self._rain = _checked_rain(url, dataset)
        # By way of their shortest decimals, so that single-precision centres give edges on round numbers too.
        self.lat, self.lon = (self._rain[axis].to_numpy().astype(str).astype(float) for axis in ("lat", "lon"))
        self.members = self._rain.sizes["member"]
        self.cases: Cases | None = None
        if "time" in self._rain.dims:
            self.cases = Cases.of_steps(np.sort(dataset["time"].values), self._interval(dataset, interval))
        elif "init_time" in self._rain.dims:
            init_time, lead_time = np.sort(dataset["init_time"].values), np.sort(dataset["lead_time"].values)
            self.cases = Cases.of_forecast(init_time, lead_time, self._interval(dataset, interval))

    def _interval(self, dataset: xr.Dataset, expected: np.timedelta64 | None) -> np.timedelta64:
        bounds = [dataset[name].values for name in ("time_bnds", "lead_time_bnds") if name in dataset]
        stated = [np.diff(edges).ravel() for edges in bounds if edges.dtype.kind in "Mm"]
        lengths = np.unique(np.concatenate([*stated, np.array([expected] if expected else [], "m8[s]")]))
        if not len(lengths):
            raise InputError(f"{self.url} has no time bounds, so its interval is not stated. Give --interval.")
        if len(lengths) > 1:
            found = " and ".join(spell(length) for length in lengths[:2])
            raise InputError(
                f"{self.url}: steps of {found} meet here, where one length is needed. "
                "Write the store again, with the interval of the other data."
            )
        return lengths[0].astype("timedelta64[s]")

    @property
    def simulated(self) -> bool:
        """Whether the config that it carries says so."""
        try:
            return json.loads(self.attributes["config"])["simulated"] is True
        except (KeyError, TypeError, ValueError):
            return False

    def unwrap(self, lon: np.ndarray) -> np.ndarray:
        """Longitudes moved by whole turns to lie nearest the grid."""
        return lon - 360 * np.round((lon - self.lon.mean()) / 360)

    def cells(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """Row and column of the cell that holds each station; -1 outside."""
        lat, lon = cell_edges(self.lat, self.lon)
        return holding(lat, sites.lat), holding(lon, self.unwrap(sites.lon))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (RuntimeError, ValueError) as error:  # what Zarr's codecs raise
            raise InputError(f"{self.url} is damaged ({error}). Delete it and write it again.") from error

    def fields(self, cases: Cases, members: int | None = None) -> np.ndarray:
        """(case, member, lat, lon), for all members or the first few."""
        with self._reading():
            return read_cases(self._rain.isel(member=slice(members)), cases)

    def stream(self, cases: Cases) -> Iterator[np.ndarray]:
        """The same, a few cases at a time."""
        for block in blocks(len(cases), self.members * self.lat.size * self.lon.size):
            yield self.fields(cases[block])

    def draws(self) -> Iterator[np.ndarray]:
        """Draws from a prior, (member, lat, lon), a few at a time."""
        for block in blocks(self.members, self.lat.size * self.lon.size):
            with self._reading():
                draws = self._rain[block].to_numpy()
            yield draws

    def draw(self, cases: Cases, sites: Sites) -> np.ndarray:
        """Members at stations, (case, site, member); NaN outside the grid."""
        rows, columns = self.cells(sites)
        members = np.concatenate([fields[..., rows, columns] for fields in self.stream(cases)])
        members[..., (rows < 0) | (columns < 0)] = np.nan
        return np.ascontiguousarray(members.transpose(0, 2, 1), np.float32)

"""Reading an ensemble store of the documented layout, whoever wrote it.

A store holds `precipitation` on cells, and may hold `point_precipitation` at named positions as well. One from
cross-validation has no fields: it holds the points, and as `cell_precipitation` the cells that they lie in.
"""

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

GRID, POINTS = "precipitation", "point_precipitation"
CELLS, REAL_TIME = "cell_precipitation", "real_time_precipitation"  # both on the dimensions of `POINTS`
_FIELD = ("member", "lat", "lon")
_LAYOUTS = (("time", *_FIELD), ("init_time", "lead_time", *_FIELD), _FIELD)
_SAME_PLACE = 1e-4  # degrees, about 10 m: more than single precision loses, less than a station is moved by
_LONE_CELL = 0.1  # degrees, the size given to a grid of one cell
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
    tall, wide = np.nan_to_num(spacing(lat, lon), nan=_LONE_CELL)
    return edges(lat, tall), edges(lon, wide)


def _text(name: object) -> str:
    return name.decode() if isinstance(name, bytes) else str(name)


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


def _check_units(url: str, rain: xr.DataArray) -> None:
    if (units := rain.attrs.get("units", "mm")) not in _MILLIMETRES:
        raise InputError(f"{url}: `{rain.name}` is in {units!r}. Write it in 'mm', as sums over each interval.")


def _checked_rain(url: str, dataset: xr.Dataset) -> xr.DataArray | None:
    """The fields; None for a store from cross-validation."""
    storage.require_format(url, dataset.attrs.get("format_version", FORMAT_VERSION), FORMAT_VERSION)
    dimensions = set(dataset[GRID].dims) if GRID in dataset else set()
    if at_stations := GRID not in dataset and POINTS in dataset and CELLS in dataset:
        dimensions = set(dataset[CELLS].dims) - {"point"} | {"lat", "lon"}
    layout = next((layout for layout in _LAYOUTS if set(layout) == dimensions), None)
    if layout is None:
        layouts = " or ".join(f"({', '.join(layout)})" for layout in _LAYOUTS)
        raise InputError(f"{url} is not an ensemble store. It needs `precipitation` on {layouts}.")
    for axis, kinds in {"time": "M", "init_time": "M", "lead_time": "m", "lat": "fi", "lon": "fi"}.items():
        if axis not in layout:
            continue
        if axis not in dataset.coords or dataset[axis].dtype.kind not in kinds or not dataset.indexes[axis].is_unique:
            raise InputError(f"{url}: `{axis}` is absent, repeats a value or has no CF units. Write it again.")
        if axis in ("lat", "lon") and not dataset.indexes[axis].is_monotonic_increasing:
            raise InputError(f"{url}: `{axis}` does not ascend. Sort the store along it.")
    if at_stations:
        return None
    _check_units(url, dataset[GRID])
    return dataset[GRID].transpose(*layout)


def _checked_points(url: str, dataset: xr.Dataset, name: str, events: tuple[str, ...]) -> xr.DataArray:
    """A variable at the points. `events` are the store's dimensions of time."""
    points, layout = dataset[name], (*events, "member", "point")
    placed = all(one in dataset and dataset[one].dims == ("point",) for one in ("point", "point_lat", "point_lon"))
    if set(points.dims) != set(layout) or not placed:
        raise InputError(
            f"{url}: `{name}` must lie on ({', '.join(layout)}), with the coordinates `point`, "
            "`point_lat` and `point_lon`. Write it so, or leave it out."
        )
    _check_units(url, points)
    return points.transpose(*layout).assign_coords({one: dataset[one].load() for one in ("point_lat", "point_lon")})


class Store:
    """One ensemble store, opened. Values are read only when asked for.

    Attributes:
        lat, lon: Cell centres, ascending.
        members: How many it has.
        cases: All that it holds; None for draws from a prior, which have no time.
    """

    def __init__(self, url: str, interval: np.timedelta64 | None = None) -> None:
        """`interval` is what the caller expects; it is needed only if the store states none."""
        dataset = _open(url)
        self.url = url
        self.attributes: dict[str, Any] = dataset.attrs
        self._rain = _checked_rain(url, dataset)
        held = dataset[CELLS] if self._rain is None else self._rain
        events = tuple(axis for axis in ("time", "init_time", "lead_time") if axis in held.dims)
        self._at_points = {
            name: _checked_points(url, dataset, name, events) for name in (POINTS, CELLS, REAL_TIME) if name in dataset
        }
        self._points = self._at_points.get(POINTS)
        # By way of their shortest decimals, so that single-precision centres give edges on round numbers too.
        self.lat, self.lon = (dataset[axis].to_numpy().astype(str).astype(float) for axis in ("lat", "lon"))
        self.members = held.sizes["member"]
        self.cases: Cases | None = None
        if "time" in events:
            self.cases = Cases.of_steps(np.sort(dataset["time"].values), self._interval(dataset, interval))
        elif events:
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
    def has_fields(self) -> bool:
        return self._rain is not None

    @property
    def has_real_time(self) -> bool:
        """Whether it also holds its points as they were known without the next step's background."""
        return REAL_TIME in self._at_points

    @property
    def _fields(self) -> xr.DataArray:
        if self._rain is None:
            raise InputError(f"{self.url} is from cross-validation, and holds rain at stations alone, not fields.")
        return self._rain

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

    def points(self, sites: Sites) -> np.ndarray:
        """For each station, the index of the stored point that has its id and its position; -1 if there is none.

        A point named `source/station` also serves a station that is known by its id alone.
        """
        found = np.full(len(sites), -1)
        if self._points is None:
            return found
        named: dict[str, list[int]] = {}
        for index, name in enumerate(map(_text, self._points["point"].values)):
            for alias in {name, name.split("/", 1)[-1]}:
                named.setdefault(alias, []).append(index)
        lat, lon = self._points["point_lat"].values, self.unwrap(self._points["point_lon"].values.astype(float))
        for site, (name, north, east) in enumerate(zip(sites.names, sites.lat, self.unwrap(sites.lon), strict=True)):
            here = (one for one in named.get(name, ()) if np.hypot(lat[one] - north, lon[one] - east) < _SAME_PLACE)
            found[site] = next(here, -1)
        return found

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (RuntimeError, ValueError) as error:  # what Zarr's codecs raise
            raise InputError(f"{self.url} is damaged ({error}). Delete it and write it again.") from error

    def fields(self, cases: Cases, members: int | None = None, window: tuple[slice, slice] = np.s_[:, :]) -> np.ndarray:
        """(case, member, lat, lon), for all members or the first few, and for all cells or a window of them."""
        with self._reading():
            return read_cases(self._fields.isel(member=slice(members), lat=window[0], lon=window[1]), cases)

    def stream(self, cases: Cases) -> Iterator[np.ndarray]:
        """The same, a few cases at a time."""
        for block in blocks(len(cases), self.members * self.lat.size * self.lon.size):
            yield self.fields(cases[block])

    def draws(self) -> Iterator[np.ndarray]:
        """Draws from a prior, (member, lat, lon), a few at a time."""
        for block in blocks(self.members, self.lat.size * self.lon.size):
            with self._reading():
                draws = self._fields[block].to_numpy()
            yield draws

    def in_cells(self, fields: np.ndarray, sites: Sites) -> np.ndarray:
        """From some of its `fields`, the cell that holds each station, (case, site, member); NaN outside the grid."""
        rows, columns = self.cells(sites)
        members = np.where((rows < 0) | (columns < 0), np.nan, fields[..., rows, columns])
        return np.ascontiguousarray(members.mT, np.float32)

    def at_points(self, variable: str, cases: Cases, sites: Sites) -> np.ndarray:
        """One of the variables at points, (case, site, member); NaN for a station that has no point."""
        index, stored = self.points(sites), self._at_points[variable]
        with self._reading():
            parts = blocks(len(cases), self.members * stored.sizes["point"])
            own = np.concatenate([read_cases(stored, cases[part])[..., index].mT for part in parts])
        return np.where(index[:, None] >= 0, own, np.nan).astype(np.float32, order="C")

    def with_points(self, cells: np.ndarray, cases: Cases, sites: Sites) -> np.ndarray:
        """What `in_cells` gave, with a station's own point in place of its cell wherever that has all its members."""
        if (self.points(sites) < 0).all():
            return cells
        own = self.at_points(POINTS, cases, sites)
        return np.where(np.isfinite(own).all(-1, keepdims=True), own, cells)

    def at_cells(self, cases: Cases, sites: Sites) -> np.ndarray:
        """The cell that holds each station, (case, site, member)."""
        if not self.has_fields:
            return self.at_points(CELLS, cases, sites)
        return np.concatenate([self.in_cells(fields, sites) for fields in self.stream(cases)])

    def draw(self, cases: Cases, sites: Sites) -> np.ndarray:
        """Members at stations, (case, site, member): at a station's own point if there is one, or else in its cell."""
        return self.with_points(self.at_cells(cases, sites), cases, sites)

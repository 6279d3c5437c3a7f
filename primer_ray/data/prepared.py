"""Reading a prepared store.

    prepared/manifest.json
    prepared/NAME.zarr       `precipitation`, float32, mm per interval, NaN where missing:
                             (time, lat, lon), (time, station) or (init_time, lead_time, lat, lon)
                             for a static field, `values` (lat, lon) on cells of its own
    prepared/NAME.parquet    for gauges: station, lat, lon, role, row, column and, if any is listed, elevation

Grids and gauges share the manifest's time axis. `lat` and `lon` are ascending cell centres: the domain's, or a
coarse source's own. A lead time is the end of its interval.
"""

import io
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
import zarr

from primer_ray.config import Ensemble
from primer_ray.data.domain import edges, holding
from primer_ray.data.intervals import within
from primer_ray.data.manifest import read_manifest
from primer_ray.data.static import StaticField
from primer_ray.data.writing import field_digests, time_axis
from primer_ray.errors import InputError
from primer_ray.store import storage
from primer_ray.store.ledger import ledger_url, read_ledger

FITTING_ROLES = ("train", "assimilate")
# A station that came after the model trains nothing. It is `added`, or in `reserve` if it is listed for training alone.
ADDED, RESERVE = "added", "reserve"
ASSIMILATED_ROLES = ("assimilate", ADDED)
_CHUNKS_KEPT = 24


class _Network(NamedTuple):
    """Some stations of a source: where they are in the store, their positions and their heights."""

    stored: np.ndarray
    positions: np.ndarray
    heights: np.ndarray


class Prepared:
    """The prepared store under an output folder. Values are read only when asked for."""

    def __init__(self, output: str) -> None:
        manifest = read_manifest(output)
        if manifest is None:
            raise InputError(f"{output} holds no finished prepared store. Run `primer prepare` first.")
        self.output = output
        self.manifest = manifest
        self.domain = manifest.domain
        self.times, self.interval = time_axis(manifest)
        self._arrays: dict[tuple[str, str], Any] = {}
        self._chunks: dict[tuple[str, int], np.ndarray] = {}
        self._stations: dict[str, pd.DataFrame] = {}
        self._networks: dict[tuple[str, frozenset[str]], _Network] = {}
        self._static: dict[str, StaticField] = {}
        self._holders: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def within(self, period: str, times: np.ndarray) -> np.ndarray:
        """Which of these interval starts lie in `train`, `validate` or `test`."""
        return within(times, self.manifest.periods.get(period, []))

    def steps(self, *periods: str) -> np.ndarray:
        """Positions on the time axis of the steps in these periods."""
        return np.flatnonzero(np.any([self.within(period, self.times) for period in periods], axis=0))

    def steps_at(self, times: np.ndarray) -> np.ndarray:
        """Position of the step that starts at each time; -1 if there is none."""
        index, rest = np.divmod(np.asarray(times, "datetime64[s]") - self.times[0], self.interval)
        return np.where((rest == np.timedelta64(0, "s")) & (index >= 0) & (index < len(self.times)), index, -1)

    def _url(self, name: str, suffix: str) -> str:
        borrowed = self.manifest.fold_of and self.manifest.sources[name].kind != "gauges"
        return storage.join(self.manifest.fold_of if borrowed else self.output, "prepared", name + suffix)

    def _array(self, name: str, variable: str) -> Any:
        if (name, variable) not in self._arrays:
            array = zarr.open_array(self._url(name, ".zarr"), path=variable, mode="r")
            self._arrays[name, variable] = array if variable == "precipitation" else array[:]
        return self._arrays[name, variable]

    def values(self, name: str, steps: np.ndarray) -> np.ndarray:
        """A source as stored, (step, ...), in any order of steps. A step off the time axis is missing."""
        array, steps = self._array(name, "precipitation"), np.asarray(steps)
        values = np.full((len(steps), *array.shape[1:]), np.nan, np.float32)
        chunk, offset = np.divmod(steps, array.chunks[0])
        known = (steps >= 0) & (steps < array.shape[0])
        for number in np.unique(chunk[known]).tolist():
            wanted = known & (chunk == number)
            values[wanted] = self._chunk(name, number)[offset[wanted]]
        return values

    def _chunk(self, name: str, number: int) -> np.ndarray:
        """The latest few are kept: training returns to them at random, and generation step by step."""
        chunk = self._chunks.pop((name, number), None)
        if chunk is None:
            chunk = self._array(name, "precipitation").blocks[number]
        if len(self._chunks) >= _CHUNKS_KEPT:
            del self._chunks[next(iter(self._chunks))]
        self._chunks[name, number] = chunk
        return chunk

    def digests(self, name: str) -> np.ndarray:
        """A 64-bit digest of each step of a grid, zero where it has no value; or of each run of a forecast."""
        array = self._array(name, "precipitation")
        noted = read_ledger(ledger_url(self._url(name, ".zarr"))).get("digests", np.zeros(0))
        if len(noted) == array.shape[0]:
            return noted
        return np.concatenate([field_digests(array.blocks[number]) for number in range(array.cdata_shape[0])])

    def around(self, name: str, step: int, period: str | None = None) -> np.ndarray:
        """A grid on the domain at the step before, this one and the next; missing outside `period`, if given."""
        steps = step + np.arange(-1, 2)
        if period:
            steps[~self.within(period, self.times[0] + self.interval * steps)] = -1
        return self.background(name, steps)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        """Send the address to other processes, not what has been read."""
        return Prepared, (self.output,)

    def holders(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """For each row and each column of the domain, the source's row or column that holds it; -1 if none."""
        if name not in self._holders:
            lat, lon = (edges(self._array(name, axis), 720) for axis in ("lat", "lon"))  # a lone cell holds all
            self._holders[name] = holding(lat, self.domain.lat), holding(lon, self.domain.lon)
        return self._holders[name]

    def on_domain(self, name: str, values: np.ndarray) -> np.ndarray:
        """Fields (..., lat, lon) of a source, with each cell of the domain reading the cell that holds it."""
        rows, columns = self.holders(name)
        spread = values[..., rows[:, None], columns]
        return np.where((rows[:, None] < 0) | (columns < 0), np.float32(np.nan), spread)

    def background(self, name: str, steps: np.ndarray) -> np.ndarray:
        """A grid on the domain's cells, (step, lat, lon)."""
        return self.on_domain(name, self.values(name, steps))

    def forecast(self, name: str) -> xr.DataArray:
        """A forecast on its stored cells, (init_time, lead_time, lat, lon), not yet loaded."""
        return xr.open_zarr(self._url(name, ".zarr"), chunks=None, consolidated=False, decode_timedelta=True)[
            "precipitation"
        ]

    def static(self, name: str) -> StaticField:
        """A source of the kind `static`."""
        if name not in self._static:
            values = zarr.open_array(self._url(name, ".zarr"), path="values", mode="r")
            lat, lon, is_elevation = self._array(name, "lat"), self._array(name, "lon"), values.attrs["is_elevation"]
            self._static[name] = StaticField(lat, lon, np.asarray(values[:]), bool(is_elevation))
        return self._static[name]

    def stations(self, name: str, roles: Collection[str]) -> pd.DataFrame:
        """The stations with these roles, indexed by their position in the store."""
        if name not in self._stations:
            self._stations[name] = pd.read_parquet(io.BytesIO(storage.read_bytes(self._url(name, ".parquet"))))
        return self._stations[name][self._stations[name]["role"].isin(roles)]

    def assimilated_roles(self, spec: Ensemble) -> tuple[str, ...]:
        """The roles of the stations that an ensemble assimilates. A fold's test stations are never among them."""
        if spec.stations != "all":
            return ASSIMILATED_ROLES
        return FITTING_ROLES if self.manifest.fold_of else (*FITTING_ROLES, ADDED, RESERVE, "test")

    def _network(self, name: str, roles: Collection[str]) -> _Network:
        """Kept, since every step asks for it."""
        if (key := (name, frozenset(roles))) not in self._networks:
            stations = self.stations(name, roles)
            self._networks[key] = _Network(
                stations.index.to_numpy(),
                self.domain.locate(stations["lat"], stations["lon"]),
                stations.reindex(columns=["elevation"])["elevation"].to_numpy(float),
            )
        return self._networks[key]

    def stored_at(self, name: str, roles: Collection[str] = FITTING_ROLES) -> np.ndarray:
        """The positions in the store of the stations with these roles."""
        return self._network(name, roles).stored.copy()

    def positions(self, name: str, roles: Collection[str] = FITTING_ROLES) -> np.ndarray:
        """Cells north and east of the domain's corner, (station, 2). The whole part is the cell that holds it."""
        return self._network(name, roles).positions.copy()

    def heights(self, name: str, roles: Collection[str] = FITTING_ROLES) -> np.ndarray:
        """The stations' own heights in metres, NaN where their list gives none."""
        return self._network(name, roles).heights.copy()

    def gauges(self, name: str, steps: np.ndarray, roles: Collection[str]) -> np.ndarray:
        """Readings (step, station), in the order of `stations(name, roles)`."""
        return self.values(name, steps)[:, self.stored_at(name, roles)]

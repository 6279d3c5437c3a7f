"""Reading a prepared forecast, member by member.

Beside `precipitation`, which is their mean, the store of an ensemble holds `members` (init_time, lead_time, member,
lat, lon). A run that has fewer members than the store has room for fills the first places.
"""

import numpy as np
import zarr

from primer_ray.data.prepared import Prepared
from primer_ray.data.writing import series_url

MEMBERS = "members"
_VALUES_A_READ = 8_000_000  # 32 MB


class PreparedForecast:
    """One forecast of a prepared store, in mm per interval. A deterministic forecast has one member.

    Attributes:
        inits: The start of each run.
        leads: The end of each interval, counted from the start of the run.
        lat, lon: The centres of the cells that it is stored on.
        members: The most that any run has.
        starts: The start of each interval in valid time, (run, lead).
        steps: The position of each on the store's time axis, (run, lead); -1 if it is not on it.
    """

    def __init__(self, store: Prepared, name: str) -> None:
        self.store, self.name = store, name
        self.members = store.manifest.sources[name].members
        url = series_url(store.manifest.fold_of or store.output, name)
        inits, leads, self.lat, self.lon = (
            np.asarray(zarr.open_array(url, path=axis, mode="r")[:])
            for axis in ("init_time", "lead_time", "lat", "lon")
        )
        self.inits, self.leads = inits.astype("datetime64[s]"), leads.astype("timedelta64[s]")
        self.starts = self.inits[:, None] + self.leads - store.interval
        self.steps = store.steps_at(self.starts)
        self._array = zarr.open_array(url, path=MEMBERS if self.members > 1 else "precipitation", mode="r")

    def __reduce__(self) -> tuple[type, tuple[Prepared, str]]:
        """Send the address to other processes."""
        return PreparedForecast, (self.store, self.name)

    def within(self, *periods: str) -> np.ndarray:
        """Which intervals, (run, lead), are steps of the time axis in any of these periods."""
        return (self.steps >= 0) & np.any([self.store.within(period, self.starts) for period in periods], axis=0)

    def _read(self, runs: np.ndarray, leads: slice) -> np.ndarray:
        """(run, lead, member, lat, lon)"""
        values = np.asarray(self._array.oindex[runs, leads])
        return values if self.members > 1 else values[:, :, None]

    def run(self, position: int, leads: slice = slice(None)) -> np.ndarray:
        """The members that a run has at these lead times, (lead, member, lat, lon), on its stored cells.

        A member is the same scenario at every lead time, and the control comes first. Missing values are NaN.
        """
        values = self._read(np.array([position]), leads)[0]
        present = np.flatnonzero(np.isfinite(values).any(axis=(0, 2, 3)))
        return values[:, : present.max(initial=0) + 1]

    def at_cells(self, rows: np.ndarray, columns: np.ndarray, runs: np.ndarray | None = None) -> np.ndarray:
        """Some runs, or all, at cells of the domain, (run, lead, member, site). Members that a run lacks are NaN."""
        runs = np.arange(len(self.inits)) if runs is None else np.asarray(runs, int)
        holding_rows, holding_columns = self.store.holders(self.name)
        rows, columns = holding_rows[rows], holding_columns[columns]
        values = np.empty((len(runs), len(self.leads), self.members, len(rows)), np.float32)
        leads_a_chunk = self._array.chunks[1]
        runs_a_read = max(1, _VALUES_A_READ // (leads_a_chunk * self.members * len(self.lat) * len(self.lon)))
        for first in range(0, len(runs), runs_a_read):
            for lead in range(0, len(self.leads), leads_a_chunk):
                block = slice(first, first + runs_a_read), slice(lead, lead + leads_a_chunk)
                values[block] = self._read(runs[block[0]], block[1])[..., rows, columns]
        values[..., (rows < 0) | (columns < 0)] = np.nan
        return values

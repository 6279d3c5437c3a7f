"""A gauge record whose readings wait in a spool."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from primer_ray.data.intervals import DAY, HOUR, spell, usual
from primer_ray.errors import InputError
from primer_ray.readers.gauges.spool import READING, Spool
from primer_ray.readers.gauges.timeline import Timeline
from primer_ray.readers.record import GaugeRecord

_BLOCK_VALUES = 500_000
_REPORTING_INTERVALS = [hours * HOUR for hours in (1, 3, 6, 12, 24)]


@dataclass(frozen=True)
class Cells:
    """Readings as (step, station), and how many were given for each. Where they disagree, none is kept."""

    values: np.ndarray
    counts: np.ndarray


def _cells(spool: Spool, keys: np.ndarray, n_stations: int) -> Cells:
    readings = np.concatenate([np.zeros(0, READING), *spool.between(keys.min(), keys.max())])
    step_of = np.full(len(spool.keys), -1)
    step_of[np.searchsorted(spool.keys, keys)] = np.arange(len(keys))
    steps = step_of[np.searchsorted(spool.keys, readings["key"])]
    cells, given = (steps * n_stations + readings["station"])[steps >= 0], readings["value"][steps >= 0]
    values = np.full(len(keys) * n_stations, np.nan, np.float32)
    values[cells] = given
    values[cells[values[cells] != given]] = np.nan
    counts = np.bincount(cells, minlength=len(values))
    return Cells(values.reshape(-1, n_stations), counts.reshape(-1, n_stations))


class SpooledRecord(GaugeRecord):
    """Args:
    scale: What turns a value of each step into millimetres: 1, unless it is a rate.
    accumulation: The values are running totals, since 00 UTC (`daily`) or since the `start`.
    """

    kind = "gauges"

    def __init__(
        self,
        spool: Spool,
        steps: Timeline,
        stations: pd.DataFrame,
        scale: np.ndarray,
        accumulation: str | None,
    ) -> None:
        self._spool, self._keys, self._scale, self._accumulation = spool, steps.keys, scale, accumulation
        self.starts, self.ends, self.stations = steps.starts, steps.ends, stations
        self.lat, self.lon = stations["lat"].to_numpy(float), stations["lon"].to_numpy(float)

    def _given(self, first: int, stop: int) -> Cells:
        return _cells(self._spool, self._keys[first:stop], len(self.stations))

    def read(self, first: int, stop: int) -> np.ndarray:
        if not len(self._keys[first:stop]):
            return np.zeros((0, len(self.stations)), np.float32)
        values = self._given(first, stop).values
        if self._accumulation in ("daily", "start"):
            values = self._differences(values, first)
        return (values * self._scale[first:stop, None]).astype(np.float32)

    def _differences(self, totals: np.ndarray, first: int) -> np.ndarray:
        steps = np.arange(first, first + len(totals))
        before = np.vstack([self._given(max(first - 1, 0), max(first, 1)).values, totals[:-1]])
        before[self.ends[steps - 1] != self.starts[steps]] = np.nan
        if self._accumulation == "daily":
            before[self.starts[steps] == self.starts[steps].astype("datetime64[D]")] = 0
        # A total that falls was reset, at an unknown moment.
        return np.where(totals >= before, totals - before, np.nan)

    def audit(self, name: str) -> list[str]:
        """Read everything once, to report duplicated times and to refuse a table that was misunderstood."""
        n_stations, ids = len(self.stations), self.stations["station"].to_numpy()
        length = usual(self.ends - self.starts)
        positions = (self.starts - self.starts[0]) // length
        origin, stride, seen = np.zeros((3, n_stations), int)
        total = surplus = conflicts = 0
        example = ""
        size = max(1, _BLOCK_VALUES // n_stations)
        for first in range(0, len(self.starts), size):
            cells = self._given(first, first + size)
            present = cells.counts > 0
            total, surplus = total + cells.counts.sum(), surplus + cells.counts.sum() - present.sum()
            conflicts += (present & np.isnan(cells.values)).sum()
            if not example and cells.counts.max() > 1:
                step, station = np.argwhere(cells.counts > 1)[0]
                example = f"{ids[station]} from {self.starts[first + step]}"
            here = positions[first : first + size]
            origin = np.where(seen > 0, origin, here[present.argmax(axis=0)])
            unsettled = stride != 1
            apart = np.where(present[:, unsettled], here[:, None] - origin[unsettled], 0)
            stride[unsettled] = np.gcd(stride[unsettled], np.gcd.reduce(apart, axis=0))
            seen += present.sum(axis=0)

        if conflicts >= max(5, 0.02 * (total - surplus)) and surplus >= 0.4 * total:
            raise InputError(
                f"{name}: most times have several readings that differ, such as {example}. What tells the "
                "rows apart was not recognised: set `station_column`, `time_column` or `sheet`, or name the "
                "column of hours `hour`."
            )
        slower = (seen >= 10) & (stride > 2) & np.isin(stride * length, _REPORTING_INTERVALS) & (length < DAY)
        if slower.any():
            station = slower.argmax()
            raise InputError(
                f"{name}: {ids[station]} reports every {spell(stride[station] * length)}, and other stations "
                f"every {spell(length)}. Give each interval a source of its own."
            )
        if not surplus:
            return []
        return [
            f"{surplus:,} readings are duplicated, the first {example}. Those that agree count once; "
            f"{conflicts:,} that disagree were dropped."
        ]

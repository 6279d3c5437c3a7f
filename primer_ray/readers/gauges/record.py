"""A gauge record with one reading for each step and station, and the checks that its table was understood."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from primer_ray.config import Source
from primer_ray.data.intervals import DAY, HOUR, spell, usual
from primer_ray.errors import InputError
from primer_ray.readers.gauges.spool import READING, Spool
from primer_ray.readers.gauges.timeline import Timeline
from primer_ray.readers.grids.units import Unit, parse_unit
from primer_ray.readers.losses import Loss
from primer_ray.readers.record import GaugeRecord

_BLOCK_VALUES = 500_000
_REPORTING_INTERVALS = [hours * HOUR for hours in (1, 3, 6, 12, 24)]
# Fewer readings than this show no habit of a station's reporting.
_ENOUGH = 10


@dataclass
class Duplicates:
    """A count of the readings that share their station and time with another."""

    readings: int = 0
    surplus: int = 0
    disputed: int = 0
    disputed_mm: float = 0.0
    example: str = ""

    def add(self, counts: np.ndarray, disputed: np.ndarray, commonest: str) -> None:
        """Count some cells: the readings in each, a value for each where they disagree, and the fullest's name."""
        self.readings += int(counts.sum())
        self.surplus += int(counts.sum() - np.count_nonzero(counts))
        self.disputed += len(disputed)
        self.disputed_mm += float(disputed.clip(min=0).sum(dtype=float))
        self.example = self.example or (commonest if self.surplus else "")

    @property
    def loss(self) -> Loss:
        return Loss("disagree with another for the same station and time", self.disputed, self.disputed_mm)

    def audit(self, name: str) -> list[str]:
        """A note, if there are any. Refuses so many that they must be of different stations, times or quantities."""
        if self.disputed >= max(5, 0.02 * (self.readings - self.surplus)) and self.surplus >= 0.4 * self.readings:
            raise InputError(
                f"{name}: most times have several readings that differ, such as {self.example}. What tells the "
                "rows apart was not recognised: set `station_column`, `time_column` or `sheet`, or name the "
                "column of hours `hour`."
            )
        note = f"{self.surplus:,} readings are duplicated, such as {self.example}. Those that agree count once."
        return [note] if self.surplus else []


class _Cells(NamedTuple):
    """Readings as (step, station), how many were given for each, and a value for each where they disagree."""

    values: np.ndarray
    counts: np.ndarray
    disputed: np.ndarray


class _Habits:
    """When each station reports, gathered a block of steps at a time. Steps are numbered as if none were absent."""

    def __init__(self, n_stations: int) -> None:
        self.first, self.last, self.stride, self.readings, self.wet = np.zeros((5, n_stations), int)
        self.dry_after_gap = self.wet_after_gap = 0

    def see(self, numbers: np.ndarray, values: np.ndarray, present: np.ndarray) -> None:
        self.first = np.where(self.readings > 0, self.first, numbers[present.argmax(axis=0)])
        unsettled = self.stride != 1
        apart = np.where(present[:, unsettled], numbers[:, None] - self.first[unsettled], 0)
        self.stride[unsettled] = np.gcd(self.stride[unsettled], np.gcd.reduce(apart, axis=0))

        follows = np.vstack([self.last == numbers[0] - 1, present[:-1] & (np.diff(numbers) == 1)[:, None]])
        follows |= numbers[:, None] == self.first  # no gap lies before a first reading
        wet = values > 0
        self.dry_after_gap += int(np.count_nonzero(present & ~follows & ~wet))
        self.wet_after_gap += int(np.count_nonzero(wet & ~follows))
        self.last = np.where(present.any(axis=0), numbers[::-1][present[::-1].argmax(axis=0)], self.last)
        self.readings += present.sum(axis=0)
        self.wet += wet.sum(axis=0)

    @property
    def omit_dry_steps(self) -> bool:
        """Whether most stations have a row only when it rains."""
        judged = self.readings >= _ENOUGH
        omits = (self.wet >= 0.95 * self.readings) & (self.readings < 0.7 * (self.last - self.first + 1))
        scattered = self.wet_after_gap > 0.05 * self.wet.sum()  # and not a few long outages
        return bool(scattered and omits[judged].sum() > judged.sum() / 2)

    @property
    def hurry_in_rain(self) -> bool:
        """Whether rows come at longer intervals when it is dry."""
        wet, dry = self.wet.sum(), self.readings.sum() - self.wet.sum()
        return bool(min(wet, dry) >= _ENOUGH and self.dry_after_gap / dry > max(0.25, 2 * self.wet_after_gap / wet))


class SpooledRecord(GaugeRecord):
    """A record whose readings wait on disk.

    Args:
        name: The file, for messages.
        spool: The readings.
        timeline: The step of each; no two stamps share one.
        stations: In the order of their numbers in the spool.
        source: What the user and the file have said of it.

    Attributes:
        total_mm: The rain that was kept, summed over all stations. Known after `audit`.
    """

    kind = "gauges"

    def __init__(self, name: str, spool: Spool, timeline: Timeline, stations: pd.DataFrame, source: Source) -> None:
        self.stations, self.lat, self.lon = stations, stations["lat"].to_numpy(float), stations["lon"].to_numpy(float)
        held = np.isin(timeline.keys, spool.keys)
        self._name, self._spool, self._keys, self._source = name, spool, timeline.keys[held], source
        self.starts, self.ends = timeline.starts[held], timeline.ends[held]
        self._scale = Unit(1, parse_unit(source.units or "mm", name).seconds).to_mm(self.ends - self.starts)
        self.total_mm = 0.0

    def _cells(self, first: int, stop: int) -> _Cells:
        spool, keys, n_stations = self._spool, self._keys[first:stop], len(self.stations)
        runs = [np.zeros(0, READING), *spool.between(keys.min(), keys.max())]
        stamps, stations, given = (
            np.concatenate([run[field] for run in runs]) for field in ("key", "station", "value")
        )
        step_of = np.full(len(spool.keys), -1)
        step_of[np.searchsorted(spool.keys, keys)] = np.arange(len(keys))
        firsts = np.flatnonzero(np.r_[len(stamps) > 0, stamps[1:] != stamps[:-1]])  # a run is in order of stamps
        steps = np.repeat(step_of[np.searchsorted(spool.keys, stamps[firsts])], np.diff(firsts, append=len(stamps)))
        cells, given = (steps * n_stations + stations)[steps >= 0], given[steps >= 0]
        values = np.full(len(keys) * n_stations, np.nan, np.float32)
        values[cells] = given
        disputed = np.unique(cells[values[cells] != given])
        in_dispute = values[disputed]
        values[disputed] = np.nan
        amounts = (values.reshape(-1, n_stations) * self._scale[first:stop, None]).astype(np.float32)
        return _Cells(amounts, np.bincount(cells, minlength=len(values)).reshape(-1, n_stations), in_dispute)

    def read(self, first: int, stop: int) -> np.ndarray:
        if not len(self._keys[first:stop]):
            return np.zeros((0, len(self.stations)), np.float32)
        return self._cells(first, stop).values

    def audit(self) -> tuple[list[str], list[Loss]]:
        """Read everything once: for notes, for what was dropped, and to refuse a table that was misunderstood."""
        ids, length = self.stations["station"].to_numpy(), usual(self.ends - self.starts)
        numbers = (self.starts - self.starts[0] + HOUR * (length >= DAY)) // length  # a day may have 23 hours
        duplicates, habits = Duplicates(), _Habits(len(ids))
        size = max(1, _BLOCK_VALUES // len(ids))
        for first in range(0, len(self.starts), size):
            values, counts, disputed = self._cells(first, first + size)
            step, station = np.unravel_index(counts.argmax(), counts.shape)
            duplicates.add(counts, disputed, f"{ids[station]} from {self.starts[first + step]}")
            habits.see(numbers[first : first + size], values, counts > 0)
            self.total_mm += float(values.sum(where=values > 0, dtype=float))
        notes = duplicates.audit(self._name)
        self._require_even_reports(habits, length)
        return notes, [duplicates.loss]

    def _require_even_reports(self, habits: _Habits, length: np.timedelta64) -> None:
        slower = (habits.readings >= _ENOUGH) & (habits.stride > 2)
        slower &= np.isin(habits.stride * length, _REPORTING_INTERVALS) & (length < DAY)
        if slower.any():
            station = slower.argmax()
            raise InputError(
                f"{self._name}: {self.stations['station'].iloc[station]} reports every "
                f"{spell(habits.stride[station] * length)}, and other stations every {spell(length)}. Give each "
                "interval a source of its own."
            )
        if habits.omit_dry_steps and length <= DAY and not self._source.absent:
            raise InputError(
                f"{self._name} has hardly a zero, and no reading for many of its steps of {spell(length)}. Set "
                "`absent` to dry if it lists only the times with rain, as a log of tips does; or else to missing."
            )
        if habits.hurry_in_rain and length < DAY and not self._source.interval:
            raise InputError(
                f"{self._name} has rows {spell(length)} apart in rain, and further apart when it is dry. Set "
                "`interval` to the time between dry rows, like 1h, to sum the rows into steps of that length."
            )

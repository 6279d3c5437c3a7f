"""Runs of one value that weather does not make: a stuck gauge, and an outage stored as zeros."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from primer_ray.data.intervals import DAY, HOUR

# (more than this many mm, for this many steps, and this many hours). Steady drizzle does repeat a tip or two.
_STUCK = ((5.0, 5, 12), (1.0, 10, 24), (0.0, 30, 120))

# A dry spell is an outage only if it is long, and nearly all gauges around had heavy rain during it.
OUTAGE_LENGTH = 14 * DAY
OUTAGE_RAIN_MM = 100.0
_WITNESSES, _AGREEING = 3, 0.85


class Run(NamedTuple):
    """`readings` equal values of one station, in the steps `first` to `stop`."""

    station: int
    first: int
    stop: int
    readings: int
    value: float


class _Watch:
    """The run that each station is in. A missing reading neither ends a run nor lengthens it."""

    def __init__(self, witnesses: np.ndarray, interval: np.timedelta64) -> None:
        n_stations = len(witnesses)
        self.witnesses = witnesses
        self.stuck = [(mm, max(steps, hours * HOUR / interval)) for mm, steps, hours in _STUCK]
        self.outage_steps = max(OUTAGE_LENGTH / interval, 2)
        self.value = np.full(n_stations, np.nan, np.float32)
        self.first, self.last, self.readings = np.zeros((3, n_stations), int)
        # Each station's rain and count of readings so far. The extra station, -1, never has either.
        self.sums = np.zeros((n_stations + 1, 2))
        self.sums_at_first = np.zeros((*witnesses.shape, 2))
        self.found: list[Run] = []

    def see(self, step: int, values: np.ndarray) -> None:
        """Take one step's readings, (station,), ending the runs that they break."""
        present = ~np.isnan(values)
        changed = np.flatnonzero(present & (values != self.value))
        self.close(changed, step)
        self.value[changed], self.first[changed], self.readings[changed] = values[changed], step, 0
        dry = changed[values[changed] == 0]
        self.sums_at_first[dry] = self.sums[self.witnesses[dry]]
        self.readings += present
        self.last[present] = step
        self.sums[:-1, 0] += np.where(present, values, 0)
        self.sums[:-1, 1] += present

    def close(self, stations: np.ndarray, stop: int) -> None:
        """End these stations' runs before step `stop`, and keep those that are faults."""
        stations = stations[self.readings[stations] > 1]
        value, readings = self.value[stations], self.readings[stations]
        # A gauge that reports on wet days alone repeats itself by chance, over a long time.
        unbroken = readings > (self.last[stations] - self.first[stations]) / 2
        faulty = unbroken & np.any([(value > mm) & (readings >= steps) for mm, steps in self.stuck], axis=0)
        dry = (value == 0) & (readings >= self.outage_steps)
        if dry.any():
            faulty[dry] = self._rained_around(stations[dry], stop)
        self.found += [
            Run(int(i), int(self.first[i]), int(self.last[i]) + 1, int(self.readings[i]), float(self.value[i]))
            for i in stations[faulty]
        ]

    def _rained_around(self, stations: np.ndarray, stop: int) -> np.ndarray:
        rain, readings = np.moveaxis(self.sums[self.witnesses[stations]] - self.sums_at_first[stations], -1, 0)
        working = readings >= (stop - self.first[stations, None]) / 2
        wet = (working & (rain > OUTAGE_RAIN_MM)).sum(axis=1)
        # Rain that fell while the gauge gave no reading is no evidence against its zeros.
        watching = self.readings[stations] >= 0.9 * (stop - self.first[stations])
        return watching & (wet >= _WITNESSES) & (wet >= _AGREEING * working.sum(axis=1))


def faulty_runs(steps: Iterable[np.ndarray], first: int, witnesses: np.ndarray, interval: np.timedelta64) -> list[Run]:
    """The faulty runs in consecutive steps, each (station,), of which the first is number `first`."""
    watch, stop = _Watch(witnesses, interval), first
    for values in steps:
        watch.see(stop, values)
        stop += 1
    watch.close(np.arange(len(witnesses)), stop)
    return watch.found

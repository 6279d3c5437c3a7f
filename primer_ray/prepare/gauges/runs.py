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
        self.witnesses = witnesses
        self.stuck = [(mm, max(steps, hours * HOUR / interval)) for mm, steps, hours in _STUCK]
        self.outage_steps = max(OUTAGE_LENGTH / interval, 2)
        # `sums` are those of the station's witnesses, before the run's first step.
        whole = [(name, int) for name in ("station", "first", "stop", "readings")]
        self.current = np.zeros(len(witnesses), [*whole, ("value", "f4"), ("sums", float, (witnesses.shape[1], 2))])
        self.current["station"], self.current["value"] = np.arange(len(witnesses)), np.nan
        # Each station's rain and count of readings so far. The extra station, -1, never has either.
        self.sums = np.zeros((len(witnesses) + 1, 2))
        self.found: list[Run] = []

    def _sums_before(self, values: np.ndarray) -> np.ndarray:
        """`sums` as they stand before each of these steps, and after the last."""
        sums, present = np.zeros((len(values) + 1, *self.sums.shape)), ~np.isnan(values)
        sums[0], sums[1:, :-1, 0], sums[1:, :-1, 1] = self.sums, np.where(present, values, 0), present
        return np.cumsum(sums, axis=0, out=sums)

    def see(self, first: int, values: np.ndarray) -> None:
        """Take the readings of the steps from `first` on, (step, station), ending the runs that they break."""
        # Station after station, each led by the value of its current run, which stands at step -1.
        series = np.vstack([self.current["value"], values]).T
        present = ~np.isnan(series)
        if not present.any():
            return
        readings, sums = series[present], self._sums_before(values)
        stations = np.repeat(np.arange(len(series), dtype=np.int32), present.sum(axis=1))
        steps = np.broadcast_to(np.arange(-1, len(values), dtype=np.int32), series.shape)[present]
        leads = np.r_[True, stations[1:] != stations[:-1], True]
        edges = np.flatnonzero(leads | np.r_[True, readings[1:] != readings[:-1], True])
        shortest = min(self.outage_steps, *(count for _, count in self.stuck))
        wanted = np.flatnonzero(leads[edges[:-1]] | leads[edges[1:]] | (np.diff(edges) >= shortest))
        begins, ends = edges[wanted], edges[wanted + 1]

        runs, new, grown = self.current[stations[begins]], steps[begins] >= 0, steps[ends - 1] >= 0
        runs["value"], runs["readings"] = readings[begins], ends - begins + np.where(new, 0, runs["readings"] - 1)
        runs["first"][new], runs["stop"][grown] = first + steps[begins[new]], first + steps[ends[grown] - 1] + 1
        runs["sums"][new] = sums[steps[begins[new], None], self.witnesses[runs["station"][new]]]
        goes_on = leads[ends]
        ended, breaks = runs[~goes_on], steps[ends[~goes_on]]
        self._judge(ended, first + breaks, sums[breaks[:, None], self.witnesses[ended["station"]]])
        self.current[runs["station"][goes_on]], self.sums = runs[goes_on], sums[-1].copy()

    def close(self, stop: int) -> None:
        """End every run before step `stop`."""
        self._judge(self.current, np.full(len(self.current), stop), self.sums[self.witnesses])

    def _judge(self, runs: np.ndarray, breaks: np.ndarray, sums: np.ndarray) -> None:
        """Keep those that are faults, given the step that breaks each, and its witnesses' sums before that step."""
        value, readings, length = runs["value"], runs["readings"], breaks - runs["first"]
        # A gauge that reports on wet days alone repeats itself by chance, over a long time.
        unbroken = readings > (runs["stop"] - 1 - runs["first"]) / 2
        stuck = unbroken & np.any([(value > mm) & (readings >= steps) for mm, steps in self.stuck], axis=0)

        rain_around, readings_around = np.moveaxis(sums - runs["sums"], -1, 0)
        working = readings_around >= length[:, None] / 2
        wet = (working & (rain_around > OUTAGE_RAIN_MM)).sum(axis=1)
        # Rain that fell while the gauge gave no reading is no evidence against its zeros.
        watching = (value == 0) & (readings >= self.outage_steps) & (readings >= 0.9 * length)
        outage = watching & (wet >= _WITNESSES) & (wet >= _AGREEING * working.sum(axis=1))
        self.found += map(Run._make, runs[stuck | outage][list(Run._fields)].tolist())


def faulty_runs(blocks: Iterable[np.ndarray], first: int, witnesses: np.ndarray, interval: np.timedelta64) -> list[Run]:
    """The faulty runs in consecutive blocks of steps, each (step, station), from step number `first` on."""
    watch, stop = _Watch(witnesses, interval), first
    for values in blocks:
        watch.see(stop, values)
        stop += len(values)
    watch.close(stop)
    return sorted(watch.found)

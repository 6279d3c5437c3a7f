"""What loggers write: running totals, rows at uneven times, and logs of tips. Each becomes an amount per step."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from primer_ray.config import Source
from primer_ray.data.intervals import DAY, SECOND, spell
from primer_ray.errors import InputError
from primer_ray.readers.gauges.record import Duplicates
from primer_ray.readers.gauges.spool import READING, Spool
from primer_ray.readers.gauges.timeline import Timeline, local_days
from primer_ray.readers.losses import Loss
from primer_ray.readers.record import GaugeRecord

_NEVER = np.datetime64("1600-01-01", "s")
# Rows are even if this share of them lie one and the same time apart, and none closer.
_EVEN = 0.98


@dataclass(frozen=True)
class _Rows:
    """Some readings, by station and then time, each beside its station's reading before."""

    stations: np.ndarray
    steps: np.ndarray
    moments: np.ndarray
    values: np.ndarray
    moments_before: np.ndarray
    values_before: np.ndarray


@dataclass
class _Tally:
    """What one pass over the rows saw."""

    duplicates: Duplicates = field(default_factory=Duplicates)
    spacings: Counter[int] = field(default_factory=Counter)
    rises: int = 0
    falls: int = 0
    wet_days: int = 0
    gaps: int = 0
    mm_in_gaps: float = 0.0


def _rows(spool: Spool, timeline: Timeline, ids: np.ndarray, duplicates: Duplicates) -> Iterator[_Rows]:
    """Every reading that is in step, once. Where two for one time disagree, the value is NaN."""
    last_moment, last_value = np.full(len(ids), _NEVER), np.full(len(ids), np.nan, np.float32)
    for readings in spool.blocks():
        readings = readings[np.isin(readings["key"], timeline.keys)]
        if not len(readings):
            continue
        which = timeline.find(readings["key"])
        order = np.lexsort((timeline.moments[which], readings["station"]))
        which, stations, given = which[order], readings["station"][order], readings["value"][order]
        distinct = np.flatnonzero(np.r_[True, (np.diff(stations) != 0) | (np.diff(which) != 0)])
        low, high = np.minimum.reduceat(given, distinct), np.maximum.reduceat(given, distinct)
        which, stations, counts = which[distinct], stations[distinct], np.diff(distinct, append=len(given))
        moments, values = timeline.moments[which], np.where(low < high, np.float32(np.nan), low)
        duplicates.add(counts, high[low < high], f"{ids[stations[counts.argmax()]]} at {moments[counts.argmax()]}")

        opens = np.r_[True, np.diff(stations) != 0]
        moments_before = np.where(opens, last_moment[stations], np.roll(moments, 1))
        values_before = np.where(opens, last_value[stations], np.roll(values, 1))
        closes = np.roll(opens, -1)
        last_moment[stations[closes]], last_value[stations[closes]] = moments[closes], values[closes]
        yield _Rows(stations, timeline.steps[which], moments, values, moments_before, values_before)


def _increments(rows: _Rows, resets: np.ndarray, reach: np.ndarray, tally: _Tally) -> np.ndarray:
    """The rain between running totals.

    Args:
        resets: The instants at which the totals return to zero, ascending from `_NEVER`.
        reach: How far back the total before each may lie. Rain over a longer time belongs to no one step.
    """
    reset = resets[np.searchsorted(resets, rows.moments) - 1]
    afresh = (reset >= rows.moments_before) & (reset > _NEVER)
    rise = rows.values - np.where(afresh, np.float32(0), rows.values_before)
    near = rows.moments - np.where(afresh, reset, rows.moments_before) <= reach
    tally.rises += int((near & (rise > 0)).sum())
    tally.falls += int((near & (rise < 0)).sum())
    tally.wet_days += int((afresh & (rows.values_before > 0)).sum())
    tally.gaps += int((~near & (rise > 0)).sum())
    tally.mm_in_gaps += float(rise[~near & (rise > 0)].sum(dtype=float))
    # A total that falls was reset, at an unknown moment.
    return np.where(near & (rise >= 0), rise, np.float32(np.nan))


class LoggerRecord(GaugeRecord):
    """A record whose steps are sums of a logger's rows.

    Args:
        name: The file, for messages.
        spool: The rows, in mm.
        timeline: The step of each.
        stations: In the order of their numbers in the spool.
        source: With `accumulation` if the rows are running totals, and `absent` if they are a log of tips.

    Attributes:
        total_mm: The rain that was kept, summed over all stations.
    """

    kind = "gauges"

    def __init__(self, name: str, spool: Spool, timeline: Timeline, stations: pd.DataFrame, source: Source) -> None:
        self.stations, self.lat, self.lon = stations, stations["lat"].to_numpy(float), stations["lon"].to_numpy(float)
        self._name, self._timeline, self._source = name, timeline, source
        # Each way to reset is tried, and that under which the totals fall least often is kept.
        self._amounts, self._spans, self.total_mm, self._tally = min(
            (self._sum(spool, resets) for resets in self._resets()), key=lambda tried: tried[-1].falls
        )
        self._steps = np.arange(*self._amounts.keys[[0, -1]] + [0, 1]) if source.absent == "dry" else self._amounts.keys
        self.starts, self.ends = timeline.starts[self._steps], timeline.ends[self._steps]

    def _resets(self) -> list[np.ndarray]:
        """When running totals may return to zero: never; or at 00 UTC, or at the start of the local rain day."""
        if self._source.accumulation != "daily":
            return [np.array([_NEVER])]
        first, last = self._timeline.starts[0] - DAY, self._timeline.ends[-1]
        utc = local_days(first, last, self._source.model_copy(update={"timezone": None, "day_starts": None}))
        local = local_days(first, last, self._source)
        return [np.r_[_NEVER, days] for days in ([utc] if np.array_equal(utc, local) else [utc, local])]

    def _sum(self, spool: Spool, resets: np.ndarray) -> tuple[Spool, np.ndarray, float, _Tally]:
        """The amounts keyed by step, each station's first and last step, their total, and what was seen."""
        timeline, ids = self._timeline, self.stations["station"].to_numpy()
        amounts, total, tally = Spool(), 0.0, _Tally()
        spans = np.tile([[len(timeline.starts)], [-1]], len(ids))
        for rows in _rows(spool, timeline, ids, tally.duplicates):
            values = rows.values
            if self._source.accumulation in ("daily", "start"):
                lengths = timeline.ends[rows.steps] - timeline.starts[rows.steps]
                values = _increments(
                    rows, resets, rows.moments - _NEVER if self._source.absent == "dry" else lengths, tally
                )
            else:  # below zero is a code, which must not cancel the rain that it is summed with
                values = np.where(values < 0, np.float32(np.nan), values)
            apart = (rows.moments - rows.moments_before)[rows.moments_before > _NEVER] // SECOND
            tally.spacings.update(dict(zip(*np.unique(apart, return_counts=True), strict=True)))
            np.minimum.at(spans[0], rows.stations, rows.steps)
            np.maximum.at(spans[1], rows.stations, rows.steps)
            amounts.add(rows.steps, rows.stations, values)
            total += float(np.nansum(values, dtype=float))
        amounts.flush()
        return amounts, spans, total, tally

    def read(self, first: int, stop: int) -> np.ndarray:
        steps, n_stations = self._steps[first:stop], len(self.stations)
        if not len(steps):
            return np.zeros((0, n_stations), np.float32)
        amounts = np.concatenate([np.zeros(0, READING), *self._amounts.between(steps[0], steps[-1])])
        cells = np.searchsorted(steps, amounts["key"]) * n_stations + amounts["station"]
        sums = np.bincount(cells, amounts["value"], len(steps) * n_stations).reshape(-1, n_stations)
        if self._source.absent == "dry":
            known = (self._spans[0] <= steps[:, None]) & (steps[:, None] <= self._spans[1])
        else:
            known = np.bincount(cells, minlength=sums.size).reshape(sums.shape) > 0
        return np.where(known, sums, np.nan).astype(np.float32)

    def require_uneven_rows(self) -> None:
        """Refuse to sum even rows: the stated interval may be what each of them covers, as with moving totals."""
        spacings, length = self._tally.spacings, self.ends[0] - self.starts[0]
        if not spacings:
            return
        seconds, count = spacings.most_common(1)[0]
        if seconds == min(spacings) and count >= _EVEN * spacings.total() and seconds * SECOND < length:
            raise InputError(
                f"{self._name}: the times are evenly {spell(seconds * SECOND)} apart, not {spell(length)} apart. "
                f"If each value covers {spell(length)}, they overlap: keep only those that follow on from each other. "
                "If not, leave out this source's `interval`: the config's own sums its steps."
            )

    def audit(self) -> tuple[list[str], list[Loss]]:
        """Notes on the rows, and what was dropped. Refuses totals that fall too often to be what was stated."""
        tally, daily = self._tally, self._source.accumulation == "daily"
        # A reset at another time than was thought shows as a fall on each wet day.
        tolerated = max(3, tally.wet_days / 10) if daily else max(10, tally.rises / 20)
        if tally.falls > tolerated and self._source.max_loss is None:
            remedy = "Set `day_starts` and `timezone` to the time of the last total before each reset" if daily else ""
            raise InputError(
                f"{self._name} was read as running totals, yet they fall {tally.falls:,} times and rise "
                f"{tally.rises:,}. {remedy or 'Correct `accumulation`'}; or set `max_loss` to drop those steps."
            )
        length = (self.ends[0] - self.starts[0]) // SECOND
        after_gaps = sum(count for seconds, count in tally.spacings.items() if seconds > 1.5 * length)
        if after_gaps > max(10, tally.spacings.total() / 4) and not (self._source.interval or self._source.absent):
            raise InputError(
                f"{self._name} has rows at uneven times. Set `interval` to the longest usual time between them, like "
                "1h, to sum them into steps of that length; or `absent` to dry, if it has a row only when it rains."
            )
        losses = [
            Loss("are running totals which fell, and so were reset at an unknown time", tally.falls),
            Loss("are running totals after a gap, whose rain belongs to no one step", tally.gaps, tally.mm_in_gaps),
        ]
        return tally.duplicates.audit(self._name), [*losses, tally.duplicates.loss]

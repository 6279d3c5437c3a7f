"""From the stamps that gauges give to intervals in UTC."""

import datetime as dt
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from primer_ray.config import Source
from primer_ray.config.section import duration
from primer_ray.config.source import time_of_day, time_zone
from primer_ray.data.intervals import DAY, HOUR, SECOND, spell, usual
from primer_ray.errors import InputError

_MINUTE = 60 * SECOND
_EPOCH = np.datetime64(0, "s")
_MONTH = 28 * DAY  # or more
# A few stray stamps are dropped. More than this share of them, and the interval itself is in doubt.
_MAX_STRAYS = 0.2
# So few stray stamps are slips of the pen. More are a logger's way of reporting.
LONE_STRAYS = 2
# Forty years of minutes.
_MAX_STEPS = 21_000_000


def key_of(seconds: np.ndarray) -> np.ndarray:
    """An even number for each stamp. The odd one after it is for when it comes again, as summer time ends."""
    return seconds * 2


def stamp_of(keys: np.ndarray) -> np.ndarray:
    """The inverse of `key_of`."""
    return (keys // 2).astype("datetime64[s]")


def to_utc(stamps: np.ndarray, zone: dt.tzinfo, summer: np.ndarray | str, skipped: str) -> np.ndarray:
    """Wall-clock times in UTC. `summer` and `skipped` are pandas' `ambiguous` and `nonexistent`."""
    local = pd.DatetimeIndex(stamps).tz_localize(zone, ambiguous=summer, nonexistent=skipped)
    return local.tz_convert(None).to_numpy("datetime64[s]", copy=True)


def local_days(first: np.datetime64, last: np.datetime64, source: Source) -> np.ndarray:
    """The starts in UTC of the source's rain days, from before `first` until after `last`."""
    days = np.arange(first.astype("datetime64[D]") - 2, last.astype("datetime64[D]") + 3).astype("datetime64[s]")
    starts = days + np.timedelta64(time_of_day(source.day_starts or "0"), "s")
    return to_utc(starts, time_zone(source.timezone or "UTC"), np.ones(len(days), bool), "shift_forward")


@dataclass(frozen=True)
class Timeline:
    """The steps of a source, and which of them each of its stamps belongs to.

    Attributes:
        keys: The stamps that are in step, as `key_of` numbers them.
        moments: For each, the instant in UTC up to which a running total at it has counted.
        steps: For each, its step.
        starts, ends: The bounds of each step in UTC, ascending.
        sums_rows: The stamps are uneven, so that a step may have any number. If not, each has its own, in order.
    """

    keys: np.ndarray
    moments: np.ndarray
    steps: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    notes: list[str]
    sums_rows: bool = False

    @cached_property
    def _by_key(self) -> np.ndarray:
        return np.argsort(self.keys)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The position of each of these among `self.keys`."""
        return self._by_key[np.searchsorted(self.keys, keys, sorter=self._by_key)]


def _length(name: str, stamps: np.ndarray, source: Source, dated: bool) -> np.timedelta64:
    """The time that one value covers."""
    if source.interval:
        return _MONTH if source.interval == "month" else np.timedelta64(duration(source.interval), "s")
    gaps = np.diff(np.unique(stamps))
    if dated and (not gaps.size or gaps.min() <= DAY + HOUR or source.absent == "dry"):
        return DAY
    if source.absent == "dry":  # the longest step that all tips fall on the edges of
        return max(np.gcd.reduce(gaps // SECOND, initial=0) * SECOND // _MINUTE, 1) * _MINUTE
    day_of_month = (stamps - stamps.astype("datetime64[M]")) // DAY + 1
    labels_month = np.isin(day_of_month, [1, 14, 15, 16, 28, 29, 30, 31]).all()
    if dated and labels_month and gaps.min() >= _MONTH and usual(gaps) <= 31 * DAY:
        return _MONTH
    if dated or not gaps.size:
        seen = f"its dates are {spell(gaps.min())} or more apart" if gaps.size else "it has one time"
        raise InputError(f"{name}: {seen}, so what a value covers is unknown. Set `interval`, like 1h or 1d.")
    return usual(gaps)


def _months(stamps: np.ndarray, stamp: str | None) -> tuple[np.ndarray, np.ndarray]:
    months = (stamps - (DAY if stamp == "end" else 0 * DAY)).astype("datetime64[M]")
    return months.astype("datetime64[s]"), (months + np.timedelta64(1, "M")).astype("datetime64[s]")


def _in_step(stamps: np.ndarray, length: np.timedelta64, slack: np.timedelta64) -> np.ndarray:
    """Which stamps lie a whole number of intervals from most others."""
    phase = (stamps - _EPOCH) % length
    apart = (phase - usual(phase)) % length
    return (apart == 0 * DAY) | (np.minimum(apart, length - apart) == slack)


def _moments(name: str, keys: np.ndarray, zone: dt.tzinfo) -> np.ndarray:
    """Stamps with a time of day, in UTC."""
    moments = to_utc(stamp_of(keys), zone, keys % 2 == 0, "NaT")
    if np.isnat(moments).any():
        raise InputError(
            f"{name}: clocks in {zone} skipped {stamp_of(keys)[np.isnat(moments)][0]}, so these "
            "times do not follow summer time. Set `timezone` to a fixed offset, like UTC+1."
        )
    return moments


def _edges(name: str, moments: np.ndarray, length: np.timedelta64, source: Source, stamp: str) -> np.ndarray:
    """The edges of steps that hold all these moments: those that they all keep, or else the local clock's."""
    days = local_days(moments.min(), moments.max(), source)
    if length == DAY:
        return days
    if (days[-1] - days[0]) // length > _MAX_STEPS:
        raise InputError(f"{name} would have over {_MAX_STEPS:,} steps of {spell(length)}. Set a longer `interval`.")
    in_step = source.absent == "dry" and _in_step(moments, length, 0 * HOUR).all()
    origin = moments[0] - length // 2 * (stamp == "middle") if in_step else days[days <= moments.min()][-1]
    return np.arange(origin - ((origin - days[0]) // length + 1) * length, days[-1] + length, length)


def _of_uneven_rows(keys: np.ndarray, moments: np.ndarray, edges: np.ndarray, stamp: str, notes: list[str]) -> Timeline:
    """A row that ends on an edge belongs to the step before it; one that starts there, to the step after."""
    steps = np.searchsorted(edges, moments, "left" if stamp == "end" else "right") - 1
    notes = [*notes, f"The rows are summed into steps of {spell(usual(np.diff(edges)))}."]
    return Timeline(keys, moments, steps, edges[:-1], edges[1:], notes, sums_rows=True)


def _assumptions(source: Source, zoned: bool, monthly: bool) -> list[str]:
    notes = []
    if not source.stamp and not monthly:
        notes.append(
            f"Each date is taken as the day that starts on it at {source.day_starts or '00:00'}; set "
            "`stamp: end` if it is the day of the reading, and `day_starts` for another hour."
        )
    if not source.timezone and not zoned:
        notes.append("No time zone is given, so times are taken as UTC; set `timezone` if they are local.")
    if source.absent == "dry":
        notes.append("A step with no reading is dry, between each station's first reading and its last.")
    return notes


def timeline(name: str, keys: np.ndarray, source: Source, dated: bool, zoned: bool, uneven: bool) -> Timeline:
    """Find the steps that a source's stamps stand for.

    Args:
        name: The file, for messages.
        keys: Every stamp of the source, ascending, as `key_of` numbers it.
        source: What the user and the file have said of it.
        dated: They are dates with no time of day.
        zoned: They are in UTC already, whatever the source's time zone.
        uneven: They are known to come at uneven times, even if these few do not.
    """
    zone, is_log = time_zone("UTC" if zoned else source.timezone or "UTC"), source.absent == "dry"
    length = _length(name, stamp_of(keys), source, dated)
    monthly = length == _MONTH and source.interval in (None, "month")
    stamp = source.stamp or ("start" if (dated and length >= DAY) or monthly else None)
    if stamp is None:
        raise InputError(
            f"{name} does not say whether the value at {stamp_of(keys[0])} is the rain of the {spell(length)} "
            "before or after it. Set `stamp` to end (usual for gauges), start or middle."
        )
    notes = _assumptions(source, zoned, monthly)
    if is_log and dated and not monthly:
        keys = np.union1d(keys, key_of(np.arange(stamp_of(keys).min(), stamp_of(keys).max(), length).astype(np.int64)))
    stamps = _moments(name, keys, zone) if length < DAY else stamp_of(keys)
    # Daily stamps with their own offsets move by an hour in UTC when the clocks change.
    regular = np.ones(len(keys), bool) if monthly else _in_step(stamps, length, HOUR * (zoned and length >= DAY))
    strays, too_many = (~regular).sum(), (~regular).sum() > max(1, _MAX_STRAYS * len(keys))

    # With `max_loss`, the user has chosen to drop the strays.
    told_to_sum = source.interval and source.max_loss is None and (too_many or strays > LONE_STRAYS)
    if not dated and not monthly and (is_log or uneven or told_to_sum):
        moments = _moments(name, keys, zone)
        return _of_uneven_rows(keys, moments, _edges(name, moments, length, source, stamp), stamp, notes)
    if too_many:
        raise InputError(
            f"{name}: the times are not {spell(length)} apart ({stamps[~regular][0]} is out of step). Set `interval`, "
            "like 1h, to sum the rows into steps of that length; and `absent` to dry, if it is a log of tips."
        )

    back = {"start": 0 * length, "middle": length // 2, "end": length}[stamp]
    if length < DAY:
        starts, ends = stamps - back, stamps - back + length
    else:
        if dated:
            stamps = stamps + np.timedelta64(time_of_day(source.day_starts or "0"), "s")
            back = back * (stamp == "end")
        bounds = _months(stamps + 14 * HOUR * zoned, stamp) if monthly else (stamps - back, stamps - back + length)
        starts, ends = (to_utc(bound, zone, keys % 2 == 0, "shift_forward") for bound in bounds)
        ends[:-1] = np.where(zoned & (abs(starts[1:] - ends[:-1]) == HOUR), starts[1:], ends[:-1])
    order = np.flatnonzero(regular)[np.argsort(starts[regular], kind="stable")]
    if monthly and (np.diff(starts[order]) == 0 * DAY).any():
        raise InputError(f"{name} has several dates in one month, so it is not monthly. Correct `interval`.")
    return Timeline(keys[order], ends[order], np.arange(len(order)), starts[order], ends[order], notes)

"""From the stamps that gauges give to intervals in UTC."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from primer_ray.config import Source
from primer_ray.config.section import duration
from primer_ray.config.source import time_of_day, time_zone
from primer_ray.data.intervals import DAY, HOUR, spell, usual
from primer_ray.errors import InputError

_EPOCH = np.datetime64(0, "s")
_MONTH = 28 * DAY  # or more
# A few stray stamps are dropped. More than this share of them, and the interval itself is in doubt.
_MAX_STRAYS = 0.2


def key_of(seconds: np.ndarray, repeated: np.ndarray | bool = False) -> np.ndarray:
    """A number for each stamp, to the minute. The hour that comes again as summer time ends has its own."""
    return (seconds + 30) // 60 * 2 + repeated


def stamp_of(keys: np.ndarray) -> np.ndarray:
    return (keys // 2 * 60).astype("datetime64[s]")


def to_utc(stamps: np.ndarray, zone: dt.tzinfo, summer: np.ndarray | str, skipped: str) -> np.ndarray:
    """Wall-clock times in UTC. `summer` and `skipped` are pandas' `ambiguous` and `nonexistent`."""
    local = pd.DatetimeIndex(stamps).tz_localize(zone, ambiguous=summer, nonexistent=skipped)
    return local.tz_convert(None).to_numpy("datetime64[s]", copy=True)


@dataclass(frozen=True)
class Timeline:
    """Attributes:
    keys: The stamp of each step, as `key_of` numbers it.
    starts, ends: Its bounds in UTC.
    """

    keys: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    notes: list[str]


def _length(name: str, stamps: np.ndarray, source: Source, dated: bool) -> np.timedelta64:
    """The time that one value covers."""
    if source.interval:
        return _MONTH if source.interval == "month" else np.timedelta64(duration(source.interval), "s")
    gaps = np.diff(np.unique(stamps))
    if dated and (not gaps.size or gaps.min() <= DAY + HOUR):
        return DAY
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


def _in_step(name: str, stamps: np.ndarray, length: np.timedelta64, slack: np.timedelta64) -> np.ndarray:
    """Which stamps lie a whole number of intervals from most others."""
    phase = (stamps - _EPOCH) % length
    apart = (phase - usual(phase)) % length
    regular = (apart == 0 * DAY) | (np.minimum(apart, length - apart) == slack)
    if (~regular).sum() > max(1, _MAX_STRAYS * len(stamps)):
        raise InputError(
            f"{name}: the times are not {spell(length)} apart ({stamps[~regular][0]} is out of step). Set "
            "`interval` to what one value covers; sum tips, or readings at odd times, into regular intervals."
        )
    return regular


def timeline(name: str, keys: np.ndarray, source: Source, dated: bool, zoned: bool) -> Timeline:
    """Args:
    keys: Every stamp of the source, ascending, as `key_of` numbers it.
    dated: They are dates with no time of day.
    zoned: They are in UTC already, whatever the source's time zone.
    """
    stamps, summer = stamp_of(keys), keys % 2 == 0
    zone = time_zone("UTC" if zoned else source.timezone or "UTC")
    length = _length(name, stamps, source, dated)
    monthly = length == _MONTH and source.interval in (None, "month")
    stamp = source.stamp or ("start" if (dated and length >= DAY) or monthly else None)
    if stamp is None:
        raise InputError(
            f"{name} does not say whether the value at {stamps[0]} is the rain of the {spell(length)} "
            "before or after it. Set `stamp` to end (usual for gauges), start or middle."
        )
    back = {"start": 0 * length, "middle": length // 2, "end": length}[stamp]
    if length < DAY:
        moments = to_utc(stamps, zone, summer, "NaT")
        if np.isnat(moments).any():
            raise InputError(
                f"{name}: clocks in {source.timezone} skipped {stamps[np.isnat(moments)][0]}, so these "
                "times do not follow summer time. Set `timezone` to a fixed offset, like UTC+1."
            )
        regular, starts = _in_step(name, moments, length, 0 * HOUR), moments - back
        ends = starts + length
    else:
        # Stamps with their own offsets move by an hour in UTC when the clocks change.
        regular = np.ones(len(keys), bool) if monthly else _in_step(name, stamps, length, HOUR * zoned)
        if dated:
            stamps = stamps + np.timedelta64(time_of_day(source.day_starts or "0"), "s")
            back = back * (stamp == "end")
        bounds = _months(stamps + 14 * HOUR * zoned, stamp) if monthly else (stamps - back, stamps - back + length)
        starts, ends = (to_utc(bound, zone, summer, "shift_forward") for bound in bounds)
        ends[:-1] = np.where(zoned & (abs(starts[1:] - ends[:-1]) == HOUR), starts[1:], ends[:-1])

    notes = []
    if not source.stamp and not monthly:
        notes.append(
            f"Each date is taken as the day that starts on it at {source.day_starts or '00:00'}; set "
            "`stamp: end` if it is the day of the reading, and `day_starts` for another hour."
        )
    if not source.timezone and not zoned:
        notes.append("No time zone is given, so times are taken as UTC; set `timezone` if they are local.")
    if not regular.all():
        notes.append(
            f"Dropped {(~regular).sum():,} times that are out of step and overlap the others, "
            f"the first {stamps[~regular][0]}."
        )
    order = np.flatnonzero(regular)[np.argsort(starts[regular], kind="stable")]
    if monthly and (np.diff(starts[order]) == 0 * DAY).any():
        raise InputError(f"{name} has several dates in one month, so it is not monthly. Correct `interval`.")
    return Timeline(keys[order], starts[order], ends[order], notes)

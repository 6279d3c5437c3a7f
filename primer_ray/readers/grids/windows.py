"""The window that each field was summed over: from the user, else the file, else its maker's convention."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from primer_ray.config import Source
from primer_ray.config.section import duration
from primer_ray.config.source import time_of_day, time_zone
from primer_ray.data.intervals import DAY, HOUR, spell, usual
from primer_ray.errors import InputError
from primer_ray.readers.grids.fields import Fields, Stack
from primer_ray.readers.grids.trend import runs_on
from primer_ray.readers.grids.units import Unit

_GFS_BUCKET = 6 * HOUR
_MONTH = np.timedelta64(28, "D")  # or more


@dataclass(frozen=True)
class Windows:
    """Running totals share an origin; an origin of NaT is unknown, and so is that field's own rain."""

    origins: np.ndarray
    ends: np.ndarray
    note: str


def _last_multiple(times: np.ndarray, since: np.ndarray, period: np.timedelta64) -> np.ndarray:
    """The last moment before each time that lies a whole number of periods after `since`."""
    return since + (times - since - np.timedelta64(1, "s")) // period * period


def _midnights(stamps: np.ndarray) -> np.ndarray:
    return _last_multiple(stamps, np.zeros_like(stamps), DAY)


def _spacing(stamps: np.ndarray) -> np.timedelta64 | None:
    gaps = np.diff(np.unique(stamps))
    return usual(gaps) if gaps.size else None


def _length(fields: Fields, stamps: np.ndarray, source: Source, unit: Unit) -> np.timedelta64:
    """The time that one value covers."""
    if source.interval:
        return _MONTH if source.interval == "month" else np.timedelta64(duration(source.interval), "s")
    gap = _spacing(stamps)
    if fields.maker == "ecmwf" and not unit.seconds:
        if gap is None or gap == HOUR:
            return HOUR
        if gap >= _MONTH:
            raise InputError(
                f"{fields.file.name}: ERA5's monthly means say m but hold m a day. State `units: m/day` and "
                "`interval: month`; or, for monthly totals, only the interval."
            )
        raise InputError(
            f"{fields.file.name}: times are {spell(gap)} apart, and ECMWF files do not say what a value "
            f"covers. State `interval: 1h` for picked hours of ERA5, `interval: {spell(gap)}` for sums "
            "(with `units: m/h` for means of hours), `accumulation: daily` for ERA5-Land, or "
            "`kind: forecast`."
        )
    if gap is None and unit.seconds == 86400:
        return DAY
    if gap is None:
        raise InputError(f"{fields.file.name} has one time and no bounds. State `interval`, such as 1h or 1d.")
    return gap


def _stamp(fields: Fields, stamps: np.ndarray, length: np.timedelta64) -> str:
    """Where a stamp lies in its window, if convention or the stamps themselves settle it."""
    offset = usual((stamps - stamps.astype("datetime64[D]")) % min(length, DAY))
    if length >= _MONTH or (length >= DAY and not offset):
        return "start"
    if fields.maker == "imerg" and not offset:
        return "start"
    if fields.maker == "ecmwf" and length == HOUR:
        return "end"
    if offset * 2 == length and length != DAY:  # 12 UTC is as often the end of a rain day as its middle
        return "middle"
    raise InputError(
        f"{fields.file.name} has no time bounds, so the value at {stamps[0]} could be the {spell(length)} "
        "before it, around it or after it. State `stamp`: end, middle or start."
    )


def _amounts(fields: Fields, stamps: np.ndarray, source: Source, unit: Unit) -> Windows:
    """Windows of values that each stand alone."""
    length = _length(fields, stamps, source, unit)
    stamp = source.stamp or fields.stamp or _stamp(fields, stamps, length)
    if length >= _MONTH and (source.interval == "month" or length <= 31 * DAY):
        months = (stamps - (DAY if stamp == "end" else 0 * DAY)).astype("datetime64[M]")
        following = months + np.timedelta64(1, "M")
        return Windows(months.astype("datetime64[s]"), following.astype("datetime64[s]"), "Values are monthly.")
    origins = stamps - {"start": 0 * length, "middle": length // 2, "end": length}[stamp]
    return Windows(origins, origins + length, f"Each time is taken as the {stamp} of its {spell(length)}.")


def _running(stack: Stack, stamps: np.ndarray, accumulation: str, detected: bool = False) -> Windows:
    if accumulation == "daily":
        reason = " (they never fall within a day, as in ERA5-Land)" if detected else ""
        return Windows(_midnights(stamps), stamps, f"Values are totals since 00 UTC{reason}; they were differenced.")
    origins = np.full_like(stamps, stamps.min())
    return Windows(origins, stamps, "Values are totals since the first time; they were differenced.")


def of_series(stack: Stack, source: Source, unit: Unit) -> Windows:
    """Windows of a gridded series."""
    fields, stamps = stack.files[0], stack.gather("stamps")
    origins, ends = stack.gather("origins"), stack.gather("ends")
    if source.accumulation in ("daily", "start"):
        return _running(stack, np.where(np.isnat(ends), stamps, ends), source.accumulation)
    if not np.isnat(origins).any() and not (source.stamp or source.interval):
        return Windows(origins, ends, "")

    gap = _spacing(stamps)
    if not source.accumulation and not unit.seconds and fields.maker != "imerg" and np.isnat(origins).all():
        within_days = runs_on(stack, _midnights(stamps), stamps, unit) if gap and gap < DAY else None
        # ERA5-Land's attributes are ERA5's to the letter. Its grid is the only hint.
        land = fields.maker == "ecmwf" and np.allclose(np.abs(np.diff(fields.lat)), 0.1, atol=2e-3)
        if within_days and land:
            return _running(stack, stamps, "daily", detected=True)
        if within_days or (land and within_days is None and not source.interval):
            raise InputError(
                f"{fields.file.name}: {fields.variable} may hold running totals, and the file does not say. "
                "State `accumulation`: daily (since 00 UTC, as in ERA5-Land), start (since the first time) "
                "or none."
            )
    return _amounts(fields, stamps, source, unit)


def in_utc(found: Windows, source: Source) -> Windows:
    """Times in gridded files are UTC, and days start at midnight, unless the user says otherwise."""
    if not (source.timezone or source.day_starts):
        return found
    zone, hour = time_zone(source.timezone or "UTC"), time_of_day(source.day_starts or "0")
    dated = (found.ends - found.origins >= DAY) & (found.origins == found.origins.astype("datetime64[D]"))
    origins, ends = (
        pd.DatetimeIndex(times + dated * np.timedelta64(hour, "s"))
        .tz_localize(zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")
        .tz_convert(None)
        .to_numpy("datetime64[s]")
        for times in (found.origins, found.ends)
    )
    return Windows(origins, ends, found.note)


def _previous(inits: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """The time before each in its run. For the first, one step back but not before the start."""
    origins = inits.copy()
    for init in np.unique(inits):
        here = inits == init
        times = np.unique(stamps[here])
        first = max(init, times[0] - (times[1] - times[0])) if len(times) > 1 else init
        origins[here] = np.r_[first, times][np.searchsorted(times, stamps[here])]
    return origins


def of_forecast(stack: Stack, inits: np.ndarray, source: Source, unit: Unit) -> Windows:
    """Windows of forecasts, whose stamps are valid times."""
    fields, stamps = stack.files[0], stack.gather("stamps")
    origins, ends = stack.gather("origins"), stack.gather("ends")
    from_start = Windows(inits, stamps, "Values are totals since the start of the run; they were differenced.")
    buckets = Windows(
        np.maximum(inits, _last_multiple(stamps, inits, _GFS_BUCKET)),
        stamps,
        "Values are totals that restart every 6 hours, as in GFS; they were differenced.",
    )
    if source.accumulation == "daily":
        return Windows(np.maximum(inits, _midnights(stamps)), stamps, "Totals since 00 UTC were differenced.")
    if source.accumulation == "start":
        return from_start
    if not np.isnat(origins).any():
        return Windows(origins, ends, "")
    if source.interval or source.stamp:
        return _amounts(fields, stamps, source.model_copy(update={"stamp": source.stamp or "end"}), unit)
    separate = Windows(_previous(inits, stamps), stamps, "Each value covers the time since the lead before it.")
    if source.accumulation == "none" or unit.seconds:
        return separate

    rising = runs_on(stack, inits, stamps, unit)
    if rising or (rising is None and fields.maker == "ecmwf"):
        return from_start
    in_buckets = runs_on(stack, buckets.origins, stamps, unit)
    if in_buckets or (in_buckets is None and fields.maker == "ncep"):
        return buckets
    if rising is None:
        raise InputError(
            f"{fields.file.name}: too little rain falls to tell whether {fields.variable} holds running "
            "totals. State `accumulation`: start (since the start of the run) or none."
        )
    return separate

"""The window that each field was summed over: from the user, else the file, else its maker's convention."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from primer_ray.config import Source
from primer_ray.config.section import duration
from primer_ray.config.source import time_of_day, time_zone
from primer_ray.data.intervals import DAY, HOUR, spell, usual
from primer_ray.errors import InputError
from primer_ray.readers.grids.cells import Axes
from primer_ray.readers.grids.fields import Fields, Stack
from primer_ray.readers.grids.trend import Trend, trend_at_restarts, trend_within
from primer_ray.readers.grids.units import Unit

_GFS_BUCKET = 6 * HOUR
_MONTH = np.timedelta64(28, "D")  # or more
_FEWEST_DAYS = 5  # in which a daily series that only rises is suspect


@dataclass(frozen=True)
class Windows:
    """The time over which each field was summed, and a note on how that is known.

    Running totals share an origin; an origin of NaT is unknown, and so is that field's own rain.
    """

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
    if fields.maker == "radar" or (fields.maker == "ecmwf" and length == HOUR):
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


def _running(stamps: np.ndarray, accumulation: str, unit: Unit, detected: bool = False) -> Windows:
    if accumulation == "daily":
        reason = " (they never fall within a day, as in ERA5-Land)" if detected else ""
        return Windows(_midnights(stamps), stamps, f"Values are totals since 00 UTC{reason}; they were differenced.")
    # The count may have begun before the file does, so the first total is only there to be subtracted.
    origins = np.full_like(stamps, stamps.min() - (0 if unit.seconds else 2) * np.ptp(stamps))
    return Windows(origins, stamps, "Values are running totals; they were differenced.")


def _tenths_of_a_degree(cells: Axes) -> bool:
    return np.allclose(np.abs(np.diff(cells.lat)), 0.1, atol=2e-3)


def _own_windows_hold(fields: Fields, stamps: np.ndarray, lengths: np.ndarray, source: Source, unit: Unit) -> bool:
    """Whether the windows that the files state are used. The user's word overrules them."""
    if fields.maker != "radar" or source.stamp:
        return not (source.stamp or source.interval)
    # A radar's rate stands for all the time until the next, however long its scan took.
    has_length = source.interval or (unit.seconds and _spacing(stamps))
    return not has_length or bool(usual(lengths) == _length(fields, stamps, source, unit))


def _check_overlap(fields: Fields, gap: np.timedelta64 | None, source: Source, unit: Unit) -> None:
    """Totals of 24 hours given every 6 would count each storm four times."""
    if fields.named_length and gap and fields.named_length > gap and not (source.interval or unit.seconds):
        raise InputError(
            f"{fields.file.name}: by its name, {fields.variable} covers {spell(fields.named_length)}, but it is given "
            f"every {spell(gap)}. State `interval: {spell(fields.named_length)}` to keep those that do not overlap, "
            f"or `interval: {spell(gap)}` if the name is out of date."
        )


def of_series(stack: Stack, source: Source, unit: Unit) -> Windows:
    """Windows of a gridded series."""
    fields, stamps = stack.files[0], stack.gather("stamps")
    origins, ends = stack.gather("origins"), stack.gather("ends")
    if source.accumulation in ("daily", "start"):
        return _running(np.where(np.isnat(ends), stamps, ends), source.accumulation, unit)
    if not np.isnat(origins).any() and _own_windows_hold(fields, stamps, ends - origins, source, unit):
        return Windows(origins, ends, "")

    gap = _spacing(stamps)
    _check_overlap(fields, gap, source, unit)
    may_run_on = not unit.seconds and fields.maker not in ("imerg", "radar") and np.isnat(origins).all()
    if may_run_on and not source.accumulation:
        since = _midnights(stamps) if gap and gap < DAY else np.full_like(stamps, stamps.min() - DAY)
        trend = trend_within(stack, since, stamps, unit)
        # ERA5-Land's attributes are ERA5's to the letter. Its grid is the only hint.
        land = fields.maker == "ecmwf" and isinstance(fields.cells, Axes) and _tenths_of_a_degree(fields.cells)
        if land and gap and gap < DAY and trend is Trend.RISES:
            return _running(stamps, "daily", unit, detected=True)
        untold = land and not source.interval and (trend is Trend.UNSEEN or not gap or gap >= DAY)
        # From month to month a wet season rises, and between two days a storm does.
        telling = gap and (gap < DAY or (gap < _MONTH and len(stamps) >= _FEWEST_DAYS))
        if untold or (telling and trend in (Trend.RISES, Trend.MOSTLY_RISES)):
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
    _check_overlap(fields, _spacing(stamps - inits), source, unit)
    if source.interval or source.stamp:
        return _amounts(fields, stamps, source.model_copy(update={"stamp": source.stamp or "end"}), unit)
    separate = Windows(_previous(inits, stamps), stamps, "Each value covers the time since the lead before it.")
    known_maker = fields.maker in ("ecmwf", "ncep") and not source.accumulation
    if _spacing(stamps - inits) is None and not (known_maker or unit.seconds):
        if (lead := stamps[0] - inits[0]) > DAY:
            raise InputError(
                f"{fields.file.name} has one lead time, {spell(lead)}, and no bounds. State what {fields.variable} "
                "covers: `interval`, such as 1d for the last day, or `accumulation: start` for the whole run."
            )
        return Windows(inits, stamps, "There is one lead time, and each value is taken to cover the run up to it.")
    if source.accumulation == "none" or unit.seconds:
        return separate

    trend = trend_within(stack, inits, stamps, unit)
    if trend is Trend.RISES or (trend is Trend.UNSEEN and fields.maker == "ecmwf"):
        return from_start
    in_buckets = trend_within(stack, buckets.origins, stamps, unit)
    if in_buckets is Trend.RISES or (in_buckets is Trend.UNSEEN and fields.maker == "ncep"):
        if trend is not Trend.MOSTLY_RISES or trend_at_restarts(stack, buckets.origins, stamps, unit) is Trend.VARIES:
            return buckets
    elif trend is Trend.VARIES and in_buckets is not Trend.MOSTLY_RISES:
        return separate
    cause = trend if trend is Trend.UNSEEN else Trend.MOSTLY_RISES
    raise InputError(
        f"{fields.file.name}: the values of {fields.variable} may be running totals, but {cause.value}. "
        "State `accumulation`: start (since the start of the run) or none."
    )

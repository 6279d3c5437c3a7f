"""The one check, after any reader, that what was read behaves like rain.

Rain has dry spells, does not only rise, and adds up to a total that some place on Earth has. How much the values
must show depends on what else is known: values that the file calls rain may be wet for ever, and units that it
states are believed. Each refusal names the key with which the user can overrule it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from primer_ray.config import Source
from primer_ray.data.intervals import DAY, HOUR, usual
from primer_ray.data.limits import world_record
from primer_ray.data.manifest import some_of
from primer_ray.errors import InputError
from primer_ray.readers.record import GaugeRecord, Record

# The sample is consecutive steps from the middle of the record. A grid's step may be a file to fetch and unpack.
_GAUGE_VALUES, _GRID_VALUES, _GRID_STEPS, _SITES = 2_000_000, 20_000_000, 96, 200
# With fewer steps than this, any shape can be weather.
_MIN_STEPS = 12
# The share of sites at which a symptom is the file's, and not that of a faulty gauge or two.
_WIDESPREAD = 0.25
# Less than any gauge resolves, in mm a day.
_DRY_MM = 0.05
# Packed grids store a dry step as some tiny amount, always the same.
_PACKING_MM = 0.005
_YEAR_DAYS = 365.25
# The wet days from which values hint at their units, and from which they show them.
_FEW_WET_DAYS, _MANY_WET_DAYS = 8, 20


@dataclass(frozen=True)
class _Series:
    """The readings of one site: their amounts in mm, and the bounds of their steps."""

    name: str
    mm: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    @property
    def days(self) -> float:
        return float((self.ends - self.starts).sum() / DAY)

    @property
    def is_daily_or_shorter(self) -> bool:
        return bool(usual(self.ends - self.starts) <= DAY + HOUR)

    def daily(self) -> np.ndarray:
        """The sum of each UTC day that has a reading."""
        return np.bincount(np.unique(self.starts.astype("datetime64[D]"), return_inverse=True)[1], self.mm)


def _sample(record: Record) -> list[_Series]:
    n_steps = len(record.starts)
    if isinstance(record, GaugeRecord):
        size = _GAUGE_VALUES // len(record.stations)
    else:
        size = min(_GRID_STEPS, _GRID_VALUES // record.read(0, 1).size) if n_steps >= _MIN_STEPS else 0
    if (size := min(size, n_steps)) < _MIN_STEPS:
        return []
    steps = slice((n_steps - size) // 2, (n_steps + size) // 2)
    values = record.read(steps.start, steps.stop).reshape(size, -1)
    sites = np.flatnonzero(np.isfinite(values).sum(axis=0) >= _MIN_STEPS)
    names = record.stations["station"].to_numpy() if isinstance(record, GaugeRecord) else None
    sample = []
    for site in sites[:: len(sites) // _SITES + 1]:
        known = np.isfinite(values[:, site])
        name = "" if names is None else names[site]
        mm = values[known, site].astype(float)
        sample.append(_Series(name, mm, record.starts[steps][known], record.ends[steps][known]))
    return sample


def _only_rises(series: _Series) -> bool:
    """Whether it is a running total. Rain falls back after about half of its wet steps; a total only at a reset."""
    before, change = series.mm[:-1], np.diff(series.mm)
    wet = (before > _PACKING_MM) & (series.ends[:-1] == series.starts[1:])
    rises, flats, falls = ((wet & which).sum() for which in (change > 0, change == 0, change < 0))
    # A storm that builds for hours has no flat stretch, and a stuck gauge no rises.
    if wet.sum() < _MIN_STEPS or rises < 3 or (not flats and rises < 2 * _MIN_STEPS):
        return False
    if falls <= 0.1 * wet.sum() and falls <= rises / 2:
        return True
    # A total of the day falls at one time of day; or at two, with summer time.
    clocks = np.unique(series.starts[1:][wet & (change < 0)].astype("datetime64[s]").astype(np.int64) % 86400)
    if falls >= 4 and len(clocks) <= 1 + (falls >= 20) and usual(series.ends - series.starts) < 8 * HOUR:
        return True
    # A weighing gauge's total trembles, and so falls often; but never far.
    span, below_peak = np.ptp(series.mm), np.maximum.accumulate(series.mm) - series.mm
    return bool(falls >= 2 * _MIN_STEPS and np.quantile(below_peak, 0.95) < span / 20 < np.median(series.mm) / 2)


def _is_another_quantity(series: _Series) -> bool:
    """Whether it goes below zero, or is never dry and moves as smoothly as a temperature or a river."""
    if (series.mm < 0).mean() > 0.1 and len(np.unique(series.mm[series.mm < 0])) > 5:  # codes are a few numbers
        return True
    amounts = series.daily() if series.is_daily_or_shorter else series.mm
    if len(amounts) < 2 * _MIN_STEPS or (amounts < _DRY_MM).mean() > 0.02 or np.ptp(series.mm) == 0:
        return False
    variation = amounts.std() / amounts.mean()
    if not series.is_daily_or_shorter:
        return bool(variation < 0.2)  # monthly rain varies by a third even where it has no seasons
    # On the wettest coasts, daily rain still varies by about its mean, and forgets the day before.
    return bool(variation < 0.5 or pd.Series(amounts).rank().autocorr() > 0.7)


def _is_beyond_any_climate(series: _Series) -> bool:
    """Whether its total is over the world record for so long a time, even with its few largest values cut down."""
    total = series.mm.clip(0, np.quantile(series.mm, 0.95)).sum()
    return bool(series.days >= 5 and total > world_record((series.ends - series.starts).sum()))


def _multiples_of(step: float, amounts: np.ndarray) -> bool:
    return bool(np.isclose(amounts / step, np.round(amounts / step), rtol=0, atol=0.01).mean() > 0.9)


def _look_like_inches(wet: np.ndarray, daily: np.ndarray) -> bool:
    """A desert has few wet days, not small ones; and gauges in mm do not resolve hundredths."""
    wet_days = daily[daily > 0]
    tips_of_a_hundredth = np.isclose(wet, 0.01, rtol=0.15).mean() > 0.2
    in_hundredths = (tips_of_a_hundredth or _multiples_of(0.01, wet)) and not _multiples_of(0.05, wet)
    may_be_drizzle = len(wet_days) < _MANY_WET_DAYS and len(wet_days) > 0.6 * len(daily)  # as models have it
    return bool(wet_days.max() < 15 and wet_days.mean() < 1 and in_hundredths and not may_be_drizzle)


def _look_like_tenths(wet: np.ndarray, wet_days: np.ndarray, days: float) -> bool:
    """Whole numbers that are too large, or that keep to the steps of a gauge: 0.2 mm, 0.5 mm or 0.01 inch."""
    if not _multiples_of(1, wet):
        return False
    distinct = np.unique(wet.round())
    in_steps = (np.round(np.round(distinct / step) * step + 1e-6) == distinct for step in (2, 5, 2.54))
    if len(distinct) >= 10 and any(fit.all() for fit in in_steps):  # by chance, once in a thousand
        return True
    # The few places with four metres a year, or 50 mm on an average wet day, seldom round to whole millimetres.
    very_wet_year = days >= 300 and wet_days.sum() / days * _YEAR_DAYS > 4000 and wet_days.mean() > 35
    return bool((very_wet_year and wet_days.max() > 250) or (wet_days.mean() > 50 and wet_days.max() > 150))


def _likelier_units(series: _Series) -> str | None:
    """The units that values taken as mm look most like, by their size and their last digit; None if too few."""
    wet, daily = series.mm[series.mm > 0], series.daily()
    wet_days = daily[daily > 0]
    if not series.is_daily_or_shorter or len(wet_days) < _FEW_WET_DAYS:
        return None
    if len(wet_days) >= _MANY_WET_DAYS and wet_days.max() < 0.5 and not _multiples_of(0.01, wet):
        return "m"
    if _look_like_inches(wet, daily):
        return "inch"
    return "0.1mm" if _look_like_tenths(wet, wet_days, series.days) else "mm"


def _require_millimetres(place: str, sample: list[_Series], notes: list[str]) -> None:
    """For values without units: refuse those that look like others, and say where they cannot show it."""
    guesses = list(filter(None, map(_likelier_units, sample)))
    units = max(guesses, key=guesses.count, default="mm")
    if units != "mm" and guesses.count(units) >= _WIDESPREAD * len(sample):
        raise InputError(
            f"{place} has no units, and its values look more like {units} than mm. Set `units` to {units} or mm."
        )
    wet = np.concatenate([series.mm[series.mm > 0] for series in sample])
    if wet.size and _multiples_of(1, wet):
        notes.append("The values are whole numbers, as tenths of a mm would be; if they are, set `units` to 0.1mm.")


def require_rain(record: Record, source: Source) -> None:
    """Refuse a record that does not behave like rain in mm. If only a few gauges do not, add a note.

    Args:
        record: What a reader returned. A sample of its steps is read.
        source: What the user stated, which is believed.

    Raises:
        InputError: Naming the symptom, and the key that corrects or confirms the reading.
    """
    if record.kind == "static" or not (sample := _sample(record)):
        return
    paths = [source.path] if isinstance(source.path, str) else source.path
    place = f"{some_of(paths)}: {record.variable}"

    def judge(odd: list[_Series], symptom: str, remedy: str) -> None:
        names = some_of(series.name for series in odd)
        if len(odd) >= _WIDESPREAD * len(sample):
            raise InputError(f"{place} {symptom}{f' at {names}' * (bool(names) and len(sample) > 1)}. {remedy}")
        if names:
            record.notes.append(f"The record {symptom} at {names}. Check these stations.")

    if not source.accumulation:
        judge(
            list(filter(_only_rises, sample)),
            "rises and seldom falls, as a running total does",
            "Set `accumulation` to start (a counter) or daily (reset each day); or to none, if each value is the "
            "rain of its own step.",
        )
    if source.units:
        return
    if not record.named_as_rain:
        judge(
            list(filter(_is_another_quantity, sample)),
            "does not behave like rain (which is often zero, and never below)",
            "Set `variable` to the column of rain; or, if these values are rain, say so by setting `units`.",
        )
    judge(
        list(filter(_is_beyond_any_climate, sample)),
        f"adds up, in {record.native_units}, to more rain than was ever measured in such a time",
        "Set its true `units`, `accumulation` if it is a running total, or `missing` if it holds codes.",
    )
    if record.units_assumed:
        _require_millimetres(place, sample, record.notes)

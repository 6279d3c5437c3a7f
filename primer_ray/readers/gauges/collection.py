"""Readings gathered from any number of files, in any order, into one record."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from primer_ray.config import Source
from primer_ray.config.source import time_zone
from primer_ray.data.intervals import spell, usual
from primer_ray.errors import InputError
from primer_ray.readers.gauges.record import SpooledRecord
from primer_ray.readers.gauges.spool import Spool
from primer_ray.readers.gauges.stations import COLUMNS, Register, read_stations
from primer_ray.readers.gauges.timeline import Timeline, key_of, stamp_of, timeline, to_utc
from primer_ray.readers.grids.units import Unit, parse_unit
from primer_ray.store.inputs import expand

# About a kilometre. Catalogues round coordinates differently from year to year.
_SAME_PLACE_DEGREES = 0.01
# NetCDF's default fill value is about 1e37, and others use 1e20.
_FILL = 1e20
_TIME_KEYS = ("stamp", "timezone", "day_starts", "interval")


def _is_code(value: float, depth: float) -> bool:
    """A fill value; or all nines, and either negative or a metre of rain: -99, 999.9, 99.99 inches."""
    digits = f"{abs(value):.7g}".replace(".", "")
    nines = set(digits) == {"9"} and (value <= -9 if value < 0 else len(digits) > 2 and value * depth >= 999)
    return nines or abs(value) > _FILL / 2


def _numeric(codes: Iterable[float | str]) -> np.ndarray:
    texts = pd.Series([str(code).replace(",", ".") for code in codes], dtype=object)
    return pd.to_numeric(texts, errors="coerce").dropna().to_numpy(np.float32)


class Collection:
    """Call `begin` for each file, then `station` and `add` for what it holds; then `record`, once."""

    def __init__(self, source: Source) -> None:
        lists = [read_stations(url, source.encoding) for url in expand(source.stations)] if source.stations else []
        self.register = Register(pd.concat(lists) if lists else None)
        self.notes: list[str] = []
        self.no_readings: Counter[str] = Counter()
        self._missing = _numeric(source.missing)
        self._spool = Spool()
        self._stamps = np.zeros(0, np.int64)
        self._positions: dict[str, int] = {}
        self._stations: list[list] = []
        self._repeated: set[tuple[int, int]] = set()
        self._files: list[tuple[str, Source, bool]] = []
        self._moved: set[str] = set()
        self._spacing: tuple[str, np.timedelta64] | None = None
        self._dated, self._closing = True, False

    def begin(self, name: str, settled: Source, zoned: bool) -> None:
        """Args:
        settled: The source, with all that this file says of itself.
        zoned: Its stamps will be given in UTC, whatever the source's time zone.
        """
        self._files.append((name, settled, zoned))
        self._unit = parse_unit(settled.units or "mm", name)
        if not settled.units:
            self.notes.append("No units are given, so values are taken as mm; set `units` if they are not.")
        first_name, first, first_zoned = self._files[0]
        differing = [key for key in _TIME_KEYS if getattr(first, key) != getattr(settled, key)]
        differing += ["timezone"] * (zoned != first_zoned)
        differing += ["units"] * (self._unit.seconds != parse_unit(first.units or "mm", first_name).seconds)
        if differing:
            raise InputError(f"{name} and {first_name} differ in `{differing[0]}`. Give each a source of its own.")

    def station(
        self, name: str, lat: float = math.nan, lon: float = math.nan, role: str = "", elevation: float = math.nan
    ) -> int:
        """The position of a station in the record. The user's list overrules what the file says of it."""
        if name not in self._positions:
            listed = self.register.look_up(name)
            if (listed or name) not in self._positions:
                self._positions[listed or name] = len(self._stations)
                self._stations.append([listed or name, math.nan, math.nan, "", math.nan])
            self._positions[name] = self._positions[listed or name]
        known = self._stations[self._positions[name]]
        if math.isnan(known[1] + known[2]):
            known[1:3] = lat, lon
        elif max(abs(lat - known[1]), abs(lon - known[2])) > _SAME_PLACE_DEGREES:
            self._moved.add(known[0])
        known[4] = elevation if math.isnan(known[4]) else known[4]
        # Whoever wrote `test` on any row meant the station to stay unseen.
        known[3] = role if role == "test" or not known[3] else known[3]
        return self._positions[name]

    def _second_time(self, keys: np.ndarray, stations: np.ndarray) -> np.ndarray:
        """Which readings are of the hour after the clocks went back: those whose stamp has come before."""
        _, settled, zoned = self._files[-1]
        again = np.zeros(len(keys), bool)
        zone = time_zone(settled.timezone or "UTC")
        if zoned or zone.utcoffset(None) is not None or self._dated:
            return again
        distinct = pd.unique(keys)
        twice = distinct[np.isnat(to_utc(stamp_of(distinct), zone, "NaT", "shift_forward"))]
        for cell in np.flatnonzero(np.isin(keys, twice)):
            again[cell] = (keys[cell], stations[cell]) in self._repeated
            self._repeated.add((keys[cell], stations[cell]))
        newest_first = np.sign(np.diff(distinct)).sum() < 0
        return np.isin(keys, twice) & ~again if newest_first else again

    def _require_one_spacing(self, stamps: np.ndarray) -> None:
        """Daily totals among hourly ones would pass for the rain of one hour."""
        gaps, name = np.diff(stamps), self._files[-1][0]
        if len(gaps) < 10 or (gaps == usual(gaps)).mean() < 0.95 or self._files[-1][1].interval:
            return
        other, spacing = self._spacing = self._spacing or (name, usual(gaps))
        if spacing != usual(gaps):
            raise InputError(
                f"{name} has times {spell(usual(gaps))} apart, after times {spell(spacing)} apart in "
                f"{other}. Give each interval a source of its own."
            )

    def _without_codes(self, values: np.ndarray) -> np.ndarray:
        values = values.clip(-_FILL, _FILL).astype(np.float32)
        odd = pd.unique(values[(values <= -9) | (values * self._unit.depth >= 999)])
        for code in {*self._missing, *(value for value in odd if _is_code(value, self._unit.depth))}:
            if count := int((values == code).sum()):
                self.no_readings[f"{code:g}"] += count
                values[values == code] = np.nan
        return values

    def add(self, seconds: np.ndarray, clocks: np.ndarray, stations: np.ndarray, values: np.ndarray) -> None:
        """Readings in the file's units, with what broadcasts to them.

        Args:
            seconds: The stamp of each, since 1970.
            clocks: The times of day, in seconds, as the file wrote them.
        """
        self._dated &= not clocks.any()
        self._closing |= bool((clocks == 86_400).any())
        keys, stations = (np.broadcast_to(array, values.shape).ravel() for array in (key_of(seconds), stations))
        again = self._second_time(keys, stations)
        keys = keys + again
        stamps = np.unique(pd.unique(np.r_[key_of(seconds).ravel(), keys[again]]))
        self._require_one_spacing(stamp_of(stamps))
        self._stamps = np.union1d(self._stamps, stamps)
        values = self._without_codes(values.ravel())
        present = ~np.isnan(values)
        self._spool.add(keys[present], stations[present], values[present] * np.float64(self._unit.depth))

    def _table_of_stations(self) -> pd.DataFrame:
        rows = []
        for station, lat, lon, role, elevation in self._stations:
            if listed := self.register.rows.get(station):
                lat, lon = (lat, lon) if math.isnan(listed.lat + listed.lon) else (listed.lat, listed.lon)
                role = listed.role or role
                elevation = elevation if math.isnan(listed.elevation) else listed.elevation
            rows.append((station, lat, lon, role, elevation))
        if moved := self._moved - self.register.rows.keys():
            self.notes.append(f"{len(moved):,} stations move, such as {min(moved)}; the first place is used.")
        if unused := [station for station in self.register.rows if station not in self._positions]:
            self.notes.append(f"{len(unused):,} listed stations have no readings, the first {unused[0]}.")
        return pd.DataFrame(rows, columns=COLUMNS)

    def record(self, variable: str) -> SpooledRecord:
        name, settled, zoned = self._files[0]
        name += f" (and {len(self._files) - 1:,} more)" * (len(self._files) > 1)
        self._spool.flush()
        if not len(self._spool.keys):
            raise InputError(f"{name} holds no reading of {variable}. Check the file, `variable` and `missing`.")
        if not settled.stamp and (self._closing or settled.accumulation in ("daily", "start")):
            settled = settled.model_copy(update={"stamp": "end"})
            why = "run to 24:00" if self._closing else "are of running totals"
            self.notes.append(f"The times {why}, so each is taken as the end of its interval.")
        every = timeline(name, self._stamps, settled, self._dated, zoned)
        held = np.isin(every.keys, self._spool.keys)
        if not held.any():
            raise InputError(f"{name} has readings only at times that are out of step. Check `interval`.")
        steps = Timeline(every.keys[held], every.starts[held], every.ends[held], every.notes)
        scale = Unit(1, self._unit.seconds).to_mm(steps.ends - steps.starts)
        record = SpooledRecord(self._spool, steps, self._table_of_stations(), scale, settled.accumulation)
        if self.no_readings:
            codes = ", ".join(f"{code} ({count:,})" for code, count in self.no_readings.most_common(8))
            self.notes.append(f"Read as no reading: {codes}.")
        record.variable, record.native_units = variable, settled.units or "mm"
        record.notes = list(dict.fromkeys([*self.notes, *steps.notes, *record.audit(name)]))
        return record

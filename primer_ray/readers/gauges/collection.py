"""Readings gathered from any number of files, in any order, into one record."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from primer_ray.config import Source
from primer_ray.config.source import time_zone
from primer_ray.data.intervals import spell, usual
from primer_ray.errors import InputError
from primer_ray.readers.gauges.dates import DAY_SECONDS
from primer_ray.readers.gauges.loggers import LoggerRecord
from primer_ray.readers.gauges.places import Site
from primer_ray.readers.gauges.record import SpooledRecord
from primer_ray.readers.gauges.spool import Spool
from primer_ray.readers.gauges.stations import Register, read_stations
from primer_ray.readers.gauges.timeline import LONE_STRAYS, Timeline, key_of, stamp_of, timeline, to_utc
from primer_ray.readers.grids.units import parse_unit
from primer_ray.readers.losses import Loss, require_small_loss
from primer_ray.readers.record import GaugeRecord
from primer_ray.store.inputs import expand

# About a kilometre. Catalogues round coordinates differently from year to year.
_SAME_PLACE_DEGREES = 0.01
# NetCDF's default fill value is about 1e37, and others use 1e20.
_FILL = 1e20
# Half of what a gauge resolves. Less than this below zero is left by packing or interpolation, and is no code.
_ROUNDING_MM = 0.05
_TIME_KEYS = ("stamp", "timezone", "day_starts", "interval")


def _is_code(value: float, depth: float) -> bool:
    """A fill value; or all nines, and either negative or a metre of rain: -99, 999.9, 99.99 inches."""
    digits = f"{abs(value):.7g}".replace(".", "")
    nines = set(digits) == {"9"} and (value <= -9 if value < 0 else len(digits) > 2 and value * depth >= 999)
    return nines or abs(value) > _FILL / 2


def _numeric(codes: Iterable[float | str]) -> np.ndarray:
    texts = pd.Series([str(code).replace(",", ".") for code in codes], dtype=object)
    return pd.to_numeric(texts, errors="coerce").dropna().to_numpy(np.float32)


def _joined_tips(keys: np.ndarray, stations: np.ndarray, mm: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows of a log that follow each other with one stamp are several tips, and not one written twice."""
    firsts = np.flatnonzero(np.r_[True, (np.diff(keys) != 0) | (np.diff(stations) != 0)])
    return keys[firsts], stations[firsts], np.add.reduceat(mm, firsts)


class Collection:
    """Gathers readings. Call `begin` for each file, `station` and `add` for what it holds, and at last `record`.

    Attributes:
        register: The user's list of stations.
        notes: What was assumed, for the record's own.
        no_readings: How often each code or mark for no reading was met.
        named_as_rain: Every file so far calls its values rain.
        uneven: The files are of a kind whose rows are known to come at uneven times.
    """

    def __init__(self, source: Source) -> None:
        urls = expand(source.stations) if source.stations else []
        lists = [read_stations(url, source.encoding, source.crs) for url in urls]
        self.register = Register(pd.concat(lists) if lists else None)
        self.notes: list[str] = []
        self.no_readings: Counter[str] = Counter()
        self.named_as_rain, self.uneven = True, False
        self._source = source
        self._missing = _numeric(source.missing)
        self._spool = Spool()
        self._stamps = np.zeros(0, np.int64)
        self._positions: dict[str, int] = {}
        self._sites: dict[str, Site] = {}
        self._repeated: set[tuple[int, int]] = set()
        self._files: list[tuple[str, Source, bool]] = []
        self._moved: set[str] = set()
        self._spacing: tuple[str, np.timedelta64] | None = None
        self._dated, self._closing = True, False
        self._n_flagged, self._flagged_mm = 0, 0.0

    def begin(self, name: str, settled: Source, zoned: bool) -> None:
        """Start on a file, which must keep time as the others do.

        Args:
            name: The file, for messages.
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

    def station(self, name: str, site: Site) -> int:
        """The position of a station in the record. What was first said of it holds."""
        station = self.register.look_up(name) or name
        known = self._sites.get(station, Site())
        if max(abs(site.lat - known.lat), abs(site.lon - known.lon)) > _SAME_PLACE_DEGREES:
            self._moved.add(station)
        # Whoever wrote `test` on any row meant the station to stay unseen.
        self._sites[station] = (known._replace(role="test") if site.role == "test" else known).completed_by(site)
        return self._positions.setdefault(station, len(self._positions))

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

    def _in_mm(self, values: np.ndarray) -> np.ndarray:
        """Without codes for no reading. A rate stays a rate."""
        values = values.clip(-_FILL, _FILL).astype(np.float32)
        odd = pd.unique(values[(values <= -9) | (values * self._unit.depth >= 999)])
        for code in {*self._missing, *(value for value in odd if _is_code(value, self._unit.depth))}:
            if count := int((values == code).sum()):
                self.no_readings[f"{code:g}"] += count
                values[values == code] = np.nan
        mm = values * np.float64(self._unit.depth)
        rounding = _ROUNDING_MM * min((self._unit.seconds or DAY_SECONDS) / 3600, 1)
        if (rounded := (mm < 0) & (mm > -rounding)).any():
            self.notes.append(f"Values less than {_ROUNDING_MM} mm below zero count as 0.")
            mm[rounded] = 0
        return mm

    def add(
        self,
        seconds: np.ndarray,
        clocks: np.ndarray,
        stations: np.ndarray,
        values: np.ndarray,
        flagged: np.ndarray | bool = False,
        blank: np.ndarray | bool = False,
    ) -> None:
        """Take readings in the file's units. All other arguments but `clocks` broadcast to `values`.

        Args:
            seconds: The stamp of each, since 1970.
            clocks: The times of day, in seconds, as the file wrote them.
            stations: As `station` numbered them.
            values: NaN for no reading.
            flagged: Which the provider calls wrong, or not of one interval.
            blank: Which are empty cells. In a log of tips these are dry, and a code for no reading is not.
        """
        is_log = self._source.absent == "dry"
        self._dated &= not clocks.any()
        self._closing |= bool((clocks == DAY_SECONDS).any())
        # A logger's clock may write 22:59:59 for the hour, but tips fall on any second.
        given = key_of(seconds if is_log else (seconds + 30) // 60 * 60)
        keys, stations, flagged, blank = (
            np.broadcast_to(array, values.shape).ravel() for array in (given, stations, flagged, blank)
        )
        again = self._second_time(keys, stations)
        keys = keys + again
        stamps = np.unique(pd.unique(np.r_[given.ravel(), keys[again]]))
        self._require_one_spacing(stamp_of(stamps))
        self._stamps = np.union1d(self._stamps, stamps)

        mm = self._in_mm(values.ravel())
        self._n_flagged += int((mm[flagged] >= 0).sum())
        self._flagged_mm += float(np.nansum(mm[flagged].clip(min=0)))
        mm[flagged] = np.nan
        kept = ~blank if is_log else ~np.isnan(mm)
        readings = keys[kept], stations[kept], mm[kept]
        are_tips = is_log and kept.any() and not self._dated and self._source.accumulation in (None, "none")
        self._spool.add(*(_joined_tips(*readings) if are_tips else readings))

    def _table_of_stations(self) -> pd.DataFrame:
        """The user's list overrules what the files say."""
        listed = self.register.sites
        if moved := self._moved - listed.keys():
            self.notes.append(f"{len(moved):,} stations move, such as {min(moved)}; the first place is used.")
        if unused := [station for station in listed if station not in self._positions]:
            self.notes.append(f"{len(unused):,} listed stations have no readings, the first {unused[0]}.")
        rows = [(station, *listed.get(station, Site()).completed_by(site)) for station, site in self._sites.items()]
        return pd.DataFrame(rows, columns=["station", *Site._fields])

    def _out_of_step(self, times: Timeline) -> Loss:
        strays = np.setdiff1d(self._spool.keys, times.keys)
        if len(strays) == len(self._spool.keys):
            raise InputError(f"{self._files[0][0]} has readings only at times that are out of step. Check `interval`.")
        if not len(strays):
            return Loss("", 0)
        values = np.concatenate([block["value"][np.isin(block["key"], strays)] for block in self._spool.blocks()])
        length = spell(usual(times.ends - times.starts))
        # A running total out of step loses no rain: the next one in step holds it.
        mm = 0.0 if self._source.accumulation in ("daily", "start") else float(values.clip(min=0).sum(dtype=float))
        return Loss(
            f"are out of step and overlap the others, the first at {stamp_of(strays[0])}",
            len(values),
            mm,
            f"Set `interval` to {length}, or longer, to sum the rows into steps." * (len(strays) > LONE_STRAYS),
        )

    def record(self, variable: str) -> GaugeRecord:
        """All that was added, as one record of the column or variable of this name."""
        name, settled, zoned = self._files[0]
        name += f" (and {len(self._files) - 1:,} more)" * (len(self._files) > 1)
        self._spool.flush()
        if not len(self._spool.keys):
            raise InputError(f"{name} holds no reading of {variable}. Check the file, `variable` and `missing`.")
        running = settled.accumulation in ("daily", "start")
        if not settled.stamp and (self._closing or running):
            settled = settled.model_copy(update={"stamp": "end"})
            why = "run to 24:00" if self._closing else "are of running totals"
            self.notes.append(f"The times {why}, so each is taken as the end of its interval.")
        times = timeline(name, self._stamps, settled, self._dated, zoned, self.uneven)
        strays = self._out_of_step(times)
        is_logger = running or times.sums_rows or settled.absent == "dry"
        if is_logger and self._unit.seconds:
            raise InputError(f"{name} holds rates, in {settled.units}, which cannot be summed. Correct `units`.")
        kind = LoggerRecord if is_logger else SpooledRecord
        record = kind(name, self._spool, times, self._table_of_stations(), settled)
        if isinstance(record, LoggerRecord) and times.sums_rows and not (self.uneven or settled.absent == "dry"):
            record.require_uneven_rows()
        notes, losses = record.audit()
        flagged = Loss("are flagged as wrong, or as not of one interval", self._n_flagged, self._flagged_mm)
        record.losses = [loss for loss in (flagged, strays, *losses) if loss.readings]
        require_small_loss(name, record.losses, record.total_mm, settled)

        if self.no_readings:
            codes = ", ".join(f"{code} ({count:,})" for code, count in self.no_readings.most_common(8))
            self.notes.append(f"Read as no reading: {codes}.")
        record.variable, record.native_units = variable, settled.units or "mm"
        record.named_as_rain = self.named_as_rain
        record.units_assumed = not any(file.units for _, file, _ in self._files)
        record.notes = list(dict.fromkeys([*self.notes, *times.notes, *notes, *map(str, record.losses)]))
        return record

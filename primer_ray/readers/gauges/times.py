"""Which columns say when, and the time of each cell."""

import contextlib
import datetime as dt
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from primer_ray.errors import InputError
from primer_ray.readers.gauges import vocabulary as names
from primer_ray.readers.gauges.dates import (
    DAY_SECONDS,
    ORDERS,
    THIS_YEAR,
    Stamp,
    full_year,
    midnight,
    month_number,
    read_clock,
    read_stamp,
    readings,
)
from primer_ray.readers.gauges.header import is_spelled_date, months_across
from primer_ray.readers.gauges.table import Block, Table, distinct
from primer_ray.readers.gauges.vocabulary import find, first

_PARTS = {
    "year": names.YEAR,
    "month": names.MONTH,
    "day": names.DAY,
    "day_of_year": names.DAY_OF_YEAR,
    "clock": names.CLOCK,
    "minute": names.MINUTE,
}


@dataclass(frozen=True)
class TimeColumns:
    """Where a table keeps its times.

    Attributes:
        parts: The column of `date`, or of `year`, `month` and `day`; and of `clock` and `minute`.
        related: Every column about time, used or not.
        dates_across: Columns that are named by their date.
        days_across: The day of the month of each column, where a row is a month.
        months_across: The month of each column, where a row is a year, or one day of each month of a year.
        year: The year of the whole table, where only its title gives it.
        end: The column that says when each row ends, where `date` says when it starts.
    """

    parts: dict[str, int] = field(default_factory=dict)
    related: frozenset[int] = frozenset()
    dates_across: tuple[int, ...] = ()
    days_across: dict[int, int] = field(default_factory=dict)
    months_across: dict[int, int] = field(default_factory=dict)
    year: int | None = None
    end: int | None = None

    @property
    def across(self) -> list[int]:
        """The columns of rain, if each is a time."""
        return list(self.dates_across or self.days_across or self.months_across)


class Times(NamedTuple):
    """Arrays that broadcast to (column, row): the parts of each `Stamp`, and whether there is such a day."""

    day: np.ndarray
    clock: np.ndarray
    offset: np.ndarray
    exists: np.ndarray


def _mostly(test: Callable[[str], object], texts: list[str]) -> bool:
    return sum(bool(test(text)) for text in texts[:20]) >= max(1, len(texts[:20]) / 2)


def _date_column(table: Table) -> int | None:
    dated = [i for i in find(table.keys, *names.DATE) if _mostly(readings, table.seen(i))]
    if not dated and not find(table.keys, names.YEAR):
        # Parquet from pandas has its index last.
        edges = [*range(len(table.keys))[:3], len(table.keys) - 1]
        dated = [i for i in edges if _mostly(is_spelled_date, table.seen(i))]
        # Under rows of coordinates, even 202001 is a date.
        dated = dated or [0] * bool(table.subheads and _mostly(readings, table.seen(0)))

    def merit(column: int) -> tuple[bool, ...]:
        key = table.keys[column]
        plain = bool(find([key], *names.DATE[:2], names.STARTS, names.ENDS))
        return (
            plain,
            any(":" in text for text in table.seen(column)),
            "utc" in key,
            bool(names.STARTS.fullmatch(key)),
        )

    return max(dated, key=merit, default=None)


def _numbered(table: Table, count: int) -> dict[int, int]:
    """The columns that are numbered from 1 to `count` under one prefix."""
    series: dict[str, dict[int, int]] = {}
    for column, key in enumerate(table.keys):
        if match := re.fullmatch(r"(\D*)(\d+)", key):
            series.setdefault(match[1], {})[column] = int(match[2])
    whole = {prefix: days for prefix, days in series.items() if sorted(days.values()) == list(range(1, count + 1))}
    # Flags may be numbered too.
    prefixes = [prefix.strip() for prefix in whole]
    return [*whole.values(), {}][first(prefixes, names.RAIN, names.VALUE) or 0]


def _with_months_across(table: Table, months: dict[int, int]) -> TimeColumns:
    found = {"year": first(table.keys, names.YEAR), "day": first(table.keys, names.DAY, names.DATE[0])}
    if found == {"year": None, "day": None}:  # a corner that is blank, or like `day/month`
        if _mostly(re.compile(r"(1[89]|20)\d\d(\.0+)?").fullmatch, table.seen(0)):
            found["year"] = 0
        elif table.seen(0)[:2] in (["1", "2"], ["01", "02"]):
            found["day"] = 0
    parts = {part: column for part, column in found.items() if column is not None}
    titled = {int(year) for title in table.titles for year in re.findall(r"(?<![\d.,])(?:1[89]|20)\d\d(?!\d)", title)}
    if "year" not in parts and (len(titled) != 1 or "day" not in parts):
        raise InputError(
            f"{table.name} has a column for each month, and does not say of which year. Add a column `year`."
        )
    order = list(months.values())
    if order[0] != 1 and all(later == month % 12 + 1 for month, later in itertools.pairwise(order)):
        raise InputError(
            f"{table.name}: its months start with {table.names[min(months)]}, so that a row spans two years. "
            "Write calendar years, from January."
        )
    year = None if "year" in parts else titled.pop()
    return TimeColumns(parts, frozenset(parts.values()), months_across=months, year=year)


def time_columns(table: Table, stated: str | None, has_station: bool) -> TimeColumns:
    """Find the times of a table.

    Args:
        table: The table.
        stated: The user's `time_column`.
        has_station: A column holds ids, so that other columns may be times and not stations.
    """
    found = {part: first(table.keys, pattern) for part, pattern in _PARTS.items()}
    date = table.column(stated, "time_column") if stated else _date_column(table)
    only_years = found["year"] is not None and found["month"] is None and found["day_of_year"] is None
    months = months_across(table.names) or (_numbered(table, 12) if only_years else {})
    if months and date is None:
        return _with_months_across(table, months)
    related = set(find(table.keys, *_PARTS.values(), *names.DATE[:2]))
    related |= {i for i in find(table.keys, names.DATE[2]) if _mostly(is_spelled_date, table.seen(i))}
    if date is not None:
        # KNMI calls the hour H, which elsewhere is as likely a station.
        hours = [i for i, key in enumerate(table.keys) if key == "h" and table.keys[date] == "yyyymmdd"]
        clocks = [i for i in find(table.keys, names.CLOCK) + hours if i != date and table.seen(i)]
        clock = next((i for i in clocks if not _mostly(is_spelled_date, table.seen(i))), None)
        found = {"date": date, "clock": clock, "minute": None if clock is None else found["minute"]}
        related |= {date, *hours}
    parts = {part: column for part, column in found.items() if column is not None}
    across = tuple(i for i, name in enumerate(table.names) if has_station and is_spelled_date(name))
    if len(across) > 1 and not stated:
        return TimeColumns(related=frozenset(related), dates_across=across)
    if "date" not in parts and not ("year" in parts and parts.keys() & {"month", "day_of_year"}):
        hint = "; or, if each column is a month, give all twelve" * ("year" in parts)
        raise InputError(f"{table.name}: no column holds dates, among {table.listing()}. Set `time_column`{hint}.")
    monthly = has_station if "date" in parts else not parts.keys() & {"day", "day_of_year"}
    starts, ends = ([i for i in related if edge.fullmatch(table.keys[i])] for edge in (names.STARTS, names.ENDS))
    end = ends[0] if starts == [date] and len(ends) == 1 and "clock" not in parts else None
    return TimeColumns(parts, frozenset(related), days_across=_numbered(table, 31) if monthly else {}, end=end)


def _date_texts(table: Table, columns: TimeColumns, part: str = "date") -> Iterator[str]:
    yield from (table.names[column] for column in columns.dates_across)
    if part in columns.parts:
        column = columns.parts[part]
        yield from table.seen(column)
        for block in table.blocks([column], []):
            yield from distinct(block.keys[column])[0]


def settle_order(tables: Iterable[tuple[Table, TimeColumns]]) -> str:
    """The order of day, month and year, from as many dates as it takes to rule out the others."""
    possible, doubt = set(ORDERS), None
    for table, columns in tables:
        for text in _date_texts(table, columns):
            meanings = readings(text)
            if meanings and not re.match(r"\d\d?[-/. ]+\d\d?[-/. ]", text):
                break  # this table's dates say which part is which
            possible = possible & meanings.keys() or possible
            if len(possible) == 1:
                return possible.pop()
            if doubt is None and len({meanings.get(order) for order in possible}) > 1:
                doubt = f"{table.name}: day and month are ambiguous in {text!r}, and no other date settles it."
    if doubt:
        raise InputError(f"{doubt} Set `date_order` to {' or '.join(sorted(possible))}.")
    return min(possible)


def whole_number(text: str) -> int:
    """A year, a day or the like, which a spreadsheet may have written as 7.0."""
    if not re.fullmatch(r"\d{1,4}(\.0+)?", text):
        raise ValueError(f"{text[:40]!r} is not a whole number. Correct it, or remove the row.")
    return int(float(text))


def _arrays(stamps: list[Stamp], codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    day, clock, offset = zip(*stamps, strict=True)
    return np.array(day)[codes], np.array(clock)[codes], np.array(offset, float)[codes]


def _month_starts(days: np.ndarray) -> np.ndarray:
    return days.astype("datetime64[s]").astype("datetime64[M]")


def _short_years(table: Table, columns: TimeColumns, order: str) -> set[int]:
    """The years that the table writes with two digits. Only a table that starts with such is read to its end."""

    def short(text: str) -> int | None:
        with contextlib.suppress(ValueError):
            if "year" in columns.parts:
                return year if (year := whole_number(text)) < 100 else None
            year = np.datetime64(read_stamp(text, order).day, "s").astype(object).year
            is_count_of_days = re.fullmatch(r"\d{5}([.,]\d+)?", text)
            return None if str(year) in text or is_count_of_days else year % 100
        return None

    texts = _date_texts(table, columns, "year" if "year" in columns.parts else "date")
    if short(opening := next(texts, "")) is None:
        return set()
    return {year for text in {opening, *texts} if (year := short(text)) is not None}


def _latest_year(short_years: set[int]) -> int:
    """This year; unless the years run on past it, as 20 to 45 do, and so are all of the century before."""
    latest = THIS_YEAR
    if (latest + 1) % 100 in short_years and len(short_years) < 100:
        while latest % 100 in short_years:
            latest -= 1
    return latest


class Calendar:
    """Reads the times of one table, block by block.

    Args:
        table: The table.
        columns: Where it keeps its times.
        order: Of day, month and year, where a date leaves it open.
        start: The user's `start`, from whose year those of two digits count.
    """

    def __init__(self, table: Table, columns: TimeColumns, order: str, start: dt.date | None) -> None:
        self._table, self._columns, self._order = table, columns, order
        self._packed: bool | None = None
        self._year_above = columns.year
        short = _short_years(table, columns, order)
        self._latest = start.year + 99 if start else _latest_year(short)
        years = sorted(full_year(year, self._latest) for year in short)
        self.notes = []
        if years and not start:
            self.notes.append(
                f"Years of two digits are taken as {years[0]} to {years[-1]}; if they are not, set `start` to the "
                "first date."
            )

    def _numbers(self, block: Block, part: str) -> np.ndarray:
        if part not in self._columns.parts:
            return np.ones(len(block.lines), int)
        read = month_number if part == "month" else whole_number
        numbers, codes = self._table.parse(block, self._columns.parts[part], read)
        return np.array(numbers)[codes]

    def _years(self, block: Block) -> np.ndarray:
        """With months across, a blank is the year above: a workbook's merged cell has it in its first row only."""
        if "year" not in self._columns.parts:
            return np.full(len(block.lines), self._columns.year)

        def read(text: str) -> float:
            return full_year(whole_number(text), self._latest) if text or not self._columns.months_across else np.nan

        numbers, codes = self._table.parse(block, self._columns.parts["year"], read)
        years = pd.Series(np.array(numbers, float)[codes]).ffill().fillna(self._year_above or 0).to_numpy(int)
        self._year_above = years[-1]
        return years

    def _midnights(self, block: Block, year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
        _, rows, codes = np.unique((year * 10_000 + month) * 10_000 + day, return_index=True, return_inverse=True)
        days = []
        for row in rows:
            try:
                days.append(midnight(year[row], month[row], day[row]))
            except ValueError as error:
                cause = f"year {year[row]}, month {month[row]}, day {day[row]} is not a date. Correct the row."
                raise self._table.fault(block.lines[row], next(iter(self._columns.parts.values())), cause) from error
        return np.array(days)[codes]

    def _assembled(self, block: Block) -> np.ndarray:
        month, day, later = self._numbers(block, "month"), self._numbers(block, "day"), 0
        if "day" not in self._columns.parts and "day_of_year" in self._columns.parts:
            month, later = np.ones_like(month), self._numbers(block, "day_of_year") - 1
        return self._midnights(block, self._years(block), month, day) + later * DAY_SECONDS

    def _clocks(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        column = self._columns.parts["clock"]
        if self._packed is None:
            self._packed = any(re.match(r"\d{3}", text) for text in distinct(block.keys[column])[0])
        _, clock, offset = _arrays(*self._table.parse(block, column, lambda text: read_clock(text, bool(self._packed))))
        if "minute" in self._columns.parts:
            clock = np.where(clock % 3600, clock, clock + 60 * self._numbers(block, "minute"))
        return clock, offset

    def lengths(self, block: Block) -> np.ndarray:
        """The seconds from each row's start to its end, in a table that gives both; NaN where the end is no date."""

        def read(text: str) -> float:
            with contextlib.suppress(ValueError):
                stamp = read_stamp(text, self._order, self._latest)
                return stamp.day + stamp.clock - (stamp.offset or 0)
            return np.nan

        assert self._columns.end is not None
        edges = (self._table.parse(block, column, read) for column in (self._columns.parts["date"], self._columns.end))
        starts, ends = (np.array(seconds, float)[codes] for seconds, codes in edges)
        return ends - starts

    def read(self, block: Block) -> Times:
        """The time of each cell of rain in a block."""
        table, columns, everywhere = self._table, self._columns, np.ones((1, 1), bool)
        if columns.dates_across:
            try:
                stamps = [read_stamp(table.names[column], self._order, self._latest) for column in block.columns]
            except ValueError as error:
                raise InputError(f"{table.name}, header: {error}") from error
            return Times(*_arrays(stamps, np.arange(len(stamps))[:, None]), everywhere)
        if "date" in columns.parts:
            day, clock, offset = _arrays(
                *table.parse(block, columns.parts["date"], lambda text: read_stamp(text, self._order, self._latest))
            )
        else:
            day = self._assembled(block)
            clock, offset = np.zeros_like(day), np.full(len(day), np.nan)
        if "clock" in columns.parts:
            beside, its_offset = self._clocks(block)
            clock, offset = np.where(clock > 0, clock, beside), np.fmax(offset, its_offset)
        elif "minute" in columns.parts:  # of the day
            clock = 60 * self._numbers(block, "minute")
        if columns.days_across:
            months, later = _month_starts(day), np.array([[columns.days_across[i] - 1] for i in block.columns])
        elif columns.months_across:  # `day` is so far in January, which has every day that a month can have
            months = _month_starts(day) + np.array([[columns.months_across[i] - 1] for i in block.columns])
            later = self._numbers(block, "day") - 1
        else:
            return Times(day, clock, offset, everywhere)
        day = months.astype("datetime64[s]").astype(np.int64) + later * DAY_SECONDS
        return Times(day, clock, offset, _month_starts(day) == months)

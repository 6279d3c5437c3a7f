"""What a user can state about one source. Each key is also a flag of `primer inspect`."""

import datetime as dt
import re
import zoneinfo
from typing import Any, Literal

from pydantic import Field, ValidationInfo, field_validator

from primer_ray.config.section import Moment, Section, duration


def time_zone(text: str) -> dt.tzinfo:
    """Read `UTC`, `UTC-9`, `+05:30` or `Asia/Taipei`."""
    plain = text.upper().replace(" ", "").replace("−", "-")
    if plain in ("UTC", "GMT", "Z"):
        return dt.UTC
    if match := re.fullmatch(r"(?:UTC|GMT)?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", plain):
        return dt.timezone(int(match[1] + "1") * dt.timedelta(hours=int(match[2]), minutes=int(match[3] or 0)))
    try:
        return zoneinfo.ZoneInfo(text.strip())
    except (KeyError, ValueError, OSError) as error:
        raise ValueError(f"{text!r} is not a time zone; write it like UTC, UTC-9 or Asia/Taipei") from error


def time_of_day(text: str) -> dt.timedelta:
    """Read `09:00` or `9`."""
    match = re.fullmatch(r"([01]?\d|2[0-3])(?::?([0-5]\d)(?::00)?)?", text.strip())
    if not match:
        raise ValueError(f"{text!r} is not a time of day; write it like 09:00")
    return dt.timedelta(hours=int(match[1]), minutes=int(match[2] or 0))


def flag_codes(text: str) -> tuple[str, list[str]]:
    """Read `quality=3,9` as a column and its codes."""
    column, _, codes = text.partition("=")
    if not column.strip() or not codes.strip():
        raise ValueError(f"{text!r} is not a column and its codes; write it like quality=3,9")
    return column.strip(), [code.strip() for code in codes.split(",")]


def _text_encoding(text: str) -> None:
    try:
        "a".encode(text)
    except (LookupError, ValueError) as error:
        raise ValueError(f"{text!r} is not an encoding; write it like utf-8, cp1252 or gbk") from error


class MinGauges(Section):
    """Gauges that a cell of a gauge analysis needs, to train and to test."""

    train: int = Field(default=1, ge=1)
    test: int = Field(default=4, ge=1)


class Source(Section):
    """One source of a config: where its files are, and what they leave unsaid.

    A key left out is read from the file; where the file is silent too, reading stops and asks for it.
    """

    path: str | list[str] = Field(description="a file, a glob, a Zarr store or an fsspec URL; or a list")
    stations: str | None = Field(default=None, description="table of station, lat, lon and, if wanted, role")
    variable: str | None = Field(default=None, description="the variable or column that holds rain")
    units: str | None = Field(default=None, description="mm, m, inch, 0.1mm, mm/h, m/day, ...")
    accumulation: Literal["none", "daily", "start"] | None = Field(
        default=None, description="values are running totals: reset each day (daily) or never (start)"
    )
    interval: str | None = Field(
        default=None, description="time that one value covers, or to sum uneven rows into: 1h, 1d, month"
    )
    stamp: Literal["start", "middle", "end"] | None = Field(
        default=None, description="where in its interval a time stamp lies"
    )
    timezone: str | None = Field(default=None, description="of the stamps: UTC, UTC-9, Asia/Taipei")
    day_starts: str | None = Field(default=None, description="local time at which a rain day starts: 09:00")
    start: Moment | None = Field(default=None, description="time of the first band or step, if the file has none")
    absent: Literal["dry", "missing"] | None = Field(
        default=None, description="what a step with no row is: dry in a log of tips"
    )
    flagged: str | None = Field(default=None, description="a column, and its codes for a bad reading: quality=3,9")
    max_loss: float | None = Field(
        default=None, ge=0, le=1, description="share of the rain that may be dropped as out of step or in gaps: 0.01"
    )
    missing: list[float | str] = Field(default=[], description="codes that mean no reading")
    kind: Literal["grid", "forecast", "gauges", "static"] | None = Field(default=None, description="what it holds")
    crs: str | None = Field(default=None, description="projection of coordinates that are not degrees: EPSG:32633")
    steps: str | None = Field(default=None, description="lead times of a forecast to keep, in hours: 3-120")
    train: bool = Field(default=False, description="past runs of a forecast train the model")
    count: str | None = Field(default=None, description="variable with the number of gauges in each cell")
    min_gauges: MinGauges = Field(default=MinGauges(), description="gauges a cell needs, to train and to test")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(default=None, description="how to read 01/02/2020")
    decimal: Literal["point", "comma"] | None = Field(default=None, description="how to read 1,234 and 1.234")
    encoding: str | None = Field(default=None, description="of a text table: utf-8, cp1252, gbk, ...")
    sheet: str | None = Field(default=None, description="the sheet of a workbook to read")
    time_column: str | None = Field(default=None, description="the column of a table that holds the date")
    station_column: str | None = Field(default=None, description="the column of a table that holds the station")

    @field_validator("missing", mode="before")
    @classmethod
    def _list_one_code(cls, given: Any) -> Any:
        return given if isinstance(given, list | tuple) else [given]

    @field_validator("timezone", "day_starts", "encoding", "interval", "flagged")
    @classmethod
    def _check_spelling(cls, text: str | None, about: ValidationInfo) -> str | None:
        readers = {"timezone": time_zone, "day_starts": time_of_day, "encoding": _text_encoding, "flagged": flag_codes}
        if text is not None and (about.field_name, text) != ("interval", "month"):
            readers.get(str(about.field_name), duration)(text)
        return text

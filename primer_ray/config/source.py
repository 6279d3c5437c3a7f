"""What a user can state about one source. Each key is also a flag of `primer inspect`."""

from typing import Literal

from pydantic import Field

from primer_ray.config.section import Section


class MinGauges(Section):
    """Gauges that a cell of a gauge analysis needs, to train and to test."""

    train: int = Field(1, ge=1)
    test: int = Field(4, ge=1)


class Source(Section):
    """A key left out is read from the file; where the file is silent too, reading stops and asks for it."""

    path: str | list[str] = Field(description="a file, a glob, a Zarr store or an fsspec URL; or a list")
    stations: str | None = Field(None, description="table of station, lat, lon and, if wanted, role")
    variable: str | None = Field(None, description="the variable or column that holds rain")
    units: str | None = Field(None, description="mm, m, inch, 0.1mm, mm/h, m/day, ...")
    accumulation: Literal["none", "daily", "start"] | None = Field(
        None, description="values are running totals: since 00 UTC (daily) or since the start"
    )
    interval: str | None = Field(None, description="time that one value covers: 30min, 1h, 1d, month")
    stamp: Literal["start", "middle", "end"] | None = Field(
        None, description="where in its interval a time stamp lies"
    )
    timezone: str | None = Field(None, description="of the stamps: UTC, UTC-9, Asia/Taipei")
    day_starts: str | None = Field(None, description="local time at which a rain day starts: 09:00")
    missing: list[float | str] = Field([], description="codes that mean no reading")
    kind: Literal["grid", "forecast", "gauges"] | None = Field(None, description="what the file holds")
    steps: str | None = Field(None, description="lead times of a forecast to keep, in hours: 3-120")
    count: str | None = Field(None, description="variable with the number of gauges in each cell")
    min_gauges: MinGauges = Field(MinGauges(), description="gauges a cell needs, to train and to test")

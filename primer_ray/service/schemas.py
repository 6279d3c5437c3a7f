"""What a request may hold, within which limits, and what comes back."""

import datetime as dt
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, Field, field_validator, model_validator

from primer_ray.config.section import Moment, Name, Section

MAX_BODY_BYTES = 64_000_000
MAX_MEMBERS = 200
MAX_GAUGES = 100_000
MAX_LEVELS = 20
# Members × steps × cells of one ensemble: 200 MB of float32.
MAX_ENSEMBLE_VALUES = 50_000_000
# Maps × steps × cells of one JSON answer, which as Python floats take eight times the room.
MAX_SUMMARY_VALUES = 10_000_000
# Values in an uploaded file once it is unpacked.
MAX_UPLOAD_VALUES = 200_000_000
# The world record for a day is under 2000 mm; what lies above this is a code for "missing".
MAX_RAIN_MM = 5000

JSON = "application/json"
NETCDF = "application/x-netcdf"


def _listed(given: Any) -> Any:
    """Forms and query strings write a list as text with commas."""
    return [part for part in given.split(",") if part.strip()] if isinstance(given, str) else given


Rain = Annotated[float, Field(ge=0, le=MAX_RAIN_MM, strict=True)]
Latitude = Annotated[float, Field(ge=-90, le=90, strict=True)]
Longitude = Annotated[float, Field(ge=-360, le=360, strict=True)]
Probability = Annotated[float, Field(ge=0, le=1)]
Threshold = Annotated[float, Field(ge=0, le=MAX_RAIN_MM)]


class Options(Section):
    members: int = Field(50, ge=1, le=MAX_MEMBERS)
    seed: int = Field(0, ge=0, lt=2**32)
    method: Literal["auto", "conditional", "sdedit"] = "auto"
    quantiles: Annotated[list[Probability], Field(max_length=MAX_LEVELS), BeforeValidator(_listed)] = Field(
        [0.1, 0.5, 0.9], description="between 0 and 1"
    )
    thresholds: Annotated[list[Threshold], Field(max_length=MAX_LEVELS), BeforeValidator(_listed)] = Field(
        [1.0, 10.0], description="mm per interval"
    )
    format: Literal["json", "netcdf"] = Field("json", description="summary maps, or all members")


class Background(Section):
    """Rain on any grid of cell centres."""

    lat: list[Latitude] = Field(min_length=2, fail_fast=True)
    lon: list[Longitude] = Field(min_length=2, fail_fast=True)
    values: list[Annotated[list[Rain | None], Field(fail_fast=True)]] = Field(
        fail_fast=True, description="mm per interval: a row for each lat; null where missing"
    )
    source: Name | None = Field(None, description="the model's name for this product, if it trained on it")

    @field_validator("lat", "lon")
    @classmethod
    def _check_order(cls, axis: list[float]) -> list[float]:
        steps = np.diff(np.unwrap(axis, period=360))
        if not ((steps > 0).all() or (steps < 0).all()):
            raise ValueError("give cell centres in rising or falling order, each once")
        return axis

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if len(self.values) != len(self.lat) or any(len(row) != len(self.lon) for row in self.values):
            raise ValueError(f"values needs {len(self.lat)} rows, one for each lat, of {len(self.lon)} numbers each")
        return self


class Gauge(Section):
    lat: Latitude
    lon: Longitude
    value: Rain | None = Field(description="mm per interval; null if the gauge did not report")


class Evidence(Options):
    """One interval's background, gauges, or both."""

    time: Moment = Field(description="start of the interval; UTC unless it has an offset")
    background: Background | None = None
    gauges: list[Gauge] = Field([], max_length=MAX_GAUGES, fail_fast=True)

    @field_validator("time", mode="wrap")
    @classmethod
    def _check_year(cls, given: Any, parse: Any) -> dt.date:
        try:
            moment: dt.date = parse(given)
        except OverflowError:
            moment = dt.date.max
        if not 1800 <= moment.year <= 2200:
            raise ValueError("give a time between the years 1800 and 2200")
        return moment

    @model_validator(mode="after")
    def _check_evidence(self) -> Self:
        if self.background is None and not self.gauges:
            raise ValueError("background: give a background, gauges, or both")
        return self


class Reading(Section):
    """The keys of a source that say how to read a file. None of them can name a path."""

    variable: str | None = Field(None, max_length=200)
    units: str | None = Field(None, max_length=50)
    accumulation: Literal["none", "daily", "start"] | None = None
    interval: str | None = Field(None, max_length=50)
    stamp: Literal["start", "middle", "end"] | None = None
    steps: str | None = Field(None, max_length=50, description="lead times to keep, in hours: 3-120")


class UploadOptions(Options, Reading):
    source: Name | None = Field(None, description="the model's name for this product, if it has one")


@dataclass(frozen=True)
class Upload:
    content: bytes
    options: UploadOptions


Question = Evidence | Upload


class Summary(BaseModel):
    """Each map is nested lists along `dims`, with null in cells that no source covers."""

    dims: list[str]
    lat: list[float]
    lon: list[float]
    time: str | list[str] | None = Field(None, description="start of the interval, UTC")
    init_time: list[str] | None = Field(None, description="start of each forecast, UTC")
    lead_time: list[float] | None = Field(None, description="hours from the start to the interval's end")
    interval: str
    units: Literal["mm"]
    members: int
    seed: int
    mean: list[Any]
    spread: list[Any] = Field(description="standard deviation of the members; null for one member")
    quantiles: dict[str, list[Any]]
    exceedance: dict[str, list[Any]] = Field(description="share of members above each threshold")
    notes: list[str] = Field(description="what was assumed or left out")


class Refusal(BaseModel):
    detail: str = Field(description="the field at fault, the cause and the remedy")


@dataclass(frozen=True)
class Reply:
    content: bytes
    media_type: str = JSON
    status: int = 200

"""What a request may hold, within which limits, and what comes back."""

import csv
import datetime as dt
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, Field, TypeAdapter, WrapValidator, field_validator, model_validator
from pydantic_core import from_json

from primer_ray.config.section import Moment, Name, Section

# These bound the memory and the time that one caller can take from the others.
MAX_BODY_BYTES = 64_000_000
MAX_MEMBERS = 200
MAX_GAUGES = 100_000
MAX_POINTS = 1000
MAX_POINTS_TEXT = 1_000_000
MAX_BACKGROUNDS = 8
MAX_LEVELS = 20
MAX_LEAD_HOURS = 10_000
# Lead times × members × the domain's cells, of all the forecasts in one JSON body: 200 MB of float32.
MAX_FORECAST_VALUES = 50_000_000
# Members × steps × (cells + points) of one ensemble: 200 MB of float32.
MAX_ENSEMBLE_VALUES = 50_000_000
# Maps × steps × (cells + points) of one JSON answer, which as Python floats take eight times the room.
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


def _point_rows(given: Any) -> Any:
    """Forms and query strings write points as text: a JSON list, or CSV with a header."""
    if not isinstance(given, str):
        return given
    if len(given) > MAX_POINTS_TEXT:
        raise ValueError(f"over the limit of {MAX_POINTS_TEXT:,} characters; send fewer points")
    if given.lstrip().startswith("["):
        return from_json(given)
    try:
        header, *rows = [row for row in csv.reader(given.splitlines(), skipinitialspace=True) if row]
        points = [
            {key: text if key == "station" else float(text) for key, text in zip(header, row, strict=True) if text}
            for row in rows
        ]
    except (ValueError, csv.Error):
        points = []
    if not points:
        raise ValueError("give a JSON list, or CSV with the header station,lat,lon and a point in each row")
    return points


def _checked_year(given: Any, parse: Any) -> dt.date:
    try:
        moment: dt.date = parse(given)
    except OverflowError:
        moment = dt.date.max
    if not 1800 <= moment.year <= 2200:
        raise ValueError("give a time between the years 1800 and 2200")
    return moment


Time = Annotated[Moment, WrapValidator(_checked_year)]
Rain = Annotated[float, Field(ge=0, le=MAX_RAIN_MM, strict=True)]
Latitude = Annotated[float, Field(ge=-90, le=90, strict=True)]
Longitude = Annotated[float, Field(ge=-360, le=360, strict=True)]
# In metres, from below the Dead Sea to above Everest; what lies beyond is a code for "missing".
Elevation = Annotated[float, Field(ge=-500, le=9000, strict=True)]
Rows = Annotated[list[Annotated[list[Rain | None], Field(fail_fast=True)]], Field(fail_fast=True)]
LeadHours = Annotated[float, Field(gt=0, le=MAX_LEAD_HOURS, strict=True)]
Probability = Annotated[float, Field(ge=0, le=1)]
Threshold = Annotated[float, Field(ge=0, le=MAX_RAIN_MM)]


class Point(Section):
    """A place at whose exact position rain is wanted."""

    station: str | None = Field(
        None, pattern=r"^[^\x00-\x1f]{1,100}$", coerce_numbers_to_str=True, description="its name; else its number"
    )
    lat: Latitude
    lon: Longitude
    elevation: Elevation | None = Field(None, description="metres")


class Options(Section):
    """What to draw, and in which form to answer."""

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
    points: Annotated[list[Point], Field(max_length=MAX_POINTS, fail_fast=True), BeforeValidator(_point_rows)] = Field(
        [], description="in a form or a query string: this list as JSON, or CSV with a header"
    )

    @field_validator("points")
    @classmethod
    def _name_points(cls, points: list[Point]) -> list[Point]:
        named = [one.model_copy(update={"station": one.station or str(number)}) for number, one in enumerate(points, 1)]
        if repeated := [name for name, count in Counter(one.station for one in named).items() if count > 1]:
            raise ValueError(f"several are named {repeated[0]!r}; give each a `station` of its own")
        return named


class Product(Section):
    """What backgrounds and forecasts share: any grid of cell centres, and a name."""

    lat: list[Latitude] = Field(min_length=2, fail_fast=True)
    lon: list[Longitude] = Field(min_length=2, fail_fast=True)
    source: Name | None = Field(None, description="the model's name for this product, if it trained on it")

    @field_validator("lat", "lon")
    @classmethod
    def _check_order(cls, axis: list[float]) -> list[float]:
        steps = np.diff(np.unwrap(axis, period=360))
        if not ((steps > 0).all() or (steps < 0).all()):
            raise ValueError("give cell centres in rising or falling order, each once")
        return axis

    def _require_grid(self, fields: Iterable[Rows]) -> None:
        if any(len(rows) != len(self.lat) or any(len(row) != len(self.lon) for row in rows) for rows in fields):
            raise ValueError(f"values needs {len(self.lat)} rows, one for each lat, of {len(self.lon)} numbers each")


class Background(Product):
    """Rain in one interval."""

    values: Rows = Field(description="mm per interval: a row for each lat; null where missing")

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        self._require_grid([self.values])
        return self


class Forecast(Product):
    """The members of one model's run. A deterministic run has one."""

    lead_time: list[LeadHours] = Field(
        min_length=1, fail_fast=True, description="hours from the start to each interval's end"
    )
    values: list[Annotated[list[Rows], Field(min_length=1, max_length=MAX_MEMBERS, fail_fast=True)]] = Field(
        fail_fast=True, description="mm per interval, along (lead_time, member, lat, lon); null where missing"
    )

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if (np.diff(self.lead_time) <= 0).any():
            raise ValueError("give lead_time in rising order, each once")
        if len(self.values) != len(self.lead_time) or len(set(map(len, self.values))) > 1:
            raise ValueError(f"values needs {len(self.lead_time)} lists, one for each lead_time, of the same members")
        self._require_grid(rows for members in self.values for rows in members)
        return self


_ProductT = TypeVar("_ProductT", bound=Product)
_SEVERAL = Field(min_length=1, max_length=MAX_BACKGROUNDS, fail_fast=True)
_SEVERAL_BACKGROUNDS: TypeAdapter[list[Background]] = TypeAdapter(Annotated[list[Background], _SEVERAL])
_SEVERAL_FORECASTS: TypeAdapter[list[Forecast]] = TypeAdapter(Annotated[list[Forecast], _SEVERAL])


def _one_or_several(
    given: Any, kind: type[_ProductT], listed: TypeAdapter[list[_ProductT]]
) -> _ProductT | list[_ProductT]:
    """Left to pydantic, a fault would be reported once for each form that the field may have."""
    if not isinstance(given, list):
        return kind.model_validate(given)
    several = listed.validate_python(given)
    if len(several) > 1 and len({one.source for one in several} - {None}) < len(several):
        raise ValueError(f"give each of several {kind.__name__.lower()}s a `source` of its own")
    return several


class Gauge(Section):
    """One gauge's reading."""

    lat: Latitude
    lon: Longitude
    value: Rain | None = Field(description="mm per interval; null if the gauge did not report")
    elevation: Elevation | None = Field(None, description="metres")


class Evidence(Options):
    """One interval's backgrounds, gauges, or both."""

    time: Time = Field(description="start of the interval; UTC unless it has an offset")
    background: Background | list[Background] | None = Field(None, description="one, or several to be read together")
    gauges: list[Gauge] = Field([], max_length=MAX_GAUGES, fail_fast=True)

    @property
    def backgrounds(self) -> list[Background]:
        return [self.background] if isinstance(self.background, Background) else self.background or []

    @field_validator("background", mode="before")
    @classmethod
    def _read_backgrounds(cls, given: Any) -> Background | list[Background] | None:
        return None if given is None else _one_or_several(given, Background, _SEVERAL_BACKGROUNDS)

    @model_validator(mode="after")
    def _check_evidence(self) -> Self:
        if self.background is None and not self.gauges:
            raise ValueError("background: give a background, gauges, or both")
        return self


class Run(Options):
    """The forecasts of one start, from one model or from several."""

    init_time: Time = Field(description="start of the run; UTC unless it has an offset")
    forecast: Forecast | list[Forecast] = Field(description="one, or several to be read together")

    @field_validator("forecast", mode="before")
    @classmethod
    def _read_forecasts(cls, given: Any) -> Forecast | list[Forecast]:
        return _one_or_several(given, Forecast, _SEVERAL_FORECASTS)


class Reading(Section):
    """The keys of a source that say how to read a file. None of them can name a path."""

    variable: str | None = Field(None, max_length=200)
    units: str | None = Field(None, max_length=50)
    accumulation: Literal["none", "daily", "start"] | None = None
    interval: str | None = Field(None, max_length=50)
    stamp: Literal["start", "middle", "end"] | None = None
    steps: str | None = Field(None, max_length=50, description="lead times to keep, in hours: 3-120")


class UploadOptions(Options, Reading):
    """The fields that go with a file."""

    source: Name | None = Field(None, description="the model's name for this product, if it has one")


@dataclass(frozen=True)
class Upload:
    """A NetCDF or GRIB file that was sent as the background."""

    content: bytes
    options: UploadOptions


Question = Evidence | Run | Upload


class MemberStatistics(BaseModel):
    """Statistics of the members. Each is nested lists along `dims`, with null where no source covers."""

    dims: list[str]
    mean: list[Any]
    spread: list[Any] = Field(description="standard deviation of the members; null for one member")
    quantiles: dict[str, list[Any]]
    exceedance: dict[str, list[Any]] = Field(description="share of members above each threshold")


class PointSummary(MemberStatistics):
    """Statistics of the members at the points that were asked for, in their order."""

    station: list[str]
    lat: list[float]
    lon: list[float]


class Summary(MemberStatistics):
    """The answer in JSON: maps of the members' statistics, each as nested lists along `dims`."""

    lat: list[float]
    lon: list[float]
    time: str | list[str] | None = Field(None, description="start of the interval, UTC")
    init_time: list[str] | None = Field(None, description="start of each forecast, UTC")
    lead_time: list[float] | None = Field(None, description="hours from the start to the interval's end")
    interval: str
    units: Literal["mm"]
    members: int
    seed: int
    points: PointSummary | None = None
    notes: list[str] = Field(description="what was assumed or left out")


class Refusal(BaseModel):
    """The answer to a request that cannot be met."""

    detail: str = Field(description="the field at fault, the cause and the remedy")


@dataclass(frozen=True)
class Reply:
    """An HTTP response as plain data, which can pass from the model's process to the gateway's."""

    content: bytes
    media_type: str = JSON
    status: int = 200

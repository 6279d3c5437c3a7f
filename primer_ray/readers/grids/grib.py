"""The rain fields of a GRIB file, message by message.

Messages are read with ecCodes directly. cfgrib would drop one of two records that end at the same step, hide
their windows, and write an index beside the file.
"""

import contextlib
import datetime as dt
import functools
import itertools
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import eccodes
import numpy as np
import pyproj

from primer_ray.data.intervals import HOUR, SECOND
from primer_ray.errors import InputError
from primer_ray.readers.grids.cells import Axes, Cells, from_degrees, in_projection, read_crs
from primer_ray.readers.grids.containers import File, blaming, open_bytes
from primer_ray.readers.grids.fields import NOT_A_TIME, Fields, NoRain, check_size

_RAIN_NAMES = ("tp", "avg_tprate", "mtpr", "tprate", "prate")  # in order of preference
# ECMWF's classes: ERA5, ERA5-Land, ERA-Interim, and the regional reanalyses.
_REANALYSES = ("ea", "l5", "ei", "rr")
_STEP_SECONDS = {0: 60, 1: 3600, 2: 86400, 10: 10800, 11: 21600, 12: 43200, 13: 1, 254: 1}  # code table 4.4
_ABSENT = 1e30
_PROJECTIONS = ("lambert", "polar_stereographic", "mercator", "lambert_azimuthal_equal_area")
_NCEP, _NCEP_ANALYSES = 7, (109, 118, 182)  # the centre, and its numbers for RTMA, URMA and Stage IV
# Code table 4.0: templates whose values are not amounts, though they are filed under the parameter for rain.
_STATISTICS = {5: "probability", 9: "probability", 6: "percentile", 10: "percentile", 7: "error"}
_STATISTICS |= {86: "quantile", 87: "quantile", 121: "probability", 122: "probability"}
# ECMWF's types of product for the same, which are all that GRIB 1 has to tell them from members.
_MARS_STATISTICS = {"es": "spread", "taes": "spread", "cm": "cluster mean", "cs": "cluster spread", "ep": "probability"}
_MARS_STATISTICS |= {"fp": "probability", "pb": "quantile", "pd": "quantile", "efi": "index", "sot": "index"}
_MEMBER_TEMPLATES = (1, 11, 60, 61)  # code table 4.0; the last two are of reforecasts
_NEGATIVELY_PERTURBED = 2  # code table 4.6
# MRMS numbers its products from 2 in runs of seven lengths, by the local table of NOAA's Severe Storms Laboratory.
_MRMS_KINDS = (
    "RadarOnly_QPE_{}",
    "GaugeCorr_QPE_{}",
    "GaugeOnly_QPE_{}",
    "MountainMapper_QPE_{}",
    "MultiSensor_QPE_{}_Pass1",
    "MultiSensor_QPE_{}_Pass2",
)
_MRMS = {
    number: (kind.format(f"{hours:02}H"), hours * HOUR)
    for number, (kind, hours) in enumerate(itertools.product(_MRMS_KINDS, (1, 3, 6, 12, 24, 48, 72)), 2)
} | {1: ("PrecipRate", 120 * SECOND), 45: ("RadarOnly_QPE_15M", 900 * SECOND)}
_MRMS_NAMES = tuple(name for name, _ in _MRMS.values())


class _Message(NamedTuple):
    """What one message says of itself. Its times are those of `Fields`."""

    offset: int
    units: str
    member: str
    forecast: bool
    init: np.datetime64
    stamp: np.datetime64
    origin: np.datetime64
    end: np.datetime64


@functools.cache
def _silence_library() -> IO[str]:
    """ecCodes prints its failures as well as raising them. The cache keeps the sink open."""
    sink = open(os.devnull, "w")  # noqa: SIM115
    eccodes.codes_context_set_logging(sink)
    return sink


@contextlib.contextmanager
def _released(handle: int) -> Iterator[int]:
    try:
        yield handle
    finally:
        eccodes.codes_release(handle)


def _get(handle: int, key: str, kind: type = int) -> Any:
    return eccodes.codes_get(handle, key, kind) if eccodes.codes_is_defined(handle, key) else None


def _mrms(handle: int) -> tuple[str, np.timedelta64] | None:
    """The name of an MRMS product of rain, and the time before its stamp that it covers."""
    is_rain = (_get(handle, "discipline"), _get(handle, "parameterCategory")) == (209, 6)
    return _MRMS.get(_get(handle, "parameterNumber")) if is_rain else None


def _name(handle: int) -> str:
    """Some centres file total rain under a code that ecCodes names as a rate, or not at all."""
    if product := _mrms(handle):
        return product[0]
    code = [_get(handle, key) for key in ("discipline", "parameterCategory", "parameterNumber")]
    summed = code in ([0, 1, 8], [0, 1, 52]) and _get(handle, "stepType", str) == "accum"
    name = "tp" if summed else str(_get(handle, "shortName", str))
    statistic = _STATISTICS.get(_get(handle, "productDefinitionTemplateNumber"))
    statistic = statistic or _MARS_STATISTICS.get(_get(handle, "marsType", str))
    if _get(handle, "derivedForecast") not in (None, 0, 1):  # code table 4.7: all but an ensemble's mean
        statistic = "spread or extreme"
    return f"the {statistic} of {name}" if statistic else name


def _is_mean(handle: int) -> bool:
    return _get(handle, "derivedForecast") is not None or _get(handle, "marsType", str) in ("em", "taem")


def _member(handle: int) -> str:
    """NCEP's bred pairs share a number, and differ in the sign of their perturbation."""
    number = 0 if _is_mean(handle) else _get(handle, "number") or _get(handle, "perturbationNumber") or 0
    is_negative = number and _get(handle, "typeOfEnsembleForecast") == _NEGATIVELY_PERTURBED
    return f"{number}n" if is_negative else str(number)


def _projected(handle: int, shape: tuple[int, int], place: str) -> Cells:
    """From the first point and the steps, in the directions in which the message runs."""
    projection = _get(handle, "projString", str)
    if (_get(handle, "edition"), _get(handle, "centre")) == (1, _NCEP):  # GRIB 1 cannot state NCEP's sphere
        projection = projection.replace("+R=6367470", "+R=6371200")
    crs = read_crs(projection, place)
    west, south = from_degrees(
        crs, *(_get(handle, f"{axis}itudeOfFirstGridPointInDegrees", float) for axis in ("lat", "long"))
    )
    wide, tall = (
        _get(handle, f"D{axis}InMetres", float)
        or _get(handle, f"D{index}InMetres", float)
        or _get(handle, f"{axis}DirectionGridLengthInMillimetres", float) / 1000
        for axis, index in ("xi", "yj")
    )
    x = west + wide * np.arange(shape[1]) * (-1 if _get(handle, "iScansNegatively") else 1)
    y = south + tall * np.arange(shape[0]) * (1 if _get(handle, "jScansPositively") else -1)
    return in_projection(crs, x, y, place)


def _rotated(handle: int, axes: Axes, place: str) -> Cells:
    """GRIB gives the south pole of the rotated sphere, and CF the north pole."""
    if _get(handle, "angleOfRotationInDegrees", float):
        raise InputError(f"{place} is on a grid that is turned about its rotated pole. Regrid it with `cdo remapcon`.")
    lat, lon = (_get(handle, f"{axis}OfSouthernPoleInDegrees", float) for axis in ("latitude", "longitude"))
    pole = f"+proj=ob_tran +o_proj=longlat +o_lat_p={-lat} +o_lon_p=0 +lon_0={lon} +R=6371229"
    return in_projection(pyproj.CRS(pole), axes.lon, axes.lat, place)


def _cells(handle: int, place: str) -> Cells:
    kind = _get(handle, "gridType", str)
    if kind not in ("regular_ll", "regular_gg", "rotated_ll", *_PROJECTIONS):
        raise InputError(
            f"{place} is on a {kind} grid, which is not read. Download it on a grid of latitude and longitude, "
            "or regrid it with `cdo remapcon`."
        )
    rows, columns = _get(handle, "Nj"), _get(handle, "Ni")
    check_size(place, rows * columns)
    if rows * columns != _get(handle, "numberOfPoints") or _get(handle, "numberOfValues") > rows * columns:
        raise ValueError("its grid does not match its number of values")
    if kind in _PROJECTIONS:
        return _projected(handle, (rows, columns), place)
    # From the corners: increments are rounded, and some writers give them a sign.
    north, south, west, east = (
        _get(handle, f"{axis}Of{corner}GridPointInDegrees", float)
        for axis in ("latitude", "longitude")
        for corner in ("First", "Last")
    )
    direction = -1 if _get(handle, "iScansNegatively") else 1
    if columns > 1 and (east - west) * direction <= 0:
        east += 360 * direction
    lat = np.linspace(north, south, rows)
    if kind == "regular_gg":
        lat = np.sort(eccodes.codes_get_array(handle, "distinctLatitudes"))[:: 1 if south > north else -1]
    if np.abs(lat).max() > 90.001 or (rows > 1 and north == south):
        raise ValueError("its latitudes are impossible")
    axes = Axes(lat.round(8), np.linspace(west, east, columns).round(8))
    return _rotated(handle, axes, place) if kind == "rotated_ll" else axes


def _times(handle: int) -> tuple[np.datetime64, np.datetime64, np.datetime64]:
    """The start of the run, and the two ends of the step."""
    for key in ("indicatorOfUnitOfTimeRange", "indicatorOfUnitForTimeRange"):
        # Given any other, ecCodes divides by zero and ends the process.
        if _get(handle, key) not in (None, *_STEP_SECONDS):
            raise ValueError("its steps are in no known unit")
    date = dt.datetime(*(_get(handle, key) for key in ("year", "month", "day", "hour", "minute")))
    init, unit = np.datetime64(date, "s"), SECOND * _STEP_SECONDS[_get(handle, "stepUnits")]
    return init, init + unit * _get(handle, "startStep"), init + unit * _get(handle, "endStep")


def _message(handle: int, name: str, offset: int) -> _Message:
    init, origin, end = _times(handle)
    units, family = _get(handle, "units", str), _get(handle, "marsClass", str)
    if name == "tp" and _get(handle, "shortName", str) != "tp":
        units = "kg m**-2"
    member = _member(handle)
    if product := _mrms(handle):
        units = "mm/h" if name == "PrecipRate" else "mm"
        return _Message(offset, units, member, False, init, end, end - product[1], end)
    if _get(handle, "marsStream", str) in ("moda", "edmo"):  # monthly means of daily sums
        month = init.astype("datetime64[M]")
        origin, end = np.array([month, month + np.timedelta64(1, "M")], "datetime64[s]")
        return _Message(offset, "m/day" if units == "m" else units, member, False, init, origin, origin, end)

    # ERA5-Land labels each hour alone, and older IFS files an instant, yet both sum from the start.
    if name == "tp" and (family == "l5" or (origin == end and _get(handle, "centre", str) == "ecmf")):
        origin = init
    window = (origin, end) if origin < end or (name == "tp" and end == init) else (NOT_A_TIME, NOT_A_TIME)
    observed = _get(handle, "centre") == _NCEP and _get(handle, "generatingProcessIdentifier") in _NCEP_ANALYSES
    return _Message(offset, units, member, not observed and family not in _REANALYSES, init, end, *window)


def _handles(stream: IO[bytes]) -> Iterator[tuple[int, int]]:
    """Each message and its offset."""
    _silence_library()
    while (handle := eccodes.codes_grib_new_from_file(stream)) is not None:
        with _released(handle):
            # ecCodes trusts these lengths, and would read past the message.
            if sum(_get(handle, f"section{n}Length") or 0 for n in range(1, 8)) > _get(handle, "totalLength"):
                raise ValueError("a message is shorter than its sections")
            yield handle, _get(handle, "offset")


@dataclass(frozen=True)
class _Loader:
    """Reads fields by the offset of their message."""

    file: File

    def __call__(self, places: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        _silence_library()
        values = np.empty((len(places), len(rows), len(columns)), np.float32)
        with blaming(self.file.name), open_bytes(self.file) as stream:
            for index, offset in enumerate(places):
                os.lseek(stream.fileno(), offset, os.SEEK_SET)
                # ecCodes buffers each Python file that it is given, so a seek needs a new one.
                with os.fdopen(os.dup(stream.fileno()), "rb", buffering=0) as fresh:
                    handle = eccodes.codes_grib_new_from_file(fresh)
                with _released(handle):
                    eccodes.codes_set(handle, "missingValue", _ABSENT)
                    shape = _get(handle, "Nj"), _get(handle, "Ni")
                    field = eccodes.codes_get_values(handle).reshape(
                        shape, order="F" if _get(handle, "jPointsAreConsecutive") else "C"
                    )
                    if _get(handle, "alternativeRowScanning"):  # every other row runs backwards
                        field[1::2] = field[1::2, ::-1].copy()
                values[index] = field[rows[:, None], columns].clip(-_ABSENT, _ABSENT)
        return np.where(values < _ABSENT / 2, values, np.float32(np.nan))


def _fields(file: File, name: str, cells: Cells, is_mean: bool, messages: list[_Message]) -> Fields:
    # GFS gives its rate twice: as a mean over a window, and at an instant.
    messages = [message for message in messages if not np.isnat(message.end)] or messages
    offsets, units, members, forecast, inits, stamps, origins, ends = map(np.array, zip(*messages, strict=True))
    if len(set(units)) > 1:
        raise InputError(f"{file.name} gives {name} in {' and in '.join(sorted(set(units)))}. Split the file.")
    return Fields(
        file,
        name,
        str(units[0]),
        cells,
        stamps,
        origins,
        ends,
        inits,
        offsets,
        _Loader(file),
        forecast=bool(forecast.any()),
        maker="radar" if name in _MRMS_NAMES else None,
        members=members,
        is_mean=is_mean,
    )


class Origin(NamedTuple):
    """Who made a file, as far as that stays the same from one version of a model to the next.

    Attributes:
        family: ECMWF's class, which tells the IFS from the AIFS.
        ensemble_grid: A digest of the grid, if the file holds members or their statistics.
    """

    centre: str
    family: str | None
    ensemble_grid: str | None


def origin_of(file: File) -> Origin | None:
    """From the first message alone; None if there is none."""
    with blaming(file.name), open_bytes(file) as stream:
        for handle, _ in _handles(stream):
            in_ensemble = (
                _get(handle, "marsType", str) in ("cf", "pf", *_MARS_STATISTICS)
                or _get(handle, "productDefinitionTemplateNumber") in _MEMBER_TEMPLATES
                or _is_mean(handle)
                or _member(handle) != "0"
            )
            grid = _get(handle, "md5GridSection", str) if in_ensemble else None
            return Origin(_get(handle, "centre", str), _get(handle, "marsClass", str), grid)
    return None


def describe(file: File, variable: str | None) -> list[Fields] | NoRain:
    """The rain of a file, in one set of fields for each grid, and one more for an ensemble's mean."""
    wanted = (*_RAIN_NAMES, *_MRMS_NAMES)
    if variable is not None:
        wanted = (variable, {"apcp": "tp"}.get(variable.lower(), variable.lower()))
    names: set[str] = set()
    grids: dict[str, Cells] = {}
    found: dict[str, dict[tuple[str, bool], list[_Message]]] = defaultdict(lambda: defaultdict(list))
    with blaming(file.name), open_bytes(file) as stream:
        for handle, offset in _handles(stream):
            names.add(name := _name(handle))
            if name in wanted:
                section = _get(handle, "md5GridSection", str)
                if section not in grids:
                    grids[section] = _cells(handle, file.name)
                found[name][section, _is_mean(handle)].append(_message(handle, name, offset))
    for name in wanted:
        if name in found:
            return [_fields(file, name, grids[grid], mean, messages) for (grid, mean), messages in found[name].items()]
    return NoRain(file, tuple(sorted(names)))

"""The rain fields of a GeoTIFF: a file for each date, as from CHIRPS, or a stack of bands, as from Earth Engine."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.grids import cf
from primer_ray.readers.grids.cells import Cells, in_projection, read_crs
from primer_ray.readers.grids.containers import File, blaming, open_bytes
from primer_ray.readers.grids.fields import Fields, NoRain, check_size, stamps_from_start, unknown_times
from primer_ray.store import storage

UNNAMED_BAND = "band"
_MONTH = r"(?<!\d)(?P<year>(?:19|20)\d\d)(?P<mark>[-_./]?)(?P<month>0[1-9]|1[0-2])"
# A time of day, but not 05km or 12h.
_TIME = r"(?:[-_.T ]?S?(?P<hour>[01]\d|2[0-3])(?:[-_.:]?(?P<minute>[0-5]\d)(?:[-_.:]?[0-5]\d)?)?(?![a-tA-T]))?"
_DAY = re.compile(rf"{_MONTH}(?P=mark)(?P<day>0[1-9]|[12]\d|3[01]){_TIME}(?!\d)")
# But not 2020.01.3, 2020_01-dk3 or 2020013, which are the third pentad or dekad of January.
_WHOLE_MONTH = re.compile(rf"{_MONTH}(?![-_.]?(?:dk?|pt?)?\d)")
_DAY_OF_YEAR = re.compile(
    r"(?<!\d)(?P<modis>A)?(?P<year>(?:19|20)\d\d)(?(modis)|[-_.])(?P<number>00[1-9]|0[1-9]\d|[12]\d\d|3[0-6]\d)(?!\d)"
)
_CHIRPS = re.compile(r"chirps?-v\d", re.IGNORECASE)  # in mm, which only its documentation says
_UNNAMED = r"(x|b|band|lyr|layer)?[\W_\d]*"  # what is left of a band's name that says nothing


@contextlib.contextmanager
def open_raster(file: File) -> Iterator[Any]:
    """A rasterio dataset. Any failure while it is open is reported as the file's."""
    import rasterio  # loading GDAL takes a third of a second

    with blaming(file.name), warnings.catch_warnings(), contextlib.ExitStack() as opened:
        warnings.simplefilter("ignore")  # about a file with no coordinates, which `raster_cells` refuses
        opened.enter_context(rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="TRUE"))  # a folder may hold decades of days
        local = None if file.packed else storage.local_path(file.url)
        yield opened.enter_context(rasterio.open(local or opened.enter_context(open_bytes(file)), driver="GTiff"))


def raster_cells(raster: Any, stated_crs: str | None, place: str) -> Cells:
    """Where a raster's cells lie."""
    wide, x_by_row, _, y_by_column, tall, _ = raster.transform[:6]
    if raster.transform.is_identity:
        raise InputError(f"{place} is a TIFF image with no coordinates. Export it again as GeoTIFF.")
    if not (stated_crs or raster.crs):
        raise InputError(f"{place} does not name its projection. State `crs`: EPSG:4326 if it is in degrees.")
    x, y = raster.xy(0, 0)
    crs = read_crs(stated_crs or raster.crs.to_wkt(), place)
    columns, rows = x + wide * np.arange(raster.width), y + tall * np.arange(raster.height)
    return in_projection(crs, columns, rows, place, (x_by_row, y_by_column))


@dataclass(frozen=True)
class Loader:
    """Reads bands by their position, counted from 0."""

    file: File

    def __call__(self, places: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        window = (rows.min(), rows.max() + 1), (columns.min(), columns.max() + 1)
        with open_raster(self.file) as raster:
            stored = raster.read((places + 1).tolist(), window=window, masked=True)
            scale, offset = (np.array(one)[places, None, None] for one in (raster.scales, raster.offsets))
        values = stored[:, rows - rows.min()][:, :, columns - columns.min()].astype(float).filled(np.nan)
        with np.errstate(over="ignore"):  # an undeclared fill value, which is dropped later
            return (values * scale + offset).astype(np.float32)


def times_in(text: str) -> tuple[list[np.datetime64], str]:
    """The times in a name, each as precise as it is written, and the rest of the name."""
    times: list[np.datetime64] = []
    for pattern in (_DAY, _DAY_OF_YEAR, _WHOLE_MONTH):
        for match in pattern.finditer(text):
            part = match.groupdict()
            with contextlib.suppress(ValueError):  # 30 February is some other number
                if "number" in part:
                    times.append(np.datetime64(part["year"], "D") + np.timedelta64(int(part["number"]) - 1, "D"))
                    continue
                date = "-".join(filter(None, [part["year"], part["month"], part.get("day")]))
                times.append(
                    np.datetime64(f"{date}T{part['hour']}:{part['minute'] or '00'}" if part.get("hour") else date)
                )
        if times:
            return times, pattern.sub("", text)
    return [], text


def band_variables(raster: Any) -> list[str]:
    """What each band holds: its name without its date or number; `UNNAMED_BAND` if that leaves nothing."""
    names = []
    for number, description in enumerate(raster.descriptions, 1):
        name = raster.tags(number).get("NETCDF_VARNAME") or times_in(description or "")[1]
        name = re.sub(r"^[\W_\d]*[\W_]|[\W_][\W_\d]*$", "", name)
        names.append(UNNAMED_BAND if re.fullmatch(_UNNAMED, name.lower()) else name)
    return names


def band_units(raster: Any, band: int) -> str:
    """The units of a band, counted from 0; blank if the file gives none."""
    tags = {key.lower(): value for key, value in (raster.tags() | raster.tags(band + 1)).items()}
    return raster.units[band] or tags.get("units") or tags.get("unit") or ""


def _band_times(raster: Any, bands: list[int], file: File) -> list[list[np.datetime64]]:
    """For each band the times that it, or else its file, is named for."""
    numbers = [raster.tags(band + 1).get("NETCDF_DIM_time") for band in bands]
    if all(numbers) and "time#units" in raster.tags():  # converted from NetCDF by GDAL
        about = {key: raster.tags().get(f"time#{key}", "") for key in ("units", "calendar")}
        time = xr.DataArray(np.array(numbers, float), name="time", attrs=about)
        return [[stamp] for stamp in cf.decode_times(time, time, file.name).to_numpy()]
    own = [times_in(raster.descriptions[band] or "")[0] for band in bands]
    return own if all(own) or len(bands) > 1 else [times_in(file.stem)[0]]


def _times(named: list[list[np.datetime64]], source: Source, place: str) -> dict[str, Any]:
    """The times of `Fields`."""
    times: dict[str, Any] = unknown_times(len(named))
    if source.start:
        return times | {"stamps": stamps_from_start(source, len(named), place), "stamp": "start"}
    if not all(named):
        raise InputError(
            f"{place} has no date, like 2020.01.31, in its name or in the name of each band. State `start` and "
            "`interval`; or, if it is a map that never changes, `kind: static`."
        )
    first, last = (np.array([one[at] for one in named], "datetime64[s]") for at in (0, -1))
    precision = np.datetime_data(named[0][0].dtype)[0]
    if (last != first).any():
        if precision != "m" or (last <= first).any():
            raise InputError(f"{place} is named for several dates. State `start` and `interval`, or rename it.")
        times |= {"origins": first, "ends": last}
    elif precision == "M":
        times |= {"origins": first, "ends": (first.astype("datetime64[M]") + 1).astype("datetime64[s]")}
    return times | {"stamps": first}


def describe(file: File, source: Source) -> list[Fields] | NoRain:
    """The rain of a file. Bands that are not named as rain are taken for it only where their units are rain's."""
    with open_raster(file) as raster:
        check_size(file.name, raster.width * raster.height, raster.count)
        if re.search(r"\bdBZ\b", str([raster.tags(), raster.units, raster.descriptions])):
            raise InputError(f"{file.name} holds radar reflectivity (dBZ), not rain. Use the provider's rain product.")
        variables = band_variables(raster)
        held = dict.fromkeys(variables, ("", ""))
        variable = source.variable or cf.choose_rain(held, file.name)
        is_chirps, lone = _CHIRPS.match(file.stem), variables[0] if len(held) == 1 else ""
        vouched_for = (source.units or is_chirps) and lone and not cf.is_other_quantity(lone, "", "")
        if lone == UNNAMED_BAND or (vouched_for and not variable):
            variable = lone
        if variable not in held:
            return NoRain(file, tuple(held))
        bands = [band for band, name in enumerate(variables) if name == variable]
        units, named = band_units(raster, bands[0]), _band_times(raster, bands, file)
        cells = raster_cells(raster, source.crs, file.name)
    times = _times(named, source, file.name)
    if not units and is_chirps:
        units = "mm/day" if np.isnat(times["origins"]).all() and not source.interval else "mm"
    if not (units or source.units):
        raise InputError(
            f"{file.name} is a GeoTIFF that gives no units. If it holds rain, state `units`, such as mm; if it is a "
            "map that never changes, `kind: static`."
        )
    return [Fields(file, variable, units, cells, places=np.array(bands), load=Loader(file), **times)]

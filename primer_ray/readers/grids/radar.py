"""Radar composites of rain: ODIM HDF5 (OPERA and most of Europe), KNMI HDF5 and DWD's RADOLAN. MRMS is in `grib`.

KNMI's images are read by pysteps (Pulkkinen et al. 2019, Geoscientific Model Development 12, 4185-4219). Its other
importers, as of 1.21, would change the rain: that for RADOLAN takes 0.01 mm from each cell and halves daily sums, and
that for ODIM overlooks a gain that a dataset states for all its fields.
"""

import contextlib
import datetime as dt
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import h5py
import numpy as np

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.grids.cells import Cells, from_degrees, in_projection, read_crs
from primer_ray.readers.grids.containers import File, blaming, open_bytes
from primer_ray.readers.grids.datasets import refuse_outside_data
from primer_ray.readers.grids.fields import Fields, check_size, unknown_times

_ODIM_UNITS = {"ACRR": "mm", "RATE": "mm/h"}  # in order of preference
_KNMI_CALIBRATION = r"GEO ?= ?0\.010* ?\* ?PV ?\+ ?0(\.0*)?"  # hundredths of a millimetre, as pysteps assumes
_RADOLAN_RAIN = r"[RE][WYZHBLUO]|YW|S[FHQMJY23]|D[23]|W[1-4]"
_RADOLAN_PROJECTION = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10"
# For each size of grid: how many kilometres its corner lies west and south of 9° E, 51° N.
_RADOLAN_CORNERS = {(900, 900): (450, 450), (1100, 900): (370, 550), (1200, 1100): (470, 600), (1500, 1400): (600, 800)}
_RADOLAN_VALUE, _RADOLAN_NO_DATA, _RADOLAN_CLUTTER = 0x0FFF, 0x2000, 0x8000  # bits of each cell


class _Image(NamedTuple):
    """One composite. `values` gives (row, column) in its units, NaN where missing, while the file is open."""

    variable: str
    units: str
    cells: Cells
    stamp: dt.datetime
    origin: dt.datetime
    end: dt.datetime
    values: Callable[[], np.ndarray]


def _attributes(root: h5py.File, *groups: str) -> dict[str, Any]:
    """Those of some groups as plain values, a later group overruling an earlier."""
    found = {}
    for group in (root[name] for name in groups if name in root):
        for key, stored in group.attrs.items():
            value = np.ravel(stored).tolist()[0] if np.size(stored) == 1 else stored
            found[key] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return found


def _not_rain(place: str, held: str) -> InputError:
    return InputError(f"{place} is a radar composite of {held}, not of rain. Use the provider's rain product.")


def _odim_cells(where: dict[str, Any], shape: tuple[int, int], place: str) -> Cells:
    """The corners are the outer ones of the image, whose first row is its northernmost."""
    crs = read_crs(where["projdef"], place)
    (west, south), (east, north) = (from_degrees(crs, where[f"{at}_lat"], where[f"{at}_lon"]) for at in ("LL", "UR"))
    down, across = ((np.arange(count) + 0.5) / count for count in shape)
    return in_projection(crs, west + (east - west) * across, north - (north - south) * down, place)


def _odim(root: h5py.File, variable: str | None, place: str) -> _Image:
    """By the OPERA Data Information Model for HDF5, in which a field inherits what its dataset and file state."""
    if (held := _attributes(root, "what")["object"]) not in ("COMP", "IMAGE"):
        raise InputError(f"{place} holds one radar's polar scans (ODIM {held}), which are not read. Use a composite.")
    paths = [(one, f"{one}/{two}") for one in root if one.startswith("dataset") for two in root[one]]
    about = {
        (dataset, data): _attributes(root, "what", f"{dataset}/what", f"{data}/what")
        for dataset, data in paths
        if re.search(r"/data\d+$", data)
    }
    quantities = {path: what.get("quantity", "nothing named") for path, what in about.items()}
    wanted = next((one for one in _ODIM_UNITS if one in quantities.values() and variable in (None, one)), None)
    if wanted is None:
        named = [f"reflectivity ({one})" if re.match("DBZ|T[HV]$", one) else one for one in quantities.values()]
        if variable and set(quantities.values()) & set(_ODIM_UNITS):
            raise InputError(f"{place} holds {', '.join(named)}, and no rain called {variable!r}. Correct `variable`.")
        raise _not_rain(place, ", ".join(named))
    (dataset, data), *others = (path for path, quantity in quantities.items() if quantity == wanted)
    if others:
        raise InputError(f"{place} holds {len(others) + 1} fields of {wanted}. Save one to a file.")
    what, stored = about[dataset, data], root[f"{data}/data"]
    check_size(place, stored.size)

    def time(which: str) -> dt.datetime:
        date, clock = what.get(f"{which}date", what["date"]), what.get(f"{which}time", what["time"])
        return dt.datetime.strptime(date + clock.ljust(6, "0"), "%Y%m%d%H%M%S")

    def values() -> np.ndarray:
        raw = stored[()]
        rain = np.where(raw == what.get("undetect"), 0, raw * float(what.get("gain", 1)) + what.get("offset", 0))
        return np.where(raw == what.get("nodata"), np.nan, rain)

    cells = _odim_cells(_attributes(root, "where", f"{dataset}/where"), stored.shape, place)
    return _Image(wanted, _ODIM_UNITS[wanted], cells, time(""), time("start"), time("end"), values)


def _import_knmi(stream: Any, place: str) -> tuple[np.ndarray, dict[str, Any]]:
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # it prints a banner, and takes seconds to load
            from pysteps.io.importers import import_knmi_hdf5
    except ImportError as error:
        raise InputError(
            f"{place} is a KNMI radar composite, which is read with pysteps. Install it: "
            "`conda install -c conda-forge pysteps`, or `pip install pysteps` given a C compiler with OpenMP."
        ) from error
    rain, _, about = import_knmi_hdf5(stream)
    return rain, about


def _knmi(root: h5py.File, stream: Any, place: str) -> _Image:
    about = _attributes(root, "overview", "image1", "image1/calibration")
    if "image1/image_data" not in root:
        raise InputError(f"{place} holds one radar's polar scans (KNMI HDF5), which are not read. Use a composite.")
    if not re.search(r"PRECIP.*\[MM\]", held := about["image_geo_parameter"]):
        raise _not_rain(place, held.lower())
    if not re.fullmatch(_KNMI_CALIBRATION, formula := about["calibration_formulas"].strip()):
        raise InputError(f"{place} is a KNMI composite packed as {formula!r}, which is not read. Use it as NetCDF.")
    if (
        about.get("number_image_groups", 1) > 1
        and "image2" in root
        and _attributes(root, "image2")["image_geo_parameter"] == held
    ):
        raise InputError(f"{place} is a KNMI nowcast, which is not read. Use the composites of past rain.")
    check_size(place, root["image1/image_data"].size)
    rain, grid = _import_knmi(stream, place)
    rain[root["image1/image_data"][()] == about.get("calibration_missing_data")] = np.nan

    # KNMI gives the size of the Earth in kilometres, as it does the axes.
    metres = 1000 if grid["cartesian_unit"] == "km" else 1
    projection = re.sub(r"(?<=\+[ab]=)\d{4}\.\d+", lambda size: f"{1000 * float(size[0]):.1f}", grid["projection"])
    down, across = ((np.arange(count) + 0.5) / count for count in rain.shape)
    x, y = grid["x1"] + (grid["x2"] - grid["x1"]) * across, grid["y2"] - (grid["y2"] - grid["y1"]) * down
    cells = in_projection(read_crs(projection.replace(" y_0", " +y_0"), place), metres * x, metres * y, place)
    origin, end = (
        dt.datetime.strptime(about[f"product_datetime_{which}"][:20], "%d-%b-%Y;%H:%M:%S") for which in ("start", "end")
    )
    return _Image("precipitation", "mm", cells, end, origin, end, lambda: rain)


def _radolan(stream: Any, place: str) -> _Image:
    """By DWD's description of the composite format: a line of text, then two bytes a cell from the south-west."""
    header = stream.read(4096).partition(b"\x03")[0].decode("latin-1")
    product = header[:2]
    if not re.fullmatch(_RADOLAN_RAIN, product):
        if product in ("RQ", "RV", "RS"):
            raise InputError(f"{place} is a nowcast of DWD ({product}), which is not read. Use RW, RY, YW or SF.")
        held = "reflectivity" if product in ("RX", "WX", "EX", "WN") else "another quantity"
        raise _not_rain(place, f"{held} (RADOLAN {product})")
    found = re.search(r"PR E([-+]\d\d)INT *(\d+)(U1)?.*?GP *(\d+)x *(\d+)", header)
    if not found:
        raise ValueError("its header is incomplete")
    shape = int(found[4]), int(found[5])
    if shape not in _RADOLAN_CORNERS:
        raise InputError(f"{place} is on a RADOLAN grid of {shape[0]} × {shape[1]} cells, which is not read.")
    minutes = int(found[2]) * (1440 if found[3] else 10 if product[0] == "W" else 1)  # days, or tens for weekly sums
    end = dt.datetime.strptime(header[2:8] + header[13:17], "%d%H%M%m%y")

    version = re.search(r"VS *(\d+)", header)
    earth = "+ellps=WGS84" if version and int(version[1]) >= 5 else "+R=6370040"
    crs = read_crs(f"{_RADOLAN_PROJECTION} {earth}", place)
    corner = np.array(from_degrees(crs, 51, 9)) - 1000 * np.array(_RADOLAN_CORNERS[shape])
    x, y = (start + 1000 * (np.arange(count) + 0.5) for start, count in zip(corner, shape[::-1], strict=True))

    def values() -> np.ndarray:
        stream.seek(len(header) + 1)
        raw = np.frombuffer(stream.read(2 * shape[0] * shape[1]), "<u2").reshape(shape)
        rain = (raw & _RADOLAN_VALUE) * 10.0 ** int(found[1])
        return np.where(raw & (_RADOLAN_NO_DATA | _RADOLAN_CLUTTER), np.nan, rain)

    return _Image(product, "mm", in_projection(crs, x, y, place), end, end - dt.timedelta(minutes=minutes), end, values)


@contextlib.contextmanager
def _open_image(file: File, variable: str | None) -> Iterator[_Image]:
    with blaming(file.name), open_bytes(file) as stream:
        if file.format == "radolan":
            yield _radolan(stream, file.name)
            return
        with h5py.File(stream, "r") as root:
            refuse_outside_data(file, root)
            yield _knmi(root, stream, file.name) if "overview" in root else _odim(root, variable, file.name)


def is_composite(file: File) -> bool:
    """Whether a file is in one of the radar formats."""
    if file.format != "hdf5":
        return file.format == "radolan"
    with blaming(file.name), open_bytes(file) as stream, h5py.File(stream, "r") as root:
        groups = {name for name in root if isinstance(root.get(name, getlink=True), h5py.HardLink)}
        return {"what", "dataset1"} <= groups or ("overview" in groups and bool({"image1", "scan1"} & groups))


@dataclass(frozen=True)
class _Loader:
    """Reads the one field of a composite."""

    file: File
    variable: str

    def __call__(self, places: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        with _open_image(self.file, self.variable) as image:
            return np.tile(image.values()[np.ix_(rows, columns)].astype(np.float32), (len(places), 1, 1))


def describe(file: File, source: Source) -> list[Fields]:
    """The one field of a composite."""
    with _open_image(file, source.variable) as image:
        stamp, origin, end = np.array([[image.stamp], [image.origin], [image.end]], "datetime64[s]")
    times: dict[str, Any] = unknown_times(1) | {"stamps": stamp}
    # The seconds in which a rate was scanned are not the time that it stands for.
    if end > origin and not (np.r_[origin, end].astype(np.int64) % 60).any():
        times |= {"origins": origin, "ends": end}
    load = _Loader(file, image.variable)
    return [
        Fields(
            file, image.variable, image.units, image.cells, places=np.zeros(1, int), load=load, maker="radar", **times
        )
    ]

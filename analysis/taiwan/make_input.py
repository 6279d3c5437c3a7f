"""Make the Taiwan study's input from the files that Kao, Tsou and Chen (2024) published."""

import argparse
import hashlib
import io
import sys
import urllib.request
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from primer_ray.data.domain import Domain
from primer_ray.errors import InputError

PUBLISHED = "https://raw.githubusercontent.com/cj-hydro-clim/MSWEP_TW/2127f06c0a9c0c6e4943f292fc66b3d8510734ed/"
FILES = {
    "gauges": (
        "MSWEP/01/01/input/Gauge_data.csv",
        "f6daeeacc5893a4660ba3208fadf8d11ee294f45a8d61731a19440bdf37b1ca2",
    ),
    "early": (
        "MSWEP/03/02/input/P_IMERG_E.csv",
        "240d0df32edc923b21763fc0f9193913c14cc06dc389a2fa444d1963c2276fae",
    ),
    "final": (
        "MSWEP/03/02/input/P_IMERG_F.csv",
        "092a01420873b586aada8adac5959d9d8d32e92689ba295c531fbe658f093455",
    ),
}
DOMAIN = Domain(south=22.0, west=120.0, resolution=0.1, rows=33, columns=19)
FIRST_DAY = "2015-01-01"
ROLES = ("test", "train", "assimilate", "train", "train")

OUTAGE_DAYS = 14
OUTAGE_NEIGHBOURS = 8
OUTAGE_MM = 100


def fetch(name: str, folder: Path | None) -> io.BytesIO:
    """A published file, from its pinned URL or by its name in a folder, once its checksum is right."""
    path, checksum = FILES[name]
    origin = folder / Path(path).name if folder else PUBLISHED + path
    try:
        if isinstance(origin, Path):
            content = origin.read_bytes()
        else:
            with urllib.request.urlopen(origin, timeout=60) as response:
                content = response.read()
    except OSError as error:
        raise InputError(f"Cannot read {origin}: {error}. Give --from a folder that holds it.") from error
    if hashlib.sha256(content).hexdigest() != checksum:
        raise InputError(f"{origin} is not the published file: its checksum differs. Get {PUBLISHED}{path}.")
    return io.BytesIO(content)


def imerg(table: pd.DataFrame) -> xr.Dataset:
    """From a row for each land cell and a column for each day to a CF grid, with the sea missing."""
    days = pd.to_datetime(table.columns[3:], format="%Y/%m/%d")
    rows, columns = DOMAIN.cell(lat=table["lon"], lon=table["lat"])  # the published headers are swapped
    rain = np.full((len(days), *DOMAIN.shape), np.nan, np.float32)
    rain[:, rows, columns] = table.iloc[:, 3:].to_numpy().T
    grid = xr.Dataset(
        {
            "precipitation": (("time", "lat", "lon"), rain, {"units": "mm"}),
            "time_bnds": (("time", "nv"), np.stack([days, days + pd.Timedelta(days=1)], axis=1)),
        },
        {
            "time": ("time", days, {"bounds": "time_bnds"}),
            "lat": ("lat", DOMAIN.lat, {"units": "degrees_north"}),
            "lon": ("lon", DOMAIN.lon, {"units": "degrees_east"}),
        },
    )
    grid["time"].encoding["units"] = f"days since {FIRST_DAY}"
    grid["precipitation"].encoding["zlib"] = True
    return grid


def daily_from_running_means(means: np.ndarray) -> np.ndarray:
    """Undo 3-day running means (day, station), exactly at the gauges' 0.1 mm.

    Successive 3-day sums differ by rain[t + 3] − rain[t], which gives every third day up to a constant.
    Each of those three series has a dry day, which fixes its constant.
    """
    changes = np.diff(np.rint(30 * means), axis=0)
    tenths = np.concatenate([np.zeros((3, means.shape[1])), changes])
    for phase in range(3):
        series = tenths[phase::3].cumsum(axis=0)
        tenths[phase::3] = series - series.min(axis=0)
    return tenths / 10


def without_outages(rain: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Blank long runs of zeros during which the neighbours were wet: outages were published as zero."""
    cleaned = rain.copy()
    for station, place in enumerate(places):
        nearest = np.argsort(np.linalg.norm(places - place, axis=1), kind="stable")
        neighbours = nearest[nearest != station][:OUTAGE_NEIGHBOURS]
        for (run,) in ndimage.find_objects(ndimage.label(rain[:, station] == 0)[0]):
            if run.stop - run.start >= OUTAGE_DAYS and np.median(rain[run, neighbours].sum(axis=0)) > OUTAGE_MM:
                cleaned[run, station] = np.nan
    return cleaned


def gauges(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The station list and daily readings, from a column for each station: lat, lon, then running means."""
    numbers = table.iloc[:, 2:].to_numpy(float)
    places, means = numbers[:2].T, numbers[2:]
    names = pd.Index([f"TW{number:03}" for number in range(len(places))], name="station")
    stations = pd.DataFrame(places, names, ["lat", "lon"]).assign(role=np.resize(ROLES, len(names)))
    rain = without_outages(daily_from_running_means(means), places)
    return stations, pd.DataFrame(rain, pd.date_range(FIRST_DAY, periods=len(rain), name="time"), names)


def make_input(output: Path, folder: Path | None = None) -> None:
    published = {name: fetch(name, folder) for name in FILES}
    output.mkdir(parents=True, exist_ok=True)
    for run in ("early", "final"):
        imerg(pd.read_csv(published[run])).to_netcdf(output / f"imerg_{run}.nc")
    stations, readings = gauges(pd.read_csv(published["gauges"], header=None))
    stations.to_csv(output / "stations.csv", float_format="%.10g")
    readings.to_csv(output / "gauges.csv", float_format="%g")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--from", dest="folder", type=Path, help="holds the three files; default: download")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "inputs")
    arguments = parser.parse_args()
    try:
        make_input(arguments.output, arguments.folder)
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    print(arguments.output)

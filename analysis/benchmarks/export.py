"""CPU time and peak memory of `primer export`, for some steps and for ten times as many.

The targets are at most 11 times the time and 1.2 times the memory. The members are simulated, on a grid about the size
of Taiwan's. Each export runs in a process of its own, so that each has its own peak; imports are not timed.
"""

import argparse
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import shapely
import zarr

from primer_ray.data import cf
from primer_ray.data.domain import Domain
from primer_ray.export.writing import export

DOMAIN = Domain(south=22, west=120, resolution=0.1, rows=36, columns=22)
MEMBERS, CATCHMENTS, STEPS_IN_A_CHUNK = 50, 20, 6
MOST_TIME, MOST_MEMORY = 11, 1.2
STATISTICS = "mean,spread,q0.9"
# The file, the statistics, and whether it is for catchments.
EXPORTS = {
    "NetCDF, members": ("out.nc", None, False),
    "NetCDF, 3 statistics": ("out.nc", STATISTICS, False),
    "GeoTIFF, 3 statistics": ("out.tif", STATISTICS, False),
    "GeoTIFF, members": ("out.tif", None, False),
    f"CSV, members, {CATCHMENTS} catchments": ("out.csv", None, True),
}


def write_inputs(folder: Path, steps: int) -> None:
    """An ensemble, and round catchments. Only cost is measured, so every chunk can hold the same rain."""
    random, day = np.random.default_rng(0), np.timedelta64(1, "D")
    days = np.datetime64("2001-01-01") + day * np.arange(steps)
    axes = {"time": days, "member": np.arange(MEMBERS), "lat": DOMAIN.lat, "lon": DOMAIN.lon}
    cf.frame(axes, day).to_zarr(folder / "rain.zarr", consolidated=False)
    rain = 6 * np.maximum(random.standard_normal((STEPS_IN_A_CHUNK, MEMBERS, *DOMAIN.shape), np.float32) - 0.5, 0) ** 2
    array = zarr.open_group(folder / "rain.zarr").create_array(
        "precipitation", shape=(steps, *rain.shape[1:]), chunks=rain.shape, dtype="f4", dimension_names=list(axes)
    )
    for first in range(0, steps, STEPS_IN_A_CHUNK):
        array[first : first + STEPS_IN_A_CHUNK] = rain[: steps - first]
    centres = shapely.points(random.choice(DOMAIN.lon[3:-3], CATCHMENTS), random.choice(DOMAIN.lat[3:-3], CATCHMENTS))
    features = [{"type": "Feature", "geometry": centre.buffer(0.25).__geo_interface__} for centre in centres]
    (folder / "areas.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def cost(folder: Path, file: str, statistics: str | None, for_catchments: bool) -> tuple[float, float]:
    """CPU seconds, and the peak of resident memory in MB."""
    start, areas = time.process_time(), str(folder / "areas.geojson") if for_catchments else None
    export(str(folder / "rain.zarr"), str(folder / file), statistics=statistics, areas=areas)
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60, help="the smaller size (%(default)s)")
    usual, missed = parser.parse_args().steps, False
    # A child starts with its parent's peak, so the parent does no work of its own.
    fresh = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1)
    with fresh, tempfile.TemporaryDirectory() as scratch:
        folders = {steps: Path(scratch, str(steps)) for steps in (usual, 10 * usual)}
        for steps, folder in folders.items():
            fresh.submit(write_inputs, folder, steps).result()
        for title, request in EXPORTS.items():
            short, long = (fresh.submit(cost, folder, *request).result() for folder in folders.values())
            slower, larger = np.divide(long, short)
            over = bool(slower > MOST_TIME or larger > MOST_MEMORY)
            missed |= over
            print(
                f"{title:<28} {short[0]:5.2f} to {long[0]:5.2f} s ({slower:4.1f} times), "
                f"{short[1]:4.0f} to {long[1]:4.0f} MB ({larger:.2f} times){'  over the target' * over}",
                flush=True,
            )
    sys.exit(int(missed))


if __name__ == "__main__":
    main()

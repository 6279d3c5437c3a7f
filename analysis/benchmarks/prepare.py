"""How `prepare` scales with the length of the record, on Ray: `python analysis/benchmarks/prepare.py [DAYS]`.

The input is simulated: 250 × 250 hourly cells in a NetCDF file a day, and 30,000 gauges in one long Parquet
table. Each length runs in a fresh process. Ray's start is not timed.
"""

import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr

from primer_ray.config import Config
from primer_ray.data.domain import Domain
from primer_ray.distributed.fanout import ray_map
from primer_ray.distributed.session import session
from primer_ray.prepare.preparation import prepare

DOMAIN, GAUGES = Domain(20, 100, 0.1, 250, 250), 30_000
HOUR = np.timedelta64(1, "h")


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_mb: float


def write_input(folder: Path, days: int) -> Config:
    random = np.random.default_rng(0)
    lat, lon = random.uniform((20, 100), (45, 125), (GAUGES, 2)).T
    ids = np.char.mod("G%05d", np.arange(GAUGES))
    pd.DataFrame({"station": ids, "lat": lat, "lon": lon}).to_csv(folder / "stations.csv", index=False)
    rows, columns = DOMAIN.cell(lat, lon)
    schema = pa.schema({"station": pa.string(), "time": pa.timestamp("s"), "rain": pa.float32()})
    with pq.ParquetWriter(folder / "gauges.parquet", schema) as table:
        for day in range(days):
            times = np.datetime64("2020-01-01", "s") + HOUR * (24 * day + np.arange(24))
            rain = np.maximum(3 * random.standard_normal((24, *DOMAIN.shape), np.float32) - 2, 0)
            coords = {"time": times, "lat": DOMAIN.lat, "lon": DOMAIN.lon}
            xr.DataArray(rain, coords, name="precipitation").to_netcdf(folder / f"grid_{day:04}.nc")
            readings = [np.tile(ids, 24), times.repeat(GAUGES), rain[:, rows, columns].ravel()]
            table.write_table(pa.table(readings, schema=schema))
    stated = {"units": "mm", "stamp": "start"}
    sources = {
        "grid": {"path": f"{folder}/grid_*.nc", **stated},
        "gauges": {"path": f"{folder}/gauges.parquet", "stations": f"{folder}/stations.csv", **stated},
    }
    return Config.model_validate({"output": f"{folder}/run", "sources": sources})


def _processes() -> list[psutil.Process]:
    """The driver and the workers."""
    driver = psutil.Process()
    return [driver, *(child for child in driver.children(recursive=True) if child.name().startswith("ray::"))]


def _peak_mb(process: psutil.Process) -> float:
    """As Linux records it."""
    return int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def _cpu_seconds() -> float:
    return sum(sum(process.cpu_times()[:2]) for process in _processes())


def measure(config: Config) -> Cost:
    with session():
        began, spent = time.perf_counter(), _cpu_seconds()
        prepare(config, ray_map)
        return Cost(time.perf_counter() - began, _cpu_seconds() - spent, max(map(_peak_mb, _processes())))


def main(days: int = 2) -> None:
    costs = []
    print(f"{'days':>6} {'seconds':>9} {'CPU seconds':>12} {'largest process, MB':>20}")
    for length in (days, 10 * days):
        fresh = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        with tempfile.TemporaryDirectory() as folder, fresh:
            costs.append(fresh.submit(measure, write_input(Path(folder), length)).result())
        print("{:>6} {:>9.1f} {:>12.1f} {:>20.0f}".format(length, *costs[-1]))
    print("{:>6} {:>9.2f} {:>12.2f} {:>20.2f}".format("ratio", *np.divide(costs[1], costs[0])))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

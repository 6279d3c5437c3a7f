"""Time and peak memory of verification, baselines and figures included, for some events and ten times as many.

The data are simulated. Each size runs in a process of its own, so that each has its own peak.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

from primer_ray.config import Config
from primer_ray.data.writing import create_store
from primer_ray.prepare.preparation import prepare
from primer_ray.verify import verify

SIDE, MEMBERS, STATIONS, PAST_STEPS = 64, 50, 300, 300
AXIS = (np.arange(SIDE) + 0.5) / 10


def smooth_noise(random: np.random.Generator, count: int) -> np.ndarray:
    noise = gaussian_filter(random.standard_normal((count, SIDE, SIDE), np.float32), 3, axes=(1, 2))
    return noise / noise.std()


def rain(latent: np.ndarray) -> np.ndarray:
    return 6 * np.maximum(latent, 0) ** 2


def write_case(folder: Path, events: int) -> Config:
    """A prepared satellite and gauges, and an ensemble that is drawn as the truth was."""
    random = np.random.default_rng(0)
    days = pd.date_range("2001-01-01", periods=PAST_STEPS + events)
    signal = smooth_noise(random, len(days))
    satellite = xr.DataArray(rain(signal), {"time": days, "lat": AXIS, "lon": AXIS}, attrs={"units": "mm/day"})
    satellite.to_dataset(name="precipitation").to_netcdf(folder / "satellite.nc")
    rows, columns = np.divmod(random.permutation(SIDE * SIDE)[:STATIONS], SIDE)
    names = [f"S{number}" for number in range(STATIONS)]
    readings = rain(signal + 0.6 * smooth_noise(random, len(days)))[:, rows, columns]
    pd.DataFrame(readings.round(1), days.rename("time"), names).to_csv(folder / "gauges.csv")
    pd.DataFrame({"station": names, "lat": AXIS[rows], "lon": AXIS[columns]}).to_csv(
        folder / "stations.csv", index=False
    )
    spans = {
        "train": (0, PAST_STEPS - 61),
        "validate": (PAST_STEPS - 60, PAST_STEPS - 1),
        "test": (PAST_STEPS, -1),
    }
    config = Config.model_validate(
        {
            "output": str(folder),
            "simulated": True,
            "sources": {
                "satellite": {"path": str(folder / "satellite.nc"), "stamp": "start"},
                "gauges": {"path": str(folder / "gauges.csv"), "stations": str(folder / "stations.csv")},
            },
            "periods": {name: list(days[list(ends)].date) for name, ends in spans.items()},
            "ensembles": {"fused": {"background": "satellite", "gauges": "gauges"}},
        }
    )
    prepare(config)
    axes = {"time": days[PAST_STEPS:].to_numpy(), "member": np.arange(MEMBERS), "lat": AXIS, "lon": AXIS}
    store = create_store(str(folder / "ensembles" / "fused.zarr"), axes, (1, MEMBERS, SIDE, SIDE))
    # Only cost is measured here, so every step can have the same noise.
    noise = 0.6 * smooth_noise(random, MEMBERS)
    for step, field in enumerate(signal[PAST_STEPS:]):
        store[step] = rain(field + noise)
    return config


def cost(config: Config) -> tuple[float, float]:
    """CPU seconds, and the peak of resident memory in MB."""
    verify(config)
    return time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=150, help="the smaller size (%(default)s, as in the paper)")
    usual = parser.parse_args().events
    costs = []
    # A child starts with its parent's peak, so the parent does no work of its own.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        for events in (usual, 10 * usual):
            with tempfile.TemporaryDirectory() as folder:
                config = fresh.submit(write_case, Path(folder), events).result()
                seconds, peak = fresh.submit(cost, config).result()
            size = events * MEMBERS * SIDE * SIDE * 4 / 2**20
            print(f"{events:,} events ({size:,.0f} MB of members): {seconds:.0f} s of CPU, peak {peak:.0f} MB")
            costs.append((seconds, peak))
    print("Ten times the events: {:.2f} times the time, {:.2f} times the memory".format(*np.divide(costs[1], costs[0])))


if __name__ == "__main__":
    main()

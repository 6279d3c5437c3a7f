"""The cost of generation for ten times the cells, members or events. Each size runs in a process of its own.

The weights are hardly trained, which changes no cost, and the data are simulated.
"""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr

from primer_ray import Config
from primer_ray.calibration.marginals import USUAL as USUAL_FITS
from primer_ray.config import Ensemble
from primer_ray.ensemble.generation import write_ensemble
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.model.networks import new_prior
from primer_ray.prepare.preparation import prepare
from primer_ray.store.paths import MARGINALS, weights_url
from primer_ray.training.plan import plan_marginals
from primer_ray.training.stage import train_marginals

USUAL = {"cells": 2500, "members": 50, "events": 6}


def write_case(folder: Path, cells: int, events: int) -> Config:
    """A square of this many cells, with a gauge in every twentieth."""
    random, axis = np.random.default_rng(0), (np.arange(round(cells**0.5)) + 0.5) / 10
    days, names = pd.date_range("2001-01-01", periods=40 + events), [f"S{n}" for n in range(cells // 20)]
    rain = random.gamma(0.3, 10, (len(days), len(axis), len(axis)))
    xr.DataArray(
        rain, {"time": days, "lat": axis, "lon": axis}, name="precipitation", attrs={"units": "mm/day"}
    ).to_netcdf(folder / "grid.nc")
    rows, columns = random.integers(len(axis), size=(2, len(names)))
    pd.DataFrame(rain[:, rows, columns].round(1), days.rename("time"), names).to_csv(folder / "gauges.csv")
    pd.DataFrame({"station": names, "lat": axis[rows], "lon": axis[columns]}).to_csv(
        folder / "stations.csv", index=False
    )
    spans = {"train": [0, 29], "validate": [30, 39], "test": [40, -1]}
    sources = {
        "grid": {"path": str(folder / "grid.nc"), "stamp": "start"},
        "gauges": {"path": str(folder / "gauges.csv"), "stations": str(folder / "stations.csv")},
    }
    periods = {name: list(days[ends].date) for name, ends in spans.items()}
    brief = {"stage1": {"steps": 1}, "stage2": {"steps": 20}}
    config = Config.model_validate({"output": str(folder), "sources": sources, "periods": periods, "train": brief})
    prepare(config)
    train_marginals(plan_marginals(config, "brief"), map, lambda _, metadata: metadata)
    model = Checkpoint.load(weights_url(config.output, MARGINALS))
    fit = USUAL_FITS[True].model_copy(update={"flow_weight": 1, "lag1_correlation": 0.3, "static_share": 0.1})
    metadata = model.metadata.model_copy(update={"diffusion": True, "with_gauges": fit})
    model.tensors["best"] |= new_prior(metadata).state_dict(prefix="prior.")
    Checkpoint(metadata, model.tensors).save(weights_url(config.output, 2))
    return config


def cost(config: Config, members: int) -> tuple[float, float]:
    """CPU seconds, and the peak of resident memory in MB."""
    torch.set_num_threads(1)
    start = time.process_time()
    write_ensemble(config, "fused", Ensemble(background="grid", gauges="gauges", members=members), "", None, map)
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    def measure(cells: int, members: int, events: int) -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            config = fresh.submit(write_case, Path(folder), cells, events).result()
            return np.array(fresh.submit(cost, config, members).result())

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        usual = measure(**USUAL)
        print(f"{USUAL}: {usual[0]:.1f} s, {usual[1]:.0f} MB")
        for name, size in USUAL.items():
            seconds, memory = measure(**USUAL | {name: 10 * size}) / usual
            print(
                f"ten times the {name}: {seconds:.1f} times the time, {memory:.2f} times the peak memory",
                flush=True,
            )


if __name__ == "__main__":
    main()

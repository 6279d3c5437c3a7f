"""The time of `primer run --quick` when the inputs have gained a day, over that of drawing the whole analysis.

The targets, on the Taiwan study, are at most 10% and 30 s; and on a simulated record ten times as long, with as many
cells and gauges, at most 1.5 times that time. Each command is timed as a user runs it, in a process of its own. The
day comes in the dearest way: each source is one file, which is written again. Run it on an idle machine.

Only cost is measured. So the models train for a few steps, and the long record's old members are zeros, not draws.
"""

import argparse
import dataclasses
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import yaml

from primer_ray import load_config
from primer_ray.config import Config
from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.ensemble.store import GRID, POINTS
from primer_ray.simulation.files import CONFIG, region_files
from primer_ray.simulation.regions import REGIONS
from primer_ray.steps import Steps

MOST_SHARE, MOST_SECONDS, MOST_GROWTH, LONGER = 0.1, 30, 1.5, 10
DAYS = 3  # are added one by one, and the median counts
TRAINING_STEPS = 20


class Feed:
    """A copy of a study whose files lack their last days, and whose one ensemble is the analysis of all its grids.

    Each source must be one NetCDF file, or one CSV table with a row a day. The test period must end with them.
    """

    def __init__(self, study: Config, folder: Path) -> None:
        stated = study.model_dump(mode="json", exclude_defaults=True)
        self._tables: dict[Path, list[str]] = {}
        self._grids: dict[Path, xr.Dataset] = {}
        for name, source in stated["sources"].items():
            original = Path(source["path"])
            if original.suffix == ".csv":
                source["path"] = str(folder / f"{name}.csv")
                self._tables[Path(source["path"])] = original.read_text().splitlines(keepends=True)
            elif "time" in (grid := xr.load_dataset(original, decode_cf=False)).dims:
                source["path"] = str(folder / f"{name}.nc")
                self._grids[Path(source["path"])] = grid
        # The days to come lie after the test period and the step beside it, as all but the first of a user's do.
        ((first, last),) = study.periods.spans()["test"]
        stated["periods"]["test"] = [str(first.date()), str(np.datetime64(last, "D") - DAYS - 1)]
        evidence = {"background": [path.stem for path in self._grids], "gauges": next(iter(self._tables)).stem}
        stated["ensembles"] = {"analysis": evidence | {"stations": "all", "events": "record"}}
        stated |= {"output": str(folder / "run"), "train": {"stage2": {"steps": TRAINING_STEPS}}}
        folder.mkdir(exist_ok=True)
        self.path = folder / "feed.yaml"
        self.path.write_text(yaml.safe_dump(stated, sort_keys=False))
        self.config = load_config(self.path, ["model.diffusion=false"])
        self.deliver(lacking=DAYS)

    def deliver(self, lacking: int) -> None:
        for path, lines in self._tables.items():
            path.write_text("".join(lines[: len(lines) - lacking]))
        for path, grid in self._grids.items():
            grid.isel(time=slice(grid.sizes["time"] - lacking)).to_netcdf(path)

    @property
    def steps(self) -> int:
        return xr.open_zarr(f"{self.config.output}/ensembles/analysis.zarr").sizes["time"]

    def seconds(self, command: str) -> np.ndarray:
        """On the clock, and of the CPU. The latter leaves out Ray's workers, which are not this process's children."""

        def now() -> np.ndarray:
            return np.array([time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])])

        start = now()
        arguments = [sys.executable, "-m", "primer_ray", command, str(self.path), "--quick"]
        if (done := subprocess.run(arguments, capture_output=True, text=True)).returncode:
            sys.exit(done.stderr)
        return now() - start

    def seconds_a_day(self) -> np.ndarray:
        self.seconds("run")  # the report
        before, taken = self.steps, []
        for lacking in reversed(range(DAYS)):
            self.deliver(lacking)
            taken.append(self.seconds("run"))
        if self.steps != before + DAYS:
            sys.exit(f"The analysis went from {before} to {self.steps} steps in {DAYS} days.")
        return np.median(taken, axis=0)


def simulated_like(prepared: Prepared, grids: int, folder: Path) -> Config:
    """A study with as many cells, grids and gauges, and with each period ten times as long."""
    train, validate, test = (LONGER * len(prepared.steps(name)) for name in ("train", "validate", "test"))
    periods = train, validate, test
    gauges = len(prepared.stations(prepared.manifest.names("gauges")[0], (*FITTING_ROLES, "test")))
    region = dataclasses.replace(REGIONS["desert"], domain=prepared.domain, periods=periods, gauges=gauges)
    (folder / "inputs").mkdir(parents=True)
    for name, content in region_files(dataclasses.replace(region, climate=REGIONS["demo"].climate), seed=0).items():
        (folder / name).write_bytes(content)
    study = load_config(folder / CONFIG)
    sources = {f"grid{number}": study.sources["satellite"] for number in range(grids)}
    return study.model_copy(update={"sources": sources | {"gauges": study.sources["gauges"]}})


def write_zeros(job: Any, chunks: Iterable[Any]) -> Iterator[None]:
    """A mapper that fills an ensemble's chunks in place of the job that would draw them."""
    shapes = {POINTS: (len(job.points),), GRID: Prepared(job.output).domain.shape}
    for chunk in chunks:
        count = len(job.writer.to_draw(chunk))
        zeros = {name: np.zeros((count, job.spec.members, *shape), np.float32) for name, shape in shapes.items()}
        yield job.writer.write(chunk, zeros)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", help="such as analysis/taiwan/primer.yaml")
    study = load_config(parser.parse_args().config)
    with tempfile.TemporaryDirectory() as scratch:
        real = Feed(study, Path(scratch, "real"))
        Steps(real.config).train_model()
        (whole, whole_cpu), day = real.seconds("generate"), real.seconds_a_day()
        print(f"drawing {real.steps - DAYS:,} steps: {whole:.1f} s ({whole_cpu:.1f} s of CPU, without Ray's workers)")
        print(
            f"one more day: {day[0]:.1f} s ({day[1]:.1f} s of CPU), {day[0] / whole:.1%} of that "
            f"(target: at most {MOST_SHARE:.0%} and {MOST_SECONDS} s)",
            flush=True,
        )

        folder, grids = Path(scratch, "simulated"), len(real.config.ensembles["analysis"].backgrounds)
        long = Feed(simulated_like(Prepared(real.config.output), grids, folder), folder)
        shutil.rmtree(real.config.output)
        Steps(long.config).train_model()
        Steps(long.config, gpu_mapper=write_zeros).generate("analysis")
        later = long.seconds_a_day()
        growth = later / day
        print(
            f"one more day after {long.steps - DAYS:,} simulated steps: {later[0]:.1f} s ({later[1]:.1f} s of CPU), "
            f"{growth[0]:.2f} times as long ({growth[1]:.2f} in CPU; target: at most {MOST_GROWTH})"
        )
    sys.exit(bool(day[0] > min(MOST_SHARE * whole, MOST_SECONDS) or growth[0] > MOST_GROWTH))


if __name__ == "__main__":
    main()

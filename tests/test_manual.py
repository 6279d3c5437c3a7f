"""The commands and the code of the tutorial and the README, read from those pages and run."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

from analysis import tutorial
from primer_ray import Model
from primer_ray.cli.commands import app
from primer_ray.simulation import simulate
from primer_ray.verify.baselines import boosting, forest
from primer_ray.verify.report import gallery
from tests.runs import brief_fits

ROOT = Path(__file__).parents[1]
BRIEF = ["--set=model.preset=tiny", "--set=train.stage2.steps=2"]
BRIEF += [f"--set=ensembles.{name}.members=4" for name in ("fused", "corrected", "analysis")]
ADDED = {"run": BRIEF, "cross-validate": [*BRIEF, "--folds=2"]}
COMMAND = re.compile(r"^.*<<'END'\n(?s:.*?)^END$|^.+$", re.MULTILINE)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


def keep_last_days(count=40):
    """Cut the files in the working directory short, which makes all that follows cheap."""
    pd.read_csv("simulated_gauges.csv").tail(count).to_csv("simulated_gauges.csv", index=False)
    for grid in Path().glob("*.nc"):
        xr.load_dataset(grid, decode_times=False).isel(time=slice(-count, None), missing_dims="ignore").to_netcdf(grid)


def carry_out(command):
    program, *arguments = shlex.split(command.partition("\n")[0], comments=True)
    if program == "cd":
        os.chdir(*arguments)
        keep_last_days()
    elif program == "primer":
        assert not app([*arguments, *ADDED.get(arguments[0], ())], standalone_mode=False)
    else:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        subprocess.run(command, shell=True, check=True, env=os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)})


@pytest.mark.usefixtures("without_ray")
def test_the_tutorial_leads_from_the_demo_s_files_to_maps_and_series_that_follow_the_gauges(tmp_path, monkeypatch):
    monkeypatch.setattr("primer_ray.training.plan._MANY_READINGS", 0)  # two networks for the marginals, not four
    monkeypatch.setattr(forest, "TREES", 4)
    monkeypatch.setattr(boosting, "MOST_TREES", 2)
    monkeypatch.setattr(gallery, "comparison_exhibits", lambda *_: {})
    (tmp_path / "analysis").symlink_to(ROOT / "analysis")
    monkeypatch.chdir(tmp_path)
    for command in COMMAND.findall("".join(blocks("docs/tutorial.md", "sh"))):
        carry_out(command)
    exec(*blocks("docs/tutorial.md", "python"), names := {})

    assert "simulated" in Path("runs/primer/report/index.html").read_text()
    assert "analysis" in set(pd.read_csv("runs/primer/cross_validation/stations.csv")["ensemble"])
    stations = pd.read_csv("simulated_stations.csv", index_col="station")
    readings = pd.read_csv("simulated_gauges.csv", index_col="time")
    with rasterio.open("storm.tif") as maps:
        mean = pd.Series([bands[0] for bands in maps.sample(stations[["lon", "lat"]].to_numpy())], stations.index)
    assert mean.corr(readings.loc[tutorial.DAY]) > 0.85
    upper = pd.read_csv("basins.csv", parse_dates=["start"], index_col="start").query("name == 'Upper'")
    inside = stations.query("7.2 < lon < 7.8 and 45.1 < lat < 45.7").index
    total = upper.loc[tutorial.MONTH, "mean"].sum()
    assert total == pytest.approx(readings.loc[f"{tutorial.MONTH}-01" :, inside].mean(axis=1).sum(), rel=0.25)
    assert names["april"].mean() == pytest.approx(total, rel=1e-3)

    tutorial.draw(Path(), Path("tutorial"))
    shown = re.findall(r"!\[.*\]\((.*)\)", (ROOT / "docs/tutorial.md").read_text())
    assert sorted(shown) == sorted(map(str, Path().glob("tutorial/*")))


def test_the_readme_s_merge_takes_ten_lines_and_follows_the_gauges(tmp_path, monkeypatch):
    monkeypatch.chdir(Path(simulate(str(tmp_path), "miniature")).parent)
    xr.load_dataset("inputs/simulated_satellite.nc").to_netcdf("imerg.nc")
    table = pd.read_csv("inputs/simulated_gauges.csv").melt("time", var_name="station")
    table = table.merge(pd.read_csv("inputs/simulated_stations.csv"))[["time", "lat", "lon", "value"]]
    table.to_csv("readings.csv", index=False)
    (code,) = blocks("README.md", "python")
    with brief_fits():
        exec(code, {})

    assert len(code.splitlines()) <= 10
    assert Model.load("my-region").interval == "1d"
    merged, raw = xr.load_dataarray("merged.nc"), xr.load_dataset("imerg.nc")["precipitation"]
    drawn = table[pd.to_datetime(table["time"]).isin(merged["time"].to_numpy())].dropna()
    where = {"time": pd.to_datetime(drawn["time"]), "lat": drawn["lat"], "lon": drawn["lon"]}
    where = {axis: xr.DataArray(values.to_numpy()) for axis, values in where.items()}
    ours, theirs = (
        np.abs(one.sel(where, method="nearest") - drawn["value"].to_numpy()).mean() for one in (merged, raw)
    )
    assert ours < 0.5 * theirs

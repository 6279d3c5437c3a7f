"""A study whose inputs grow, from the files to the members. No Ray is started, and the model has no diffusion."""

import dataclasses
import shutil
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from primer_ray import load_config
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble import generation
from primer_ray.simulation import REGIONS
from primer_ray.simulation.files import region_files
from primer_ray.steps import Steps
from tests.runs import modified

CONFIG = """
output: run
model: {preset: tiny, diffusion: false}
train: {stage2: {steps: 10}}
sources:
  satellite: {path: satellite_*.nc}
  reanalysis: {path: reanalysis.zarr}
  ahead: {path: ahead.nc, train: true}
  gauges: {path: gauges.csv, stations: stations.csv, units: mm, stamp: start}
ensembles:
  fused: {background: satellite, gauges: gauges, members: 2}
  analysis: {background: [satellite, reanalysis], gauges: gauges, stations: all, events: record, members: 2}
  ahead: {background: ahead, members: 2}
"""
DAYS = pd.date_range("2021-01-01", periods=42)
FIRST = 36  # days that the model is trained with, and a run starts on every third


class Feed:
    """The inputs in a folder. One grid gains files, another is a Zarr store that grows, and the rest are rewritten."""

    def __init__(self, whole, folder):
        self.whole, self.folder = whole, folder
        self.readings = pd.read_csv(whole / "simulated_gauges.csv", index_col=0)
        self.readings.iloc[[10, 34], 1] = np.nan
        self.stations = pd.read_csv(whole / "simulated_stations.csv").drop(columns="role")
        (folder / "primer.yaml").write_text(CONFIG)
        self.config = load_config(folder / "primer.yaml")

    def grids(self, first, stop):
        satellite, reanalysis, ahead = (
            xr.load_dataset(self.whole / f"simulated_{name}.nc", decode_cf=False)
            for name in ("satellite", "reanalysis", "forecast")
        )
        satellite.isel(time=slice(first, stop)).to_netcdf(self.folder / f"satellite_{first:02}.nc")
        reanalysis.isel(time=slice(first, stop)).to_zarr(
            self.folder / "reanalysis.zarr", consolidated=False, append_dim="time" if first else None
        )
        ahead.isel(init_time=slice((stop + 2) // 3)).to_netcdf(self.folder / "ahead.nc")

    def gauges(self, stop):
        self.readings[:stop].to_csv(self.folder / "gauges.csv")
        self.stations.to_csv(self.folder / "stations.csv", index=False)

    def run(self, retrain=False, **changes):
        steps = Steps(self.config.model_copy(update=changes), retrain=retrain)
        steps.train_model()
        for name in steps.ensembles:
            steps.generate(name)
        return steps

    def assert_as_from_nothing(self):
        shutil.copytree(self.folder / "run/model", self.folder / "fresh/model")
        self.run(output=str(self.folder / "fresh"))
        for name in self.config.ensembles:
            stores = (xr.open_zarr(self.folder / run / f"ensembles/{name}.zarr") for run in ("run", "fresh"))
            xr.testing.assert_equal(*stores)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    whole, folder = tmp_path_factory.mktemp("whole"), tmp_path_factory.mktemp("daily")
    region = dataclasses.replace(REGIONS["miniature"], periods=(len(DAYS) - 2, 1, 1), members=3, archive=True)
    for name, content in region_files(region, seed=0).items():
        (whole / Path(name).name).write_bytes(content)
    feed = Feed(whole, folder)
    feed.grids(0, FIRST)
    feed.gauges(FIRST)
    feed.run()
    return feed


@pytest.fixture
def feed(first_run, tmp_path):
    shutil.copytree(first_run.folder, tmp_path, dirs_exist_ok=True)
    return Feed(first_run.whole, tmp_path)


class TrainingStarted(Exception):
    pass


@pytest.fixture
def no_training(monkeypatch):
    def refuse(*_):
        raise TrainingStarted

    monkeypatch.setattr(Steps, "_train_marginals", refuse)


@pytest.fixture
def drawn(monkeypatch):
    """For each ensemble, the numbers of the days for which a step, or a forecast's run, is drawn."""
    days, plain = defaultdict(set), generation._Job._evidence

    def noting(job, prepared, event, chunk):
        days[Path(job.writer.url).stem].add(DAYS.get_loc(next(iter(job.events.values()))[event]))
        return plain(job, prepared, event, chunk)

    monkeypatch.setattr(generation._Job, "_evidence", noting)
    return days


def test_only_steps_and_runs_with_new_evidence_are_drawn_and_the_result_is_as_from_nothing(feed, no_training, drawn):
    model = modified(feed.config, "model/*")
    feed.grids(FIRST, FIRST + 1)
    feed.run()
    assert drawn == {"analysis": {35, 36}, "fused": {35}, "ahead": {36}}  # day 35 reads the next one's background

    drawn.clear()
    feed.readings.iloc[[10, 34], 1] = 3.5  # late, in the training period and in the test period
    feed.stations.loc[len(feed.stations), ["station", "lat", "lon"]] = "A new one", 44.51, 6.52
    feed.readings.loc[feed.readings.index[[20, 33]], "A new one"] = 6.5
    feed.gauges(FIRST + 1)
    feed.run()
    assert drawn.pop("fused") - {34} == {33}  # the late station may be one to test on
    assert drawn == {"analysis": {10, 20, 33, 34, 36}}
    assert modified(feed.config, "model/*") == model
    feed.assert_as_from_nothing()


def test_a_step_in_real_time_is_what_was_drawn_before_the_next_one_came(feed):
    def fused():
        return xr.load_dataset(f"{feed.config.output}/ensembles/fused.zarr", engine="zarr").isel(time=-1)

    known_then = fused()["point_precipitation"]
    np.testing.assert_array_equal(fused()["real_time_precipitation"], known_then)
    feed.grids(FIRST, FIRST + 1)
    feed.run()
    # The two share one latent field, whose pattern the next step changes a little.
    early, late = (abs(fused()[f"{name}_precipitation"] - known_then).sum() for name in ("real_time", "point"))
    assert early < late / 2


def test_files_that_are_written_again_with_the_same_values_draw_nothing(feed, no_training, drawn):
    feed.stations = feed.stations[::-1]
    feed.gauges(FIRST)
    (feed.folder / "satellite_00.nc").rename(feed.folder / "satellite_all.nc")
    feed.run()
    assert not drawn


def test_a_changed_reading_that_was_trained_on_trains_again_in_the_same_periods(feed, no_training):
    before = Prepared(feed.config.output)
    feed.readings.loc["2021-01-05", before.stations("gauges", ["assimilate"])["station"]] += 1
    feed.grids(FIRST, len(DAYS))
    feed.gauges(len(DAYS))
    with pytest.raises(TrainingStarted):
        feed.run()
    assert Prepared(feed.config.output).manifest.periods == before.manifest.periods


def test_retraining_takes_in_the_new_days_and_goes_on_after_a_kill(feed, no_training, monkeypatch):
    feed.grids(FIRST, len(DAYS))
    feed.gauges(len(DAYS))
    with pytest.raises(TrainingStarted):
        feed.run(retrain=True)
    monkeypatch.undo()
    steps = feed.run(ensembles={"fused": feed.config.ensembles["fused"]})
    assert steps.manifest.periods["test"][0][1].date() == DAYS[-1].date()
    model = modified(feed.config, "model/*")
    Steps(feed.config).train_model()
    assert modified(feed.config, "model/*") == model


def test_retraining_is_done_even_if_no_input_has_changed(feed, no_training):
    with pytest.raises(TrainingStarted):
        feed.run(retrain=True)


def test_a_training_that_failed_at_once_keeps_no_periods(feed, no_training):
    shutil.rmtree(feed.config.output)
    with pytest.raises(TrainingStarted):
        feed.run()
    feed.grids(FIRST, len(DAYS))
    feed.gauges(len(DAYS))
    assert Steps(feed.config).manifest.periods["test"][0][1].date() == DAYS[-1].date()


def test_an_ensemble_of_all_stations_is_not_scored(feed, blank_figures):
    steps = feed.run(ensembles={"analysis": feed.config.ensembles["analysis"]})
    scores = steps.verify()
    assert not scores["ensembles"]
    assert any(note.startswith("analysis is not scored") for note in scores["notes"])


def test_a_run_of_the_first_release_gains_a_day_and_keeps_its_model_and_its_periods(tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "stored/format-1.tar.xz", tmp_path)
    analysis = "{background: satellite, gauges: gauges, stations: all, events: record, members: 1}"
    config = load_config(tmp_path / "primer.yaml", ["periods={}", f"ensembles.analysis={analysis}"])
    periods, model = Prepared(config.output).manifest.periods, modified(config, "model/*.safetensors")
    table = tmp_path / "inputs/simulated_gauges.csv"
    rows = table.read_text().splitlines()
    table.write_text("\n".join([*rows, rows[-3].replace("2021-04-28", "2021-05-01")]))
    steps = Steps(config)
    steps.train_model()
    steps.generate("analysis")
    assert (steps.manifest.periods, modified(config, "model/*.safetensors")) == (periods, model)
    rain = xr.open_zarr(tmp_path / "ensembles/analysis.zarr")["precipitation"]
    assert np.isfinite(rain.sel(time="2021-05-01")).all()

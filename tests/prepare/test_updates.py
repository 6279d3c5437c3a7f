"""Inputs that grow: what is read again, and what a trained model keeps. No model is trained, only fingerprinted."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from primer_ray.config import Config
from primer_ray.data.choices import read_choices, stated_in, write_choices
from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.prepare import preparation
from primer_ray.prepare.preparation import prepare
from primer_ray.readers.grids import catalogue, netcdf
from primer_ray.store.fingerprints import of_part, of_report
from primer_ray.store.paths import MARGINALS
from tests.files import cf_forecast, cf_grid, config_of, hours, save, showers, write_gauges, write_geotiff
from tests.kills import states_of

RAIN = showers(60)
RUNS = showers(6 * 2 * 3, seed=1).reshape(6, 2, 3, 3, 4)
STRIDE = 3  # of the moments at which a kill is tried; 1 tries them all


class Inputs:
    """A grid in files of ten days, and a table of gauges, of which 40 days have come at first."""

    def __init__(self, folder):
        self.folder, self.readings = folder, RAIN.copy()
        self.readings[5, 1, 1] = self.readings[6, 0, 0] = np.nan
        for first in (0, 10, 20, 30):
            self.grid(first, 10)
        self.config = config_of(folder, {"grid": folder / "grid_*.nc", "gauges": self.gauges(40)})

    def grid(self, first, count, factor=1):
        save(cf_grid(factor * RAIN[first : first + count], 24, 24 * first), self.folder / f"grid_{first:02}.nc")

    def gauges(self, days):
        return write_gauges(self.folder, self.readings[:days], hours(days, step=24))

    def add_station(self, name, **listed):
        stations, table = pd.read_csv(self.folder / "stations.csv"), pd.read_csv(self.folder / "gauges.csv")
        new = pd.DataFrame([{"station": name, "lat": 10.1, "lon": 20.1} | listed])
        pd.concat([stations, new]).to_csv(self.folder / "stations.csv", index=False)
        table.assign(**{name: table["S2"] + 0.1}).to_csv(self.folder / "gauges.csv", index=False)

    def train(self):
        prepare(self.config)
        write_choices(self.config.output, stated_in(self.config))
        return self.model()

    def model(self, **changes):
        """The fingerprints of the marginals and of stage 1, once the inputs have been read again."""
        config = Config.model_validate(self.config.model_dump(exclude_defaults=True) | changes)
        self.manifest = prepare(config, choices=read_choices(config.output))
        return [of_part(config, self.manifest, part) for part in (MARGINALS, 1)]

    def roles(self):
        return pd.read_parquet(f"{self.config.output}/prepared/gauges.parquet").set_index("station")["role"].to_dict()


@pytest.fixture
def inputs(tmp_path):
    return Inputs(tmp_path)


@pytest.fixture
def touched(monkeypatch):
    """The names of the files that were `described` or `loaded`, and of the sources that were `opened`."""
    names = {"described": set(), "loaded": set(), "opened": set()}

    def watch(owner, function, kind, name_of):
        plain = getattr(owner, function)
        monkeypatch.setattr(owner, function, lambda *given: names[kind].add(name_of(*given)) or plain(*given))

    watch(catalogue, "_describe", "described", lambda file, _: file.stem)
    watch(netcdf.Loader, "__call__", "loaded", lambda loader, *_: loader.file.stem)
    watch(preparation, "open_input", "opened", lambda _, name, *__: name)
    return names


def assert_as_from_nothing(config, manifest):
    fresh = config.model_copy(update={"output": f"{config.output} from nothing"})
    if not Path(fresh.output).exists():
        prepare(fresh, choices=read_choices(config.output))
    assert Prepared(fresh.output).manifest.sources == manifest.sources
    for name in manifest.names("grid", "gauges", "forecast"):
        stores = (xr.open_zarr(f"{one.output}/prepared/{name}.zarr", chunks=None) for one in (config, fresh))
        xr.testing.assert_identical(*stores)


def test_a_new_file_is_read_alone_and_other_sources_are_not_opened(inputs, touched):
    terrain = write_geotiff(inputs.folder / "dem.tif", 100 * RAIN[:1])
    stated = inputs.config.model_dump(exclude_defaults=True) | {"ensembles": {"all": {"events": "record"}}}
    stated["sources"]["terrain"] = {"path": str(terrain), "kind": "static"}
    inputs.config = Config.model_validate(stated)
    trained = inputs.train()
    inputs.grid(40, 2)
    for names in touched.values():
        names.clear()
    assert inputs.model() == trained
    assert touched == {"described": {"grid_40.nc"}, "loaded": {"grid_40.nc"}, "opened": {"grid"}}
    np.testing.assert_array_equal(Prepared(inputs.config.output).values("grid", np.arange(42)), RAIN[:42])
    assert_as_from_nothing(inputs.config, inputs.manifest)


def test_a_kill_at_any_moment_of_an_update_leaves_nothing_that_is_misread(inputs, tmp_path):
    inputs.config = config_of(tmp_path, {"grid": tmp_path / "grid_*.nc"}, ensembles={"all": {"events": "record"}})
    inputs.train()
    kept = shutil.copy2(tmp_path / "grid_30.nc", tmp_path / "kept")
    inputs.grid(30, 12, factor=2)
    (tmp_path / "grid_10.nc").rename(tmp_path / "away")
    with states_of(tmp_path / "run", tmp_path) as states:
        inputs.model()
    assert_as_from_nothing(inputs.config, inputs.manifest)

    # The worst case: the old files are put back, with their old dates, and a later one keeps the axis as long.
    shutil.copy2(kept, tmp_path / "grid_30.nc")
    (tmp_path / "away").rename(tmp_path / "grid_10.nc")
    inputs.grid(42, 1)
    for state in states[::STRIDE]:
        inputs.model(output=str(state))
        expected = np.where(np.isin(np.arange(43), [40, 41])[:, None, None], np.nan, RAIN[:43])
        np.testing.assert_array_equal(Prepared(str(state)).values("grid", np.arange(43)), expected)


def test_new_days_stations_and_late_values_leave_the_model_its_periods_and_its_roles(inputs):
    (inputs.folder / "grid_10.nc").unlink()
    trained, before, roles = inputs.train(), inputs.manifest, inputs.roles()
    for first in (10, 40, 50):
        inputs.grid(first, 10)
    inputs.readings = RAIN
    inputs.gauges(60)
    for name in "ABC":
        inputs.add_station(name)
    assert inputs.model() == trained
    assert (inputs.manifest.periods, inputs.manifest.domain) == (before.periods, before.domain)
    assert inputs.roles() == roles | dict.fromkeys("ABC", "added")
    assert all(entry.held_back for entry in inputs.manifest.sources.values())
    prepared = Prepared(inputs.config.output)
    assert np.isfinite(prepared.values("gauges", [5, 6])).all()
    assert np.isfinite(prepared.values("grid", [10])).all()

    admitted = prepare(inputs.config, choices=read_choices(inputs.config.output).admitting_all)
    assert (admitted.periods, admitted.held_back) == (before.periods, False)
    assert inputs.roles() == roles | dict.fromkeys("ABC", "assimilate")
    assert prepare(inputs.config).periods["test"][0][0] > before.periods["test"][0][1]


def test_a_changed_reading_or_statement_makes_the_model_stale_and_another_test_period_does_not(inputs):
    trained = inputs.train()
    inputs.gauges(60)
    inputs.grid(40, 20)
    assert inputs.model(periods={"test": ["2020-02-15", "2020-02-29"]}) == trained
    assert inputs.model(holdout=0.5)[0] != trained[0]
    assert inputs.model(periods={"train": ["2020-01-01", "2020-01-20"]})[0] != trained[0]
    assert inputs.model() == trained
    inputs.readings[3] += 1
    inputs.gauges(60)
    assert inputs.model()[0] != trained[0]


def test_a_late_reading_does_not_turn_readings_that_were_trained_on_into_a_stuck_gauge(inputs):
    inputs.readings[10:15], inputs.readings[12] = 7, np.nan
    inputs.gauges(40)
    trained = inputs.train()
    inputs.readings[12] = 7
    inputs.gauges(40)
    assert inputs.model() == trained
    assert (Prepared(inputs.config.output).gauges("gauges", [10, 11, 13, 14], FITTING_ROLES) == 7).all()
    prepare(inputs.config)
    assert np.isnan(Prepared(inputs.config.output).gauges("gauges", np.arange(10, 15), FITTING_ROLES)).all()


def test_a_new_forecast_run_is_read_alone_and_changes_neither_model_nor_report(inputs, touched, tmp_path):
    def run(number, members=3):
        dataset = cf_forecast(RUNS[number : number + 1, :, :members])
        save(dataset.assign_coords(init_time=hours(1, 240 * number + 168)), tmp_path / f"run_{number}.nc")

    for number in range(4):
        run(number)
    stated = inputs.config.model_dump(exclude_defaults=True)
    stated["sources"]["ahead"] = {"path": str(tmp_path / "run_*.nc"), "train": True}
    periods = {"train": ["2020-01-01", "2020-01-20"], "validate": ["2020-01-21", "2020-01-31"]}
    inputs.config = Config.model_validate(stated | {"periods": periods})
    trained, report = inputs.train(), of_report(inputs.config, inputs.manifest)
    run(4)
    touched["loaded"].clear()
    assert (inputs.model(), of_report(inputs.config, inputs.manifest)) == (trained, report)
    assert touched["loaded"] == {"run_4.nc"}
    run(4, members=2)
    inputs.model()
    assert_as_from_nothing(inputs.config, inputs.manifest)

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import primer_ray
from primer_ray import InputError, Model
from tests.runs import brief_fits

TIMES = pd.date_range("2020-01-01", periods=50)


@pytest.fixture(scope="module")
def region():
    """A product that reads a third of what eight gauges do."""
    random = np.random.default_rng(0)
    coords = {"time": TIMES, "latitude": 10.55 - 0.1 * np.arange(6), "longitude": 20.05 + 0.1 * np.arange(7)}
    rain = random.gamma(0.6, 6, (50, 1, 1)) * random.uniform(0.8, 1.2, (50, 6, 7))
    background = xr.DataArray(rain, coords, list(coords))
    tables = []
    for lat, lon in random.uniform([10, 20], [10.6, 20.7], (8, 2)):
        value = 3 * background.sel(latitude=lat, longitude=lon, method="nearest").to_numpy()
        tables.append(pd.DataFrame({"time": TIMES, "lat": lat, "lon": lon, "value": value.round(1)}))
    return background, pd.concat(tables)


@pytest.fixture(scope="module")
def model(region):
    with brief_fits():
        terrain = region[0].isel(time=0, drop=True) * 0 + 100 * np.arange(7)
        return primer_ray.fit(*region, elevation=terrain, resolution=0.05)


def test_a_fitted_model_knows_its_background_again_and_corrects_it(model, region):
    background = region[0][:10]
    members = model.sample(background, members=10)
    assert (model.interval, members.shape) == ("1d", (10, 10, 12, 14))
    assert 2.2 < members.mean() / background.mean() < 3.8


def test_a_saved_model_draws_the_same_members(model, region, tmp_path):
    background, gauges = region[0][3:5], region[1]
    model.save(tmp_path / "first")
    model.save(tmp_path / "first")  # as a notebook's cell is run again
    Model.load(tmp_path / "first").save(tmp_path / "second")
    xr.testing.assert_equal(
        Model.load(tmp_path / "second").sample(background, gauges), model.sample(background, gauges)
    )


def test_saving_never_replaces_a_run_s_model(model, tmp_path):
    (tmp_path / "prepared").mkdir()
    with pytest.raises(InputError, match="holds a run"):
        model.save(tmp_path)


def test_hourly_readings_are_not_taken_for_days(model, region):
    background, gauges = region
    hourly = pd.concat([gauges, gauges.assign(time=gauges["time"] + pd.Timedelta("1h"))])
    for call in (primer_ray.fit, model.sample):
        with pytest.raises(InputError, match="2020-01-01T01:00 starts within a step of 1d"):
            call(background, hourly)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda rain, gauges: (rain.assign_attrs(units="m"), gauges), "units are 'm'"),
        (lambda rain, gauges: (rain[:1], gauges), "single time"),
        (lambda rain, gauges: (rain.to_dataset(name="rain"), gauges), "dataset"),
        (lambda rain, gauges: ({"a": rain, "b": rain[::2]}, gauges), "a 1d, b 2d"),
        (lambda rain, gauges: (rain, gauges.drop(columns="time")), "`time` column"),
        (lambda rain, gauges: (rain, gauges.assign(station="one")), "'one' stands in two places"),
    ],
)
def test_bad_objects_are_refused_by_their_cause_and_leave_nothing_behind(region, change, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(InputError, match=cause):
        primer_ray.fit(*change(*region))
    assert not list(Path(tmp_path).iterdir())

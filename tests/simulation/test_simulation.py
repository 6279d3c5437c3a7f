from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from primer_ray.config import load_config
from primer_ray.errors import InputError
from primer_ray.simulation import REGIONS, simulate
from primer_ray.simulation.weather import draw_weather


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def correlation(first, second):
    return pd.Series(np.ravel(first)).corr(pd.Series(np.ravel(second)), method="spearman")


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    return load_config(simulate(str(tmp_path_factory.mktemp("demo"))))


def at_gauges(config, source):
    """A product in the cell nearest each gauge, and the readings (time, station)."""
    stations = pd.read_csv(config.sources["gauges"].stations).to_xarray()
    product = xr.load_dataset(config.sources[source].path, decode_timedelta=True)["precipitation"]
    readings = pd.read_csv(config.sources["gauges"].path, index_col="time", parse_dates=True)
    return product.sel(lat=stations["lat"], lon=stations["lon"], method="nearest"), readings


def test_true_rain_is_intermittent_skewed_persistent_and_follows_the_ground():
    region = REGIONS["demo"]
    weather = draw_weather(region, np.random.default_rng(0))
    rain = weather.truth
    assert (rain > 0).mean() == pytest.approx(region.climate.wet_share, abs=0.05)
    assert rain[rain > 0].mean() == pytest.approx(region.climate.wet_mean, rel=0.2)
    assert stats.skew(rain[rain > 0]) > 2
    assert correlation(weather.state[1:], weather.state[:-1]) == pytest.approx(0.45, abs=0.06)
    assert correlation(rain.mean(axis=0), weather.orography) > 0.9


def test_the_satellite_is_too_dry_and_the_reanalysis_drizzles(demo):
    satellite, readings = at_gauges(demo, "satellite")
    reanalysis, _ = at_gauges(demo, "reanalysis")
    assert 0.55 < satellite.mean() / np.nanmean(readings) < 0.85
    assert (reanalysis > 0).mean() > 1.3 * np.mean(readings > 0)
    assert 0.5 < correlation(reanalysis, readings) < correlation(satellite, readings) < 0.9
    assert 0.005 < np.mean(readings.isna()) < 0.05


def test_forecasts_lose_skill_with_lead_time_and_span_every_period(demo):
    forecast, readings = at_gauges(demo, "forecast")
    starts = forecast["init_time"] + forecast["lead_time"] - np.timedelta64(1, "D")
    skill = [correlation(forecast[:, lead, 0], readings.loc[starts[:, lead].values]) for lead in (0, 2, 4)]
    assert skill[0] > skill[1] > skill[2] > 0
    spans = demo.periods.spans()
    assert starts.min() == np.datetime64(spans["train"][0][0])
    assert demo.sources["forecast"].train
    assert starts.max() > np.datetime64(spans["test"][0][0]) + np.timedelta64(50, "D")


def test_members_are_scenarios_that_part_ways_and_persist(demo):
    forecast = np.sqrt(xr.load_dataset(demo.sources["forecast"].path)["precipitation"])
    departures = (forecast - forecast.mean("member")).to_numpy()
    assert departures[:, 4].std() > 1.3 * departures[:, 0].std()
    assert correlation(departures[:, 3], departures[:, 4]) > 0.25
    assert correlation(departures[:, 3], np.roll(departures[:, 4], 1, axis=1)) < 0


def test_a_seed_settles_every_byte(tmp_path):
    for folder, seed in (("a", 1), ("b", 1), ("c", 2)):
        simulate(str(tmp_path / folder), "miniature", seed)
    assert contents(tmp_path / "a") == contents(tmp_path / "b") != contents(tmp_path / "c")


def test_a_second_call_touches_nothing(tmp_path):
    simulate(str(tmp_path), "miniature")
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    simulate(str(tmp_path), "miniature")
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


def test_another_seed_replaces_its_own_files(tmp_path):
    simulate(str(tmp_path / "reused"), "miniature", 1)
    for folder in ("reused", "fresh"):
        simulate(str(tmp_path / folder), "miniature", 2)
    assert contents(tmp_path / "reused") == contents(tmp_path / "fresh")


@pytest.mark.parametrize("simulated_before", [False, True])
def test_a_config_that_the_user_wrote_or_edited_is_kept(tmp_path, simulated_before):
    if simulated_before:
        simulate(str(tmp_path), "miniature", seed=1)
    (tmp_path / "primer.yaml").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"primer\.yaml .* would be overwritten"):
        simulate(str(tmp_path), "miniature")
    assert contents(tmp_path) == before


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match="Choose another folder"):
        simulate(str(tmp_path / "taken"), "miniature")


def test_the_config_is_labelled_and_keeps_its_output_in_the_folder(tmp_path):
    config = load_config(simulate(str(tmp_path), "hourly"))
    assert config.simulated
    assert Path(config.output) == tmp_path
    assert load_config(simulate("memory://simulated", "hourly")).output == "memory://simulated"

import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from primer_ray.data.forecasts import PreparedForecast
from primer_ray.data.prepared import Prepared
from primer_ray.errors import InputError
from primer_ray.prepare import forecasts
from primer_ray.prepare.preparation import prepare
from tests.files import cf_forecast, config_of, hours, save, showers, write_gauges

RAIN = showers(8 * 4 * 3).reshape(8, 4, 3, 3, 4)  # daily runs; steps of 12 hours; member, lat, lon
DAILY = RAIN[:, ::2] + RAIN[:, 1::2]
PERIODS = {
    "train": ["2020-01-01", "2020-01-03"],
    "validate": ["2020-01-04", "2020-01-05"],
    "test": ["2020-01-06", "2020-01-09"],
}


def prepared(folder, rain, **keys):
    folder.mkdir(exist_ok=True)
    forecast = {"path": str(save(cf_forecast(rain, step=12), folder / "ens.nc")), "train": True}
    config = config_of(folder, {"ens": forecast, "gauges": write_gauges(folder, showers(9), hours(9, step=24))}, **keys)
    prepare(config)
    return Prepared(config.output)


def test_members_are_summed_and_kept_beside_their_mean_with_no_grid(tmp_path, monkeypatch):
    monkeypatch.setattr(forecasts, "BLOCK_VALUES", 48)  # two members at a time
    rain = RAIN.copy()
    rain[1, :, 1] = rain[2, 3, 2] = np.nan
    store = prepared(tmp_path, rain)
    forecast = pickle.loads(pickle.dumps(PreparedForecast(store, "ens")))
    assert_allclose(forecast.run(0), DAILY[0], rtol=1e-6)
    assert_allclose(forecast.run(1), DAILY[1][:, [0, 2]], rtol=1e-6)
    assert_allclose(
        forecast.at_cells(np.array([2, 0]), np.array([1, 3]))[3:], DAILY[3:][..., [2, 0], [1, 3]], rtol=1e-6
    )
    with xr.open_zarr(f"{store.output}/prepared/ens.zarr", chunks=None, decode_timedelta=True) as opened:
        assert_allclose(opened["precipitation"], opened["members"].mean("member"), rtol=1e-6)
    assert any("At 1 lead time(s), first in the run of 2020-01-03" in one.message for one in store.manifest.findings)
    assert forecast.steps.tolist() == [[day, day + 1] for day in range(8)]
    periods = np.array([forecast.within(period) for period in PERIODS])
    assert periods.any(axis=(1, 2)).all()
    assert (periods.sum(axis=0) == 1).all()


def test_the_fitting_digest_follows_the_members_that_are_valid_before_the_test_period(tmp_path):
    def digests(name, rain):
        entry = prepared(tmp_path / name, rain, periods=PERIODS).manifest.sources["ens"]
        return entry.digest, entry.fitting_digest

    later = np.concatenate([RAIN, np.full_like(RAIN[:, :, :1], np.nan)], axis=2)
    later[7, :, 3] = 1  # new runs, one of them with a member more
    later[4, 2:] += 1  # issued in the validation period, and valid after it
    swapped = RAIN[:6].copy()
    swapped[4, :2] = swapped[4, :2, ::-1]  # the same mean
    before, after, changed = digests("a", RAIN[:6]), digests("b", later), digests("c", swapped)
    assert before[0] != after[0]
    assert before[1] == after[1] != changed[1]


def test_an_archive_with_nothing_in_a_period_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"no interval of 1d with a value in periods\.validate"):
        prepared(tmp_path, RAIN[:2], periods=PERIODS)


def test_an_archive_of_one_late_lead_time_with_gaps_sets_the_periods_by_valid_time(tmp_path):
    runs = cf_forecast(showers(10 * 2 * 2).reshape(10, 2, 2, 3, 4)).isel(lead_time=[1]).drop_isel(init_time=[3, 4])
    forecast = {"path": str(save(runs, tmp_path / "a.nc")), "train": True}
    config = config_of(tmp_path, {"a": forecast, "gauges": write_gauges(tmp_path, showers(30), hours(30, step=24))})
    periods = prepare(config).periods
    assert (str(periods["train"][0][0].date()), str(periods["test"][-1][1].date())) == ("2020-01-02", "2020-01-11")


def test_intervals_start_at_the_step_of_the_forecast_that_is_nearest_the_gauges_day(tmp_path):
    rain = showers(6 * 6).reshape(6, 6, 1, 3, 4)
    forecast = {"path": str(save(cf_forecast(rain, step=6), tmp_path / "a.nc")), "train": True}
    config = config_of(tmp_path, {"a": forecast, "gauges": write_gauges(tmp_path, showers(7), hours(7, 7, 24))})
    assert prepare(config).start.hour == 6
    forecast = PreparedForecast(Prepared(config.output), "a")
    assert (forecast.steps >= 0).all()
    assert_allclose(forecast.run(1)[0], rain[1, 1:5].sum(axis=0), rtol=1e-6)

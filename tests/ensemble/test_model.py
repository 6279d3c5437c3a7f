import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from primer_ray import InputError, Model
from primer_ray.data.prepared import Prepared
from tests.runs import members

DAY = np.datetime64("2021-04-22")


@pytest.fixture(scope="module")
def model(study):
    return Model.load(study.output)


def even(model, rain, **coords):
    axes = {"lat": model.domain.lat, "lon": model.domain.lon}
    return xr.DataArray(np.full(model.domain.shape, float(rain)), axes).assign_coords(coords or {"time": DAY})


def gauges(values):
    return pd.DataFrame({"lat": [44.25, 44.75, 44.55, 44.15], "lon": [6.25, 6.35, 7.15, 6.95], "value": values})


def test_a_notebook_gets_the_members_that_generate_wrote(study, model):
    prepared = Prepared(study.output)
    steps = prepared.steps("test")[2:5]
    axes = {"time": prepared.times[steps], "lat": model.domain.lat, "lon": model.domain.lon}
    background = xr.DataArray(prepared.background("satellite", steps), axes)
    readings = prepared.gauges("gauges", steps, ["assimilate"])[1]
    table = prepared.stations("gauges", ["assimilate"]).assign(value=readings, time=axes["time"][1])
    upside_down = background.isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    drawn = model.sample(upside_down, table, members=4, source="satellite")
    np.testing.assert_allclose(drawn[1], members(study, "fused")[3], rtol=1e-3, atol=1e-3)


def test_a_dry_background_with_dry_gauges_gives_a_nearly_dry_ensemble(model):
    dry, wet = (model.sample(even(model, rain), gauges(rain)) for rain in (0, 20))
    assert dry.median() == 0
    assert dry.mean() < 0.05 * wet.mean()


def test_a_gauge_at_twice_the_record_is_followed_nearby(study, model):
    prepared = Prepared(study.output)
    extreme = 2 * np.nanmax(prepared.values("gauges", prepared.steps("train")))
    rain = model.sample(even(model, 5), gauges([extreme, 5, 5, 5]))[0]
    assert np.isfinite(rain).all()
    assert extreme / 2 < rain.sel(lat=44.25, lon=6.25).mean() < 1.5 * extreme
    assert rain.sel(lat=44.55, lon=7.15).mean() < extreme / 5


@pytest.mark.parametrize("prior", [None, "satellite", "reanalysis"])
@pytest.mark.parametrize("with_background", [False, True])
def test_inpainting_keeps_the_readings_under_any_prior(model, prior, with_background):
    background = even(model, 3) if with_background else None
    rain = model.sample(background, gauges([0, 12.5, 3, 40]).assign(time=DAY), members=2, method="sdedit", prior=prior)
    np.testing.assert_allclose(rain.sel(lat=44.75, lon=6.35), 12.5, rtol=1e-4)
    assert (rain.sel(lat=44.25, lon=6.25) == 0).all()


def test_the_spread_of_an_unseen_forecast_grows_with_lead_time(model):
    leads = [even(model, 10, init_time=DAY, lead_time=np.timedelta64(days, "D")) for days in (1, 4, 8)]
    spread = model.sample(xr.concat(leads, "lead_time"), members=300).std("member").mean(["init_time", "lat", "lon"])
    assert (np.diff(spread) > 0).all()


def test_a_forecast_with_no_lead_time_still_has_its_bias_corrected(study, model):
    gain = json.loads(Path(study.output, "model/leads.json").read_text())["forecast"]["leads"]["gain"]
    assert abs(gain - 1) > 0.01
    named, by_hand = model.sample(even(model, 10), source="forecast"), model.sample(even(model, 10 * gain))
    np.testing.assert_allclose(named, by_hand, rtol=1e-3, atol=1e-3)


def test_seeds_and_members_differ(model):
    one, other = (model.sample(even(model, 10), members=2, seed=seed)[0] for seed in (0, 1))
    assert not np.allclose(one[0], one[1])
    assert not np.allclose(one, other)


def test_points_come_from_the_same_members_as_the_grid_and_leave_it_as_it_is(model):
    sites = pd.DataFrame({"station": ["centre", "off"], "lat": [44.45, 44.48], "lon": [6.65, 6.62]})
    drawn = model.sample(even(model, 20), members=200, points=sites)
    xr.testing.assert_equal(drawn["precipitation"], model.sample(even(model, 20), members=200))
    cell, points = drawn["precipitation"].sel(lat=44.45, lon=6.65)[0], drawn["point_precipitation"][0]
    np.testing.assert_allclose(points.sel(point="centre"), cell, rtol=0.02, atol=0.02)
    assert 0.5 < np.corrcoef(points.sel(point="off"), cell)[0, 1] < 0.999
    alone = model.sample(even(model, 20), members=200, points=sites[1:])["point_precipitation"][0]
    np.testing.assert_allclose(alone[:, 0], points.sel(point="off"), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("reading", [0, 0.02, 12.5, 1700])
def test_at_a_gauge_every_member_is_its_reading_and_tends_to_it_nearby(model, reading):
    sites = pd.DataFrame({"lat": 44.25 + np.array([0, 1e-4, 1e-3, 1e-2]), "lon": 6.25})
    rain = model.sample(even(model, 30), gauges([reading, 30, 30, 30]), points=sites)["point_precipitation"][0]
    error = np.abs(rain - reading).mean("member").to_numpy()
    np.testing.assert_allclose(rain[:, 0], reading, rtol=1e-6)
    assert (np.diff(error) >= 0).all()
    assert error[2] < 0.1 * max(reading, 30) < 1e4 * error[3]


def test_several_products_are_read_together_and_any_may_be_missing(model):
    days = DAY + np.array([0, 5], "timedelta64[D]")
    satellite = xr.concat([even(model, 5, time=day) for day in days], "time")
    both = model.sample({"satellite": satellite, "reanalysis": even(model, 40)})
    alone = model.sample(satellite, source="satellite")
    assert both[0].mean() > 1.3 * alone[0].mean()
    np.testing.assert_allclose(both[1], alone[1], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (lambda m: {"background": {"satellite": even(m, 1), "radar": even(m, 1)}}, "not 'radar'"),
        (lambda m: {"background": even(m, 1), "points": gauges(1).assign(lat=50)}, "'0' at lat 50.*outside"),
        (lambda m: {"background": even(m, 1), "points": gauges(1).assign(station="a")}, "'a' names two places"),
        (lambda m: {"background": even(m, 1), "points": gauges(1), "method": "sdedit"}, "only the conditional"),
        (lambda m: {"background": even(m, 1), "gauges": gauges(1).assign(elevation=-9999)}, "-9999 is no elevation"),
        (lambda m: {"background": even(m, -9999)}, "no amount of rain"),
        (lambda m: {"gauges": gauges(9999).assign(time=DAY)}, "9999 is no amount of rain in mm per 1d"),
        (lambda m: {"gauges": gauges(1).assign(time=DAY), "tau": 0.5}, "no background to rewind"),
        (lambda m: {"background": even(m, 0.01).assign_attrs(units="m")}, "units are 'm'"),
        (lambda m: {"background": even(m, 1).drop_vars("time")}, "needs the coordinates time"),
        (
            lambda m: {"background": even(m, 1).assign_coords(lon=m.domain.lon + 50)},
            "inside the model's domain",
        ),
        (lambda m: {"background": even(m, 1), "source": "radar"}, "not 'radar'"),
        (lambda m: {"background": even(m, 1), "method": "conditional", "tau": 0.5}, "belongs to sdedit"),
        (lambda m: {"background": even(m, 1), "members": 0}, "members"),
        (
            lambda m: {"background": even(m, 1), "gauges": gauges(1).assign(time="2020-01-01")},
            "no reading has a time",
        ),
        (lambda m: {"gauges": gauges(1)}, "add a `time` column"),
        (lambda m: {"gauges": gauges(1).rename(columns={"lat": "lon", "lon": "lat"})}, "swapped"),
        (
            lambda m: {
                "background": even(m, 1, init_time=DAY, lead_time=np.timedelta64(1, "D")),
                "gauges": gauges(1),
            },
            "later than its start",
        ),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(model, arguments, cause):
    with pytest.raises(InputError, match=cause):
        model.sample(**arguments(model))

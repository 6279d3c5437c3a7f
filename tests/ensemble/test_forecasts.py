"""A model trained on a simulated archive of two forecasts and gauges, with no grid."""

import dataclasses
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from primer_ray import Model, load_config
from primer_ray.calibration.forecasts import calibrate_forecasts
from primer_ray.calibration.lead_time import leads_for
from primer_ray.config import Ensemble
from primer_ray.data.forecasts import PreparedForecast
from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.ensemble.forecasts import evidence_of_run, forecast_events, run_fingerprints
from primer_ray.ensemble.method import SamplingMethod
from primer_ray.ensemble.sampler import load_sampler
from primer_ray.errors import InputError
from primer_ray.model.past_forecasts import Stations
from primer_ray.prepare.preparation import prepare
from primer_ray.simulation import REGIONS
from primer_ray.simulation.files import region_files
from primer_ray.store.paths import MARGINALS, weights_url
from primer_ray.training.forecasts import survey_forecast
from primer_ray.training.plan import plan_marginals
from primer_ray.training.stage import publish, train_marginals
from primer_ray.verify.scores import fair_crps

DAY = np.timedelta64(86400, "s")
REGION = dataclasses.replace(REGIONS["miniature"], periods=(90, 18, 60), members=4, archive=True)
BOTH = Ensemble(background=["forecast", "control"], members=7, events={"from": "2021-04-25", "to": "2021-05-05"})


def calibrate(output, weights, metadata):
    found = calibrate_forecasts(Prepared(output), load_sampler(weights).networks)
    return metadata.model_copy(update={"forecast_calibrations": found})


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """`control` is one member of `forecast`, for two of its three lead times, and lacks every fourth run."""
    folder = tmp_path_factory.mktemp("archive")
    for name, content in region_files(REGION, 0).items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content)
    with xr.open_dataset(load_config(folder / "primer.yaml").sources["forecast"].path, decode_timedelta=False) as whole:
        runs = np.arange(whole.sizes["init_time"]) % 4 > 0
        whole.isel(member=0, lead_time=[0, 1], init_time=runs, drop=True).to_netcdf(folder / "control.nc")
    changes = ["sources.satellite=null", "sources.reanalysis=null", "ensembles=null", "train.stage2.steps=1"]
    config = load_config(
        folder / "primer.yaml", [*changes, f"sources.control={{path: {folder}/control.nc, train: true}}"]
    )
    prepare(config)
    plan = plan_marginals(config, "archive")
    plan = dataclasses.replace(plan, metadata=plan.metadata.model_copy(update={"folds": 1}))
    train_marginals(plan, map, partial(calibrate, config.output))
    publish(config.output, MARGINALS)
    return Prepared(config.output)


@pytest.fixture(scope="module")
def model(prepared):
    return Model.load(prepared.output)


def stored(prepared, name, runs):
    forecast = PreparedForecast(prepared, name)
    rain = prepared.on_domain(name, np.stack([forecast.run(run) for run in runs]))
    axes = {"init_time": forecast.inits[runs], "lead_time": forecast.leads, "member": np.arange(forecast.members)}
    return xr.DataArray(rain, axes | {"lat": prepared.domain.lat, "lon": prepared.domain.lon})


def tracks(model, dimension="member"):
    """A storm that crosses from west to east in three days, along the south, the middle or the north."""
    rows, columns = np.indices(model.domain.shape)
    rain = [[30.0 * (np.hypot(rows - row, columns - column) < 2.3) for row in (1, 5, 8)] for column in (2, 7, 11)]
    axes = {"lead_time": DAY * np.arange(1, 4), dimension: [0, 1, 2], "lat": model.domain.lat, "lon": model.domain.lon}
    return xr.DataArray(rain, axes).assign_coords(init_time=np.datetime64("2021-05-01"))


def test_at_unseen_stations_and_times_it_beats_the_raw_members_and_climatology(prepared, model):
    forecast, stations = PreparedForecast(prepared, "forecast"), prepared.stations("gauges", ["test"])
    runs = np.flatnonzero(forecast.within("test").all(1))[::2][:12]
    drawn = model.sample(stored(prepared, "forecast", runs), source="forecast", points=stations, members=12)
    observed = prepared.gauges("gauges", forecast.steps[runs].ravel(), ["test"]).reshape(len(runs), 3, -1)
    past = prepared.gauges("gauges", prepared.steps("train"), FITTING_ROLES)
    climatology = np.broadcast_to(np.nanquantile(past, np.arange(0.01, 1, 0.02)), (*observed.shape, 50))
    raw = forecast.at_cells(stations["row"], stations["column"], runs).swapaxes(2, 3)
    ours, *others = (
        np.nanmean(fair_crps(one, observed))
        for one in (drawn["point_precipitation"].to_numpy().swapaxes(2, 3), raw, climatology)
    )
    assert ours < min(others)


def test_the_same_forecast_says_less_at_a_longer_lead_time(model):
    rain = xr.ones_like(tracks(model))
    wet, dry = (model.sample(amount * rain, source="forecast").mean(["member", "lat", "lon"])[0] for amount in (15, 0))
    assert wet[0] - dry[0] > wet[2] - dry[2] > 0


@pytest.mark.parametrize(("members", "dimension"), [(2, "member"), (3, "number"), (20, "realization")])
def test_a_storm_s_track_stays_one_member_s_scenario_through_the_run(model, members, dimension):
    given = tracks(model, dimension)
    drawn = np.stack([model.sample(given, source="forecast", members=members, seed=seed)[0] for seed in range(4)])
    along = np.einsum("slmrc,ltrc->lmt", drawn, given.to_numpy() > 0)  # each member's rain along each track
    followed = np.arange(members) % 3
    for track in set(followed):
        own, others = (along[:, chosen, track].mean(1) for chosen in (followed == track, followed != track))
        assert (own > 1.3 * others).all()


def test_coupled_members_are_independent_draws_and_not_evenly_spaced(model):
    """The mean of n independent draws has 1/n of their variance. That of evenly spaced quantiles has none."""
    given = tracks(model)[:1]
    rain = model.sample(given, source="forecast", members=1500)[0, 0, :, 1, 2].to_numpy()
    ranks = stats.rankdata(rain).reshape(-1, 3)
    under_the_storm, elsewhere = ranks[:, 0], ranks[:, 1]
    assert (under_the_storm > elsewhere).sum() > 4 * (under_the_storm < elsewhere).sum()  # uncoupled, they are level
    assert 3 * ranks.mean(1).var() / ranks.var() == pytest.approx(1, abs=0.2)


def test_a_point_at_a_cell_s_centre_is_that_member_s_rain_there(model):
    site = pd.DataFrame({"lat": model.domain.lat[[1]], "lon": model.domain.lon[[2]]})
    drawn = model.sample(tracks(model), source="forecast", members=9, points=site)
    cell = drawn["precipitation"][..., 1, 2]
    assert cell.std() > 1
    np.testing.assert_allclose(drawn["point_precipitation"][..., 0], cell, rtol=0.02, atol=0.05)


def test_chunks_in_any_order_give_the_members_that_the_model_gives_in_memory(prepared, model):
    sampler, leads = load_sampler(weights_url(prepared.output, MARGINALS)), leads_for(prepared.output, BOTH.backgrounds)
    given = {name: stored(prepared, name, [run]) for name, run in (("forecast", 1), ("control", 0))}
    whole = model.sample(given, members=BOTH.members)
    assert whole.sizes["lead_time"] == 3
    for lead in (2, 0):  # `control` has ended by the third
        evidence = evidence_of_run(prepared, BOTH, whole["init_time"].to_numpy()[0], (lead + 1) * DAY)
        for chunk in (range(4, 7), range(1, 4), range(1)):
            drawn = sampler.draw(evidence, SamplingMethod("conditional", "gauges"), chunk, 0, leads)
            np.testing.assert_allclose(drawn.grid, whole[0, lead, chunk], rtol=1e-3, atol=1e-3)


def test_a_model_that_lacks_a_run_never_lends_a_later_one(prepared):
    starts, own = forecast_events(prepared, BOTH)["init_time"], PreparedForecast(prepared, "control").inits
    assert not np.isin(starts, own).all()
    for start in starts:
        assert all(
            start - DAY <= run.issued <= start for run in evidence_of_run(prepared, BOTH, start, DAY).runs.values()
        )
    digests = run_fingerprints(prepared, BOTH, starts)
    assert len(set(digests)) == len(starts)
    assert run_fingerprints(prepared, BOTH, starts[1:]) == digests[1:]


def test_a_forecast_that_was_not_trained_on_is_read_and_fades_past_the_archive_s_lead_times(model):
    given = 20 * xr.ones_like(tracks(model)[:2]).assign_coords(lead_time=DAY * np.array([3, 30]))
    near, far = model.sample(given, members=100).mean(["member", "lat", "lon"])[0]
    climate = REGION.climate.wet_share * REGION.climate.wet_mean
    assert near > 1.5 * far
    assert far == pytest.approx(climate, rel=0.5)


def test_an_archive_that_meets_too_few_readings_is_refused(prepared, model):
    stations = Stations.of(prepared)
    forecast = PreparedForecast(prepared, "forecast")
    forecast.steps[1:] = -1
    few = dataclasses.replace(stations, chosen=stations.chosen[:2], position=stations.position[:2])
    with pytest.raises(InputError, match=r"sources.forecast.train: its runs meet \d gauge readings"):
        survey_forecast(forecast, few, load_sampler(weights_url(prepared.output, MARGINALS)).metadata.transform)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda run: run[0].drop_vars("lead_time").rename(init_time="time"), "Only a forecast has members"),
        (lambda run: run[0, 0].drop_vars("lead_time").rename(init_time="time"), "Give it `init_time` and `lead_time`"),
        (lambda run: run.assign_coords(lead_time=DAY * np.arange(3)), "the end of its interval"),
    ],
)
def test_a_forecast_that_could_be_misread_is_refused(model, change, cause):
    with pytest.raises(InputError, match=cause):
        model.sample(change(tracks(model)), source="forecast")

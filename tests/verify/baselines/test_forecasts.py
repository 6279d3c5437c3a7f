"""Baselines for forecasts, with and without members."""

from functools import cache

import numpy as np
import pytest
import xarray as xr

from primer_ray.data.forecasts import MEMBERS
from primer_ray.data.manifest import manifest_url, read_manifest
from primer_ray.data.prepared import Prepared
from primer_ray.data.writing import series_url
from primer_ray.store import storage
from primer_ray.verify.baselines import Baselines
from primer_ray.verify.baselines.background import Background
from primer_ray.verify.baselines.history import histories
from primer_ray.verify.baselines.predictors import PredictorReader
from primer_ray.verify.gauges import prepared_gauges
from primer_ray.verify.scores import fair_crps
from tests.verify.made import DAY, DOMAIN, TIMES

LEADS = DAY * np.array([1, 2])


def forecast(values, runs, leads=LEADS):
    """`values` is broadcast to (run, lead, member, lat, lon)."""
    values = np.asarray(values, np.float32)
    shape = len(TIMES[runs]), len(leads), values.shape[-3], *DOMAIN.shape
    axes = {"init_time": TIMES[runs], "lead_time": leads}
    return xr.DataArray(np.broadcast_to(values, shape), axes, (*axes, "member", "lat", "lon"))


def constant(*members):
    return np.reshape(members, (-1, 1, 1))


def prepare(world, folder, gauges=None, **forecasts):
    means = {name: values.mean("member") for name, values in forecasts.items()}
    world.prepare(folder, **means, **({} if gauges is None else {"gauges": gauges}))
    manifest, seconds = read_manifest(str(folder)), {"dtype": "int64", "units": "seconds"}
    encoding = {"init_time": seconds | {"units": "seconds since 1970-01-01"}, "lead_time": seconds}
    for name, values in forecasts.items():
        both = xr.Dataset({"precipitation": means[name], MEMBERS: values}, {"lat": DOMAIN.lat, "lon": DOMAIN.lon})
        both.to_zarr(series_url(str(folder), name), mode="w", consolidated=False, encoding=encoding)
        manifest.sources[name].members = values.sizes["member"]
    storage.write_json(manifest_url(str(folder)), manifest.model_dump(mode="json"))
    prepared = Prepared(str(folder))
    return prepared, prepared_gauges(prepared, ["test"])


def test_the_raw_ensemble_pools_the_members_that_each_run_has(world, tmp_path):
    ours, theirs = forecast(constant(1, 2, 3), [150, 151]), forecast(constant(9), [151, 152], LEADS[:1])
    prepared, truth = prepare(world, tmp_path, ours=ours, theirs=theirs)
    alone, both = Background(prepared, ["ours"]), Background(prepared, ["ours", "theirs"])

    assert alone.members(alone.cases("test"), truth.sites)[:, 0].tolist() == [[1, 2, 3]] * 4
    pooled = both.members(both.cases("test"), truth.sites)[:, 0].tolist()
    assert pooled == [[1, 2, 3, 1], [1, 2, 3, 1], [1, 2, 3, 9], [1, 2, 3, 1], [9, 9, 9, 9]]


def test_a_case_is_read_on_the_stored_cells_with_all_its_members(world, tmp_path):
    values = forecast(np.arange(12).reshape(2, 2, 3, 1, 1), [150, 151])
    prepared, _ = prepare(world, tmp_path, ours=values, single=values[:, :, :1])
    background = Background(prepared, ["ours", "single"])
    case = background.cases("test")[2:3]
    assert [product.stored(case)[:, 0, 0].tolist() for product in background.products] == [[6, 7, 8], [6]]


def test_spread_and_wet_share_are_of_the_members_that_are_there(world, tmp_path):
    prepared, truth = prepare(world, tmp_path, ours=forecast(constant(0, 0, 0, 8, np.nan), [150]))
    background = Background(prepared, ["ours"])
    given = PredictorReader(prepared, background, None).read(background.cases("test"), truth.sites)
    assert (given.spread[0, 0], given.wet_share[0, 0]) == pytest.approx((np.sqrt(12), 0.25))


def test_a_short_archive_is_split_by_valid_time_and_its_holes_are_not_learned(world, tmp_path):
    archive = forecast(constant(1), slice(20), DAY * np.arange(1, 6)).copy()
    archive[3, 2:] = np.nan
    prepared, _ = prepare(world, tmp_path, ours=archive)
    past, tuning = histories(PredictorReader(prepared, Background(prepared, ["ours"]), None))
    assert past.cases.start.max() < tuning.cases.start.min()
    assert (past.predictors.raw == 1).all()


@pytest.fixture(scope="module")
def archive(world, tmp_path_factory):
    """Readings from a known censored gamma. On day 1 the members know its mean and deviation; on day 2, nothing."""
    random, shape = np.random.default_rng(0), (len(TIMES), *DOMAIN.shape)
    mean = random.uniform(1, 12, shape)
    spread = mean * random.choice([0.05, 0.95], shape)
    deviation = 0.3 + spread
    draws = np.maximum(random.gamma((mean / deviation) ** 2, deviation**2 / mean, (51, *shape)) - 0.5, 0)
    members = np.stack([mean - spread, mean + spread], 1)
    runs = forecast(np.stack([members, members[::-1]], 1), slice(None))
    folder = tmp_path_factory.mktemp("archive")
    prepared, truth = prepare(
        world, folder, world.at(draws[0]), ours=runs, single=runs.mean("member").expand_dims("member", 2)
    )
    cases = Background(prepared, ["ours"]).cases("test")
    ideal = np.moveaxis(world.at(draws[1:], "test"), 0, -1)[prepared.steps_at(cases.start)]
    observed, baselines = (
        truth.read(cases.start),
        {name: Baselines(prepared, (name,), None) for name in ("ours", "single")},
    )

    @cache
    def by_lead(name, kind):
        members = ideal if kind == "ideal" else baselines[name].draw(kind, cases, truth.sites)
        return np.array([fair_crps(members, observed)[cases.lead == lead].mean() for lead in LEADS])

    return by_lead


def test_emos_finds_the_true_distribution_and_forgets_a_lead_time_that_has_no_skill(archive):
    emos = archive("ours", "emos")
    assert emos[0] < 1.03 * archive("ours", "ideal")[0]
    assert emos[1] < 1.03 * archive("ours", "climatology")[1]


@pytest.mark.parametrize("kind", ["emos", "forest"])
def test_members_tell_more_than_their_mean_which_tells_more_than_climatology(archive, kind):
    with_members, single = archive("ours", kind)[0], archive("single", kind)[0]
    assert with_members < 0.95 * single
    assert single < 0.85 * archive("single", "climatology")[0]

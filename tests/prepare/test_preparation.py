import datetime as dt
import os
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from primer_ray.data import writing
from primer_ray.data.domain import Domain
from primer_ray.data.manifest import read_manifest
from primer_ray.data.prepared import Prepared
from primer_ray.errors import InputError
from primer_ray.prepare import blocks, grids
from primer_ray.prepare.forecasts import forecast_on_domain
from primer_ray.prepare.preparation import prepare
from primer_ray.readers.grids import catalogue
from primer_ray.store.inputs import inputs_fingerprint
from tests.files import (
    HOUR,
    LAT,
    LON,
    START,
    cf_grid,
    config_of,
    hours,
    read,
    save,
    showers,
    write_gauges,
    write_geotiff,
    write_ifs,
)

RAIN = showers(240)
DAYS = RAIN.reshape(10, 24, 3, 4).sum(axis=1)


def stored(config, name):
    return xr.open_zarr(f"{config.output}/prepared/{name}.zarr", chunks=None)["precipitation"]


def messages(manifest, check):
    return [f"{found.source}: {found.message}" for found in manifest.findings if found.check == check]


def test_hours_are_summed_to_days_and_an_incomplete_day_stays_missing(tmp_path):
    config = config_of(tmp_path, {"grid": cf_grid(RAIN).drop_isel(time=30)}, interval="1d")
    manifest = prepare(config)
    assert manifest == read_manifest(config.output)
    assert manifest.inputs == inputs_fingerprint(config)
    assert_array_equal(stored(config, "grid")["time"], hours(10, step=24))
    assert_allclose(stored(config, "grid"), np.where(np.arange(10)[:, None, None] == 1, np.nan, DAYS), rtol=1e-6)
    assert "1 of 10 steps" in messages(manifest, "absent times")[0]


def test_the_store_depends_neither_on_blocks_nor_on_who_reads(tmp_path, monkeypatch):
    config = config_of(tmp_path, {"grid": cf_grid(RAIN)}, interval="1d")
    whole, handed = prepare(config), []

    def on_a_node_without_the_input(function, items):
        for item in items:
            handed.append(item)
            (tmp_path / "grid.nc").rename(tmp_path / "away")
            result = function(pickle.loads(pickle.dumps(item)))
            (tmp_path / "away").rename(tmp_path / "grid.nc")
            yield result

    shutil.rmtree(config.output)
    monkeypatch.setattr(writing, "CHUNK_VALUES", 36)
    for module in (blocks, grids):
        monkeypatch.setattr(module, "BLOCK_VALUES", 200)
    assert prepare(config, on_a_node_without_the_input) == whole
    assert len(handed) == 4
    assert_allclose(stored(config, "grid"), DAYS, rtol=1e-6)


def test_many_files_are_opened_by_the_workers_too(tmp_path, monkeypatch):
    for day in range(5):
        save(cf_grid(DAYS[[day]], step=24, first=24 * day), tmp_path / f"{day}.nc")
    monkeypatch.setattr(catalogue, "_BATCH", 2)
    counts = []

    def elsewhere(function, items):
        counts.append(len(items))
        return (pickle.loads(pickle.dumps(function(item))) for item in pickle.loads(pickle.dumps(items)))

    config = config_of(tmp_path, {"grid": tmp_path / "*.nc"})
    prepare(config, elsewhere)
    assert counts == [3, 1]
    assert_array_equal(stored(config, "grid"), DAYS[:5])


def test_a_coarse_global_source_keeps_its_own_cells_across_180(tmp_path):
    rain = showers(6, 3, 180)
    world = cf_grid(rain, lat=[-2, 0, 2], lon=np.arange(-180, 180, 2))
    config = config_of(tmp_path, {"world": world}, domain={"lat": [-1, 1], "lon": [178, -178], "resolution": 1})
    assert prepare(config).sources["world"].coarse
    assert_array_equal(stored(config, "world")["lon"], [178, 180, 182])
    assert_array_equal(Prepared(config.output).background("world", np.arange(6))[:, 0], rain[:, 1, [179, 0, 0, 1]])


def test_a_gauge_analysis_is_stored_as_stations_under_any_url(tmp_path):
    analysis = cf_grid(RAIN).assign(gauge_count=(("lat", "lon"), np.full((3, 4), 4)))
    output = f"memory://{tmp_path.name}"
    prepare(config_of(tmp_path, {"grid": cf_grid(RAIN), "analysis": analysis}, holdout=0.5, output=output))
    store = Prepared(output)
    held = store.stations("analysis", ["test"])
    assert len(held) == 6
    assert_array_equal(store.gauges("analysis", np.arange(240), ["test"]), RAIN[:, held["row"], held["column"]])


def test_hourly_grids_follow_the_rain_day_of_daily_gauges(tmp_path):
    days = RAIN[9:-15].reshape(9, 24, 3, 4).sum(axis=1)
    gauges = write_gauges(tmp_path, days, hours(9, step=24)) | {"day_starts": "09:00"}
    config = config_of(tmp_path, {"grid": cf_grid(RAIN), "gauges": gauges})
    manifest = prepare(config)
    assert (manifest.interval, manifest.start) == ("1d", dt.datetime(2020, 1, 1, 9))
    assert_allclose(stored(config, "grid"), days, rtol=1e-6)
    assert not messages(manifest, "time offset")


def test_offset_daily_sources_are_matched_and_reported(tmp_path):
    gauges = write_gauges(tmp_path, DAYS, hours(10, step=24)) | {"timezone": "UTC+8"}
    config = config_of(tmp_path, {"grid": cf_grid(DAYS, step=24), "gauges": gauges})
    [message] = messages(prepare(config), "time offset")
    assert message.startswith("gauges: ")
    assert "8h off" in message
    assert_allclose(stored(config, "gauges").sel(station="S0"), DAYS[:, 0, 0], rtol=1e-6)


@pytest.mark.parametrize(
    ("factor", "late", "check", "words"),
    [
        (1, 0, None, ""),
        (25.4, 0, "units", "UNITS"),
        (1, 8, "time shift", "8h earlier"),
        (1, -1, "time shift", "1h later"),
    ],
)
def test_gauges_in_other_units_or_another_time_zone_are_reported(tmp_path, factor, late, check, words):
    gauges = write_gauges(tmp_path, RAIN / factor, hours(240, late))
    manifest = prepare(config_of(tmp_path, {"grid": cf_grid(RAIN), "gauges": gauges}))
    found = {one.check: one.message for one in manifest.findings if one.check in ("units", "time shift")}
    assert list(found) == ([check] if check else [])
    assert words in found.get(check, "")


def test_negative_and_impossible_values_are_dropped_and_counted(tmp_path):
    rain = RAIN.copy()
    rain[0, 0, :3] = [-99, -99, 5000]
    config = config_of(tmp_path, {"grid": cf_grid(rain)})
    assert {one.check: one.dropped for one in prepare(config).findings} == {"negative": 2, "impossible": 1}
    assert np.isnan(stored(config, "grid")).sum() == 3


def test_digests_follow_the_content_that_each_covers(tmp_path):
    def entry(rain, **more):
        return prepare(config_of(tmp_path, {"grid": cf_grid(rain), **more})).sources["grid"]

    before = entry(RAIN)
    assert entry(RAIN, ifs=write_ifs(tmp_path / "ifs", RAIN[:3], 1)) == before
    in_test, in_training = (entry(RAIN + (np.arange(240) == step)[:, None, None]) for step in (239, 0))
    assert in_test.digest != before.digest
    assert in_test.fitting_digest == before.fitting_digest != in_training.fitting_digest


def test_the_fingerprint_follows_files_and_the_settings_that_matter(tmp_path):
    cf_grid(RAIN).to_zarr(tmp_path / "a.zarr", consolidated=False)

    def fingerprint(**keys):
        return inputs_fingerprint(config_of(tmp_path, {"grid": tmp_path / "a.zarr"}, **keys))

    before = fingerprint()
    assert fingerprint(model={"preset": "tiny"}, ensembles={"a": {"members": 3}}) == before
    assert before not in (
        fingerprint(interval="1d"),
        fingerprint(ensembles={"a": {"events": ["2020-01-02"]}}),
    )
    os.utime(tmp_path / "a.zarr/precipitation/c/0/0/0", (1, 1))
    assert fingerprint() != before


@pytest.mark.parametrize(
    ("modules", "heavy"),
    [
        ("primer_ray.store.inputs", {"xarray", "pandas"}),
        ("primer_ray.readers.inspection, primer_ray.prepare.starter", {"torch", "ray"}),
    ],
)
def test_imports_stay_light(modules, heavy):
    code = f"import sys; import {modules}; print(*sys.modules)"
    assert not heavy & set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_a_failure_half_way_leaves_no_manifest(tmp_path):
    prepare(config_of(tmp_path, {"grid": cf_grid(RAIN)}))
    with pytest.raises(InputError, match=r"sources\.late"):
        prepare(config_of(tmp_path, {"grid": cf_grid(RAIN), "late": cf_grid(RAIN, first=9000)}))
    assert read_manifest(str(tmp_path / "run")) is None


def test_forecasts_are_summed_for_each_start_and_lead(tmp_path):
    write_ifs(tmp_path / "ifs1", RAIN[:9], 6)
    write_ifs(tmp_path / "ifs2", RAIN[9:13], 6, START + 24 * HOUR)
    config = config_of(tmp_path, {"grid": cf_grid(DAYS, step=24), "ifs": tmp_path / "ifs*"})
    manifest, forecast = prepare(config), Prepared(config.output).forecast("ifs")
    assert_array_equal(forecast["init_time"], hours(2, step=24))
    assert_array_equal(forecast["lead_time"], [24 * HOUR, 48 * HOUR])
    expected = [[RAIN[:4].sum(axis=0), RAIN[4:8].sum(axis=0)], [RAIN[9:13].sum(axis=0), RAIN[0] * np.nan]]
    assert_allclose(forecast, expected, atol=1e-3)
    assert "1 steps past a lead of 2d" in messages(manifest, "lead times")[0]


def test_runs_that_start_between_steps_are_lined_up_with_the_observations(tmp_path):
    ifs = write_ifs(tmp_path / "ifs", RAIN[:4], 12, START + 12 * HOUR)
    config = config_of(tmp_path, {"grid": cf_grid(DAYS, step=24), "ifs": ifs})
    prepare(config)
    forecast = Prepared(config.output).forecast("ifs")
    assert_array_equal(forecast["lead_time"], [36 * HOUR])
    assert_allclose(forecast[0, 0], RAIN[1:3].sum(axis=0), atol=1e-3)


def test_a_forecast_is_put_on_a_finer_domain_but_never_into_shorter_steps(tmp_path):
    record = read(write_ifs(tmp_path / "ifs", RAIN[:4], 6))[0]
    domain = Domain(LAT[0] - 0.125, LON[0] - 0.125, 0.125, 6, 8)
    expected = RAIN[:4].reshape(1, 2, 2, 3, 4).sum(axis=2).repeat(2, axis=2).repeat(2, axis=3)
    assert_allclose(forecast_on_domain(record, domain, np.timedelta64(12, "h")), expected, atol=1e-3)
    with pytest.raises(InputError, match="`interval: 6h`"):
        forecast_on_domain(record, domain, np.timedelta64(3, "h"))


@pytest.mark.parametrize(("resolution", "coarse"), [(None, False), (0.01, True)])
def test_a_projected_series_is_stored_on_the_domain_with_its_rain_in_place(tmp_path, resolution, coarse):
    rain = np.zeros((10, 9, 9), np.float32)
    rain[:, 4, 4] = 1 + np.arange(10)  # on 25 km² around 0° N, 15° E
    path = write_geotiff(tmp_path / "a.tif", rain, 477_500, 22_500, 5000, "EPSG:32633")
    source = {"path": str(path), "units": "mm", "start": "2020-01-01", "interval": "1h"}
    domain = resolution and {"lat": [-0.2, 0.2], "lon": [14.8, 15.2], "resolution": resolution}
    config = config_of(tmp_path, {"radar": source}, domain=domain)
    manifest, store = prepare(config), Prepared(config.output)
    values = np.nan_to_num(store.background("radar", np.arange(10)))
    area = 110.574 * 111.320 * manifest.domain.resolution**2  # km², on the equator of WGS 84
    assert manifest.sources["radar"].coarse == coarse
    assert_allclose(values.sum(axis=(1, 2)) * area, 25 * rain[:, 4, 4], rtol=2e-3)
    assert np.average(manifest.domain.lon, weights=values.sum(axis=(0, 1))) == pytest.approx(15, abs=1e-3)

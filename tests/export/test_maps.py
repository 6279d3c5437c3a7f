"""Exported maps, as netCDF4 and GDAL read them."""

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr

from primer_ray.data.domain import Domain
from primer_ray.export import tiff
from tests.verify.made import DAY, TIMES

FORECAST = {"init_time": TIMES[:2], "lead_time": DAY * np.array([1, 2, 3])}
NUMBERED = np.arange(2 * 3 * 5 * 4 * 6, dtype=np.float32).reshape(2, 3, 5, 4, 6)


def dates(file, name, bounds=False):
    axis = file[name]
    return netCDF4.num2date(file[axis.bounds if bounds else name][:], axis.units, axis.calendar).astype(str).tolist()


def test_netcdf_has_the_members_with_their_times_and_places(run):
    members = run.store()
    with netCDF4.Dataset(run.export("rain.nc")) as file:
        assert file["precipitation"].dimensions == ("time", "member", "lat", "lon")
        np.testing.assert_array_equal(file["precipitation"][:], members)
        assert dates(file, "time", bounds=True)[2] == ["2020-01-03 00:00:00", "2020-01-04 00:00:00"]
        assert (file["lat"][3], file["lon"][0], file["precipitation"].units) == (44.35, 6.05, "mm")
    with rasterio.open("netcdf:rain.nc:precipitation") as raster:
        assert raster.crs.to_epsg() == 4326
        assert raster.read(7)[raster.index(6.11, 44.39)] == members[1, 1, 3, 1]


def test_statistics_match_a_worked_example_and_are_missing_where_a_member_is(run):
    members = np.zeros((1, 5, 4, 6))
    members[0, :, 0, 0], members[0, 2, 0, 1] = [0, 2, 10, 12, 26], np.nan
    run.store(members)
    maps = xr.load_dataset(run.export("rain.nc", "--statistic", "mean,median,spread,q0.9,p10"))
    expected = {"mean": 10, "median": 10, "spread": 106**0.5, "q0_9": 12 + 0.6 * 14, "p10": 0.4}
    for name, value in expected.items():
        np.testing.assert_allclose(maps[name][0, 0, :3], [value, np.nan, 0], rtol=1e-6)
    assert (maps["q0_9"].units, maps["p10"].units) == ("mm", "1")


def test_a_geotiff_is_cloud_optimized_with_its_crs_dates_and_nodata(run):
    members = run.store()
    members[:, :, 0, 5] = np.nan
    run.store(members)
    with rasterio.open(run.export("rain.tif", "--statistic", "mean,p10")) as raster:
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert (raster.crs.to_epsg(), raster.count, raster.units[4:]) == (4326, 6, ("mm", "1"))
        assert raster.bounds == pytest.approx((6, 44, 6.6, 44.4))
        assert raster.descriptions[4] == "2020-01-03T00:00:00Z mean"
        assert raster.tags(5) == {"start": "2020-01-03T00:00:00Z", "end": "2020-01-04T00:00:00Z", "statistic": "mean"}
        assert raster.read(5)[raster.index(6.11, 44.39)] == pytest.approx(members[2, :, 3, 1].mean())
        assert np.argwhere(raster.read(6, masked=True).mask).tolist() == [list(raster.index(6.55, 44.05))]


def test_a_large_geotiff_has_overviews_that_keep_the_mean(run):
    run.store(np.tile([0.0, 2.0], (1, 1, 2, 300)), Domain(0, 0, 0.01, rows=2, columns=600))
    with rasterio.open(run.export("rain.tif"), overview_level=0) as overview:
        np.testing.assert_array_equal(overview.read(1), np.ones((1, 300)))


@pytest.mark.parametrize("big", [False, True], ids=["TIFF", "BigTIFF"])
def test_gdal_finds_each_tile_of_each_band_and_overview(run, monkeypatch, big):
    monkeypatch.setattr(tiff, "_USUAL_TILE", 16)
    monkeypatch.setattr(tiff, "_CLASSIC_BYTES", 0 if big else 2**32)
    members = np.random.default_rng(0).random((1, 3, 20, 36), np.float32)
    run.store(members, Domain(0, 0, 0.01, rows=20, columns=36))
    path = run.export("rain.tif")
    with rasterio.open(path) as whole, rasterio.open(path, overview_level=1) as quarter:
        np.testing.assert_array_equal(whole.read()[:, ::-1], members[0])
        np.testing.assert_allclose(quarter.read()[:, ::-1], members.reshape(3, 5, 4, 9, 4).mean((2, 4)), rtol=1e-6)


def test_a_forecast_keeps_its_starts_and_lead_times_and_is_cut_by_its_starts(run):
    run.store(NUMBERED, **FORECAST)
    with netCDF4.Dataset(run.export("all.nc")) as file:
        np.testing.assert_array_equal(file["precipitation"][:], NUMBERED)
        assert dates(file, "valid_time")[1][2] == "2020-01-05 00:00:00"
        assert file[file["lead_time"].bounds][1].tolist() == [86400, 2 * 86400]
    with rasterio.open(run.export("last.tif", "--from", "2020-01-02")) as raster:
        np.testing.assert_array_equal(raster.read()[:, ::-1], NUMBERED[1].reshape(15, 4, 6))
        assert raster.descriptions[6] == "2020-01-02T00:00:00Z +48h member_1"
        assert raster.tags(7)["start"] == "2020-01-03T00:00:00Z"


def test_draws_from_a_prior_have_no_time(run):
    draws = run.store(NUMBERED.reshape(30, 4, 6))
    np.testing.assert_array_equal(xr.load_dataset(run.export("draws.nc"))["precipitation"], draws)
    with rasterio.open(run.export("mean.tif", "--statistic", "mean")) as raster:
        np.testing.assert_allclose(raster.read(1)[::-1], draws.mean(0))
    assert "have no times" in run.refusal("some.nc", "--until", "2020-01-01")


@pytest.mark.parametrize(
    ("limits", "days"),
    [
        (["--from", "2020-01-02"], [1, 2]),
        (["--from", "2020-01-01T00:01", "--until", "2020-01-02"], [1]),
        (["--until", "2020-01-02T07:00+08:00"], [0]),
    ],
)
def test_part_of_the_record_is_chosen_by_the_start_of_each_step(run, limits, days):
    members = run.store()
    part = xr.load_dataset(run.export("part.nc", *limits))
    np.testing.assert_array_equal(part["time"], TIMES[days])
    np.testing.assert_array_equal(part["precipitation"], members[days])

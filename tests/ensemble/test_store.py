"""A store as readers other than xarray see it."""

import cftime
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr

from primer_ray.ensemble import store

HOUR = np.timedelta64(3600, "s")
STARTS = np.array(["2021-05-01T00", "2021-05-01T06"], "datetime64[s]")
SERIES = {"time": STARTS}
FORECAST = {"init_time": STARTS, "lead_time": HOUR * np.array([6, 12])}


@pytest.fixture
def write(tmp_path):
    def written(events):
        axes = events | {"member": np.arange(1), "lat": np.array([44.05, 44.15]), "lon": np.array([6.05, 6.15, 6.25])}
        url, shape = str(tmp_path / "rain.zarr"), tuple(len(axis) for axis in axes.values())
        coords = {name: xr.Variable(name, axis) for name, axis in axes.items()}
        store.Revision(url, coords, shape, 6 * HOUR, {"fingerprint": "a"}, "", np.ones(2, np.uint64)).finish()
        return url

    return written


@pytest.mark.parametrize(
    ("events", "name", "last"),
    [
        (SERIES, "time", ["2021-05-01 06:00:00", "2021-05-01 12:00:00"]),
        (FORECAST, "valid_time", ["2021-05-01 12:00:00", "2021-05-01 18:00:00"]),
    ],
)
def test_bounds_are_in_the_units_of_their_coordinate(write, events, name, last):
    group = zarr.open_group(write(events), mode="r")
    about = group[name].attrs
    bounds = cftime.num2date(group[about["bounds"]][:].reshape(-1, 2)[-1], about["units"], about["calendar"])
    assert [str(bound) for bound in bounds] == last


def test_a_forecast_has_a_valid_time_and_bounds_on_its_lead_times(write):
    forecast = xr.open_zarr(write(FORECAST))
    np.testing.assert_array_equal(forecast[forecast["lead_time"].attrs["bounds"]] / HOUR, [[0, 6], [6, 12]])
    np.testing.assert_array_equal((forecast["precipitation"]["valid_time"] - STARTS[0]) / HOUR, [[6, 12], [12, 18]])


def test_the_rain_names_a_grid_mapping_that_gdal_reads_as_wgs_84(write):
    group = zarr.open_group(write(SERIES), mode="r")
    mapping = group[group["precipitation"].attrs["grid_mapping"]].attrs
    assert rasterio.CRS.from_wkt(mapping["crs_wkt"]).to_epsg() == 4326

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from primer_ray.errors import InputError
from tests.files import LAT, LON, cf_grid, read, save, showers

RAIN = showers(3)
X, Y = 500 + 4.0 * np.arange(4), 5000 + 4.0 * np.arange(3)  # km in UTM zone 33, from its central meridian
EAST, NORTH = pyproj.Proj("EPSG:32633")(*np.meshgrid(1000 * X, 1000 * Y), inverse=True)
TRANSVERSE = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 15,
    "latitude_of_projection_origin": 0,
    "scale_factor_at_central_meridian": 0.9996,
    "false_easting": 500,
}
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 40,
    "grid_north_pole_longitude": -170,
}


def projected(mapping=None, units="km", scale=1):
    dataset = cf_grid(RAIN, lat=scale * Y, lon=scale * X).rename(lat="y", lon="x")
    dataset["x"].attrs["units"] = dataset["y"].attrs["units"] = units
    return mapped(dataset, mapping) if mapping else dataset


def mapped(dataset, mapping):
    dataset["precipitation"].attrs["grid_mapping"] = "crs"
    return dataset.assign(crs=((), 0, mapping))


@pytest.mark.parametrize(
    ("dataset", "keys"),
    [
        (projected(TRANSVERSE), {}),
        (projected({"crs_wkt": pyproj.CRS(32633).to_wkt()}, "meter", 1000), {}),
        (projected().assign_attrs(proj4="+proj=utm +zone=33 +datum=WGS84"), {}),
        (projected(), {"crs": "EPSG:32633"}),
        (projected().assign_coords(lat=(("y", "x"), NORTH), lon=(("y", "x"), EAST)), {}),
    ],
    ids=["CF in km", "WKT", "PROJ string", "stated", "listed"],
)
def test_a_projected_grid_is_placed_however_the_file_describes_it(tmp_path, dataset, keys):
    record, values = read(save(dataset, tmp_path / "a.nc"), **keys)
    assert_allclose(record.centres(), [NORTH, EAST], atol=1e-6)
    assert_array_equal(values, RAIN)


def test_axes_in_no_named_projection_are_asked_about(tmp_path):
    with pytest.raises(InputError, match="`crs`"):
        read(save(projected(), tmp_path / "a.nc"))


def test_a_rotated_pole_is_undone_though_its_axes_are_named_lat_and_lon(tmp_path):
    dataset = mapped(cf_grid(RAIN, lat=[0, 1, 2], lon=[0, 1, 2, 3]), POLE)
    dataset["lat"].attrs["units"] = "degrees"
    lat, lon = read(save(dataset, tmp_path / "a.nc"))[0].centres()
    assert_allclose([lat[:, 0], lon[:, 0]], [[50, 51, 52], [10, 10, 10]], atol=1e-6)  # the pole's opposite meridian


def test_a_pole_left_behind_by_regridding_is_passed_over_only_where_that_is_plain(tmp_path):
    dataset = mapped(cf_grid(RAIN), POLE)
    with pytest.raises(InputError, match="`crs: EPSG:4326`"):
        read(save(dataset, tmp_path / "a.nc"))
    assert_array_equal(read(tmp_path / "a.nc", crs="EPSG:4326")[0].lon, LON)
    dataset["lat"].attrs["standard_name"] = "latitude"
    assert_array_equal(read(save(dataset, tmp_path / "b.nc"))[0].lat, LAT)


def test_wrf_is_the_sum_of_two_running_totals_on_coordinates_that_repeat(tmp_path):
    dims, totals = ("Time", "south_north", "west_east"), RAIN.cumsum(axis=0)
    variables = {name: (dims, share * totals, {"units": "mm"}) for name, share in (("RAINC", 0.25), ("RAINNC", 0.75))}
    variables |= {"XLAT": (dims, np.tile(NORTH, (3, 1, 1))), "XLONG": (dims, np.tile(EAST, (3, 1, 1)))}
    variables["XTIME"] = "Time", [0, 60, 120], {"units": "minutes since 2020-01-01 00:00:00"}
    path = save(xr.Dataset(variables), tmp_path / "wrfout")
    with pytest.raises(InputError, match=r"RAINC\+RAINNC"):
        read(path)
    record, values = read(path, variable="RAINC+RAINNC", accumulation="start")
    assert_allclose(record.centres(), [NORTH, EAST])
    assert_allclose(values, RAIN[1:], atol=1e-5)

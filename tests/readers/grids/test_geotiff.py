import gzip

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from primer_ray.errors import InputError
from primer_ray.readers.grids.geotiff import times_in
from tests.files import HOUR, LAT, LON, START, hours, read, showers, write_geotiff

RAIN = showers(3)


def test_chirps_is_a_packed_file_a_day_in_mm_with_an_undeclared_code_for_the_sea(tmp_path):
    rain = RAIN.copy()
    rain[:, 0, 0] = -9999
    for day, field in enumerate(rain, 1):
        content = write_geotiff(tmp_path / "plain", field[None]).read_bytes()
        (tmp_path / f"chirps-v2.0.2020.01.0{day}.tif.gz").write_bytes(gzip.compress(content))
    record, values = read(tmp_path / "*.gz")
    assert_array_equal(record.starts, hours(3, step=24))
    assert_array_equal(np.r_[record.lat, record.lon], np.r_[LAT, LON])
    assert_array_equal(values, np.where(rain < 0, np.nan, rain))


def test_earth_engine_stacks_several_variables_in_bands_named_for_their_dates(tmp_path):
    names = [f"2020010{day}_{variable}" for day in (1, 2, 3) for variable in ("randomError", "precipitation")]
    path = write_geotiff(tmp_path / "export.tif", np.stack([RAIN + 1, RAIN], 1).reshape(6, 3, 4), names=names)
    with pytest.raises(InputError, match="`units`"):
        read(path)
    record, values = read(path, units="mm")
    assert_array_equal(record.starts, hours(3, step=24))
    assert_array_equal(values, RAIN)


def test_bands_with_no_dates_take_them_from_start_and_are_unpacked(tmp_path):
    stored = (100 * RAIN).round().astype(np.uint16)
    stored[0, 0, 0] = 65535
    path = write_geotiff(tmp_path / "rain_20191231.tif", stored, nodata=65535)
    with rasterio.open(path, "r+") as raster:
        raster.scales, raster.units = (0.01,) * 3, ("mm",) * 3
    with pytest.raises(InputError, match="`start`"):
        read(path)
    record, values = read(path, start="2020-01-01", interval="1h")
    assert_array_equal([record.starts, record.ends], [hours(3), hours(3, first=1)])
    assert_allclose(values, np.where(stored == 65535, np.nan, RAIN), rtol=1e-6)


def test_a_projected_file_is_placed_and_covers_the_two_times_in_its_name(tmp_path):
    name = "2020-01-01T0000_2020-01-01T0100.tif"
    record = read(write_geotiff(tmp_path / name, RAIN[:1], 499_500, 2500, 1000, "EPSG:32633"), units="mm")[0]
    assert (record.starts[0], record.ends[0]) == (START, START + HOUR)
    assert_allclose([axis[-1, 0] for axis in record.centres()], [0, 15], atol=1e-9)


def test_bands_of_another_quantity_are_not_rain(tmp_path):
    with pytest.raises(InputError, match="holds temperature_2m"):
        read(write_geotiff(tmp_path / "a.tif", RAIN[:1], names=["20200101_temperature_2m"]), units="mm")


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("chirps-v2.0.2020.01.31.tif", ["2020-01-31"]),
        ("chirps-v2.0.2020.01.tif", ["2020-01"]),
        ("chirps-v2.0.2020.01.3.tif", []),
        ("20200131T06_total_precipitation", ["2020-01-31T06:00"]),
        ("3B-HHR.MS.MRG.3IMERG.20200131-S113000-E115959.0690.V07B.tif", ["2020-01-31T11:30"]),
        ("rain.A2020032.tif", ["2020-02-01"]),
        ("rain_2020013.tif", []),
        ("rfe2020_01-dk1.tif", []),
        ("rain_20200131_05km.tif", ["2020-01-31"]),
        ("rain_31012020.tif", []),
        ("rain-20200131-0000000000-0000000000.tif", ["2020-01-31"]),
    ],
)
def test_dates_are_read_from_names_only_with_the_year_first(name, times):
    assert list(map(str, times_in(name)[0])) == times

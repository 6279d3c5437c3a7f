import numpy as np
import pytest

from primer_ray.data.static import StaticField

LAT, LON = np.arange(-1, 1, 0.02), np.arange(179, 181, 0.02)


def ramp(**more):
    """Ground that rises to the east, from 0 to 1,980 m."""
    return StaticField(LAT, LON, np.tile(1000 * (LON - 179), (len(LAT), 1)), **more)


def test_a_ramp_is_read_in_its_own_deviations_with_its_slope_to_the_east_across_the_date_line():
    height, north, east = ramp().features([0.0], [-179.9])[0].reshape(3, 3).T
    np.testing.assert_allclose(height, (1100 - 990) / np.std(1000 * (LON - 179)), atol=0.01)
    np.testing.assert_allclose(north, 0, atol=1e-4)
    assert (east > 1).all()


def test_a_station_s_own_height_replaces_the_finest_elevation_alone():
    terrain = ramp(is_elevation=True)
    listed, unlisted = terrain.features([0, 0], [179.5, 179.5], [1500, np.nan])
    assert listed[0] == pytest.approx(terrain.features([0], [180.5])[0, 0], abs=1e-3)
    np.testing.assert_array_equal(listed[1:], unlisted[1:])
    np.testing.assert_array_equal(ramp().features([0], [179.5], [1500])[0], ramp().features([0], [179.5])[0])


@pytest.mark.parametrize("sea", [np.nan, -3000])
def test_the_sea_is_flat_whether_blank_or_deep(sea):
    values = ramp().values
    found, level = (
        StaticField(LAT, LON, np.where(LON < 179.6, water, values), True).features([0], [179.55]) for water in (sea, 0)
    )
    np.testing.assert_array_equal(found, level)


def test_a_field_that_never_varies_says_nothing():
    values = np.where(LON < 180, np.full((len(LAT), 1), 7.0), np.nan)
    np.testing.assert_array_equal(StaticField(LAT, LON, values).features([0, 0], [179.5, 180.9]), 0)

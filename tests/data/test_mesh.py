import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

from primer_ray.data.domain import Domain, edges
from primer_ray.data.mesh import Mesh, remapping
from primer_ray.data.regrid import onto_domain
from primer_ray.readers.grids.cells import in_projection
from tests.files import showers

RADIUS = 6371  # km


def equal_area(lat, lon):
    """20 by 20 cells of exactly 25 km², which lie at an angle to the meridians."""
    crs = pyproj.CRS(f"+proj=laea +lat_0={lat} +lon_0={lon - 25} +R={1000 * RADIUS}")
    x, y = pyproj.Proj(crs)(lon, lat)
    return in_projection(crs, x + 5000 * np.arange(-10, 10), y + 5000 * np.arange(-10, 10), "here")


def remapped(mesh, rain, domain):
    way = remapping(mesh, domain)
    return way(rain[:, way.rows[:, None], way.columns]), way.target


@pytest.mark.parametrize(("lat", "lon"), [(60, 10), (-35, 180)])
@pytest.mark.parametrize("resolution", [0.01, 0.04, 0.1])
def test_the_volume_of_rain_is_conserved(lat, lon, resolution):
    rain = np.pad(showers(2, 10, 10), [(0, 0), (5, 5), (5, 5)])  # dry where cells are partly covered
    domain = Domain(lat - 1, lon - 2, resolution, round(2 / resolution), round(4 / resolution))
    values, target = remapped(equal_area(lat, lon), rain, domain)
    areas = RADIUS**2 * np.diff(np.sin(np.radians(edges(target.lat, 0)))) * np.radians(target.resolution)
    assert_allclose(np.nansum(values * areas[:, None], axis=(1, 2)), 25 * rain.sum(axis=(1, 2)), rtol=1e-4)
    assert target.resolution == max(resolution, 0.04)


def test_a_plain_grid_given_as_a_mesh_is_regridded_as_a_plain_grid_is():
    lat, lon, rain = 10.03 + 0.07 * np.arange(12), 20.01 + 0.07 * np.arange(15), showers(2, 12, 15)
    rain[0, 3:6, 4:7] = np.nan
    mesh = Mesh((12, 15), lambda rows, columns: np.meshgrid(lat[rows], lon[columns], indexing="ij"), "plain")
    domain = Domain(9.8, 20.2, 0.1, 8, 6)
    assert_allclose(remapped(mesh, rain, domain)[0], onto_domain(rain, lat, lon, domain), atol=0.02)


def test_a_domain_within_one_cell_is_found_and_one_elsewhere_is_not():
    mesh = equal_area(60, 10)
    assert_allclose(remapped(mesh, np.full((1, 20, 20), 3.0), Domain(60, 10, 0.001, 3, 3))[0], 3)
    assert remapping(mesh, Domain(50, 10, 0.1, 3, 3)) is None

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from primer_ray.data.domain import Domain
from primer_ray.data.regrid import onto_domain
from tests.files import showers

seeded = settings(derandomize=True, deadline=None, max_examples=100)
domains = st.builds(
    Domain,
    south=st.integers(-800, 700).map(lambda tenths: tenths / 10),
    west=st.sampled_from([-120.3, -0.5, 12.0, 179.6]),
    resolution=st.sampled_from([0.1, 0.25, 1.0]),
    rows=st.integers(2, 6),
    columns=st.integers(2, 6),
)


def volume(field, cells):
    """On the unit sphere."""
    bands = np.diff(np.sin(np.radians(cells.south + cells.resolution * np.arange(cells.rows + 1))))
    return (field * bands[:, None]).sum() * np.radians(cells.resolution)


@seeded
@given(domains, st.floats(0.15, 1), st.floats(0, 1), st.integers(0, 99))
def test_rain_is_conserved_from_any_finer_grid(domain, ratio, shift, seed):
    size = domain.resolution * ratio
    shape = [int(count / ratio) + 4 for count in domain.shape]
    fine = Domain(domain.south - (1 + shift) * size, domain.west - (1 + shift) * size, size, *shape)
    rain = showers(1, *shape, seed)[0]
    # Only cells that lie wholly inside have rain, so all of it must arrive.
    for corner in (-size / 2, size / 2):
        rain *= domain.holds(fine.lat[:, None] + corner, fine.lon + corner)
    arrived = volume(onto_domain(rain, fine.lat, fine.lon, domain), domain)
    assert arrived == pytest.approx(volume(rain, fine), rel=5e-3)


@seeded
@given(domains, st.booleans(), st.booleans(), st.sampled_from([0, 180]))
def test_coinciding_cells_are_unchanged_in_any_convention(domain, flip_rows, flip_columns, seam):
    rain = showers(2, *domain.shape)
    rain[0, 0, 1] = np.nan
    rows, columns = (slice(None, None, -1 if flip else 1) for flip in (flip_rows, flip_columns))
    lat, lon = domain.lat.astype(np.float32), ((domain.lon + seam) % 360 - seam).astype(np.float32)
    assert_array_equal(onto_domain(rain[:, rows, columns], lat[rows], lon[columns], domain), rain)


def test_a_coarse_cell_is_read_by_the_cells_that_it_holds_and_outside_is_missing():
    values = onto_domain(np.array([[1.0, 2], [3, 4]]), [1, 3], [1, 3], Domain(1, 1, 1, 2, 4))
    assert_array_equal(values, [[1, 2, 2, np.nan], [3, 4, 4, np.nan]])
    assert np.isnan(onto_domain(np.ones((2, 2)), [1, 3], [1, 3], Domain(50, 1, 1, 2, 4))).all()


@pytest.mark.parametrize(("west", "expected"), [(-1, [179.5, 0.5]), (179, [179.5, 180.5])])
def test_a_global_grid_has_no_seam(west, expected):
    lon = np.arange(360.0)
    assert_allclose(onto_domain(np.tile(lon, (2, 1)), [0.5, 1.5], lon, Domain(0, west, 1, 1, 2))[0], expected)


def test_missing_is_never_taken_for_dry():
    rain = np.array([[4, np.nan, 4, np.nan], [4, 4, np.nan, np.nan]])
    assert_allclose(onto_domain(rain, [0.25, 0.75], np.arange(0.25, 2, 0.5), Domain(0, 0, 1, 1, 2)), [[4, np.nan]])

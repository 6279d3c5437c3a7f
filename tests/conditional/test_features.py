import numpy as np
import pytest

from primer_ray.conditional.features import (
    AMOUNTS,
    FEATURES,
    cell_features,
    combined,
    point_features,
    scaled_steps,
    without_step,
)

CELLS = np.array([3, 40, 41, 79]), np.array([0, 45, 50, 89])


@pytest.fixture
def transformed():
    return np.random.default_rng(0).gamma(1, 1, (3, 80, 90)).astype(np.float32)


def test_a_plane_has_its_own_value_slopes_and_roughness_at_every_scale():
    rows, columns = np.mgrid[:61, :61]
    plane = 2 + 0.02 * (rows - 30) - 0.01 * (columns - 30)
    features = cell_features(np.stack([plane / 2, plane, 2 * plane]), np.array([30]), np.array([30]))[0]
    steepness = np.hypot(0.02, 0.01)
    slopes = [0.02, 0.04, 0.16, -0.01, -0.02, -0.08]
    assert len(features) == FEATURES
    beside = [1, 1, 1, 4, 4, 4, 1, 1, 1, 0.01, -0.005, 0.04, -0.02]
    np.testing.assert_allclose(features[:-2], [2, 2, 2, 2, *slopes, steepness, 3 * steepness, *beside], atol=1e-3)


def test_patchiness_is_the_share_of_the_mean_square_in_the_finest_scale_whatever_the_amount():
    """A chequerboard of 1 ± a has a variance of a² and a mean square of 1 + a², at every scale."""
    chequers, centre = (-1.0) ** np.add.outer(np.arange(61), np.arange(61)), np.array([30])
    for contrast, amount in ((0.1, 1), (1, 1), (1, 5)):
        found = cell_features(np.stack([amount * (1 + contrast * chequers)] * 3), centre, centre)[0, -2:]
        np.testing.assert_allclose(np.exp(found) - 0.01, 20 * contrast**2 / (1 + contrast**2), rtol=0.01)


@pytest.mark.parametrize("step", [0, 2])
def test_a_step_taken_from_the_features_is_as_one_missing_from_the_background(transformed, step):
    features = cell_features(transformed, *CELLS)
    transformed[step] = np.nan
    np.testing.assert_allclose(without_step(features, step), cell_features(transformed, *CELLS), atol=1e-5)


def test_scaling_the_features_is_as_scaling_the_background(transformed):
    scaled = cell_features(transformed * np.array([3, 2, 5])[:, None, None], *CELLS)
    np.testing.assert_allclose(scaled_steps(cell_features(transformed, *CELLS), np.array([2, 3, 5])), scaled, atol=1e-4)


def test_background_features_are_the_same_on_a_crop_and_bridge_gaps():
    transformed = np.random.default_rng(0).random((3, 90, 80), np.float32)
    whole = cell_features(transformed, np.array([45, 0, 89]), np.array([40, 0, 79]))
    np.testing.assert_allclose(cell_features(transformed, np.array([45]), np.array([40]))[0], whole[0], atol=1e-5)
    even = np.where(transformed < 0.3, np.nan, 2)
    np.testing.assert_allclose(cell_features(even, np.arange(80), np.arange(80))[:, :4], 2, atol=1e-5)


@pytest.mark.parametrize("coarseness", [1, 2])
def test_between_cells_a_plane_is_read_at_the_point_itself(coarseness):
    rows, columns = np.mgrid[:120, :120] + 0.5
    plane = np.stack([1 + 0.02 * rows + 0.01 * columns] * 3)
    found = point_features(plane, np.array([[60.2, 59.9]]), coarseness)[0]
    np.testing.assert_allclose(found[:4], 1 + 0.02 * 60.2 + 0.01 * 59.9, rtol=1e-5)


def test_products_are_averaged_by_weight_and_one_with_a_gap_gives_way():
    products = np.ones((3, 2, FEATURES), np.float32) * np.array([2, 6, 100])[:, None, None]
    products[..., AMOUNTS:] = 1
    products[1, 1, AMOUNTS:] = 0  # the second has a gap at the second site, and the third is missing altogether
    mean, departures = combined(products, np.array([3.0, 1, 0]))
    np.testing.assert_allclose(mean[:, 0], [3, 2], atol=0.01)
    np.testing.assert_allclose(departures[:, :, 0], [[-1, 0], [3, 0], [0, 0]], atol=0.01)
    np.testing.assert_array_equal(departures[:, :, -1], [[1, 1], [1, 0], [0, 0]])

import numpy as np
import pytest
import torch

from primer_ray.conditional.points import WAVES, anchored, latent_at_points
from primer_ray.conditional.quantile_function import LENGTHS


def test_points_are_standard_normal_and_as_correlated_with_their_cell_as_the_copula_says():
    torch.manual_seed(0)
    position = np.array([[3.5, 3.5], [3.9, 3.8], [3.901, 3.8], [7.2, 7.2]])
    loadings = torch.eye(len(LENGTHS))[[1] * 4]  # all of the variance at a length of one cell
    cell = torch.randn(40_000, 1).expand(-1, 4).clone()
    cell[:, 3] = torch.nan  # a cell that is not drawn
    latent = latent_at_points(cell, loadings, position, 1.0, torch.randn(40_000, 2 * WAVES))
    np.testing.assert_allclose(latent.std(0), 1, atol=0.02)
    expected = [1, np.exp(-0.25 / 2), np.exp(-0.25 / 2), 0]
    np.testing.assert_allclose((latent * cell[:, :1]).mean(0), expected, atol=0.02)
    assert (latent[:, 1] - latent[:, 2]).std() < 0.01


def test_two_gauges_at_one_place_share_it_and_a_far_one_changes_nothing():
    rain, readings = np.full((1, 2), 9, np.float32), np.array([4.0, 16])
    found = anchored(rain, np.array([[0, 0], [200, 300]]), np.zeros((2, 2)), readings, power=0.5)
    assert found[0] == pytest.approx([((2 + 4) / 2) ** 2, 9])

import pytest
import torch

from primer_ray.conditional.features import FEATURES, KNOWN, VALUE
from primer_ray.conditional.quantile_function import PARAMETERS, SLOPES
from primer_ray.conditional.shrinkage import shrunk


def rain_after(variance, known):
    """A site that is sure of 100 units of rain, under a background of 400, with the square root as the transform."""
    parameters, features = torch.zeros(1, 1, PARAMETERS), torch.zeros(1, FEATURES)
    parameters[..., 0], parameters[..., 1 + SLOPES] = 10, variance
    features[:, VALUE], features[:, KNOWN] = 20, known
    return float(shrunk(parameters, features, share=0.5, power=0.5)[0, 0, 0] ** 2)


def test_half_the_way_to_the_background_is_the_geometric_mean():
    assert rain_after(variance=1, known=1) == pytest.approx(200, rel=1e-3)


def test_nothing_moves_at_a_gauge_or_without_a_background():
    assert rain_after(variance=0, known=1) == rain_after(variance=1, known=0) == 100

import pytest
import torch

from primer_ray.conditional.quantile_function import PARAMETERS, SLOPES
from primer_ray.conditional.shrinkage import shrunk
from primer_ray.data.storms import shrinkage_after


def rain_after(variance, share):
    """A site that is sure of 100 units of rain, under a background of 400, with the square root as the transform."""
    parameters = torch.zeros(PARAMETERS)
    parameters[0], parameters[1 + SLOPES] = 10, variance
    return float(shrunk(parameters, torch.tensor(20.0), torch.tensor(share), power=0.5)[0] ** 2)


def test_half_the_way_to_the_background_is_the_geometric_mean():
    assert rain_after(variance=1, share=0.5) == pytest.approx(200, rel=1e-3)


def test_nothing_moves_at_a_gauge_and_little_after_a_long_record():
    assert rain_after(variance=0, share=0.5) == 100
    assert 100 < rain_after(1, shrinkage_after(storms=400)) < 101 < 180 < rain_after(1, shrinkage_after(storms=10))

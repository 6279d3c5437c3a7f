import pytest
import torch

from primer_ray.conditional.quantile_function import PARAMETERS, QuantileFunction
from primer_ray.model.lead_time import blended


def normal(medians, deviation):
    parameters = torch.full((len(medians), PARAMETERS), deviation)
    parameters[:, 0] = torch.tensor(medians)
    return QuantileFunction(parameters)


def mean_rain(distribution):
    """E[max(X, 0)²] of a normal X, in closed form."""
    median, deviation = distribution.parameters[:, :2].double().T
    z = median / deviation
    density = torch.exp(-(z**2) / 2) / (2 * torch.pi) ** 0.5
    return (median**2 + deviation**2) * torch.special.ndtr(z) + median * deviation * density


@pytest.mark.parametrize(("share", "spread"), [(0, 1.5), (0.5, 1), (0.8, 1.3)])
def test_a_blend_with_climatology_has_the_mean_rain_of_the_mixture(share, spread):
    informed, plain = normal([-1.0, 0.2, 2.0], 0.4), normal([-0.3] * 3, 0.9)
    expected = (1 - share) * mean_rain(informed) + share * mean_rain(plain)
    torch.testing.assert_close(mean_rain(blended(informed, plain, share, spread, 0.5)), expected, rtol=0.03, atol=1e-4)

"""Shrinkage towards the background, where a record is short and no gauge is near.

A few storms cannot show how rain depends on a product's amount, and what is learned from them follows the product too
little: too wet on its dry days, too dry on its wet ones. So each distribution is scaled, by a factor that moves its
mean part of the way to the background's rain. The settings were chosen on the cases of analysis/regions.
"""

import torch
from torch import Tensor

from primer_ray.conditional.quantile_function import SLOPES, QuantileFunction, quadrature

_LIGHT_RAIN = 0.02  # of the mean wet amount; added to both sides of the ratio, so that a dry background leaves a chance
_FADING = 4  # power of the kriging variance: a gauge need tell only a little to make the shrinkage needless
_NODES = 15


def shrunk(parameters: Tensor, background: Tensor, share: Tensor, power: float) -> Tensor:
    """Distributions (..., PARAMETERS), moved `share` of the way on a logarithmic scale where no gauge is near.

    Args:
        background: Its transformed rain. It and `share` broadcast against the sites.
        power: That of the transform.
    """
    shape, variance, copula = parameters.tensor_split([1 + SLOPES, 2 + SLOPES], -1)
    latent, _, weights = (one.to(parameters.device) for one in quadrature(_NODES))
    mean = QuantileFunction(parameters[..., None, :]).at(latent[:, 0]).relu() ** (1 / power) @ weights
    ratio = (background.relu() ** (1 / power) + _LIGHT_RAIN) / (mean + _LIGHT_RAIN)
    factor = ratio ** (power * share * variance[..., 0].clamp(0, 1) ** _FADING)
    return torch.cat([factor[..., None] * shape, variance, copula], -1)

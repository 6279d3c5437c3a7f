"""What the network is shown at each point: the noisy state, and three numbers that help to read it."""

from functools import lru_cache

import torch
from torch import Tensor

from primer_ray.diffusion.mollifier import Mollifier

_WIDTHS = (2.5, 12.0)  # cells: the standard deviations of the two local means, one near and one regional
_LEAST_EXPONENT = -30  # smaller weights would lead to subnormal numbers, which a CPU multiplies slowly


@lru_cache(maxsize=16)
def _weights(length: int, width: float, device: torch.device) -> Tensor:
    """Gaussian weights between the cells along one axis, (cell, cell)."""
    cell = torch.arange(length, device=device)
    return (-(((cell[:, None] - cell) / width) ** 2) / 2).clamp(min=_LEAST_EXPONENT).exp()


def rain_channels(state: Tensor, mollify: Mollifier, alpha: Tensor | float, sigma: Tensor | float) -> Tensor:
    """For rain: the state, the share of noise that the mollifier left, and the local mean at two scales.

    Each mean is the best linear estimate of a unit-variance level from n noisy points, α Σx / (α² n + σ²),
    with σ² halved because the squares of Gaussian weights add up to half of their sum. How wet a whole region is
    shows only in such sums, long before any single point does. A small network is slow to find them by itself, and
    its prior then lacks widespread rain.
    """
    means = []
    for width in _WIDTHS:
        rows, columns = (_weights(side, width, state.device) for side in state.shape[-2:])
        count = rows @ mollify.mask.float() @ columns
        means.append(alpha * (rows @ (state * mollify.mask) @ columns) / (alpha**2 * count + sigma**2 / 2))
    return torch.stack([state, mollify.noise_scale.expand_as(state), *means], -1)


def latent_channels(state: Tensor, summary: Tensor) -> Tensor:
    """For the copula's latent field: the state, and three numbers on each cell's marginal distribution."""
    return torch.cat([state[..., None], summary.expand(*state.shape, -1)], -1)

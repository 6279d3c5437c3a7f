"""Inpainting: hold the gauges' cells to their readings, and let the prior draw the rest.

The method is RePaint (Lugmayr et al. 2022, arXiv:2201.09865), as PRIMER uses it (Sun et al. 2025, arXiv:2506.11698).
"""

import torch
from torch import Tensor

from primer_ray.diffusion.mollifier import Mollifier
from primer_ray.diffusion.samplers import Denoiser


def pinned(field: Tensor, readings: Tensor) -> Tensor:
    """The field, with the readings wherever they are not NaN."""
    return torch.where(readings.isnan(), field, readings)


def inpainting(denoiser: Denoiser, readings: Tensor, mollify: Mollifier) -> Denoiser:
    """A denoiser that knows the clean value at the gauges.

    Under it a sampler keeps those cells distributed as q(x_t | reading), which is the paper's blend
    m q(x_t | O) + (1 − m) x̂_t. Other cells learn of the gauges through the network, a little at each call, so
    the sampler should resample.

    That blend is right for white noise only. Mollified noise ties a cell to its neighbours, so each correction
    is passed on to them by the noise's covariance LLᵀ. Without this the neighbours do not reach the posterior,
    however often the sampler resamples.

    Args:
        denoiser: The prior's own, which knows nothing of the gauges.
        readings: Transformed rain, (row, column), NaN where there is no gauge.
        mollify: L, on the cells that are drawn.
    """
    gauged = readings.isfinite() & mollify.mask
    if not gauged.any():
        return denoiser
    crowding = mollify(mollify.transposed(gauged.float()))  # adjacent gauges share their corrections

    def informed(state: Tensor, step: int) -> Tensor:
        estimate = denoiser(state, step)
        innovation = torch.where(gauged, (readings - estimate) / crowding, 0)
        return pinned(estimate + mollify(mollify.transposed(innovation)), readings)

    return informed

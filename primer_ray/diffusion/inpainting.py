"""Inpainting: hold the gauges' cells to their readings, and let the prior draw the rest."""

import torch
from torch import Tensor

from primer_ray.diffusion.samplers import Denoiser


def pinned(field: Tensor, readings: Tensor) -> Tensor:
    """The field, with the readings wherever they are not NaN."""
    return torch.where(readings.isnan(), field, readings)


def inpainting(denoiser: Denoiser, readings: Tensor) -> Denoiser:
    """A denoiser that knows the clean value at the gauges.

    Under it a sampler keeps those cells distributed as q(x_t | reading), which is the paper's blend
    m q(x_t | O) + (1 − m) x̂_t. The other cells learn of the gauges only through the network, a little at each
    call, so the sampler should resample.

    Args:
        readings: Transformed rain, (row, column), NaN where there is no gauge.
    """
    return lambda state, step: pinned(denoiser(state, step), readings)

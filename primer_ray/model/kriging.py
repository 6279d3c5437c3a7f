"""Kriging as a layer: the covariance comes from the network, and gradients flow through the solve."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

WARP = 4  # learned coordinates, which move places apart that a ridge or a coast divides
MODES = 16  # learned patterns, which tie places together that get their rain in the same weather


@dataclass(frozen=True)
class Kriged:
    """Attributes:
    estimate, variance: At the targets, (sample, target). The variance is a share of the prior's.
    surprise: Each gauge's misfit to the estimate from the others, (sample, gauge).
    distance: In the warped space, (sample, target, gauge).
    """

    estimate: Tensor
    variance: Tensor
    surprise: Tensor
    distance: Tensor


class Kriging(nn.Module):
    """k(a, b) = s₁ e^{−d/ℓ₁} + (s₂ + φ(a)·φ(b)) e^{−d/ℓ₂}, with d measured along the ground and the warp."""

    def __init__(self, length: float) -> None:
        super().__init__()
        self.log_length = nn.Parameter(torch.tensor([length / 3, length]).log())
        self.log_sill = nn.Parameter(torch.tensor([0.0, -1.0, -3.0]))  # the last is the nugget

    def forward(self, coordinates: Tensor, modes: Tensor, misfit: Tensor, present: Tensor) -> Kriged:
        """`coordinates` and `modes` list the gauges, then the targets; `misfit` and `present`, the gauges."""
        gauges = misfit.shape[1]
        (short, long), (local, wide, nugget) = self.log_length.exp(), self.log_sill.exp()
        centred = coordinates - coordinates[:, :1].detach()  # keeps the squares small in single precision
        squares = centred.square().sum(-1)
        squared = squares[:, :, None] + squares[:, None, :gauges] - 2 * centred @ centred[:, :gauges].mT
        distance = (squared.clamp(min=0) + 0.01).sqrt()
        shared = wide + modes @ modes[:, :gauges].mT
        covariance = (local * (distance / -short).exp() + shared * (distance / -long).exp()) * present[:, None]

        among = covariance[:, :gauges] * present[..., None] + torch.diag_embed(0.01 + nugget + 1 - present)
        precision = torch.linalg.inv(among)
        across, dual = covariance[:, gauges:], precision @ (misfit * present)[..., None]
        prior = local + wide + modes[:, gauges:].square().sum(-1)
        return Kriged(
            estimate=(across @ dual)[..., 0],
            variance=1 - (across @ precision * across).sum(-1) / prior,
            surprise=dual[..., 0] / precision.diagonal(dim1=1, dim2=2),
            distance=distance[:, gauges:],
        )

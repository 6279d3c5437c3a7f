"""Kriging as a layer: the covariance comes from a network, and gradients flow through the solve.

This is simple kriging, or Gaussian process regression (Rasmussen and Williams 2006, Gaussian Processes for Machine
Learning, chapter 2; the leave-one-out residuals are their equation 5.12), in a space that the network warps
(Sampson and Guttorp 1992, doi 10.1080/01621459.1992.10475181).
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

WARP = 4  # learned coordinates, which move places apart that a ridge or a coast divides
MODES = 16  # learned patterns, which tie places together that get their rain in the same weather


@dataclass(frozen=True)
class Kriged:
    """The result of kriging a batch.

    Attributes:
        estimate, variance: At the targets, (sample, target). The variance is a share of the prior's.
        loo_residual: Each gauge's value less its estimate from the others, (sample, gauge).
        distance, weights: The first in the warped space; (sample, target, gauge).
    """

    estimate: Tensor
    variance: Tensor
    loo_residual: Tensor
    distance: Tensor
    weights: Tensor


class Kriging(nn.Module):
    """Kriging with the covariance k(a, b) = s₁ e^{−d/ℓ₁} + (s₂ + φ(a)·φ(b)) e^{−d/ℓ₂}.

    The distance d runs along the ground and the warp, and φ are the modes. A learned blur keeps a target from
    coming quite up to a gauge. It is large in a model whose targets stand for whole cells.
    """

    def __init__(self, length: float) -> None:
        super().__init__()
        self.log_length = nn.Parameter(torch.tensor([length / 3, length]).log())
        self.log_sill = nn.Parameter(torch.tensor([0.0, -1.0, -3.0]))  # the last is the nugget
        self.log_blur = nn.Parameter(torch.tensor(-5.0))  # added to a target's squared distances

    def forward(self, coordinates: Tensor, modes: Tensor, innovation: Tensor, noise: Tensor, present: Tensor) -> Kriged:
        """`coordinates` and `modes` list the gauges, then the targets; the others, the gauges.

        `noise` is a factor on each gauge's nugget.
        """
        gauges = innovation.shape[1]
        (short, long), (local, wide, nugget) = self.log_length.exp(), self.log_sill.exp()
        centred = coordinates - coordinates[:, :1].detach()  # keeps the squares small in single precision
        squares = centred.square().sum(-1)
        target = torch.arange(squares.shape[1], device=squares.device) >= gauges
        own = squares + 0.01 + target * self.log_blur.exp()
        squared = torch.baddbmm(own[:, :, None] + squares[:, None, :gauges], centred, centred[:, :gauges].mT, alpha=-2)
        distance = squared.clamp(min=0.005).sqrt()
        shared = torch.baddbmm(wide, modes, modes[:, :gauges].mT)
        covariance = torch.addcmul(
            (distance * (-1 / short) + self.log_sill[0]).exp(), shared, (distance * (-1 / long)).exp()
        )
        among, across = (covariance * present[:, None]).split([gauges, squares.shape[1] - gauges], 1)

        diagonal = torch.diag_embed(0.01 + nugget * noise + 1 - present)
        precision = torch.linalg.inv(among * present[..., None] + diagonal)
        weights, dual = across @ precision, precision @ (innovation * present)[..., None]
        prior = local + wide + modes[:, gauges:].square().sum(-1)
        return Kriged(
            estimate=(across @ dual)[..., 0],
            variance=1 - (weights * across).sum(-1) / prior,
            loo_residual=dual[..., 0] / precision.diagonal(dim1=1, dim2=2),
            distance=distance[:, gauges:],
            weights=weights,
        )

"""What the network is asked: given x_t = α x + σ ξ, find the mollified noise ξ.

It answers with the velocity v = α ξ − σ x (Salimans and Ho 2022, arXiv:2202.00512), from which ξ = σ x_t + α v and
x = α x_t − σ v. The error in ξ is α times the error in v, so this is the paper's loss with the noisiest steps weighted
up, and x stays bounded where α is near zero. That is what allows sampling in few steps.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from primer_ray.diffusion.schedule import ALPHA, SIGMA


@dataclass(frozen=True)
class Noised:
    """A noisy field x_t and the velocity that goes with it, (batch, row, column), and its α and σ, (batch, 1, 1)."""

    state: Tensor
    velocity: Tensor
    alpha: Tensor
    sigma: Tensor


def noised(clean: Tensor, noise: Tensor, step: Tensor) -> Noised:
    """Mix each field with its noise at its own step."""
    alpha, sigma = clean.new_tensor([(ALPHA[t], SIGMA[t]) for t in step.tolist()]).T[..., None, None]
    return Noised(alpha * clean + sigma * noise, alpha * noise - sigma * clean, alpha, sigma)


def clean_estimate(state: Tensor, velocity: Tensor, step: int) -> Tensor:
    """The clean field that a state and its predicted velocity imply."""
    return ALPHA[step] * state - SIGMA[step] * velocity


def denoising_loss(predicted: Tensor, velocity: Tensor, weight: Tensor) -> Tensor:
    """Weighted mean squared error over each sample's own points, so that few gauges weigh as much as a full grid."""
    present = weight > 0
    return (weight * torch.where(present, predicted - velocity, 0).square()).sum(1) / present.sum(1).clamp(min=1)

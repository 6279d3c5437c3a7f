"""The residual block that works on points, and its modulation by the diffusion step and the source.

Both are from PRIMER (Sun et al. 2025, arXiv:2506.11698), where the block is called SparseConvResBlock.
"""

import itertools

import torch
from torch import Tensor, nn

from primer_ray.diffusion.network.points import KERNEL, Points
from primer_ray.diffusion.network.sparse import sparse_conv


def perceptron(*widths: int) -> nn.Sequential:
    """Linear layers of these widths, with a GELU between each two."""
    layers: list[nn.Module] = [nn.Linear(widths[0], widths[1])]
    for before, after in itertools.pairwise(widths[1:]):
        layers += [nn.GELU(), nn.Linear(before, after)]
    return nn.Sequential(*layers)


def silent(layer: nn.Linear | nn.Conv2d) -> nn.Module:
    """The layer, set to return zero until it has learned otherwise."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class Modulation(nn.Module):
    """Normalise the features h, then scale and shift them by the diffusion step t and by the source z.

    The result is (LayerNorm(h) (1 + t_scale) + t_shift) (1 + z_scale).
    """

    def __init__(self, width: int, embedding: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.time = nn.Sequential(nn.SiLU(), nn.Linear(embedding, 2 * width))
        self.source = perceptron(embedding, width, width, width)

    def forward(self, features: Tensor, time: Tensor, source: Tensor) -> Tensor:
        scale, shift = self.time(time)[:, None].chunk(2, -1)
        gain = 1 + self.source(source)[:, None]
        return torch.addcmul(shift * gain, self.norm(features), (1 + scale) * gain)


class SparseConvResBlock(nn.Module):
    """Mix each point's features with its neighbours', then with each other, on (batch, point, channel).

    That is x += conv(modulated(x)) / density, then x += perceptron(modulated(x)). The density is the share of the
    kernel that holds points: dividing by it keeps the scale the same for gauges and full grids.
    """

    def __init__(self, width: int, embedding: int) -> None:
        super().__init__()
        self.before_conv = Modulation(width, embedding)
        self.kernel = nn.Parameter(torch.empty(width, KERNEL, KERNEL).uniform_(-1 / KERNEL, 1 / KERNEL))
        self.before_mlp = Modulation(width, embedding)
        self.mlp = perceptron(width, 2 * width, width)

    def forward(self, features: Tensor, points: Points, time: Tensor, source: Tensor) -> Tensor:
        mixed = sparse_conv(self.before_conv(features, time, source), self.kernel / KERNEL, points)
        features = torch.addcmul(features, mixed, (KERNEL**2 / points.neighbours)[..., None].to(mixed.dtype))
        return features + self.mlp(self.before_mlp(features, time, source))

"""The prior's network: sparse blocks in, nearest points onto a grid, a U-Net, bilinear back, sparse blocks out.

It is PRIMER's (Sun et al. 2025, arXiv:2506.11698), which follows ∞-Diff (Bond-Taylor and Willcocks 2023,
arXiv:2303.18242). The learned description of each location and the output for the latent field are additions.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from primer_ray.diffusion.network.architecture import Architecture
from primer_ray.diffusion.network.blocks import SparseConvResBlock, perceptron, silent
from primer_ray.diffusion.network.lattice import Lattice
from primer_ray.diffusion.network.location import LocationEmbedding
from primer_ray.diffusion.network.points import Points
from primer_ray.diffusion.network.unet import UNet

CHANNELS = 4  # the noisy value, and three that say what is known about its cell
_FREQUENCIES = (-0.5, -3.5)  # powers of ten, in radians a step: from a period of 20 steps to one of 20 schedules


@dataclass(frozen=True, eq=False)
class View:
    """Points in a window of the domain, ready for any number of calls.

    Attributes:
        position: Each point's place in the whole domain, in cells north and east of its corner, (sample, point, 2).
    """

    points: Points
    lattice: Lattice
    position: Tensor

    @classmethod
    def of(cls, mask: Tensor, corner: Tensor, tree: bool = False) -> "View":
        """Find the points of a batch of windows, and their neighbours.

        Args:
            mask: True on the cells that are points, (sample, row, column).
            corner: Each window's first row and column in the domain, (sample, 2).
            tree: Choose among equally near points by a k-d tree, as models of format 1 learned to expect.
        """
        points = Points.of(mask)
        grid = (math.ceil(points.shape[0] / 2), math.ceil(points.shape[1] / 2))
        return cls(points, Lattice.over(points, grid, tree), points.position + corner[:, None])


def _waves(step: Tensor, size: int) -> Tensor:
    """The diffusion step as sines and cosines (Ho et al. 2020, arXiv:2006.11239), (batch, size)."""
    angle = step[:, None] * torch.logspace(*_FREQUENCIES, size // 2, device=step.device)
    return torch.cat([angle.sin(), angle.cos()], -1)


class PointNetwork(nn.Module):
    """One network for every source, on any set of points. It returns zero until it is trained.

    Args:
        sources: How many kinds of field it learns. The last is the copula's latent field.
        shape: Rows and columns of the whole domain.
    """

    def __init__(self, architecture: Architecture, sources: int, shape: tuple[int, int]) -> None:
        super().__init__()
        width, self.size = architecture.width, architecture.embedding
        self.sources = sources
        self.time = perceptron(self.size, self.size, self.size)
        self.source = perceptron(sources, self.size, 2 * self.size, 2 * self.size, self.size)
        self.location = LocationEmbedding(shape, finest=2)
        self.embed = nn.Linear(CHANNELS, width)
        self.embed_location = nn.Linear(LocationEmbedding.width, width, bias=False)
        self.blocks_in = nn.ModuleList(SparseConvResBlock(width, self.size) for _ in range(architecture.blocks))
        self.onto_grid = nn.Linear(width, architecture.base)
        self.unet = UNet(architecture)
        self.off_grid = nn.Linear(architecture.base, width)
        self.joins = nn.ModuleList(nn.Linear(2 * width, width) for _ in range(architecture.blocks))
        self.blocks_out = nn.ModuleList(SparseConvResBlock(width, self.size) for _ in range(architecture.blocks))
        self.output = silent(nn.Linear(width, 2))

    def forward(self, values: Tensor, view: View, step: Tensor, source: Tensor) -> Tensor:
        """Predict the velocity of `objective.py` at each point, (batch, point).

        Args:
            values: The noisy state and what helps to read it, (batch, point, CHANNELS).
            step, source: The diffusion step and the source's number, (batch), or (1) for all alike. The latent field
                has an output of its own, which stage 1 leaves at zero.
        """
        time = self.time(_waves(step, self.size))
        label = self.source(nn.functional.one_hot(source, self.sources).float())
        features = self.embed(values) + self.embed_location(self.location(view.position))
        skips = []
        for block in self.blocks_in:
            features = block(features, view.points, time, label)
            skips.append(features)
        grid = self.unet(view.lattice.to_grid(self.onto_grid(features)), time + label)
        features = self.off_grid(view.lattice.to_points(grid))
        for join, block in zip(self.joins, self.blocks_out, strict=True):
            features = block(join(torch.cat([features, skips.pop()], -1)), view.points, time, label)
        rain, latent = self.output(features).float().unbind(-1)
        return torch.where(source[:, None] == self.sources - 1, latent, rain)

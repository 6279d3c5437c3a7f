"""The paper's network: sparse blocks in, nearest points onto a grid, U-Net, bilinear back, sparse blocks out."""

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


@dataclass(frozen=True, eq=False)
class View:
    """Points in a window of the domain, ready for any number of calls."""

    points: Points
    lattice: Lattice
    position: Tensor

    @classmethod
    def of(cls, mask: Tensor, corner: Tensor) -> "View":
        """From a mask (sample, row, column) and each window's first row and column, (sample, 2)."""
        points = Points.of(mask)
        grid = (math.ceil(points.shape[0] / 2), math.ceil(points.shape[1] / 2))
        return cls(points, Lattice.over(points, grid), points.position + corner[:, None])


def _waves(step: Tensor, size: int) -> Tensor:
    angle = step[:, None] * torch.logspace(-0.5, -3.5, size // 2, device=step.device)
    return torch.cat([angle.sin(), angle.cos()], -1)


class PointNetwork(nn.Module):
    """One network for every source, on any set of points. It returns zero until it is trained."""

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
        """(batch, point, CHANNELS) to (batch, point), at diffusion steps and for sources of (batch) or (1).

        The last source is the field of normal scores. It has an output of its own, which stage 1 leaves at zero.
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
        rain, scores = self.output(features).float().unbind(-1)
        return torch.where(source[:, None] == self.sources - 1, scores, rain)

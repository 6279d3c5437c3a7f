"""From points to the U-Net's regular grid, and back (Sun et al. 2025, "Network architecture")."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from primer_ray.diffusion.network.nearest import by_tree, nearest_points
from primer_ray.diffusion.network.points import Points

_TOUCHING = 1e-12  # the squared distance given to a point that lies on a node, which then takes all the weight
_TINY = 1e-30  # a sample with no points has no weight to divide by


@dataclass(frozen=True, eq=False)
class Lattice:
    """A grid of nodes over a window, with the weights that carry the points' features onto it.

    Attributes:
        shape: Rows and columns of nodes.
        nearest: The numbers of the points nearest each node, (sample, node, 3).
        weight: Their inverse squared distances, scaled to add up to 1 at each node.
    """

    points: Points
    shape: tuple[int, int]
    nearest: Tensor
    weight: Tensor

    @classmethod
    def over(cls, points: Points, shape: tuple[int, int], tree: bool = False) -> "Lattice":
        """Find each node's nearest points: on their own device, or with `tree` as models of format 1 expect."""
        squared, nearest = (by_tree if tree else nearest_points)(points, shape)
        weight = 1 / squared.clamp(min=_TOUCHING)
        return cls(points, shape, nearest, weight / weight.sum(-1, keepdim=True).clamp(min=_TINY))

    def to_grid(self, values: Tensor) -> Tensor:
        """Inverse-distance means of the nearest points: (batch, point, channel) to (batch, channel, y, x)."""
        batch, length, channels = values.shape
        rows = self.nearest + length * torch.arange(batch, device=values.device)[:, None, None]
        weights = self.weight.expand_as(rows).flatten(0, 1).to(values.dtype)
        # A weighted sum of rows, without making the (batch, node, 3, channel) tensor.
        nodes = functional.embedding_bag(
            rows.flatten(0, 1), values.reshape(-1, channels), per_sample_weights=weights, mode="sum"
        )
        return nodes.view(batch, *self.shape, channels).permute(0, 3, 1, 2)

    def to_points(self, grid: Tensor) -> Tensor:
        """Bilinear reading of the grid: (batch, channel, y, x) to (batch, point, channel)."""
        return self.points.take(functional.interpolate(grid, self.points.shape, mode="bilinear").permute(0, 2, 3, 1))

"""From points to the U-Net's regular grid, and back."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn import functional

from primer_ray.diffusion.network import backends
from primer_ray.diffusion.network.points import Points

NEAREST = 3  # as in the paper


def nearest_points(position: Tensor, present: Tensor, nodes: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Squared distance to, and index of, the points nearest each node, (sample, node, count).

    Where a sample has too few points, the distance is infinite.

    Args:
        position: (sample, point, 2), padding last.
    """
    if position.is_cuda and backends.has_pytorch3d():
        return backends.pytorch3d_nearest(position, present, nodes, count)
    found = [
        KDTree(sample[:length]).query(nodes.cpu().numpy(), k=list(range(1, count + 1)))
        for sample, length in zip(position.cpu().numpy(), present.sum(1).tolist(), strict=True)
    ]
    distance, index = (torch.from_numpy(np.stack(part)).to(position.device) for part in zip(*found, strict=True))
    return distance.square().float(), torch.where(distance.isfinite(), index, 0)


def _weighted_sum(values: Tensor, index: Tensor, weight: Tensor) -> Tensor:
    """Σ_k weight[b, i, k] values[b, index[b, i, k]], without making the (b, i, k, channel) tensor."""
    batch, length, channels = values.shape
    rows = index + length * torch.arange(batch, device=index.device)[:, None, None]
    weights = weight.expand_as(rows).flatten(0, 1).to(values.dtype)
    total = functional.embedding_bag(
        rows.flatten(0, 1), values.reshape(-1, channels), per_sample_weights=weights, mode="sum"
    )
    return total.view(batch, -1, channels)


@dataclass(frozen=True, eq=False)
class Lattice:
    """A grid of nodes over a window, with the weights that carry features to it and back."""

    shape: tuple[int, int]
    nearest: Tensor
    inverse_distance: Tensor
    corners: Tensor
    bilinear: Tensor

    @classmethod
    def over(cls, points: Points, shape: tuple[int, int]) -> "Lattice":
        device = points.index.device
        size = torch.tensor(shape, device=device)
        spacing = torch.tensor(points.shape, device=device) / size
        nodes = (torch.cartesian_prod(*(torch.arange(n, device=device) for n in shape)) + 0.5) * spacing
        squared, nearest = nearest_points(points.position, points.present, nodes, NEAREST)
        weight = 1 / squared.clamp(min=1e-12)
        weight = weight / weight.sum(-1, keepdim=True).clamp(min=1e-30)

        along = (points.position / spacing - 0.5).clamp(min=0).minimum(size - 1)[:, :, None]
        sides = torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]], device=device)
        corner = along.floor().long() + sides
        bilinear = (1 - (corner - along).abs()).prod(-1)
        corner = corner.minimum(size - 1)
        return cls(shape, nearest, weight, corner[..., 0] * shape[1] + corner[..., 1], bilinear)

    def to_grid(self, values: Tensor) -> Tensor:
        """Inverse-distance means of the nearest points: (batch, point, channel) to (batch, channel, y, x)."""
        nodes = _weighted_sum(values, self.nearest, self.inverse_distance)
        return nodes.unflatten(1, self.shape).permute(0, 3, 1, 2)

    def to_points(self, grid: Tensor) -> Tensor:
        """Bilinear reading of the grid: (batch, channel, y, x) to (batch, point, channel)."""
        return _weighted_sum(grid.permute(0, 2, 3, 1).flatten(1, 2), self.corners, self.bilinear)

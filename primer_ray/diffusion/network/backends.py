"""torchsparse and pytorch3d, used on CUDA where they are installed. Untested: see docs/performance.md."""

import inspect
from functools import cache

import torch
from torch import Tensor

from primer_ray.diffusion.network.points import KERNEL, Points


@cache
def has_torchsparse() -> bool:
    """Only the fork with a depthwise kernel will do: upstream orders its coordinates differently, too."""
    try:
        from torchsparse.nn.functional import conv3d
    except ImportError:
        return False
    return "depthwise" in inspect.signature(conv3d).parameters


@cache
def has_pytorch3d() -> bool:
    try:
        import pytorch3d.ops  # noqa: F401
    except ImportError:
        return False
    return True


def torchsparse_conv(values: Tensor, weight: Tensor, points: Points) -> Tensor:
    from torchsparse import SparseTensor
    from torchsparse.nn.functional import conv3d

    present = points.present.expand(len(values), -1)
    row, column = points.position.long().expand(len(values), -1, -1)[present].T
    coordinates = torch.stack([torch.zeros_like(row), row, column, present.nonzero()[:, 0]], 1).int()
    kernel = weight.permute(2, 1, 0).reshape(KERNEL**2, 1, -1).contiguous()  # the fork counts rows first
    mixed = conv3d(SparseTensor(values[present], coordinates), kernel, (1, KERNEL, KERNEL), depthwise=True)
    return torch.zeros_like(values).masked_scatter(present[..., None], mixed.feats.to(values.dtype))


def pytorch3d_nearest(position: Tensor, present: Tensor, nodes: Tensor, count: int) -> tuple[Tensor, Tensor]:
    from pytorch3d.ops import knn_points

    lengths = present.sum(1)
    found = knn_points(nodes.expand(len(position), -1, -1).contiguous(), position, lengths2=lengths, K=count)
    padding = torch.arange(count, device=position.device) >= lengths[:, None, None]  # comes back as distance 0
    return found.dists.masked_fill(padding, torch.inf), found.idx

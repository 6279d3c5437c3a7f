"""Searches for neighbours by torchsparse and pytorch3d, which take over on CUDA where they are installed.

Written against the source of torchsparse 2.1 (Tang et al. 2022, arXiv:2204.10319) and of pytorch3d (Ravi et al. 2020,
arXiv:2007.08501), and untested on a GPU: see docs/performance.md.
"""

from functools import cache

import torch
from torch import Tensor


@cache
def has_torchsparse() -> bool:
    """Version 2.1 only: earlier ones, and their forks, put the sample's number last among the coordinates."""
    if not torch.cuda.is_available():  # importing it asks the GPU what it can do
        return False
    try:
        import torchsparse
    except ImportError:
        return False
    return bool(torchsparse.__version__.startswith("2.1."))


@cache
def has_pytorch3d() -> bool:
    """Whether pytorch3d and its compiled operators can be imported."""
    try:
        import pytorch3d.ops  # noqa: F401
    except ImportError:
        return False
    return True


def torchsparse_neighbours(cells: Tensor, offsets: Tensor) -> Tensor:
    """Look up each point's neighbours in torchsparse's hash table. Its convolutions have no depthwise form to use.

    Args:
        cells: The sample, row and column of each point, (point, 3).
        offsets: Rows and columns from a point to each place in the kernel, (place, 2).

    Returns:
        Which of `cells` lies at each place around each point, or -1 where none does, (point, place).
    """
    from torchsparse.nn.functional import sphash, sphashquery

    coordinates, steps = (torch.nn.functional.pad(one, (0, 1)).int() for one in (cells, offsets))  # it has a third axis
    return sphashquery(sphash(coordinates, steps), sphash(coordinates)).T.long()


def pytorch3d_nearest(position: Tensor, present: Tensor, nodes: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The squared distances and the numbers of the `count` points nearest each node, (sample, node, count).

    Where a sample has too few points, the distance is infinite.
    """
    from pytorch3d.ops import knn_points

    lengths = present.sum(1)
    found = knn_points(nodes.expand(len(position), -1, -1), position, lengths2=lengths, K=count)
    padding = torch.arange(count, device=position.device) >= lengths[:, None, None]  # comes back as distance 0
    return found.dists.masked_fill(padding, torch.inf), found.idx

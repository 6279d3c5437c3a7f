"""A learned description of each place: what mountains and coasts do to rain, without a map of them."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

_CHANNELS = 8  # numbers that each map holds at each of its nodes
_SCALES = (1, 2, 4)  # each map's spacing, over that of the finest
_FIRST_SPREAD = 0.1  # of the maps' random start: small, so that places begin nearly alike


class LocationEmbedding(nn.Module):
    """Learned maps at three scales, read bilinearly, so that a place with no gauge borrows from those around."""

    width = _CHANNELS * len(_SCALES)

    def __init__(self, shape: tuple[int, int], finest: float) -> None:
        """`finest` is the distance between the nodes of the finest map, in cells."""
        super().__init__()
        self.shape = shape
        sizes = [[math.ceil(side / (finest * scale)) + 1 for side in shape] for scale in _SCALES]
        self.maps = nn.ParameterList(_FIRST_SPREAD * torch.randn(1, _CHANNELS, *size) for size in sizes)

    def forward(self, position: Tensor) -> Tensor:
        """(sample, point, 2), in cells north and east of the domain's corner, to (sample, point, width)."""
        xy = (2 * position / position.new_tensor(self.shape) - 1).flip(-1)[None]
        read = [functional.grid_sample(one, xy, padding_mode="border", align_corners=True) for one in self.maps]
        return torch.cat(read, 1)[0].permute(1, 2, 0)

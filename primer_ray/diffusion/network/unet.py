"""The U-Net (Ronneberger et al. 2015, arXiv:1505.04597) that gives each point its context at larger scales.

As usual in diffusion models, its blocks are residual, are told the diffusion step, and at the coarser levels have
attention (Ho et al. 2020, arXiv:2006.11239).
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from primer_ray.diffusion.network.architecture import Architecture
from primer_ray.diffusion.network.blocks import silent

_HEADS = 4  # of attention; every level's width must be a multiple of it
_DROPOUT = 0.1  # only at the levels with attention, which hold most of the weights


class _ChannelNorm(nn.LayerNorm):
    """Normalises each node on its own, so that the result does not depend on the window's extent."""

    def forward(self, grid: Tensor) -> Tensor:
        return super().forward(grid.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)


class _Attention(nn.Module):
    """Self-attention, by which each node sees every other in the window."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.heads = nn.MultiheadAttention(width, num_heads=_HEADS, batch_first=True)

    def forward(self, grid: Tensor) -> Tensor:
        nodes = self.norm(grid.flatten(2).mT)
        return grid + self.heads(nodes, nodes, nodes, need_weights=False)[0].mT.unflatten(2, grid.shape[2:])


class _Residual(nn.Module):
    """Two convolutions, scaled and shifted in between by the condition. A `deep` one adds dropout and attention."""

    def __init__(self, before: int, width: int, embedding: int, deep: bool) -> None:
        super().__init__()
        self.first = nn.Sequential(_ChannelNorm(before), nn.SiLU(), nn.Conv2d(before, width, 3, padding=1))
        self.norm = _ChannelNorm(width)
        self.condition = nn.Sequential(nn.SiLU(), nn.Linear(embedding, 2 * width))
        self.second = nn.Sequential(
            nn.SiLU(), nn.Dropout(_DROPOUT if deep else 0), silent(nn.Conv2d(width, width, 3, padding=1))
        )
        self.skip = nn.Identity() if before == width else nn.Conv2d(before, width, 1)
        self.attention = _Attention(width) if deep else nn.Identity()

    def forward(self, grid: Tensor, condition: Tensor) -> Tensor:
        scale, shift = self.condition(condition)[..., None, None].chunk(2, 1)
        change = self.second(torch.addcmul(shift, self.norm(self.first(grid)), 1 + scale))
        return self.attention(self.skip(grid) + change)


class UNet(nn.Module):
    """Halve the grid level by level, then restore it, adding back what each level saw on the way down.

    It takes (batch, base, y, x), for any y and x, and a condition (batch, embedding). It returns the grid's shape.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        widths = [architecture.base * multiplier for multiplier in architecture.multipliers]

        def level(number: int, before: int) -> nn.Sequential:
            width, deep = widths[number], number >= architecture.attention
            inputs = [before] + [width] * (architecture.depth - 1)
            return nn.Sequential(*(_Residual(each, width, architecture.embedding, deep) for each in inputs))

        self.down: Any = nn.ModuleList(level(n, widths[max(n - 1, 0)]) for n in range(len(widths)))
        self.narrow = nn.ModuleList(nn.Conv2d(widths[n + 1], widths[n], 1) for n in range(len(widths) - 1))
        self.middle = nn.ModuleList(
            _Residual(widths[-1], widths[-1], architecture.embedding, len(widths) > architecture.attention)
            for _ in range(architecture.middle)
        )
        self.up: Any = nn.ModuleList(level(n, widths[n]) for n in range(len(widths) - 1))

    def forward(self, grid: Tensor, condition: Tensor) -> Tensor:
        skips: list[Tensor] = []
        for number, blocks in enumerate(self.down):
            if number:
                skips.append(grid)
                grid = functional.avg_pool2d(grid, 2, ceil_mode=True)
            for block in blocks:
                grid = block(grid, condition)
        for block in self.middle:
            grid = block(grid, condition)
        for number in reversed(range(len(skips))):
            grid = skips[number] + functional.interpolate(self.narrow[number](grid), skips[number].shape[2:])
            for block in self.up[number]:
                grid = block(grid, condition)
        return grid

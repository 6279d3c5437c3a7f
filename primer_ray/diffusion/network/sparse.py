"""Depthwise convolution over the points that are present.

    y[i, c] = Σ_j w[c, row_j − row_i + 3, column_j − column_i + 3] x[j, c]

The result lies on the same points: a submanifold convolution (Graham and van der Maaten 2017, arXiv:1706.01307).
Few points are summed pair by pair; many go through a dense convolution. Both give the same result.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from primer_ray.diffusion.network.points import KERNEL, Points

# Where the two cost the same on a CPU, near 15% cover: see analysis/benchmarks/convolution.py.
_MOST_PAIRS_PER_CELL = 1.2
_CHANNELS_AT_ONCE = 16  # a CPU convolves a wide layer up to twice as fast in groups, which suit its cache


def _depthwise(field: Tensor, weight: Tensor) -> Tensor:
    """Convolve (batch, row, column, channel). Channels last is several times faster than the default."""
    planes = field.permute(0, 3, 1, 2)
    return functional.conv2d(planes, weight[:, None], padding=KERNEL // 2, groups=len(weight)).permute(0, 2, 3, 1)


def _weight_gradient(field: Tensor, gradient: Tensor) -> Tensor:
    """The field convolved with the gradient: as a forward pass it is several times faster than autograd's."""
    samples = [_depthwise(one[None], outer.permute(2, 0, 1)) for one, outer in zip(field, gradient, strict=True)]
    return torch.cat(samples).sum(0).permute(2, 0, 1)


class _DenseOnCpu(torch.autograd.Function):
    """The dense convolution, with gradients that suit a CPU. Its inputs must have the type that it computes in."""

    @staticmethod
    def forward(context: Any, values: Tensor, weight: Tensor, points: Points) -> Tensor:
        field = points.put(values)
        context.save_for_backward(field, weight)
        context.points = points
        return points.take(_depthwise(field, weight))

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, Tensor, None]:
        field, weight = context.saved_tensors
        gradient = context.points.put(outer)
        inner = context.points.take(_depthwise(gradient, weight.flip(1, 2)))
        if context.points.padded:
            inner *= context.points.present[..., None]
        return inner, _weight_gradient(field, gradient), None


def _by_pairs(values: Tensor, weight: Tensor, points: Points) -> Tensor:
    point, neighbour, place = points.pairs
    flat = values.reshape(-1, points.index.numel(), values.shape[-1])
    terms = flat.index_select(1, neighbour) * weight.flatten(1).T.contiguous().index_select(0, place)
    return torch.zeros_like(flat).index_add_(1, point, terms).view_as(values)


def sparse_conv(values: Tensor, weight: Tensor, points: Points) -> Tensor:
    """Convolve (batch, point, channel) with a (channel, 7, 7) kernel. The result on padding has no meaning."""
    if points.pairs_per_cell < _MOST_PAIRS_PER_CELL:
        return _by_pairs(values, weight.to(values.dtype), points)
    # Autocast does not reach a backward pass, which must find its gradient and its saved inputs of one type.
    device = values.device.type
    dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else values.dtype
    values, weight = values.to(dtype), weight.to(dtype)
    if values.is_cuda:
        return points.take(_depthwise(points.put(values), weight))
    if len(weight) <= 2 * _CHANNELS_AT_ONCE:
        return _DenseOnCpu.apply(values, weight, points)
    groups = zip(values.split(_CHANNELS_AT_ONCE, -1), weight.split(_CHANNELS_AT_ONCE), strict=True)
    return torch.cat([_DenseOnCpu.apply(part, kernel, points) for part, kernel in groups], -1)

"""Sparse convolution against a plain masked conv2d: forward and backward, 250 × 250, 64 channels, one thread."""

import statistics
import timeit

import torch
from torch.nn import functional

from primer_ray.diffusion.network.points import Points
from primer_ray.diffusion.network.sparse import sparse_conv

BATCH, CHANNELS, SIDE = 2, 64, 250


def compare(cover: float) -> tuple[float, float]:
    """Seconds for each. Neighbours are found once, as they are for all the blocks of a network."""
    mask = torch.rand(BATCH, SIDE, SIDE) < cover
    points, weight = Points.of(mask), torch.randn(CHANNELS, 7, 7, requires_grad=True)
    field = torch.randn(BATCH, CHANNELS, SIDE, SIDE, requires_grad=True)
    values = points.take(field.detach().permute(0, 2, 3, 1)).requires_grad_()
    outer_field = torch.randn_like(field)
    outer_values = torch.randn_like(values)
    present = mask[:, None].float()

    def plain() -> None:
        result = functional.conv2d(field * present, weight[:, None], padding=3, groups=CHANNELS) * present
        torch.autograd.grad(result, (field, weight), outer_field)

    def sparse() -> None:
        torch.autograd.grad(sparse_conv(values, weight, points), (values, weight), outer_values)

    # In turns, so that a change in the machine's speed falls on both.
    turns = [(timeit.timeit(plain, number=1), timeit.timeit(sparse, number=1)) for _ in range(15)]
    return statistics.median(one for one, _ in turns), statistics.median(one for _, one in turns)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for cover in (0.01, 0.05, 0.25, 1):
        plain, sparse = compare(cover)
        print(
            f"cover {cover:4.0%}: {1e3 * plain:.0f} ms against {1e3 * sparse:.1f} ms, {plain / sparse:.1f} times faster"
        )

"""The search for each node's nearest points, against a k-d tree: a batch of the `base` preset, on one thread."""

import statistics
import time
import timeit
from functools import partial

import torch

from primer_ray.diffusion.network.nearest import by_tree, nearest_points
from primer_ray.diffusion.network.points import Points
from primer_ray.model.presets import PRESETS

BATCH, SIDE = PRESETS["base"].batch, PRESETS["base"].window
ROUNDS = 5


def masks() -> dict[str, torch.Tensor]:
    """Simulated windows, (sample, row, column)."""
    chance = torch.rand(BATCH, SIDE, SIDE, generator=torch.Generator().manual_seed(0))
    cell = torch.arange(SIDE)
    coast = (cell[:, None] + cell) > torch.linspace(SIDE / 2, 1.5 * SIDE, BATCH)[:, None, None]
    return {
        "full grids": chance <= 1,
        "grids that end at a coast": coast,
        "gauges in 2% of cells": chance < 0.02,
        "half full grids, half gauges": chance <= torch.tensor([1, 0.02]).repeat(BATCH // 2)[:, None, None],
        "gauges, in windows with odd sides": chance[:, 1:, 3:] < 0.02,
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    seconds = partial(timeit.timeit, timer=time.process_time, number=1)
    for name, mask in masks().items():
        points, grid = Points.of(mask), ((mask.shape[1] + 1) // 2, (mask.shape[2] + 1) // 2)
        # In turns, so that a change in the machine's speed falls on both.
        turns = [[seconds(partial(one, points, grid)) for one in (by_tree, nearest_points)] for _ in range(ROUNDS)]
        tree, ours = (1e3 * statistics.median(times) for times in zip(*turns, strict=True))
        print(f"{name}: {tree:.0f} ms against {ours:.1f} ms, {tree / ours:.1f} times faster")

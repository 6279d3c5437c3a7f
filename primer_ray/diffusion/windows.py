"""The network on a domain of any size, within a fixed memory: overlapping windows, blended at every call.

The state stays one field, and each window's answer fades out across the overlap, so no seam can form. This is
MultiDiffusion (Bar-Tal et al. 2023, arXiv:2302.08113), with tapered weights.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from primer_ray.diffusion.network.architecture import Architecture
from primer_ray.diffusion.network.point_network import PointNetwork, View
from primer_ray.diffusion.network.precision import free_memory, samples_that_fit, single_precision

_CACHED_VALUES = 400_000  # in one layer's output; a CPU slows down once that outgrows its cache
_OVERLAP = 1 / 8  # of a window's side: wider than the sparse kernel's reach, yet cheap
_MEMORY_SHARE = 1 / 4  # of the free memory, since other tasks may be drawing on the same machine


def spans(length: int, side: int) -> list[tuple[slice, np.ndarray]]:
    """Equal windows along one axis, no longer than `side`, each with a weight that tapers at its ends."""
    overlap = int(side * _OVERLAP)
    count = max(math.ceil((length - overlap) / (side - overlap)), 1)
    size = math.ceil((length + (count - 1) * overlap) / count)
    taper = np.minimum(np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5, overlap) ** 2
    firsts = np.linspace(0, length - size, count).round().astype(int).tolist()
    return [(slice(first, first + size), taper) for first in firsts]


class Windows:
    """The network, set up to be called on a whole domain.

    Args:
        mask: The cells that are drawn, (row, column).
        tree: Choose among equally near points by a k-d tree, as models of format 1 learned to expect.
    """

    def __init__(self, network: PointNetwork, architecture: Architecture, mask: Tensor, tree: bool = False) -> None:
        self._network, self._windows = network, []
        total = torch.zeros(mask.shape, device=mask.device)
        for (rows, north), (columns, east) in itertools.product(*(spans(n, architecture.window) for n in mask.shape)):
            if mask[rows, columns].any():
                corner = torch.tensor([[rows.start, columns.start]], device=mask.device)
                weight = total.new_tensor(np.outer(north, east))
                total[rows, columns] += weight
                self._windows.append((rows, columns, View.of(mask[None, rows, columns], corner, tree), weight))
        self._share = torch.where(mask, 1 / total, 0)
        points = max((view.points.index.numel() for _, _, view, _ in self._windows), default=1)
        memory = _MEMORY_SHARE * free_memory(mask.device)
        self._at_once = samples_that_fit(memory, architecture, points, training=False)
        if mask.device.type == "cpu":
            self._at_once = min(self._at_once, math.ceil(_CACHED_VALUES / (points * architecture.width)))

    @single_precision()
    def __call__(self, channels: Tensor, step: int, label: int) -> Tensor:
        """The velocity: (member, row, column, channel) to (member, row, column), zero off the mask."""
        velocity = channels.new_zeros(channels.shape[:3])
        steps, labels = torch.tensor([[step], [label]], device=channels.device)
        parts = math.ceil(len(channels) / self._at_once)
        for rows, columns, view, weight in self._windows:
            values = view.points.take(channels[:, rows, columns]).tensor_split(parts)
            answer = torch.cat([self._network(part, view, steps, labels) for part in values])
            velocity[:, rows, columns] += weight * view.points.put(answer[..., None])[..., 0]
        return velocity * self._share

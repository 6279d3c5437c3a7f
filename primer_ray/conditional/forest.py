"""A quantile regression forest, kept as plain arrays: the second simple method that the neural process is pooled with.

The forest is Meinshausen's (2006, JMLR 7, 983-999), of extremely randomised trees (Geurts, Ernst and Wehenkel 2006,
doi 10.1007/s10994-006-6226-1). `training.forest` grows it. It learns rain as a multiple of the kriged estimate,
so that it can follow a storm that is heavier than any in training.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from primer_ray.conditional.kriging import Kriged
from primer_ray.conditional.quantile_function import KNOTS
from primer_ray.conditional.sites import Sites

OUTCOMES = 12  # that each leaf keeps of its training rows
_LEVELS_AT_ONCE = 6  # that rows go down before those that have reached a leaf are set aside
_NEAREST = 3  # gauges whose readings and distances the trees see
_OFFSET = 0.7  # added to the estimate before dividing by it, so that light rain is hardly scaled
# The outer knots lie beyond any sample, so the tails' slopes are read at these latent values instead.
_READ_AT = (-2.1, *KNOTS[1:-1], 2.7)
_LEAST_SLOPE = 0.1  # below the dry level, where the sample says nothing of the slope


def forest_inputs(sites: Sites, summary: Tensor, kriged: Kriged) -> tuple[Tensor, Tensor]:
    """What the trees split on, (sample, target, input), and the unit in which they count rain, (sample, target).

    `summary` and `kriged` come from `RegressionKriging`.
    """
    estimate, position = summary[..., :1], sites.position[:, sites.gauges :]
    far = kriged.distance.masked_fill(sites.readings.isnan()[:, None], torch.inf)
    distance, nearest = nn.functional.pad(far, (0, _NEAREST), value=torch.inf).topk(_NEAREST, largest=False)
    readings = sites.readings[:, None].expand_as(far).gather(2, nearest.clamp(max=sites.gauges - 1))
    north, east = position.split(1, -1)
    inputs = [
        summary,
        torch.where(distance.isfinite(), readings, estimate),
        (1 / (1 + distance)),
        sites.features[:, sites.gauges :],
        # Trees cut along one input at a time, and coasts and ranges run diagonally too.
        *(north, east, north + east, north - east),
        # In seasons: from the very day, a tree would learn single storms.
        (1.5 * sites.calendar).round()[:, None].expand(-1, position.shape[1], -1),
    ]
    return torch.cat(inputs, -1), estimate[..., 0].relu() + _OFFSET


class Forest(nn.Module):
    """Trees whose nodes are numbered through the whole forest. It is empty until a grown one is loaded into it.

    Attributes:
        roots: Each tree's first node.
        split, threshold: At each node, the input that is tested, and the value above which it goes right.
        branches: (node, 2). A leaf leads to itself, so that all rows can take the same number of steps.
        leaf: For each node that is a leaf, its row of `outcomes`.
        outcomes: (leaf, OUTCOMES), a sample of the training rows' rain, in the unit of `forest_inputs`.
    """

    roots: Tensor
    split: Tensor
    threshold: Tensor
    branches: Tensor
    leaf: Tensor
    outcomes: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("roots", "split", "threshold", "branches", "leaf", "outcomes"):
            self.register_buffer(name, torch.empty(0))
        self.register_load_state_dict_pre_hook(Forest._resize)

    def _resize(self, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
        """A forest's size is known only once it is grown, so the arrays take the shapes of those being loaded."""
        for name, own in list(self.named_buffers()):
            if prefix + name in state:
                setattr(self, name, torch.empty_like(state[prefix + name], device=own.device))

    def forward(self, inputs: Tensor) -> Tensor:
        """The outcomes in each row's leaf of every tree: (row, input) to (row, outcome)."""
        # One entry for each row and tree. `index_select` is several times faster than indexing with brackets.
        values, trees = inputs.flatten(), len(self.roots)
        node = self.roots.repeat(len(inputs))
        first = inputs.shape[1] * torch.arange(len(inputs), device=inputs.device).repeat_interleave(trees)
        moving = torch.arange(len(node), device=inputs.device)
        while len(moving):
            at, row = node.index_select(0, moving), first.index_select(0, moving)
            for _ in range(_LEVELS_AT_ONCE):
                right = values.index_select(0, row + self.split.index_select(0, at)) > self.threshold.index_select(
                    0, at
                )
                at, before = self.branches.flatten().index_select(0, 2 * at + right), at
            node[moving], moving = at, moving[at != before]
        return (
            self.outcomes.index_select(0, self.leaf.index_select(0, node)).view(len(inputs), trees * OUTCOMES).float()
        )


def _sorted(sample: Tensor) -> Tensor:
    """Along the last axis. On a CPU numpy does it many times faster."""
    return torch.from_numpy(np.sort(sample.numpy())) if sample.device.type == "cpu" else sample.sort(-1).values


def fitted_quantiles(sample: Tensor, dry: float) -> Tensor:
    """The median and slopes of a `QuantileFunction` through a sample of transformed rain, (..., value).

    Below the dry level the sample is all zeros, so there the line goes on with the slope that it has just above.
    """
    ordered, count = _sorted(sample.detach()), sample.shape[-1]

    def at(latent: Tensor) -> Tensor:
        return ordered.gather(-1, (torch.special.ndtr(latent) * count).long().clamp(max=count - 1))

    edge = torch.special.ndtri(((ordered < dry).sum(-1, keepdim=True) / count).clamp(1e-4, 1 - 1 / count))
    slope = ((at(edge + 0.6) - dry) / 0.6).clamp(min=_LEAST_SLOPE)
    knots = sample.new_tensor(_READ_AT).expand(*sample.shape[:-1], -1)
    values = at(knots)
    values = torch.where(values >= dry, values, dry + slope * (knots - edge).clamp(max=0))
    slopes = (values.diff() / knots.diff()).clamp(min=1e-3)
    return torch.cat([values[..., KNOTS.index(0), None], slopes], -1)

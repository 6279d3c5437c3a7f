"""The network that gives each cell's distribution, from a background and any set of gauges."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from primer_ray.conditional.kriging import MODES, WARP, Kriging
from primer_ray.conditional.neighbours import Neighbours
from primer_ray.conditional.quantile_function import LENGTHS, SLOPES, QuantileFunction
from primer_ray.diffusion.network.blocks import perceptron
from primer_ray.diffusion.network.location import LocationEmbedding

_WEATHER = 32  # size of the summary of all gauges, from which the network tells the kind of day


@dataclass(frozen=True)
class Sites:
    """Gauges that are given as evidence, followed by the targets.

    Attributes:
        position: Cells north and east of the domain's corner, (sample, site, 2).
        features: Of the background, (sample, site, feature). The second is its smoothed root.
        roots: The gauges' readings, (sample, gauge), NaN where missing.
        background: Which source the background is, (sample).
        calendar: (sample, 4).
    """

    position: Tensor
    features: Tensor
    transformed: Tensor
    background: Tensor
    calendar: Tensor


@dataclass(frozen=True)
class Geography:
    """The domain's shape and its cells' width over height; the gauges' spacing and correlation length, in cells."""

    shape: tuple[int, int]
    aspect: float
    spacing: float
    length: float


class Marginals(nn.Module):
    """A first guess at every site, its misfit kriged from the gauges to the targets, and the spread around that.

    Nothing is learned about a gauge except through its position, so new stations work like old ones.
    """

    def __init__(self, width: int, features: int, backgrounds: int, geography: Geography) -> None:
        super().__init__()
        self.geography = geography
        self.location = LocationEmbedding(geography.shape, finest=2 * geography.spacing)
        self.background = nn.Parameter(torch.zeros(backgrounds, 4))
        self.encode = perceptron(features + LocationEmbedding.width + 8, width, width)
        self.weather = perceptron(width + 3, _WEATHER, _WEATHER)
        self.recall = nn.Linear(_WEATHER + 1, width)
        self.adapt = perceptron(width, width, width)
        self.guess = nn.Linear(width, 3 + WARP + MODES)
        self.kriging = Kriging(geography.length)
        self.neighbours = Neighbours(width, geography.spacing)
        self.join = nn.Linear(width + 3 + Neighbours.width, width)
        self.blocks = nn.ModuleList(perceptron(width, width, width) for _ in range(2))
        self.output = nn.Linear(width, 2 + SLOPES)
        self.correlation = perceptron(width, width // 2, len(LENGTHS))
        with torch.no_grad():  # start as plain kriging of the background's misfit
            for parameter in (*self.guess.parameters(), *self.output.parameters()):
                parameter.mul_(0.1)

    def forward(self, sites: Sites) -> QuantileFunction:
        """The targets' distributions, (sample, target)."""
        gauges, present, transformed = (
            sites.transformed.shape[1],
            sites.transformed.isfinite().float(),
            sites.transformed.nan_to_num(),
        )
        hidden, gauged = self._describe(sites, transformed, present)
        shift, log_gain, log_noise, warp, modes = self.guess(hidden).split([1, 1, 1, WARP, MODES], -1)
        guess, gain = shift[..., 0] + 0.7 * sites.features[..., 1], log_gain[..., 0].clamp(-2, 2).exp()
        ground = sites.position * sites.position.new_tensor([1, self.geography.aspect])
        coordinates = torch.cat([ground, 2.5 * self.geography.spacing * warp], -1)
        innovation, noise = (
            (transformed - guess[:, :gauges]) / gain[:, :gauges],
            log_noise[:, :gauges, 0].clamp(-4, 4).exp(),
        )
        kriged = self.kriging(coordinates, modes, innovation, noise, present)
        estimate = guess[:, gauges:] + gain[:, gauges:] * kriged.estimate

        told = torch.stack([estimate, kriged.variance, gauged.expand_as(estimate)], -1)
        around = self.neighbours(hidden, ground, sites.transformed, kriged, estimate)
        hidden = self.join(torch.cat([hidden[:, gauges:], told, around], -1))
        for block in self.blocks:
            hidden = hidden + block(hidden)
        output = self.output(hidden)
        slopes = functional.softplus(output[..., 1:2] + output[..., 2:] - 1.5) + 1e-3
        shares = self.correlation(hidden.detach()).softmax(-1).clamp(min=1e-8)
        median = estimate[..., None] + output[..., :1]
        return QuantileFunction(torch.cat([median, slopes, kriged.variance[..., None], shares], -1))

    def _describe(self, sites: Sites, transformed: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """Features of each site in today's weather, and whether there is any gauge, (sample, 1)."""
        position = sites.position
        if self.training:
            position = position + 0.5 * self.geography.spacing * torch.randn_like(position)
        shared = torch.cat([sites.calendar, self.background[sites.background]], -1)
        inputs = [sites.features, self.location(position), shared[:, None].expand(-1, position.shape[1], -1)]
        hidden = self.encode(torch.cat(inputs, -1))
        weight = present / present.sum(1, keepdim=True).clamp(min=1)
        readings = torch.stack(
            [transformed, transformed - (transformed * weight).sum(1, keepdim=True), (transformed > 0).float()], -1
        )
        weather = (weight[:, None] @ self.weather(torch.cat([hidden[:, : transformed.shape[1]], readings], -1)))[:, 0]
        gauged = present.amax(1, keepdim=True)
        return hidden + self.adapt(hidden + self.recall(torch.cat([weather, gauged], -1))[:, None]), gauged

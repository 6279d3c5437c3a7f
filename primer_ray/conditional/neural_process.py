"""A neural process: the network that gives each site's distribution from a background and any set of gauges.

A conditional neural process (Garnelo et al. 2018, arXiv 1807.01613) learns to predict some points from others, so
that it serves any set of them without training again. This one has kriging as a layer. A gauge's reading enters
in three places, all in `forward`: the summary of the day's weather, the kriging, and the nearest gauges' messages.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from primer_ray.conditional.features import SMOOTHED
from primer_ray.conditional.kriging import MODES, WARP, Kriging
from primer_ray.conditional.neighbours import Neighbours
from primer_ray.conditional.quantile_function import LENGTHS, SLOPES, QuantileFunction
from primer_ray.conditional.sites import Geography, Sites
from primer_ray.diffusion.network.blocks import perceptron
from primer_ray.diffusion.network.location import LocationEmbedding

_WEATHER = 32  # size of the summary of all gauges, from which the network tells the kind of day
_PRODUCT = 4  # size of a product's learned label
_CALENDAR = 4
_BACKGROUND_SHARE = 0.7  # of the background in the first guess, before training: products overstate contrasts
_WARP_REACH = 2.5  # gauge spacings that one unit of the warp moves a site
_JITTER = 0.5  # gauge spacings; in training it keeps the maps of location from learning single stations
_DROPOUT = 0.2  # of channels, the same at all sites of a sample: noise between sites would spoil the kriging


class NeuralProcess(nn.Module):
    """A first guess at every site, its innovation kriged from the gauges to the targets, and the spread around that.

    The innovation is a reading less the first guess. Nothing is learned about a gauge except through its position
    and its features, so new stations work like old ones.
    """

    def __init__(self, width: int, features: int, products: int, geography: Geography) -> None:
        super().__init__()
        self.geography = geography
        self.location = LocationEmbedding(geography.shape, finest=2 * geography.spacing)
        self.background = nn.Parameter(torch.zeros(products, _PRODUCT))
        self.encode = perceptron(features + LocationEmbedding.width + _CALENDAR + _PRODUCT, width, width)
        self.weather = perceptron(width + 3, _WEATHER, _WEATHER)
        self.recall = nn.Linear(_WEATHER + 1, width)
        self.adapt = perceptron(width, width, width)
        self.guess = nn.Linear(width, 3 + WARP + MODES)
        self.kriging = Kriging(geography.length / geography.unit)
        self.neighbours = Neighbours(width, geography.spacing / geography.unit)
        self.join = nn.Linear(width + 3 + Neighbours.width, width)
        self.blocks = nn.ModuleList(perceptron(width, width, width) for _ in range(2))
        self.output = nn.Linear(width, 2 + SLOPES)
        self.correlation = perceptron(width, width // 2, len(LENGTHS))
        with torch.no_grad():  # start as plain kriging of the background's innovation
            for parameter in (*self.guess.parameters(), *self.output.parameters()):
                parameter.mul_(0.1)

    def forward(self, sites: Sites) -> QuantileFunction:
        """The targets' distributions, (sample, target)."""
        gauges, present, readings = sites.gauges, sites.readings.isfinite().float(), sites.readings.nan_to_num()
        hidden, gauged = self._describe(sites, readings, present)
        shift, log_gain, log_noise, warp, modes = self.guess(hidden).split([1, 1, 1, WARP, MODES], -1)
        guess = shift[..., 0] + _BACKGROUND_SHARE * sites.features[..., SMOOTHED]
        gain, noise = log_gain[..., 0].clamp(-2, 2).exp(), log_noise[:, :gauges, 0].clamp(-4, 4).exp()
        ground = self.geography.ground(sites.position)
        coordinates = torch.cat([ground, _WARP_REACH * self.geography.spacing / self.geography.unit * warp], -1)
        innovation = (readings - guess[:, :gauges]) / gain[:, :gauges]
        kriged = self.kriging(coordinates, modes, innovation, noise, present)
        estimate = guess[:, gauges:] + gain[:, gauges:] * kriged.estimate

        told = torch.stack([estimate, kriged.variance, gauged.expand_as(estimate)], -1)
        around = self.neighbours(hidden, ground, sites.readings, kriged, estimate)
        hidden = self.join(torch.cat([hidden[:, gauges:], told, around], -1))
        for block in self.blocks:
            hidden = hidden + block(hidden)
        output = self.output(hidden)
        slopes = functional.softplus(output[..., 1:2] + output[..., 2:] - 1.5) + 1e-3
        shares = self.correlation(hidden.detach()).softmax(-1).clamp(min=1e-8)
        median = estimate[..., None] + output[..., :1]
        return QuantileFunction(torch.cat([median, slopes, kriged.variance[..., None], shares], -1))

    def _describe(self, sites: Sites, readings: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """Features of each site in today's weather, and whether there is any gauge, (sample, 1)."""
        position = sites.position
        if self.training:
            position = position + _JITTER * self.geography.spacing * torch.randn_like(position)
        shared = torch.cat([sites.calendar, sites.products @ self.background], -1)
        inputs = [
            sites.features,
            self.location(position),
            shared[:, None].expand(-1, position.shape[1], -1),
        ]
        hidden = functional.dropout1d(self.encode(torch.cat(inputs, -1)).mT, _DROPOUT, self.training).mT
        weight = present / present.sum(1, keepdim=True).clamp(min=1)
        told = torch.stack([readings, readings - (readings * weight).sum(1, keepdim=True), (readings > 0).float()], -1)
        weather = (weight[:, None] @ self.weather(torch.cat([hidden[:, : sites.gauges], told], -1)))[:, 0]
        gauged = present.amax(1, keepdim=True)
        return hidden + self.adapt(hidden + self.recall(torch.cat([weather, gauged], -1))[:, None]), gauged

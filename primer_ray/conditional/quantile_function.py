"""A site's marginal distribution, as a rising map from a standard normal latent value to transformed rain."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

# Lengths, in cells, of the Gaussian fields whose mixture makes the copula. The first is white noise.
LENGTHS = (1e-3, 1.0, 2.5, 6.0, 15.0, 40.0)
# Latent values between which the map is straight. The outer two lie beyond any draw.
KNOTS = (-9.0, -1.5, -0.7, 0.0, 0.7, 1.4, 2.1, 9.0)
SLOPES = len(KNOTS) - 1
PARAMETERS = 2 + SLOPES + len(LENGTHS)
LARGEST_LATENT = 4  # that a reading is given: one far in a tail must not swamp the others

_PIECES = list(itertools.pairwise(KNOTS))
_ABOVE = KNOTS.index(0)  # the first piece above the median


def quadrature(nodes: int = 41, highest: float = 4) -> tuple[Tensor, Tensor, Tensor]:
    """Latent values with their levels and weights, for integrals over a distribution, far into its tail."""
    latent = torch.linspace(-3, highest, nodes)
    weights = torch.exp(-(latent**2) / 2)
    return latent[:, None], torch.special.ndtr(latent)[:, None], weights / weights.sum()


@dataclass(frozen=True)
class QuantileFunction:
    """The distributions of some sites: each has a median at u = 0, and a slope of its own between each two knots.

    Whatever falls below the transform's dry level is dry, as in the censored latent Gaussian models of rain
    (Bárdossy and Plate 1992, Water Resources Research 28). The map is linear in its parameters, so a weighted mean of
    parameters is the same mean of quantiles.

    Attributes:
        parameters: (..., PARAMETERS): the median, the slopes, the kriging variance, and each length's share.
    """

    parameters: Tensor

    def at(self, latent: Tensor) -> Tensor:
        """The transformed rain at these latent values, which broadcast against the sites."""
        value, *slopes = self.parameters[..., : 1 + SLOPES].unbind(-1)
        for slope, (low, high) in zip(slopes, _PIECES, strict=True):
            value = torch.addcmul(value, slope, latent.clamp(low, high) - min(max(0, low), high))
        return value

    def latent(self, transformed: Tensor) -> Tensor:
        """The inverse of `at`."""
        slopes, widths = self.parameters[..., 1 : 1 + SLOPES], transformed.new_tensor(KNOTS).diff()
        rises = slopes * widths
        starts = rises.cumsum(-1) - rises + self.parameters[..., :1] - rises[..., :_ABOVE].sum(-1, keepdim=True)
        return KNOTS[0] + ((transformed[..., None] - starts) / slopes).clamp(min=0).minimum(widths).sum(-1)

    def expected_latent(self, transformed: Tensor, dry: float) -> tuple[Tensor, Tensor]:
        """E[u | reading], and the share of u's variance that a reading at this site reveals.

        A dry reading says only that u lies below some level c. Then E[u] = −φ(c)/Φ(c).
        """
        level, exact = (
            self.latent(one).clamp(-LARGEST_LATENT, LARGEST_LATENT)
            for one in (torch.full_like(transformed, dry), transformed)
        )
        density, chance = torch.exp(-(level**2) / 2) / (2 * torch.pi) ** 0.5, torch.special.ndtr(level)
        expected = torch.where(transformed > 0, exact, -density / chance)
        return expected, (1 - chance + level * density + density**2 / chance).clamp(1e-3, 1)

    @property
    def loadings(self) -> Tensor:
        """Weights of the Gaussian fields, (..., length). Their squares sum to one, so u stays standard normal."""
        return self.parameters[..., 2 + SLOPES :].sqrt()

    @property
    def summary(self) -> Tensor:
        """What the flow is told about each cell: median, slope above it, and kriging variance."""
        return self.parameters[..., [0, 1 + _ABOVE, 1 + SLOPES]]

    def inflated(self, factor: float | Tensor, offset: float | Tensor = 0) -> "QuantileFunction":
        """With the slopes multiplied by `factor`, and `offset` added to the median."""
        median, slopes, rest = self.parameters.tensor_split([1, 1 + SLOPES], -1)
        return QuantileFunction(torch.cat([median + offset, factor * slopes, rest], -1))

    def towards(self, other: "QuantileFunction", share: float | Tensor) -> "QuantileFunction":
        """With each quantile moved this share of the way to the other's."""
        return QuantileFunction(self.parameters + share * (other.parameters - self.parameters))

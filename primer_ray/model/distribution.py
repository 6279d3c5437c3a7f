"""Each cell's distribution, as a rising map from a normal score u to the root of rain."""

from dataclasses import dataclass

import torch
from torch import Tensor

# Lengths, in cells, of the Gaussian fields whose mixture makes the normal scores. The first is white noise.
LENGTHS = (1e-3, 1.0, 2.5, 6.0, 15.0, 40.0)
PARAMETERS = 5 + len(LENGTHS)


@dataclass(frozen=True)
class Distribution:
    """root(u) = median + lower min(u, 0) + upper max(u, 0) + tail max(u, 0)². What falls below zero is dry.

    The map is linear in its parameters, so a weighted mean of parameters is the same mean of quantiles.

    Attributes:
        parameters: (..., PARAMETERS): the four above, the kriging variance, and each length's share of the variance.
    """

    parameters: Tensor

    def root(self, score: Tensor) -> Tensor:
        """`score` broadcasts against the cells."""
        median, lower, upper, tail = self.parameters[..., :4].unbind(-1)
        above = score.clamp(min=0)
        return median + lower * score.clamp(max=0) + (upper + tail * above) * above

    def score(self, root: Tensor) -> Tensor:
        """The inverse of `root`."""
        median, lower, upper, tail = self.parameters[..., :4].unbind(-1)
        above = (root - median).clamp(min=0)
        return (root - median).clamp(max=0) / lower + 2 * above / (
            upper + (upper**2 + 4 * tail * above).sqrt()
        )

    def expected_score(self, root: Tensor, dry: float) -> tuple[Tensor, Tensor]:
        """E[u | reading], and the share of u's variance that a reading at this cell reveals.

        A dry reading says only that u lies below some level c. Then E[u] = −φ(c)/Φ(c).
        """
        level = self.score(torch.full_like(root, dry)).clamp(-4, 4)
        density, chance = torch.exp(-(level**2) / 2) / (2 * torch.pi) ** 0.5, torch.special.ndtr(level)
        expected = torch.where(root > 0, self.score(root).clamp(-4, 4), -density / chance)
        return expected, (1 - chance + level * density + density**2 / chance).clamp(1e-3, 1)

    @property
    def loadings(self) -> Tensor:
        """Weights of the Gaussian fields, (..., length). Their squares sum to one, so u stays standard normal."""
        return self.parameters[..., 5:].sqrt()

    @property
    def summary(self) -> Tensor:
        """What the diffusion is told about each cell: median, upper spread and kriging variance."""
        return self.parameters[..., [0, 2, 4]]

    def stretched(self, factor: float | Tensor) -> "Distribution":
        median, spreads, rest = self.parameters.tensor_split([1, 4], -1)
        return Distribution(torch.cat([median, factor * spreads, rest], -1))

    def towards(self, other: "Distribution", share: float | Tensor) -> "Distribution":
        return Distribution(self.parameters + share * (other.parameters - self.parameters))

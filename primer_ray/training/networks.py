"""The weights of one model: the prior's network, and the margins."""

import numpy as np
import torch
from torch import Tensor, nn

from primer_ray.data.context import FEATURES
from primer_ray.model.distribution import Distribution
from primer_ray.model.margins import Geography, Margins, Sites
from primer_ray.model.network import PointNetwork
from primer_ray.training.card import Card

# Finer maps see more of the terrain, and more of each station's own quirks. Their mean beats either.
_DETAILS = (2.0, 3.5, 1.4, 2.8)


class Networks(nn.Module):
    """Attributes:
    covered: The cells that are drawn, (row, column).
    relief: How wet each place is in each source, as a factor on the root of rain, (source, row, column). The prior
        learns rain divided by it: the few storms that make a climate's pattern weigh too little in its loss.
    """

    covered: Tensor
    relief: Tensor

    def __init__(self, card: Card, covered: np.ndarray, relief: np.ndarray) -> None:
        super().__init__()
        preset, domain = card.preset, card.domain
        self.register_buffer("covered", torch.tensor(covered))
        self.register_buffer("relief", torch.tensor(relief))
        self.prior = PointNetwork(preset, len(card.sources) + 1, domain.shape)
        geography = Geography(domain.shape, domain.aspect, card.spacing, card.length)
        self.margins = nn.ModuleList(
            Margins(
                preset.margin_width, FEATURES, len(card.names("grid")) + 1, geography, _DETAILS[number % len(_DETAILS)]
            )
            for number in range(preset.margin_experts if card.conditional else 0)
        )

    @property
    def device(self) -> torch.device:
        return self.covered.device

    def distribution(self, sites: Sites) -> Distribution:
        """The mean of the quantiles of margins that have maps of different detail."""
        return Distribution(torch.stack([expert(sites).parameters for expert in self.margins]).mean(0))

"""The weights of one model: the prior's network, and the margins."""

import numpy as np
import torch
from torch import Tensor, nn

from primer_ray.data.context import FEATURES
from primer_ray.model.margins import Geography, Margins
from primer_ray.model.network import PointNetwork
from primer_ray.training.card import Card


class Networks(nn.Module):
    """Attributes:
    margins: Only where the card is `conditional`.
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
        if card.conditional:
            self.margins = Margins(preset.margin_width, FEATURES, len(card.names("grid")) + 1, geography)

    @property
    def device(self) -> torch.device:
        return self.covered.device

"""The weights of one model: the prior's network, and the margins."""

import numpy as np
import torch
from torch import Tensor, nn

from primer_ray.data.context import FEATURES
from primer_ray.model.distribution import Distribution
from primer_ray.model.margins import Geography, Margins, Sites
from primer_ray.model.network import PointNetwork
from primer_ray.training.card import Card


class Networks(nn.Module):
    covered: Tensor

    def __init__(self, card: Card, covered: np.ndarray) -> None:
        super().__init__()
        preset, domain = card.preset, card.domain
        self.register_buffer("covered", torch.tensor(covered))
        self.prior = PointNetwork(preset, len(card.sources) + 1, domain.shape)
        geography = Geography(domain.shape, domain.aspect, card.spacing, card.length)
        self.margins = nn.ModuleList(
            Margins(preset.margin_width, FEATURES, len(card.names("grid")) + 1, geography)
            for _ in range(preset.margin_experts if card.conditional else 0)
        )

    @property
    def device(self) -> torch.device:
        return self.covered.device

    def distribution(self, sites: Sites) -> Distribution:
        """The mean of the quantiles of margins that were trained from different starts."""
        return Distribution(torch.stack([expert(sites).parameters for expert in self.margins]).mean(0))

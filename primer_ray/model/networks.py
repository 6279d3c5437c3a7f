"""The weights of one model: the prior's network, and the marginals."""

import numpy as np
import torch
from torch import Tensor, nn

from primer_ray.conditional.features import FEATURES
from primer_ray.conditional.marginals import Geography, Marginals
from primer_ray.diffusion.network.point_network import PointNetwork
from primer_ray.model.metadata import ModelMetadata


class Networks(nn.Module):
    """Attributes:
    marginals: Only where the card is `conditional`.
    covered: The cells that are drawn, (row, column).
    relief: How wet each place is in each source, as a factor on the root of rain, (source, row, column). The prior
        learns rain divided by it: the few storms that make a climate's pattern weigh too little in its loss.
    """

    covered: Tensor
    climatology_factor: Tensor

    def __init__(self, metadata: ModelMetadata, covered: np.ndarray, climatology_factor: np.ndarray) -> None:
        super().__init__()
        preset, domain = metadata.preset, metadata.domain
        self.register_buffer("covered", torch.tensor(covered))
        self.register_buffer("climatology_factor", torch.tensor(climatology_factor))
        self.prior = PointNetwork(preset, len(metadata.sources) + 1, domain.shape)
        geography = Geography(domain.shape, domain.aspect, metadata.spacing, metadata.length)
        if metadata.conditional:
            self.marginals = Marginals(preset.margin_width, FEATURES, len(metadata.names("grid")) + 1, geography)

    @property
    def device(self) -> torch.device:
        return self.covered.device

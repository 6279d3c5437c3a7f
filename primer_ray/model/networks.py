"""The weights of one model: the marginals, the network of the diffusion prior, and the maps that go with them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from primer_ray.conditional.features import FEATURES, FIRST_FEATURES, PRODUCT_FEATURES
from primer_ray.conditional.marginals import Fold, Marginals
from primer_ray.conditional.neural_process import NeuralProcess
from primer_ray.conditional.regression_kriging import RegressionKriging
from primer_ray.conditional.sites import Geography
from primer_ray.data import static as static_fields
from primer_ray.data.static import StaticField
from primer_ray.diffusion.network.point_network import PointNetwork
from primer_ray.model.forecasts import ForecastModel
from primer_ray.model.metadata import ModelMetadata
from primer_ray.model.site_features import SiteFeatures

_SPACING_IN_UNITS = 1.2  # the networks' starting values suit gauges about this far apart


def best_device() -> torch.device:
    """The GPU if there is one."""
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def new_fold(metadata: ModelMetadata) -> Fold:
    """One fold of the marginals, untrained."""
    domain, grids = metadata.domain, len(metadata.names("grid"))
    unit = metadata.spacing / _SPACING_IN_UNITS if metadata.at_points else 1
    geography = Geography(domain.shape, domain.aspect, metadata.spacing, metadata.length, unit)
    static = static_fields.FEATURES * len(metadata.static)
    features = FEATURES if metadata.at_points else FIRST_FEATURES
    features += PRODUCT_FEATURES * grids * metadata.compares_products + static
    network = NeuralProcess(metadata.preset.margin_width, features, grids + 1, geography)
    return Fold(network, RegressionKriging(features, static, geography) if metadata.at_points else None)


def new_prior(metadata: ModelMetadata) -> PointNetwork:
    """The prior's network, untrained. It has a label for each source, and a last one for the flow."""
    return PointNetwork(metadata.preset, len(metadata.sources) + 1, metadata.domain.shape)


class Networks(nn.Module):
    """Everything that sampling needs besides the metadata.

    Attributes:
        marginals: Only where the metadata is `conditional`.
        forecasts: Only where the metadata has some.
        prior: Only where the metadata has `diffusion`.
        covered: The cells that are drawn, (row, column).
        climatology_factor: How wet each place is in each source, as a factor on transformed rain,
            (source, row, column). The prior learns rain divided by it: the few storms that make a climate's
            pattern weigh too little in its loss.
        sites: Makes the marginals' features, and holds the static fields.
    """

    covered: Tensor
    climatology_factor: Tensor

    def __init__(
        self,
        metadata: ModelMetadata,
        covered: np.ndarray,
        climatology_factor: np.ndarray,
        static: Sequence[StaticField] = (),
    ) -> None:
        super().__init__()
        self.register_buffer("covered", torch.tensor(covered))
        self.register_buffer("climatology_factor", torch.tensor(climatology_factor))
        self.sites = SiteFeatures(metadata, list(static))
        if metadata.diffusion:
            self.prior = new_prior(metadata)
        if metadata.conditional:
            self.marginals = Marginals([new_fold(metadata) for _ in range(metadata.folds)], metadata.transform.dry)
        if metadata.forecasts:
            self.forecasts = ForecastModel(metadata)

    @property
    def device(self) -> torch.device:
        return self.covered.device

"""Regression kriging with a predictive distribution: the simple method that the neural process is pooled with.

A linear regression on the background and the static fields gives a first guess, and its residuals are kriged
(Hengl, Heuvelink and Rossiter 2007, doi 10.1016/j.cageo.2007.05.001). The distribution around that is linear in a
few statistics of the nearest gauges. With so few parameters it learns from a handful of storms.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from primer_ray.conditional.features import SMOOTHED
from primer_ray.conditional.kriging import Kriged, Kriging
from primer_ray.conditional.neighbours import STATISTICS, gauge_statistics
from primer_ray.conditional.quantile_function import SLOPES
from primer_ray.conditional.sites import Geography, Sites

_SUMMARY = 3 + STATISTICS
_BACKGROUND_SHARE = 0.5  # of the background in the first guess, before training


class RegressionKriging(nn.Module):
    """Transformed rain = gain × (regression + kriged residual), with a gain that is set by the static fields.

    Each weight matrix has two layers: one for steps without gauges, and one for steps with them.
    """

    def __init__(self, features: int, static: int, geography: Geography) -> None:
        """The last `static` of the `features` are those of static fields."""
        super().__init__()
        self.geography, self.changing = geography, features - static
        self.regression = nn.Parameter(torch.zeros(2, self.changing, 1))
        self.orography = nn.Parameter(torch.zeros(2, static, 1))
        self.spread = nn.Parameter(torch.zeros(2, _SUMMARY, 2))
        self.shape = nn.Parameter(torch.zeros(2, 2, 1 + SLOPES))
        self.kriging = Kriging(geography.length / geography.unit)
        self.log_range = nn.Parameter((torch.tensor([1.0, 4.0]) * geography.spacing / geography.unit).log())

    def forward(self, sites: Sites) -> tuple[Tensor, Tensor, Kriged]:
        """For each target: its median and slopes; the estimate, with statistics of the gauges; and the kriging."""
        gauges, present, readings = sites.gauges, sites.readings.isfinite().float(), sites.readings.nan_to_num()
        layer, (changing, static) = sites.gauged.long(), sites.features.tensor_split([self.changing], -1)
        guess = _BACKGROUND_SHARE * changing[..., SMOOTHED] + 0.3 * (changing @ self.regression[layer])[..., 0]
        gain = (0.1 * static @ self.orography[layer])[..., 0].exp()
        residual = (readings / gain[:, :gauges] - guess[:, :gauges]) * present
        level = residual.sum(1, keepdim=True) / (present.sum(1, keepdim=True) + 1)  # the mean, shrunk if few report
        ground = self.geography.ground(sites.position)
        kriged = self.kriging(ground, ground[..., :0], residual - level, torch.ones_like(present), present)
        estimate = gain[:, gauges:] * (guess[:, gauges:] + level + kriged.estimate)

        around = gauge_statistics(self.log_range, readings, present, kriged, estimate)
        amount = (estimate.relu() + 0.05).sqrt()
        summary = torch.cat([torch.stack([estimate, amount, kriged.variance], -1), around], -1)
        shift, log_spread = (summary @ self.spread[layer]).unbind(-1)
        shape = torch.stack([torch.ones_like(amount), amount], -1) @ self.shape[layer]
        median = estimate + 0.3 * (shift + shape[..., 0])
        slopes = functional.softplus(log_spread[..., None] + shape[..., 1:] - 1.3) + 1e-3
        return torch.cat([median[..., None], slopes], -1), summary, kriged

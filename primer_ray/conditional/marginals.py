"""The marginals: each site's distribution of rain, pooled from a neural process, regression kriging and a forest.

The three make different errors, so their pool beats each of them, most of all on a short record. Pooling averages
quantiles (Lichtendahl, Grushka-Cockayne and Winkler 2013, doi 10.1287/mnsc.1120.1667), which keeps the result a
`QuantileFunction`. Each method is trained several times, never to predict one fold of the stations; how to weigh
and calibrate them is then judged at stations that they did not learn.
"""

import torch
from torch import Tensor, nn

from primer_ray.conditional.forest import Forest, fitted_quantiles, forest_inputs
from primer_ray.conditional.neural_process import NeuralProcess
from primer_ray.conditional.quantile_function import SLOPES, QuantileFunction
from primer_ray.conditional.regression_kriging import RegressionKriging
from primer_ray.conditional.sites import Sites

METHODS = ("neural process", "kriging", "forest")


class Fold(nn.Module):
    """The three methods, as trained without one fold of the stations. The first release had the network alone.

    Attributes:
        forests: One for steps without gauges, and one for steps with them.
    """

    def __init__(self, network: NeuralProcess, kriging: RegressionKriging | None) -> None:
        super().__init__()
        self.network, self.kriging = network, kriging
        self.forests = nn.ModuleList([Forest(), Forest()] if kriging else [])

    def simple_methods(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """The kriging's median and slopes, and the forest's sample of transformed rain, for each target."""
        assert self.kriging
        parameters, summary, kriged = self.kriging(sites)
        inputs, unit = forest_inputs(sites, summary, kriged)
        drawn = [self.forests[gauged](rows) for gauged, rows in zip(sites.gauged.tolist(), inputs, strict=True)]
        return parameters, torch.stack(drawn) * unit[..., None]


class Marginals(nn.Module):
    """All the folds. `dry` is the transformed rain below which a site is dry."""

    def __init__(self, folds: list[Fold], dry: float) -> None:
        super().__init__()
        self.folds, self.dry = nn.ModuleList(folds), dry

    def fold(self, number: int) -> Fold:
        found = self.folds[number]
        assert isinstance(found, Fold)
        return found

    def forward(self, sites: Sites, fold: int | None = None) -> Tensor:
        """Each of `METHODS`' parameters, (sample, target, method, PARAMETERS), from all folds or from one."""
        folds = [self.fold(number) for number in (range(len(self.folds)) if fold is None else [fold])]
        network = torch.stack([one.network(sites).parameters for one in folds]).mean(0)
        parameters = network[:, :, None].repeat(1, 1, len(METHODS), 1)  # the copula's part is the network's in all
        if folds[0].kriging:
            kriged, samples = zip(*(one.simple_methods(sites) for one in folds), strict=True)
            parameters[:, :, 1, : 1 + SLOPES] = torch.stack(kriged).mean(0)
            parameters[:, :, 2, : 1 + SLOPES] = fitted_quantiles(torch.cat(samples, -1), self.dry)
        return parameters


def pooled(parameters: Tensor, shares: tuple[float, ...]) -> QuantileFunction:
    """The weighted mean of the methods' quantiles, from (..., method, PARAMETERS)."""
    return QuantileFunction(parameters.new_tensor(shares) @ parameters)

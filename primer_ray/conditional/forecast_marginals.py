"""The marginals of a forecast: a pool of a regression, a forest and a small network, on a common first guess.

The regression is non-homogeneous, as in ensemble model output statistics (Gneiting et al. 2005,
doi 10.1175/MWR2904.1). The forest follows Taillardat et al. (2016, doi 10.1175/MWR-D-15-0260.1), and the network
Rasp and Lerch (2018, doi 10.1175/MWR-D-18-0187.1). A forecast has little skill and an archive few storms, so each is
kept small, and their quantiles are averaged. No gauge is assimilated: readings enter only through training.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from primer_ray.conditional.forecast_features import FEATURES, LEAD, MEAN, MEAN_RAIN, SMOOTHED_MEAN, SPREAD
from primer_ray.conditional.forest import Forest, fitted_quantiles
from primer_ray.conditional.quantile_function import LENGTHS, SLOPES, QuantileFunction
from primer_ray.conditional.shrinkage import shrunk
from primer_ray.data.transform import Transform

FOLDS = 4
PLACE = 4  # the last inputs: north, east and the two diagonals, since trees cut along one input at a time
SHARES = (0.25, 0.3, 0.45)  # of the regression, the network and the forest, which suffers least from a short archive
_WIDTH, _DROPOUT = 32, 0.2
_OFFSET = 0.7  # added to the first guess before the forest divides by it, so that light rain is hardly scaled
_FARTHEST = 2.5  # deviations from the stations, beyond which a place or a static field counts as no different
_STEEPEST_TAIL = 1.3  # times the slopes below it: the forest's last slope hangs on one or two cloudbursts
_SITES_AT_ONCE = 8192


class FirstGuess(nn.Module):
    """A linear regression of transformed rain, with the stations' lasting residuals kriged to the site.

    Attributes:
        centre, deviation: Standardise the inputs. One that never varied in training has an infinite deviation.
        ground, dual, length: The stations' positions, their weights in dual kriging, and its correlation length.
        left_out: The residual at each station as kriged from the others. Training sees these, as at a new site.
    """

    centre: Tensor
    deviation: Tensor
    coefficients: Tensor
    ground: Tensor
    dual: Tensor
    length: Tensor
    left_out: Tensor

    def __init__(self, inputs: int, stations: int) -> None:
        super().__init__()
        shapes = {"centre": [inputs], "deviation": [inputs], "coefficients": [inputs + 1]}
        shapes |= {"ground": [stations, 2], "dual": [stations], "length": [], "left_out": [stations]}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.ones(shape))

    def standardised(self, inputs: Tensor) -> Tensor:
        forecast, lasting = ((inputs - self.centre) / self.deviation).tensor_split([FEATURES], -1)
        return torch.cat([forecast, lasting.clamp(-_FARTHEST, _FARTHEST)], -1)

    def restored(self, rows: Tensor, feature: int) -> Tensor:
        """One of the forecast's features as it came, from the rows that `forward` gives."""
        return self.centre[feature] + (rows[:, 2 + feature] * self.deviation[feature]).nan_to_num()

    def regressed(self, standard: Tensor) -> Tensor:
        return standard @ self.coefficients[1:] + self.coefficients[0]

    def kriged(self, ground: Tensor) -> Tensor:
        apart = torch.cdist(ground, self.ground, compute_mode="donot_use_mm_for_euclid_dist")
        return torch.exp(-apart / self.length) @ self.dual

    def forward(self, inputs: Tensor, residual: Tensor) -> Tensor:
        """What the methods read, (site, 2 + input): the first guess, the site's residual, and the inputs."""
        standard = self.standardised(inputs)
        return torch.cat([torch.stack([self.regressed(standard) + residual, residual], -1), standard], -1)


class Regression(nn.Module):
    """A median that is linear in the inputs, and slopes that grow with it and with the members' spread."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.coefficients = nn.Parameter(torch.zeros(self.terms(torch.zeros(1, 2 + inputs)).shape[1]))
        self.shape = nn.Parameter(torch.zeros(1 + SLOPES))
        self.growth = nn.Parameter(torch.zeros(3))

    @staticmethod
    def terms(rows: Tensor) -> Tensor:
        """The inputs but the place, and the forecast's worth as it changes with lead time."""
        standard = rows[:, 2:]
        return torch.cat([standard[:, :-PLACE], standard[:, [MEAN, SMOOTHED_MEAN]] * standard[:, LEAD, None]], -1)

    def forward(self, rows: Tensor, terms: Tensor | None = None) -> Tensor:
        """`terms` spares training from making them at every step."""
        terms = self.terms(rows) if terms is None else terms
        median = (1 + self.growth[2]) * rows[:, 0] + 0.1 * terms @ self.coefficients
        spread = self.growth[0] * median + 0.1 * self.growth[1] * terms[:, SPREAD]
        return torch.cat(
            [median[:, None] + self.shape[0] - 0.5, functional.softplus(spread[:, None] + self.shape[1:])], -1
        )


class Network(nn.Module):
    """One hidden layer, which corrects the first guess and gives the slopes."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.hidden, self.output = nn.Linear(2 + inputs, _WIDTH), nn.Linear(_WIDTH, 2 + SLOPES)
        with torch.no_grad():
            self.output.weight.mul_(0.1)
            self.output.bias.zero_()

    def forward(self, rows: Tensor) -> Tensor:
        output = self.output(functional.dropout(functional.silu(self.hidden(rows)), _DROPOUT, self.training))
        slopes = functional.softplus(0.3 * (output[:, 1:2] + output[:, 2:]))
        return torch.cat([rows[:, :1] + output[:, :1] - 0.5, slopes], -1)


def forest_unit(rows: Tensor) -> Tensor:
    """The forest learns rain as a multiple of this, so that it can follow a storm heavier than any in training."""
    return rows[:, 0].relu() + _OFFSET


class ForecastMarginals(nn.Module):
    """The three methods, each trained `FOLDS` times, without one part of the stations.

    Attributes:
        shares: Of the copula's lengths in the errors' correlation.
        climatology: The median and slopes of all the readings.
        shrinkage: How far the pool is moved towards the members' mean.
    """

    shares: Tensor
    climatology: Tensor
    shrinkage: Tensor

    def __init__(self, inputs: int, stations: int, transform: Transform) -> None:
        super().__init__()
        self.transform, self.guess = transform, FirstGuess(inputs, stations)
        self.regressions = nn.ModuleList(Regression(inputs) for _ in range(FOLDS))
        self.networks = nn.ModuleList(Network(inputs) for _ in range(FOLDS))
        self.forests = nn.ModuleList(Forest() for _ in range(FOLDS))
        self.register_buffer("shares", torch.full([len(LENGTHS)], 1 / len(LENGTHS)))
        self.register_buffer("climatology", torch.ones(1 + SLOPES))
        self.register_buffer("shrinkage", torch.zeros(()))

    def methods(self, rows: Tensor, fold: int | None = None) -> Tensor:
        """Each method's median and slopes, (site, method, 1 + SLOPES), from all folds or from one."""
        folds = range(FOLDS) if fold is None else [fold]
        regression, network = (
            torch.stack([models[number](rows) for number in folds]).mean(0)
            for models in (self.regressions, self.networks)
        )
        sample = torch.cat([self.forests[number](rows) for number in folds], -1) * forest_unit(rows)[:, None]
        forest = fitted_quantiles(sample, self.transform.dry)
        forest[:, -1] = forest[:, -1].minimum(_STEEPEST_TAIL * forest[:, -3:-1].mean(1))
        return torch.stack([regression, network, forest], 1)

    def distribution(self, quantiles: Tensor) -> QuantileFunction:
        """Medians and slopes, (site, 1 + SLOPES), with the copula's part. With no gauge the kriging variance is one."""
        rest = functional.pad(self.shares, (1, 0), value=1).expand(len(quantiles), -1)
        return QuantileFunction(torch.cat([quantiles[:, :1], quantiles[:, 1:].clamp(min=1e-3), rest], -1))

    def pooled(self, rows: Tensor, fold: int | None = None) -> QuantileFunction:
        pool = torch.cat([rows.new_tensor(SHARES) @ self.methods(part, fold) for part in rows.split(_SITES_AT_ONCE)])
        forecast = self.guess.restored(rows, MEAN_RAIN)
        return QuantileFunction(
            shrunk(self.distribution(pool).parameters, forecast, self.shrinkage, self.transform.power)
        )

    def forward(self, inputs: Tensor, ground: Tensor) -> QuantileFunction:
        """The distributions of sites with inputs (site, input) at (site, 2)."""
        residual = torch.cat([self.guess.kriged(part) for part in ground.split(_SITES_AT_ONCE)])
        return self.pooled(self.guess(inputs, residual))

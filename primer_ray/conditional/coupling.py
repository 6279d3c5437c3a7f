"""Ensemble copula coupling: giving independent draws the order that a forecast's members have at each cell.

The method is ECC-R of Schefzik, Thorarinsdottir and Gneiting (2013, doi 10.1214/13-STS443), applied to the large
scales of the copula's latent field. Reordering leaves the set of values at a cell as it was drawn, so an ensemble is
still a random sample of the marginals, and its fair CRPS is honest. The small scales are added afterwards.
"""

import math

import torch
from torch import Tensor

from primer_ray.conditional.quantile_function import LENGTHS

_RESOLVED = 0.5  # of the forecast's cell: the copula's lengths up to this are texture, which its members cannot give
# Of the latent variance. Gauges disagree within a cell by more, but beyond this the scenarios are lost in the noise.
_MOST_TEXTURE = 0.25


def groups(size: int, scenarios: int) -> list[range]:
    """An ensemble of `size` in groups of nearly equal length, none of which follows any scenario twice."""
    count = math.ceil(size / scenarios)
    return [range(size * number // count, size * (number + 1) // count) for number in range(count)]


def split_loadings(loadings: Tensor, coarseness: float) -> tuple[Tensor, Tensor]:
    """The copula's weights (..., length) as those of two independent fields: one to reorder, and the texture."""
    shares = loadings**2
    fine = shares * (loadings.new_tensor(LENGTHS) <= _RESOLVED * coarseness)
    fine = fine * (_MOST_TEXTURE / fine.sum(-1, keepdim=True).clamp(min=_MOST_TEXTURE))
    return (shares - fine).clamp(min=0).sqrt(), fine.sqrt()


def reordered(latent: Tensor, scenarios: Tensor) -> Tensor:
    """Each cell's values, (member, ...), given to the members in the order of their scenarios' rain there.

    Scenarios that tie, as dry ones do, keep the order of their latent values, so that a dry area has the copula's own
    pattern. A member whose scenario is missing at a cell keeps its value.
    """
    missing = scenarios.isnan()
    ascending, order = latent.masked_fill(missing, torch.inf).sort(dim=0, stable=True)
    by_rain = scenarios.masked_fill(missing, torch.inf).gather(0, order).argsort(dim=0, stable=True)
    return torch.where(missing, latent, torch.empty_like(latent).scatter(0, order.gather(0, by_rain), ascending))

"""Ensemble copula coupling: giving independent draws the order that a forecast's members have at each cell.

The method is ECC-R of Schefzik, Thorarinsdottir and Gneiting (2013, doi 10.1214/13-STS443), applied to the large
scales of the copula's latent field. Reordering leaves the set of values at a cell as it was drawn, so an ensemble is
still a random sample of the marginals, and its fair CRPS is honest. The small scales are added afterwards.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from primer_ray.conditional.copula import gaussian_field
from primer_ray.conditional.forecast_features import deblocked
from primer_ray.conditional.quantile_function import LENGTHS
from primer_ray.ensemble.evidence import Evidence
from primer_ray.ensemble.noise import MemberNoise
from primer_ray.model.metadata import Calibration, ModelMetadata

_REORDERED = 2**32  # added to the seed, beyond any user's, for the field that is reordered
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


@dataclass(frozen=True)
class Coupling:
    """The copula's field for one interval of a forecast, in which member k follows scenario k modulo their number.

    Attributes:
        scenarios: From `Evidence.scenarios`.
        loadings: The copula's weights, (row, column, length), on the cells of `mask`.
    """

    metadata: ModelMetadata
    evidence: Evidence
    scenarios: np.ndarray
    loadings: Tensor
    mask: Tensor

    @property
    def _coarseness(self) -> float:
        """A run that reaches the model on the domain's cells may hide how coarse it is, but training knows."""
        runs, trained = self.evidence.runs, self.metadata.forecasts
        return max(
            max(run.coarseness, trained[name].coarseness if name in trained else 1) for name, run in runs.items()
        )

    def _gaussian(self, loadings: Tensor, noise: MemberNoise, lengths: int = len(LENGTHS)) -> Tensor:
        """Only the first `lengths` have any weight."""
        white = np.pad(noise(lengths, *self.mask.shape), [(0, 0), (0, len(LENGTHS) - lengths), (0, 0), (0, 0)])
        return gaussian_field(torch.as_tensor(white, device=loadings.device), loadings, self.metadata.domain.aspect)

    def field(self, members: range, seed: int, fit: Calibration, noise: MemberNoise, at_once: int) -> Tensor:
        """(member, row, column). Each group that they touch is drawn whole, so chunks can be drawn in any order.

        Args:
            noise: These members' own, which gives their texture.
            at_once: How many members' white noise may be in memory.
        """
        transform, step, coarseness = self.metadata.transform, self.metadata.step, self._coarseness
        large, texture = split_loadings(self.loadings, coarseness)
        rain = self.loadings.new_tensor(deblocked(transform.forward(self.scenarios), coarseness))[:, self.mask]
        rain, found = rain.masked_fill(rain < transform.dry, 0), []
        for group in groups(self.evidence.size, len(rain)):
            if wanted := [number for number, member in enumerate(group) if member in members]:
                parts = (group[first : first + at_once] for first in range(0, len(group), at_once))
                noises = (MemberNoise(seed + _REORDERED, part, self.evidence, step, fit) for part in parts)
                drawn = torch.cat([self._gaussian(large, one)[:, self.mask] for one in noises])
                found.append(reordered(drawn, rain[np.array(group) % len(rain)])[wanted])
        field = self._gaussian(texture, noise, sum(length <= _RESOLVED * coarseness for length in LENGTHS))
        field[:, self.mask] += torch.cat(found)
        return field

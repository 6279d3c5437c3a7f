"""Kriging with external drift (KED) of the square root of rain. The drifts are the background and the terrain.

Goovaerts (2000), Geostatistical approaches for incorporating elevation into the spatial interpolation of rainfall,
Journal of Hydrology 228. The drifts' coefficients have priors, as in Omre (1987), Bayesian kriging, Mathematical
Geology 19.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from primer_ray.verify.baselines.history import History
from primer_ray.verify.baselines.predictors import DRIFT_SCALE, Predictors
from primer_ray.verify.baselines.threads import in_threads
from primer_ray.verify.cases import evenly

_FREE_MEAN = 1e4  # prior variance of the local mean, in sills: so large that the gauges alone decide it
_TUNING_ROWS = 8000  # each candidate solves one system for each
_ROWS_AT_ONCE = 1000  # their systems then fit in the processor's cache
_LEAST_SPACING = 0.1  # km, for a network whose stations stand in pairs


@dataclass(frozen=True)
class Kriging:
    """√y = a + b √background + c s z + e among the nearest gauges, with cov(e) = exp(−h / length) + nugget δ(h).

    z is standardised elevation, and s the gauges' mean √y, since terrain multiplies rain rather than adds to it.
    Classical external drift leaves b and c free, which is wild where a drift hardly varies between the gauges.
    Here each has a normal prior, of which that is the limit. With a prior of zero, a drift is not used.

    Attributes:
        weights: Of the products in the background.
        length: km.
        nugget: As a share of the sill.
        slope, slope_variance: The prior of b.
        terrain_slope: The prior mean of c.
        terrain_variance: The prior variance of c s.
        terrain_scale: At which of its scales the terrain is read.
    """

    weights: np.ndarray
    length: float
    nugget: float = 0.05
    slope: float = 0.5
    slope_variance: float = 0.1
    terrain_slope: float = 0.0
    terrain_variance: float = 0.0
    terrain_scale: int = 0

    @classmethod
    def tune(cls, tuning: History, weights: np.ndarray) -> Self:
        """Search one setting at a time for the least absolute error at stations that were left out."""
        rows = evenly(len(tuning.predictors), _TUNING_ROWS)
        given, observed = tuning.predictors[rows], tuning.observed[rows]
        spacing = max(float(np.median(np.linalg.norm(given.offsets[:, 0], axis=-1))), _LEAST_SPACING)
        choices: list[tuple[str, Iterable[Any]]] = [
            ("length", spacing * 2.0 ** np.arange(-1, 6)),
            ("nugget", (0.01, 0.05, 0.15, 0.4)),
            ("slope", (0, 0.25, 0.5, 0.75, 1)),
            ("slope_variance", (0, 0.02, 0.1, 1)),
        ]
        if scales := given.rise.shape[-1]:
            choices += [
                ("terrain_variance", (0, 0.03, 0.1, 0.3, 1)),
                ("terrain_scale", range(scales)),
                ("terrain_slope", (0, 0.03, 0.06, 0.12)),
            ]
        best = cls(weights, 4 * spacing)
        for setting, values in choices:
            candidates = [replace(best, **{setting: value}) for value in values]
            best = min(candidates, key=lambda one: np.abs(one.estimate(given) - observed).sum())
        return best

    def estimate(self, given: Predictors) -> np.ndarray:
        """Rain in mm for each row; the smoothed background where no gauge reported."""
        parts = (given[first : first + _ROWS_AT_ONCE] for first in range(0, len(given), _ROWS_AT_ONCE))
        return np.concatenate(in_threads(self._solve, parts))

    def _solve(self, given: Predictors) -> np.ndarray:
        known = np.isfinite(given.readings)
        roots = np.sqrt(np.where(known, given.readings, 0))
        here = np.sqrt(given.smooth[:, DRIFT_SCALE] @ self.weights)
        # Measured from the station's own, a drift's uncertain coefficient adds nothing to the right-hand side.
        drift = np.sqrt(given.drift @ self.weights) - here[:, None]
        residual = roots - self.slope * drift
        offsets = given.offsets.astype(float)
        reach = np.einsum("rnk,rnk->rn", offsets, offsets)
        apart = np.sqrt(np.abs(reach[:, :, None] + reach[:, None] - 2 * offsets @ offsets.mT))
        among = np.exp(-apart / self.length) + self.slope_variance * drift[:, :, None] * drift[:, None]
        if given.rise.shape[-1]:
            rise = given.rise[..., self.terrain_scale]
            residual -= self.terrain_slope * rise * (roots.sum(1) / np.maximum(known.sum(1), 1))[:, None]
            among += self.terrain_variance * rise[:, :, None] * rise[:, None]
        # A gauge that did not report is cut off from the others, and so gets no weight.
        among = (among + _FREE_MEAN) * (known[:, :, None] & known[:, None]) + self.nugget * np.eye(known.shape[1])
        towards = (np.exp(-np.sqrt(reach) / self.length) + _FREE_MEAN) * known
        weights = np.linalg.solve(among, towards[..., None])[..., 0]
        return np.maximum(np.where(known.any(1), (weights * residual).sum(1), here), 0) ** 2

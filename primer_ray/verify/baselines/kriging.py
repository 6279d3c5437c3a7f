"""Kriging of the square root of rain, with the smoothed background as external drift."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from primer_ray.verify.baselines.history import History
from primer_ray.verify.baselines.predictors import DRIFT_SCALE, Predictors
from primer_ray.verify.cases import blocks, evenly

# Prior variance of the local mean, in sills: so large that the gauges alone decide it.
_FREE_MEAN = 1e4
_TUNING_ROWS = 8000


@dataclass(frozen=True)
class Kriging:
    """√y = a + b √drift + e among the nearest gauges, with cov(e) = exp(−h / length) + nugget δ(h).

    Classical external drift leaves b free, which is wild where the drift hardly varies between gauges.
    Here b has the prior N(slope, slope_variance), of which that is the limit.

    Attributes:
        length: km.
    """

    length: float
    nugget: float = 0.05
    slope: float = 0.5
    slope_variance: float = 0.1

    @classmethod
    def tune(cls, tuning: History) -> Self:
        """Search one setting at a time for the least absolute error at stations that were left out."""
        rows = evenly(len(tuning.predictors), _TUNING_ROWS)
        given, observed = tuning.predictors[rows], tuning.observed[rows]
        spacing = max(float(np.median(np.linalg.norm(given.offsets[:, 0], axis=-1))), 0.1)
        choices: dict[str, Iterable[float]] = {
            "length": spacing * 2.0 ** np.arange(-1, 6),
            "nugget": (0.01, 0.05, 0.15, 0.4),
            "slope": (0, 0.25, 0.5, 0.75, 1),
            "slope_variance": (0, 0.02, 0.1, 1),
        }
        best = cls(4 * spacing)
        for setting, values in choices.items():
            candidates = [replace(best, **{setting: float(value)}) for value in values]
            best = min(candidates, key=lambda one: np.abs(one.estimate(given) - observed).sum())
        return best

    def estimate(self, given: Predictors) -> np.ndarray:
        """Rain in mm for each row; the drift itself where no gauge reported."""
        size = 8 * given.readings.shape[1] ** 2
        return np.concatenate([self._solve(given[block]) for block in blocks(len(given), size)])

    def _solve(self, given: Predictors) -> np.ndarray:
        here, known = np.sqrt(given.smooth[:, DRIFT_SCALE]), np.isfinite(given.readings)
        # Measured from the station's own drift, the slope's uncertainty adds nothing to the right-hand side.
        drift = np.sqrt(given.drift) - here[:, None]
        residual = np.where(known, np.sqrt(given.readings) - self.slope * drift, 0)
        offsets = given.offsets.astype(float)
        reach = np.einsum("rnk,rnk->rn", offsets, offsets)
        apart = np.sqrt(np.abs(reach[:, :, None] + reach[:, None] - 2 * offsets @ offsets.mT))
        among = np.exp(-apart / self.length) + self.slope_variance * drift[:, :, None] * drift[:, None]
        among = (among + _FREE_MEAN) * (known[:, :, None] & known[:, None]) + self.nugget * np.eye(known.shape[1])
        towards = (np.exp(-np.sqrt(reach) / self.length) + _FREE_MEAN) * known
        weights = np.linalg.solve(among, towards[..., None])[..., 0]
        return np.maximum(np.where(known.any(1), (weights * residual).sum(1), here), 0) ** 2

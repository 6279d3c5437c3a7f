"""Quantile mapping: a background value becomes the reading of the same rank, at the nearest stations.

The empirical form, as in Gudmundsson et al. (2012), Hydrology and Earth System Sciences 16.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from primer_ray.verify.baselines.history import History
from primer_ray.verify.sites import Sites

_KNOTS = 500  # of each curve, which bounds its memory
_STATIONS = (3, 10)  # tried on the validation period, as are all stations together


@dataclass(frozen=True)
class QuantileMapping:
    """A correction of the background's distribution, which gives one value and no ensemble.

    Attributes:
        raw: The background at the cases and stations of `past`.
        stations: How many of the nearest stations are pooled.
    """

    past: History
    raw: np.ndarray
    stations: int
    _curves: dict[frozenset[int], np.ndarray] = field(default_factory=dict)

    @classmethod
    def fit(cls, past: History, raw: np.ndarray, tuning: History, tuned: np.ndarray) -> Self:
        """`tuned` is the background at the cases and stations of `tuning`."""
        candidates = [cls(past, raw, stations) for stations in (*_STATIONS, len(past.sites))]
        known = np.isfinite(tuning.readings)
        return tuning.best(candidates, lambda one: one.corrected(tuned, tuning.sites)[known, None])

    def corrected(self, raw: np.ndarray, sites: Sites) -> np.ndarray:
        """(case, site). Beyond the training record, the excess is kept as it is."""
        everyone = frozenset(range(len(self.past.sites)))
        pools = (
            [frozenset(lenders.tolist()) for lenders in self.past.lenders(sites, self.stations)]
            if self.stations < len(everyone)
            else [everyone] * len(sites)
        )
        columns = []
        for values, pool in zip(raw.T, pools, strict=True):
            if pool not in self._curves:
                self._curves[pool] = self._curve(sorted(pool))
            source, target = self._curves[pool]
            columns.append(np.interp(values, source, target) + np.maximum(values - source[-1], 0))
        return np.stack(columns, axis=1)

    def _curve(self, lenders: list[int]) -> np.ndarray:
        """Knots (background, reading). Equal values, such as zeros, take their middle rank."""
        raw, readings = self.raw[:, lenders], self.past.readings[:, lenders]
        both = np.isfinite(raw) & np.isfinite(readings)
        if not both.any():
            return np.zeros((2, 1))
        source, first, count = np.unique(np.sort(raw[both]), return_index=True, return_counts=True)
        # Knots crowd towards the wettest values, where the curve is steepest.
        knots = np.unique(len(source) - np.geomspace(1, len(source), _KNOTS).round().astype(int))
        return np.stack([source, np.sort(readings[both])[first + count // 2]])[:, knots]

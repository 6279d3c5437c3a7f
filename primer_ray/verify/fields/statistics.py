"""Scores of whole fields, kept as sums that add up over scenes.

The fractions skill score (FSS) is that of Roberts and Lean (2008), Scale-selective verification of rainfall
accumulations from high-resolution forecasts of convective events, Monthly Weather Review 136. An ensemble's fraction is
the mean of its members', as in Schwartz et al. (2010), Weather and Forecasting 25.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.ndimage import uniform_filter

from primer_ray.verify.diagnostics.spatial import mean_spectrum
from primer_ray.verify.scores import fair_crps, ratio

WET_CELL = 0.1  # mm
LAGS = (1, 3)  # cells, at which roughness is measured
WINDOWS = (1, 3, 5, 9, 17, 33)  # cells along the side of the FSS's neighbourhoods
LEAST_SPECTRUM_SIDE = 8  # cells; a smaller grid gives a curve of under four points
_SPECTRUM_MEMBERS = 4  # enough, since scenes differ far more than members do


@dataclass(frozen=True)
class FieldStatistics:
    """One method's sums over some scenes. The last axis of each holds a total, and the count to divide it by.

    Attributes:
        crps: Of single cells.
        peaks: The CRPS of the wettest cell within each of the background's cells.
        rain, wet: The members' amount, and their share that reaches `WET_CELL`.
        differences: Squared, between the square roots of cells that are each of `LAGS` apart; (lag, direction, 2).
        fractions: The numerator and denominator of 1 − FSS, (threshold, window, 2).
        power: The spectrum of the square root of rain, (wavelength, 2). It is empty where none can be made.
    """

    crps: np.ndarray
    peaks: np.ndarray
    rain: np.ndarray
    wet: np.ndarray
    differences: np.ndarray
    fractions: np.ndarray
    power: np.ndarray

    @classmethod
    def of(
        cls, members: np.ndarray, observed: np.ndarray, coarse: tuple[np.ndarray, np.ndarray], thresholds: np.ndarray
    ) -> Self:
        """Of one scene.

        Args:
            members: (member, lat, lon) in mm.
            observed: (lat, lon). Cells at which it is NaN count in no score, whatever the members hold there.
            coarse: The background's row that holds each row, and its column that holds each column.
            thresholds: Of the FSS, in mm.
        """
        members = np.where(np.isnan(observed), np.nan, np.maximum(members, 0))
        roots = np.sqrt(members)
        return cls(
            crps=_total(_crps(members, observed)),
            peaks=_total(_crps(_peaks(members, coarse), _peaks(observed, coarse))),
            rain=_total(members.mean(0)),
            wet=_total(np.where(np.isnan(observed), np.nan, (members >= WET_CELL).mean(0))),
            differences=np.array([[_differences(one, lag) for one in (roots, roots.mT)] for lag in LAGS]),
            fractions=np.array([_fractions(members, observed, threshold) for threshold in thresholds]),
            power=_power(roots[:_SPECTRUM_MEMBERS]),
        )

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, one.name) + getattr(other, one.name) for one in fields(self)))

    def mean(self, name: str) -> np.ndarray:
        """One of its totals, over the count."""
        return ratio(*np.moveaxis(getattr(self, name), -1, 0))

    @property
    def roughness(self) -> np.ndarray:
        """For each of `LAGS`, the mean squared difference, with both directions weighed alike."""
        by_direction = self.mean("differences")
        return ratio(np.nansum(by_direction, -1), np.isfinite(by_direction).sum(-1))


def wavelengths(shape: tuple[int, ...], count: int) -> np.ndarray:
    """In cells, of the `count` rows of `power` for scenes of this shape."""
    return max(shape) / np.arange(1, count + 1)


def _total(values: np.ndarray) -> np.ndarray:
    return np.array([np.nansum(values, dtype=float), np.isfinite(values).sum()])


def _crps(members: np.ndarray, observed: np.ndarray) -> np.ndarray:
    return fair_crps(np.moveaxis(members, 0, -1), observed)


def _peaks(rain: np.ndarray, coarse: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    for axis, holders in zip((-2, -1), coarse, strict=True):
        rain = np.fmax.reduceat(rain, np.unique(holders, return_index=True)[1], axis)
    return rain


def _differences(roots: np.ndarray, lag: int) -> np.ndarray:
    return _total(((roots[..., lag:] - roots[..., :-lag]) ** 2).mean(0))


def _fractions(members: np.ndarray, observed: np.ndarray, threshold: float) -> np.ndarray:
    """(window, 2). Missing cells and those beyond the edge count as dry for both, as in pysteps."""
    level = np.float32(threshold)
    reached = np.stack([(members >= level).mean(0), observed >= level])
    sums = []
    for window in WINDOWS:
        ours, theirs = uniform_filter(reached, window, mode="constant", axes=(1, 2))[:, np.isfinite(observed)]
        sums.append([((ours - theirs) ** 2).sum(), (ours**2 + theirs**2).sum()])
    return np.array(sums)


def _power(roots: np.ndarray) -> np.ndarray:
    if min(roots.shape[1:]) < LEAST_SPECTRUM_SIDE:
        return np.empty((0, 2))
    try:
        power = mean_spectrum(roots, 1)[1]
    except ImportError:
        return np.empty((0, 2))
    return np.isfinite(roots[0]).sum() * np.c_[power, np.ones(len(power))]

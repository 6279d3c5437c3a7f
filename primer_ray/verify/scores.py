"""Scores of ensembles against readings. Members lie on the last axis; `observed` has the other axes.

To add a score of single readings, write its function here and list it in `SCORES`, at the end. It is then averaged for
every ensemble and baseline, and appears in `scores.json` and on the page, with its differences and their intervals.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import properscoring

_ROUNDING = 1e-12  # of a sum of squares: a constant series leaves this much where its variance should be zero


def fair_crps(members: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score: mean |xᵢ − y| − Σᵢⱼ |xᵢ − xⱼ| / (2 m (m − 1)), for m members.

    In this fair form its expectation is the same for any m, if members are independent draws. For one member it is
    the absolute error. Ferro (2014), Fair scores for ensemble forecasts, Q. J. R. Meteorol. Soc. 140.

    Example:
        >>> fair_crps(np.array([4.0, 0.0, 1.0]), np.array(2.0))  # 5/3 − 4/3
    """
    size = members.shape[-1]
    error = np.abs(members - observed[..., None]).mean(-1, dtype=float)
    if size == 1:
        return error
    # In sorted members, the i-th exceeds i others and falls short of m − 1 − i.
    weights = (2 * np.arange(size) - size + 1) / (size * (size - 1))
    return error - np.sort(members, axis=-1) @ weights


def threshold_weighted_crps(members: np.ndarray, observed: np.ndarray, threshold: float) -> np.ndarray:
    """The part of the fair CRPS that lies above a threshold: the CRPS once all lower values are raised to it.

    It judges heavy rain without choosing cases by what fell, which would reward a method that is always too wet.
    Gneiting and Ranjan (2011), J. Bus. Econ. Stat. 29; for ensembles, Allen, Ginsbourger and Ziegel (2023),
    SIAM/ASA J. Uncertain. Quantif. 11.
    """
    return fair_crps(np.maximum(members, threshold), np.maximum(observed, threshold))


def error_of_mean(members: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The absolute error of the ensemble mean."""
    return np.abs(members.mean(-1, dtype=float) - observed)


def error_of_median(members: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The absolute error of the ensemble median, which is the single value whose absolute error is least."""
    ordered, size = np.sort(members, axis=-1), members.shape[-1]  # several times faster than `np.median`
    return np.abs(ordered[..., [(size - 1) // 2, size // 2]].mean(-1, dtype=float) - observed)


def expected_error(members: np.ndarray) -> np.ndarray:
    """The squared error of its mean that a calibrated ensemble expects: s² (m + 1) / m.

    Fortin et al. (2014), Why should ensemble spread match the RMSE of the ensemble mean?, J. Hydrometeorol. 15.
    """
    size = members.shape[-1]
    if size == 1:
        return np.zeros(members.shape[:-1])
    return members.var(-1, ddof=1, dtype=float) * (size + 1) / size


def rank_counts(members: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """How often the reading takes each of the m + 1 ranks. A tie is shared among the ranks it spans.

    Hamill (2001), Interpretation of rank histograms for verifying ensemble forecasts, Mon. Weather Rev. 129.
    """
    size = members.shape[-1]
    lowest = (members < observed[..., None]).sum(-1).ravel()
    beyond = (members <= observed[..., None]).sum(-1).ravel() + 1
    share = 1 / (beyond - lowest)
    return np.cumsum(np.bincount(lowest, share, size + 2) - np.bincount(beyond, share, size + 2))[:-1]


def brier(members: np.ndarray, observed: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The score of Brier (1950), (p − o)², for rain at or above each ascending threshold, on a new last axis."""
    # Not `threshold_brier_score`, which counts values strictly above: gauges often read a round number exactly.
    amounts = np.asarray(thresholds, np.float32)
    chances = np.stack([np.count_nonzero(members >= amount, axis=-1) for amount in amounts], -1) / members.shape[-1]
    return properscoring.brier_score(observed[..., None] >= amounts, chances)


def variogram_terms(members: np.ndarray, observed: np.ndarray, pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The variogram score's term for each pair of stations: (|yᵢ − yⱼ|^½ − mean |xᵢ − xⱼ|^½)².

    Scheuerer and Hamill (2015), Variogram-based proper scoring rules, Mon. Weather Rev. 143.

    Args:
        members: (case, site, member).
    """
    first, second = pairs
    expected, weights = np.empty((len(members), len(first))), np.full(members.shape[-1], 1 / members.shape[-1], "f4")
    for case, mean in zip(members, expected, strict=True):  # one at a time fits the processor's cache
        apart = np.subtract(case[first], case[second], dtype=np.float32)
        mean[:] = np.sqrt(np.abs(apart, out=apart), out=apart) @ weights
    return (np.sqrt(np.abs(observed[:, first] - observed[:, second])) - expected) ** 2


def moments(x: np.ndarray, y: np.ndarray, axis: int | tuple[int, ...] | None) -> np.ndarray:
    """n, Σx, Σy, Σx², Σy², Σxy on a new first axis, over the places where both are known. They add up."""
    known = np.isfinite(x) & np.isfinite(y)
    x, y = np.where(known, x, 0).astype(float), np.where(known, y, 0).astype(float)
    return np.stack([term.sum(axis) for term in (known, x, y, x * x, y * y, x * y)])


def ratio(above: np.ndarray | float, below: np.ndarray | float) -> np.ndarray:
    """The quotient; NaN where there is nothing to divide by."""
    return np.asarray(above) / np.where(np.asarray(below) > 0, below, np.nan)


def _centred(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """n² times the variance of x, that of y, and their covariance."""
    n, x, y, xx, yy, xy = sums
    spread_x, spread_y = (
        np.where(n * ss - s * s > _ROUNDING * n * ss, n * ss - s * s, 0) for s, ss in ((x, xx), (y, yy))
    )
    return spread_x, spread_y, n * xy - x * y


def correlation(sums: np.ndarray) -> np.ndarray:
    """Pearson's r from `moments`; NaN where either side is constant."""
    spread_x, spread_y, joint = _centred(sums)
    return ratio(joint, np.sqrt(spread_x * spread_y))


def kge(sums: np.ndarray) -> np.ndarray:
    """The Kling-Gupta efficiency, from `moments` of estimate x and reading y.

    1 − √((r − 1)² + (σₓ/σᵧ − 1)² + (μₓ/μᵧ − 1)²). Gupta, Kling, Yilmaz and Martinez (2009), J. Hydrol. 377.
    """
    spread_x, spread_y, _ = _centred(sums)
    parts = correlation(sums), np.sqrt(ratio(spread_x, spread_y)), ratio(sums[1], sums[2])
    return 1 - np.sqrt(sum((part - 1) ** 2 for part in parts))


@dataclass(frozen=True)
class Score:
    """A score that each reading has, in mm, with 0 the best.

    Attributes:
        label: Its heading in tables.
        meaning: Its entry among the page's terms.
        compute: From members (case, site, member), readings (case, site) and the amount that counts as heavy rain,
            to the score of each reading; NaN where the reading is.
    """

    label: str
    meaning: str
    compute: Callable[[np.ndarray, np.ndarray, float], np.ndarray]


# By key in `scores.json`.
SCORES = {
    "crps": Score(
        "CRPS",
        "The continuous ranked probability score: the error of a whole ensemble, in mm. It is low only if members are "
        "both near the reading and honestly spread. For a single value it is the absolute error. This is the fair "
        "form, which does not favour larger ensembles.",
        lambda members, observed, _: fair_crps(members, observed),
    ),
    "tw_crps": Score(
        "Heavy-rain CRPS",
        "The threshold-weighted CRPS: the part of the CRPS that lies above the amount that counts as heavy rain. "
        "Both misses and false alarms raise it.",
        threshold_weighted_crps,
    ),
    "mae": Score(
        "MAE of mean",
        "The mean absolute error of the ensemble mean. Rain is skewed, so the mean lies above most readings, and by "
        "this score even a good ensemble can lose to its raw background.",
        lambda members, observed, _: error_of_mean(members, observed),
    ),
    "mae_median": Score(
        "MAE of median",
        "The same for the ensemble median, which is the value to use where the absolute error matters.",
        lambda members, observed, _: error_of_median(members, observed),
    ),
}

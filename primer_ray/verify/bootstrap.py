"""Confidence intervals for the difference and the ratio of two scores, given that weather persists from step to step.

The circular block bootstrap of Politis and Romano (1992), A circular block-resampling procedure for stationary data.
Whole steps are resampled, so stations that share a storm stay together: Hamill (1999), Hypothesis tests for evaluating
numerical precipitation forecasts, Weather and Forecasting 14.
"""

import numpy as np
from scipy import special

from primer_ray.verify.cases import blocks

CONFIDENCE = 0.95
RESAMPLES = 2000
MIN_STEPS = 10
_MOST_PERSISTENCE = 0.98  # at 1 the best block would be endless
_LEAST_BLOCKS = 4
_TINY = 1e-300  # keeps 0 / 0 and log 0 finite
_UNBOUNDED = np.log(1e6)  # a ratio beyond a million comes from resamples in which a score was zero


def mean_interval(totals: np.ndarray, counts: np.ndarray) -> tuple[float, float] | None:
    """Confidence interval of Σ totals / Σ counts; None for too few steps.

    Args:
        totals: For each step in order of time, the sum of a difference over its `counts` values.
    """
    totals, counts = totals[counts > 0], counts[counts > 0]
    if len(totals) < MIN_STEPS:
        return None
    sums, drawn = _resampled(totals, counts)
    return _interval(totals.sum() / counts.sum(), sums[0] / sums[1], drawn)


def ratio_interval(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float] | None:
    """Confidence interval of Σ ours / Σ theirs, both resampled together; None for too few steps with any error.

    It is found for the logarithm, so it never reaches below zero: no method is more than 100% better than another.

    Args:
        ours, theirs: For each scored step in order of time, the sum of a score that is never negative.
    """
    if len(ours) < MIN_STEPS or min(ours.sum(), theirs.sum()) <= 0:
        return None
    sums, drawn = _resampled(ours, theirs)
    logs = np.log(np.maximum(sums, _TINY))
    low, high = _interval(np.log(ours.sum() / theirs.sum()), logs[0] - logs[1], drawn)
    return (float(np.exp(low)), float(np.exp(high))) if high < _UNBOUNDED else None


def _block_length(series: np.ndarray) -> int:
    """Twice the length that best estimates the variance of an AR(1) series' mean, and at least n^⅓.

    That length (Carlstein 1986, Ann. Statist. 14) accepts a bias towards too little variance; doubling halves it.
    """
    size, anomaly = len(series), series - series.mean()
    persistence = np.clip(anomaly[1:] @ anomaly[:-1] / max(anomaly @ anomaly, _TINY), 0, _MOST_PERSISTENCE)
    optimal = (2 * persistence / (1 - persistence**2)) ** (2 / 3) * (1.5 * size) ** (1 / 3)
    return round(min(max(2 * optimal, size ** (1 / 3)), size / _LEAST_BLOCKS))


def _resampled(above: np.ndarray, below: np.ndarray) -> tuple[np.ndarray, int]:
    """The sums of both series in each resample, (2, resample), and how many blocks make one resample."""
    size, series = len(above), np.stack([above, below])
    length = _block_length(above - below * above.sum() / below.sum())
    running = np.cumsum(np.c_[np.zeros(2), series, series[:, : length - 1]], axis=1)
    by_block = running[:, length:] - running[:, :-length]
    drawn, random = round(size / length), np.random.default_rng(0)
    sums = []
    for part in blocks(RESAMPLES, 8 * drawn):
        starts = random.integers(size, size=(len(range(RESAMPLES)[part]), drawn))
        sums.append([one[starts].sum(-1) for one in by_block])
    return np.hstack(sums), drawn


def _interval(estimate: float, resampled: np.ndarray, drawn: int) -> tuple[float, float]:
    tail = (1 - CONFIDENCE) / 2
    # Percentiles of few blocks lie too close together: widen them as Student's t widens a normal interval.
    widening = special.stdtrit(drawn - 1, tail) / special.ndtri(tail) * np.sqrt(drawn / (drawn - 1))
    low, high = estimate + widening * (np.quantile(resampled, [tail, 1 - tail]) - estimate)
    return float(low), float(high)

"""Confidence intervals for the difference and the ratio of two scores, given that weather persists from step to step.

The circular block bootstrap of Politis and Romano (1992), A circular block-resampling procedure for stationary data.
Whole steps are resampled, so stations that share a storm stay together: Hamill (1999), Hypothesis tests for evaluating
numerical precipitation forecasts, Weather and Forecasting 14.

Given each station's sums too, the stations are resampled as well, and the two errors are added. That counts twice the
noise that belongs to neither, so such an interval errs on the wide side: Cameron, Gelbach and Miller (2011), Robust
inference with multiway clustering, J. Bus. Econ. Stat. 29.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from primer_ray.verify.cases import blocks

CONFIDENCE = 0.95
RESAMPLES = 2000
MIN_STEPS = 10
_MOST_PERSISTENCE = 0.98  # at 1 the best block would be endless
_LEAST_BLOCKS = 4
_MOST_STATIONS = 200  # more are resampled in so many groups, which gives the same variance at a bounded cost
_TINY = 1e-300  # keeps 0 / 0 and log 0 finite
_UNBOUNDED = np.log(1e6)  # a ratio beyond a million comes from resamples in which a score was zero


# The sums above and below a fraction's line, for each step or for each station.
Sums = tuple[np.ndarray, np.ndarray]


def mean_interval(totals: np.ndarray, counts: np.ndarray, by_station: Sums | None = None) -> tuple[float, float] | None:
    """Confidence interval of Σ totals / Σ counts; None for too few steps or stations.

    Args:
        totals: For each step in order of time, the sum of a difference over its `counts` values.
        by_station: The same two for each station, if the interval is to allow for their choice.
    """
    totals, counts = totals[counts > 0], counts[counts > 0]
    return _interval(np.divide, (totals, counts), by_station) if len(totals) >= MIN_STEPS else None


def ratio_interval(ours: np.ndarray, theirs: np.ndarray, by_station: Sums | None = None) -> tuple[float, float] | None:
    """Confidence interval of Σ ours / Σ theirs, both resampled together; None for too few steps with any error.

    It is found for the logarithm, so it never reaches below zero: no method is more than 100% better than another.

    Args:
        ours, theirs: For each scored step in order of time, the sum of a score that is never negative.
        by_station: The same two for each station, if the interval is to allow for their choice.
    """
    if len(ours) < MIN_STEPS or min(ours.sum(), theirs.sum()) <= 0:
        return None
    logs = _interval(_log_ratio, (ours, theirs), by_station)
    return (float(np.exp(logs[0])), float(np.exp(logs[1]))) if logs and logs[1] < _UNBOUNDED else None


def _log_ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(above, _TINY)) - np.log(np.maximum(below, _TINY))


def _block_length(series: np.ndarray) -> int:
    """Twice the length that best estimates the variance of an AR(1) series' mean, and at least n^⅓.

    That length (Carlstein 1986, Ann. Statist. 14) accepts a bias towards too little variance; doubling halves it.
    """
    size, anomaly = len(series), series - series.mean()
    persistence = np.clip(anomaly[1:] @ anomaly[:-1] / max(anomaly @ anomaly, _TINY), 0, _MOST_PERSISTENCE)
    optimal = (2 * persistence / (1 - persistence**2)) ** (2 / 3) * (1.5 * size) ** (1 / 3)
    return round(min(max(2 * optimal, size ** (1 / 3)), size / _LEAST_BLOCKS))


def _resampled_steps(above: np.ndarray, below: np.ndarray) -> tuple[np.ndarray, int]:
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


def _resampled_stations(above: np.ndarray, below: np.ndarray) -> tuple[np.ndarray, int]:
    """The same for stations, of which those with nothing to add are left out."""
    scored = (above != 0) | (below != 0)
    groups = np.random.default_rng(1).permutation(scored.sum()) % _MOST_STATIONS
    series = [np.bincount(groups, one[scored]) for one in (above, below)]
    drawn = len(series[0])
    picks = np.random.default_rng(2).integers(drawn, size=(RESAMPLES, drawn))
    return np.stack([one[picks].sum(-1) for one in series]), drawn


def _interval(
    statistic: Callable[[np.ndarray, np.ndarray], np.ndarray], by_step: Sums, by_station: Sums | None
) -> tuple[float, float] | None:
    estimate, tail = statistic(by_step[0].sum(), by_step[1].sum()), (1 - CONFIDENCE) / 2
    errors = np.zeros(RESAMPLES)
    for sums, drawn in [_resampled_steps(*by_step), *([_resampled_stations(*by_station)] if by_station else [])]:
        if drawn < 2:
            return None
        # Percentiles of few blocks lie too close together: widen them as Student's t widens a normal interval.
        widening = special.stdtrit(drawn - 1, tail) / special.ndtri(tail) * np.sqrt(drawn / (drawn - 1))
        errors += widening * (statistic(*sums) - estimate)
    low, high = estimate + np.quantile(errors, [tail, 1 - tail])
    return float(low), float(high)

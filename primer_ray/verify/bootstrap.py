"""How sure a difference between two scores is, given that weather persists from step to step."""

import numpy as np
from scipy import special

from primer_ray.verify.cases import blocks

CONFIDENCE = 0.95
RESAMPLES = 2000
MIN_STEPS = 10


def block_length(series: np.ndarray) -> int:
    """Twice the length that best estimates the variance of an AR(1) series' mean, and at least n^⅓.

    That length accepts a bias towards too little variance; doubling halves it.
    """
    size, anomaly = len(series), series - series.mean()
    persistence = np.clip(anomaly[1:] @ anomaly[:-1] / max(anomaly @ anomaly, 1e-300), 0, 0.98)
    optimal = (2 * persistence / (1 - persistence**2)) ** (2 / 3) * (1.5 * size) ** (1 / 3)
    return round(min(max(2 * optimal, size ** (1 / 3)), size / 4))


def mean_interval(totals: np.ndarray, counts: np.ndarray) -> tuple[float, float] | None:
    """Confidence interval of Σ totals / Σ counts, by the circular block bootstrap; None for too few steps.

    Whole steps are resampled, so stations that share a storm stay together.

    Args:
        totals: For each step in order of time, the sum of a difference over its `counts` values.
    """
    totals, counts = totals[counts > 0], counts[counts > 0]
    size = len(totals)
    if size < MIN_STEPS:
        return None
    mean = totals.sum() / counts.sum()
    length = block_length(totals - mean * counts)
    series = np.stack([totals, counts])
    running = np.cumsum(np.c_[np.zeros(2), series, series[:, : length - 1]], axis=1)
    sums = running[:, length:] - running[:, :-length]
    drawn, random = round(size / length), np.random.default_rng(0)
    means = []
    for block in blocks(RESAMPLES, 8 * drawn):
        starts = random.integers(size, size=(len(range(RESAMPLES)[block]), drawn))
        means.append(np.divide(*sums[:, starts].sum(-1)))
    tail = (1 - CONFIDENCE) / 2
    # Percentiles of few blocks lie too close together: widen them as Student's t widens a normal interval.
    widening = special.stdtrit(drawn - 1, tail) / special.ndtri(tail) * np.sqrt(drawn / (drawn - 1))
    low, high = mean + widening * (np.quantile(np.concatenate(means), [tail, 1 - tail]) - mean)
    return float(low), float(high)

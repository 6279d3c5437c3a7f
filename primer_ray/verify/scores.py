"""Scores of ensembles against readings. Members lie on the last axis; `observed` has the other axes."""

import numpy as np
import properscoring


def fair_crps(members: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """mean |xᵢ − y| − Σᵢⱼ |xᵢ − xⱼ| / (2 m (m − 1)), whose expectation is the same for any m.

    For one member it is the absolute error.
    """
    size = members.shape[-1]
    error = np.abs(members - observed[..., None]).mean(-1, dtype=float)
    if size == 1:
        return error
    # In sorted members, the i-th exceeds i others and falls short of m − 1 − i.
    weights = (2 * np.arange(size) - size + 1) / (size * (size - 1))
    return error - np.sort(members, axis=-1) @ weights


def expected_error(members: np.ndarray) -> np.ndarray:
    """The squared error of its mean that a calibrated ensemble expects: s² (m + 1) / m."""
    size = members.shape[-1]
    if size == 1:
        return np.zeros(members.shape[:-1])
    return members.var(-1, ddof=1, dtype=float) * (size + 1) / size


def rank_counts(members: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """How often the reading takes each of the m + 1 ranks. A tie is shared among the ranks it spans."""
    size = members.shape[-1]
    lowest = (members < observed[..., None]).sum(-1).ravel()
    beyond = (members <= observed[..., None]).sum(-1).ravel() + 1
    share = 1 / (beyond - lowest)
    return np.cumsum(np.bincount(lowest, share, size + 2) - np.bincount(beyond, share, size + 2))[:-1]


def brier(members: np.ndarray, observed: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """(p − o)² for rain at or above each of the ascending thresholds, which become the last axis."""
    # properscoring counts values strictly above, and gauges often read a round number exactly.
    just_below = np.nextafter(np.asarray(thresholds, np.float32), np.float32(0))
    return properscoring.threshold_brier_score(observed, members, just_below, issorted=True)


def variogram_terms(members: np.ndarray, observed: np.ndarray, pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """(|yᵢ − yⱼ|^½ − mean |xᵢ − xⱼ|^½)² for each pair of stations.

    Args:
        members: (case, site, member).
    """
    first, second = pairs
    expected = np.sqrt(np.abs(members[:, first] - members[:, second])).mean(-1)
    return (np.sqrt(np.abs(observed[:, first] - observed[:, second])) - expected).astype(float) ** 2


def moments(x: np.ndarray, y: np.ndarray, axis: int | tuple[int, ...] | None) -> np.ndarray:
    """n, Σx, Σy, Σx², Σy², Σxy on a new first axis, over the places where both are known. They add up."""
    known = np.isfinite(x) & np.isfinite(y)
    x, y = np.where(known, x, 0).astype(float), np.where(known, y, 0).astype(float)
    return np.stack([term.sum(axis) for term in (known, x, y, x * x, y * y, x * y)])


def ratio(above: np.ndarray | float, below: np.ndarray | float) -> np.ndarray:
    """The quotient; NaN where there is nothing to divide by."""
    return np.asarray(above) / np.where(np.asarray(below) > 0, below, np.nan)


def _centred(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n, x, y, xx, yy, xy = sums
    # A constant series leaves a rounding error where its variance should be zero.
    spread_x, spread_y = (np.where(n * ss - s * s > 1e-12 * n * ss, n * ss - s * s, 0) for s, ss in ((x, xx), (y, yy)))
    return spread_x, spread_y, n * xy - x * y


def correlation(sums: np.ndarray) -> np.ndarray:
    """Pearson's r from `moments`; NaN where either side is constant."""
    spread_x, spread_y, joint = _centred(sums)
    return ratio(joint, np.sqrt(spread_x * spread_y))


def kge(sums: np.ndarray) -> np.ndarray:
    """1 − √((r − 1)² + (σₓ/σᵧ − 1)² + (μₓ/μᵧ − 1)²) from `moments` of estimate x and reading y."""
    spread_x, spread_y, _ = _centred(sums)
    parts = correlation(sums), np.sqrt(ratio(spread_x, spread_y)), ratio(sums[1], sums[2])
    return 1 - np.sqrt(sum((part - 1) ** 2 for part in parts))

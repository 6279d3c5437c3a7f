"""What a background and the calendar say about a cell, as the numbers that the margins read."""

from functools import lru_cache

import numpy as np
from scipy.linalg import toeplitz

_SCALES = (1, 3, 8)  # cells: a storm's edge, a storm, a weather system
_REACH = 3 * _SCALES[-1] + 1

AMOUNTS = 12  # features that grow with the rain; they come first, the background at one cell's scale second
FEATURES = AMOUNTS + 3  # then, for each of the three steps, whether the background is known there


@lru_cache(maxsize=64)
def _smoothers(length: int) -> np.ndarray:
    """Gaussian weights along one axis for each scale, cut at 3σ so that a crop gives the same as the whole."""
    lag = np.arange(length)
    return np.stack([toeplitz(np.exp(-((lag / s) ** 2) / 2) * (lag <= 3 * s)) for s in _SCALES], dtype=np.float32)


def background_features(roots: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The background at several scales, its slope, and the steps on either side, (cell, FEATURES).

    The steps on either side show where a storm is heading, and make up for clocks that differ between sources.

    Args:
        roots: The step before, this one and the next, (3, row, column), NaN where missing.
    """
    top, left = max(rows.min() - _REACH, 0), max(columns.min() - _REACH, 0)
    crop = roots[:, top : rows.max() + _REACH + 1, left : columns.max() + _REACH + 1]
    rows, columns = rows - top, columns - left
    layers = np.stack([np.nan_to_num(crop), np.isfinite(crop)], dtype=np.float32)[:, :, None]
    total, weight = _smoothers(crop.shape[1]) @ layers @ _smoothers(crop.shape[2])
    smooth = total / np.maximum(weight, 1e-6)

    at = smooth[:, :, rows, columns]
    seen = weight[:, :, rows, columns] > 0.05
    for scale in (1, 0):  # in a gap, the next larger scale stands in
        at[:, scale] = np.where(seen[:, scale], at[:, scale], at[:, scale + 1])
    known = seen[:, 0]
    before, after = (np.where(known[step], at[step], at[1]) for step in (0, 2))
    value = crop[1, rows, columns]
    storm = np.pad(smooth[1, 1], 1, mode="edge")
    north = storm[rows + 2, columns + 1] - storm[rows, columns + 1]
    east = storm[rows + 1, columns + 2] - storm[rows + 1, columns]
    features = [np.where(np.isnan(value), at[1, 0], value), *at[1], north, east, *before, *after, *known]
    return np.stack(features, -1, dtype=np.float32)


def calendar_features(time: np.datetime64, seasonal: bool, diurnal: bool) -> np.ndarray:
    """The time of year and of day on circles; zero for a cycle that training did not see whole."""
    days = float((time - np.datetime64("2000-01-01")) / np.timedelta64(1, "D"))
    angle = 2 * np.pi * np.array([days / 365.2425, days])
    return (np.stack([np.sin(angle), np.cos(angle)]) * [seasonal, diurnal]).ravel().astype(np.float32)

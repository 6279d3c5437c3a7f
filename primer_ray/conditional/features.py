"""What a background and the calendar say about a cell, as the numbers that the marginals read."""

from functools import lru_cache

import numpy as np
from scipy.linalg import toeplitz

_SCALES = (1, 3, 8)  # cells: a storm's edge, a storm, a weather system
_SLOPE_GAINS = np.array([0.5, 1, 4], np.float32)[:, None, None]  # bring the slopes at these scales to like sizes
_REACH = 3 * _SCALES[-1] + 1

_NOW = 12  # features of this step; they come first, the background at one cell's scale second
AMOUNTS = _NOW + 2 * len(_SCALES)  # with those of the steps before and after: all that grow with the rain
FEATURES = AMOUNTS + 3  # then, for each of the three steps, whether the background is known there


@lru_cache(maxsize=64)
def _smoothers(length: int) -> np.ndarray:
    """Gaussian weights along one axis for each scale, cut at 3σ so that a crop gives the same as the whole."""
    lag = np.arange(length)
    return np.stack([toeplitz(np.exp(-((lag / s) ** 2) / 2) * (lag <= 3 * s)) for s in _SCALES], dtype=np.float32)


def background_features(transformed: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The background at several scales, its slope and roughness, and the steps on either side, (cell, FEATURES).

    The steps on either side show where a storm is heading, and make up for clocks that differ between sources.

    Args:
        roots: The step before, this one and the next, (3, row, column), NaN where missing.
    """
    top, left = max(rows.min() - _REACH, 0), max(columns.min() - _REACH, 0)
    crop = transformed[:, top : rows.max() + _REACH + 1, left : columns.max() + _REACH + 1]
    rows, columns = rows - top, columns - left
    fields = np.concatenate([crop, crop[1:2] ** 2])
    layers = np.stack([np.nan_to_num(fields), np.isfinite(fields)], dtype=np.float32)[:, :, None]
    total, weight = _smoothers(crop.shape[1]) @ layers @ _smoothers(crop.shape[2])
    smooth = total / np.maximum(weight, 1e-6)

    at = smooth[:, :, rows, columns]
    seen = weight[:, :, rows, columns] > 0.05
    for scale in (1, 0):  # in a gap, the next larger scale stands in
        at[:, scale] = np.where(seen[:, scale], at[:, scale], at[:, scale + 1])
    known = seen[:3, 0]
    before, after = (np.where(known[step], at[step], at[1]) for step in (0, 2))
    value = crop[1, rows, columns]
    value = np.where(np.isnan(value), at[1, 0], value)
    roughness = np.sqrt((at[3, :2] - at[1, :2] ** 2).clip(min=0))
    now = np.pad(smooth[1], ((0, 0), (1, 1), (1, 1)), mode="edge") * _SLOPE_GAINS
    north = now[:, rows + 2, columns + 1] - now[:, rows, columns + 1]
    east = now[:, rows + 1, columns + 2] - now[:, rows + 1, columns]
    return np.stack([value, *at[1], *north, *east, *roughness, *before, *after, *known], -1, dtype=np.float32)


def scaled_steps(features: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """As if the roots of this step, the one before and the one after were multiplied by `factors`, (..., 3)."""
    counts = [_NOW, len(_SCALES), len(_SCALES)]
    return np.concatenate([features[..., :AMOUNTS] * factors.repeat(counts, -1), features[..., AMOUNTS:]], -1)


def without_step(features: np.ndarray, step: int) -> np.ndarray:
    """As `background_features` gives them if the step before (0) or after (2) is missing."""
    features, first = features.copy(), _NOW + len(_SCALES) * (step // 2)
    features[:, first : first + len(_SCALES)] = features[:, 1 : 1 + len(_SCALES)]
    features[:, AMOUNTS + step] = 0
    return features


def calendar_features(time: np.datetime64, seasonal: bool, diurnal: bool) -> np.ndarray:
    """The time of year and of day on circles; zero for a cycle that training did not see whole."""
    days = float((time - np.datetime64("2000-01-01")) / np.timedelta64(1, "D"))
    angle = 2 * np.pi * np.array([days / 365.2425, days])
    return (np.stack([np.sin(angle), np.cos(angle)]) * [seasonal, diurnal]).ravel().astype(np.float32)

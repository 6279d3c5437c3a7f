"""Gaussian smoothing of fields with gaps, in which a missing cell counts for nothing."""

from functools import lru_cache

import numpy as np
from scipy.linalg import toeplitz

CUT = 3  # deviations, at which a Gaussian is cut off so that a crop gives the same as the whole


@lru_cache(maxsize=64)
def _smoothers(length: int, widths: tuple[float, ...]) -> np.ndarray:
    """Gaussian weights along one axis, (width, cell, cell)."""
    lag = np.arange(length)
    return np.stack([toeplitz(np.exp(-((lag / s) ** 2) / 2) * (lag <= CUT * s)) for s in widths], dtype=np.float32)


def smoothed_at(fields: np.ndarray, widths: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Means of the known cells, and the weight behind each: (..., row, column) to (..., width, row, column)."""
    known = np.isfinite(fields)
    layers = np.stack([np.where(known, fields, 0), known], dtype=np.float32)[..., None, :, :]
    total, weight = _smoothers(fields.shape[-2], widths) @ layers @ _smoothers(fields.shape[-1], widths)
    return total / np.maximum(weight, 1e-6), weight


def smoothed(fields: np.ndarray, width: float) -> np.ndarray:
    """At one width, in cells. The shape stays (..., row, column)."""
    return smoothed_at(fields, (width,))[0][..., 0, :, :]

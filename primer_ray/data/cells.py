"""Which cell holds a point, and what the points in a cell add up to."""

import numpy as np

# In cells: a point this close below an edge lies on it, whatever floating point made of its decimals.
ON_EDGE = 1e-6


def edges(centres: np.ndarray, width: float) -> np.ndarray:
    """The n + 1 edges of ascending cells; `width` serves where there is one cell."""
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]) * width
    inner = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - inner[0], inner, 2 * centres[-1] - inner[-1]]


def holding(bounds: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Index of the cell that holds each point, from the cells' edges; on an edge, the cell above it; -1 outside."""
    index = np.searchsorted(bounds, points + ON_EDGE * (bounds[1] - bounds[0]), side="right") - 1
    return np.where(index < len(bounds) - 1, index, -1)


def cell_means(cells: np.ndarray, readings: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The mean reading in each cell, (row, column), NaN where there is no gauge. Nothing is interpolated."""
    inside = np.isfinite(readings) & (cells >= 0).all(1) & (cells < shape).all(1)
    flat = np.ravel_multi_index(tuple(cells[inside].T), shape)
    total, count = (np.bincount(flat, weight, shape[0] * shape[1]) for weight in (readings[inside], None))
    return np.where(count > 0, total / np.maximum(count, 1), np.nan).reshape(shape).astype(np.float32)

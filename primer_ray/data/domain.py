"""The rectangle of cells that ensembles are drawn on, and which cell holds a point."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Domain:
    """Square cells, in degrees. Longitudes ascend from `west`, so they pass 180 on a domain that crosses it."""

    south: float
    west: float
    resolution: float
    rows: int
    columns: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def lat(self) -> np.ndarray:
        """Cell centres, ascending."""
        return np.round(self.south + (np.arange(self.rows) + 0.5) * self.resolution, 8)

    @property
    def lon(self) -> np.ndarray:
        """Cell centres, ascending."""
        return np.round(self.west + (np.arange(self.columns) + 0.5) * self.resolution, 8)

    @property
    def aspect(self) -> float:
        """A cell's width over its height, on the ground, at the middle latitude."""
        return float(np.cos(np.radians(self.south + self.rows * self.resolution / 2)))

    def unwrap(self, lon: ArrayLike) -> np.ndarray:
        """Longitudes moved by whole turns to lie nearest the domain."""
        given = np.asarray(lon, float)
        return given - 360 * np.round((given - self.lon.mean()) / 360)

    def position(self, lat: ArrayLike, lon: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Distance from the south and the west edge, in cells."""
        north = (np.asarray(lat, float) - self.south) / self.resolution
        return north, (self.unwrap(lon) - self.west) / self.resolution

    def cell(self, lat: ArrayLike, lon: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Row and column of the cell that holds each point; on an edge, the cell to the north or east."""
        north, east = self.position(lat, lon)
        return np.floor(north + ON_EDGE).astype(int), np.floor(east + ON_EDGE).astype(int)

    def locate(self, lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
        """Positions (point, 2) whose whole part is the cell that holds them, even in single precision."""
        cell = np.stack(self.cell(lat, lon), -1)
        return (cell + np.clip(np.stack(self.position(lat, lon), -1) - cell, 0, 0.99)).astype(np.float32)

    def holds(self, lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
        row, column = self.cell(lat, lon)
        return (row >= 0) & (row < self.rows) & (column >= 0) & (column < self.columns)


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

"""Stations as points on the globe: their neighbours, and the pairs that spatial scores use."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree

EARTH_RADIUS = 6371.0  # km
KM_PER_DEGREE = EARTH_RADIUS * np.pi / 180
MAX_PAIRS = 2000  # bounds the cost of the spatial scores, which would grow with the square of the stations


@dataclass(frozen=True, eq=False)
class Sites:
    """Named positions, in degrees.

    Attributes:
        names: Unique among all the stations of a study, so that a station can be kept from predicting itself.
        height: The stations' own heights in metres, NaN where unknown; None if none is known.
    """

    names: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    height: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, chosen: np.ndarray | slice) -> Self:
        height = None if self.height is None else self.height[chosen]
        return type(self)(self.names[chosen], self.lat[chosen], self.lon[chosen], height)

    @cached_property
    def points(self) -> np.ndarray:
        """(site, 3) in km. Chords stand for distances: they keep a covariance valid on the sphere."""
        lat, lon = np.radians(self.lat), np.radians(self.lon)
        return EARTH_RADIUS * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def nearest(self, to: "Sites", count: int) -> tuple[np.ndarray, np.ndarray]:
        """Distance in km to, and index of, the nearest of these stations, (site of `to`, count).

        No station is its own neighbour. Where there are too few, the distance is infinite.
        """
        distance, index = self._tree.query(to.points, count + 1)
        index = np.minimum(index, len(self) - 1)
        distance[self.names[index] == to.names[:, None]] = np.inf
        order = np.argsort(distance, axis=1, kind="stable")[:, :count]
        return np.take_along_axis(distance, order, 1), np.take_along_axis(index, order, 1)

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Every pair of stations, or for a large network a fixed sample that spans all separations."""
        if len(self) * (len(self) - 1) <= 2 * MAX_PAIRS:
            first, second = np.triu_indices(len(self), 1)
            return first, second
        random = np.random.default_rng(0)
        first = random.integers(len(self), size=MAX_PAIRS)
        # Ranks uniform in the logarithm: most pairs drawn at random lie too far apart to be correlated.
        ranks = (len(self) ** random.random(MAX_PAIRS)).astype(int)
        second = np.array(
            [
                np.argpartition(((self.points - self.points[site]) ** 2).sum(1), rank)[rank]
                for site, rank in zip(first, ranks, strict=True)
            ]
        )
        return first[first != second], second[first != second]

    def offsets(self) -> tuple[np.ndarray, np.ndarray]:
        """East and north, in km, from the first station of each pair to the second."""
        first, second = self.pairs
        east = (self.lon[second] - self.lon[first] + 180) % 360 - 180
        shrink = np.cos(np.radians(self.lat[first] + self.lat[second]) / 2)
        return KM_PER_DEGREE * east * shrink, KM_PER_DEGREE * (self.lat[second] - self.lat[first])

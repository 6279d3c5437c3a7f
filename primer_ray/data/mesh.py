"""Grids whose rows do not follow parallels (projected, rotated, curvilinear), and moving rain off them.

The remapping is first-order conservative (Jones 1999, Monthly Weather Review 127, 2204-2210): each cell is a
quadrilateral, and gives its rain to the cells of the domain in proportion to the areas that they share.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from primer_ray.data.domain import Domain, edges
from primer_ray.data.regrid import covered_means

_SAMPLES = 150  # rows and columns that are looked at to find a grid's extent
_BLOCK_CELLS = 100_000  # cells whose overlaps are worked out at a time: about 100 MB
_SAME_PLACE = 1.5e-3  # degrees; files round their coordinates
_WIDEST_CELL = 90  # degrees of longitude; a wider cell lies on a pole, where it is no quadrilateral


def _unit_vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    north, east = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def _spread(count: int, wanted: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, wanted).round().astype(int))


@dataclass(frozen=True, eq=False)
class Mesh:
    """A grid of quadrilaterals, known by the places of their centres.

    Attributes:
        shape: Rows and columns, at least two of each.
        centres: From row and column numbers to latitudes and longitudes (row, column); NaN off the Earth.
        name: What kind of grid it is, for a message.
    """

    shape: tuple[int, int]
    centres: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
    name: str

    @cached_property
    def landmarks(self) -> np.ndarray:
        """The places of a few cells, by which two grids are compared."""
        return np.array(self.centres(_spread(self.shape[0], 5), _spread(self.shape[1], 5)))

    def matches(self, other: object) -> bool:
        """Whether the other is the same grid, in the same order."""
        if not isinstance(other, Mesh) or other.shape != self.shape:
            return False
        return np.allclose(self.landmarks, other.landmarks, rtol=0, atol=_SAME_PLACE, equal_nan=True)

    def order(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns as they are read: in the file's own order."""
        return np.arange(self.shape[0]), np.arange(self.shape[1])

    def _sample(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        rows, columns = (_spread(count, _SAMPLES) for count in self.shape)
        return rows, columns, *self.centres(rows, columns)

    @cached_property
    def cell_size(self) -> float:
        """The side of a usual cell, in degrees of latitude."""
        rows, columns, lat, lon = self._sample()
        points = _unit_vectors(lat, lon)
        down = np.linalg.norm(np.diff(points, axis=0), axis=-1) / np.diff(rows)[:, None]
        across = np.linalg.norm(np.diff(points, axis=1), axis=-1) / np.diff(columns)
        return float(np.degrees(np.sqrt(np.nanmedian(down) * np.nanmedian(across))))

    def span(self) -> tuple[np.ndarray, np.ndarray]:
        """Ascending latitudes and longitudes of even cells that cover this grid and are about as large as its own."""
        lat, lon = self._sample()[2:]
        middle = np.degrees(np.angle(np.nanmean(np.exp(1j * np.radians(lon)))))
        lon = middle + (lon - middle + 180) % 360 - 180
        size = float(f"{self.cell_size:.2g}")
        south_to_north, west_to_east = (
            size * (np.arange(math.floor(np.nanmin(one) / size - 0.7), math.ceil(np.nanmax(one) / size + 0.7)) + 0.5)
            for one in (lat, lon)
        )
        return south_to_north[np.abs(south_to_north) < 90].round(8), west_to_east[: int(360 / size)].round(8)

    def window(self, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
        """Runs of rows and of columns that hold every cell on the domain, and some more; empty if there is none."""
        rows, columns, lat, lon = self._sample()
        # Twice the way from one sampled cell to the next, so that a small domain cannot slip between them.
        reach = 2 * self.cell_size * max(np.diff(rows).max(), np.diff(columns).max())
        north, east = domain.position(lat, lon)
        tall = reach / domain.resolution
        wide = tall / np.cos(np.radians(lat))
        near = (north > -tall) & (north < domain.rows + tall) & (east > -wide) & (east < domain.columns + wide)
        if not near.any():
            return np.arange(0), np.arange(0)
        rows, columns = rows[near.any(axis=1)], columns[near.any(axis=0)]
        return np.arange(rows[0], rows[-1] + 1), np.arange(columns[0], columns[-1] + 1)

    def corners(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The corners of runs of cells, (rows + 1, columns + 1): midway between the centres around each."""
        padded = [np.arange(run[0] - 1, run[-1] + 2) for run in (rows, columns)]
        inside = [run[(run >= 0) & (run < count)] for run, count in zip(padded, self.shape, strict=True)]
        beyond = [(own[0] - run[0], run[-1] - own[-1]) for own, run in zip(inside, padded, strict=True)]
        points = np.pad(_unit_vectors(*self.centres(*inside)), [*beyond, (0, 0)], "reflect", reflect_type="odd")
        x, y, z = np.moveaxis(points[1:, 1:] + points[1:, :-1] + points[:-1, 1:] + points[:-1, :-1], -1, 0)
        return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def _area_in_unit_square(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The area of each polygon (polygon, corner) that lies in the unit square, by Green's theorem.

    Each side adds the integral over x in [0, 1] of its height, held to [0, 1].
    """
    run, rise = np.roll(x, -1, axis=1) - x, np.roll(y, -1, axis=1) - y
    slope = np.divide(rise, run, out=np.zeros_like(run), where=np.abs(run) > 1e-12)
    left, right = x.clip(0, 1), (x + run).clip(0, 1)
    first, last = y + slope * (left - x), y + slope * (right - x)
    first_integral, last_integral = (one.clip(0, 1) ** 2 / 2 + (one - 1).clip(min=0) for one in (first, last))
    sloping = np.abs(last - first) > 1e-7
    height = np.divide(last_integral - first_integral, last - first, out=first.clip(0, 1), where=sloping)
    return np.abs((height * (right - left)).sum(axis=1))


def _overlaps(lat: np.ndarray, lon: np.ndarray, target: Domain) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """From cells' corners: flat numbers of target cells and of source cells, and the share of the first in both."""
    lat, lon = (
        np.stack([one[:-1, :-1], one[:-1, 1:], one[1:, 1:], one[1:, :-1]], -1).reshape(-1, 4) for one in (lat, lon)
    )
    turned = (lon - lon[:, :1] + 180) % 360 - 180
    north = (lat - target.south) / target.resolution
    east = (target.unwrap(lon[:, :1]) + turned - target.west) / target.resolution
    cells = np.flatnonzero(np.isfinite(lat).all(axis=1) & (np.ptp(turned, axis=1) < _WIDEST_CELL))
    first = np.floor([north[cells].min(axis=1), east[cells].min(axis=1)]).clip(min=0).astype(int)
    stop = np.minimum(np.ceil([north[cells].max(axis=1), east[cells].max(axis=1)]).T, target.shape).T.astype(int)
    heights = np.sin(np.radians(edges(target.lat, target.resolution).clip(-90, 90)))  # area goes with the sine
    for offset in np.ndindex(*(stop - first).max(axis=1, initial=0)):
        row, column = first + np.array(offset)[:, None]
        reached = (row < stop[0]) & (column < stop[1])
        row, column, here = row[reached], column[reached], cells[reached]
        y = (np.sin(np.radians(lat[here])) - heights[row, None]) / np.diff(heights)[row, None]
        shares = _area_in_unit_square(east[here] - column[:, None], y)
        touching = shares > 1e-9
        yield (row * target.columns + column)[touching], here[touching], shares[touching]


@dataclass(frozen=True)
class Remapping:
    """How a mesh lies on cells of latitude and longitude.

    Attributes:
        rows, columns: The part of the mesh that is needed.
        target: The cells that its rain goes to.
        weights: (target cell, mesh cell), the share of the first that the second covers.
    """

    rows: np.ndarray
    columns: np.ndarray
    target: Domain
    weights: sparse.csr_array

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Fields (step, rows, columns) as area means on the target, (step, lat, lon)."""
        means = covered_means(values.reshape(len(values), -1), lambda fields: (self.weights @ fields.T).T)
        return means.reshape(len(values), *self.target.shape)


def remapping(mesh: Mesh, domain: Domain) -> Remapping | None:
    """The way from a mesh to the domain; None if the two do not overlap.

    A mesh with cells twice as large as the domain's, or more, goes to blocks of the domain's cells that are about
    its own size, so that it is not taken to resolve what it does not.
    """
    block = max(1, math.floor(mesh.cell_size / domain.resolution + 0.1))
    counts = (max(math.ceil(count / block), min(block, 2)) for count in domain.shape)  # a lone block has no size
    target = Domain(domain.south, domain.west, domain.resolution * block, *counts)
    rows, columns = mesh.window(target)
    parts = []
    for run in np.array_split(rows, math.ceil(rows.size * columns.size / _BLOCK_CELLS)) if rows.size else ():
        offset = (run[0] - rows[0]) * len(columns)
        parts += [(into, offset + out, share) for into, out, share in _overlaps(*mesh.corners(run, columns), target)]
    if not any(len(into) for into, _, _ in parts):
        return None
    into, out_of, shares = map(np.concatenate, zip(*parts, strict=True))
    row, column = np.divmod(out_of, len(columns))
    rows, columns = rows[row.min() : row.max() + 1], columns[column.min() : column.max() + 1]
    out_of = (row - row.min()) * len(columns) + column - column.min()
    shape = target.rows * target.columns, len(rows) * len(columns)
    return Remapping(rows, columns, target, sparse.csr_array((shares.astype(np.float32), (into, out_of)), shape=shape))

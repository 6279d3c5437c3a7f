"""Moving fields between rectangular grids without making or losing rain."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from primer_ray.data.domain import Domain, edges, holding

# In cells: edges closer than this are one edge. Files round their coordinates, often to float32.
_SLIVER = 5e-3
# A cell needs values over this share of its area.
_MIN_COVER = 0.5 - 1e-6


def ascending(lat: ArrayLike, lon: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Rows, columns, and the ascending latitudes and longitudes that they pick.

    Longitudes start in [-180, 180), and pass 180 only if the grid crosses it. A repeated meridian is dropped.
    """
    lat, lon = np.asarray(lat, float), np.asarray(lon, float)
    rows = np.argsort(lat)
    wrapped = np.where((lon >= -180) & (lon < 180), lon, (lon + 180) % 360 - 180)
    columns = np.unique(wrapped.round(5), return_index=True)[1]
    east = wrapped[columns]
    gaps = np.diff(east, prepend=east[-1] - 360)
    cut = int(gaps.argmax()) if gaps.max() > 1.5 * gaps[0] else 0
    return rows, np.roll(columns, -cut), lat[rows], np.r_[east[cut:], east[:cut] + 360]


def spacing(lat: np.ndarray, lon: np.ndarray) -> tuple[float, float]:
    """Degrees between rows and between columns. A lone row or column takes the other's; one cell, NaN."""
    tall, wide = (np.ptp(axis) / (len(axis) - 1) if len(axis) > 1 else np.nan for axis in (lat, lon))
    return float(tall if len(lat) > 1 else wide), float(wide if len(lon) > 1 else tall)


def _shares(source: np.ndarray, target: np.ndarray, of_latitude: bool) -> sparse.csr_array:
    """(target, source): the share of each target cell that each source cell covers, from their edges."""
    cuts = np.union1d(source, target)
    middles = (cuts[1:] + cuts[:-1]) / 2
    into, out_of = np.searchsorted(target, middles) - 1, np.searchsorted(source, middles) - 1
    kept = (into >= 0) & (into < len(target) - 1) & (out_of >= 0) & (out_of < len(source) - 1)
    kept &= np.diff(cuts) > _SLIVER * min(np.diff(source).min(), np.diff(target).min())
    if of_latitude:  # area on the sphere goes with the sine
        cuts, target = (np.sin(np.radians(np.clip(lat, -90, 90))) for lat in (cuts, target))
    shares = np.diff(cuts)[kept] / np.maximum(np.diff(target)[into[kept]], 1e-30)
    return sparse.csr_array((shares, (into[kept], out_of[kept])), shape=(len(target) - 1, len(source) - 1))


def _holders(source: np.ndarray, centres: np.ndarray) -> sparse.csr_array:
    """(target, source): one where the source cell holds the target's centre."""
    holder = holding(source, centres)
    held = np.flatnonzero(holder >= 0)
    return sparse.csr_array((np.ones(len(held)), (held, holder[held])), shape=(len(centres), len(source) - 1))


def _is_identity(weights: sparse.csr_array) -> bool:
    return weights.nnz == weights.shape[0] == weights.shape[1] and np.allclose(weights.diagonal(), 1, atol=0.01)


def covered_means(fields: np.ndarray, weigh: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Area means over the known values, where these cover half a cell. `weigh` sums by shares of each new cell."""
    known = np.isfinite(fields)
    total, cover = weigh(np.where(known, fields, 0)), weigh(known)
    return np.divide(total, cover, out=np.full(total.shape, np.nan), where=cover >= _MIN_COVER).astype(np.float32)


@dataclass(frozen=True)
class Regridding:
    """How one grid lies on a domain.

    Attributes:
        rows, columns: The source's cells that overlap the domain, from south to north and west to east.
        lat, lon: Their centres, with longitudes counted as the domain counts them.
        coarse: Its cells are larger than the domain's.
    """

    rows: np.ndarray
    columns: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    coarse: bool
    row_weights: sparse.csr_array
    column_weights: sparse.csr_array

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Fields (..., rows, columns) on the domain: area means, or a coarse source's holding cells."""
        if _is_identity(self.row_weights) and _is_identity(self.column_weights):
            return np.where(np.isfinite(values), values + 0, np.nan).astype(np.float32, copy=False)  # + 0: no -0.0
        means = covered_means(values.reshape(-1, *values.shape[-2:]), self._weigh)
        return means.reshape(*values.shape[:-2], *means.shape[1:])

    def _weigh(self, fields: np.ndarray) -> np.ndarray:
        for weights in (self.column_weights, self.row_weights):
            steps, across, along = fields.shape
            weighed = weights @ fields.reshape(steps * across, along).T
            fields = weighed.reshape(weights.shape[0], steps, across).transpose(1, 0, 2)
        return fields


def regridding(lat: ArrayLike, lon: ArrayLike, domain: Domain) -> Regridding | None:
    """The way from cells centred on these axes to the domain; None if the two do not overlap."""
    rows, columns, lat, lon = ascending(lat, lon)
    tall, wide = np.nan_to_num(spacing(lat, lon), nan=domain.resolution)
    coarse = bool(max(tall, wide) > domain.resolution * 1.01)
    north, east = edges(lat, tall), edges(lon, wide)
    south_to_north, west_to_east = edges(domain.lat, domain.resolution), edges(domain.lon, domain.resolution)

    if east[-1] - east[0] > 360 - wide / 2:  # global: go round again, for a domain that lies on the seam
        turns = 360 * (np.floor((domain.west - east[0]) / 360) + np.arange(2))
        columns, lon = np.tile(columns, 2), (turns[:, None] + lon).ravel()
    else:
        lon = lon + (domain.unwrap(lon.mean()) - lon.mean())
    east = edges(lon, wide)

    by_row, by_column = _shares(north, south_to_north, True), _shares(east, west_to_east, False)
    used_rows, used_columns = np.unique(by_row.indices), np.unique(by_column.indices)
    if not (used_rows.size and used_columns.size):
        return None
    if coarse:
        by_row, by_column = _holders(north, domain.lat), _holders(east, domain.lon)
    return Regridding(
        rows[used_rows],
        columns[used_columns],
        lat[used_rows],
        lon[used_columns].round(8),
        coarse,
        by_row[:, used_rows],
        by_column[:, used_columns],
    )


def onto_domain(values: np.ndarray, lat: ArrayLike, lon: ArrayLike, domain: Domain) -> np.ndarray:
    """Fields (..., lat, lon) on the domain's cells, NaN outside. The axes may follow any convention."""
    way = regridding(lat, lon, domain)
    if way is None:
        return np.full((*values.shape[:-2], *domain.shape), np.nan, np.float32)
    return way(values[..., way.rows[:, None], way.columns])

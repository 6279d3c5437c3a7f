"""Areas and points as weighted means of a store's cells, which turn each member's field into that member's series."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import sparse

from primer_ray.data.domain import holding
from primer_ray.data.manifest import some_of
from primer_ray.errors import InputError
from primer_ray.verify.scores import ratio
from primer_ray.verify.stores import Store, cell_edges

logger = logging.getLogger(__name__)

# The share of an area that must have values for its mean to be given. It lets a coast or a border clip a catchment.
MIN_COVER = 0.9
# Shares are compared to this many decimals, so that an area which lies wholly on the grid has a cover of 1.
_COVER_DECIMALS = 4
# In degrees, about 2 m: positions this close are the same, even if one was kept in single precision.
_SAME_POSITION = 2e-5
# In degrees: sides are cut to this length, so that they keep their course in the equal-area projection.
_LONGEST_SIDE = 0.05


@dataclass(frozen=True, eq=False)
class SeriesPlaces:
    """The areas or points that each get a series.

    Attributes:
        names: One for each place.
        lat: Of each point, or of a point inside each area.
        lon: Likewise.
        shares: (place, cell): the share of each place that lies in each of the store's cells, counted row by row.
        min_cover: The share of a place that must have values.
        exact: For each place that the store holds at its exact position, by number, its number in `at_points`.
        at_points: The store's `point_precipitation`, (..., member, point), not yet read.
    """

    names: list[str]
    lat: np.ndarray
    lon: np.ndarray
    shares: sparse.csr_array
    min_cover: float = MIN_COVER
    exact: dict[int, int] = field(default_factory=dict)
    at_points: xr.DataArray | None = None

    def means(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Average each member over each place.

        Args:
            fields: (step, member, lat, lon). A cell that any member lacks is left out for all, and never taken as dry.

        Returns:
            The means, (step, member, place), NaN where too little has values; and the share that has, (step, place).
        """
        steps, members = fields.shape[:2]
        cells = np.unique(self.shares.indices)
        values, weights = fields.reshape(steps, members, -1)[..., cells], self.shares[:, cells].T
        known = np.isfinite(values).all(1)
        cover = known @ weights
        sums = np.where(known[:, None], values, 0).reshape(steps * members, -1) @ weights
        counted = np.where(_is_enough(cover, self.min_cover), cover, 0)
        return ratio(sums.reshape(steps, members, -1), counted[:, None]).astype(np.float32), cover


def _is_enough(cover: np.ndarray, min_cover: float) -> np.ndarray:
    return (cover > 0) & (cover.round(_COVER_DECIMALS) >= min_cover)


def _extent(store: Store) -> str:
    lat, lon = cell_edges(store.lat, store.lon)
    return f"the domain (lat {lat[0]:g} to {lat[-1]:g}, lon {lon[0]:g} to {lon[-1]:g})"


def _equal_area(points: np.ndarray) -> np.ndarray:
    """Lambert's cylindrical projection, in which cells stay rectangles and areas are those on a sphere."""
    return np.c_[points[:, 0], np.sin(np.radians(points[:, 1]))]


def _overlapping(edges: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.flatnonzero((edges[1:] > low) & (edges[:-1] < high))


def _cell_shares(lat_edges: np.ndarray, lon_edges: np.ndarray, outline: shapely.Geometry) -> sparse.csr_array:
    """The share of an outline's area in each cell, (1, cell). What lies off the grid is in none."""
    area = shapely.transform(shapely.segmentize(outline, _LONGEST_SIDE), _equal_area)
    west, south, east, north = area.bounds
    y = np.sin(np.radians(lat_edges))
    shares = np.zeros((len(lat_edges) - 1, len(lon_edges) - 1))
    # The outline and the grid may count longitude from different meridians, and either may cross 180°.
    for x in (lon_edges - 360, lon_edges, lon_edges + 360):
        columns = _overlapping(x, west, east)
        for row in _overlapping(y, south, north) if len(columns) else ():
            strip = shapely.intersection(area, shapely.box(x[0], y[row], x[-1], y[row + 1]))
            cells = shapely.box(x[columns], y[row], x[columns + 1], y[row + 1])
            shares[row, columns] += shapely.area(shapely.intersection(strip, cells))
    return sparse.csr_array(shares.reshape(1, -1) / area.area)


def at_areas(store: Store, areas: Mapping[str, shapely.Geometry], min_cover: float = MIN_COVER) -> SeriesPlaces:
    """Weight each cell by the area that it shares with each outline. Those too far off the grid are refused."""
    edges = cell_edges(store.lat, store.lon)
    shares = sparse.vstack([_cell_shares(*edges, outline) for outline in areas.values()], format="csr")
    on_grid = shares.sum(1)
    if not (enough := _is_enough(on_grid, min_cover)).all():
        outside = (f"{name} ({share:.0%})" for name, share, ok in zip(areas, on_grid, enough, strict=True) if not ok)
        raise InputError(
            f"Too little of these areas lies in {_extent(store)}: {some_of(outside)}. "
            "Check that their coordinates are longitude then latitude; or remove them, or lower --min-cover."
        )
    lon, lat = shapely.get_coordinates(shapely.point_on_surface(list(areas.values()))).T
    return SeriesPlaces(list(areas), lat, lon, shares, min_cover)


def _held_exactly(store: Store, held: xr.DataArray, points: pd.DataFrame) -> dict[int, int]:
    """Match points to the store's by position. Of several at one position, the one with the same name is taken."""
    lat, lon, names = held["point_lat"].values, store.unwrap(held["point_lon"].values), held["point"].values
    found = {}
    for number, point in enumerate(points.itertuples()):
        apart = np.maximum(np.abs(lat - point.lat), np.abs(lon - store.unwrap(point.lon)))
        if same := np.flatnonzero(apart < _SAME_POSITION).tolist():
            found[number] = next((index for index in same if names[index] == point.station), same[0])
    return found


def at_points(store: Store, points: pd.DataFrame) -> SeriesPlaces:
    """Give each point the store's members at that very position if it has them, or else those of the point's cell.

    Args:
        store: The ensemble.
        points: `station`, `lat` and `lon`. Any outside the domain are refused.
    """
    names, lat, lon = points["station"].tolist(), points["lat"].to_numpy(), points["lon"].to_numpy()
    lat_edges, lon_edges = cell_edges(store.lat, store.lon)
    rows, columns = holding(lat_edges, lat), holding(lon_edges, store.unwrap(lon))
    if len(outside := points[(rows < 0) | (columns < 0)]):
        listed = some_of(f"{point.station} (lat {point.lat:g}, lon {point.lon:g})" for point in outside.itertuples())
        raise InputError(
            f"These points lie outside {_extent(store)}: {listed}. "
            "Check that latitude and longitude are not swapped, or remove them."
        )
    cells = np.arange(len(names)), rows * len(store.lon) + columns
    shares = sparse.csr_array((np.ones(len(names)), cells), (len(names), len(store.lat) * len(store.lon)))

    held = xr.open_zarr(store.url, chunks=None, consolidated=False, decode_timedelta=True).get("point_precipitation")
    exact = {} if held is None else _held_exactly(store, held, points)
    if exact:
        logger.info("Rain at the exact position of: %s.", some_of(names[number] for number in exact))
    if in_cells := [name for number, name in enumerate(names) if number not in exact]:
        logger.info("Rain in the cell that holds: %s. The ensemble has no point there.", some_of(in_cells))
    return SeriesPlaces(names, lat, lon, shares, exact=exact, at_points=held)

"""The domain: as the config states it, or else what the grids cover around the gauges."""

import dataclasses
import math
from collections.abc import Iterable, Mapping

import numpy as np
from scipy.spatial import KDTree

from primer_ray.config.schema import MAX_CELLS, Rectangle
from primer_ray.data.domain import Domain, edges
from primer_ray.data.regrid import ascending, spacing
from primer_ray.errors import InputError, NoOverlapError
from primer_ray.readers.record import Record

# Around the gauges, as a share of their extent and at least in cells: rain comes in from outside.
_MARGIN, _MARGIN_CELLS = 0.1, 4
# With gauges alone: the first of these that puts at least `_CELLS_ACROSS` cells across them.
_RESOLUTIONS, _CELLS_ACROSS = (1.0, 0.5, 0.25, 0.1, 0.05, 0.02, 0.01), 24
# For `refined`. These parts of a cell are short decimals, so a config can state them.
_PARTS = (1, 2, 4, 5, 10)
_MOST_REFINED_CELLS = 12_000  # the time to draw an ensemble goes with the cells, and a first run is on a laptop
_FINEST_REFINED = 0.02  # degrees: the narrowest smoothing of terrain, and about the size of a shower


def _cell_size(record: Record) -> float:
    """Rounded where that only undoes the file's own rounding, as of 0.25025 to 0.25."""
    size = min(spacing(record.lat, record.lon))
    return next((rounded for digits in (2, 3) if abs((rounded := round(size, digits)) / size - 1) < 2e-3), size)


def _box(record: Record) -> np.ndarray:
    """[[south, north], [west, east]] of a grid's edges or of stations."""
    if record.kind == "gauges":
        placed = np.isfinite(record.lat) & np.isfinite(record.lon)
        lat, lon = ascending(record.lat[placed], record.lon[placed])[2:]
    else:
        lat, lon = map(edges, (record.lat, record.lon), spacing(record.lat, record.lon))
    return np.array([lat[[0, -1]], lon[[0, -1]]])


def _beside(box: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The box, moved by whole turns to lie nearest the other."""
    return box + np.array([[0], [360 * round((other[1].mean() - box[1].mean()) / 360)]])


def _is_global(box: np.ndarray) -> bool:
    return bool(box[1, 1] - box[1, 0] > 359.9)


def _shared(box: np.ndarray, other: np.ndarray) -> np.ndarray:
    other = _beside(other, box)
    shared = np.c_[np.maximum(box[:, 0], other[:, 0]), np.minimum(box[:, 1], other[:, 1])]
    if _is_global(box) or _is_global(other):
        shared[1] = other[1] if _is_global(box) else box[1]
    return shared


def _spell_box(box: np.ndarray) -> str:
    return "latitude {:g} to {:g}, longitude {:g} to {:g}".format(*box.ravel())


def _around_gauges(gauges: Mapping[str, Record], within: np.ndarray | None) -> np.ndarray:
    """The box of the stations within the grids: one with wrong coordinates must not stretch it."""
    lat, lon = (np.concatenate([getattr(record, axis) for record in gauges.values()]) for axis in ("lat", "lon"))
    inside = np.isfinite(lat) & np.isfinite(lon)
    if within is not None:
        inside &= (lat >= within[0, 0]) & (lat <= within[0, 1]) & ((lon - within[1, 0]) % 360 <= np.ptp(within[1]))
        if not inside.any():
            name, record = next(iter(gauges.items()))
            raise NoOverlapError(
                f"sources.{name} ({_spell_box(_box(record))}) has no station on the grids "
                f"({_spell_box(within)}). Check the files' region, and that latitude and longitude are not "
                "swapped."
            )
    lat, lon = ascending(lat[inside], lon[inside])[2:]
    return np.array([lat[[0, -1]], lon[[0, -1]]])


def _from_data(
    grids: Mapping[str, Record], gauges: Mapping[str, Record], size: float | None
) -> tuple[np.ndarray, float]:
    """What all grids cover, cut to the surroundings of the gauges, on the edges of the finest grid."""
    box = None
    for name, record in grids.items():
        shared = _box(record) if box is None else _shared(box, _box(record))
        if box is not None and (np.diff(shared) <= 0).any():
            raise NoOverlapError(
                f"sources.{name} ({_spell_box(_box(record))}) does not overlap the grids before it "
                f"({_spell_box(box)}). Use files of one region."
            )
        box = shared
    if gauges:
        around = _around_gauges(gauges, box)
        extent = np.diff(around).max()
        size = size or next((one for one in _RESOLUTIONS if extent / one >= _CELLS_ACROSS), _RESOLUTIONS[-1])
        around += np.array([-1, 1]) * max(_MARGIN * extent, _MARGIN_CELLS * size)
        box = around if box is None else _shared(box, around)
    assert box is not None  # there is a grid or a gauge,
    assert size  # and either gives a size
    corner = _beside(_box(min(grids.values(), key=_cell_size)), box)[:, :1] if grids else np.zeros((2, 1))
    cells = np.round((np.clip(box, [[-90], [-720]], [[90], [720]]) - corner) / size + np.array([-0.49, 0.49]))
    cells[0] += [
        corner[0, 0] + cells[0, 0] * size < -90.001,
        -1 * (corner[0, 0] + cells[0, 1] * size > 90.001),
    ]
    return corner + cells * size, size


def choose_domain(stated: Rectangle | None, records: Mapping[str, Record]) -> Domain:
    """The stated rectangle, with what it leaves out taken from the gauges and the grids, or else the forecasts."""
    gridded = "grid" if any(record.kind == "grid" for record in records.values()) else "forecast"
    grids = {name: record for name, record in records.items() if record.kind == gridded}
    gauges = {name: record for name, record in records.items() if record.kind == "gauges"}
    for name, record in records.items():
        if name in grids and len(record.lat) == len(record.lon) == 1:
            raise InputError(f"sources.{name} has one cell, whose size is unknown. Download a larger area.")
        if not (np.isfinite(record.lat).any() and np.isfinite(record.lon).any()):
            raise InputError(
                f"sources.{name} gives no coordinates for its stations. State `stations`: a table of station, lat, lon."
            )
    size = (stated and stated.resolution) or min(map(_cell_size, grids.values()), default=None)
    if stated:
        box = np.array([stated.lat, stated.lon], float)
        box[1, 1] += 360 * (box[1, 1] < box[1, 0])
        size = size or _from_data(grids, gauges, None)[1]
    else:
        box, size = _from_data(grids, gauges, size)
        box[1] -= 360 * ((box[1, 0] + size / 2 + 180) // 360)
    # A rectangle that is no whole number of cells grows to the north and east.
    rows, columns = (max(1, math.ceil(min(extent / size, 1e12) - 0.01)) for extent in np.diff(box).ravel().tolist())
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"The domain ({_spell_box(box)}) has {rows:,} × {columns:,} cells of {size:g}°, over the limit "
            f"of {MAX_CELLS:,}. State a smaller `domain` or a coarser resolution."
        )
    return Domain(round(float(box[0, 0]), 8), round(float(box[1, 0]), 8), float(size), rows, columns)


def _gauge_spacing(domain: Domain, gauges: Iterable[Record]) -> float:
    """In degrees, the side of the square that a usual gauge has to itself; infinite with under five on the domain."""
    places = np.concatenate([np.empty((0, 2)), *(np.c_[record.lat, record.lon] for record in gauges)])
    places = places[np.isfinite(places).all(axis=1)]
    places = np.unique(places[domain.holds(*places.T)], axis=0)
    if len(places) < 5:
        return math.inf
    points = np.c_[places[:, 0], domain.unwrap(places[:, 1]) * domain.aspect]
    # The circle out to the fourth neighbour holds four gauges' shares. The nearest alone is often a twin.
    return float(np.median(KDTree(points).query(points, 5)[0][:, -1]) * math.sqrt(math.pi / 4))


def refined(domain: Domain, gauges: Iterable[Record], terrain_size: float = math.inf) -> Domain:
    """The same rectangle, with each cell cut into parts where gauges or terrain resolve more than it does.

    Args:
        domain: On the cells of the finest grid.
        gauges: Cells become about half as wide as these lie apart.
        terrain_size: The cells of a terrain map, in degrees. One that is finer than the domain at least halves it.
    """
    wanted = min(_gauge_spacing(domain, gauges) / 2, domain.resolution)
    if terrain_size < 0.75 * domain.resolution:
        wanted = min(wanted, domain.resolution / 2)
    affordable = [
        parts
        for parts in _PARTS[1:]
        if domain.rows * domain.columns * parts**2 <= _MOST_REFINED_CELLS
        and domain.resolution / parts > 0.99 * _FINEST_REFINED
    ]
    parts = min([1, *affordable], key=lambda parts: abs(math.log(domain.resolution / parts / wanted)))
    resolution = round(domain.resolution / parts, 12) if parts > 1 else domain.resolution
    return dataclasses.replace(domain, resolution=resolution, rows=domain.rows * parts, columns=domain.columns * parts)

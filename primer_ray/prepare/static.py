"""From a static field, such as terrain, to its place in the prepared store: cut to the domain, on even cells."""

import hashlib
import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from primer_ray.data.domain import Domain, edges, holding
from primer_ray.data.manifest import Entry, Finding
from primer_ray.data.mesh import Mesh
from primer_ray.data.regrid import ascending
from primer_ray.data.writing import series_url, write_static
from primer_ray.errors import InputError, NoOverlapError
from primer_ray.readers.grids.static import StaticMap, Tile
from primer_ray.store import storage

_MARGIN = 0.75  # degrees around the domain: three deviations of the widest smoothing in `data.static`
_FINEST = 0.005  # degrees: a quarter of the narrowest smoothing, so finer cells would change nothing
_MOST_CELLS = 1_000_000
_DIAGONAL = 1.5  # a cell this many times a projected map's holds one of its centres, however the map is turned
_SAMPLES_ACROSS = 8  # of a fine projected map in each stored cell: projecting every point would take minutes
_SHORE = 30.0  # metres: a gap in the terrain is sea if a quarter of its rim lies below this
_ENOUGH_COVER = 0.9  # of the domain; with less, the user is told


def _axis(tiles: Sequence[np.ndarray], low: float, high: float, least_step: float) -> np.ndarray:
    """Even cells from `low` to `high`, as far as the tiles reach: the coarsest tile's own, or blocks of them."""
    coarsest = max(tiles, key=lambda centres: np.median(np.diff(centres)))
    gaps = np.diff(coarsest)
    gaps = gaps[gaps < 10 * np.median(gaps)]  # not the gap across the seam of a global map
    own = float(gaps.mean() if np.ptp(gaps) < 0.05 * gaps.mean() else gaps.max())
    step = own * max(1, math.ceil(least_step / own - 0.01))
    origin = coarsest[np.abs(coarsest - low).argmin()] - own / 2
    low, high = max(low - step, min(one[0] for one in tiles)), min(high + step, max(one[-1] for one in tiles))
    first, last = (math.floor((edge - origin) / step) for edge in (low, high))
    return np.round(origin + step * (np.arange(first, max(last, first + 1) + 1) + 0.5), 8)


def _axes(tile: Tile, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """Ascending axes of cells that each hold the centre of one of the tile's, with longitudes on the domain's turn."""
    lat, lon = tile.cells.span()
    if isinstance(tile.cells, Mesh):
        tall = _DIAGONAL * tile.cells.cell_size
        wide = tall / np.cos(np.radians(np.abs(domain.lat).max()))
        lat, lon = (np.arange(axis[0], axis[-1] + step, step) for axis, step in ((lat, tall), (lon, wide)))
    return lat, np.unique(domain.unwrap(lon))


def _cells(field: StaticMap, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """The latitudes and longitudes that the field is stored on."""
    reach = _MARGIN + domain.resolution / 2
    lats, lons = zip(*(_axes(tile, domain) for tile in field.tiles), strict=True)
    least_steps = np.array([_FINEST, _FINEST])
    while True:
        lat = _axis(lats, domain.lat[0] - reach, domain.lat[-1] + reach, least_steps[0])
        lon = _axis(lons, domain.lon[0] - reach, domain.lon[-1] + reach, least_steps[1])
        if len(lat) * len(lon) <= _MOST_CELLS:
            return lat, lon
        least_steps *= 1.1


def _block_means(field: StaticMap, lat: np.ndarray, lon: np.ndarray, domain: Domain) -> np.ndarray:
    """The mean of the values whose centres each cell holds."""
    north, east = edges(lat, 0), edges(lon, 0)
    total, count = np.zeros((2, len(lat) * len(lon)))
    for tile in field.tiles:
        if isinstance(tile.cells, Mesh):
            step = north[1] - north[0]
            box = Domain(north[0], east[0], step, len(lat), math.ceil(np.ptp(east) / step))
            (rows, columns), stride = tile.cells.window(box), max(1, int(step / tile.cells.cell_size / _SAMPLES_ACROSS))
        else:
            rows = np.flatnonzero(holding(north, tile.cells.lat) >= 0)
            columns, stride = np.flatnonzero(holding(east, domain.unwrap(tile.cells.lon)) >= 0), 1
        for part, block in field.blocks(tile, rows, columns):
            values, (at_lat, at_lon) = block[::stride, ::stride], tile.cells.centres(part[::stride], columns[::stride])
            row, column = holding(north, at_lat), holding(east, domain.unwrap(at_lon))
            known = np.isfinite(values) & (row >= 0) & (column >= 0)
            cells = (row * len(lon) + column)[known]
            total += np.bincount(cells, values[known], len(total))
            count += np.bincount(cells, minlength=len(total))
    return np.where(count > 0, total / count.clip(min=1), np.nan).reshape(len(lat), len(lon)).astype(np.float32)


def _fill_voids(heights: np.ndarray) -> int:
    """Give inland gaps the nearest height, in place, and count their cells. A gap would otherwise pass as sea."""
    gaps, count = ndimage.label(np.isnan(heights))
    if not count:
        return 0
    nearest = heights[tuple(ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True))]
    rims = np.where(ndimage.binary_dilation(gaps == 0), gaps, 0)
    is_sea = ndimage.mean(nearest < _SHORE, rims, np.arange(1, count + 1)) >= 0.25
    inland = np.r_[False, ~is_sea][gaps]
    heights[inland] = nearest[inland]
    return int(inland.sum())


def _misses(name: str, field: StaticMap, domain: Domain) -> NoOverlapError:
    lat, lon = ascending(*field.span())[2:]
    return NoOverlapError(
        f"sources.{name} (latitude {lat[0]:g} to {lat[-1]:g}, longitude {lon[0]:g} to {lon[-1]:g}) does not overlap "
        f"the domain (latitude {domain.lat[0]:g} to {domain.lat[-1]:g}, longitude {domain.lon[0]:g} to "
        f"{domain.lon[-1]:g}). Use a map that covers it, or correct `domain`."
    )


def prepare_static(name: str, field: StaticMap, domain: Domain, output: str) -> tuple[Entry, list[Finding]]:
    """Write `prepared/NAME.zarr`, and return its entry in the manifest with what the checks found."""
    lat, lon = _cells(field, domain)
    values = _block_means(field, lat, lon, domain)
    rows, columns = holding(edges(lat, 0), domain.lat), holding(edges(lon, 0), domain.lon)
    cover = float((rows >= 0).mean() * (columns >= 0).mean())
    if not cover:
        raise _misses(name, field, domain)
    if np.isnan(values[np.ix_(rows[rows >= 0], columns[columns >= 0])]).all():
        raise InputError(f"sources.{name} has no value in the domain. Use a map that covers it, or check `missing`.")

    messages = {}
    if cover < _ENOUGH_COVER:
        messages["cover"] = (
            f"THE MAP COVERS {cover:.0%} OF THE DOMAIN. Beyond its edge, the values at the edge stand in. "
            "Use a larger map, or a smaller `domain`."
        )
    if field.is_elevation and (filled := _fill_voids(values)):
        messages["voids"] = f"{filled:,} inland cells had no height, and took the nearest one."
    write_static(series_url(output, name), lat, lon, values, field.is_elevation)
    digest = storage.fingerprint(
        lat.tolist(), lon.tolist(), hashlib.sha256(values.tobytes()).hexdigest(), field.is_elevation
    )
    findings = [Finding(source=name, check=check, message=message) for check, message in messages.items()]
    return Entry(kind="static", digest=digest, fitting_digest=digest, scored_digest=digest), findings

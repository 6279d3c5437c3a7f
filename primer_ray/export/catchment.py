"""The mean rain over a catchment for each member, as a flood model takes it."""

import csv
import logging
from collections.abc import Iterator
from typing import TextIO

import numpy as np
import shapely
from shapely.affinity import translate

from primer_ray.errors import InputError
from primer_ray.store import storage
from primer_ray.verify.cases import Cases
from primer_ray.verify.scores import ratio
from primer_ray.verify.stores import Store, cell_edges

logger = logging.getLogger(__name__)

MIN_COVER = 0.9


def read_catchment(url: str) -> shapely.Geometry:
    """All the polygons of a GeoJSON file, as one area."""
    try:
        parts = shapely.get_parts(shapely.get_parts(shapely.from_geojson(storage.read_bytes(url).decode("utf-8-sig"))))
    except (OSError, UnicodeDecodeError, shapely.errors.GEOSException) as error:
        raise InputError(f"Cannot read {url} as GeoJSON: {error}. Export the catchment as GeoJSON.") from error
    polygons = [part for part in parts if isinstance(part, shapely.Polygon) and not part.is_empty]
    if not polygons:
        raise InputError(f"{url} holds no polygon. Export the catchment's outline as a polygon.")
    west, south, east, north = shapely.total_bounds(polygons)
    if max(-south, north) > 90 or max(-west, east) > 360:
        raise InputError(f"{url} is not in degrees of longitude and latitude. Export it in WGS 84 (EPSG:4326).")
    # Outlines traced from a terrain grid often touch themselves at a corner.
    return shapely.union_all(shapely.make_valid(polygons, method="structure", keep_collapsed=False))


def _equal_area(points: np.ndarray) -> np.ndarray:
    return np.c_[points[:, 0], np.sin(np.radians(points[:, 1]))]


def cell_shares(store: Store, catchment: shapely.Geometry) -> np.ndarray:
    """The share of the catchment's area in each cell, (lat, lon). What lies off the grid is in none."""
    # GeoJSON cuts an area at 180°, so each part moves to the grid's side on its own.
    parts = [translate(part, store.unwrap(part.centroid.x) - part.centroid.x) for part in shapely.get_parts(catchment)]
    area = shapely.transform(shapely.segmentize(shapely.union_all(parts), 0.1), _equal_area)
    lat, lon = cell_edges(store.lat, store.lon)
    y = np.sin(np.radians(lat))
    shares = np.zeros((len(store.lat), len(store.lon)))
    for row in range(len(shares)):
        strip = shapely.intersection(area, shapely.box(lon[0], y[row], lon[-1], y[row + 1]))
        if not strip.is_empty:
            shares[row] = shapely.area(shapely.intersection(strip, shapely.box(lon[:-1], y[row], lon[1:], y[row + 1])))
    return shares / area.area


def _means(store: Store, cases: Cases, shares: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """For each case, the share of the area where all members have values, and their means over it."""
    for fields in store.stream(cases):
        for values in fields[..., shares > 0]:
            known = np.isfinite(values).all(0)
            weights = shares[shares > 0][known]
            yield weights.sum(), ratio(values[:, known] @ weights, weights.sum())


def _times(cases: Cases) -> dict[str, np.ndarray]:
    def stamps(times: np.ndarray) -> np.ndarray:
        return np.datetime_as_string(times, "s", "UTC")

    forecast = {"init_time": stamps(cases.init_time), "lead_hours": cases.lead_hours} if cases.is_forecast else {}
    return forecast | {"start": stamps(cases.start), "end": stamps(cases.start + cases.interval)}


def export_catchment(store: Store, outline: str, output: TextIO, min_cover: float = MIN_COVER) -> None:
    """Write a CSV row for each step, with mm for each member; blank where under `min_cover` has values."""
    if store.cases is None:
        raise InputError(f"{store.url} holds draws from a prior, which have no times. Give another store.")
    shares = cell_shares(store, read_catchment(outline))
    if not shares.any() or round(shares.sum(), 4) < min_cover:
        raise InputError(
            f"{outline}: {shares.sum():.0%} of the catchment lies on the grid of {store.url}. "
            "Check that its coordinates are longitude then latitude, or lower --min-cover."
        )
    times, blank = _times(store.cases), 0
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow([*times, "cover", *(f"member_{number}" for number in range(store.members))])
    for *when, (cover, means) in zip(*times.values(), _means(store, store.cases, shares), strict=True):
        enough = cover > 0 and round(cover, 4) >= min_cover
        blank += not enough
        writer.writerow([*when, f"{cover:.4f}", *(f"{mean:.4f}" if enough else "" for mean in means)])
    if blank:
        logger.warning("%d steps are blank: under %.0f%% of the catchment has values.", blank, 100 * min_cover)

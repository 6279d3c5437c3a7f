"""Exporting one ensemble to one file, whole or not at all."""

import datetime as dt
import errno
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from primer_ray.errors import InputError, RunError
from primer_ray.export.geotiff import write_geotiff
from primer_ray.export.netcdf import write_netcdf
from primer_ray.export.places import MIN_COVER, SeriesPlaces, at_areas, at_points
from primer_ray.export.polygons import read_areas
from primer_ray.export.selection import Selection, steps_between
from primer_ray.export.snapshot import Snapshot
from primer_ray.export.statistics import parse_statistics
from primer_ray.export.table import write_csv
from primer_ray.readers.points import read_points
from primer_ray.store.large_files import draft_of
from primer_ray.verify.stores import Store

logger = logging.getLogger(__name__)

_ATTEMPTS = 2  # a daily update may fall within one export, but hardly within the next too

Writer = Callable[[Selection, Path], None]

FORMATS: dict[str, Writer] = {".nc": write_netcdf, ".tif": write_geotiff, ".tiff": write_geotiff, ".csv": write_csv}


class _ChangedError(Exception):
    """A run has changed some of the steps that were being exported."""


def _writer(target: str, is_series: bool) -> Writer:
    writer = FORMATS.get(PurePosixPath(target).suffix.lower())
    if writer is None:
        raise InputError(f"--to {target}: the suffix names no format. End it in .nc, .tif or .csv.")
    if writer is write_csv and not is_series:
        raise InputError(f"--to {target}: CSV holds series. Give --areas or --points, or export maps to .nc or .tif.")
    if writer is write_geotiff and is_series:
        raise InputError(f"--to {target}: a GeoTIFF holds maps. Export areas and points to .csv or .nc.")
    return writer


@contextmanager
def _plain_failures(target: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.ENOENT, errno.ENAMETOOLONG):
            raise InputError(f"Cannot write {target}: {error.strerror}. Choose another place with --to.") from error
        cause = error.strerror or error
        raise RunError(f"Writing {target} failed: {cause}. Check that there is room, and export again.") from error


def export(
    url: str,
    target: str,
    *,
    statistics: str | None = None,
    areas: str | None = None,
    name: str | None = None,
    layer: str | None = None,
    min_cover: float | None = None,
    points: str | None = None,
    first: dt.date | None = None,
    last: dt.date | None = None,
) -> Selection:
    """Write an ensemble as a file for other programs. A file that is there already stays until the new one is whole.

    The file shows the store at one moment, even if a run updates it meanwhile.

    Args:
        url: The ensemble's store.
        target: The file to write: `.nc`, `.tif` or `.csv`.
        statistics: What to write in place of the members, such as `mean,spread,q0.9,p10`.
        areas: A file of polygons, to write a series for each in place of maps.
        name: The property that names the polygons, if it is not `name`.
        layer: The layer of polygons, if the file has several.
        min_cover: The share of an area that must have values.
        points: A table of `station`, `lat` and `lon`, to write a series for each in place of maps.
        first: The earliest start of a step, or of a forecast, in UTC.
        last: The latest. A bare date stands for its whole day.

    Returns:
        What was written.

    Example:
        >>> export("runs/taiwan/ensembles/fused.zarr", "basins.csv", areas="basins.gpkg", statistics="mean,spread")
    """
    if areas and points:
        raise InputError("--areas and --points were both given. Export each to a file of its own.")
    if not areas and (name, layer, min_cover) != (None, None, None):
        raise InputError("--name, --layer and --min-cover are for polygons. Give --areas, or leave them out.")
    write = _writer(target, is_series=bool(areas or points))
    chosen = () if statistics is None else parse_statistics(statistics)

    def select() -> Selection:
        store = Store(url)
        places: SeriesPlaces | None = None
        if areas:
            places = at_areas(store, read_areas(areas, name, layer), MIN_COVER if min_cover is None else min_cover)
        elif points:
            places = at_points(store, read_points(points))
        return Selection(store, steps_between(store, first, last), chosen, places)

    for _ in range(_ATTEMPTS):
        before = Snapshot.of(url)
        try:
            selection = select()
            with _plain_failures(target), draft_of(target) as draft:
                write(selection, draft)
                if not before.still_holds(selection.cases):  # what a run has deleted is read as missing, with no error
                    raise _ChangedError
            return selection
        except (InputError, _ChangedError) as error:
            if isinstance(error, InputError) and Snapshot.of(url).attributes == before.attributes:
                raise
            logger.warning("%s has changed during the export, which starts again.", url)
    raise RunError(f"{url} was drawn again during the export. Export it again when `primer run` has ended.")

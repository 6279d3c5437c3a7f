"""Opening a source. Its format is known from the content of its files, and not from their names.

To add a gridded format: give its first bytes to `grids.containers._format`, write a `describe` that returns
`grids.fields.Fields` (`grids.radar` is a short example), and call it from `grids.catalogue._describe`. Units, running
totals, regridding and the checks then follow. For tables of gauges, see `gauges`.
"""

from primer_ray.config import Config, Source
from primer_ray.errors import InputError
from primer_ray.readers.gauges import open_table
from primer_ray.readers.gauges.netcdf import holds_stations, open_station_netcdf
from primer_ray.readers.grids.analysis import AnalysisRecord, count_variable
from primer_ray.readers.grids.cf import refuse_radar_scans
from primer_ray.readers.grids.containers import gridded_files
from primer_ray.readers.grids.datasets import open_dataset
from primer_ray.readers.grids.known import KnownFiles
from primer_ray.readers.grids.opening import open_grid
from primer_ray.readers.grids.radar import is_composite
from primer_ray.readers.grids.static import StaticMap, open_static
from primer_ray.readers.plausibility import require_rain
from primer_ray.readers.record import Record
from primer_ray.store.inputs import expand
from primer_ray.tasks import Mapper

_HOLDOUT = Config.model_fields["holdout"].default


def _open_record(source: Source, holdout: float, mapper: Mapper, known: KnownFiles) -> Record:
    held = {url: known.files(url) for url in expand(source.path)}
    files = [file for found in held.values() for file in found]
    others = [url for url, found in held.items() if not found]
    if not files and source.kind in (None, "gauges"):
        return open_table(source, others)
    if others:
        raise InputError(
            f"{others[0]} is not NetCDF, HDF5, GRIB, Zarr, GeoTIFF or RADOLAN. Leave it out, or download it again."
        )

    count = source.count
    if source.kind in (None, "gauges") and files[0].is_dataset and not is_composite(files[0]):
        with open_dataset(files[0]) as dataset:
            refuse_radar_scans(dataset, files[0].name)
            stations, count = holds_stations(dataset), count_variable(dataset, count, files[0].name)
        if stations:
            return open_station_netcdf(source, list(held))
    grid = open_grid(source, files, mapper, known.described)
    if count and source.kind in (None, "gauges"):
        return AnalysisRecord(grid, count, source.min_gauges, holdout)
    if source.kind == "gauges":
        raise InputError(
            f"{grid.name} is a grid. To use it as gauges, state `count`: the variable with each cell's "
            "number of gauges."
        )
    return grid


def open_source(
    source: Source, holdout: float = _HOLDOUT, mapper: Mapper = map, known: KnownFiles | None = None
) -> Record:
    """Open a source of rain, and check on a sample of its values that it behaves like rain.

    Args:
        source: Its files, and what the user states about them.
        holdout: The share of a gauge analysis to test on.
        mapper: Shares out the opening of many files.
        known: Spares the opening of files that were opened before. An archive that passed the check is spared it too.

    Example:
        >>> record = open_source(Source(path="era5/*.nc"))
        >>> first_day = record.read(0, 24)  # mm, (step, lat, lon)
    """
    if source.kind == "static":
        raise InputError(f"{source.path} is stated to be a static field, and rain is needed here. Remove `kind`.")
    known = known or KnownFiles()
    record = _open_record(source, holdout, mapper, known)
    if not known.mostly:
        require_rain(record, source)
    return record


def _open_static(source: Source, name: str) -> StaticMap | None:
    if source.kind in (None, "static"):
        first, *rest = expand(source.path)
        files = gridded_files(first)
        if source.kind and not files:
            raise InputError(f"{first} is not NetCDF, Zarr or GeoTIFF, as a static field must be. Check `kind`.")
        if files and open_static(source, files[:1], name):  # spares a series of rain a second look at every file
            files += [file for url in rest for file in gridded_files(url)]
            return open_static(source, files, name)
    return None


def open_input(
    source: Source, name: str = "", holdout: float = _HOLDOUT, mapper: Mapper = map, known: KnownFiles | None = None
) -> Record | StaticMap:
    """Open a static field, or else a source of rain as `open_source` does. `name` is what the config calls it."""
    opened = _open_static(source, name) or open_source(source, holdout, mapper, known)
    if source.train and opened.kind != "forecast":
        raise InputError(
            f"{f'sources.{name}' if name else source.path} was read as {opened.kind}, and `train` is for forecasts "
            "alone: other sources always train. Remove it; or, if these are forecasts, state `kind: forecast`."
        )
    return opened

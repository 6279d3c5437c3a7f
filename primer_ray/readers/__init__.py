"""Opening a source. Its kind is read from the content of its files, never from their names."""

from primer_ray.config import Config, Source
from primer_ray.errors import InputError
from primer_ray.readers.gauges import open_table
from primer_ray.readers.gauges.netcdf import holds_stations, open_station_netcdf
from primer_ray.readers.grids.analysis import AnalysisRecord, count_variable
from primer_ray.readers.grids.containers import gridded_files
from primer_ray.readers.grids.datasets import open_dataset
from primer_ray.readers.grids.opening import open_grid
from primer_ray.readers.grids.static import StaticMap, open_static
from primer_ray.readers.record import Record
from primer_ray.store.inputs import expand
from primer_ray.tasks import Mapper


_HOLDOUT = Config.model_fields["holdout"].default


def open_input(source: Source, name: str = "", holdout: float = _HOLDOUT, mapper: Mapper = map) -> Record | StaticMap:
    """Open a source of rain, as `open_source` does, or a static field. `name` is what the config calls it."""
    if source.kind in (None, "static"):
        first, *rest = expand(source.path)
        if (files := gridded_files(first)) and open_static(source, files[:1], name):
            files += [file for url in rest for file in gridded_files(url)]
            if static := open_static(source, files, name):
                return static
    return open_source(source, holdout, mapper)


def open_source(source: Source, holdout: float = _HOLDOUT, mapper: Mapper = map) -> Record:
    """Open a source of rain without reading its values. `holdout` is the share of a gauge analysis to test on."""
    held = {url: gridded_files(url) for url in expand(source.path)}
    files = [file for found in held.values() for file in found]
    others = [url for url, found in held.items() if not found]
    if not files and source.kind in (None, "gauges"):
        return open_table(source, others)
    if others:
        raise InputError(f"{others[0]} is not NetCDF, HDF5, GRIB or Zarr. Leave it out, or download it again.")

    count = source.count
    if source.kind in (None, "gauges") and files[0].format != "grib":
        with open_dataset(files[0]) as dataset:
            stations, count = holds_stations(dataset), count_variable(dataset, count, files[0].name)
        if stations:
            return open_station_netcdf(source, list(held))
    grid = open_grid(source, files, mapper)
    if count and source.kind in (None, "gauges"):
        return AnalysisRecord(grid, count, source.min_gauges, holdout)
    if source.kind == "gauges":
        raise InputError(
            f"{grid.name} is a grid. To use it as gauges, state `count`: the variable with each cell's "
            "number of gauges."
        )
    return grid

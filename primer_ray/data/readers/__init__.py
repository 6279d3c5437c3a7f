"""Opening a source. Its kind is read from the content of its files, never from their names."""

from primer_ray.config import Source
from primer_ray.data.inputs import expand
from primer_ray.data.readers.grids import open_grid
from primer_ray.data.readers.grids.containers import gridded_files
from primer_ray.data.readers.record import Record
from primer_ray.data.readers.tables import open_table


def open_source(source: Source) -> Record:
    urls = expand(source.path)
    files = [file for url in urls for file in gridded_files(url)]
    return open_grid(source, files) if files else open_table(source, urls)

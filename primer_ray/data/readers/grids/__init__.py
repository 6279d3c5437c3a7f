"""Grids and forecasts: files are described, their windows settled, and running totals taken apart."""

import re
from collections.abc import Iterator

import numpy as np

from primer_ray.config import Source
from primer_ray.data.intervals import HOUR, spell, usual
from primer_ray.data.readers.grids import cf, netcdf, windows
from primer_ray.data.readers.grids.accumulation import Steps, differences, in_sequence, one_for_each_lead
from primer_ray.data.readers.grids.containers import File
from primer_ray.data.readers.grids.datasets import open_dataset
from primer_ray.data.readers.grids.fields import Fields, Stack, stack
from primer_ray.data.readers.grids.record import GridRecord
from primer_ray.data.readers.grids.units import parse_unit
from primer_ray.data.regrid import ascending
from primer_ray.errors import InputError


def _described(files: list[File], source: Source) -> Iterator[Fields]:
    for file in files:
        with open_dataset(file) as dataset:
            yield netcdf.describe(
                file, dataset, cf.rain_variable(dataset, source.variable, file.name), source
            )


def open_grid(source: Source, files: list[File]) -> GridRecord:
    fields = stack(_described(files, source))
    first = fields.files[0]
    unit = parse_unit(source.units or first.units, first.file.name)
    inits = fields.gather("inits")
    if first.forecast:
        found = windows.of_forecast(fields, inits, source, unit)
    else:
        found = windows.of_series(fields, source, unit)
    steps = differences(inits, found.origins, found.ends)[0]
    steps = one_for_each_lead(steps) if first.forecast else in_sequence(steps)[0]
    lat, lon = ascending(first.lat, first.lon)[2:]
    kind = "forecast" if first.forecast else "grid"
    to_mm = unit.to_mm(found.ends - found.origins)
    return GridRecord(
        kind, first.file.name, first.variable, first.units, lat, lon, [], fields, steps, to_mm, ()
    )

"""Which fields of a source's files are its rain."""

import dataclasses
import itertools
import re
from collections.abc import Iterator

import numpy as np

from primer_ray.config import Source
from primer_ray.data.intervals import HOUR
from primer_ray.errors import InputError
from primer_ray.readers.grids import cf, geotiff, netcdf, radar
from primer_ray.readers.grids.cells import Axes, Cells
from primer_ray.readers.grids.containers import File
from primer_ray.readers.grids.coordinates import is_coordinate
from primer_ray.readers.grids.datasets import open_dataset
from primer_ray.readers.grids.fields import Fields, NoRain, Stack, identical, stack
from primer_ray.readers.grids.known import Description
from primer_ray.store.dispatch import dispatch
from primer_ray.tasks import Mapper

_BATCH = 64  # files a task: a second or two of opening them


def within_steps(leads: np.ndarray, stated: str | None) -> np.ndarray:
    """Which lead times the source's `steps` keeps."""
    if stated is None:
        return np.ones(len(leads), bool)
    match = re.fullmatch(r"(\d{1,5})(?: ?(?:-|to|\.\.) ?(\d{1,5}))? ?h?", stated.strip())
    if not match:
        raise InputError(f"`steps` is {stated!r}. Give the first and last lead time in hours, like 3-120.")
    return (leads >= int(match[1]) * HOUR) & (leads <= int(match[2] or match[1]) * HOUR)


def _describe(file: File, source: Source) -> list[Fields] | NoRain:
    if file.format == "grib":
        from primer_ray.readers.grids import grib  # loading ecCodes takes half a second

        return grib.describe(file, source.variable)
    if file.format == "tiff":
        return geotiff.describe(file, source)
    if radar.is_composite(file):
        return radar.describe(file, source)
    with open_dataset(file) as dataset:
        if members := netcdf.describe_members(file, dataset, source):
            return members
        if variable := cf.rain_variable(dataset, source.variable, file.name):
            return netcdf.describe(file, dataset, variable, source)
        return NoRain(file, tuple(name for name in map(str, dataset.data_vars) if not is_coordinate(name)))


@dataclasses.dataclass(frozen=True)
class _Batch:
    """Files for one task to describe."""

    files: list[File]
    source: Source

    @property
    def urls(self) -> set[str]:
        return {file.url for file in self.files}

    def __call__(self) -> list[list[Fields] | NoRain]:
        return [_describe(file, self.source) for file in self.files]


def _as_forecast(fields: Fields) -> Fields:
    """A run saved with valid times alone. It starts at the first, if nothing has fallen by then."""
    if not np.isnat(fields.inits).any():
        return dataclasses.replace(fields, forecast=True)
    start = fields.origins.min()
    if np.isnat(start):
        start, first = fields.stamps.min(), fields.places[[fields.stamps.argmin()]]
        depths = fields.load(first, *map(np.arange, fields.cells.shape))
        if (depths > 1e-6).any():
            raise InputError(
                f"{fields.file.name} does not say when the forecast starts, and has no dry step 0. "
                "Add a `forecast_reference_time` coordinate, or use the GRIB file."
            )
    return dataclasses.replace(fields, forecast=True, inits=np.full_like(fields.stamps, start))


def _same_axes(one: Cells, other: Cells) -> bool:
    return isinstance(one, Axes) and identical(one, other)


def _sharing(described: Description, cells: Cells | None) -> Description:
    """With these cells in place of its own, where they are the same: thousands of files then share one copy."""
    if isinstance(described, NoRain) or cells is None:
        return described
    return [dataclasses.replace(one, cells=cells) if _same_axes(one.cells, cells) else one for one in described]


def _rain(
    files: list[File], source: Source, mapper: Mapper, known: dict[File, Description], without: list[NoRain]
) -> Iterator[Fields]:
    new = [file for file in files if file not in known]
    batches = [_Batch(new[first : first + _BATCH], source) for first in range(0, len(new), _BATCH)]
    opened = itertools.chain.from_iterable(dispatch(batches, mapper if len(batches) > 1 else map))
    cells: Cells | None = None
    for file in files:
        if file not in known:
            known[file] = _sharing(next(opened), cells)
        described = known[file]
        if isinstance(described, NoRain):
            without.append(described)
            continue
        cells = cells or next((fields.cells for fields in described), None)
        yield from map(_as_forecast, described) if source.kind == "forecast" else described


def _members_before_means(described: Iterator[Fields], passed_over: list[Fields]) -> Iterator[Fields]:
    """An ensemble's mean is no member: it is read only if the files hold nothing else."""
    means, others = [], False
    for fields in described:
        if fields.is_mean:
            means.append(fields)
        else:
            others = True
            yield fields
    if others:
        passed_over += means
    else:
        yield from means


def _on_grid_of_steps(described: list[Fields], steps: str) -> list[Fields]:
    """Other leads stay if they share a grid with those wanted: a running total needs the one before it."""
    wanted = [fields for fields in described if within_steps(fields.stamps - fields.inits, steps).any()]
    if described and not wanted:
        raise InputError(f"{described[0].file.name} has no lead time within {steps} hours. Correct `steps`.")
    chosen = set(map(id, wanted))
    return [fields for fields in described if id(fields) in chosen or fields.cells.matches(wanted[0].cells)]


def catalogue(
    files: list[File], source: Source, mapper: Mapper, known: dict[File, Description]
) -> tuple[Stack, list[str]]:
    """All rain fields, and notes. A file with none is passed over: step 0 of GFS, or half of an ERA5 ZIP.

    Files that are in `known` are not opened, and the others are added to it.
    """
    without: list[NoRain] = []
    means: list[Fields] = []
    described = _members_before_means(_rain(files, source, mapper, known, without), means)
    fields = stack(_on_grid_of_steps(list(described), source.steps) if source.steps else described, source)
    if fields is None:
        names = list(dict.fromkeys(name for one in without for name in one.variables))
        wanted = f"no variable {source.variable!r}" if source.variable else "no variable that is known as rain"
        held = ", ".join(names[:20]) or "nothing"
        raise InputError(f"{files[0].name} has {wanted}; it holds {held}. State `variable`, or use another file.")
    notes = list(dict.fromkeys(note for one in fields.files for note in one.notes)) + list(fields.notes)
    if means:
        notes.append(f"An ensemble's mean, as in {means[0].file.name}, is no member and was passed over.")
    used = fields.urls
    if unused := [one.file.name for one in without if one.file.url not in used]:
        notes.append(f"{len(unused):,} file(s) hold no rain and were passed over, such as {unused[0]}.")
    if len(variables := dict.fromkeys(one.variable for one in fields.files)) > 1:
        notes.append(f"The files call their rain {' and '.join(variables)}; these were joined.")
    return fields, notes

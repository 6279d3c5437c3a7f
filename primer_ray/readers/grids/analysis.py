"""A gauge analysis, as the paper uses it: each cell with enough gauges in it stands as one station."""

import dataclasses
import hashlib
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from primer_ray.config.source import MinGauges
from primer_ray.errors import InputError
from primer_ray.readers.grids.fields import BLOCK_VALUES, Stack
from primer_ray.readers.grids.netcdf import Loader
from primer_ray.readers.grids.record import GridRecord
from primer_ray.readers.record import GaugeRecord

_GAUGES = r"(rain_?)?(gauge|gage|station|stn)s?"
_COUNT_NAMES = rf"(n|num|number|count)_?(of_)?{_GAUGES}|{_GAUGES}_?(count|cnt|num|number|numbers)|gnum|gsamp"


def count_variable(dataset: xr.Dataset, stated: str | None, place: str) -> str | None:
    """The variable with the number of gauges in each cell, if there is one."""
    fields = {str(name): variable for name, variable in dataset.data_vars.items() if variable.ndim >= 2}
    if stated and stated not in fields:
        raise InputError(f"{place} has no variable {stated!r}; it holds {', '.join(fields)}. Correct `count`.")
    obvious = (
        name
        for name, variable in fields.items()
        if re.fullmatch(_COUNT_NAMES, name.lower())
        or re.match(r"number of (rain ?)?(gauges|stations)", str(variable.attrs.get("long_name")).lower())
    )
    return stated or next(obvious, None)


def _counts(grid: GridRecord, count: str) -> Stack:
    """The same fields as the rain's, of another variable."""
    files = []
    for fields in grid.stack.files:
        if not isinstance(fields.load, Loader):
            raise InputError(f"{fields.file.name}: `count` is read from NetCDF or Zarr alone. Convert the file.")
        files.append(dataclasses.replace(fields, load=dataclasses.replace(fields.load, variable=count)))
    return dataclasses.replace(grid.stack, files=tuple(files), missing=())


class AnalysisRecord(GaugeRecord):
    """The cells of a gauge analysis, as stations.

    A value is missing at a step where its cell has fewer gauges than the cell's role needs.
    """

    def __init__(self, grid: GridRecord, count: str, needed: MinGauges, holdout: float) -> None:
        self._grid, self._counts = grid, _counts(grid, count)
        self.kind, self.variable, self.native_units = "gauges", grid.variable, grid.native_units
        self.starts, self.ends = grid.starts, grid.ends

        to_train, to_test = np.zeros((2, *grid.shape), int)
        for first, stop in self._batches(0, len(grid.starts)):
            counts = self._counts.load(grid.steps.plus[first:stop])
            to_train += (counts >= needed.train).sum(axis=0)
            to_test += (counts >= needed.test).sum(axis=0)
        self._cells = rows, columns = np.nonzero(to_train)
        if not len(rows):
            raise InputError(
                f"{grid.name}: {count} is below {needed.train} in every cell. Check `count` and `min_gauges`."
            )
        self.lat, self.lon = (np.broadcast_to(axis, grid.shape)[rows, columns] for axis in grid.centres())
        ids = np.array([f"{lat:.4f} {lon:.4f}" for lat, lon in zip(self.lat, self.lon, strict=True)])

        # A cell that seldom has enough gauges would be lost to training and add little to the test.
        eligible = np.flatnonzero(2 * to_test[self._cells] >= to_train[self._cells])
        lots = np.argsort([hashlib.sha256(name.encode()).hexdigest() for name in ids[eligible]])
        held = min(max(round(holdout * len(eligible)), holdout > 0), len(ids) - 1)
        test = np.isin(np.arange(len(ids)), eligible[lots[:held]])
        self._needed = needed
        roles = np.where(test, "test", "assimilate")
        self.stations = pd.DataFrame({"station": ids, "lat": self.lat, "lon": self.lon, "role": roles})
        self.notes = [
            *grid.notes,
            f"A gauge analysis: the {len(ids):,} cells where {count} reaches {needed.train} are stations. "
            f"Of the {len(eligible):,} where it is usually {needed.test} or more, {test.sum():,} are kept "
            "for testing.",
        ]

    def _batches(self, first: int, stop: int) -> Iterator[tuple[int, int]]:
        size = max(1, BLOCK_VALUES // self._grid.n_sites)
        return ((low, min(low + size, stop)) for low in range(first, stop, size))

    def read(self, first: int, stop: int) -> np.ndarray:
        rows, columns = self._cells
        needed = np.where(self.stations["role"] == "test", self._needed.test, self._needed.train)
        parts = [np.empty((0, len(self.lat)), np.float32)]
        for low, high in self._batches(first, min(stop, len(self.starts))):
            counts = self._counts.load(self._grid.steps.plus[low:high])[:, rows, columns]
            rain = self._grid.read(low, high)[:, rows, columns]
            parts.append(np.where(counts >= needed, rain, np.float32(np.nan)))
        return np.concatenate(parts)

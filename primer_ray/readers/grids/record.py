"""A grid or a forecast, opened."""

import dataclasses
from collections import Counter
from dataclasses import dataclass
from typing import Literal

import numpy as np

from primer_ray.data.intervals import HOUR
from primer_ray.readers.grids.accumulation import NOTHING, Steps
from primer_ray.readers.grids.fields import Stack
from primer_ray.readers.record import Record

# Packing and interpolation leave small negative amounts. From here down it is a code for no value.
_NEGATIVE_CODE = -1.0
# NetCDF's default fill is 1e37, and files need not declare it.
_UNDECLARED_FILL = 1e15


def _most_possible(lengths: np.ndarray) -> np.ndarray:
    """In mm: Jennings's (1950) envelope of the world's greatest point rainfalls, doubled."""
    return 2 * 422 * (lengths / HOUR) ** 0.475


@dataclass
class GridRecord(Record):
    """Attributes:
    to_mm: For each field of the stack, what turns it into the amount over its window.
    missing: Codes for no value, in the file's units.
    """

    kind: Literal["grid", "forecast", "gauges"]
    name: str
    variable: str
    native_units: str
    lat: np.ndarray
    lon: np.ndarray
    notes: list[str]
    stack: Stack
    steps: Steps
    to_mm: np.ndarray
    missing: tuple[float, ...]

    def __post_init__(self) -> None:
        self.inits, self.starts, self.ends = self.steps.inits, self.steps.starts, self.steps.ends

    def crop(self, rows: np.ndarray, columns: np.ndarray) -> "GridRecord":
        stack = dataclasses.replace(self.stack, rows=self.stack.rows[rows], columns=self.stack.columns[columns])
        return dataclasses.replace(self, lat=self.lat[rows], lon=self.lon[columns], stack=stack)

    def select(self, which: np.ndarray | slice) -> "GridRecord":
        """Some steps, with only the files that they need."""
        steps = self.steps[which]
        needed = np.union1d(steps.plus, steps.minus[steps.minus != NOTHING])
        plus, minus = np.searchsorted(needed, steps.plus), np.searchsorted(needed, steps.minus)
        steps = dataclasses.replace(steps, plus=plus, minus=np.where(steps.minus == NOTHING, NOTHING, minus))
        return dataclasses.replace(self, stack=self.stack.only(needed), steps=steps, to_mm=self.to_mm[needed])

    def read(self, first: int, stop: int) -> np.ndarray:
        return self.screened(first, stop)[0]

    def screened(self, first: int, stop: int) -> tuple[np.ndarray, Counter[str]]:
        """As `read`, with counts of values: `wet`, and dropped as `negative`, `fallen` or `impossible`."""
        part = self.select(slice(first, stop))
        totals = part.stack.load(np.arange(len(part.to_mm)))
        totals[np.isin(totals, np.array(self.missing, np.float32)) | (np.abs(totals) > _UNDECLARED_FILL)] = np.nan
        coded = totals <= _NEGATIVE_CODE
        totals *= part.to_mm[:, None, None].astype(np.float32)
        coded |= totals <= _NEGATIVE_CODE
        totals[coded] = np.nan

        amounts, running = totals[part.steps.plus], part.steps.minus != NOTHING
        amounts[running] -= totals[part.steps.minus[running]]
        fallen = amounts <= _NEGATIVE_CODE
        impossible = amounts > _most_possible(part.steps.lengths)[:, None, None]
        counts = Counter(
            wet=int((amounts > 0).sum()),
            negative=int(coded[part.steps.plus].sum()),
            fallen=int(fallen.sum()),
            impossible=int(impossible.sum()),
        )
        amounts[impossible | fallen] = np.nan
        return np.maximum(amounts, 0, out=amounts), counts

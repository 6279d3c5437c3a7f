"""A grid or a forecast, opened."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from primer_ray.data.limits import RECORD_MARGIN, world_record
from primer_ray.data.mesh import Mesh
from primer_ray.readers.grids.accumulation import NOTHING, Steps
from primer_ray.readers.grids.fields import BLOCK_VALUES, NEGATIVE_CODE, Stack
from primer_ray.readers.losses import Loss
from primer_ray.readers.record import Record

_AT_ONCE = np.timedelta64(0, "s")


@dataclass
class GridRecord(Record):
    """A gridded series or a forecast, whose values are read on demand. An ensemble reads as its members' mean.

    On a projected, rotated or curvilinear grid, `read` gives the file's own rows and columns, which `centres` places.
    `lat` and `lon` are then the axes of even cells that span it, from which a domain can be worked out.

    Attributes:
        name: The first file, for a message.
        to_mm: For each field of the stack, what turns it into the amount over its window.
        overlapping: The steps that were left out because they overlap the others.
        train: It is a forecast whose past runs train the model.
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
    named_as_rain: bool = True
    losses: Sequence[Loss] = ()
    overlapping: Steps | None = None
    train: bool = False

    def __post_init__(self) -> None:
        self.inits, self.starts, self.ends = self.steps.inits, self.steps.starts, self.steps.ends

    @property
    def mesh(self) -> Mesh | None:
        """The file's grid, if its rows do not follow parallels."""
        cells = self.stack.files[0].cells
        return cells if isinstance(cells, Mesh) else None

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns that `read` gives."""
        return len(self.stack.rows), len(self.stack.columns)

    @property
    def n_sites(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def n_members(self) -> int:
        """The most that any run has."""
        return self.stack.owners.shape[1]

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The latitudes and longitudes of the cells that `read` gives; they broadcast to (row, column)."""
        if self.mesh:
            return self.mesh.centres(self.stack.rows, self.stack.columns)
        return self.lat[:, None], self.lon[None]

    def crop(self, rows: np.ndarray, columns: np.ndarray) -> "GridRecord":
        """Some of the rows and columns."""
        stack = dataclasses.replace(self.stack, rows=self.stack.rows[rows], columns=self.stack.columns[columns])
        if self.mesh:
            return dataclasses.replace(self, stack=stack)
        return dataclasses.replace(self, lat=self.lat[rows], lon=self.lon[columns], stack=stack)

    def select(self, which: np.ndarray | slice) -> "GridRecord":
        """Some steps, with only the files that they need."""
        steps = self.steps[which]
        needed = np.union1d(steps.plus, steps.minus[steps.minus != NOTHING])
        plus, minus = np.searchsorted(needed, steps.plus), np.searchsorted(needed, steps.minus)
        steps = dataclasses.replace(steps, plus=plus, minus=np.where(steps.minus == NOTHING, NOTHING, minus))
        stack = self.stack.only(needed)
        return dataclasses.replace(self, stack=stack, steps=steps, to_mm=self.to_mm[needed], overlapping=None)

    def in_turn(self, members: slice, later: np.timedelta64 = _AT_ONCE) -> "GridRecord":
        """Some members as one series: all the steps of one, and then those of the next, moved `later` in time."""
        steps, turns = self.steps, np.arange(len(range(self.n_members)[members]))[:, None]
        inits, starts, ends = ((moments + later * turns).ravel() for moments in (steps.inits, steps.starts, steps.ends))
        plus, minus = (
            np.where(fields == NOTHING, NOTHING, fields + len(self.to_mm) * turns).ravel()
            for fields in (steps.plus, steps.minus)
        )
        steps, to_mm = Steps(inits, starts, ends, plus, minus), np.tile(self.to_mm, len(turns))
        return dataclasses.replace(self, stack=self.stack.in_turn(members), steps=steps, to_mm=to_mm)

    def totals(self, steps: Steps) -> Iterator[float]:
        """The rain in any steps of the record's files, summed over all cells, a block of steps at a time."""
        record, size = dataclasses.replace(self, steps=steps), max(1, BLOCK_VALUES // self.n_sites)
        for first in range(0, len(steps), size):
            yield float(np.nansum(record.read(first, first + size), dtype=float))

    def read(self, first: int, stop: int) -> np.ndarray:
        return self.screened(first, stop)[0]

    def screened(self, first: int, stop: int) -> tuple[np.ndarray, Counter[str]]:
        """As `read`, with counts of values: `wet`, and dropped as `negative`, `fallen` or `impossible`.

        `impossible_mm` is the sum of the last.
        """
        part = self.select(slice(first, stop))
        return part._mean_of_members() if self.n_members > 1 else part._amounts()

    def _mean_of_members(self) -> tuple[np.ndarray, Counter[str]]:
        """Each member is differenced and checked alone, a few at a time."""
        shape = len(self.steps), *self.shape
        total, known, counts = np.zeros(shape), np.zeros(shape, np.int32), Counter[str]()
        group = max(1, BLOCK_VALUES // max(1, total.size))
        for first in range(0, self.n_members, group):
            values, seen = self.in_turn(slice(first, first + group))._amounts()
            values = values.reshape(min(group, self.n_members - first), *shape)
            total += np.nansum(values, axis=0)
            known += np.isfinite(values).sum(axis=0)
            counts += seen
        return np.where(known, total / np.maximum(known, 1), np.nan).astype(np.float32), counts

    def _amounts(self) -> tuple[np.ndarray, Counter[str]]:
        totals = self.stack.load(np.arange(len(self.to_mm)))
        coded = totals <= NEGATIVE_CODE
        totals *= self.to_mm[:, None, None].astype(np.float32)
        coded |= totals <= NEGATIVE_CODE
        totals[coded] = np.nan

        amounts, running = totals[self.steps.plus], self.steps.minus != NOTHING
        amounts[running] -= totals[self.steps.minus[running]]
        fallen = amounts <= NEGATIVE_CODE
        impossible = amounts > RECORD_MARGIN * world_record(self.steps.lengths)[:, None, None]
        counts = Counter(
            wet=int((amounts > 0).sum()),
            negative=int(coded[self.steps.plus].sum()),
            fallen=int(fallen.sum()),
            impossible=int(impossible.sum()),
            impossible_mm=round(amounts[impossible].sum(dtype=float)),
        )
        amounts[impossible | fallen] = np.nan
        return np.maximum(amounts, 0, out=amounts), counts

"""The rain fields of gridded files: described first, and read only when asked for."""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from primer_ray.config import Source
from primer_ray.config.section import duration, first_instant
from primer_ray.data.intervals import HOUR
from primer_ray.errors import InputError
from primer_ray.readers.grids.cells import Axes, Cells
from primer_ray.readers.grids.containers import File

MAX_FIELD_CELLS = 50_000_000  # twice the largest radar mosaic
MAX_FIELDS = 5_000_000
# Values read at a time. Regridding holds several float64 copies, so this is about 100 MB.
BLOCK_VALUES = 2_000_000
NOT_A_TIME = np.datetime64("NaT", "s")
# Packing and interpolation leave small negative amounts. From here down it is a code for no value.
NEGATIVE_CODE = -1.0
# NetCDF's default fill is 1e37, and files need not declare it.
UNDECLARED_FILL = 1e15


@dataclass(frozen=True)
class Fields:
    """The fields of one file, with times as the file gives them: NaT where it gives none.

    Attributes:
        cells: Where the rows and columns lie, in the file's order.
        stamps: The time that each field is filed under; the valid time of a forecast.
        origins, ends: The window that each was summed over. Those of running totals share an origin.
        inits: The start of the model run that each came from.
        places: Where each lies in the file.
        load: From (places, rows, columns) to (field, row, column), in the file's units.
        stamp: Where in its window a stamp lies, if the file says so in words.
        maker: Whose conventions fill in what the file leaves unsaid.
        named_length: The time that a value covers by the variable's name, such as `precipitation_24hr`.
        member: The ensemble member that they belong to.
    """

    file: File
    variable: str
    units: str
    cells: Cells
    stamps: np.ndarray
    origins: np.ndarray
    ends: np.ndarray
    inits: np.ndarray
    places: np.ndarray
    load: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    forecast: bool = False
    stamp: str | None = None
    maker: Literal["ecmwf", "ncep", "imerg", "radar"] | None = None
    named_length: np.timedelta64 | None = None
    member: int = 0
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class NoRain:
    """A file that holds other variables alone."""

    file: File
    variables: tuple[str, ...]


def unknown_times(count: int) -> dict[str, np.ndarray]:
    """The `origins`, `ends` and `inits` of fields that have only a stamp."""
    return dict.fromkeys(("origins", "ends", "inits"), np.full(count, NOT_A_TIME))


def stamps_from_start(source: Source, count: int, place: str) -> np.ndarray:
    """The starts of steps that a file gives no times for, from the source's `start` and `interval`."""
    assert source.start is not None
    first = np.datetime64(first_instant(source.start), "s")
    if not source.interval:
        raise InputError(f"{place} has no times, so `start` needs `interval` too, such as 1h or 1d.")
    if source.interval == "month":
        return (first.astype("datetime64[M]") + np.arange(count)).astype("datetime64[s]")
    return first + np.timedelta64(duration(source.interval), "s") * np.arange(count)


def check_size(name: str, cells: int, fields: int = 1) -> None:
    """Refuse a file that is empty, or too large to be read, before any memory is spent on it."""
    if cells > MAX_FIELD_CELLS or fields > MAX_FIELDS:
        raise InputError(
            f"{name} has {fields:,} steps of {cells:,} cells, over the limit of {MAX_FIELDS:,} steps or "
            f"{MAX_FIELD_CELLS:,} cells. Cut it to your region and period."
        )
    if not cells or not fields:
        raise InputError(f"{name} has no cells or no time steps. Download it again.")


def missing_codes(source: Source, place: str) -> tuple[float, ...]:
    """The source's codes for no value, which for a grid must be numbers."""
    try:
        return tuple(map(float, source.missing))
    except ValueError as error:
        raise InputError(f"{place} holds numbers, and `missing` is {source.missing}. List numbers alone.") from error


@dataclass(frozen=True)
class Stack:
    """The fields of many files on one grid, numbered in one run. The members of an ensemble count as one field.

    Attributes:
        owners, places: (field, member), the file of each and where it lies there. The owner of an absent member is -1.
        positions: Where each field's first member comes among all the fields of `files`.
        rows, columns: The cells to read, counted in the order in which the grid is read.
        missing: Codes for no value, in the files' units.
    """

    files: tuple[Fields, ...]
    owners: np.ndarray
    places: np.ndarray
    positions: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    missing: tuple[float, ...] = ()

    @property
    def urls(self) -> set[str]:
        return {fields.file.url for fields in self.files}

    def gather(self, attribute: str) -> np.ndarray:
        """One of the times of `Fields`, for every field of a whole stack."""
        return np.concatenate([getattr(fields, attribute) for fields in self.files])[self.positions]

    def load(self, numbers: np.ndarray) -> np.ndarray:
        """(field, row, column), in the files' units. That of an ensemble is the mean of its members."""
        owners, places = self.owners[numbers], self.places[numbers]
        if owners.shape[1] == 1:
            return self._load(owners[:, 0], places[:, 0])
        total = np.zeros((len(numbers), len(self.rows), len(self.columns)))
        for member, present in enumerate(owners.T >= 0):
            values = self._load(owners[present, member], places[present, member])
            total[present] += np.where(values <= NEGATIVE_CODE, np.nan, values)
        return (total / (owners >= 0).sum(axis=1)[:, None, None]).astype(np.float32)

    def _load(self, owners: np.ndarray, places: np.ndarray) -> np.ndarray:
        values = np.empty((len(owners), len(self.rows), len(self.columns)), np.float32)
        for owner in np.unique(owners):
            fields, here = self.files[owner], owners == owner
            rows, columns = fields.cells.order()
            values[here] = fields.load(places[here], rows[self.rows], columns[self.columns])
        values[np.isin(values, np.array(self.missing, np.float32)) | (np.abs(values) > UNDECLARED_FILL)] = np.nan
        return values

    def only(self, numbers: np.ndarray) -> "Stack":
        """These fields, renumbered, without the times of the rest: small enough to send with each task."""
        owners = self.owners[numbers]
        used = np.unique(owners[owners >= 0])
        unneeded = dict.fromkeys(("stamps", "origins", "ends", "inits", "places"), np.empty(0))
        files = tuple(dataclasses.replace(self.files[owner], **unneeded) for owner in used)  # type: ignore[arg-type]
        owners = np.where(owners >= 0, np.searchsorted(used, owners), -1)
        return dataclasses.replace(self, files=files, owners=owners, places=self.places[numbers], positions=np.empty(0))


def _by_member(files: list[Fields]) -> np.ndarray:
    """(field, member): positions among all the files' fields, with those of one time side by side; -1 if absent."""
    members = np.concatenate([np.full(len(fields.places), fields.member) for fields in files])
    if len(set(members)) == 1:
        return np.arange(len(members))[:, None]
    if not files[0].forecast or len({fields.units for fields in files}) > 1:
        raise InputError(
            f"{files[0].file.name} comes with {len(set(members))} ensemble members, which are read only for a "
            "forecast in one unit. Save one of them, or their mean, as a file of its own."
        )
    times = {key: np.concatenate([getattr(one, key) for one in files]) for key in ("inits", "stamps", "origins")}
    keys = np.array([*times.values()]).astype(np.int64).T
    table = np.full((len(np.unique(keys, axis=0)), len(set(members))), -1)
    rows, columns = np.unique(keys, axis=0, return_inverse=True)[1], np.unique(members, return_inverse=True)[1]
    table[rows.ravel()[::-1], columns[::-1]] = np.arange(len(members))[::-1]  # of two alike, the first
    inits = times["inits"][table.max(axis=1)]
    for init in np.unique(inits):
        present = table[inits == init] >= 0
        if (present != present[0]).any():  # the means of different members cannot be differenced
            raise InputError(
                f"{files[0].file.name}: the members of the run of {init} do not all have the same lead times. "
                "Download those that are absent, or leave out the incomplete members."
            )
    return np.take_along_axis(table, np.argsort(table < 0, axis=1, kind="stable"), axis=1)


def _other_grid(fields: Fields, earlier: list[Fields]) -> InputError:
    first = earlier[0]
    if fields.forecast and fields.inits[0] == first.inits[0]:
        leads = np.concatenate([one.stamps - one.inits for one in earlier]) // HOUR
        return InputError(
            f"{fields.file.name}: the grid changes after a lead of {leads.max()} hours. "
            f"State `steps: {leads.min()}-{leads.max()}` to keep the leads on the first grid."
        )
    if fields.file == first.file:
        return InputError(f"{first.file.name} holds rain on two grids. Save each as a file of its own.")
    return InputError(f"{fields.file.name} is on another grid than {first.file.name}. Make each a source of its own.")


def _identical(one: Cells, other: Cells) -> bool:
    if isinstance(one, Axes) and isinstance(other, Axes):
        return np.array_equal(one.lat, other.lat) and np.array_equal(one.lon, other.lon)
    return one.matches(other)


def stack(described: Iterable[Fields], source: Source) -> Stack | None:
    """Join files that share a grid; None if there are none."""
    files: list[Fields] = []
    for fields in described:
        first = files[0] if files else fields
        if _identical(fields.cells, first.cells):
            fields = dataclasses.replace(fields, cells=first.cells)  # thousands share one copy
        elif not fields.cells.matches(first.cells):
            raise _other_grid(fields, files)
        if fields.forecast != first.forecast:
            raise InputError(
                f"Only one of {first.file.name} and {fields.file.name} is a forecast. Make each a source of its own."
            )
        files.append(fields)
    if not files:
        return None
    rows, columns = (np.arange(len(order)) for order in files[0].cells.order())
    owners = np.repeat(np.arange(len(files)), [len(fields.places) for fields in files])
    places, table = np.concatenate([fields.places for fields in files]), _by_member(files)
    missing = missing_codes(source, files[0].file.name)
    return Stack(
        tuple(files), np.where(table < 0, -1, owners[table]), places[table], table[:, 0], rows, columns, missing
    )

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
from primer_ray.readers.grids.members import ABSENT, UNLABELLED, side_by_side

MAX_FIELD_CELLS = 50_000_000  # twice the largest radar mosaic
MAX_FIELDS = 5_000_000
# Values read at a time. Regridding holds several float64 copies, so this is about 100 MB.
BLOCK_VALUES = 2_000_000
NOT_A_TIME = np.datetime64("NaT", "s")
# Packing and interpolation leave small negative amounts. From here down it is a code for no value.
NEGATIVE_CODE = -1.0
# NetCDF's default fill is 1e37, and files need not declare it.
UNDECLARED_FILL = 1e15
TWINS_COMPARED = 8  # of the fields that come twice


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
        members: The label of the ensemble member that each belongs to, if the file has such.
        is_mean: They are the mean of an ensemble, which is read only where its members are not given.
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
    members: np.ndarray | None = None
    is_mean: bool = False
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
        owners, places: (field, member), the file of each and where it lies there. An owner may be ABSENT.
        positions: Where one member of each field comes among all the fields of `files`.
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
    notes: tuple[str, ...] = ()

    @property
    def urls(self) -> set[str]:
        return {fields.file.url for fields in self.files}

    def gather(self, attribute: str) -> np.ndarray:
        """One of the times of `Fields`, for every field of a whole stack."""
        return np.concatenate([getattr(fields, attribute) for fields in self.files])[self.positions]

    def in_turn(self, members: slice = slice(None)) -> "Stack":
        """Some members as fields of their own: all the fields of one, and then all those of the next."""
        owners, places = (table[:, members].T.reshape(-1, 1) for table in (self.owners, self.places))
        return dataclasses.replace(self, owners=owners, places=places, positions=np.empty(0))

    def load(self, numbers: np.ndarray) -> np.ndarray:
        """(field, row, column), in the files' units. Of an ensemble, the first member: `in_turn` gives the others."""
        owners, places = self.owners[numbers, 0], self.places[numbers, 0]
        values = np.full((len(owners), len(self.rows), len(self.columns)), np.nan, np.float32)
        for owner in np.unique(owners[owners != ABSENT]):
            fields, here = self.files[owner], owners == owner
            rows, columns = fields.cells.order()
            values[here] = fields.load(places[here], rows[self.rows], columns[self.columns])
        values[np.isin(values, np.array(self.missing, np.float32)) | (np.abs(values) > UNDECLARED_FILL)] = np.nan
        return values

    def only(self, numbers: np.ndarray) -> "Stack":
        """These fields, renumbered, without the times of the rest: small enough to send with each task."""
        owners = self.owners[numbers]
        used = np.unique(owners[owners != ABSENT])
        unneeded = dict.fromkeys(("stamps", "origins", "ends", "inits", "places", "members"), np.empty(0))
        files = tuple(dataclasses.replace(self.files[owner], **unneeded) for owner in used)  # type: ignore[arg-type]
        owners = np.where(owners != ABSENT, np.searchsorted(used, owners), ABSENT)
        return dataclasses.replace(self, files=files, owners=owners, places=self.places[numbers], positions=np.empty(0))


def _check_repeated_members(fields: Stack, twins: np.ndarray, labels: np.ndarray) -> tuple[str, ...]:
    """A member that comes twice with other values means two products under one glob. Returns a note if all agree."""
    # One pair of each member first: a deterministic run beside an ensemble collides with the control alone.
    sample = np.r_[
        np.unique(labels[twins[:, 0]], return_index=True)[1], : len(twins) : len(twins) // TWINS_COMPARED + 1
    ]
    for pair in twins[np.unique(sample)]:
        one, other = np.nan_to_num(fields.load(pair))
        if np.abs(one - other).max() > 0.01 * np.abs(one).max():  # more than packing explains
            names = dict.fromkeys(fields.files[owner].file.name for owner in fields.owners[pair, 0])
            raise InputError(
                f"{' and '.join(names)}: member {labels[pair[0]]} comes twice at {fields.gather('stamps')[pair[0]]}, "
                "with different values. Make each model a source of its own: a deterministic run is not a member."
            )
    return (f"{len(twins):,} field(s) of members come twice; the first of each was used.",) if len(twins) else ()


def _by_member(fields: Stack) -> Stack:
    """The same fields, with the members of each time side by side."""
    first = fields.files[0]
    labels = np.concatenate(
        [np.full(len(one.places), UNLABELLED) if one.members is None else one.members for one in fields.files]
    )
    if (count := len(np.unique(labels))) == 1:
        return fields
    if not first.forecast:
        raise InputError(
            f"{first.file.name} comes with {count} ensemble members, which are read only for a forecast. "
            "Save one of them, or their mean, as a file of its own."
        )
    inits, stamps, origins = map(fields.gather, ("inits", "stamps", "origins"))
    table, twins = side_by_side(labels, inits, stamps, origins, first.file.name)
    positions = table.max(axis=1)
    units = np.unique([one.units for one in fields.files], return_inverse=True)[1][fields.owners[:, 0]]
    if ((units[table] != units[positions, None]) & (table != ABSENT)).any():
        named = " and ".join(sorted({one.units for one in fields.files}))
        raise InputError(f"{first.file.name}: the members of one run come in {named}. Convert them to one unit.")
    return dataclasses.replace(
        fields,
        owners=np.where(table == ABSENT, ABSENT, fields.owners[table, 0]),
        places=fields.places[table, 0],
        positions=positions,
        notes=_check_repeated_members(fields, twins, labels),
    )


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


def identical(one: Cells, other: Cells) -> bool:
    if isinstance(one, Axes) and isinstance(other, Axes):
        return np.array_equal(one.lat, other.lat) and np.array_equal(one.lon, other.lon)
    return one.matches(other)


def stack(described: Iterable[Fields], source: Source) -> Stack | None:
    """Join files that share a grid; None if there are none."""
    files: list[Fields] = []
    for fields in described:
        first = files[0] if files else fields
        if identical(fields.cells, first.cells):
            fields = dataclasses.replace(fields, cells=first.cells)  # thousands share one copy
        elif not fields.cells.matches(first.cells):
            raise _other_grid(fields, files)
        if fields.forecast != first.forecast:
            raise InputError(
                f"Only one of {first.file.name} and {fields.file.name} is a forecast. Make each a source of its own; "
                "or, if the other is its step 0, state `kind: forecast`."
            )
        files.append(fields)
    if not files:
        return None
    rows, columns = (np.arange(len(order)) for order in files[0].cells.order())
    owners = np.repeat(np.arange(len(files)), [len(fields.places) for fields in files])
    places = np.concatenate([fields.places for fields in files])
    missing = missing_codes(source, files[0].file.name)
    positions = np.arange(len(places))
    return _by_member(Stack(tuple(files), owners[:, None], places[:, None], positions, rows, columns, missing))

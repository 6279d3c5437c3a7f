"""The rain fields of gridded files: described first, and read only when asked for."""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from primer_ray.config import Source
from primer_ray.data.intervals import HOUR
from primer_ray.data.regrid import ascending
from primer_ray.errors import InputError
from primer_ray.readers.grids.containers import File

MAX_FIELD_CELLS = 50_000_000  # twice the largest radar mosaic
MAX_FIELDS = 5_000_000
# Values read at a time. Regridding holds several float64 copies, so this is about 100 MB.
BLOCK_VALUES = 2_000_000
NOT_A_TIME = np.datetime64("NaT", "s")


@dataclass(frozen=True)
class Fields:
    """The fields of one file, with times as the file gives them: NaT where it gives none.

    Attributes:
        lat, lon: The axes, in the file's order.
        stamps: The time that each field is filed under; the valid time of a forecast.
        origins, ends: The window that each was summed over. Those of running totals share an origin.
        inits: The start of the model run that each came from.
        places: Where each lies in the file.
        load: From (places, rows, columns) to (field, row, column), in the file's units.
        stamp: Where in its window a stamp lies, if the file says so in words.
        maker: Whose conventions fill in what the file leaves unsaid.
    """

    file: File
    variable: str
    units: str
    lat: np.ndarray
    lon: np.ndarray
    stamps: np.ndarray
    origins: np.ndarray
    ends: np.ndarray
    inits: np.ndarray
    places: np.ndarray
    load: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    forecast: bool = False
    stamp: str | None = None
    maker: Literal["ecmwf", "ncep", "imerg"] | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class NoRain:
    """A file that holds other variables alone."""

    file: File
    variables: tuple[str, ...]


def check_size(name: str, cells: int, fields: int = 1) -> None:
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


def same_cells(one: Any, other: Any) -> bool:
    axes = zip(ascending(one.lat, one.lon)[2:], ascending(other.lat, other.lon)[2:], strict=True)
    return all(a.shape == b.shape and np.allclose(a, b, rtol=0, atol=1.5e-3) for a, b in axes)


@dataclass(frozen=True)
class Stack:
    """The fields of many files on one grid, numbered in one run.

    Attributes:
        owners, places: The file of each field, and where it lies there.
        rows, columns: The cells to read, counted along the ascending axes.
    """

    files: tuple[Fields, ...]
    owners: np.ndarray
    places: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    @property
    def urls(self) -> set[str]:
        return {fields.file.url for fields in self.files}

    def gather(self, attribute: str) -> np.ndarray:
        """One of the times of `Fields`, for every field of a whole stack."""
        return np.concatenate([getattr(fields, attribute) for fields in self.files])

    def load(self, numbers: np.ndarray) -> np.ndarray:
        """(field, lat, lon), in the files' units."""
        values = np.empty((len(numbers), len(self.rows), len(self.columns)), np.float32)
        for owner in np.unique(self.owners[numbers]):
            fields, here = self.files[owner], self.owners[numbers] == owner
            rows, columns = ascending(fields.lat, fields.lon)[:2]
            values[here] = fields.load(self.places[numbers[here]], rows[self.rows], columns[self.columns])
        return values

    def only(self, numbers: np.ndarray) -> "Stack":
        """These fields, renumbered, without the times of the rest: small enough to send with each task."""
        used, owners = np.unique(self.owners[numbers], return_inverse=True)
        unneeded = dict.fromkeys(("stamps", "origins", "ends", "inits", "places"), np.empty(0))
        files = tuple(dataclasses.replace(self.files[owner], **unneeded) for owner in used)  # type: ignore[arg-type]
        return Stack(files, owners, self.places[numbers], self.rows, self.columns)


def stack(described: Iterable[Fields]) -> Stack | None:
    """Join files that share a grid; None if there are none."""
    files: list[Fields] = []
    for fields in described:
        first = files[0] if files else fields
        if np.array_equal(fields.lat, first.lat) and np.array_equal(fields.lon, first.lon):
            fields = dataclasses.replace(fields, lat=first.lat, lon=first.lon)  # thousands share one copy
        elif not same_cells(fields, first):
            if fields.forecast and fields.inits[0] == first.inits[0]:
                leads = np.concatenate([one.stamps - one.inits for one in files]) // HOUR
                raise InputError(
                    f"{fields.file.name}: the grid changes after a lead of {leads.max()} hours. "
                    f"State `steps: {leads.min()}-{leads.max()}` to keep the leads on the first grid."
                )
            raise InputError(
                f"{fields.file.name} is on another grid than {first.file.name}. Make each a source of its own."
            )
        if fields.forecast != first.forecast:
            raise InputError(
                f"Only one of {first.file.name} and {fields.file.name} is a forecast. Make each a source of its own."
            )
        files.append(fields)
    if not files:
        return None
    rows, columns = ascending(files[0].lat, files[0].lon)[:2]
    owners = np.repeat(np.arange(len(files)), [len(fields.places) for fields in files])
    places = np.concatenate([fields.places for fields in files])
    return Stack(tuple(files), owners, places, np.arange(len(rows)), np.arange(len(columns)))

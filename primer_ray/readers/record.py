"""What every reader returns: rain in mm per interval of the file, at UTC times, read on demand."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
import pandas as pd

from primer_ray.readers.losses import Loss


class Record(ABC):
    """One source, opened.

    Attributes:
        starts, ends: UTC bounds of each step, datetime64[s], ascending. Valid times for a forecast.
        lat, lon: The axes of a grid, ascending; or one value for each station, NaN where none is known.
        notes: What was assumed, converted or dropped, in plain sentences.
        losses: The readings that were dropped while opening it.
        named_as_rain: The file or the user calls the values rain. If not, the values must show it.
        units_assumed: Nobody gave units, and mm was taken.
    """

    kind: Literal["grid", "forecast", "gauges", "static"]
    variable: str
    native_units: str
    starts: np.ndarray
    ends: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    notes: list[str]
    losses: Sequence[Loss] = ()
    named_as_rain = True
    units_assumed = False

    @abstractmethod
    def read(self, first: int, stop: int) -> np.ndarray:
        """Steps `first` to `stop`, as (step, lat, lon) or (step, station). Missing is NaN."""


class GaugeRecord(Record):
    """A record of rain at stations.

    Attributes:
        stations: `station` (text), `lat`, `lon`, `role` (blank if not stated) and, where the files can give it,
            `elevation` (metres, NaN if not stated), in the order of `read`.
    """

    stations: pd.DataFrame

    def with_roles(self, roles: np.ndarray) -> Self:
        """The same record, with these roles for its stations."""
        other = copy.copy(self)
        other.stations = self.stations.assign(role=roles)
        return other

"""The most rain that can fall, and the checks of amounts against it.

The envelope is that of Jennings (1950), World's greatest observed point rainfalls, Monthly Weather Review 78, 4-5.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from primer_ray.data.intervals import HOUR, spell
from primer_ray.data.manifest import Finding, some_of
from primer_ray.errors import InputError

# Records get broken, and a real extreme is the most valuable reading there is.
RECORD_MARGIN = 2
# Arithmetic and packing leave amounts this far below zero.
_ROUNDING_MM = 0.01


def world_record(length: np.ndarray) -> np.ndarray:
    """Jennings' envelope of the greatest point rainfalls, in mm: 422 in an hour, 1,909 in a day."""
    return 422 * (length / HOUR) ** 0.475


def checked_rain(values: ArrayLike, length: np.timedelta64, name: str) -> np.ndarray:
    """A caller's amounts over this length of time. Refuses any that can only be a missing code or a wrong unit."""
    try:
        rain = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: the values are not numbers ({error}).") from error
    if (wrong := (rain < -_ROUNDING_MM) | (rain > RECORD_MARGIN * world_record(np.asarray(length)))).any():
        raise InputError(
            f"{name}: {rain[wrong][0]:g} is no amount of rain in mm per {spell(length)}. "
            "Give missing values as NaN, or as null in JSON."
        )
    return rain.clip(min=0).astype(np.float32)


@dataclass
class Limits:
    """Blanks readings below zero or far above the world record, and counts them for each station.

    Attributes:
        negative: The readings below zero, which are dropped.
        impossible: Those over twice the world record, which are dropped.
        extreme: Those between once and twice the record, which are kept.
        impossible_mm: The sum of the impossible readings of all stations.
    """

    negative: np.ndarray
    impossible: np.ndarray
    extreme: np.ndarray
    impossible_mm: float = 0.0

    @classmethod
    def of(cls, n_stations: int) -> "Limits":
        """With nothing counted yet."""
        negative, impossible, extreme = np.zeros((3, n_stations), int)
        return cls(negative, impossible, extreme)

    def screen(self, values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Readings (step, station) over these lengths of time, without those that cannot be."""
        record = world_record(lengths)[:, None]
        negative, impossible = values < 0, values > RECORD_MARGIN * record
        self.negative += negative.sum(axis=0)
        self.impossible += impossible.sum(axis=0)
        self.impossible_mm += float(values[impossible].sum(dtype=float))
        self.extreme += ((values > record) & ~impossible).sum(axis=0)
        return np.where(negative | impossible, np.float32(np.nan), values)

    def findings(self, name: str, ids: np.ndarray) -> list[Finding]:
        """What has been counted so far, for the source `name` whose stations have these ids."""
        remedy = "If they are a code for no reading, add it to `missing`."
        checks = (
            ("negative values", self.negative, True, "Dropped negative readings at {}. " + remedy),
            (
                "impossible values",
                self.impossible,
                True,
                "Dropped readings over twice the world record at {}.",
            ),
            ("extreme values", self.extreme, False, "Kept readings over the world record at {}. " + remedy),
        )
        return [
            Finding(
                source=name,
                check=check,
                message=message.format(some_of(ids[counts > 0])),
                dropped=int(counts.sum()) if dropped else 0,
            )
            for check, counts, dropped, message in checks
            if counts.any()
        ]

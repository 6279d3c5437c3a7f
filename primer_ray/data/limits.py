"""The most rain that can fall, and the check of a caller's amounts against it."""

import numpy as np
from numpy.typing import ArrayLike

from primer_ray.data.intervals import HOUR, spell
from primer_ray.errors import InputError

# Records get broken, and a real extreme is the most valuable reading there is.
RECORD_MARGIN = 2


def world_record(length: np.ndarray) -> np.ndarray:
    """Jennings' envelope of the greatest point rainfalls, in mm: 422 in an hour, 1,909 in a day."""
    return 422 * (length / HOUR) ** 0.475


def checked_rain(values: ArrayLike, length: np.timedelta64, name: str) -> np.ndarray:
    """A caller's amounts over this length of time. Refuses any that can only be a missing code or a wrong unit."""
    try:
        rain = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: the values are not numbers ({error}).") from error
    if (wrong := (rain < -0.01) | (rain > RECORD_MARGIN * world_record(np.asarray(length)))).any():
        raise InputError(
            f"{name}: {rain[wrong][0]:g} is no amount of rain in mm per {spell(length)}. "
            "Give missing values as NaN, or as null in JSON."
        )
    return rain.clip(min=0).astype(np.float32)

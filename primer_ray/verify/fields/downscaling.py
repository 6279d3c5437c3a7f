"""The baselines for whole fields: bilinear interpolation, and RainFARM as pysteps has it by default.

RainFARM carries the coarse field's spectrum on to smaller scales with random phases, and keeps each coarse cell's mean.
Rebora, Ferraris, von Hardenberg and Provenzale (2006), RainFARM: rainfall downscaling by a filtered autoregressive
model, Journal of Hydrometeorology 7. Pulkkinen et al. (2019), Geoscientific Model Development 12, for pysteps.
"""

import contextlib
import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np
from scipy.ndimage import distance_transform_edt

from primer_ray.data.domain import ON_EDGE, edges
from primer_ray.verify.baselines.background import Product
from primer_ray.verify.fields.study import Scene

_USUAL_SLOPE = 3.0  # of the spectrum, for a field too small or too even to have one
_STEEPEST = 10  # a steeper slope was fitted to rounding errors
_WHOLE = 0.01  # a ratio of cell sizes this near a whole number is that number


@cache
def rainfarm() -> Callable[..., Any] | None:
    """pysteps' function, or None where pysteps is not installed."""
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # it prints a banner, and takes seconds to load
            from pysteps.downscaling.rainfarm import downscale
    except ImportError:
        return None
    return downscale


@dataclass(frozen=True)
class CoarseField:
    """A background on its own cells, around one scene.

    Attributes:
        values: (member, row, column) in mm. A missing cell has the value of the nearest that is not.
        rows, columns: Where the centres of the scene's cells lie, in these cells from their south and west edge.
        present: Which of the scene's cells the background has a value for.
        factor: How many of the scene's cells lie along one of these, rounded up.
    """

    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    present: np.ndarray
    factor: int

    @classmethod
    def read(cls, product: Product, scene: Scene) -> Self:
        domain = product.prepared.domain
        places, around, sizes = [], [], []
        for own, fine, part in zip(product.centres, (domain.lat, domain.lon), scene.window, strict=True):
            bounds = edges(own, len(fine) * domain.resolution)
            place = np.interp(fine[part], bounds, np.arange(len(bounds)))
            # One more cell each way, so that a tile's edge is interpolated like its middle.
            around.append(slice(max(int(place[0]) - 1, 0), int(place[-1]) + 2))
            places.append(place - around[-1].start)
            sizes.append(np.median(np.diff(bounds)) / domain.resolution)
        values = product.stored(scene.case)[:, *around]
        values = np.stack([_without_gaps(member) for member in values if np.isfinite(member).any()])
        present = np.isfinite(product.fields(scene.case)[0, *scene.window])
        return cls(values, places[0], places[1], present, int(np.ceil(max(sizes) - _WHOLE)))

    @property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column that hold each of the scene's."""
        return self._holding(1)

    def interpolated(self) -> np.ndarray:
        """Each member, bilinear between the cells' centres, (member, lat, lon)."""
        north, east = map(_linear_weights, (self.rows, self.columns), self.values.shape[1:])
        return np.maximum(north @ self.values @ east.T, 0).astype(np.float32)

    def downscaled(self, members: int, seed: int) -> np.ndarray:
        """Independent draws of RainFARM, (member, lat, lon), from each of the background's members in turn."""
        downscale, (rows, columns) = rainfarm(), self._holding(self.factor)
        assert downscale
        drawn = []
        with _seeded(seed), warnings.catch_warnings(action="ignore"):
            fields = self.values[:members].astype(float)
            slopes = [_slope(downscale, field) for field in fields]
            for number in np.arange(members) % len(fields):
                drawn.append(downscale(fields[number], self.factor, slopes[number])[rows[:, None], columns])
        return np.array(drawn, np.float32)

    def _holding(self, parts: int) -> tuple[np.ndarray, np.ndarray]:
        """The same as `cells`, once each cell is cut into so many parts each way."""
        rows, columns = (
            np.minimum((place * parts + ON_EDGE).astype(int), size * parts - 1)
            for place, size in zip((self.rows, self.columns), self.values.shape[1:], strict=True)
        )
        return rows, columns


def _without_gaps(field: np.ndarray) -> np.ndarray:
    return field[*distance_transform_edt(np.isnan(field), return_distances=False, return_indices=True)]


def _linear_weights(places: np.ndarray, size: int) -> np.ndarray:
    """(place, cell). Beyond the outermost centres the line goes on."""
    first = np.clip(np.floor(places - 0.5).astype(int), 0, max(size - 2, 0))
    share, cells = (places - 0.5 - first)[:, None], np.eye(size)
    return (1 - share) * cells[first] + share * cells[np.minimum(first + 1, size - 1)]


def _slope(downscale: Callable[..., Any], field: np.ndarray) -> float:
    """The spectral slope that RainFARM finds in a field."""
    try:
        slope = downscale(field, 1, return_alpha=True)[1]
    except (TypeError, ValueError):  # from fitting a line through no points
        return _USUAL_SLOPE
    return slope if abs(slope) < _STEEPEST else _USUAL_SLOPE


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """pysteps draws from NumPy's global generator, which is left as it was found."""
    state = np.random.get_state()
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(state)

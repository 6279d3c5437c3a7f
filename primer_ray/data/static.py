"""Static fields, such as terrain, and the features that the model and the baselines read from them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter, map_coordinates

# Standard deviations of the smoothing, in degrees of latitude: a hillside, a ridge, a mountain range.
SCALES = (0.02, 0.08, 0.25)
FEATURES = 3 * len(SCALES)  # at each scale the value, its slope to the north and its slope to the east
_MOST_DEVIATIONS = 5  # a lone peak or a wrong height must not throw the networks far outside what they saw
_LEAST_COVER = 1e-3  # of the smoothing's weight; farther from any value, the field's mean stands in


@dataclass(frozen=True, eq=False)
class StaticField:
    """A field with no time axis, on cells of its own that cover the domain and its surroundings.

    Attributes:
        lat, lon: Cell centres, ascending and evenly spaced, at least two of each.
        values: (lat, lon), NaN where missing.
        is_elevation: It is the height of the ground in metres, so a station's own height can stand in for it.
    """

    lat: np.ndarray
    lon: np.ndarray
    values: np.ndarray
    is_elevation: bool = False
    _smoothed: dict[float, np.ndarray] = field(default_factory=dict, repr=False)

    def features(
        self, lat: ArrayLike, lon: ArrayLike, height: ArrayLike | None = None, cell_size: float = 0
    ) -> np.ndarray:
        """The field and its slopes at each of `SCALES`, standardised, (site, FEATURES).

        Args:
            height: The sites' own heights in metres, NaN where unknown. They replace the finest elevation.
            cell_size: In degrees, if the sites stand for cells: the field is then smoothed over a cell as well.
        """
        east = np.asarray(lon, float)
        east = east - 360 * np.round((east - self.lon.mean()) / 360)
        index = [
            np.interp(given, axis, np.arange(len(axis)))
            for given, axis in ((np.asarray(lat, float), self.lat), (east, self.lon))
        ]
        found = np.stack([map_coordinates(one, index, order=1) for one in self._maps(cell_size)], -1)
        if self.is_elevation and height is not None:
            own = np.asarray(height, float).clip(min=0)
            found[:, 0] = np.where(np.isfinite(own), own, found[:, 0])
        centre, deviation = self._standardisation
        return ((found - centre) / deviation).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS).astype(np.float32)

    @cached_property
    def _standardisation(self) -> tuple[np.ndarray, np.ndarray]:
        """Each feature's centre and deviation. Slopes keep their zero, and a feature that never varies is zero."""
        maps = self._maps(0).reshape(len(SCALES), 3, -1).astype(float)
        slope = np.sqrt((maps[:, 1:] ** 2).mean((1, 2)))
        centre = np.outer(maps[:, 0].mean(1), [1, 0, 0])
        deviation = np.stack([np.full(len(SCALES), maps[0, 0].std()), slope, slope], 1)
        varies = deviation > 1e-6 * np.abs(maps[0, 0]).max()
        return centre.ravel(), np.where(varies, deviation, np.inf).ravel()

    def _maps(self, cell_size: float) -> np.ndarray:
        """(FEATURES, lat, lon), before standardisation."""
        if cell_size not in self._smoothed:
            # The air flows over the sea, not its floor; and a terrain map leaves the sea blank or gives its depth.
            values = np.nan_to_num(self.values).clip(min=0) if self.is_elevation else self.values
            known, mean = np.isfinite(values), np.nanmean(values, dtype=float)
            step = np.array([self.lat[1] - self.lat[0], self.lon[1] - self.lon[0]])
            step[1] *= np.cos(np.radians(self.lat.mean()))
            maps = []
            for scale in SCALES:
                width = np.hypot(scale, cell_size / np.sqrt(12)) / step  # √12: the deviation of a uniform cell
                total, cover = (
                    gaussian_filter(one, width, mode="nearest")
                    for one in (np.where(known, values - mean, 0), known.astype(float))
                )
                smooth = mean + total / cover.clip(min=_LEAST_COVER)
                maps += [smooth, *np.gradient(smooth, *step)]
            self._smoothed[cell_size] = np.array(maps, np.float32)
        return self._smoothed[cell_size]

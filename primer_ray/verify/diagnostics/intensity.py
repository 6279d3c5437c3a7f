"""The distribution of rain amounts, in a fixed amount of memory."""

import numpy as np

from primer_ray.verify.scores import ratio

WET = 1.0  # mm, the usual threshold of a wet day
# Bins 0.23% wide from 0.01 to 10,000 mm, after one for all that is drier. `WET` is an edge.
_PER_DECADE = 1000
_DECADES = (-2, 4)
_BINS = (_DECADES[1] - _DECADES[0]) * _PER_DECADE + 1


def _bin(values: np.ndarray) -> np.ndarray:
    position = (np.log10(np.maximum(values, 1e-9)) - _DECADES[0]) * _PER_DECADE + 1
    return np.clip(position, 0, _BINS - 1).astype(int)


class Intensities:
    """A fine histogram of rain. Each bin stands for the mean of its values, so rounded readings come back exactly."""

    def __init__(self) -> None:
        self._counts, self._totals = np.zeros(_BINS), np.zeros(_BINS)

    def add(self, values: np.ndarray) -> None:
        bins = _bin(values.ravel())
        self._counts += np.bincount(bins, minlength=_BINS)
        self._totals += np.bincount(bins, values.ravel(), _BINS)

    def wet_share(self) -> float:
        """The share of values of `WET` or more."""
        return float(ratio(self._counts[_bin(np.array(WET)) :].sum(), self._counts.sum()))

    def quantile(self, level: float) -> float:
        """As `numpy.quantile`, to within a bin; NaN of no values."""
        if not self._counts.any():
            return np.nan
        position = level * (self._counts.sum() - 1)
        bins = np.searchsorted(np.cumsum(self._counts), [np.floor(position), np.ceil(position)], side="right")
        low, high = self._totals[bins] / self._counts[bins]
        return float(low + (high - low) * (position % 1))

    def shares(self, edges: np.ndarray) -> np.ndarray:
        """The share of all values that lies between each two edges."""
        values = self._totals / np.maximum(self._counts, 1)
        return np.histogram(values, edges, weights=self._counts)[0] / self._counts.sum()

"""Features of a site, as the marginals read them: the background products around it, and the calendar.

A background is a gridded estimate of the rain, such as a satellite's. All amounts here are transformed rain
(see `data.transform`), and positions are in cells north and east of the domain's corner.
"""

import math

import numpy as np

from primer_ray.data.downscaling import mean_preserving
from primer_ray.data.smoothing import CUT, smoothed_at

# A storm's edge, a storm, a weather system. In cells; for a coarse product, in a good part of its own.
_SCALES = (1, 3, 8)
_SLOPE_GAINS = np.array([0.5, 1, 4], np.float32)[:, None]  # bring the slopes at these scales to like sizes
_LEAST_WEIGHT = 0.05  # of known cells under a Gaussian; with less, a site lies in a gap at that scale
_USUAL_PATCHINESS, _FAINT = 0.05, 1e-4  # the first is assumed where the mean square is far below the second
_DEBLOCKING = 0.4  # of a coarse product's cell: the least smoothing that hides its edges

_NOW = 12  # features of this step come first: the value, its means, slopes and roughness
VALUE, SMOOTHED = 0, 1  # the features that are the background at the site, and at one cell's scale
AMOUNTS = _NOW + 2 * len(_SCALES)  # with those of the steps before and after: all that grow with the rain
FIRST_FEATURES = AMOUNTS + 3  # then, for each of the three steps, whether it is known. Format version 1 ends here
# Then the slopes of the steps before and after, which show what a storm brings along, and the patchiness at two scales.
FEATURES = FIRST_FEATURES + 6
KNOWN = AMOUNTS + 1  # of this step
# The features in which each of several products is compared with their mean: now, a step before and a step after.
_COMPARED = [0, 1, 2, _NOW, _NOW + len(_SCALES)]
PRODUCT_FEATURES = len(_COMPARED) + 1


def _patchiness(mean: np.ndarray, square: np.ndarray, unit: float) -> np.ndarray:
    """The share of the mean square that lies in the finest scale, over each of the larger ones, as a logarithm.

    It tells showers from a front, whatever their amounts, and so how much rain varies within the product's cells.
    """
    variance = (square[0] - mean[0] ** 2).clip(min=0)
    around = smoothed_at(variance[None], tuple(unit * scale for scale in _SCALES[1:]))[0][0]
    return np.log((around / _USUAL_PATCHINESS + _FAINT) / (square[1:] + _FAINT) + 0.01)  # finite for an even field


def cell_features(
    transformed: np.ndarray, rows: np.ndarray, columns: np.ndarray, coarseness: float = 1, power: float = 1
) -> np.ndarray:
    """One product at several scales, its slope and roughness, and the steps on either side, (cell, FEATURES).

    The steps on either side show where a storm is heading, and make up for clocks that differ between sources.

    Args:
        transformed: The step before, this one and the next, (3, row, column), NaN where missing.
        coarseness: The side of the product's own cells, in cells of the domain.
        power: That of the transform.
    """
    unit = max(coarseness**0.5, _DEBLOCKING * coarseness)
    reach = math.ceil(CUT * (_SCALES[0] + _SCALES[-1]) * unit) + 1
    top, left = max(rows.min() - reach, 0), max(columns.min() - reach, 0)
    crop = transformed[:, top : rows.max() + reach + 1, left : columns.max() + reach + 1]
    rows, columns = rows - top, columns - left
    smooth, weight = smoothed_at(np.concatenate([crop, crop[1:2] ** 2]), tuple(unit * s for s in _SCALES))

    at = smooth[:, :, rows, columns]
    seen = weight[:, :, rows, columns] > _LEAST_WEIGHT * unit**2
    for scale in (1, 0):  # in a gap, the next larger scale stands in
        at[:, scale] = np.where(seen[:, scale], at[:, scale], at[:, scale + 1])
    known = seen[:3, 0]
    before, after = (np.where(known[step], at[step], at[1]) for step in (0, 2))
    own = crop[1] if coarseness == 1 else mean_preserving(crop[1] ** (1 / power), coarseness) ** power
    value = np.where(np.isnan(crop[1, rows, columns]), at[1, 0], own[rows, columns])
    roughness = np.sqrt((at[3, :2] - at[1, :2] ** 2).clip(min=0))
    padded, y, x = np.pad(smooth[:3], ((0, 0), (0, 0), (1, 1), (1, 1)), mode="edge"), rows + 1, columns + 1
    north = (padded[..., y + 1, x] - padded[..., y - 1, x]) * _SLOPE_GAINS * unit
    east = (padded[..., y, x + 1] - padded[..., y, x - 1]) * _SLOPE_GAINS * unit
    beside = [slope[step, 0] * known[step] for step in (0, 2) for slope in (north, east)]
    patchiness = _patchiness(smooth[1], smooth[3], unit)[:, rows, columns]
    features = [value, *at[1], *north[1], *east[1], *roughness, *before, *after, *known, *beside, *patchiness]
    return np.stack(features, -1, dtype=np.float32)


def point_features(
    transformed: np.ndarray, position: np.ndarray, coarseness: float = 1, power: float = 1
) -> np.ndarray:
    """`cell_features`, read bilinearly between the cells' centres at positions (site, 2)."""
    last = np.array(transformed.shape[1:]) - 1
    along = np.clip(position - 0.5, 0, last)
    corners = np.floor(along).astype(int) + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
    weights = (1 - np.abs(corners - along)).prod(-1).astype(np.float32)
    numbers = np.ravel_multi_index(tuple(np.minimum(corners, last).reshape(-1, 2).T), transformed.shape[1:])
    cells, which = np.unique(numbers, return_inverse=True)
    rows, columns = np.unravel_index(cells, transformed.shape[1:])
    found = cell_features(transformed, rows, columns, coarseness, power)
    return np.einsum("cs,csf->sf", weights, found[which.reshape(4, -1)])


def combined(products: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Several products as one background, and how each departs from it.

    Args:
        products: Each one's features, (..., product, site, FEATURES).
        weights: (..., product), zero for a product that is missing.

    Returns:
        Their weighted mean, (..., site, FEATURES), and the departures, (..., product, site, PRODUCT_FEATURES).
    """
    known = products[..., KNOWN, None] * (weights > 0)[..., None, None]
    share = weights[..., None, None] * (known + 1e-3)  # where all have a gap, their larger scales still count
    mean = (share / share.sum(-3, keepdims=True).clip(min=1e-12) * products).sum(-3)
    departures = (products[..., _COMPARED] - mean[..., None, :, :][..., _COMPARED]) * known
    return mean, np.concatenate([departures, known], -1)


def scaled_steps(features: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """As if this step, the one before and the one after were multiplied by `factors`, (..., 3)."""
    factors = np.concatenate([factors, np.ones_like(factors[..., :1])], -1)
    return features * factors[..., np.repeat([0, 1, 2, 3, 1, 2, 3], [_NOW, len(_SCALES), len(_SCALES), 3, 2, 2, 2])]


def without_step(features: np.ndarray, step: int) -> np.ndarray:
    """The features as they are if the step before (0) or after (2) is missing."""
    features, first = features.copy(), _NOW + len(_SCALES) * (step // 2)
    features[..., first : first + len(_SCALES)] = features[..., SMOOTHED : SMOOTHED + len(_SCALES)]
    features[..., [AMOUNTS + step, FIRST_FEATURES + step, FIRST_FEATURES + step + 1]] = 0
    return features


def calendar_features(time: np.datetime64, seasonal: bool, diurnal: bool) -> np.ndarray:
    """The time of year and of day on circles; zero for a cycle that training did not see whole."""
    days = float((time - np.datetime64("2000-01-01")) / np.timedelta64(1, "D"))
    angle = 2 * np.pi * np.array([days / 365.2425, days])
    return (np.stack([np.sin(angle), np.cos(angle)]) * [seasonal, diurnal]).ravel().astype(np.float32)

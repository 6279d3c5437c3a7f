"""Rain at exact points, as part of the same member as the grid, and true to the gauges that stand there."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from primer_ray.conditional.quantile_function import LENGTHS

WAVES = 64  # that make up the latent field within cells
_WITHIN_CELL = 0.35  # cells: the length given to the copula's white part, which the grid cannot resolve
_WAVE_NUMBERS = np.random.default_rng(0).standard_normal((WAVES, 2)) / _WITHIN_CELL
_ANCHORS = 4  # gauges that pull on a point
_ANCHOR_TAPER = 5  # reaches, over which their pull fades away altogether


def latent_at_points(of_cell: Tensor, loadings: Tensor, position: np.ndarray, aspect: float, white: Tensor) -> Tensor:
    """Standard normal values at points, correlated with their cells' as the copula says, (member, point).

    The rest comes from a smooth field of random waves (Rahimi and Recht 2007, Random features for large-scale kernel
    machines). So points close together agree, and none depends on which others are drawn.

    Args:
        of_cell: The latent value of the cell that holds each point, (member, point); NaN if that is not drawn.
        loadings: The points' `QuantileFunction.loadings`.
        position: In cells from the domain's corner, (point, 2).
        white: Standard normal draws, (member, 2 × WAVES).
    """
    ground = np.array([1, aspect])
    squared = np.square((position - np.floor(position) - 0.5) * ground).sum(1, keepdims=True)
    decay = np.exp(-squared / (2 * np.array([_WITHIN_CELL, *LENGTHS[1:]]) ** 2))
    correlation = (loadings**2 * loadings.new_tensor(decay)).sum(-1).clamp(max=1) * of_cell.isfinite()
    phase = _WAVE_NUMBERS @ (position * ground).T
    waves = white.new_tensor(np.concatenate([np.cos(phase), np.sin(phase)]) / np.sqrt(WAVES))
    return correlation * of_cell.nan_to_num() + torch.sqrt(1 - correlation**2) * (white @ waves)


def anchored(
    rain: np.ndarray, points: np.ndarray, gauges: np.ndarray, readings: np.ndarray, power: float
) -> np.ndarray:
    """Members at points, (member, point), drawn towards the gauges very near them. At a gauge they are its reading.

    The marginals treat a reading as a noisy sample of its surroundings, and doubt one that is out of all proportion.
    This is inverse-distance weighting (Shepard 1968, doi 10.1145/800186.810616) between the member and the readings,
    of rain to the `power`.

    Args:
        points, gauges: Their coordinates, in units of the reach at which a gauge counts about as much as the member.
    """
    apart, nearest = KDTree(gauges).query(points, list(range(1, min(_ANCHORS, len(gauges)) + 1)))
    weights = np.exp(-apart / _ANCHOR_TAPER) / np.maximum(apart, 1e-9) ** 2
    pull = (weights * readings[nearest].astype(float) ** power).sum(1)
    blended = ((rain.astype(float) ** power + pull) / (1 + weights.sum(1))) ** (1 / power)
    return blended.astype(np.float32)

"""A coarse product on finer cells: from its constant blocks to a smooth field, and to one with detail of its own."""

import numpy as np

from primer_ray.data.smoothing import smoothed

_SMOOTHING = 0.4  # of a block's side: it hides the edges, and keeps most of the value
_ROUNDS = 4  # of smoothing and restoring the blocks' means
_DETAIL = 1.7  # deviation within a block, over that between it and its neighbours


def _first_cells(fields: np.ndarray) -> list[np.ndarray]:
    """The rows, and the columns, at which fields of constant blocks change."""
    filled = np.nan_to_num(fields, nan=-1).reshape(-1, *fields.shape[-2:])
    return [np.flatnonzero(np.r_[True, np.diff(filled, axis=axis).any((0, 3 - axis))]) for axis in (1, 2)]


def block_side(fields: np.ndarray) -> int:
    """The side of the smallest whole block in (..., row, column): 1 unless they come from a coarser grid."""
    sides = np.concatenate([np.diff(first[1:]) for first in _first_cells(fields)])
    return int(sides.min()) if len(sides) else 1


def _block_means(fields: np.ndarray, firsts: list[np.ndarray]) -> np.ndarray:
    for first in reversed(firsts):  # along the columns, then turned, along the rows, and turned back
        sizes = np.diff(first, append=fields.shape[-1])
        fields = (np.add.reduceat(fields, first, -1) / sizes.astype(np.float32)).repeat(sizes, -1).mT
    return fields


def mean_preserving(rain: np.ndarray, side: float) -> np.ndarray:
    """A field of constant blocks made smooth, with each block's mean nearly kept, (..., row, column).

    This is pycnophylactic interpolation (Tobler 1979, doi 10.1080/01621459.1979.10481647), with factors for its
    corrections, so that nothing turns negative. Plain smoothing would flatten the peaks.
    """
    firsts, source = _first_cells(rain), rain
    for _ in range(_ROUNDS):
        source = source * rain / np.maximum(_block_means(smoothed(source, _SMOOTHING * side), firsts), 1e-12)
    return np.where(np.isnan(rain), np.float32(np.nan), smoothed(source, _SMOOTHING * side))


def with_detail(rain: np.ndarray, white: np.ndarray, power: float) -> np.ndarray:
    """Blocks as fields that vary within them, one for each field of white noise (member, row, column).

    Rain varies alike over a range of scales, so the detail is made as strong as the local differences between
    blocks: the idea of RainFARM (Rebora et al. 2006, doi 10.1175/JHM517.1). It is added to rain to the `power`, and
    the local mean is kept.
    """
    side = block_side(rain)
    smooth = mean_preserving(rain, side) ** power
    contrast = np.sqrt(smoothed((smooth - smoothed(smooth, side)) ** 2, side / 2))
    noise = smoothed(white, side / 6) - smoothed(white, side / 2)
    detailed = (smooth + _DETAIL * contrast * noise / noise.std((1, 2), keepdims=True)).clip(min=0) ** (1 / power)
    excess = _block_means(detailed, _first_cells(rain))
    return detailed * smoothed(rain, _SMOOTHING * side) / np.maximum(smoothed(excess, _SMOOTHING * side), 1e-12)

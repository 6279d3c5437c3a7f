"""A coarse product on finer cells: from its constant blocks to a smooth field, and to one with detail of its own."""

import numpy as np

from primer_ray.data.smoothing import smoothed

_SMOOTHING = 0.4  # of a block's side: it hides the edges, and keeps most of the value
_ROUNDS = 4  # of smoothing and restoring the blocks' means
_DETAIL = 1.0  # deviation within a block, over that between it and its neighbours


def _first_cells(field: np.ndarray) -> list[np.ndarray]:
    """The rows, and the columns, at which a field of constant blocks changes."""
    filled = np.nan_to_num(field, nan=-1)
    return [np.flatnonzero(np.r_[True, np.diff(filled, axis=axis).any(1 - axis)]) for axis in (0, 1)]


def block_side(field: np.ndarray) -> int:
    """The side of the smallest whole block in a field (row, column): 1 unless it comes from a coarser grid."""
    sides = np.concatenate([np.diff(first[1:]) for first in _first_cells(field)])
    return int(sides.min()) if len(sides) else 1


def _block_means(field: np.ndarray, firsts: list[np.ndarray]) -> np.ndarray:
    for axis, first in enumerate(firsts):
        sizes = np.diff(first, append=field.shape[axis])
        means = np.add.reduceat(field, first, axis) / np.expand_dims(sizes, 1 - axis).astype(np.float32)
        field = means.repeat(sizes, axis)
    return field


def mean_preserving(rain: np.ndarray, side: float) -> np.ndarray:
    """A field of constant blocks made smooth, with each block's mean nearly kept, (row, column).

    This is pycnophylactic interpolation (Tobler 1979, doi 10.1080/01621459.1979.10481647), with factors for its
    corrections, so that nothing turns negative. Plain smoothing would flatten the peaks.
    """
    firsts, source = _first_cells(rain), rain
    for _ in range(_ROUNDS):
        source = source * rain / np.maximum(_block_means(smoothed(source, _SMOOTHING * side), firsts), 1e-12)
    return np.where(np.isnan(rain), np.float32(np.nan), smoothed(source, _SMOOTHING * side))


def with_detail(rain: np.ndarray, white: np.ndarray, power: float) -> np.ndarray:
    """Blocks (row, column) as fields that vary within them, one for each field of white noise (member, row, column).

    Rain varies alike over a range of scales, so the detail is made as strong as the local differences between
    blocks: the idea of RainFARM (Rebora et al. 2006, doi 10.1175/JHM517.1). It is added to rain to the `power`, and
    the local mean is kept.
    """
    side = block_side(rain)
    smooth = mean_preserving(rain, side) ** power
    contrast = np.sqrt(smoothed((smooth - smoothed(smooth, side)) ** 2, side / 2))
    noise = smoothed(white, side / 6) - smoothed(white, side / 2)
    detailed = (smooth + _DETAIL * contrast * noise / noise.std((1, 2), keepdims=True)).clip(min=0) ** (1 / power)
    firsts = _first_cells(rain)
    excess = np.stack([_block_means(one, firsts) for one in detailed])
    return detailed * smoothed(rain, _SMOOTHING * side) / np.maximum(smoothed(excess, _SMOOTHING * side), 1e-12)

"""The mollifier: a slight Gaussian smoothing L of data and noise alike, and the Wiener filter that undoes it.

Smoothed noise is a field, with values between the cells too, as white noise is not. That lets one model learn from
grids and from scattered gauges. Mollified diffusion is from ∞-Diff (Bond-Taylor and Willcocks 2023, arXiv:2303.18242),
as PRIMER uses it (Sun et al. 2025, arXiv:2506.11698).
"""

from functools import cache, cached_property

import numpy as np
import torch
from scipy.fft import dct
from torch import Tensor

WIDTH = 0.5  # cells: the kernel's standard deviation σ, as in the paper's model
# The Wiener filter's ε. The smoothing all but removes the finest waves from the loss, so the network hardly learns
# them, and the paper's 0.05 would magnify its errors there tenfold, into white speckle.
DAMPING = 0.25
_ITERATIONS = 16  # the system's condition number is near 15, which this solves to about a part in a thousand
_TINY = 1e-30  # keeps a field that is already solved from dividing zero by zero


@cache
def _smoothing(length: int, device: torch.device) -> Tensor:
    """L along one axis: gain exp(−(πkσ/N)²/2) on the DCT-II, so that edges reflect and do not wrap."""
    basis = dct(np.eye(length), norm="ortho", axis=0)
    gain = np.exp(-((np.pi * np.arange(length) * WIDTH / length) ** 2) / 2)
    return torch.tensor(basis.T @ (gain[:, None] * basis), dtype=torch.float32, device=device)


class Mollifier:
    """The smoothing L, with its kernel normalised over the mask m of points that are present: L(m x) / L(m).

    On a full grid this is the paper's L. A lone gauge keeps its value, and a missing cell counts for nothing.
    """

    def __init__(self, mask: Tensor) -> None:
        """`mask` is (..., row, column), and broadcasts against the fields."""
        self.mask = mask
        self._rows, self._columns = (_smoothing(side, mask.device) for side in mask.shape[-2:])
        self._scale = torch.where(mask, 1 / self._blur(mask.float()), 0)

    def _blur(self, field: Tensor) -> Tensor:
        return self._rows @ field @ self._columns

    def __call__(self, field: Tensor) -> Tensor:
        return self._blur(torch.where(self.mask, field, 0)) * self._scale

    def transposed(self, field: Tensor) -> Tensor:
        """Apply Lᵀ, which differs from L beside missing cells."""
        return self._blur(field * self._scale) * self.mask

    @cached_property
    def noise_scale(self) -> Tensor:
        """Standard deviation of mollified white noise: 1 at a lone point, less among neighbours."""
        return (self._rows.square() @ self.mask.float() @ self._columns.square()).sqrt() * self._scale

    def invert(self, smooth: Tensor) -> Tensor:
        """Undo the smoothing of y: solve (LᵀL + ε²) x = (1 + ε²) Lᵀ y by conjugate gradients.

        On a full grid that is the paper's Wiener filter, G / (G² + ε²), where G is the smoothing's gain, scaled to
        keep the mean.
        """

        def dot(one: Tensor, other: Tensor) -> Tensor:
            return (one * other).sum((-2, -1), keepdim=True).clamp(min=_TINY)

        field, residual = torch.zeros_like(smooth), self.transposed(smooth)
        direction, size = residual, dot(residual, residual)
        twice, present = self._scale**2, self.mask.to(smooth.dtype)
        for _ in range(_ITERATIONS):
            image = self._blur(self._blur(direction).mul_(twice)).mul_(present).add_(direction, alpha=DAMPING**2)
            length = size / dot(direction, image)
            field.addcmul_(length, direction)
            residual = residual.addcmul(length, image, value=-1)
            size, before = dot(residual, residual), size
            direction = residual.addcmul(size / before, direction)
        return (1 + DAMPING**2) * field

"""The smoothing L that is applied to data and noise alike, and its Wiener inverse."""

from functools import cache, cached_property

import numpy as np
import torch
from scipy.fft import dct
from torch import Tensor

WIDTH = 0.5  # cells, and the Wiener filter's ε: both as in the paper's model
DAMPING = 0.05
_ITERATIONS = 40  # the system's condition number is near 100, which this solves to about a part in a thousand


@cache
def _smoothing(length: int, device: torch.device) -> Tensor:
    """L along one axis: gain exp(−(πkσ/N)²/2) on the DCT-II, so that edges reflect and do not wrap."""
    basis = dct(np.eye(length), norm="ortho", axis=0)
    gain = np.exp(-((np.pi * np.arange(length) * WIDTH / length) ** 2) / 2)
    return torch.tensor(basis.T @ (gain[:, None] * basis), dtype=torch.float32, device=device)


class Mollifier:
    """L with its kernel normalised over the points that are present: L(m x) / L(m).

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
        return self._blur(field * self._scale) * self.mask

    @cached_property
    def noise_scale(self) -> Tensor:
        """Standard deviation of mollified white noise: 1 at a lone point, less among neighbours."""
        return (self._rows.square() @ self.mask.float() @ self._columns.square()).sqrt() * self._scale

    def invert(self, smooth: Tensor) -> Tensor:
        """Solve (LᵀL + ε²) x = Lᵀ y by conjugate gradients. On a full grid that is the gain G / (G² + ε²)."""

        def dot(one: Tensor, other: Tensor) -> Tensor:
            return (one * other).sum((-2, -1), keepdim=True).clamp(min=1e-30)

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
        return field

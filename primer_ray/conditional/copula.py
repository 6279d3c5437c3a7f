"""The Gaussian copula: a field of latent values, u(a) = Σ_k w_k(a) g_k(a), that ties the sites' distributions together.

Each g_k is a standard normal field with correlation exp(−d²/2ℓ_k²). The weights vary from cell to cell and from
day to day, and their squares sum to one. So u is standard normal everywhere, at any size of domain, with
correlation Σ_k w_k(a) w_k(b) exp(−d²/2ℓ_k²). This is Fuentes' construction of a field that is not stationary (2001,
doi 10.1002/env.473); Berrocal, Raftery and Gneiting (2008, Annals of Applied Statistics 2) use such a copula for rain.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from primer_ray.conditional.quantile_function import LENGTHS


@lru_cache(maxsize=8)
def _square_roots(cells: int, size: float, device: torch.device) -> Tensor:
    """For each length, the square root of the correlation matrix along one axis."""
    lag = size * np.subtract.outer(np.arange(cells), np.arange(cells))
    values, vectors = np.linalg.eigh(np.exp(-((lag / np.array(LENGTHS)[:, None, None]) ** 2) / 2))
    root = vectors * np.sqrt(values.clip(min=0))[:, None] @ vectors.mT
    return torch.tensor(root.round(12), dtype=torch.float32, device=device)


def gaussian_field(white: Tensor, loadings: Tensor, aspect: float) -> Tensor:
    """From white noise (member, length, row, column) and weights (..., row, column, length)."""
    rows, columns = (
        _square_roots(white.shape[2], 1.0, white.device),
        _square_roots(white.shape[3], aspect, white.device),
    )
    return (rows @ white @ columns * loadings.movedim(-1, -3)).sum(1)


def correlation(ground: Tensor, loadings: Tensor) -> Tensor:
    """Between sites at (sample, site, 2) with weights (sample, site, length). The white part is each one's own."""
    squared = (ground[:, :, None] - ground[:, None]).square().sum(-1)
    decay = (squared[:, None] / (-2 * ground.new_tensor(LENGTHS[1:])[:, None, None] ** 2)).clamp(min=-30).exp()
    weights = loadings[..., 1:].mT
    return (weights[..., None] * weights[..., None, :] * decay).sum(1) + torch.diag_embed(loadings[..., 0] ** 2)

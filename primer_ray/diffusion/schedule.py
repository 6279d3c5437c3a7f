"""How much noise a field holds at each step: x_t = α_t x + σ_t ξ, with α² + σ² = 1, for t from 0 (clean) to 1000.

This is the cosine schedule of Nichol and Dhariwal 2021 (arXiv:2102.09672), with their constants.
"""

import numpy as np

STEPS = 1000
_OFFSET = 0.008  # keeps the first steps' noise from being too slight to learn
_LARGEST_BETA = 0.999  # of the variance, the most that one step replaces; keeps α above zero at the last

_COSINE = np.cos((np.arange(STEPS + 1) / STEPS + _OFFSET) / (1 + _OFFSET) * np.pi / 2) ** 2
_KEPT = np.r_[1, np.cumprod(np.maximum(_COSINE[1:] / _COSINE[:-1], 1 - _LARGEST_BETA))]

ALPHA: list[float] = np.sqrt(_KEPT).tolist()
SIGMA: list[float] = np.sqrt(1 - _KEPT).tolist()


def step_at(tau: float) -> int:
    """The step that lies a share τ of the way to pure noise."""
    return max(1, round(tau * STEPS))

"""SDEdit: noise a background part of the way, then denoise it under the prior."""

from torch import Tensor

from primer_ray.diffusion.samplers import Denoiser, Noise, Sampler
from primer_ray.diffusion.schedule import ALPHA, SIGMA, step_at


def sdedit(sampler: Sampler, denoiser: Denoiser, background: Tensor, tau: float, noise: Noise) -> Tensor:
    """Draw from p(x | x_τ), with x_τ = α_τ background + σ_τ ξ.

    What the noise drowns is redrawn, and the rest is kept. At τ = 1 nothing is left: that is a draw from the prior.

    Args:
        background: Transformed and mollified rain, (row, column) or (member, row, column).
    """
    step = step_at(tau)
    return sampler(denoiser, ALPHA[step] * background + SIGMA[step] * noise(), step, noise)

"""SDEdit: noise a background part of the way, then denoise it under the prior.

The method is that of Meng et al. 2022 (arXiv:2108.01073), as PRIMER uses it (Sun et al. 2025, arXiv:2506.11698).
"""

from torch import Tensor

from primer_ray.diffusion.samplers import Denoiser, Noise, Sampler
from primer_ray.diffusion.schedule import ALPHA, SIGMA, step_at


def sdedit(sampler: Sampler, denoiser: Denoiser, background: Tensor, tau: float, noise: Noise) -> Tensor:
    """Draw from p(x | x_τ), with x_τ = α_τ background + σ_τ ξ.

    What the noise drowns is redrawn, and the rest is kept. At τ = 1 nothing is left: that is a draw from the prior.

    Args:
        sampler, denoiser: How the steps are run backwards, and the prior that guides them.
        background: Transformed and mollified rain, (row, column) or (member, row, column).
        tau: τ, how far to go towards pure noise, from 0 to 1.
        noise: Gives each draw of mollified noise ξ.
    """
    step = step_at(tau)
    return sampler(denoiser, ALPHA[step] * background + SIGMA[step] * noise(), step, noise)

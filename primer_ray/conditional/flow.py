"""The flow: a diffusion model that moves the copula's Gaussian field towards the patterns of real rain.

It runs between the latent values u of real readings and a Gaussian field ξ with the correlation that the marginals
predict: u_t = cos φ u + sin φ ξ, which flows as du/dφ = E[v | u_t] (the angular form of Salimans and Ho 2022,
arXiv 2202.00512, appendix D). If u is that Gaussian field, v has mean zero and nothing moves. So the network learns
only how real rain departs from it, a few Euler steps suffice, and a network that has learned nothing returns a
standard normal field.
"""

import itertools
import math
from collections.abc import Callable

from torch import Tensor

from primer_ray.diffusion.schedule import ALPHA, STEPS

CALLS = 2  # of the network, for each member


def latent_field(velocity: Callable[[Tensor, int], Tensor], gaussian: Tensor, flow_weight: float) -> Tensor:
    """Carry a Gaussian field (member, row, column) along the flow.

    Args:
        flow_weight: Share of the network's velocity to follow, as chosen on the validation period.
    """
    latent = gaussian
    if flow_weight:
        for t, s in itertools.pairwise(STEPS * n // CALLS for n in range(CALLS, -1, -1)):
            angle = math.acos(ALPHA[t]) - math.acos(ALPHA[s])
            latent = latent - flow_weight * angle * velocity(latent, (t + s) // 2)
    return latent

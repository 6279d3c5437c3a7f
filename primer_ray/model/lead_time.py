"""How a forecast that the model was not trained on loses its worth with lead time."""

import math
from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from primer_ray.conditional.quantile_function import QuantileFunction, quadrature
from primer_ray.model.metadata import Stored

_LARGEST_OFFSET, _HALVINGS = 4, 14  # of the search for an offset, in transformed rain


def blended(
    informed: QuantileFunction, plain: QuantileFunction, share: float | Tensor, spread: float | Tensor, power: float
) -> QuantileFunction:
    """Quantiles moved a share of the way to `plain`'s and widened, with the mean rain that a mixture of the two has.

    A mean of quantiles of transformed rain is drier than the mixture, most of all where the two disagree. So each
    site, (site, PARAMETERS), is raised or lowered until it has that mean.
    """
    # Once widened, a nearly dry site has most of its mean in the far tail.
    latent, _, weights = (one.to(informed.parameters.device) for one in quadrature(46, highest=6))

    def mean(transformed: Tensor) -> Tensor:
        return (weights @ transformed.relu() ** (1 / power))[:, None]

    moved = informed.towards(plain, share).inflated(spread)
    wanted, values = (1 - share) * mean(informed.at(latent)) + share * mean(plain.at(latent)), moved.at(latent)
    offset = torch.zeros_like(wanted)
    for halving in range(1, _HALVINGS + 1):
        offset += (wanted - mean(values + offset.T)).sign() * _LARGEST_OFFSET / 2**halving
    return moved.inflated(1, offset)


class LeadTimeDecay(Stored):
    """At a lead of d days, quantiles move towards those without a background, and their spread widens.

    The defaults serve where no past forecast could be compared with gauges. They are an assumption.

    Attributes:
        gain: Factor on the forecast's rain. Of several forecasts, each has its own in `gains`.
        bias_factor: Factor on the rain that is drawn.
        blend_at_zero, blend_rate: The move is 1 − (1 − blend_at_zero) exp(−blend_rate d) of the way.
        spread_inflation, inflation_rate: The spread is multiplied by spread_inflation + inflation_rate d, which
            leaves the mean as it was.
    """

    fitted: bool = False
    gain: float = 1
    blend_at_zero: Annotated[float, Field(alias="doubt")] = 0
    blend_rate: Annotated[float, Field(alias="fading")] = 0.03
    spread_inflation: Annotated[float, Field(alias="stretch")] = 1
    inflation_rate: Annotated[float, Field(alias="growth")] = 0.1
    bias_factor: float = 1
    gains: dict[str, float] = Field(default_factory=dict)

    @classmethod
    def together(cls, decays: Mapping[str, Self]) -> Self:
        """For forecasts that are read together: each one's gain, and the mean of the rest."""
        if len(decays) == 1:
            return next(iter(decays.values()))
        each = [one.model_dump(exclude={"fitted", "gain", "gains"}) for one in decays.values()]
        means = {key: float(np.mean([one[key] for one in each])) for key in each[0]}
        gains = {name: one.gain for name, one in decays.items()}
        return cls.model_validate(means | {"fitted": all(one.fitted for one in decays.values()), "gains": gains})

    def gain_of(self, name: str) -> float:
        return self.gains.get(name, self.gain)

    def blend(self, days: float) -> float:
        return 1 - (1 - self.blend_at_zero) * math.exp(-self.blend_rate * days)

    def spread(self, days: float) -> float:
        return self.spread_inflation + self.inflation_rate * days

    def tau(self, tau: float, days: float) -> float:
        """For SDEdit the same loss of worth means rewinding further."""
        return tau + (1 - tau) * (1 - (1 - self.blend(days)) * self.spread_inflation / self.spread(days))

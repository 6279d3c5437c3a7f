"""How a forecast loses its worth with lead time."""

import math
from typing import Annotated

from pydantic import Field

from primer_ray.model.metadata import Stored


class LeadTimeDecay(Stored):
    """At a lead of d days, quantiles move towards those without a background, and their spread widens.

    The defaults serve where no past forecast could be compared with gauges. They are an assumption.

    Attributes:
        gain: Factor on the forecast's rain.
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

    def blend(self, days: float) -> float:
        return 1 - (1 - self.blend_at_zero) * math.exp(-self.blend_rate * days)

    def spread(self, days: float) -> float:
        return self.spread_inflation + self.inflation_rate * days

    def tau(self, tau: float, days: float) -> float:
        """For SDEdit the same loss of worth means rewinding further."""
        return tau + (1 - tau) * (1 - (1 - self.blend(days)) * self.spread_inflation / self.spread(days))

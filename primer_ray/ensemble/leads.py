"""How a forecast loses its worth with lead time."""

import math

from pydantic import BaseModel


class Leads(BaseModel):
    """At a lead of d days, quantiles move towards those without a background, and their spread widens.

    The defaults serve where no past forecast could be compared with gauges. They are an assumption.

    Attributes:
        gain: Factor on the forecast's rain.
        doubt, fading: The move is 1 − (1 − doubt) exp(−fading d) of the way.
        stretch, growth: The spread is multiplied by stretch + growth d, which leaves the mean as it was.
    """

    fitted: bool = False
    gain: float = 1
    doubt: float = 0
    fading: float = 0.03
    stretch: float = 1
    growth: float = 0.1

    def blend(self, days: float) -> float:
        return 1 - (1 - self.doubt) * math.exp(-self.fading * days)

    def spread(self, days: float) -> float:
        return self.stretch + self.growth * days

    def tau(self, tau: float, days: float) -> float:
        """For SDEdit the same loss of trust means rewinding further."""
        return tau + (1 - tau) * (1 - (1 - self.blend(days)) * self.stretch / self.spread(days))

"""The scale on which the model sees rain: a power, under which rain is nearly a normal variable cut off at zero."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy.special import ndtri

# Below 0.4 the way back to mm magnifies small errors into floods; above 0.6 the heaviest rain rules the fit.
_POWERS = np.arange(0.4, 0.61, 0.05)

Field = TypeVar("Field", bound=Any)


@dataclass(frozen=True)
class Transform:
    """The power transform of rain (Box and Cox 1964, doi 10.1111/j.2517-6161.1964.tb00553.x), and its inverse.

    transformed = (rain / scale)^power, and standard = (transformed − mean) / deviation.

    Attributes:
        scale: The mean wet value, mm.
        trace: Less than this, in mm, is dry: half the smallest amount that the source tells from zero.
        record: The most in the values that it was fitted to, mm.
    """

    power: float
    scale: float
    trace: float
    mean: float
    deviation: float
    record: float

    @classmethod
    def fit(cls, rain: np.ndarray) -> "Transform":
        """Take the power that puts the wet values most nearly on a line against their normal scores."""
        ordered = np.sort(rain.astype(float))
        trace = float(np.clip(np.quantile(ordered[ordered > 0], 0.02) / 2, 0.005, 0.05))
        wet = ordered >= min(trace, ordered[-1])
        scores = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))[wet]
        power = 0.4
        if len(np.unique(ordered[wet])) > 10:
            power = round(float(max(_POWERS, key=lambda p: np.corrcoef(ordered[wet] ** p, scores)[0, 1])), 2)
        scale = float(ordered[wet].mean())
        transformed = (ordered / scale) ** power
        return cls(
            power, scale, trace, float(transformed.mean()), max(float(transformed.std()), 0.05), float(ordered[-1])
        )

    @property
    def dry(self) -> float:
        """The trace, transformed."""
        return float((self.trace / self.scale) ** self.power)

    def forward(self, rain: np.ndarray) -> np.ndarray:
        return (np.where(rain < self.trace, 0, rain / self.scale) ** self.power).astype(np.float32)

    def standard(self, rain: np.ndarray) -> np.ndarray:
        return (self.forward(rain) - self.mean) / self.deviation

    def scaled(self, standard: Field, factor: Field) -> Field:
        """Multiply the transformed rain behind standard values, in numpy or in torch."""
        return standard * factor + (factor - 1) * (self.mean / self.deviation)

    def rain_from_transformed(self, transformed: np.ndarray) -> np.ndarray:
        """Dry comes back as exactly zero."""
        return self.scale * np.where(transformed < self.dry, 0, transformed) ** (1 / self.power)

    def rain_from_standard(self, standard: np.ndarray) -> np.ndarray:
        return self.rain_from_transformed(standard * self.deviation + self.mean)

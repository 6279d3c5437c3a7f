"""The ellipse on which lagged spatial correlation falls to 0.6: the size and direction of rain systems."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

LEVEL = 0.6
MIN_PAIRS = 15


@dataclass(frozen=True)
class Ellipse:
    """Attributes:
    major, minor: Half axes, in the unit of the lags.
    orientation: Of the major axis, in degrees anticlockwise from east, from 0 to 180.
    """

    major: float
    minor: float
    orientation: float

    @property
    def focal_length(self) -> float:
        """From the centre to a focus."""
        return float(np.sqrt(self.major**2 - self.minor**2))


def fit_ellipse(east: np.ndarray, north: np.ndarray, correlation: np.ndarray) -> Ellipse | None:
    """Fit ρ = 0.6 ^ (r ^ p) to correlations at scattered lags, where r is 1 on the ellipse.

    Stations give too few lags to trace a contour, hence the model. None if no lags lie on one side of it.
    """
    usable = np.isfinite(correlation) & (np.hypot(east, north) > 0)
    lags, correlation = np.c_[east, north][usable], correlation[usable]
    if len(lags) < MIN_PAIRS or min((correlation > LEVEL).sum(), (correlation < LEVEL).sum()) < 3:
        return None
    distance = np.linalg.norm(lags, axis=1)
    scale = np.median(distance[np.argsort(np.abs(correlation - LEVEL))[:MIN_PAIRS]])

    def to_circle(shape: np.ndarray) -> np.ndarray:
        return np.array([[np.exp(shape[0]), shape[1]], [0, np.exp(shape[2])]]) / scale

    def misfit(guess: np.ndarray) -> np.ndarray:
        radius = np.linalg.norm(lags @ to_circle(guess).T, axis=1)
        # Distant pairs are many, and say little about the contour.
        return (LEVEL ** (radius ** guess[3]) - correlation) / (1 + distance / scale)

    fitted = least_squares(misfit, [0, 0, 0, 1], bounds=([-4, -50, -4, 0.2], [4, 50, 4, 2])).x
    _, shrinking, directions = np.linalg.svd(to_circle(fitted))
    orientation = np.degrees(np.arctan2(directions[1, 1], directions[1, 0])) % 180
    return Ellipse(float(1 / shrinking[1]), float(1 / shrinking[0]), float(orientation))

"""The spatial structure of rain: its power spectrum, and the size and direction of its systems.

Both are diagnostics of the PRIMER paper (Sun et al. 2025, arXiv 2506.11698). The spectrum is averaged by pysteps:
Pulkkinen et al. (2019), Geoscientific Model Development 12.
"""

import contextlib
import io
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.signal.windows import tukey

LEVEL = 0.6  # the correlation whose contour the paper fits its ellipse to
MIN_PAIRS = 15  # several for each of the fit's four parameters
_LEAST_EACH_SIDE = 3  # pairs inside the contour, and pairs outside it
_TAPERED_SHARE = 0.5  # of each side of a field
_TINY = 1e-12  # a field with no values gets no power, not NaN


def mean_spectrum(fields: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """The radially averaged power spectral density (RAPSD): wavelengths, in the unit of `spacing`, and their power.

    White noise has its variance as its power at every wavelength, however much of the field is missing.

    Args:
        fields: (field, lat, lon), NaN where missing.

    Raises:
        ImportError: If pysteps is not installed.
    """
    with contextlib.redirect_stdout(io.StringIO()):  # it prints a banner, and takes seconds to load
        from pysteps.utils.spectral import rapsd

    known = np.isfinite(fields)
    # The taper keeps the jump between opposite edges from leaking into short waves.
    weights = known * np.outer(*(tukey(size + 2, _TAPERED_SHARE)[1:-1] for size in fields.shape[1:]))
    values = np.where(known, fields, 0)
    means = (weights * values).sum((1, 2)) / np.maximum(weights.sum((1, 2)), _TINY)
    # pysteps measures radii in indices, which are the same wavenumber on both axes only in a square.
    side = max(fields.shape[1:])
    power = np.zeros((side, side))
    for anomaly in weights * (values - means[:, None, None]):
        power += np.abs(np.fft.fft2(anomaly, (side, side))) ** 2
    density, frequency = rapsd(np.fft.fftshift(power) / max((weights**2).sum(), _TINY), return_freq=True, d=spacing)
    return 1 / frequency[1:], density[1:]


@dataclass(frozen=True)
class Ellipse:
    """The contour on which the correlation between two places falls to `LEVEL`.

    Attributes:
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
    if len(lags) < MIN_PAIRS or min((correlation > LEVEL).sum(), (correlation < LEVEL).sum()) < _LEAST_EACH_SIDE:
        return None
    distance = np.linalg.norm(lags, axis=1)
    scale = np.median(distance[np.argsort(np.abs(correlation - LEVEL))[:MIN_PAIRS]])

    def to_circle(shape: np.ndarray) -> np.ndarray:
        return np.array([[np.exp(shape[0]), shape[1]], [0, np.exp(shape[2])]]) / scale

    def residuals(guess: np.ndarray) -> np.ndarray:
        radius = np.linalg.norm(lags @ to_circle(guess).T, axis=1)
        # Distant pairs are many, and say little about the contour.
        return (LEVEL ** (radius ** guess[3]) - correlation) / (1 + distance / scale)

    # The parameters: log stretch east, shear, log stretch north, and p, which is a valid correlation up to 2.
    fitted = least_squares(residuals, [0, 0, 0, 1], bounds=([-4, -50, -4, 0.2], [4, 50, 4, 2])).x
    _, shrinking, directions = np.linalg.svd(to_circle(fitted))
    orientation = np.degrees(np.arctan2(directions[1, 1], directions[1, 0])) % 180
    return Ellipse(float(1 / shrinking[1]), float(1 / shrinking[0]), float(orientation))

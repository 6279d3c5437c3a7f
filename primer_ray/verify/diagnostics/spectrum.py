"""The radially averaged power spectral density (RAPSD) of fields, through pysteps."""

import contextlib
import io

import numpy as np
from scipy.signal.windows import tukey


def mean_spectrum(fields: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Wavelengths, in the unit of `spacing`, and the mean power at each.

    White noise has its variance as its power at every wavelength, however much of the field is missing.

    Args:
        fields: (field, lat, lon), NaN where missing.
    """
    with contextlib.redirect_stdout(io.StringIO()):  # it prints a banner, and takes seconds to load
        from pysteps.utils.spectral import rapsd

    known = np.isfinite(fields)
    # The taper keeps the jump between opposite edges from leaking into short waves.
    weights = known * np.outer(*(tukey(size + 2, 0.5)[1:-1] for size in fields.shape[1:]))
    values = np.where(known, fields, 0)
    means = (weights * values).sum((1, 2)) / np.maximum(weights.sum((1, 2)), 1e-12)
    # pysteps measures radii in indices, which are the same wavenumber on both axes only in a square.
    side = max(fields.shape[1:])
    power = np.zeros((side, side))
    for anomaly in weights * (values - means[:, None, None]):
        power += np.abs(np.fft.fft2(anomaly, (side, side))) ** 2
    density, frequency = rapsd(np.fft.fftshift(power) / max((weights**2).sum(), 1e-12), return_freq=True, d=spacing)
    return 1 / frequency[1:], density[1:]

"""The true rain of a simulated region: a Gaussian field, cut off below and raised to a power."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, stats

from primer_ray.simulation.regions import START, Region

# Gives wet values a skewness near 3, as daily gauge records have.
_POWER = 1.8
# Storms are this much longer from west to east than from south to north.
_STRETCH = 1.5
_SEASON = 0.2
_YEAR = np.timedelta64(8766, "h")


def gaussian_fields(random: np.random.Generator, shape: tuple[int, ...], length: float) -> np.ndarray:
    """Independent standard normal fields (..., lat, lon), Matérn-correlated over `length` cells."""
    # The transform is periodic: a margin keeps opposite edges apart.
    rows, columns = (fft.next_fast_len(size + int(3 * length)) for size in shape[-2:])
    wavenumber = 2 * np.pi * np.hypot(fft.fftfreq(rows)[:, None] / _STRETCH, fft.fftfreq(columns))
    gain = 1 / (1 + (wavenumber * length) ** 2)
    gain /= np.sqrt(np.mean(gain**2))
    white = random.standard_normal((*shape[:-2], rows, columns), np.float32)
    fields = fft.irfft2(fft.rfft2(white) * gain[:, : columns // 2 + 1].astype(np.float32), (rows, columns))
    return fields[..., : shape[-2], : shape[-1]]


def persistent(shocks: np.ndarray, correlation: float) -> np.ndarray:
    """A first-order autoregression along the first axis, with the variance of its shocks."""
    series = shocks.copy()
    for step in range(1, len(series)):
        series[step] = correlation * series[step - 1] + np.sqrt(1 - correlation**2) * shocks[step]
    return series


def _states(region: Region, random: np.random.Generator, steps: int) -> np.ndarray:
    climate = region.climate
    storms = gaussian_fields(random, (steps, *region.domain.shape), climate.storm_cells)
    spells = random.standard_normal((steps, 1, 1))
    shocks = np.sqrt(1 - climate.spells) * storms + np.sqrt(climate.spells) * spells
    return persistent(shocks, climate.persistence)


@dataclass(frozen=True)
class Weather:
    """The true weather of a region, from which its rain and every instrument's view of it follow.

    Attributes:
        state: Standard normal, (step, lat, lon); it rains where this is high.
        orography: Factor by which the ground raises or lowers rain, (lat, lon), with a mean of 1.
    """

    region: Region
    state: np.ndarray
    orography: np.ndarray

    def rain(self, state: np.ndarray, steps: slice = slice(None)) -> np.ndarray:
        """What a state gives over flat ground at these steps, in mm per interval."""
        climate = self.region.climate
        dry = stats.norm.isf(climate.wet_share)
        mean_excess = stats.norm.expect(lambda z: (z - dry) ** _POWER, lb=dry, conditional=True)
        season = _SEASON * np.sin(2 * np.pi * ((self.region.times[steps] - START) / _YEAR))
        return climate.wet_mean / mean_excess * np.maximum(state + season[:, None, None] - dry, 0) ** _POWER

    @property
    def truth(self) -> np.ndarray:
        return self.rain(self.state) * self.orography

    def guess(self, skill: float | np.ndarray, random: np.random.Generator, steps: slice = slice(None)) -> np.ndarray:
        """Flat-ground rain from a state whose correlation with the true one is `skill`."""
        state = self.state[steps]
        return self.rain(skill * state + np.sqrt(1 - skill**2) * _states(self.region, random, len(state)), steps)


def draw_weather(region: Region, random: np.random.Generator) -> Weather:
    """Weather over a slanting mountain range, which is wet on its west and dry in its lee."""
    north, east = np.meshgrid(*(np.linspace(0, 1, size) for size in region.domain.shape), indexing="ij")
    across = (east - 0.3 - 0.3 * north) / 0.15
    ridge = 0.8 * np.exp(-(across**2)) - 0.5 * np.exp(-((across - 2) ** 2))
    orography = np.exp(ridge + 0.12 * gaussian_fields(random, region.domain.shape, 2.0))
    return Weather(region, _states(region, random, len(region.times)), orography / orography.mean())

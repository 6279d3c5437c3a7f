"""The true rain of a simulated region: a Gaussian field, cut off below and raised to a power."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, ndimage, stats

from primer_ray.simulation.regions import START, Region

# Gives wet values a skewness near 3, as daily gauge records have.
_POWER = 1.8
_SEASON = 0.2
# How far the storms of a member stray from those of the control in each step, in correlation lengths.
_DRIFT = 0.15
_YEAR = np.timedelta64(8766, "h")


def gaussian_fields(
    random: np.random.Generator, shape: tuple[int, ...], length: float, elongation: float
) -> np.ndarray:
    """Independent standard normal fields (..., lat, lon), Matérn-correlated over `length` cells from west to east."""
    # The transform is periodic: a margin keeps opposite edges apart.
    rows, columns = (fft.next_fast_len(size + int(3 * length)) for size in shape[-2:])
    wavenumber = 2 * np.pi * np.hypot(fft.fftfreq(rows)[:, None] / elongation, fft.fftfreq(columns))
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
    storms = gaussian_fields(random, (steps, *region.domain.shape), climate.storm_cells, climate.elongation)
    spells = random.standard_normal((steps, 1, 1))
    shocks = np.sqrt(1 - climate.spells) * storms + np.sqrt(climate.spells) * spells
    return persistent(shocks, climate.persistence)


@cache
def _mean_excess(dry: float) -> float:
    """The mean of a standard normal's excess over `dry`, raised to the power, where there is any."""
    return float(stats.norm.expect(lambda z: (z - dry) ** _POWER, lb=dry, conditional=True))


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
        season = _SEASON * np.sin(2 * np.pi * ((self.region.times[steps] - START) / _YEAR))
        return climate.wet_mean / _mean_excess(dry) * np.maximum(state + season[:, None, None] - dry, 0) ** _POWER

    @property
    def truth(self) -> np.ndarray:
        return self.rain(self.state) * self.orography

    def _blurred(self, state: np.ndarray, correlation: float | np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Another state, with this correlation to the given one."""
        return correlation * state + np.sqrt(1 - correlation**2) * _states(self.region, random, len(state))

    def guess(self, skill: float | np.ndarray, random: np.random.Generator, steps: slice = slice(None)) -> np.ndarray:
        """Flat-ground rain from a state whose correlation with the true one is `skill`."""
        return self.rain(self._blurred(self.state[steps], skill, random), steps)

    def scenarios(self, skill: np.ndarray, count: int, random: np.random.Generator, steps: slice) -> np.ndarray:
        """Flat-ground rain in the members of one forecast, (step, member, lat, lon).

        The first is the control, as from `guess`. Each other has errors of its own that persist, and carries the
        storms ever further along a track of its own. As in real ensembles, they lie closer to the control than the
        truth does.
        """
        control = self._blurred(self.state[steps], skill, random)
        members = [control]
        for _ in range(count - 1):
            velocity = _DRIFT * self.region.climate.storm_cells * random.standard_normal(2)
            moved = [
                ndimage.shift(field, (step + 1) * velocity, order=1, mode="mirror")
                for step, field in enumerate(control)
            ]
            members.append(self._blurred(np.stack(moved), np.sqrt(skill), random))
        return self.rain(np.stack(members), steps).swapaxes(0, 1)


def draw_weather(region: Region, random: np.random.Generator) -> Weather:
    """Weather over a slanting mountain range, which is wet on its west and dry in its lee."""
    north, east = np.meshgrid(*(np.linspace(0, 1, size) for size in region.domain.shape), indexing="ij")
    across = (east - 0.3 - 0.3 * north) / 0.15
    ridge = 0.8 * np.exp(-(across**2)) - 0.5 * np.exp(-((across - 2) ** 2))
    orography = np.exp(ridge + 0.12 * gaussian_fields(random, region.domain.shape, 2.0, 1.5))
    return Weather(region, _states(region, random, len(region.times)), orography / orography.mean())

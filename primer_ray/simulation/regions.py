"""The regions that can be simulated: their size, climate and gauge network, and the study to run on each."""

from dataclasses import dataclass

import numpy as np

from primer_ray.config.section import duration
from primer_ray.data.domain import Domain

START = np.datetime64("2021-01-01T00:00", "s")


@dataclass(frozen=True)
class Climate:
    """How often, how hard and over what area it rains.

    Attributes:
        wet_share: Share of cells and steps with rain.
        wet_mean: Mean of the wet values before orography, mm per interval.
        storm_cells: Correlation length, in cells.
        persistence: Correlation of the weather from one step to the next.
        spells: Share of the variance that the whole region has in common: its wet and dry spells.
        elongation: Storms are this much longer from west to east than from south to north.
    """

    wet_share: float
    wet_mean: float
    storm_cells: float
    persistence: float
    spells: float
    elongation: float = 1.5


@dataclass(frozen=True)
class Region:
    """A region to simulate: its grid, record, gauge network and climate.

    Attributes:
        periods: Steps for training, validation and testing, which follow one another from `START`.
        lead_steps: Length of a forecast, and the time from one to the next; 0 for no forecasts.
        members: Of each forecast.
        radar: A radar sees the domain's own cells, and the satellite only coarser ones.
        archive: Forecasts go back through the training period, and train the model.
        study: The part of the config that says what to train and to draw.
    """

    domain: Domain
    interval: str
    periods: tuple[int, int, int]
    gauges: int
    climate: Climate
    study: str
    lead_steps: int = 0
    members: int = 1
    archive: bool = False
    radar: bool = False

    @property
    def step(self) -> np.timedelta64:
        return np.timedelta64(duration(self.interval), "s")

    @property
    def times(self) -> np.ndarray:
        """Start of each step."""
        return START + self.step * np.arange(sum(self.periods))


_DEMO = """\
model: {preset: tiny}  # small suits a real study on a laptop
train: {stage2: {steps: 200}}  # few, to be quick

ensembles:
  # The satellite and the gauges together: the best estimate of past rain.
  fused: {background: satellite, gauges: gauges, members: 20}
  # The satellite alone, as where no gauge reports in time.
  corrected: {background: satellite, members: 20}
  # The same without the diffusion. The report sets both beside the radar, to show what the flow adds.
  no_flow: {background: satellite, flow: false, members: 20}
  # The sampling of the PRIMER paper: SDEdit with inpainting.
  paper: {background: satellite, gauges: gauges, method: sdedit, members: 4}
  # Forecasts, corrected by what their past runs taught. Each member keeps the storm track of one of theirs.
  forecast: {background: forecast, members: 20}
  # The record to use: every day and every gauge, so it is never scored. Give a real one more members.
  analysis: {background: satellite, gauges: gauges, stations: all, events: record, members: 2}
  # No evidence at all: what the model takes this climate to be.
  climate: {prior: gauges, members: 100}
"""

_MINIATURE = """\
model: {preset: tiny}
train:  # enough to exercise every step, far too little for skill
  stage1: {steps: 20}
  stage2: {steps: 20}

ensembles:
  fused: {background: satellite, gauges: gauges, members: 4}
  corrected: {background: satellite, members: 4}
  paper: {background: satellite, gauges: gauges, method: sdedit, members: 4}
  forecast: {background: forecast, members: 4}
  climate: {prior: gauges, members: 4}
"""

_WITH_AND_WITHOUT_GAUGES = """\
ensembles:
  fused: {background: satellite, gauges: gauges, members: 50}
  corrected: {background: satellite, members: 50}
"""

_ONE_EVENT = """\
model: {preset: small}

ensembles:
  # The step with the wettest gauge, downscaled from the reanalysis.
  fused: {background: reanalysis, gauges: gauges, members: 50, events: {peak: 1}}
"""

_TEMPERATE = Climate(wet_share=0.45, wet_mean=8.0, storm_cells=6.0, persistence=0.45, spells=0.3)
_BANDS = Climate(wet_share=0.45, wet_mean=8.0, storm_cells=8.0, persistence=0.45, spells=0.3, elongation=5.0)
_ARID = Climate(wet_share=0.05, wet_mean=4.0, storm_cells=3.0, persistence=0.25, spells=0.3)
_SHOWERS = Climate(wet_share=0.25, wet_mean=1.5, storm_cells=4.0, persistence=0.85, spells=0.1)
_FRONTS = Climate(wet_share=0.15, wet_mean=1.5, storm_cells=15.0, persistence=0.9, spells=0.0)

REGIONS = {
    "demo": Region(
        Domain(44.0, 6.0, 0.1, 20, 28),
        "1d",
        (365, 60, 60),
        120,
        _BANDS,
        _DEMO,
        lead_steps=5,
        members=5,
        archive=True,
        radar=True,
    ),
    "miniature": Region(Domain(44.0, 6.0, 0.1, 10, 14), "1d", (90, 18, 12), 30, _TEMPERATE, _MINIATURE, lead_steps=3),
    "desert": Region(Domain(-25.0, 132.0, 0.1, 24, 24), "1d", (730, 365, 366), 60, _ARID, _WITH_AND_WITHOUT_GAUGES),
    "hourly": Region(Domain(35.0, -98.0, 0.1, 12, 16), "1h", (96, 24, 48), 10, _SHOWERS, _WITH_AND_WITHOUT_GAUGES),
    "continental": Region(Domain(20.0, 100.0, 0.1, 250, 250), "1h", (72, 12, 12), 20_000, _FRONTS, _ONE_EVENT),
}

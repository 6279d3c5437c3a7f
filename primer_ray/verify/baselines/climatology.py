"""Climatology: training readings of the nearest stations, from the same time of year."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from primer_ray.verify.baselines.history import TUNING_MEMBERS, History
from primer_ray.verify.cases import Cases
from primer_ray.verify.sites import Sites

_YEAR = 365.25  # days
_STATIONS, _SHARES = (2, 5, 20), (1 / 6, 1 / 3, 1)  # tried on the validation period: two months, four, or the year


@dataclass(frozen=True)
class Climatology:
    """An ensemble that knows only the place and the season.

    Attributes:
        stations: How many of the nearest stations lend their record.
        share: Of their readings, taken around the case's day of the year.
    """

    past: History
    stations: int
    share: float

    @classmethod
    def fit(cls, past: History, tuning: History) -> Self:
        uniforms = tuning.cases.uniforms(0, "tuning", (len(tuning.sites), TUNING_MEMBERS))
        candidates = [cls(past, stations, share) for stations in _STATIONS for share in _SHARES]
        known = np.isfinite(tuning.readings)
        return tuning.best(candidates, lambda one: one.members(tuning.cases, tuning.sites, uniforms)[known])

    def members(self, cases: Cases, sites: Sites, uniforms: np.ndarray) -> np.ndarray:
        """One draw for each of `uniforms`, (case, site, member)."""
        order = np.argsort(self.past.cases.day_of_year % _YEAR)
        readings = self.past.readings[order]
        today = np.searchsorted(self.past.cases.day_of_year[order] % _YEAR, cases.day_of_year % _YEAR)
        members = np.empty(uniforms.shape, np.float32)
        for site, lenders in enumerate(self.past.lenders(sites, self.stations)):
            known = np.isfinite(readings[:, lenders])
            pool, centre = readings[:, lenders][known], np.r_[0, np.cumsum(known.sum(1))][today]
            away = np.floor((uniforms[:, site] - 0.5) * self.share * len(pool)).astype(int)
            members[:, site] = pool[(centre[:, None] + away) % len(pool)]
        return members

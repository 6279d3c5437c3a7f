"""The past that baselines learn from: a bounded sample of one period, at stations that are not for testing."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from primer_ray.data.prepared import FITTING_ROLES
from primer_ray.verify.baselines.predictors import PredictorReader, Predictors
from primer_ray.verify.cases import Cases, blocks, evenly
from primer_ray.verify.gauges import Gauges, prepared_gauges
from primer_ray.verify.scores import fair_crps
from primer_ray.verify.sites import Sites

# These caps keep the cost of fitting the same for twenty years and 10,000 gauges as for a few years.
FITTING_ROWS = 250_000
TUNING_ROWS = 25_000
FITTING_STATIONS = 500
# Few stations and so more steps: a choice made on few storms is a matter of luck.
TUNING_STATIONS = 60
MAX_CELL_STEPS = 50_000_000  # of background that is smoothed, unless that leaves fewer than `_LEAST_STEPS`
_LEAST_STEPS = 50
MIN_READINGS = 20  # with fewer in a period, nothing is fitted
TUNING_MEMBERS = 32  # enough to rank candidates, since all of them use the same random numbers
_DRY_GUESS = 0.025  # added to each guess, so that a dry row is taken a sixth as often as a typical wet one

Candidate = TypeVar("Candidate")


@dataclass(frozen=True, eq=False)
class History:
    """Past readings, with the evidence that there was for each.

    Attributes:
        readings: (case, site), NaN where missing.
    """

    reader: PredictorReader
    cases: Cases
    sites: Sites
    readings: np.ndarray

    @cached_property
    def predictors(self) -> Predictors:
        """One row for each of `observed`."""
        return self.reader.read(self.cases, self.sites)[np.isfinite(self.readings).ravel()]

    @property
    def observed(self) -> np.ndarray:
        """The readings that are there, in order of case and then station."""
        return self.readings[np.isfinite(self.readings)]

    @property
    def mean_wet_reading(self) -> float:
        """The scale of this climate's rain, in mm per step; 1 if none fell."""
        wet = self.readings[self.readings > 0]
        return float(wet.mean()) if len(wet) else 1.0

    @cached_property
    def uniforms(self) -> np.ndarray:
        """(row, member). Candidates share them, so that chance does not choose between two."""
        return np.random.default_rng(0).random((len(self.observed), TUNING_MEMBERS))

    def lenders(self, sites: Sites, count: int) -> list[np.ndarray]:
        """For each site, the nearest stations here. A station lends to itself only if it is alone."""
        distance, index = self.sites.nearest(sites, min(count, len(self.sites)))
        return [near[: max(1, found)] for near, found in zip(index, np.isfinite(distance).sum(1), strict=True)]

    def best(self, candidates: Iterable[Candidate], members: Callable[[Candidate], np.ndarray]) -> Candidate:
        """The candidate whose members, (row, member), have the least CRPS here."""
        observed = self.observed
        return min(candidates, key=lambda candidate: np.nansum(fair_crps(members(candidate), observed)))


def favouring_rain(guesses: np.ndarray, most: int, random: np.random.Generator) -> np.ndarray:
    """At most `most` rows, ascending, with wetter first guesses more likely, since they hold most of the error.

    The choice never looks at a reading, so the distribution of rain given the predictors is unchanged.

    Args:
        guesses: As multiples of the mean wet reading.
    """
    # Each row waits an exponential time, at a rate that is its weight; the first to arrive are taken.
    waits = random.exponential(size=len(guesses)) / np.sqrt(guesses + _DRY_GUESS)
    return np.arange(len(waits)) if len(waits) <= most else np.sort(np.argpartition(waits, most)[:most])


def _sample(reader: PredictorReader, gauges: Gauges, cases: Cases, rows: int, most_stations: int) -> History:
    stations = evenly(len(gauges.sites), most_stations)
    cells = reader.prepared.domain.rows * reader.prepared.domain.columns
    cases = cases[evenly(len(cases), min(rows // len(stations), max(MAX_CELL_STEPS // cells, _LEAST_STEPS)))]
    parts = [gauges.read(cases.start[block])[:, stations] for block in blocks(len(cases), len(gauges.sites))]
    readings = np.concatenate([np.empty((0, len(stations)), np.float32), *parts])
    if reader.background and reader.background.is_forecast and len(cases):
        # An archive has holes, such as runs that stop early. They would be learned as forecasts of no rain.
        readings[np.isnan(reader.background.at(cases, gauges.sites[stations]))] = np.nan
    reported = np.isfinite(readings).any(0)
    return History(reader, cases, gauges.sites[stations[reported]], readings[:, reported])


def _split(cases: Cases) -> tuple[Cases, Cases]:
    """The first three quarters and the last, by valid time, so that no reading is in both."""
    late = cases.start >= np.sort(cases.start)[len(cases) * 3 // 4]
    return cases[~late], cases[late]


def histories(reader: PredictorReader) -> tuple[History, History] | None:
    """Samples to fit on and to tune on; None if the gauges and the background have too little past.

    They are the training and the validation period. Where only one of the two has data, as for a forecast
    with a short archive, its last quarter is kept for tuning.
    """
    prepared = reader.prepared
    gauges = prepared_gauges(prepared, FITTING_ROLES)
    if gauges is None:
        return None
    train, validate = (
        reader.background.cases(period)
        if reader.background
        else Cases.of_steps(prepared.times[prepared.steps(period)], prepared.interval)
        for period in ("train", "validate")
    )
    splits = [(train, validate)]
    splits += [_split(one) for one in (train, validate) if len(one)]
    for early, late in splits:
        pair = (
            _sample(reader, gauges, early, FITTING_ROWS, FITTING_STATIONS),
            _sample(reader, gauges, late, TUNING_ROWS, TUNING_STATIONS),
        )
        if all(len(history.observed) >= MIN_READINGS for history in pair):
            return pair
    return None

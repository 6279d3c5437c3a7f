"""Past forecasts beside what the gauges then read: the cases that train and calibrate the marginals of forecasts.

Only intervals whose valid time lies in the training or the validation period are read, of forecasts and gauges alike.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from primer_ray.conditional import forecast_features as features
from primer_ray.conditional.forecast_features import Run, latest_run
from primer_ray.conditional.forecast_marginals import FOLDS
from primer_ray.data.forecasts import PreparedForecast
from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.model.forecasts import joined_inputs, site_features
from primer_ray.model.metadata import TOGETHER, ModelMetadata
from primer_ray.model.site_features import SiteFeatures

FITTING_PERIODS = ("train", "validate")
# These bound the work and the memory, whatever the size of the archive.
_MOST_STATIONS, _MOST_RUNS, _FEWEST_FIELDS, _MOST_FIELDS = 600, 1000, 400, 4000
_MOST_CELL_FIELDS, _MOST_STATION_FIELDS = 50_000_000, 500_000


def coarseness_of(forecast: PreparedForecast) -> float:
    """How many of the domain's rows one of its rows usually holds."""
    rows = forecast.store.holders(forecast.name)[0]
    return float(np.median(np.unique(rows[rows >= 0], return_counts=True)[1]))


def stored_run(forecast: PreparedForecast, position: int, leads: slice = slice(None)) -> Run:
    on_domain = partial(forecast.store.on_domain, forecast.name)
    return Run(
        forecast.inits[position],
        forecast.leads[leads],
        forecast.run(position, leads),
        on_domain,
        coarseness_of(forecast),
    )


@dataclass(frozen=True)
class Stations:
    """The stations of all the networks that are not for testing, or a random sample of very many.

    Attributes:
        chosen: Which of them these are.
        position: In cells from the domain's corner, (station, 2).
    """

    prepared: Prepared
    chosen: np.ndarray
    position: np.ndarray
    height: np.ndarray

    @classmethod
    def of(cls, prepared: Prepared) -> "Stations":
        names = prepared.manifest.names("gauges")
        position, height = (
            np.concatenate([read(name) for name in names]) for read in (prepared.positions, prepared.heights)
        )
        chosen = np.sort(np.random.default_rng(0).permutation(len(position))[:_MOST_STATIONS])
        return cls(prepared, chosen, position[chosen], height[chosen])

    @property
    def fold(self) -> np.ndarray:
        """The fold that never learns to predict each."""
        return np.random.default_rng(0).permutation(len(self.chosen)) % FOLDS

    def readings(self, steps: np.ndarray) -> np.ndarray:
        """(step, station), mm."""
        distinct, which = np.unique(steps, return_inverse=True)
        names, found = self.prepared.manifest.names("gauges"), []
        for block in np.array_split(distinct, len(distinct) // 256 + 1):
            found.append(
                np.concatenate([self.prepared.gauges(name, block, FITTING_ROLES) for name in names], 1)[:, self.chosen]
            )
        return np.concatenate(found)[which]


def chosen_intervals(forecast: PreparedForecast, stations: Stations) -> np.ndarray:
    """Which to learn from, (run, lead): of a large archive, some consecutive lead times of each of many runs."""
    usable = forecast.within(*FITTING_PERIODS)
    sizes = _MOST_CELL_FIELDS // math.prod(forecast.store.domain.shape), _MOST_STATION_FIELDS // len(stations.chosen)
    most = int(np.clip(min(sizes), _FEWEST_FIELDS, _MOST_FIELDS))
    runs, random = np.flatnonzero(usable.any(1)), np.random.default_rng(0)
    runs = np.sort(random.permutation(runs)[: min(_MOST_RUNS, most)])
    chosen = np.zeros_like(usable)
    for run in runs:
        leads = np.flatnonzero(usable[run])
        chosen[run, np.roll(leads, random.integers(len(leads)))[: most // len(runs)]] = True
    return chosen


@dataclass(frozen=True)
class Cases:
    """Intervals of past runs, in the order of their runs and lead times.

    Attributes:
        inputs: As the marginals read them, (case, station, input).
        rain: What the gauges read, (case, station), mm. NaN also where no forecast has a value.
    """

    issued: np.ndarray
    ends: np.ndarray
    inputs: np.ndarray
    rain: np.ndarray


class _Archive:
    """One forecast's features at the stations, for some intervals of its runs."""

    def __init__(
        self, forecast: PreparedForecast, metadata: ModelMetadata, stations: Stations, wanted: np.ndarray
    ) -> None:
        trained, usable = metadata.forecasts[forecast.name], forecast.within(*FITTING_PERIODS)
        total, count = np.zeros((2, len(features.FIELDS), *metadata.domain.shape), np.float32)
        found, covers = [], []
        for position in np.flatnonzero(wanted.any(1)).tolist():
            run, leads, seen = stored_run(forecast, position), forecast.leads[wanted[position]], usable[position]
            run = replace(run, leads=run.leads[seen], rain=run.rain[seen], gain=trained.gain)
            fields = features.summary_fields(run, leads, metadata.step, metadata.transform)
            total += np.nansum(fields, 0)
            count += np.isfinite(fields).sum(0)
            found.append(features.at_sites(fields, stations.position, trained.coarseness))
            covers.append(features.window_cover(run, leads, trained.lead_times, metadata.step))
        overall = total.sum((1, 2), keepdims=True) / count.sum((1, 2), keepdims=True)
        self.climate = np.where(count > 0, total / count.clip(min=1), overall)
        usual = features.at_sites(self.climate[None], stations.position, trained.coarseness)[0]
        leads, values = forecast.leads[wanted.nonzero()[1]], np.concatenate(found)
        self.features, self.weights = site_features(trained, values, np.concatenate(covers), usual, leads)
        self.known = np.isfinite(values[..., features.MEAN])
        self.row = np.where(wanted, wanted.cumsum().reshape(wanted.shape) - 1, -1)


def _rows_of(forecast: PreparedForecast, issued: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The run and the lead time that serve each interval. The run is -1 where none does."""
    runs = np.array([-1 if (run := latest_run(forecast.inits, start)) is None else run for start in issued])
    matches = forecast.inits[runs, None] + forecast.leads == ends[:, None]
    return np.where(matches.any(1), runs, -1), matches.argmax(1)


def _intervals(forecast: PreparedForecast, chosen: np.ndarray) -> np.ndarray:
    """The start of each one's run and its own end, (interval, 2)."""
    runs, leads = chosen.nonzero()
    return np.stack([forecast.inits[runs], forecast.inits[runs] + forecast.leads[leads]], -1)


def past_cases(prepared: Prepared, sites: SiteFeatures) -> tuple[dict[str, Cases], np.ndarray]:
    """The cases of each trained forecast and, if several, of `TOGETHER`; and each one's `ForecastModel.climate`."""
    metadata, stations = sites.metadata, Stations.of(prepared)
    forecasts = {name: PreparedForecast(prepared, name) for name in metadata.forecasts}
    wanted = {name: chosen_intervals(forecast, stations) for name, forecast in forecasts.items()}
    intervals = {name: _intervals(forecasts[name], wanted[name]) for name in forecasts}
    places: dict[str, dict[str, tuple[np.ndarray, ...]]] = {name: {name: wanted[name].nonzero()} for name in forecasts}
    if len(forecasts) > 1:
        intervals[TOGETHER] = intervals[max(forecasts, key=lambda name: metadata.forecasts[name].weight)]
        places[TOGETHER] = {name: _rows_of(forecast, *intervals[TOGETHER].T) for name, forecast in forecasts.items()}
        for name, (runs, leads) in places[TOGETHER].items():
            wanted[name][runs[runs >= 0], leads[runs >= 0]] = True
    archives = {name: _Archive(forecasts[name], metadata, stations, wanted[name]) for name in forecasts}

    ground, static = stations.position * [1, metadata.domain.aspect], sites.of_place(stations.position, stations.height)
    cases = {}
    for key, (issued, ends) in ((key, one.T) for key, one in intervals.items()):
        each, weights, known = [], [], []
        for name, (runs, leads) in places[key].items():
            archive, present = archives[name], (runs >= 0)[:, None]
            rows = archive.row[runs, leads]
            each.append(archive.features[rows])
            weights.append(archive.weights[rows] * present)
            known.append(archive.known[rows] & present)
        starts = ends - prepared.interval
        inputs = joined_inputs(metadata, features.mixed(np.stack(each), np.stack(weights)), starts, static, ground)
        rain = np.where(np.any(known, 0), stations.readings(prepared.steps_at(starts)), np.float32(np.nan))
        cases[key] = Cases(issued, ends, inputs, rain)
    return cases, np.stack([archive.climate for archive in archives.values()])

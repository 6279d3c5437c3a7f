"""The evidence on one interval: the background products, and the gauges' readings."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from primer_ray.conditional.forecast_features import Run, known_mean
from primer_ray.data.prepared import FITTING_ROLES, Prepared


@dataclass(frozen=True)
class Places:
    """Points in the domain.

    Attributes:
        position: In cells north and east of the domain's corner, (point, 2).
        height: Their own heights in metres, NaN where unknown.
    """

    position: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), np.float32))
    height: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, chosen: np.ndarray) -> "Places":
        return Places(self.position[chosen], self.height[chosen])

    @classmethod
    def of_stations(cls, prepared: Prepared, gauges: str, roles: Collection[str] = FITTING_ROLES) -> "Places":
        return cls(prepared.positions(gauges, roles), prepared.heights(gauges, roles))

    @property
    def cells(self) -> np.ndarray:
        """Row and column of the cell that holds each, (point, 2)."""
        return self.position.astype(int)


@dataclass(frozen=True)
class Evidence:
    """All that an ensemble for one interval is conditioned on.

    Attributes:
        time: Start of the interval, UTC. None for a draw from the prior.
        backgrounds: For each product, its rain on the domain in the interval before, this one and the next,
            (3, row, column), mm. The name of one that the model never saw does not matter.
        gauges, readings: Where the gauges stand, and what they read in mm. None is missing.
        issued: The start of the forecast, if this is one.
        runs: For a forecast, each model's run. Gauges are no part of it: they lie in its future.
        size: For a forecast, how many members are drawn in all. That decides which are coupled with each other.
    """

    time: np.datetime64 | None = None
    backgrounds: Mapping[str, np.ndarray] = field(default_factory=dict)
    gauges: Places = field(default_factory=Places)
    readings: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))
    issued: np.datetime64 | None = None
    runs: Mapping[str, Run] = field(default_factory=dict)
    size: int = 1

    @property
    def available(self) -> dict[str, np.ndarray]:
        """The backgrounds that have any value in this interval."""
        return {name: rain for name, rain in self.backgrounds.items() if np.isfinite(rain[1]).any()}

    def lead_days(self, step: np.timedelta64) -> float:
        """From a forecast's start to the end of this interval."""
        if self.time is None or self.issued is None:
            return 0
        return float((self.time + step - self.issued) / np.timedelta64(1, "D"))

    def scaled(self, gain: float) -> "Evidence":
        """With the backgrounds' rain multiplied."""
        return replace(self, backgrounds={name: rain * gain for name, rain in self.backgrounds.items()})

    def in_real_time(self) -> "Evidence":
        """As it was known when the interval had just ended: without the backgrounds' next step."""
        known = {
            name: np.concatenate([rain[:2], np.full_like(rain[2:], np.nan)]) for name, rain in self.backgrounds.items()
        }
        return replace(self, backgrounds=known)

    def debiased(self, gain_of: Callable[[str], float], step: np.timedelta64) -> "Evidence":
        """A forecast's, with each model's gain applied, and the mean of the models' means as its background."""
        assert self.time is not None
        runs = {name: replace(run, gain=gain_of(name)) for name, run in self.runs.items()}
        means = [[known_mean(run.members(self.time + shift * step)) for shift in range(3)] for run in runs.values()]
        name = next(iter(runs)) if len(runs) == 1 else ""
        return replace(self, runs=runs, backgrounds={name: known_mean(np.array(means))} if runs else {})

    def scenarios(self, step: np.timedelta64) -> np.ndarray:
        """A forecast's members in this interval, (member, row, column): one of each model in turn."""
        assert self.time is not None
        each = [run.members(self.time + step) for run in self.runs.values()]
        return np.concatenate(each)[np.concatenate([np.arange(len(one)) for one in each]).argsort(kind="stable")]

    @property
    def heaviest(self) -> float:
        """The most rain in this interval in any of the evidence, mm."""
        return float(max([self.readings.max(initial=0), *(np.nanmax(rain[1]) for rain in self.available.values())]))


def evidence_at(
    prepared: Prepared,
    step: int,
    backgrounds: Sequence[str],
    gauges: str | None = None,
    stations: Collection[int] | None = None,
    period: str | None = None,
) -> Evidence:
    """The evidence in a prepared store.

    Args:
        stations: Which stations to assimilate, by position in the store. By default those with that role.
        period: Look at no background outside it.
    """
    fields = {name: prepared.around(name, step, period) for name in backgrounds}
    if gauges is None:
        return Evidence(prepared.times[step], fields)
    roles = ("assimilate",) if stations is None else FITTING_ROLES
    readings = prepared.gauges(gauges, np.array([step]), roles)[0]
    used = np.isfinite(readings)
    if stations is not None:
        used &= np.isin(prepared.stored_at(gauges, roles), list(stations))
    return Evidence(prepared.times[step], fields, Places.of_stations(prepared, gauges, roles)[used], readings[used])


def forecast_evidence(
    runs: Mapping[str, Run], issued: np.datetime64, lead: np.timedelta64, step: np.timedelta64, size: int = 1
) -> Evidence:
    """For one lead time of one start."""
    return Evidence(time=issued + lead - step, issued=issued, runs=runs, size=size)

"""The evidence on one interval: the background products, and the gauges' readings."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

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
        issued: When the background was forecast, if it is a forecast.
    """

    time: np.datetime64 | None = None
    backgrounds: Mapping[str, np.ndarray] = field(default_factory=dict)
    gauges: Places = field(default_factory=Places)
    readings: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))
    issued: np.datetime64 | None = None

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
        used &= prepared.stations(gauges, roles).index.isin(stations)
    return Evidence(prepared.times[step], fields, Places.of_stations(prepared, gauges, roles)[used], readings[used])


def forecast_evidence(
    fields: np.ndarray, issued: np.datetime64, leads: np.ndarray, step: np.timedelta64, source: str
) -> list[Evidence]:
    """For each lead time of one forecast, (lead, row, column). Gauges are no part of it: they lie in its future."""
    by_lead = {int(lead / np.timedelta64(1, "s")): one for lead, one in zip(leads, fields, strict=True)}
    seconds, blank = int(step / np.timedelta64(1, "s")), np.full_like(fields[0], np.nan)
    return [
        Evidence(
            time=issued + np.timedelta64(lead, "s") - step,
            backgrounds={source: np.stack([by_lead.get(lead + shift * seconds, blank) for shift in (-1, 0, 1)])},
            issued=issued,
        )
        for lead in by_lead
    ]

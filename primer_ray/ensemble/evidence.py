"""What is known about one interval."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from primer_ray.data.prepared import Prepared


@dataclass(frozen=True)
class Evidence:
    """Attributes:
    time: Start of the interval, UTC. None for a draw from the prior.
    background: Rain on the domain in the interval before, this one and the next, (3, row, column), mm.
    source: The background's name.
    position, readings: Gauges, in cells from the domain's corner (gauge, 2), and in mm. None is missing.
    issued: When the background was forecast, if it is a forecast.
    """

    time: np.datetime64 | None = None
    background: np.ndarray | None = None
    source: str | None = None
    position: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), np.float32))
    readings: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))
    issued: np.datetime64 | None = None

    def lead_days(self, step: np.timedelta64) -> float:
        """From a forecast's start to the end of this interval."""
        if self.time is None or self.issued is None:
            return 0
        return float((self.time + step - self.issued) / np.timedelta64(1, "D"))

    def scaled(self, gain: float) -> "Evidence":
        """With the background's rain multiplied."""
        return self if self.background is None else replace(self, background=self.background * gain)

    @property
    def heaviest(self) -> float:
        background = 0 if self.background is None else np.nanmax(self.background[1], initial=0)
        return float(self.readings.max(initial=background))


def evidence_at(
    prepared: Prepared,
    step: int,
    background: str | None,
    gauges: str | None = None,
    stations: Collection[int] | None = None,
    period: str | None = None,
) -> Evidence:
    """The evidence in a prepared store.

    Args:
        stations: Which stations to assimilate, by position in the store. By default those with that role.
        period: Look at no background outside it.
    """
    fields = prepared.around(background, step, period) if background else None
    if gauges is None:
        return Evidence(prepared.times[step], fields, background)
    roles = ("assimilate",) if stations is None else ("assimilate", "train")
    readings = prepared.gauges(gauges, np.array([step]), roles)[0]
    used = np.isfinite(readings)
    if stations is not None:
        used &= prepared.stations(gauges, roles).index.isin(stations)
    position = prepared.positions(gauges, roles)
    return Evidence(prepared.times[step], fields, background, position[used], readings[used])


def forecast_evidence(
    fields: np.ndarray, issued: np.datetime64, leads: np.ndarray, step: np.timedelta64, source: str | None
) -> list[Evidence]:
    """For each lead time of one forecast, (lead, row, column). Gauges are no part of it: they lie in its future."""
    by_lead = {int(lead / np.timedelta64(1, "s")): one for lead, one in zip(leads, fields, strict=True)}
    seconds, blank = int(step / np.timedelta64(1, "s")), np.full_like(fields[0], np.nan)
    return [
        Evidence(
            time=issued + np.timedelta64(lead, "s") - step,
            background=np.stack([by_lead.get(lead + shift * seconds, blank) for shift in (-1, 0, 1)]),
            source=source,
            issued=issued,
        )
        for lead in by_lead
    ]

"""What a model keeps of the data that it was trained with, so that more data do not make it stale.

Left to themselves, the domain, the periods and the stations' roles would move as the inputs grow, and a late reading
would change the training period. So they are noted in `model/` when training starts, and `prepare` holds to them.
"""

import datetime as dt
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import BaseModel

from primer_ray.config import Config
from primer_ray.data.domain import Domain
from primer_ray.data.forecasts import PreparedForecast
from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.store.ledger import Ledger, read_ledger, write_ledger
from primer_ray.store.paths import choices_digest, choices_url

_READINGS_AT_ONCE = 1_000_000


class Layout(BaseModel):
    """What was settled, by the config or from the data.

    Attributes:
        footing: As in the manifest: they hold only while the sources are of the same kind.
        stated: What the config said of `domain`, `periods` and `holdout`.
        roles: For each source of gauges, each station's.
        readings: For each source of gauges, the `whole_digest` of its entry.
    """

    footing: str
    stated: dict[str, Any]
    domain: Domain
    periods: dict[str, list[tuple[dt.datetime, dt.datetime]]]
    roles: dict[str, dict[str, str]]
    readings: dict[str, str]


def stated_in(config: Config) -> dict[str, Any]:
    """The part of a config that `Layout.stated` keeps."""
    return config.model_dump(mode="json", include={"domain", "periods", "holdout"}, exclude_defaults=True)


@dataclass(frozen=True)
class Choices:
    """A model's layout, and which values its training and validation periods held.

    Attributes:
        digest: Tells these choices from any others.
        seen: Under `NAME/times`, the steps or runs of a source that had any value. Under `NAME/readings`, a bit for
            each of those steps and each station that trained. Empty if the model is to take in all that has come since.
    """

    digest: str
    layout: Layout
    seen: Ledger

    @property
    def admitting_all(self) -> "Choices":
        """For a model that must be trained again anyway: it keeps its layout, and takes in new stations and values."""
        return replace(self, digest=f"{self.digest}+", seen={})

    def saw(self, name: str, times: np.ndarray) -> np.ndarray:
        """Which of these steps of a grid, or runs of a forecast, were there to train on."""
        return np.isin(times, self.seen[f"{name}/times"]) if f"{name}/times" in self.seen else np.ones(len(times), bool)

    def saw_readings(self, name: str, times: np.ndarray, stations: np.ndarray) -> np.ndarray:
        """Which readings of these stations, by id, were there to train on, (step, station)."""
        trained = {station: column for column, station in enumerate(self._trained(name))}
        columns = np.array([trained.get(station, -1) for station in stations], int)
        rows = self.saw(name, times)
        packed = self.seen[f"{name}/readings"][np.searchsorted(self.seen[f"{name}/times"], times[rows])]
        saw = np.zeros((len(times), len(stations)), bool)
        saw[rows] = np.unpackbits(packed, axis=1).astype(bool)[:, columns] & (columns >= 0)
        return saw

    def _trained(self, name: str) -> list[str]:
        return [station for station, role in self.layout.roles[name].items() if role in FITTING_ROLES]


def _seen(prepared: Prepared) -> Ledger:
    manifest, steps = prepared.manifest, prepared.steps("train", "validate")
    seen = {
        f"{name}/times": prepared.times[steps[prepared.digests(name)[steps] > 0]] for name in manifest.names("grid")
    }
    for name in manifest.trained_forecasts():
        seen[f"{name}/times"] = PreparedForecast(prepared, name).inits
    for name in manifest.names("gauges"):
        blocks = np.array_split(steps, len(steps) * len(prepared.positions(name)) // _READINGS_AT_ONCE + 1)
        bits = [np.packbits(np.isfinite(prepared.gauges(name, block, FITTING_ROLES)), axis=1) for block in blocks]
        seen[f"{name}/times"], seen[f"{name}/readings"] = prepared.times[steps], np.concatenate(bits)
    return seen


def write_choices(output: str, stated: dict[str, Any]) -> None:
    """Note the choices of the prepared store, which must hold nothing back, as the model's."""
    prepared = Prepared(output)
    manifest = prepared.manifest
    tables = {name: prepared.stations(name, (*FITTING_ROLES, "test")) for name in manifest.names("gauges")}
    layout = Layout(
        footing=manifest.footing,
        stated=stated,
        domain=manifest.domain,
        periods=manifest.periods,
        roles={name: dict(zip(table["station"], table["role"], strict=True)) for name, table in tables.items()},
        readings={name: manifest.sources[name].whole_digest for name in tables},
    )
    write_ledger(choices_url(output), {"layout": layout.model_dump_json(), **_seen(prepared)})


def read_choices(output: str) -> Choices | None:
    """Those of the model in this folder; None if it has none."""
    if not (seen := read_ledger(choices_url(output))):
        return None
    return Choices(choices_digest(output), Layout.model_validate_json(str(seen.pop("layout"))), seen)

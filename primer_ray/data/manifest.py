"""The table of contents of a prepared store. It is written last, so a store that has one is whole."""

import datetime as dt
from collections.abc import Iterable
from typing import Literal

from pydantic import BaseModel

from primer_ray.config import Config, Ensemble
from primer_ray.data.domain import Domain
from primer_ray.errors import InputError
from primer_ray.store import storage

FORMAT_VERSION = 1


class Finding(BaseModel):
    """One result of the checks: what was seen, and what was done about it."""

    source: str
    check: str
    message: str
    dropped: int = 0


def some_of(names: Iterable[str]) -> str:
    """A list for a message, cut short."""
    every = list(dict.fromkeys(names))
    return ", ".join(every[:5]) + (f" and {len(every) - 5:,} more" if len(every) > 5 else "")


class Entry(BaseModel):
    """One prepared source.

    Attributes:
        coarse: It keeps cells of its own, larger than the domain's.
        digest: Changes with any prepared value, station or role, except those of test stations.
        fitting_digest: The same for the training and validation periods alone: all that a model may see.
            A forecast has one only if it trains.
        heights_digest: Of the heights of the stations that are not for testing; blank if none is listed. The other
            digests leave heights out.
        scored_digest: Of all that a report may read: the values in and next to the periods, test stations too.
        whole_digest: For gauges, of every station and every reading.
        held_back: It has stations, or values in the training or validation period, that came after the model was
            trained. They are evidence, but `fitting_digest` leaves them out, and so does the `digest` of gauges.
        train: It is a forecast whose past runs train the model.
        members: Of a forecast: the most that any run has.
    """

    kind: Literal["grid", "forecast", "gauges", "static"]
    coarse: bool = False
    digest: str
    fitting_digest: str = ""
    heights_digest: str = ""
    scored_digest: str = ""
    whole_digest: str = ""
    held_back: bool = False
    train: bool = False
    members: int = 1


def default_ensembles(kinds: dict[str, str]) -> dict[str, Ensemble]:
    """From each source's kind: the first grid corrected and fused with the first gauges, and each forecast."""
    grids, gauges, forecasts = (
        [name for name in kinds if kinds[name] == one] for one in ("grid", "gauges", "forecast")
    )
    chosen = {"fused": Ensemble(background=grids[0], gauges=gauges[0])} if grids and gauges else {}
    if grids:
        chosen["corrected"] = Ensemble(background=grids[0])
    elif gauges:
        chosen["fused"] = Ensemble(gauges=gauges[0])
    return chosen | {name: Ensemble(background=name) for name in forecasts}


class Manifest(BaseModel):
    """The domain, time axis, periods and sources of a prepared store.

    Step i starts at `start + i * interval`, in UTC. A period holds the steps that start within its spans.

    Attributes:
        inputs: Fingerprint of the files and the settings that the store was made from.
        footing: Fingerprint of the kinds, steps and cells of the sources that set the layout.
        choices: The digest of the model's choices that it was made under; blank for none.
        fold_of: For a fold of cross-validation, the output folder whose store holds all its sources but the gauges.
    """

    format_version: int = FORMAT_VERSION
    inputs: str
    domain: Domain
    interval: str
    start: dt.datetime
    steps: int
    periods: dict[str, list[tuple[dt.datetime, dt.datetime]]]
    sources: dict[str, Entry]
    findings: list[Finding] = []
    footing: str = ""
    choices: str = ""
    fold_of: str = ""

    def names(self, *kinds: str) -> list[str]:
        return [name for name, entry in self.sources.items() if entry.kind in kinds]

    @property
    def held_back(self) -> bool:
        """Whether a model trained now would see more than the one that the store was made for."""
        return any(entry.held_back for entry in self.sources.values())

    def trained_forecasts(self) -> list[str]:
        """The forecasts whose past runs train the model."""
        return [name for name, entry in self.sources.items() if entry.train]

    def ensembles(self, config: Config) -> dict[str, Ensemble]:
        """The config's ensembles, or the default ones if it names none."""
        return config.ensembles or default_ensembles({name: entry.kind for name, entry in self.sources.items()})

    def check_ensembles(self, config: Config) -> None:
        """Refuse a source in a role that its kind cannot play, before any time is spent on training."""
        roles = {"background": ("grid", "forecast"), "gauges": ("gauges",), "prior": ("grid", "gauges")}
        for name, spec in config.ensembles.items():
            for key, source in spec.sources():
                if source not in self.names(*(kinds := roles[key])):
                    raise InputError(
                        f"ensembles.{name}.{key}: {source} was read as {self.sources[source].kind}, "
                        f"and this takes {' or '.join(kinds)}. Name another source."
                    )
            ahead = [one for one in spec.backgrounds if one in self.names("forecast")]
            if 0 < len(ahead) < len(spec.backgrounds):
                raise InputError(
                    f"ensembles.{name}.background: {ahead[0]} is a forecast, which cannot be read together with "
                    "a grid. Give it an ensemble of its own."
                )

    def summary(self) -> list[str]:
        """What was worked out and what the checks found, a line each."""
        cells = self.domain
        north, east = (
            edge + count * cells.resolution for edge, count in ((cells.south, cells.rows), (cells.west, cells.columns))
        )
        lines = [
            f"domain: lat {cells.south:g} to {north:g}, lon {cells.west:g} to {east:g}, "
            f"{cells.rows} × {cells.columns} cells of {cells.resolution:g}°",
            f"interval: {self.interval}, {self.steps} steps from {self.start:%Y-%m-%d %H:%M} UTC",
        ]
        for name, spans in self.periods.items():
            lines.append(
                f"{name}: " + ", ".join(f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}" for first, last in spans)
            )
        return lines + [f"{finding.source} ({finding.check}): {finding.message}" for finding in self.findings]


def manifest_url(output: str) -> str:
    return storage.join(output, "prepared", "manifest.json")


def write_manifest(output: str, manifest: Manifest) -> None:
    storage.write_json(manifest_url(output), manifest.model_dump(mode="json"))


def read_manifest(output: str) -> Manifest | None:
    content = storage.read_json(manifest_url(output))
    if content is None:
        return None
    storage.require_format(manifest_url(output), content.get("format_version"), FORMAT_VERSION)
    return Manifest.model_validate(content)

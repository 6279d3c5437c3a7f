"""Gauges and static fields are prepared whole. One whose files have not changed is not even opened again."""

import json
from dataclasses import dataclass

import numpy as np

from primer_ray.data.choices import Choices
from primer_ray.data.intervals import target_steps
from primer_ray.data.manifest import Entry, Finding, Manifest
from primer_ray.data.writing import lengthen, series_url, time_axis
from primer_ray.readers.grids.static import StaticMap
from primer_ray.readers.record import GaugeRecord, Record
from primer_ray.store import storage
from primer_ray.store.ledger import Ledger, ledger_url, read_ledger, write_ledger

_ARRAYS = {"gauges": "precipitation", "static": "values"}
_OUTLINE = ("starts", "ends", "lat", "lon")


class Outline(Record):
    """The times and places of a record of gauges: enough to lay out a store."""

    kind = "gauges"

    def __init__(self, ledger: Ledger) -> None:
        self.starts, self.ends, self.lat, self.lon = (ledger[key] for key in _OUTLINE)

    def read(self, first: int, stop: int) -> np.ndarray:
        raise TypeError("An outline has no readings.")


def _setting(layout: Manifest, record: Record | None) -> str:
    """Changes with all of the layout that bears on a static field, or on this record; not with steps beyond its end."""
    if record is None:
        return storage.fingerprint(layout.domain)
    times, interval = time_axis(layout)
    last = int(target_steps(record.starts[-1:], record.ends[-1:], times[0], interval)[0])
    return storage.fingerprint(
        layout.domain, layout.interval, layout.start, layout.periods, min(layout.steps, last + 1)
    )


@dataclass(frozen=True)
class Unchanged:
    """A source that was prepared from the files that it has now.

    Attributes:
        outline: None for a static field.
    """

    name: str
    url: str
    ledger: Ledger
    outline: Outline | None

    def reused(self, layout: Manifest, choices: Choices | None) -> tuple[Entry, list[Finding]] | None:
        """Its entry and findings, with its store on the layout's time axis; None if it must be read after all."""
        entry = Entry.model_validate_json(str(self.ledger["entry"]))
        if str(self.ledger["setting"]) != _setting(layout, self.outline):
            return None
        if self.outline:
            as_trained = (
                choices and choices.layout.readings.get(self.name) == entry.whole_digest and not entry.held_back
            )
            if not (as_trained or str(self.ledger["choices"]) == (choices.digest if choices else "")):
                return None
            lengthen(self.url, "time", time_axis(layout)[0])
        return entry, [Finding(**finding) for finding in json.loads(str(self.ledger["findings"]))]


def unchanged(output: str, name: str, version: str) -> Unchanged | None:
    """The source as it was prepared, if that was from this version of its files and settings."""
    url = series_url(output, name)
    for kind, array in _ARRAYS.items():
        ledger = read_ledger(ledger_url(url, array))
        if str(ledger.get("version")) == version:
            return Unchanged(name, url, ledger, Outline(ledger) if kind == "gauges" else None)
    return None


def remember(
    url: str,
    record: GaugeRecord | StaticMap,
    version: str,
    layout: Manifest,
    choices: Choices | None,
    outcome: tuple[Entry, list[Finding]],
) -> None:
    """Note in a store that has just been written what it was made from, and what came of it."""
    gauges = record if isinstance(record, GaugeRecord) else None
    ledger = {
        "version": version,
        "setting": _setting(layout, gauges),
        "choices": choices.digest if choices else "",
        "entry": outcome[0].model_dump_json(),
        "findings": json.dumps([finding.model_dump() for finding in outcome[1]]),
    }
    outline = {key: getattr(gauges, key) for key in _OUTLINE if gauges}
    write_ledger(ledger_url(url, _ARRAYS[record.kind]), ledger | outline)

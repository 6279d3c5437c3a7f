"""From any stores and a table of gauges to a study, with no config, prepared store or model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from primer_ray.config import Source
from primer_ray.data.intervals import misfit, spell, sum_into, usual
from primer_ray.data.limits import Limits
from primer_ray.errors import InputError
from primer_ray.readers import open_source
from primer_ray.readers.record import GaugeRecord
from primer_ray.verify.cases import BLOCK_VALUES, blocks
from primer_ray.verify.gauges import Gauges
from primer_ray.verify.sites import Sites
from primer_ray.verify.stores import Store
from primer_ray.verify.study import StoredEnsemble, Study


def _ensembles(urls: Sequence[str], interval: np.timedelta64 | None) -> list[StoredEnsemble]:
    ensembles: dict[str, StoredEnsemble] = {}
    for url in urls:
        name, store = url.rstrip("/").rsplit("/", 1)[-1].removesuffix(".zarr"), Store(url, interval)
        if not store.cases:
            raise InputError(f"{url} holds no times, so gauges cannot verify it. Leave it out.")
        if name in ensembles:
            raise InputError(f"{url} and {ensembles[name].store.url} would both be called {name}. Rename one.")
        ensembles[name], interval = StoredEnsemble(name, store, store.cases), store.cases.interval
    return list(ensembles.values())


def _on_shared_cases(ensembles: list[StoredEnsemble], notes: list[str]) -> list[StoredEnsemble]:
    """Scores compare only on the same cases. Stores that share none are each scored on their own."""
    shared = set.intersection(*(set(ensemble.cases.keys) for ensemble in ensembles))
    if not shared:
        notes.append("No step is in all the stores, so only those with the same steps are compared.")
        return ensembles
    for one in ensembles:
        if extra := len(one.cases) - len(shared):
            notes.append(f"{one.name}: {extra:,} steps that other stores lack are not scored.")
    return [replace(one, cases=one.cases[np.array([key in shared for key in one.cases.keys])]) for one in ensembles]


def _readings(
    record: GaugeRecord,
    chosen: np.ndarray,
    interval: np.timedelta64,
    starts: np.ndarray,
    limits: Limits | None = None,
) -> np.ndarray:
    """Sums over the intervals from `starts`, (step, site). One that lacks a part is missing.

    So is one with an impossible reading, which `limits` counts.
    """
    unique, inverse = np.unique(starts, return_inverse=True)
    longest = max(1, BLOCK_VALUES // len(record.stations) // int(interval // usual(record.ends - record.starts)))
    breaks = (np.diff(unique) != interval) | (np.arange(1, len(unique)) % longest == 0)
    sums = []
    for run in np.split(unique, np.flatnonzero(breaks) + 1):
        rows = slice(np.searchsorted(record.ends, run[0], "right"), np.searchsorted(record.starts, run[-1] + interval))
        if rows.start >= rows.stop:
            sums.append(np.full((len(run), len(chosen)), np.nan, np.float32))
            continue
        values = record.read(int(rows.start), int(rows.stop))[:, chosen]
        values = (limits or Limits.of(len(chosen))).screen(values, record.ends[rows] - record.starts[rows])
        sums.append(sum_into(values, record.starts[rows], record.ends[rows], run[0], interval, len(run)))
    return np.concatenate(sums)[inverse]


def _test_stations(record: GaugeRecord, place: str, ensembles: list[StoredEnsemble], notes: list[str]) -> np.ndarray:
    """Positions in the record: those of role `test` or else all, as far as every store holds them."""
    chosen = (record.stations["role"] == "test").to_numpy()
    if not chosen.any():
        chosen = ~chosen
        notes.append("No station has the role `test`, so all are scored. Any that an ensemble used will flatter it.")
    located = np.isfinite(record.lat) & np.isfinite(record.lon)
    if not located[chosen].any():
        raise InputError(f"{place} gives no coordinates. Name a table of station, lat and lon with --stations.")
    sites = Sites(record.stations["station"].to_numpy(str), record.lat, record.lon)
    inside = located & np.all([np.minimum(*one.store.cells(sites)) >= 0 for one in ensembles], axis=0)
    if not inside[chosen].any():
        raise InputError(f"{place}: no test station lies within every store's grid. Check lat and lon.")
    if outside := (chosen & ~inside).sum():
        notes.append(f"{outside:,} stations have no coordinates or lie off a store's grid, and are not scored.")
    return np.flatnonzero(chosen & inside)


def _truth(record: GaugeRecord, place: str, ensembles: list[StoredEnsemble], notes: list[str]) -> Gauges:
    """The test stations, read in the stores' steps."""
    interval, starts = ensembles[0].cases.interval, np.concatenate([one.cases.start for one in ensembles])
    step = usual(record.ends - record.starts)
    if interval % step:
        raise InputError(
            f"{place} has steps of {spell(step)}, which do not add up to the stores' {spell(interval)}. "
            "Use gauges with shorter steps."
        )
    if starts.max() < record.starts[0] or starts.min() >= record.ends[-1]:
        raise InputError(
            f"{place} runs from {record.starts[0]} to {record.ends[-1]}, and the stores from {starts.min()} "
            f"to {starts.max()}. Use gauges of the same time."
        )
    if offset := misfit(record.starts, record.ends, starts[0]):
        notes.append(f"The gauges' steps lie {spell(offset)} off the stores'; each counts where it overlaps most.")
    chosen = _test_stations(record, place, ensembles, notes)
    sites = Sites(record.stations["station"].to_numpy(str), record.lat, record.lon)[chosen]
    limits, starts = Limits.of(len(chosen)), np.unique(starts)
    for block in blocks(len(starts), len(chosen)):
        _readings(record, chosen, interval, starts[block], limits)
    notes.extend(finding.message for finding in limits.findings(place, sites.names))
    return Gauges(sites, partial(_readings, record, chosen, interval))


def standalone_study(
    urls: Sequence[str], gauges: Source, reference: str | None = None, interval: np.timedelta64 | None = None
) -> Study:
    """A study of any stores, on the steps that they share. It has no baselines, since it knows no background.

    Args:
        urls: The stores. Each is named after its folder.
        gauges: The readings. Stations of the role `test` are scored, or all if none has it.
        reference: One more store, which the others are mapped against.
        interval: Of stores that have no time bounds.
    """
    ensembles = _ensembles([*urls, reference] if reference else urls, interval)
    notes = [
        f"{one.name} assimilated every station of its gauges (`stations: all`). Its scores here are no proof of skill "
        "unless these are other stations."
        for one in ensembles
        if one.store.attributes.get("stations") == "all"
    ]
    ensembles = _on_shared_cases(ensembles, notes)
    if reference:
        ensembles[:-1] = [replace(one, references=(ensembles[-1].name,)) for one in ensembles[:-1]]
    record, place = open_source(gauges), str(gauges.path)
    if not isinstance(record, GaugeRecord):
        raise InputError(f"{place} holds a {record.kind}, not gauges. Give a table of readings.")
    truth = _truth(record, place, ensembles, notes)
    findings = [{"source": place, "check": "reading", "message": note, "dropped": 0} for note in record.notes]
    simulated = any(one.store.simulated for one in ensembles)
    return Study(spell(ensembles[0].cases.interval), ensembles, truth, [], notes, findings, simulated=simulated)

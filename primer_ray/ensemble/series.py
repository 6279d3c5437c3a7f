"""What an ensemble from grids and gauges is drawn for, and the evidence of each of its steps, from a prepared store."""

from dataclasses import replace

import numpy as np

from primer_ray.config import Ensemble
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.events import choose_events
from primer_ray.ensemble.evidence import Evidence, Places, evidence_at
from primer_ray.errors import InputError
from primer_ray.store.ledger import hashed, hashed_texts

_READINGS_AT_ONCE = 1_000_000


def evidence_of_step(prepared: Prepared, spec: Ensemble, time: np.datetime64) -> Evidence:
    """The backgrounds of this step and of those on either side, and this step's readings."""
    step = prepared.steps_at(np.array([time]))
    evidence = evidence_at(prepared, step[0], spec.backgrounds)
    if spec.gauges is None:
        return evidence
    roles = prepared.assimilated_roles(spec)
    readings = prepared.gauges(spec.gauges, step, roles)[0]
    used = np.isfinite(readings)
    return replace(evidence, gauges=Places.of_stations(prepared, spec.gauges, roles)[used], readings=readings[used])


def _reading_digests(prepared: Prepared, spec: Ensemble, steps: np.ndarray) -> np.ndarray:
    """Zero for a step with no reading. A station counts only at the steps at which it has one."""
    if spec.gauges is None:
        return np.zeros(len(steps), np.uint64)
    roles = prepared.assimilated_roles(spec)
    places, ids = Places.of_stations(prepared, spec.gauges, roles), prepared.stations(spec.gauges, roles)["station"]
    stations = hashed(hashed_texts(ids), *places.position.T, np.nan_to_num(places.height, nan=-np.inf))
    digests = []
    for block in np.array_split(steps, len(steps) * len(stations) // _READINGS_AT_ONCE + 1):
        readings = prepared.gauges(spec.gauges, block, roles)
        digests.append(hashed(stations, readings).sum(axis=1, where=np.isfinite(readings)))
    return np.concatenate(digests)


def steps_and_digests(prepared: Prepared, spec: Ensemble) -> tuple[np.ndarray, np.ndarray]:
    """The starts of the ensemble's steps, and for each a digest of all that `evidence_of_step` reads.

    The record runs from the first step with any evidence to the last, so that its time axis has no gaps.
    """
    times = choose_events(prepared, spec, prepared.times)
    steps = prepared.steps_at(times)
    readings = _reading_digests(prepared, spec, steps)
    fields = [np.pad(prepared.digests(name), 1) for name in spec.backgrounds]
    digests = hashed(readings, *(one[steps + offset] for one in fields for offset in range(3)))
    if spec.events != "record":
        return times, digests
    held = np.flatnonzero(np.any([readings, *(one[steps + 1] for one in fields)], axis=0))
    if not len(held):
        raise InputError("events: the record is empty. Name a background, or gauges that are to be assimilated.")
    return times[held[0] : held[-1] + 1], digests[held[0] : held[-1] + 1]

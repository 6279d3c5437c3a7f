"""Writing one ensemble: a task for each chunk of events and members."""

import itertools
import logging
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from primer_ray.config import Config, Ensemble
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble import store
from primer_ray.ensemble.events import choose_events
from primer_ray.ensemble.evidence import Evidence, Places, evidence_at
from primer_ray.ensemble.forecasts import evidence_of_run, forecast_events, is_forecast
from primer_ray.ensemble.layout import coordinates, point_coordinates
from primer_ray.ensemble.method import SamplingMethod, choose_method, errors_of
from primer_ray.ensemble.points import ensemble_points, places_of
from primer_ray.ensemble.sampler import VALUES_AT_ONCE, kept
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.model.lead_time import LeadTimeDecay
from primer_ray.model.metadata import ModelMetadata
from primer_ray.store.ensembles import ensemble_url
from primer_ray.store.fingerprints import final_part
from primer_ray.store.paths import weights_url
from primer_ray.tasks import Mapper, tracked

logger = logging.getLogger(__name__)

_CHUNK_VALUES = 250_000  # enough work to outweigh a task's overhead, and little to lose with a machine
_CHUNK_MEMBERS = 100


def _evidence_at(prepared: Prepared, step: int, spec: Ensemble) -> Evidence:
    evidence = evidence_at(prepared, step, spec.backgrounds)
    if spec.gauges is None:
        return evidence
    roles = prepared.assimilated_roles(spec)
    readings = prepared.gauges(spec.gauges, np.array([step]), roles)[0]
    used = np.isfinite(readings)
    return replace(evidence, gauges=Places.of_stations(prepared, spec.gauges, roles)[used], readings=readings[used])


@dataclass(frozen=True)
class _Job:
    """Draws and writes any chunk of one ensemble."""

    output: str
    url: str
    fingerprint: str
    spec: Ensemble
    method: SamplingMethod
    seed: int
    events: dict[str, np.ndarray]
    chunks: tuple[int, ...]
    leads: LeadTimeDecay | None
    weights: str
    points: Places

    def _evidence(self, prepared: Prepared, chunk: tuple[int, ...]) -> list[Evidence]:
        if "time" in self.events:
            steps = prepared.steps_at(self.events["time"][chunk[0] * self.chunks[0] :][: self.chunks[0]])
            return [_evidence_at(prepared, step, self.spec) for step in steps]
        if not self.events:
            return [Evidence()]
        return [
            evidence_of_run(prepared, self.spec, self.events["init_time"][chunk[0]], self.events["lead_time"][chunk[1]])
        ]

    def __call__(self, chunk: tuple[int, ...]) -> None:
        prepared, sampler = kept(self.output, self.weights, self.fingerprint)
        members = range(self.spec.members)[chunk[-3] * self.chunks[-3] :][: self.chunks[-3]]
        evidence = self._evidence(prepared, chunk)
        drawn = [sampler.draw(one, self.method, members, self.seed, self.leads, self.points) for one in evidence]
        grid, points = np.stack([one.grid for one in drawn]), np.stack([one.points for one in drawn])
        leading = np.s_[None] if self.leads else np.s_[:] if self.events else 0  # two axes of events, one, or none
        store.write_chunk(self.url, chunk, grid[leading], points[leading])


def _events(prepared: Prepared, spec: Ensemble) -> dict[str, np.ndarray]:
    if is_forecast(prepared, spec):
        return forecast_events(prepared, spec)
    return {"time": choose_events(prepared, spec, prepared.times)} if spec.background or spec.gauges else {}


def _chunks(metadata: ModelMetadata, events: dict[str, np.ndarray], members: int) -> tuple[int, ...]:
    """A forecast has one start and one lead time in a chunk."""
    cells = math.prod(metadata.domain.shape)
    parts = math.ceil(members / min(_CHUNK_MEMBERS, math.ceil(VALUES_AT_ONCE / cells)))
    together = math.ceil(members / parts)
    steps = int(np.clip(_CHUNK_VALUES // (together * cells), 1, 16))
    return (
        *(min(steps, len(axis)) if name == "time" else 1 for name, axis in events.items()),
        together,
        *metadata.domain.shape,
    )


def check_ensembles(output: str, metadata: ModelMetadata, specs: dict[str, Ensemble]) -> None:
    """Raise whatever error the methods or the points of these ensembles would, under a model with this metadata."""
    prepared = Prepared(output)
    for name, spec in specs.items():
        with errors_of(name):
            ensemble_points(prepared, spec, choose_method(metadata, spec))


def write_ensemble(
    config: Config, name: str, spec: Ensemble, fingerprint: str, leads: LeadTimeDecay | None, mapper: Mapper
) -> None:
    """Draw the chunks that the store does not have yet. `leads` is given for a forecast."""
    prepared, url = Prepared(config.output), ensemble_url(config.output, name)
    weights = weights_url(config.output, final_part(config))
    metadata = Checkpoint.header(weights).metadata
    with errors_of(name):
        method, events = choose_method(metadata, spec), _events(prepared, spec)
        points = ensemble_points(prepared, spec, method)
    if method.stage == 1:
        weights = weights_url(config.output, 1)
    assimilated = spec.gauges and not leads and len(prepared.stations(spec.gauges, prepared.assimilated_roles(spec)))
    if spec.gauges and not assimilated:
        reason = "their readings are later than the start of a forecast" if leads else "none has the role `assimilate`"
        logger.warning("%s assimilates no gauges: %s.", name, reason)
    fitted_until = max(
        last for period in ("train", "validate") for _, last in prepared.manifest.periods.get(period, [])
    )
    if leads and events["init_time"][0] < np.datetime64(fitted_until):
        logger.warning(
            "%s has forecasts from before %s, and the model was fitted to gauges up to then. "
            "They are hindcasts: none assimilates a gauge, but they could not have been made at the time.",
            name,
            fitted_until,
        )
    about: dict[str, Any] = {
        "title": f"PRIMER ensemble {name}" + (", from simulated data" if config.simulated else ""),
        "fingerprint": fingerprint,
        "model": metadata.fingerprint,
        "config": config.model_dump_json(),
        "interval": metadata.interval,
        "method": method.method,
        "prior": method.prior,
        "stage": method.stage,
        "background": spec.background,
        "gauges": spec.gauges if assimilated else None,
        "stations": spec.stations if assimilated else None,
        "tau": method.tau if method.method == "sdedit" else None,
        "leads": leads.model_dump_json() if leads else None,
    }
    coords, chunks = coordinates(metadata, events, spec.members), _chunks(metadata, events, spec.members)
    counts = [math.ceil(len(axis) / size) for axis, size in zip(coords.values(), chunks, strict=True)]
    coords |= point_coordinates(points) if len(points) else {}
    about = {key: value for key, value in about.items() if value is not None}
    done = store.begin(url, coords, chunks, metadata.step, about)
    remaining = [chunk for chunk in itertools.product(*map(range, counts)) if chunk not in done]
    places = places_of(points, metadata.domain)
    job = _Job(config.output, url, fingerprint, spec, method, config.seed, events, chunks, leads, weights, places)
    for _ in tracked(mapper(job, remaining), f"Drawing {name}", math.prod(counts), len(done)):
        pass
    store.finish(url)

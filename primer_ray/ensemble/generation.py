"""Writing one ensemble: a task for each chunk of events and members whose evidence has changed."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from primer_ray.config import Config, Ensemble
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.evidence import Evidence, Places
from primer_ray.ensemble.forecasts import evidence_of_run, forecast_events, is_forecast, run_fingerprints
from primer_ray.ensemble.layout import coordinates, point_coordinates
from primer_ray.ensemble.method import SamplingMethod, choose_method, errors_of
from primer_ray.ensemble.points import ensemble_points, narrowed, places_of
from primer_ray.ensemble.sampler import VALUES_AT_ONCE, kept
from primer_ray.ensemble.series import evidence_of_step, steps_and_digests
from primer_ray.ensemble.store import GRID, POINTS, REAL_TIME, Chunk, ChunkWriter, Revision
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.model.lead_time import LeadTimeDecay
from primer_ray.model.metadata import ModelMetadata
from primer_ray.store import storage
from primer_ray.store.ensembles import ensemble_url
from primer_ray.store.fingerprints import final_part
from primer_ray.store.ledger import hashed_texts
from primer_ray.store.paths import read_record, weights_url
from primer_ray.tasks import Mapper, tracked

logger = logging.getLogger(__name__)

_CHUNK_VALUES = 250_000  # enough work to outweigh a task's overhead, and little to lose with a machine
_CHUNK_MEMBERS = 100
_RECORD_CHUNK_VALUES = 16_000_000  # 64 MB
# An update of no more than this takes about as long to draw as Ray and its workers take to start.
_FEW_VALUES, _FEW_CHUNKS = 2_000_000, 64

# An ensemble's `time`, or its `init_time` and `lead_time`; or nothing, for draws from a prior.
Events = dict[str, np.ndarray]


@dataclass(frozen=True)
class _Job:
    """Draws and writes any chunk of one ensemble. `version` changes with the model and the prepared store."""

    output: str
    weights: str
    version: str
    spec: Ensemble
    method: SamplingMethod
    seed: int
    events: Events
    members_a_chunk: int
    leads: LeadTimeDecay | None
    points: Places
    real_time: bool
    writer: ChunkWriter

    def _evidence(self, prepared: Prepared, event: int, chunk: Chunk) -> Evidence:
        if "time" in self.events:
            return evidence_of_step(prepared, self.spec, self.events["time"][event])
        if not self.events:
            return Evidence()
        return evidence_of_run(prepared, self.spec, self.events["init_time"][event], self.events["lead_time"][chunk[1]])

    def __call__(self, chunk: Chunk) -> None:
        prepared, sampler = kept(self.output, self.weights, self.version)
        sampler = narrowed(prepared, sampler, self.method)
        members = range(self.spec.members)[chunk[-1] * self.members_a_chunk :][: self.members_a_chunk]
        evidence = (self._evidence(prepared, event, chunk) for event in self.writer.to_draw(chunk))
        drawn = [
            sampler.draw(one, self.method, members, self.seed, self.leads, self.points, self.real_time)
            for one in evidence
        ]
        points = {POINTS: [one.points for one in drawn]} if len(self.points) else {}
        if self.real_time:
            points[REAL_TIME] = [one.real_time for one in drawn if one.real_time is not None]
        self.writer.write(chunk, points | {GRID: [one.grid for one in drawn]})


def _events(prepared: Prepared, spec: Ensemble) -> tuple[Events, np.ndarray]:
    """The events, and a digest of the evidence of each step or run."""
    if is_forecast(prepared, spec):
        events = forecast_events(prepared, spec)
        return events, hashed_texts(run_fingerprints(prepared, spec, events["init_time"]))
    if not (spec.background or spec.gauges):
        return {}, np.ones(1, np.uint64)
    times, digests = steps_and_digests(prepared, spec)
    return {"time": times}, digests


def _in_test_period(prepared: Prepared, events: Events) -> np.ndarray:
    """Which steps, or runs, the report may look at."""
    if "init_time" in events:
        starts = events["init_time"][:, None] + events["lead_time"] - prepared.interval
        return np.asarray(prepared.within("test", starts).any(1))
    return prepared.within("test", events["time"]) if events else np.ones(1, bool)


def _chunks(metadata: ModelMetadata, spec: Ensemble, events: Events) -> tuple[int, ...]:
    """A forecast has one start and one lead time in a chunk. No size depends on the number of events, which may grow.

    A record has steps enough to share out, so it keeps a step's members together, in one file that is old or new.
    """
    cells = math.prod(metadata.domain.shape)
    if spec.events == "record" and events:
        most = math.ceil(_RECORD_CHUNK_VALUES / cells)
    else:
        most = min(_CHUNK_MEMBERS, math.ceil(VALUES_AT_ONCE / cells))
    together = math.ceil(spec.members / math.ceil(spec.members / most))
    steps = int(np.clip(_CHUNK_VALUES // (together * cells), 1, 16))
    return *(steps if name == "time" else 1 for name in events), together, *metadata.domain.shape


def _in_this_process(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """`map` on one thread, as a worker has: with more, sums are rounded otherwise."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield from map(function, items)
    finally:
        torch.set_num_threads(threads)


def _is_small_update(revision: Revision, method: SamplingMethod, values_a_draw: int) -> bool:
    if len(revision.remaining) > _FEW_CHUNKS or method.sampler == "paper" or (revision.writer.held_at < 0).all():
        return False
    return values_a_draw * sum(len(revision.writer.to_draw(chunk)) for chunk in revision.remaining) <= _FEW_VALUES


def check_ensembles(output: str, metadata: ModelMetadata, specs: dict[str, Ensemble]) -> None:
    """Raise whatever error the methods or the points of these ensembles would, under a model with this metadata."""
    prepared = Prepared(output)
    for name, spec in specs.items():
        with errors_of(name):
            ensemble_points(prepared, spec, choose_method(metadata, spec))


def _assimilates(prepared: Prepared, name: str, spec: Ensemble, events: Events) -> bool:
    """Whether it assimilates any gauge. Warns if it names some in vain."""
    if not spec.gauges:
        return False
    ahead = "init_time" in events
    if ahead or not len(prepared.stations(spec.gauges, prepared.assimilated_roles(spec))):
        reason = "their readings are later than the start of a forecast" if ahead else "none has the role `assimilate`"
        logger.warning("%s assimilates no gauges: %s.", name, reason)
        return False
    return True


def _warn_of_hindcasts(prepared: Prepared, name: str, starts: np.ndarray) -> None:
    periods = prepared.manifest.periods
    fitted_until = max(last for period in ("train", "validate") for _, last in periods.get(period, []))
    if (starts < np.datetime64(fitted_until)).any():
        logger.warning(
            "%s has forecasts from before %s, and the model was fitted to gauges up to then. "
            "They are hindcasts: none assimilates a gauge, but they could not have been made at the time.",
            name,
            fitted_until,
        )


def write_ensemble(
    config: Config, name: str, spec: Ensemble, fingerprint: str, leads: LeadTimeDecay | None, mapper: Mapper
) -> None:
    """Draw the events that the store lacks, or holds from other evidence. `leads` is given for a forecast."""
    prepared, part = Prepared(config.output), final_part(config)
    metadata = Checkpoint.header(weights_url(config.output, part)).metadata
    with errors_of(name):
        method, (events, digests) = choose_method(metadata, spec), _events(prepared, spec)
        points = ensemble_points(prepared, spec, method)
    assimilates = _assimilates(prepared, name, spec, events)
    about: dict[str, Any] = {
        "model": metadata.fingerprint,
        "interval": metadata.interval,
        "method": method.method,
        "prior": method.prior,
        "stage": method.stage,
        "background": spec.background,
        "gauges": spec.gauges if assimilates else None,
        "tau": method.tau if method.method == "sdedit" else None,
        "leads": leads.model_dump_json() if leads else None,
    }
    cells = [[one.tolist() for one in prepared.holders(source)] for source in spec.backgrounds]
    model = read_record(config.output, part), method.sampler, method.flow, config.seed
    basis = storage.fingerprint(about, model, spec.members, points.to_csv(index=False), cells)
    tested = _in_test_period(prepared, events)
    tested_times = [axis[tested].tolist() for axis in list(events.values())[:1]]
    about |= {
        "title": f"PRIMER ensemble {name}" + (", from simulated data" if config.simulated else ""),
        "stations": spec.stations if assimilates else None,
        "fingerprint": fingerprint,
        "test_fingerprint": storage.fingerprint(basis, tested_times, digests[tested].tolist()),
        "config": config.model_dump_json(),
    }
    about = {key: value for key, value in about.items() if value is not None}
    coords = coordinates(metadata, events, spec.members) | (point_coordinates(points) if len(points) else {})
    chunks = _chunks(metadata, spec, events)
    # The report scores the test stations in real time too, unless they are assimilated.
    is_scored = not (spec.gauges and "test" in prepared.assimilated_roles(spec))
    real_time = bool(is_scored and len(points) and spec.backgrounds and "time" in events)
    url = ensemble_url(config.output, name)
    revision = Revision(url, coords, chunks, metadata.step, about, basis, digests, real_time)
    to_draw = revision.writer.held_at < 0
    if "init_time" in events:
        _warn_of_hindcasts(prepared, name, events["init_time"][to_draw])
    if to_draw.any() and not to_draw.all():
        logger.info("%s: %d of %d events are new or have new evidence.", name, to_draw.sum(), len(to_draw))

    if remaining := revision.remaining:
        job = _Job(
            output=config.output,
            weights=weights_url(config.output, 1 if method.stage == 1 else part),
            version=storage.fingerprint(fingerprint, basis, prepared.manifest.model_dump()),
            spec=spec,
            method=method,
            seed=config.seed,
            events=events,
            members_a_chunk=chunks[-3],
            leads=leads,
            points=places_of(points, metadata.domain),
            real_time=real_time,
            writer=revision.writer,
        )
        run = _in_this_process if _is_small_update(revision, method, math.prod(chunks[-3:])) else mapper
        total = len(remaining) if not to_draw.all() else len(revision.chunks)
        for _ in tracked(run(job, remaining), f"Drawing {name}", total, total - len(remaining)):
            pass
    revision.finish()

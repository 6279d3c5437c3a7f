"""Writing one ensemble: a task for each chunk of events and members."""

import itertools
import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from primer_ray.config import Config, Ensemble
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble import store
from primer_ray.ensemble.drawing import VALUES_AT_ONCE
from primer_ray.ensemble.events import choose_events
from primer_ray.ensemble.evidence import Evidence, evidence_at, forecast_evidence
from primer_ray.ensemble.layout import coordinates
from primer_ray.ensemble.leads import Leads
from primer_ray.ensemble.recipe import Recipe, choose_recipe
from primer_ray.ensemble.workers import kept
from primer_ray.ensemble_stores import ensemble_url
from primer_ray.errors import InputError
from primer_ray.mapper import Mapper
from primer_ray.progress import tracked
from primer_ray.training.card import Card
from primer_ray.training.checkpoint import Checkpoint
from primer_ray.training.files import weights_url

logger = logging.getLogger(__name__)

_CHUNK_VALUES = 250_000  # enough work to outweigh a task's overhead, and little to lose with a machine
_CHUNK_MEMBERS = 100


@dataclass(frozen=True)
class _Job:
    """Draws and writes any chunk of one ensemble."""

    output: str
    url: str
    fingerprint: str
    wish: Ensemble
    recipe: Recipe
    seed: int
    events: dict[str, np.ndarray]
    chunks: tuple[int, ...]
    leads: Leads | None

    def _evidence(self, prepared: Prepared, chunk: tuple[int, ...]) -> list[Evidence]:
        source = self.wish.background
        if "time" in self.events:
            steps = prepared.steps_at(self.events["time"][chunk[0] * self.chunks[0] :][: self.chunks[0]])
            return [evidence_at(prepared, step, source, self.wish.gauges) for step in steps]
        if source is None:
            return [Evidence()]
        issued, first = self.events["init_time"][chunk[0]], max(chunk[1] - 1, 0)
        nearby = prepared.forecast(source).sel(init_time=issued)[first : chunk[1] + 2]
        fields, leads = prepared.on_domain(source, nearby.to_numpy()), nearby["lead_time"].to_numpy()
        return [forecast_evidence(fields, issued, leads, prepared.interval, source)[chunk[1] - first]]

    def __call__(self, chunk: tuple[int, ...]) -> None:
        prepared, drawer = kept(self.output, weights_url(self.output, self.recipe.stage), self.fingerprint)
        members = range(self.wish.members)[chunk[-3] * self.chunks[-3] :][: self.chunks[-3]]
        evidence = self._evidence(prepared, chunk)
        rain = np.stack([drawer.draw(one, self.recipe, members, self.seed, self.leads) for one in evidence])
        store.write_chunk(self.url, chunk, rain[0] if not self.events else rain[None] if self.leads else rain)


def _events(prepared: Prepared, wish: Ensemble) -> dict[str, np.ndarray]:
    if wish.background in prepared.manifest.names("forecast"):
        forecast = prepared.forecast(wish.background or "")
        starts, leads = forecast["init_time"].to_numpy().astype("datetime64[s]"), forecast["lead_time"].to_numpy()
        return {"init_time": choose_events(prepared, wish, starts, leads.max()), "lead_time": leads}
    return {"time": choose_events(prepared, wish, prepared.times)} if wish.background or wish.gauges else {}


def _chunks(card: Card, events: dict[str, np.ndarray], members: int) -> tuple[int, ...]:
    """A forecast has one start and one lead time in a chunk."""
    cells = math.prod(card.domain.shape)
    parts = math.ceil(members / min(_CHUNK_MEMBERS, math.ceil(VALUES_AT_ONCE / cells)))
    together = math.ceil(members / parts)
    steps = int(np.clip(_CHUNK_VALUES // (together * cells), 1, 16))
    return (
        *(min(steps, len(axis)) if name == "time" else 1 for name, axis in events.items()),
        together,
        *card.domain.shape,
    )


def write_ensemble(
    config: Config, name: str, wish: Ensemble, fingerprint: str, leads: Leads | None, mapper: Mapper
) -> None:
    """Draw the chunks that the store does not have yet. `leads` is given for a forecast."""
    prepared, url = Prepared(config.output), ensemble_url(config.output, name)
    card = Checkpoint.header(weights_url(config.output, 2)).card
    try:
        recipe, events = choose_recipe(card, wish), _events(prepared, wish)
    except InputError as error:
        raise InputError(f"ensembles.{name}.{error}") from error
    assimilated = wish.gauges and not leads and len(prepared.stations(wish.gauges, ["assimilate"]))
    if wish.gauges and not assimilated:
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
        "model": card.fingerprint,
        "config": config.model_dump_json(),
        "interval": card.interval,
        "method": recipe.method,
        "prior": recipe.prior,
        "stage": recipe.stage,
        "background": wish.background,
        "gauges": wish.gauges if assimilated else None,
        "tau": recipe.tau if recipe.method == "sdedit" else None,
        "leads": leads.model_dump_json() if leads else None,
    }
    coords, chunks = coordinates(card, events, wish.members), _chunks(card, events, wish.members)
    done = store.begin(
        url, coords, chunks, card.step, {key: value for key, value in about.items() if value is not None}
    )
    counts = [math.ceil(len(axis) / size) for axis, size in zip(coords.values(), chunks, strict=True)]
    remaining = (chunk for chunk in itertools.product(*map(range, counts)) if chunk not in done)
    job = _Job(config.output, url, fingerprint, wish, recipe, config.seed, events, chunks, leads)
    for _ in tracked(mapper(job, remaining), f"Drawing {name}", math.prod(counts), len(done)):
        pass
    store.finish(url)

"""The fingerprint of what each step's result depends on. A result that carries it is up to date.

Settings count by their keys in the config, and only where they differ from their defaults. So a new key, or a
renamed class, leaves every stored result valid.
"""

from dataclasses import astuple
from hashlib import sha256
from typing import Any

from pydantic import BaseModel

from primer_ray.config import Config
from primer_ray.data.manifest import Manifest
from primer_ray.store import first_release, storage
from primer_ray.store.ensembles import ROOT, attributes, ensemble_url
from primer_ray.store.inputs import expand, file_version
from primer_ray.store.paths import MARGINALS, Part, read_record

REPORT_EDITION = 3  # raise it when the report gains a score or a baseline, so that stored reports are made again


def _stated(section: BaseModel) -> dict[str, Any]:
    return section.model_dump(mode="json", exclude_defaults=True)


def _fitted_to(config: Config, manifest: Manifest, *kinds: str) -> tuple[object, ...]:
    """Leaves out the test period, test stations, forecasts and the number of workers."""
    data = [(name, manifest.sources[name].fitting_digest) for name in manifest.names(*kinds)]
    periods = [manifest.periods.get(name) for name in ("train", "validate")]
    return data, periods, astuple(manifest.domain), manifest.interval, config.seed, config.model.preset


def sees_gauges(config: Config, manifest: Manifest, stage: int) -> bool:
    """Stage 1 knows the gauges by name alone, unless it is to train on them. So any choice of stations can share it."""
    weights = config.train.stage1.weights or {}
    return stage == 2 or not manifest.names("grid") or any(weights.get(name) for name in manifest.names("gauges"))


def of_part(config: Config, manifest: Manifest, part: Part) -> str:
    """Of the marginals, or of a stage of the prior."""
    if part == MARGINALS:
        parts: list[object] = [_fitted_to(config, manifest, "grid", "gauges", "static"), config.train.stage2.steps]
        heights = [manifest.sources[name].heights_digest for name in manifest.names("gauges")]
        if manifest.names("static") and any(heights):  # stations' heights are read only beside a static field
            parts.append(heights)
        parts += [(name, manifest.sources[name].fitting_digest) for name in manifest.trained_forecasts()]
        return storage.fingerprint(*parts)
    record = read_record(config.output, part)
    if record and record["fingerprint"] == first_release.of_stage(config, manifest, part):
        return str(record["fingerprint"])
    stages = [_stated(one) for one in (config.train.stage1, config.train.stage2)[:part]]
    # The records hold the losses, so they tell apart two trainings with the same settings that ended differently.
    start: list[object] = [read_record(config.output, 1)] if part == 2 else []
    if part == 2 and manifest.names("gauges"):
        start += [of_part(config, manifest, MARGINALS), read_record(config.output, MARGINALS)]
    kinds = ("grid", "gauges") if sees_gauges(config, manifest, part) else ("grid",)
    return storage.fingerprint(_fitted_to(config, manifest, *kinds), manifest.names("gauges"), stages, start)


def final_part(config: Config) -> Part:
    """The part that draws the config's ensembles."""
    return 2 if config.model.diffusion else MARGINALS


def of_ensemble(config: Config, manifest: Manifest, name: str) -> str:
    """Changes with the model, the ensemble's settings, its points, and any source that it may read."""
    spec, part = manifest.ensembles(config)[name], final_part(config)
    # Any gauges, or a grid, may choose the events.
    used = [one for one, entry in manifest.sources.items() if entry.kind != "forecast" or one in spec.backgrounds]
    model = of_part(config, manifest, part), read_record(config.output, part)
    digests = [
        entry.digest + (entry.whole_digest if entry.held_back or spec.stations == "all" else "")
        for entry in (manifest.sources[one] for one in used)
    ]
    evidence = model, digests, manifest.periods.get("test")
    stored = attributes(ensemble_url(config.output, name)).get("fingerprint")
    if stored == storage.fingerprint(*evidence, first_release.spelled(spec), config.simulated):
        return str(stored)
    lists = [storage.join(config.output, "prepared", f"{one}.parquet") for one in manifest.names("gauges")]
    lists += expand(spec.points) if spec.points else []
    points = [sha256(storage.read_bytes(url)).hexdigest() for url in lists]
    settings = _stated(spec.model_copy(update={"points": None}))  # their content counts, not where they lie
    return storage.fingerprint(*evidence, settings, points, config.simulated)


def _of_tested_events(url: str) -> str | None:
    """A store that does not say what it holds of the test period counts whole."""
    root = storage.join(url, ROOT)
    return attributes(url).get("test_fingerprint") or (file_version(root) if storage.exists(root) else None)


def of_report(config: Config, manifest: Manifest) -> str:
    """Changes with the config, and with any value or member within the periods. Later steps leave it alone."""
    stores = {name: _of_tested_events(ensemble_url(config.output, name)) for name in manifest.ensembles(config)}
    scored = {name: entry.scored_digest for name, entry in manifest.sources.items()}
    data = (scored, manifest.periods) if all(scored.values()) else manifest.inputs
    return storage.fingerprint(REPORT_EDITION, data, stores, _stated(config))

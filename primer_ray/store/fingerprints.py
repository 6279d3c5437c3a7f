"""The fingerprint of what each step's result depends on. A result that carries it is up to date.

Settings count by their keys in the config, and only where they differ from their defaults. So a new key, or a
renamed class, leaves every stored result valid.
"""

from dataclasses import astuple
from typing import Any

from pydantic import BaseModel

from primer_ray.config import Config
from primer_ray.data.manifest import Manifest
from primer_ray.store import first_release, storage
from primer_ray.store.ensembles import ROOT, attributes, ensemble_url
from primer_ray.store.inputs import expand, file_version
from primer_ray.store.paths import read_record


def _stated(section: BaseModel) -> dict[str, Any]:
    return section.model_dump(mode="json", exclude_defaults=True)


def of_stage(config: Config, manifest: Manifest, stage: int) -> str:
    """Leaves out the test period, test stations, forecasts and the number of workers."""
    record = read_record(config.output, stage)
    if record and record["fingerprint"] == first_release.of_stage(config, manifest, stage):
        return str(record["fingerprint"])
    data = [(name, manifest.sources[name].fitting_digest) for name in manifest.names("grid", "gauges")]
    periods = [manifest.periods.get(name) for name in ("train", "validate")]
    stages = [_stated(one) for one in (config.train.stage1, config.train.stage2)[:stage]]
    # The record holds the losses, so it tells apart two trainings with the same settings that ended differently.
    start = read_record(config.output, 1) if stage == 2 else None
    layout = astuple(manifest.domain), manifest.interval
    return storage.fingerprint(data, periods, layout, config.seed, config.model.preset, stages, start)


def of_ensemble(config: Config, manifest: Manifest, name: str) -> str:
    """Changes with the model, the ensemble's settings, and any source that it may read."""
    spec = manifest.ensembles(config)[name]
    # Any gauges, or a grid, may choose the events.
    used = [one for one, entry in manifest.sources.items() if entry.kind != "forecast" or one in spec.backgrounds]
    model = of_stage(config, manifest, 2), read_record(config.output, 2)
    evidence = model, [manifest.sources[one].digest for one in used], manifest.periods.get("test")
    stored = attributes(ensemble_url(config.output, name)).get("fingerprint")
    if stored == storage.fingerprint(*evidence, first_release.spelled(spec), config.simulated):
        return str(stored)
    points = [file_version(file) for file in expand(spec.points)] if spec.points else None
    return storage.fingerprint(*evidence, _stated(spec), points, config.simulated)


def of_report(config: Config, manifest: Manifest) -> str:
    """Changes with the inputs, any ensemble's store, and the config."""
    roots = {name: storage.join(ensemble_url(config.output, name), ROOT) for name in manifest.ensembles(config)}
    stores = {name: file_version(url) if storage.exists(url) else None for name, url in roots.items()}
    return storage.fingerprint(manifest.inputs, stores, _stated(config))

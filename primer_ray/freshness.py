"""The fingerprint of what each step's result depends on. A result that carries it is up to date."""

from primer_ray import storage
from primer_ray.config import Config, Ensemble
from primer_ray.data.inputs import file_version
from primer_ray.data.manifest import Manifest
from primer_ray.ensemble_stores import ROOT, ensemble_url
from primer_ray.training.files import read_record


def of_stage(config: Config, manifest: Manifest, stage: int) -> str:
    """Leaves out the test period, test stations, forecasts and the number of workers."""
    data = [(name, manifest.sources[name].fitting_digest) for name in manifest.names("grid", "gauges")]
    periods = [manifest.periods.get(name) for name in ("train", "validate")]
    stages = [config.train.stage1, config.train.stage2][:stage]
    # The record holds the losses, so it tells apart two trainings with the same settings that ended differently.
    start = read_record(config.output, 1) if stage == 2 else None
    return storage.fingerprint(
        data, periods, manifest.domain, manifest.interval, config.seed, config.model, stages, start
    )


def of_ensemble(config: Config, manifest: Manifest, wish: Ensemble) -> str:
    # Any gauges, or a grid, may choose the events.
    used = [name for name, entry in manifest.sources.items() if entry.kind != "forecast" or name == wish.background]
    data = [manifest.sources[name].digest for name in used]
    model = of_stage(config, manifest, 2), read_record(config.output, 2)
    return storage.fingerprint(model, data, manifest.periods.get("test"), wish, config.simulated)


def of_report(config: Config, manifest: Manifest) -> str:
    roots = {name: storage.join(ensemble_url(config.output, name), ROOT) for name in manifest.ensembles(config)}
    stores = {name: file_version(url) if storage.exists(url) else None for name, url in roots.items()}
    return storage.fingerprint(manifest.inputs, stores, config)

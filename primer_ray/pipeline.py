"""The steps in order. Each does nothing if its result is up to date.

Heavy packages are imported only where there is work to do, so that a run with none ends at once.
"""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from primer_ray.config import Config, Ensemble
from primer_ray.data.manifest import Manifest, read_manifest
from primer_ray.errors import InputError, plain_disk_errors
from primer_ray.store import fingerprints, storage
from primer_ray.store.ensembles import attributes, ensemble_url
from primer_ray.store.inputs import inputs_fingerprint
from primer_ray.store.lock import claim, sole_writer
from primer_ray.store.paths import read_record
from primer_ray.tasks import Mapper

# What was worked out from the data. The command line shows it on standard output.
results = logging.getLogger("primer_ray.results")


class _Run:
    """The steps, for one holder of the output folder. Ray starts when first needed, and stays until the end."""

    def __init__(self, config: Config, stack: ExitStack) -> None:
        self.config, self.output, self._stack = config, config.output, stack
        self.prepared_anew = False

    @staticmethod
    def tell(lines: list[str]) -> None:
        results.info("%s", "\n".join(lines))

    def _mapper(self, gpu: bool = False) -> Mapper:
        def on_ray(function: Any, items: Any) -> Iterator[Any]:
            from primer_ray.distributed.fanout import ray_map

            self._start_ray()
            return ray_map(function, items, gpu=gpu)

        return on_ray

    def _start_ray(self) -> None:
        from primer_ray.distributed.session import session

        self._stack.enter_context(session())

    def prepare(self) -> Manifest:
        manifest = read_manifest(self.output)
        if manifest is None or manifest.inputs != inputs_fingerprint(self.config):
            from primer_ray.prepare.preparation import prepare

            claim(self.output, "prepared")
            manifest = prepare(self.config, self._mapper())
            self.prepared_anew = True
            self.tell(manifest.summary())
        manifest.check_ensembles(self.config)
        return manifest

    def trained(self, manifest: Manifest, stage: int) -> bool:
        return read_record(self.output, stage).get("fingerprint") == fingerprints.of_stage(self.config, manifest, stage)

    def train(self, manifest: Manifest, stage: int) -> None:
        if self.trained(manifest, stage):
            return
        from primer_ray.calibration.settings import tuned
        from primer_ray.distributed.trainer import train_on_ray
        from primer_ray.ensemble.method import check_methods
        from primer_ray.training.plan import plan_stage
        from primer_ray.training.stage import train_stage

        claim(self.output, "model")
        plan = plan_stage(self.config, stage, fingerprints.of_stage(self.config, manifest, stage))
        check_methods(plan.metadata, self.config.ensembles)
        self._start_ray()
        workers = partial(train_on_ray, workers=self.config.train.workers)
        train_stage(plan, workers, partial(tuned, self.output, mapper=self._mapper(gpu=True)))
        self.tell([f"{key}: {value}" for key, value in read_record(self.output, stage)["settings"].items()])

    def require_trained(self, manifest: Manifest, stage: int) -> None:
        if not self.trained(manifest, stage):
            raise InputError(
                f"{self.output} holds no stage {stage} model for these data and settings. "
                f"Run `primer train CONFIG --stage {stage}`, or `primer run CONFIG`."
            )

    def generate(self, manifest: Manifest, name: str, spec: Ensemble) -> None:
        fingerprint = fingerprints.of_ensemble(self.config, manifest, name)
        if attributes(ensemble_url(self.output, name)).get("fingerprint") == fingerprint:
            return
        from primer_ray.calibration.lead_time import leads_for
        from primer_ray.ensemble.generation import write_ensemble

        forecast = spec.background in manifest.names("forecast")
        leads = leads_for(self.output, spec.background or "") if forecast else None
        write_ensemble(self.config, name, spec, fingerprint, leads, self._mapper(gpu=True))

    def verify(self, manifest: Manifest) -> dict[str, Any]:
        for name in manifest.ensembles(self.config):
            found = attributes(ensemble_url(self.output, name)).get("fingerprint")
            if found and found != fingerprints.of_ensemble(self.config, manifest, name):
                raise InputError(f"The ensemble {name} is from other data or settings. Run `primer run CONFIG`.")
        stamp, scores, page = (
            storage.join(self.output, "report", file) for file in (".inputs.json", "scores.json", "index.html")
        )
        fingerprint = fingerprints.of_report(self.config, manifest)
        if storage.read_json(stamp) != fingerprint or not (storage.exists(scores) and storage.exists(page)):
            from primer_ray.verify import verify

            claim(self.output, "report")
            storage.remove(stamp)
            verify(self.config)
            storage.write_json(stamp, fingerprint)
        return dict(storage.read_json(scores))

    def stop_ray(self) -> None:
        self._stack.close()


@contextmanager
def _running(config: Config) -> Iterator[tuple[_Run, Manifest]]:
    with plain_disk_errors(config.output), sole_writer(config.output), ExitStack() as stack:
        steps = _Run(config, stack)
        yield steps, steps.prepare()


def prepare(config: Config) -> None:
    """Read, check and align all sources into `<output>/prepared`. The other steps do this first if need be."""
    with _running(config) as (steps, manifest):
        if not steps.prepared_anew:
            steps.tell(manifest.summary())


def train(config: Config, stage: int) -> None:
    """Train stage 1 or 2 into `<output>/model`, resuming from the last checkpoint."""
    if stage not in (1, 2):
        raise InputError(f"There is no stage {stage}. Train stage 1, then stage 2.")
    with _running(config) as (steps, manifest):
        if stage == 2:
            steps.require_trained(manifest, 1)
        steps.train(manifest, stage)


def generate(config: Config, ensemble: str | None = None) -> None:
    """Write every ensemble, or the one named, to `<output>/ensembles`, resuming."""
    with _running(config) as (steps, manifest):
        specs = manifest.ensembles(config)
        if ensemble is not None and ensemble not in specs:
            raise InputError(f"No ensemble is named {ensemble!r}. The config has {', '.join(specs)}.")
        steps.require_trained(manifest, 2)
        for name in [ensemble] if ensemble else specs:
            steps.generate(manifest, name, specs[name])


def verify(config: Config) -> dict[str, Any]:
    """Write `<output>/report`, and return the content of its scores.json."""
    with _running(config) as (steps, manifest):
        return steps.verify(manifest)


def run(config: Config) -> dict[str, Any]:
    """All the steps. Returns the scores."""
    with _running(config) as (steps, manifest):
        for stage in (1, 2):
            steps.train(manifest, stage)
        for name, spec in manifest.ensembles(config).items():
            steps.generate(manifest, name, spec)
        steps.stop_ray()  # verification needs none, and can use its memory
        return steps.verify(manifest)

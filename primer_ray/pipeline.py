"""The steps of a run in order: prepare, train, generate and verify. Each does nothing if its result is up to date.

Example:
    ```python
    config = primer_ray.load_config("primer.yaml")
    scores = pipeline.run(config)
    ```
"""

# Heavy packages are imported only where there is work to do, so that a run with none ends at once.
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from primer_ray.config import Config, Ensemble
from primer_ray.data.manifest import Manifest, read_manifest
from primer_ray.errors import InputError, plain_disk_errors
from primer_ray.store import fingerprints, storage
from primer_ray.store.ensembles import attributes, ensemble_url
from primer_ray.store.inputs import inputs_fingerprint
from primer_ray.store.lock import claim, sole_writer
from primer_ray.store.paths import MARGINALS, Part, fitted_url, part_in_use, read_record
from primer_ray.tasks import Mapper

if TYPE_CHECKING:
    from primer_ray.model.metadata import ModelMetadata

__all__ = ["generate", "prepare", "run", "train", "verify"]

logger = logging.getLogger(__name__)
# What was worked out from the data. The command line shows it on standard output.
results = logging.getLogger("primer_ray.results")


def _tell(lines: list[str]) -> None:
    results.info("%s", "\n".join(lines))


class _Run:
    """The steps, for one holder of the output folder. Ray starts when first needed, and stays until the end.

    The sources are prepared on the spot, since every other step needs them.
    """

    def __init__(self, config: Config, stack: ExitStack) -> None:
        self.config, self.output, self._stack = config, config.output, stack
        self.prepared_anew = False
        self.manifest = self._prepare()
        self.ensembles = self.manifest.ensembles(config)

    def _mapper(self, gpu: bool = False) -> Mapper:
        def on_ray(function: Any, items: Any) -> Iterator[Any]:
            from primer_ray.distributed.fanout import ray_map

            self._start_ray()
            return ray_map(function, items, gpu=gpu, output=self.output)

        return on_ray

    def _start_ray(self) -> None:
        from primer_ray.distributed.session import session

        self._stack.enter_context(session())

    def stop_ray(self) -> None:
        self._stack.close()

    def _prepare(self) -> Manifest:
        manifest = read_manifest(self.output)
        if manifest is None or manifest.inputs != inputs_fingerprint(self.config):
            from primer_ray.prepare.preparation import prepare

            claim(self.output, "prepared")
            manifest = prepare(self.config, self._mapper())
            self.prepared_anew = True
            _tell(manifest.summary())
        manifest.check_ensembles(self.config)
        return manifest

    @property
    def skipped(self) -> dict[str, str]:
        """The ensembles that a model without diffusion cannot draw, each with the reason."""
        gauges = self.manifest.names("gauges")
        reasons = {name: spec.needs_prior(gauges) for name, spec in self.ensembles.items()}
        return {
            name: f"it needs the diffusion prior ({reason}), and `model.diffusion` is off"
            for name, reason in reasons.items()
            if reason and not self.config.model.diffusion
        }

    @property
    def _hint(self) -> str:
        quick = self.config.model.diffusion and part_in_use(self.output) == MARGINALS
        return " The last run here had no diffusion: to go on from it, add --quick." if quick else ""

    def trained(self, part: Part) -> bool:
        return read_record(self.output, part).get("fingerprint") == self._fingerprint(part)

    def _fingerprint(self, part: Part) -> str:
        return fingerprints.of_part(self.config, self.manifest, part)

    def require_trained(self, part: Part) -> None:
        if not self.trained(part):
            stage = 2 if part == MARGINALS else part
            raise InputError(
                f"{self.output} holds no stage {stage} model for these data and settings. "
                f"Run `primer train CONFIG --stage {stage}`, or `primer run CONFIG`.{self._hint}"
            )

    def train(self, part: Part) -> None:
        if part == 2 and self.manifest.names("gauges") and not self.trained(2):
            self.train(MARGINALS)  # which may restore those that a finished stage 2 was built on
        if self.trained(part):
            return
        if part == MARGINALS and not self.manifest.names("gauges"):
            raise InputError("Without diffusion a model learns from gauges alone. Add gauges, or leave out --quick.")
        from primer_ray.calibration.settings import calibrated
        from primer_ray.training.plan import plan_marginals, plan_stage
        from primer_ray.training.stage import train_marginals, train_stage

        claim(self.output, "model")
        calibrate = partial(calibrated, self.output, self._mapper(gpu=True))
        if part == MARGINALS:
            marginals = plan_marginals(self.config, self._fingerprint(part))
            if not self.config.model.diffusion:
                self._check_ensembles(marginals.metadata)
            train_marginals(marginals, self._mapper(gpu=True), calibrate)
        else:
            from primer_ray.distributed.trainer import train_on_ray

            plan = plan_stage(self.config, part, self._fingerprint(part))
            self._check_ensembles(plan.metadata)
            self._start_ray()
            train_stage(plan, partial(train_on_ray, workers=self.config.train.workers), calibrate)
        record = read_record(self.output, part)
        told = list(record.get("explained", record["settings"]).items())
        last = part == fingerprints.final_part(self.config)
        _tell([f"{key}: {value}" for key, value in (told if last else told[-1:])])

    def _check_ensembles(self, metadata: "ModelMetadata") -> None:
        """Refuse what the finished model could not draw, before any time is spent on training."""
        from primer_ray.ensemble.generation import check_ensembles

        wanted = {name: spec for name, spec in self.ensembles.items() if name not in self.skipped}
        check_ensembles(self.output, metadata.model_copy(update={"stage": 2}), wanted)

    def use_model(self) -> None:
        """Make the config's model the one that `Model.load` opens: a folder may hold one with diffusion and without."""
        part, fitted = fingerprints.final_part(self.config), storage.read_json(fitted_url(self.output)) or {}
        self.require_trained(part)
        record = read_record(self.output, part)
        # The first release's file names neither, and is always stage 2's.
        named = fitted.get("part", 2), fitted.get("fingerprint", record["fingerprint"]), fitted.get("settings")
        if named != (part, record["fingerprint"], record["settings"]):
            from primer_ray.training.stage import publish

            if part == MARGINALS and fitted and named[0] == 2:
                logger.warning("The model without diffusion takes the full one's place, whose weights are kept.")
            publish(self.output, part)

    def generate(self, name: str, spec: Ensemble) -> None:
        if name in self.skipped:
            logger.warning("Skipping %s: %s.", name, self.skipped[name])
            return
        fingerprint = fingerprints.of_ensemble(self.config, self.manifest, name)
        if attributes(ensemble_url(self.output, name)).get("fingerprint") == fingerprint:
            return
        from primer_ray.calibration.lead_time import leads_for
        from primer_ray.ensemble.generation import write_ensemble

        forecast = spec.background in self.manifest.names("forecast")
        leads = leads_for(self.output, spec.backgrounds[0]) if forecast else None
        write_ensemble(self.config, name, spec, fingerprint, leads, self._mapper(gpu=True))

    def verify(self) -> dict[str, Any]:
        for name in self.ensembles.keys() - self.skipped.keys():
            found = attributes(ensemble_url(self.output, name)).get("fingerprint")
            if found and found != fingerprints.of_ensemble(self.config, self.manifest, name):
                raise InputError(
                    f"The ensemble {name} is from other data or settings. Run `primer run CONFIG`.{self._hint}"
                )
        stamp, scores, page = (
            storage.join(self.output, "report", file) for file in (".inputs.json", "scores.json", "index.html")
        )
        fingerprint = fingerprints.of_report(self.config, self.manifest)
        if storage.read_json(stamp) != fingerprint or not (storage.exists(scores) and storage.exists(page)):
            from primer_ray.verify import verify

            claim(self.output, "report")
            storage.remove(stamp)
            verify(self.config, self.skipped)
            storage.write_json(stamp, fingerprint)
        return dict(storage.read_json(scores))


@contextmanager
def _running(config: Config) -> Iterator[_Run]:
    with plain_disk_errors(config.output), sole_writer(config.output), ExitStack() as stack:
        yield _Run(config, stack)


def prepare(config: Config) -> None:
    """Read, check and align all sources into `<output>/prepared`. The other steps do this first if need be.

    Args:
        config: From `load_config`.
    """
    with _running(config) as steps:
        if not steps.prepared_anew:
            _tell(steps.manifest.summary())


def train(config: Config, stage: int) -> None:
    """Train into `<output>/model`, resuming from the last checkpoint.

    Args:
        config: From `load_config`.
        stage: 1 trains the prior on the grids. 2 trains the marginals, and then the prior on the gauges too.
            With `model.diffusion` off there is no stage 1, and stage 2 is the marginals alone.
    """
    if stage not in (1, 2):
        raise InputError(f"There is no stage {stage}. Train stage 1, then stage 2.")
    if stage == 1 and not config.model.diffusion:
        raise InputError("Stage 1 trains the diffusion prior, and `model.diffusion` is off. Train stage 2.")
    with _running(config) as steps:
        if stage == 1:
            steps.train(1)
            return
        if config.model.diffusion:
            steps.require_trained(1)
        steps.train(fingerprints.final_part(config))
        steps.use_model()


def generate(config: Config, ensemble: str | None = None) -> None:
    """Draw ensembles into `<output>/ensembles`, resuming.

    Args:
        config: From `load_config`.
        ensemble: The name of the one to draw. By default all are drawn.
    """
    with _running(config) as steps:
        if ensemble is not None and ensemble not in steps.ensembles:
            raise InputError(f"No ensemble is named {ensemble!r}. The config has {', '.join(steps.ensembles)}.")
        steps.use_model()
        for name in [ensemble] if ensemble else steps.ensembles:
            steps.generate(name, steps.ensembles[name])


def verify(config: Config) -> dict[str, Any]:
    """Score the ensembles at the test stations, beside the baselines, and write `<output>/report`.

    Args:
        config: From `load_config`.

    Returns:
        The content of the report's `scores.json`.
    """
    with _running(config) as steps:
        return steps.verify()


def run(config: Config) -> dict[str, Any]:
    """Take all the steps.

    Args:
        config: From `load_config`.

    Returns:
        The content of the report's `scores.json`.
    """
    with _running(config) as steps:
        if config.model.diffusion:
            steps.train(1)
        steps.train(fingerprints.final_part(config))
        steps.use_model()
        for name, spec in steps.ensembles.items():
            steps.generate(name, spec)
        steps.stop_ray()  # verification needs none, and can use its memory
        return steps.verify()

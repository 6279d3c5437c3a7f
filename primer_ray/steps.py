"""The steps of a run on one output folder, whatever runs their tasks. Internal: `pipeline` is the public way in."""

# Heavy packages are imported only where there is work to do, so that a run with none ends at once.
import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from primer_ray.config import Config
from primer_ray.data.manifest import Manifest, read_manifest, write_manifest
from primer_ray.errors import InputError
from primer_ray.store import fingerprints, storage
from primer_ray.store.ensembles import attributes, ensemble_url, is_current
from primer_ray.store.inputs import inputs_fingerprint
from primer_ray.store.lock import claim
from primer_ray.store.paths import (
    MARGINALS,
    Part,
    choices_digest,
    choices_url,
    fitted_url,
    has_weights,
    part_in_use,
    read_record,
    retraining_url,
)
from primer_ray.tasks import Mapper, here_at_first

if TYPE_CHECKING:
    from primer_ray.data.choices import Choices
    from primer_ray.model.metadata import ModelMetadata
    from primer_ray.training.plan import Plan

logger = logging.getLogger(__name__)
# What was worked out from the data. The command line shows it on standard output.
results = logging.getLogger("primer_ray.results")

_SECONDS_HERE = 10  # of each kind of task in an update, before Ray is started: that takes about as long


def tell(lines: list[str]) -> None:
    results.info("%s", "\n".join(lines))


class Steps:
    """Prepare, train, generate and verify. Each does nothing if its result is up to date.

    The sources are prepared on the spot, since every other step needs them. The caller sees to it that nothing else
    writes to the folder meanwhile.

    Args:
        config: The study.
        mapper: Runs tasks. The built-in `map` keeps them in this process.
        train_prior: Runs one stage of the prior's training to its end. A model without diffusion needs none.
        gpu_mapper: Runs the tasks that can use a GPU. By default `mapper` does.
        manifest: That of a store which the caller has prepared. It is taken as it is, and no input is read.
        retrain: Have `train_model` train every part again, with the periods and roles worked out anew.

    Example:
        >>> steps = Steps(load_config("primer.yaml", ["model.diffusion=false"]))
        >>> steps.train_model()
        >>> steps.generate("fused")
    """

    def __init__(
        self,
        config: Config,
        mapper: Mapper = map,
        train_prior: "Callable[[Plan], object] | None" = None,
        *,
        gpu_mapper: Mapper | None = None,
        manifest: Manifest | None = None,
        retrain: bool = False,
    ) -> None:
        self.config, self.output = config, config.output
        self._mapper, self._gpu_mapper, self._train_prior = mapper, gpu_mapper or mapper, train_prior
        self._reads_inputs, self._retrain = manifest is None, retrain
        self.prepared_anew = self._ready_to_train = False
        if manifest is None:
            self._bring_up_to_date()
        else:
            self.manifest = manifest
        self.manifest.check_ensembles(config)
        self.ensembles = self.manifest.ensembles(config)

    def _bring_up_to_date(self) -> None:
        """Prepare what has changed, holding to the periods and roles of the model, if there is one."""
        if not has_weights(self.output):  # training failed at once, perhaps for want of the data that have now come
            storage.remove(choices_url(self.output))
        if self._retrain and (stated := self.config.periods.spans()):
            logger.warning(
                "The config states the periods (%s), so they stay. To train on later steps, move or delete them.",
                ", ".join(stated),
            )
        manifest, wanted = read_manifest(self.output), "" if self._retrain else choices_digest(self.output)
        if manifest:
            self.manifest = manifest
            if (manifest.inputs, manifest.choices) == (inputs_fingerprint(self.config), wanted):
                return
        from primer_ray.data.choices import read_choices, write_choices

        if self._retrain:
            self._prepare(None)
            return
        if manifest and not wanted and not manifest.held_back and self._has_model:
            write_choices(self.output, {})  # the first release noted none, but its prepared store still shows them
        choices = read_choices(self.output)
        self._prepare(choices)
        outdated = choices is None or choices.layout.footing != self.manifest.footing
        if outdated and not self.manifest.held_back and self._has_model:
            self._keep_choices()

    def _prepare(self, choices: "Choices | None") -> None:
        from primer_ray.prepare.preparation import prepare

        is_update = bool(storage.names_in(storage.join(self.output, "prepared")))
        claim(self.output, "prepared")
        mapper = here_at_first(self._mapper, _SECONDS_HERE) if is_update else self._mapper
        self.manifest, self.prepared_anew = prepare(self.config, mapper, choices), True
        tell(self.manifest.summary())

    def _keep_choices(self) -> None:
        """Make the prepared store's periods and roles those of the model."""
        from primer_ray.data.choices import stated_in, write_choices

        write_choices(self.output, stated_in(self.config))
        self.manifest = self.manifest.model_copy(update={"choices": choices_digest(self.output)})
        write_manifest(self.output, self.manifest)

    @property
    def _has_model(self) -> bool:
        return self.trained(part_in_use(self.output))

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
        finished = read_record(self.output, part).get("fingerprint") == self._fingerprint(part)
        return finished and part not in self._to_retrain()

    def _to_retrain(self) -> list[Part]:
        return list(storage.read_json(retraining_url(self.output)) or [])

    def _set_to_retrain(self, parts: list[Part]) -> None:
        """Kept on disk, so that a retraining that is interrupted goes on like any other training."""
        if parts:
            storage.write_json(retraining_url(self.output), parts)
        else:
            storage.remove(retraining_url(self.output))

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
        """Train one part, unless it is up to date. Stage 2 takes the marginals with it."""
        if part == 2 and self.manifest.names("gauges") and not self.trained(2):
            self.train(MARGINALS)  # which may restore those that a finished stage 2 was built on
        if self.trained(part):
            return
        self._get_ready_to_train()
        if part == MARGINALS:
            self._train_marginals()
        else:
            self._train_stage(part)
        self._set_to_retrain([other for other in self._to_retrain() if other != part])
        self._tell_settings(part)

    def train_model(self) -> None:
        """Train every part that the config's model has, and put it in use."""
        parts: list[Part] = [1, 2] if self.config.model.diffusion else [MARGINALS]
        if self._retrain or not all(map(self.trained, parts)):
            self._get_ready_to_train()
        if self._retrain and not set(parts) & set(self._to_retrain()):
            marginals: list[Part] = [MARGINALS] if self.manifest.names("gauges") else []
            self._set_to_retrain([*self._to_retrain(), *parts, *marginals])
        for part in parts:
            self.train(part)
        self.use_model()

    def _get_ready_to_train(self) -> None:
        """A model that is trained again, for whatever reason, takes in the stations and readings that came late."""
        if self._ready_to_train:
            return
        if not (self.config.model.diffusion or self.manifest.names("gauges")):
            raise InputError("Without diffusion a model learns from gauges alone. Add gauges, or leave out --quick.")
        if self._reads_inputs and self.manifest.held_back:
            from primer_ray.data.choices import read_choices

            choices = read_choices(self.output)
            self._prepare(choices.admitting_all if choices else None)
        self._check_ensembles()
        claim(self.output, "model")
        if self._reads_inputs:
            self._keep_choices()
        self._ready_to_train = True

    def _train_marginals(self) -> None:
        from primer_ray.training.plan import plan_marginals
        from primer_ray.training.stage import train_marginals

        plan = plan_marginals(self.config, self._fingerprint(MARGINALS))
        train_marginals(plan, self._gpu_mapper, self._calibrated)

    def _train_stage(self, stage: int) -> None:
        from primer_ray.training.plan import plan_stage
        from primer_ray.training.stage import train_stage

        if self._train_prior is None:
            raise ValueError("A model with diffusion needs `train_prior`.")
        train_stage(plan_stage(self.config, stage, self._fingerprint(stage)), self._train_prior, self._calibrated)

    def _calibrated(self, weights: str, metadata: "ModelMetadata") -> "ModelMetadata":
        from primer_ray.calibration.settings import calibrated

        return calibrated(self.output, self._gpu_mapper, weights, metadata)

    def _tell_settings(self, part: Part) -> None:
        """All that was fitted, after the last part; after any other, one line on its training."""
        record = read_record(self.output, part)
        told = list(record.get("explained", record["settings"]).items())
        last = part == fingerprints.final_part(self.config)
        tell([f"{key}: {value}" for key, value in (told if last else told[-1:])])

    def _check_ensembles(self) -> None:
        """Refuse what the finished model could not draw, before any time is spent on training."""
        from primer_ray.ensemble.generation import check_ensembles
        from primer_ray.training.plan import plan_marginals, plan_stage

        plan = plan_stage(self.config, 2, "") if self.config.model.diffusion else plan_marginals(self.config, "")
        wanted = {name: spec for name, spec in self.ensembles.items() if name not in self.skipped}
        check_ensembles(self.output, plan.metadata, wanted)

    def use_model(self) -> None:
        """Make the config's model the one that `Model.load` opens: a folder may hold one with diffusion and without."""
        part, in_use = fingerprints.final_part(self.config), part_in_use(self.output)
        self.require_trained(part)
        record, fitted = read_record(self.output, part), storage.read_json(fitted_url(self.output)) or {}
        # The first release's file has no fingerprint.
        named = in_use, fitted.get("fingerprint", record["fingerprint"]), fitted.get("settings")
        if named != (part, record["fingerprint"], record["settings"]):
            from primer_ray.training.stage import publish

            if part == MARGINALS and fitted and in_use == 2:
                logger.warning("The model without diffusion takes the full one's place, whose weights are kept.")
            publish(self.output, part)

    def generate(self, name: str) -> None:
        """Draw what one ensemble lacks, with the model in use."""
        spec = self.ensembles[name]
        if name in self.skipped:
            logger.warning("Skipping %s: %s.", name, self.skipped[name])
            return
        fingerprint = fingerprints.of_ensemble(self.config, self.manifest, name)
        if is_current(ensemble_url(self.output, name), fingerprint):
            return
        from primer_ray.calibration.lead_time import leads_for
        from primer_ray.ensemble.generation import write_ensemble

        forecast = any(one in self.manifest.names("forecast") for one in spec.backgrounds)
        leads = leads_for(self.output, spec.backgrounds) if forecast else None
        write_ensemble(self.config, name, spec, fingerprint, leads, self._gpu_mapper)

    def verify(self) -> dict[str, Any]:
        """Write the report, unless it is up to date, and return its scores."""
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

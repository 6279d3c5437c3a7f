"""What training will do, settled before it starts so that every worker, and a rerun, agree."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from primer_ray.config import Config
from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.data.storms import count_storms, shrinkage_after
from primer_ray.errors import InputError
from primer_ray.model.metadata import ModelMetadata
from primer_ray.model.presets import PRESETS
from primer_ray.store import first_release, storage
from primer_ray.store.fingerprints import sees_gauges
from primer_ray.store.paths import checkpoint_url
from primer_ray.training.batches import Batch
from primer_ray.training.samples import Samples
from primer_ray.training.survey import survey

logger = logging.getLogger(__name__)

_STEPS_COUNTED = 1000  # of the record, to estimate how many readings it has
_STEPS_FOR_READINGS, _FEWEST_MARGINAL_STEPS = 4, 80  # times the root of their number: see analysis/regions
_CELLS_FOR_A_READING = 10  # of a fine grid that teaches: neighbouring cells tell much the same
_KRIGING_STEPS = 150
_MANY_READINGS = 50_000
_HEADER_START = 4096  # bytes of a checkpoint, within which its fingerprint stands
_FEWEST_STEPS = 200
_PASSES = 25  # over the training period, at most; the validation loss picks the weights that are kept


@dataclass(frozen=True)
class Plan:
    """One stage of the prior's training.

    Attributes:
        covered, climatology_factor: As `Networks` keeps them.
        weights: Each source's share of the samples for the prior.
        patient: Stop early once the validation loss no longer falls; not when the user has set the steps.
        former_fingerprint: Under which the first release would have left a checkpoint of this same stage.
    """

    output: str
    metadata: ModelMetadata
    covered: np.ndarray
    climatology_factor: np.ndarray
    seed: int
    steps: int
    batch: int
    learning_rate: float
    weights: dict[str, float]
    patient: bool
    former_fingerprint: str = ""

    @property
    def fingerprints(self) -> tuple[str, str]:
        return self.metadata.fingerprint, self.former_fingerprint

    @property
    def loss_weights(self) -> dict[str, float]:
        """The flow shares the prior's weights, and may crowd it only where a fine grid is trusted to teach."""
        return {"prior": 1, "flow": 1 if self.metadata.taught else 0.15}

    def batch_at(self, samples: Samples, step: int, rank: int, workers: int) -> Batch:
        """One worker's share of a step."""
        random, shared = (np.random.default_rng([self.seed, self.metadata.stage, step, n]) for n in (rank + 1, 0))
        count = math.ceil(self.batch / workers)
        # Evenly spaced picks give each batch close to the stated mix.
        picks = np.searchsorted(np.cumsum([*self.weights.values()]), (np.arange(count) + random.random()) / count)
        names = [list(self.weights)[min(pick, len(self.weights) - 1)] for pick in picks]
        batch = samples.fields(names, random)
        return batch | samples.for_flow(count, random, shared) if self.metadata.conditional else batch


@dataclass(frozen=True)
class MarginalsPlan:
    """The training of the marginals, the same for each of their folds.

    Attributes:
        covered, climatology_factor: As `Networks` keeps them.
        steps: Of the neural process, and `kriging_steps`, of the regression kriging.
        readings: How many the training period has.
    """

    output: str
    metadata: ModelMetadata
    covered: np.ndarray
    climatology_factor: np.ndarray
    seed: int
    steps: int
    kriging_steps: int
    readings: int


def _shrinkage(prepared: Prepared, gauges: str) -> float:
    """Towards the background: more, the fewer storms the training period has."""
    steps = prepared.steps("train")
    blocks = np.array_split(steps, math.ceil(len(steps) / _STEPS_COUNTED))
    totals = np.concatenate([np.nansum(prepared.gauges(gauges, block, FITTING_ROLES), 1) for block in blocks])
    return shrinkage_after(count_storms(prepared.times[steps], totals[:, None]))


def plan_marginals(config: Config, fingerprint: str) -> MarginalsPlan:
    """More readings bear more steps. Fewer need more folds, for an average that chance does not rule."""
    prepared, preset = Prepared(config.output), PRESETS[config.model.preset]
    metadata, covered, climatology_factor = survey(prepared, preset, 2, fingerprint)
    if all(len(prepared.positions(name)) < 2 for name in metadata.names("gauges")):
        logger.warning(
            "With one station to train on, the model cannot learn how far a reading reaches. "
            "Do not rely on ensembles with gauges away from the gauge itself."
        )
    training = prepared.steps("train")
    some = training[:: math.ceil(len(training) / _STEPS_COUNTED)]
    counted = sum(np.isfinite(prepared.gauges(name, some, FITTING_ROLES)).sum() for name in metadata.names("gauges"))
    readings = max(round(counted * len(training) / len(some)), 1)
    if metadata.taught:
        readings += round(len(training) * covered.sum() / _CELLS_FOR_A_READING)
    steps = max(round(_STEPS_FOR_READINGS * math.sqrt(readings)), _FEWEST_MARGINAL_STEPS)
    steps = min(steps, preset.marginal_steps, config.train.stage2.steps or steps)
    folds = 2 if readings > _MANY_READINGS else 4
    shrinkage = 0.0 if metadata.taught else _shrinkage(prepared, metadata.prior)
    metadata = metadata.model_copy(update={"diffusion": False, "folds": folds, "shrinkage": shrinkage})
    return MarginalsPlan(
        output=config.output,
        metadata=metadata,
        covered=covered,
        climatology_factor=climatology_factor,
        seed=config.seed,
        steps=steps,
        kriging_steps=min(_KRIGING_STEPS, config.train.stage2.steps or _KRIGING_STEPS),
        readings=readings,
    )


def source_weights(metadata: ModelMetadata, stage: int, given: dict[str, float] | None) -> dict[str, float]:
    """Stage 1 shares the grids evenly. Stage 2 gives half to the gauges, as the paper does."""
    grids, gauges = metadata.names("grid"), metadata.names("gauges")
    if given is None:
        groups = [grids or gauges] if stage == 1 else [grids, gauges]
        given = {name: 1 / len(group) for group in groups for name in group}
    place = f"train.stage{stage}.weights"
    if unknown := [name for name in given if name not in metadata.sources]:
        raise InputError(f"{place}: {unknown[0]} is a forecast, which never trains the prior. Remove it here.")
    if not (total := sum(given.values())):
        raise InputError(f"{place} are all zero. Give at least one source a weight.")
    return {name: weight / total for name, weight in given.items() if weight}


def plan_stage(config: Config, stage: int, fingerprint: str) -> Plan:
    """Steps that the config leaves open follow from the length of the record and the size of the domain."""
    prepared, preset = Prepared(config.output), PRESETS[config.model.preset]
    stages = {1: config.train.stage1, 2: config.train.stage2}
    former, begun = first_release.of_stage(config, prepared.manifest, stage), checkpoint_url(config.output, stage)
    # The first release took the scales of stage 1 from the gauges, and a stage that it began must keep them.
    resumed = storage.exists(begun) and former.encode() in storage.read_bytes(begun, _HEADER_START)
    with_gauges = resumed or sees_gauges(config, prepared.manifest, stage)
    metadata, covered, climatology_factor = survey(prepared, preset, stage, fingerprint, with_gauges)
    weights = {number: source_weights(metadata, number, one.weights) for number, one in stages.items()}
    unweighted = {n: sorted({*metadata.sources} - {*weights[1], *weights[n]}) for n in range(1, stage + 1)}
    settings = stages[stage]
    batch = settings.batch or preset.batch
    windows = len(prepared.steps("train")) * max(1, covered.sum() / preset.window**2)
    steps = min(preset.steps[stage - 1], max(_FEWEST_STEPS, round(_PASSES * windows / batch)))
    return Plan(
        output=config.output,
        metadata=metadata.model_copy(update={"unweighted": unweighted}),
        covered=covered,
        climatology_factor=climatology_factor,
        seed=config.seed,
        steps=settings.steps or steps,
        batch=batch,
        learning_rate=settings.learning_rate or preset.learning_rate,
        weights=weights[stage],
        patient=settings.steps is None,
        former_fingerprint=former,
    )

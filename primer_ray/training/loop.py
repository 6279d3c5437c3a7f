"""One worker's run through a stage: step, validate, keep the best, checkpoint, stop."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from primer_ray.data.prepared import Prepared
from primer_ray.errors import RunError
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.model.networks import best_device
from primer_ray.store import storage
from primer_ray.store.paths import checkpoint_url, weights_url
from primer_ray.training.batches import Batch
from primer_ray.training.learner import Learner
from primer_ray.training.optimisation import seed_torch
from primer_ray.training.plan import Plan
from primer_ray.training.progress import ProgressWriter
from primer_ray.training.samples import Samples
from primer_ray.training.validation import Validation

_CHECKS = 8  # of the validation loss in a stage
_LONGEST_UNCHECKED = 2000  # steps
_PATIENCE, _LEAST_GAIN = 3, 0.002  # training stops once this many checks together have gained a smaller share


def _judged(plan: Plan, validation: dict[str, float]) -> float:
    """The loss by which the best weights are chosen: the sources' own and the flow's, mixed as in training."""
    prior = sum(weight * validation.get(f"prior: {name}", 0) for name, weight in plan.weights.items())
    return prior + plan.loss_weights["flow"] * validation.get("flow", 0)


def _stalled(losses: list[float]) -> bool:
    earlier, latest = losses[:-_PATIENCE], losses[-_PATIENCE:]
    return bool(earlier) and min(latest) > (1 - _LEAST_GAIN) * min(earlier)


def progress_so_far(plan: Plan) -> dict[str, Any]:
    """As the stage's checkpoint records it. None counts if it comes from other data or settings."""
    url = checkpoint_url(plan.output, plan.metadata.stage)
    checkpoint = Checkpoint.header(url) if storage.exists(url) else None
    if not checkpoint or checkpoint.metadata.fingerprint not in plan.fingerprints:
        return {}
    # An earlier release may have planned more steps.
    return checkpoint.progress | {
        "finished": checkpoint.progress["finished"] or checkpoint.progress["step"] >= plan.steps
    }


def run_stage(plan: Plan, batches: Iterable[Batch], device: torch.device, rank: int = 0, workers: int = 1) -> Learner:
    """Train from the checkpoint on, with one batch for each step that remains. Worker 0 does the writing."""
    learner, stage = Learner(plan, device), plan.metadata.stage
    history: list[dict[str, Any]] = progress_so_far(plan).get("history", [])
    if history:
        learner.restore(Checkpoint.load(checkpoint_url(plan.output, stage)))
    elif stage == 2:
        learner.start_from(Checkpoint.load(weights_url(plan.output, 1)))
    validate, tell = Validation(learner, rank, workers), ProgressWriter(plan.output)
    every, recent = min(max(math.ceil(plan.steps / _CHECKS), 10), _LONGEST_UNCHECKED), []

    for batch in batches:
        seed_torch(plan.seed, stage, learner.step, rank)
        recent.append(learner.learn(batch))
        if rank == 0:
            tell(learner.step, recent[-1]["prior"])
        if learner.step % every and learner.step < plan.steps:
            continue

        validation = validate()
        if not math.isfinite(sum(validation.values())):
            raise RunError(
                f"The validation loss is not finite at step {learner.step} of stage {stage}. The last good "
                f"checkpoint is kept. Lower train.stage{stage}.learning_rate and run again."
            )
        improved = all(_judged(plan, validation) <= _judged(plan, check["validation"]) for check in history)
        if improved:
            learner.keep()
        training = {name: float(np.mean([losses[name] for losses in recent])) for name in recent[0]}
        kept = ["prior"] if improved else []
        history.append({"step": learner.step, "training": training, "validation": validation, "kept": kept})
        recent = []
        stalled = plan.patient and _stalled([_judged(plan, check["validation"]) for check in history])
        finished = stalled or learner.step == plan.steps
        if rank == 0:
            progress = {"step": learner.step, "history": history, "finished": finished}
            Checkpoint(plan.metadata, learner.tensors(), progress).save(checkpoint_url(plan.output, stage))
        if finished:
            break
    return learner


def train_here(plan: Plan) -> None:
    """Run a stage to its end in this process, from its checkpoint if it has one."""
    if not (progress := progress_so_far(plan)).get("finished"):
        samples, steps = (
            Samples(Prepared(plan.output), plan.metadata, "train"),
            range(progress.get("step", 0), plan.steps),
        )
        run_stage(plan, (plan.batch_at(samples, step, 0, 1) for step in steps), best_device())

"""Training one part of a model, from its plan to its finished file, whatever runs the work.

The parts are the marginals and the two stages of the prior. A part counts as finished once its record is written,
so the model before it stays usable until then.
"""

from collections.abc import Callable
from typing import Any

from primer_ray.data.prepared import Prepared
from primer_ray.model.checkpoint import Checkpoint, map_tensors
from primer_ray.model.metadata import ModelMetadata
from primer_ray.store import storage
from primer_ray.store.paths import (
    MARGINALS,
    Part,
    checkpoint_url,
    fitted_url,
    fold_url,
    model_url,
    read_record,
    record_url,
    weights_url,
)
from primer_ray.tasks import Mapper
from primer_ray.training.curves import loss_plot
from primer_ray.training.forecasts import train_forecasts
from primer_ray.training.marginals import train_fold
from primer_ray.training.plan import MarginalsPlan, Plan
from primer_ray.training.progress import watched

# Fits a model's settings on the validation period, given the address of its weights and its metadata.
Calibrate = Callable[[str, ModelMetadata], ModelMetadata]


def _finish(
    output: str, part: Part, model: Checkpoint, history: list[dict[str, Any]], told: str, calibrate: Calibrate
) -> None:
    """Fit the settings, and put the part in place."""
    metadata = model.metadata
    if metadata.conditional:
        draft = model_url(output, "uncalibrated.safetensors")
        model.save(draft)
        metadata = calibrate(draft, metadata)
        storage.remove(draft)
    storage.remove(record_url(output, part))
    Checkpoint(metadata, model.tensors).save(weights_url(output, part))
    trained = {part if part == MARGINALS else f"stage {part}": told}
    record = {"fingerprint": metadata.fingerprint, "settings": trained, "history": history}
    if metadata.stage == 2:
        record |= {"settings": metadata.settings() | trained, "explained": metadata.explained() | trained}
    storage.write_json(record_url(output, part), record)


def _train(task: tuple[MarginalsPlan, int]) -> None:
    """A fold of the analyses' marginals or, under the number after the last fold's, the marginals of forecasts."""
    plan, number = task
    if number < plan.metadata.folds:
        train_fold(task)
    else:
        train_forecasts(Prepared(plan.output), plan.metadata, plan.seed).save(fold_url(plan.output, number))


def train_marginals(plan: MarginalsPlan, mapper: Mapper, calibrate: Calibrate) -> None:
    """Train the folds and the forecasts that are not there yet, side by side, and join them in one model."""
    output, metadata, prepared = plan.output, plan.metadata, Prepared(plan.output)
    urls = [fold_url(output, number) for number in range(metadata.folds + bool(prepared.manifest.trained_forecasts()))]
    remaining = [
        number
        for number, url in enumerate(urls)
        if not storage.exists(url) or Checkpoint.header(url).metadata.fingerprint != metadata.fingerprint
    ]
    if remaining:
        with watched(output, "Training the marginals", plan.steps * max(len({*remaining} - {metadata.folds}), 1)):
            # The forecasts come first, so that an archive that is too short is refused at once.
            list(mapper(_train, [(plan, number) for number in sorted(remaining, key=lambda n: n < metadata.folds)]))
    folds = [Checkpoint.load(url) for url in urls[: metadata.folds]]
    tensors = map_tensors(plan.covered, plan.climatology_factor, [prepared.static(name) for name in metadata.static])
    for number, fold in enumerate(folds):
        tensors["best"] |= {f"marginals.folds.{number}.{name}": one for name, one in fold.tensors["best"].items()}
    for forecasts in map(Checkpoint.load, urls[metadata.folds :]):
        metadata = forecasts.metadata
        tensors["best"] |= {f"forecasts.{name}": one for name, one in forecasts.tensors["best"].items()}
    told = f"{metadata.folds} folds of {plan.steps} steps"
    _finish(output, MARGINALS, Checkpoint(metadata, tensors), folds[0].progress["history"], told, calibrate)
    for url in urls:
        storage.remove(url)


def train_stage(plan: Plan, run_workers: Callable[[Plan], object], calibrate: Calibrate) -> None:
    """Train the prior. Stage 2's file holds the marginals too, and so is a whole model."""
    output, stage = plan.output, plan.metadata.stage
    with watched(output, f"Training stage {stage}", plan.steps):
        run_workers(plan)
    last = Checkpoint.load(checkpoint_url(output, stage), ["best"])
    model = Checkpoint(plan.metadata, map_tensors(plan.covered, plan.climatology_factor, []))
    if plan.metadata.conditional:
        marginals = Checkpoint.load(weights_url(output, MARGINALS))
        own = {name: getattr(plan.metadata, name) for name in ("fingerprint", "unweighted", "diffusion")}
        model = Checkpoint(marginals.metadata.model_copy(update=own), marginals.tensors)
    model.tensors["best"] |= {name: one for name, one in last.tensors["best"].items() if name.startswith("prior.")}
    history = last.progress["history"]
    kept = max(check["step"] for check in history if "prior" in check["kept"])
    told = f"{history[-1]['step']} steps; kept the prior of step {kept}"
    _finish(output, stage, model, history, told, calibrate)
    storage.remove(checkpoint_url(output, stage))
    if stage == 1:
        storage.write_bytes(model_url(output, "loss.png"), loss_plot({"Stage 1": history}))


def publish(output: str, part: Part) -> None:
    """Make a finished part the model that `Model.load` opens: the marginals alone, or stage 2."""
    metadata, record = Checkpoint.header(weights_url(output, part)).metadata, read_record(output, part)
    parts: dict[str, Part] = {"Marginals": MARGINALS} if metadata.conditional and metadata.at_points else {}
    parts |= {"Stage 1": 1, "Stage 2": 2} if metadata.diffusion else {}
    histories = {title: read_record(output, one)["history"] for title, one in parts.items()}
    storage.write_bytes(model_url(output, "loss.png"), loss_plot(histories))
    fitted = {
        "settings": record["settings"],
        "explained": record.get("explained") or metadata.explained(),
        "tau_sweep": {name: sweep.model_dump() for name, sweep in metadata.sweeps.items()},
    }
    storage.write_json(fitted_url(output), fitted | {"part": part, "fingerprint": metadata.fingerprint})

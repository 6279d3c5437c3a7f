"""One stage, from its plan to its finished model, whatever runs the workers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from primer_ray.model.checkpoint import Checkpoint
from primer_ray.model.metadata import ModelMetadata
from primer_ray.store import storage
from primer_ray.store.paths import (
    checkpoint_url,
    model_url,
    progress_url,
    read_record,
    record_url,
    weights_url,
)
from primer_ray.tasks import progress_bar, repeating
from primer_ray.training.curves import loss_plot
from primer_ray.training.plan import Plan


@contextmanager
def _watched(plan: Plan) -> Iterator[None]:
    """Show the progress that worker 0 leaves in the output folder, the one thing all machines share."""
    url = progress_url(plan.output)
    storage.remove(url)
    with progress_bar(f"Training stage {plan.metadata.stage}", plan.steps) as show:

        def watch() -> None:
            if state := storage.read_json(url):
                show(state["step"], f"loss {state['loss']:.3f}")

        with repeating(watch, 1):
            yield
        show(plan.steps, "")
    storage.remove(url)


def train_stage(
    plan: Plan, run_workers: Callable[[Plan], object], tune: Callable[[ModelMetadata], ModelMetadata]
) -> None:
    """Train, fit the settings, and publish the weights. An earlier model stays usable until then."""
    output, stage = plan.output, plan.metadata.stage
    with _watched(plan):
        run_workers(plan)
    last = Checkpoint.load(checkpoint_url(output, stage))
    metadata, history, best = last.metadata, last.progress["history"], last.tensors["best"]
    del last
    metadata = tune(metadata)

    storage.remove(record_url(output, stage))
    Checkpoint(metadata, {"best": best}).save(weights_url(output, stage))
    histories = {earlier: read_record(output, earlier)["history"] for earlier in range(1, stage)} | {stage: history}
    storage.write_bytes(model_url(output, "loss.png"), loss_plot(histories))
    kept = {part: check["step"] for check in history for part in check["kept"]}
    settings = (metadata.settings() if stage == 2 else {}) | {
        f"stage {stage}": f"{history[-1]['step']} steps; kept "
        + ", ".join(f"the {part} of step {step}" for part, step in kept.items())
    }
    if stage == 2:
        sweeps = {name: sweep.model_dump() for name, sweep in metadata.sweeps.items()}
        storage.write_json(model_url(output, "fitted.json"), {"settings": settings, "tau_sweep": sweeps})
    storage.write_json(
        record_url(output, stage), {"fingerprint": metadata.fingerprint, "settings": settings, "history": history}
    )
    storage.remove(checkpoint_url(output, stage))

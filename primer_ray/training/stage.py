"""One stage, from its plan to its finished model, whatever runs the workers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from primer_ray import storage
from primer_ray.progress import progress_bar
from primer_ray.repeating import repeating
from primer_ray.training.card import Card
from primer_ray.training.checkpoint import Checkpoint
from primer_ray.training.curves import loss_plot
from primer_ray.training.files import (
    checkpoint_url,
    model_url,
    progress_url,
    read_record,
    record_url,
    weights_url,
)
from primer_ray.training.plan import Plan


@contextmanager
def _watched(plan: Plan) -> Iterator[None]:
    """Show the progress that worker 0 leaves in the output folder, the one thing all machines share."""
    url = progress_url(plan.output)
    storage.remove(url)
    with progress_bar(f"Training stage {plan.card.stage}", plan.steps) as show:

        def watch() -> None:
            if state := storage.read_json(url):
                show(state["step"], f"loss {state['loss']:.3f}")

        with repeating(watch, 1):
            yield
        show(plan.steps, "")
    storage.remove(url)


def train_stage(plan: Plan, run_workers: Callable[[Plan], object], tune: Callable[[Card], Card]) -> None:
    """Train, fit the settings, and publish the weights. An earlier model stays usable until then."""
    output, stage = plan.output, plan.card.stage
    with _watched(plan):
        run_workers(plan)
    last = Checkpoint.load(checkpoint_url(output, stage))
    card, history, best = last.card, last.progress["history"], last.tensors["best"]
    del last
    card = tune(card)

    storage.remove(record_url(output, stage))
    Checkpoint(card, {"best": best}).save(weights_url(output, stage))
    histories = {earlier: read_record(output, earlier)["history"] for earlier in range(1, stage)} | {stage: history}
    storage.write_bytes(model_url(output, "loss.png"), loss_plot(histories))
    kept = {part: check["step"] for check in history for part in check["kept"]}
    settings = (card.settings() if stage == 2 else {}) | {
        f"stage {stage}": f"{history[-1]['step']} steps; kept "
        + ", ".join(f"the {part} of step {step}" for part, step in kept.items())
    }
    if stage == 2:
        sweeps = {name: sweep.model_dump() for name, sweep in card.sweeps.items()}
        storage.write_json(model_url(output, "fitted.json"), {"settings": settings, "tau_sweep": sweeps})
    storage.write_json(
        record_url(output, stage), {"fingerprint": card.fingerprint, "settings": settings, "history": history}
    )
    storage.remove(checkpoint_url(output, stage))

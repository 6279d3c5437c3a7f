"""Which method draws an ensemble, under which prior."""

from dataclasses import dataclass
from typing import Literal

from primer_ray.config import Ensemble
from primer_ray.errors import InputError
from primer_ray.model.metadata import ModelMetadata


@dataclass(frozen=True)
class SamplingMethod:
    """An ensemble's settings with `auto` and the defaults resolved. `stage` is that of the weights to use."""

    method: Literal["conditional", "sdedit", "prior"]
    prior: str
    stage: int = 2
    tau: float = 1
    sampler: Literal["fast", "paper"] = "fast"


def choose_method(metadata: ModelMetadata, spec: Ensemble) -> SamplingMethod:
    """`card` is stage 2's. A grid named as the prior means its stage 1 prior, from before the gauges."""
    prior = spec.prior or metadata.prior
    if prior not in metadata.sources:
        raise InputError(f"prior: the model was not trained on {prior!r}. Use one of {', '.join(metadata.sources)}.")
    stage = 1 if spec.prior in metadata.names("grid") else 2
    obstacles = {
        "the model was trained without gauges": not metadata.conditional,
        "it has no background and no gauges to condition on": not (spec.background or spec.gauges),
        f"`prior: {prior}` belongs to sdedit": stage == 1 or prior != metadata.prior,
        "`tau` belongs to sdedit": spec.tau is not None,
        "`sampler: paper` belongs to sdedit": spec.sampler == "paper",
    }
    obstacle = next((reason for reason, holds in obstacles.items() if holds), None)
    if spec.method == "conditional" and obstacle:
        raise InputError(f"method: conditional cannot be used, since {obstacle}. Use `method: auto`.")
    if spec.tau and not spec.background:
        raise InputError("tau: there is no background to rewind. Remove it, or name a background.")
    if spec.method != "sdedit" and not obstacle:
        return SamplingMethod("conditional", prior)
    if prior in metadata.unweighted.get(stage, []):
        raise InputError(f"prior: that of {prior} is untrained. Give it a share in train.stage{stage}.weights.")
    tau = (spec.tau or metadata.tau(spec.background)) if spec.background else 1
    return SamplingMethod("sdedit" if spec.background or spec.gauges else "prior", prior, stage, tau, spec.sampler)


def check_methods(metadata: ModelMetadata, specs: dict[str, Ensemble]) -> None:
    """Refuse what the finished model could not draw, from the card of either stage, before that is trained."""
    for name, spec in specs.items():
        try:
            choose_method(metadata.model_copy(update={"stage": 2}), spec)
        except InputError as error:
            raise InputError(f"ensembles.{name}.{error}") from error

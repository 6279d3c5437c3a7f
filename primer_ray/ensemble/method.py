"""Which method draws an ensemble, under which prior."""

from collections.abc import Iterator
from contextlib import contextmanager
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
    flow: bool = True


def choose_method(metadata: ModelMetadata, spec: Ensemble) -> SamplingMethod:
    """`metadata` is the finished model's. A grid named as the prior means its stage 1 prior, from before the gauges."""
    prior = spec.prior or metadata.prior
    if prior not in metadata.sources:
        raise InputError(f"prior: the model was not trained on {prior!r}. Use one of {', '.join(metadata.sources)}.")
    stage = 1 if spec.prior in metadata.names("grid") else 2
    obstacle = spec.needs_prior(metadata.names("gauges"))
    if spec.method == "conditional" and obstacle:
        raise InputError(f"method: conditional cannot be used, since {obstacle}. Use `method: auto`.")
    if spec.tau and not spec.background:
        raise InputError("tau: there is no background to rewind. Remove it, or name a background.")
    if not obstacle:
        return SamplingMethod("conditional", prior, flow=spec.flow)
    if not spec.flow:
        raise InputError(f"flow: only the conditional method has a flow to turn off, and {obstacle}. Leave it out.")
    if spec.points:
        raise InputError(f"points: only the conditional method draws at points, and {obstacle}. Leave them out.")
    if not metadata.diffusion:
        raise InputError(f"method: this needs the diffusion prior, since {obstacle}. Train the model without --quick.")
    if prior in metadata.unweighted.get(stage, []):
        raise InputError(f"prior: that of {prior} is untrained. Give it a share in train.stage{stage}.weights.")
    tau = (spec.tau or metadata.tau(spec.backgrounds[0])) if spec.background else 1
    return SamplingMethod("sdedit" if spec.background or spec.gauges else "prior", prior, stage, tau, spec.sampler)


@contextmanager
def errors_of(name: str) -> Iterator[None]:
    """Put an ensemble's place in the config before the key that an error names."""
    try:
        yield
    except InputError as error:
        raise InputError(f"ensembles.{name}.{error}") from error

"""All the fits that follow stage 2, as tasks."""

from dataclasses import dataclass
from typing import Any

from primer_ray.calibration.conditional import calibrate
from primer_ray.calibration.tau import TAUS, try_tau
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.sampler import kept
from primer_ray.model.metadata import ModelMetadata, Sweep
from primer_ray.store.paths import checkpoint_url
from primer_ray.tasks import Mapper, tracked


@dataclass(frozen=True)
class _Fits:
    output: str
    fingerprint: str

    def __call__(self, task: bool | tuple[str, float]) -> Any:
        prepared, sampler = kept(self.output, checkpoint_url(self.output, 2), self.fingerprint)
        return calibrate(prepared, sampler, task) if isinstance(task, bool) else try_tau(prepared, sampler, *task)


def tuned(output: str, metadata: ModelMetadata, mapper: Mapper) -> ModelMetadata:
    """The card with its settings fitted. Without gauges or a validation period the defaults stand."""
    if not metadata.conditional or not len(Prepared(output).steps("validate")):
        return metadata
    tasks = [True, False, *((name, tau) for name in metadata.names("grid") for tau in TAUS)]
    results = tracked(mapper(_Fits(output, metadata.fingerprint), tasks), "Fitting settings", len(tasks))
    found = dict(zip(tasks, results, strict=True))
    sweeps = {}
    for name in metadata.names("grid"):
        crps, rmse = map(list, zip(*(found[name, tau] for tau in TAUS), strict=True))
        if any(crps):
            sweeps[name] = Sweep(tau=list(TAUS), crps=crps, rmse=rmse, chosen=TAUS[crps.index(min(crps))])
    return metadata.model_copy(update={"with_gauges": found[True], "without_gauges": found[False], "sweeps": sweeps})

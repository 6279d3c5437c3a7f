"""All the fits that follow training, as tasks."""

from dataclasses import dataclass
from typing import Any

from primer_ray.calibration.flow import fit_flow_weight
from primer_ray.calibration.forecasts import calibrate_forecasts
from primer_ray.calibration.marginals import calibrate_marginals
from primer_ray.calibration.tau import TAUS, try_tau
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.sampler import kept
from primer_ray.model.metadata import ModelMetadata, Sweep
from primer_ray.store.inputs import file_version
from primer_ray.tasks import Mapper, tracked


@dataclass(frozen=True)
class _Fits:
    """One task: a calibration with gauges (True), without (False) or of the forecasts (None); or a trial of a τ."""

    output: str
    weights: str
    version: str

    def __call__(self, task: bool | tuple[str, float] | None) -> Any:
        prepared, sampler = kept(self.output, self.weights, self.version)
        if task is None:
            return calibrate_forecasts(prepared, sampler.networks)
        if not isinstance(task, bool):
            return try_tau(prepared, sampler, *task)
        if sampler.metadata.diffusion:
            return fit_flow_weight(prepared, sampler, task)
        return calibrate_marginals(prepared, sampler.networks, task)


def calibrated(output: str, mapper: Mapper, weights: str, metadata: ModelMetadata) -> ModelMetadata:
    """The metadata of the model at `weights`, with its settings fitted.

    For the marginals alone these are their calibration. With the diffusion they are the flow's weight and τ.
    """
    if metadata.diffusion and not len(Prepared(output).steps("validate")):
        return metadata
    swept = metadata.names("grid") if metadata.diffusion else []
    forecasts = [None] if metadata.forecasts and not metadata.diffusion else []
    tasks = [*forecasts, True, False, *((name, tau) for name in swept for tau in TAUS)]
    results = tracked(mapper(_Fits(output, weights, file_version(weights)), tasks), "Calibrating", len(tasks))
    found = dict(zip(tasks, results, strict=True))
    if forecasts:
        metadata = metadata.model_copy(update={"forecast_calibrations": found[None]})
    sweeps = {}
    for name in swept:
        crps, rmse = map(list, zip(*(found[name, tau] for tau in TAUS), strict=True))
        if any(crps):
            sweeps[name] = Sweep(tau=list(TAUS), crps=crps, rmse=rmse, chosen=TAUS[crps.index(min(crps))])
    return metadata.model_copy(update={"with_gauges": found[True], "without_gauges": found[False], "sweeps": sweeps})

"""The sweep of τ in the PRIMER paper (Sun et al. 2025, arXiv 2506.11698), here over the validation period."""

import numpy as np

from primer_ray.calibration.validation_set import ValidationSet
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.method import SamplingMethod
from primer_ray.ensemble.sampler import EnsembleSampler
from primer_ray.verify.scores import fair_crps

TAUS = (0.2, 0.4, 0.5, 0.6, 0.7, 0.8)
_MEMBERS = 6
_CELL_STEPS = 10_000  # the work for each τ


def try_tau(prepared: Prepared, whole: EnsembleSampler, background: str, tau: float) -> tuple[float, float]:
    """CRPS, and RMSE of the ensemble mean, of SDEdit under the default prior. Every τ gets the same noise."""
    validation = ValidationSet.of(prepared, whole.metadata, assimilating=False)
    sampler = EnsembleSampler(whole.metadata, whole.networks, validation.surroundings)
    method = SamplingMethod("sdedit", whole.metadata.prior, tau=tau)
    steps, weights = validation.weighted_steps(
        max(int(validation.effort * min(_CELL_STEPS / int(sampler.mask.sum()), 40)), 4)
    )
    drawn = [sampler.draw(validation.evidence(step, [background]), method, range(_MEMBERS), 0).grid for step in steps]
    rain, observed = np.stack([one[:, *validation.places.cells.T].T for one in drawn]), validation.observed(steps)
    count = weights @ np.isfinite(rain[..., 0] + observed).sum(1) + 1e-9
    crps, squared = (
        weights @ np.nansum(error, 1) / count for error in (fair_crps(rain, observed), (rain.mean(-1) - observed) ** 2)
    )
    return float(crps), float(np.sqrt(squared))
